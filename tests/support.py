"""Simulated data, and plain dense NumPy versions of the formulas to test against."""

from types import SimpleNamespace

import equinox as eqx
import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy.optimize import minimize

from jaxgmm import core, models


def jit(function, *args, **kwargs):
    """Call as one compiled program, which is much faster than operation by operation."""
    return eqx.filter_jit(function)(*args, **kwargs)


def iv_data(n=240, clusters=30, seed=0, invalid=0.0):
    """One endogenous regressor, three excluded instruments, heteroskedasticity and unequal clusters."""
    rng = np.random.default_rng(seed)
    index = np.sort(np.r_[np.arange(clusters), rng.integers(clusters, size=n - clusters)])
    w, z, v = rng.normal(size=n), rng.normal(size=(n, 3)), rng.normal(size=n)
    u = (0.5 * v + rng.normal(size=n)) * (0.6 + 0.5 * abs(z[:, 0])) + 0.5 * rng.normal(size=clusters)[index]
    x = z @ [0.8, 0.6, 0.5] + 0.3 * w + v
    y = 1 + 0.5 * w - x + u + invalid * z[:, 2]
    frame = pd.DataFrame({"y": y, "w": w, "x": x, "z1": z[:, 0], "z2": z[:, 1], "z3": z[:, 2], "g": index})
    return SimpleNamespace(y=y, X=np.c_[np.ones(n), w, x], Z=np.c_[np.ones(n), w, z], index=index, frame=frame)


def iv_model(data, clustered=True):
    model = models.LinearIV(data.y, data.X, data.Z)
    return core.Clustered(model, data.index) if clustered else model


class DenseIV:
    """Linear GMM by the textbook, with an explicit kernel matrix and optional weights on the clusters."""

    def __init__(self, data, clustered=True, center=False, lags=0, weights=None):
        self.y, self.X, self.Z, self.center = data.y, data.X, data.Z, center
        index = data.index if clustered else np.arange(len(data.y))
        self.members = (index == np.arange(index.max() + 1)[:, None]).astype(float)
        self.sizes, self.G = self.members.sum(axis=1), len(self.members)
        self.weights = np.ones(self.G) if weights is None else weights
        self.kernel = np.maximum(1 - abs(np.subtract.outer(*2 * [np.arange(self.G)])) / (lags + 1), 0)
        self.weighted_z = self.Z * self.weights[index, None]
        self.gamma = -self.weighted_z.T @ self.X
        self.first_weight = inv(self.weighted_z.T @ self.Z)

    def total(self, theta):
        return self.weighted_z.T @ (self.y - self.X @ theta)

    def sums(self, errors):
        sums = self.members @ (self.Z * errors[:, None])
        return sums - self.center * np.outer(self.sizes, self.weights @ sums / (self.weights @ self.sizes))

    def omega(self, theta):
        sums = self.sums(self.y - self.X @ theta)
        return sums.T @ (self.weights * self.kernel) @ sums

    def projection(self, weight):
        return inv(self.gamma.T @ weight @ self.gamma) @ self.gamma.T @ weight

    def solve(self, weight):
        return -self.projection(weight) @ self.weighted_z.T @ self.y

    def update(self, theta):
        return self.solve(inv(self.omega(theta)))

    def criterion(self, theta, weighted_at=None):
        return self.total(theta) @ inv(self.omega(theta if weighted_at is None else weighted_at)) @ self.total(theta)

    def estimate(self, estimator):
        theta = self.solve(self.first_weight)
        for _ in range({"one_step": 0, "iterated": 200}.get(estimator, 1)):
            theta = self.update(theta)
        if estimator == "cue":
            theta = minimize(self.criterion, theta, jac=self._gradient, method="BFGS", tol=1e-13).x
        return theta

    def _gradient(self, theta):
        return np.array([self.criterion(theta + 1e-30j * step).imag / 1e-30 for step in np.eye(len(theta))])

    def hand_derived_effect(self, first, second):
        """Hwang's supplement, below (B.3): ∂Ω/∂θ_j = Υ_j + Υ_j'."""
        weight, errors = inv(self.omega(first)), self.sums(self.y - self.X @ first)
        upsilons = [-self.sums(column).T @ self.kernel @ errors for column in self.X.T]
        return np.column_stack([self.projection(weight) @ (u + u.T) @ weight @ self.total(second) for u in upsilons])

    def variance(self, estimator, covariance):
        first, theta = self.estimate("one_step"), self.estimate(estimator)
        at = first if estimator == "two_step" else theta
        weight = self.first_weight if estimator == "one_step" else inv(self.omega(at))
        if estimator == "one_step" or covariance == "sandwich":
            return self.projection(weight) @ self.omega(theta) @ self.projection(weight).T
        plain = inv(self.gamma.T @ weight @ self.gamma)
        if covariance == "uncorrected":
            return plain
        effect = self.hand_derived_effect(at, theta)
        if estimator == "two_step":
            return plain + effect @ plain + plain @ effect.T + effect @ self.variance("one_step", "") @ effect.T
        return inv(np.eye(len(theta)) - effect) @ plain @ inv(np.eye(len(theta)) - effect).T


def finite_differences(function, point, step=1e-5):
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))], -1)


def ar1_panel(units=100, periods=5, rho=0.5, seed=0, gaps=0.0):
    """y on its lag and an exogenous x, from a stationary start. `gaps` is the share of rows removed."""
    rng = np.random.default_rng(seed)
    effect, x = rng.normal(size=units), rng.normal(size=(periods + 30, units))
    y = np.zeros_like(x)
    for t in range(1, len(y)):
        y[t] = rho * y[t - 1] + (rho < 1) * (x[t] + effect) + rng.normal(size=units)
    frame = pd.DataFrame(
        {
            "id": np.tile(np.arange(units), periods),
            "t": np.repeat(np.arange(1, periods + 1), units),
            "y": y[-periods:].ravel(),
            "x": x[-periods:].ravel(),
        }
    )
    return frame[rng.uniform(size=len(frame)) >= gaps].sort_values(["id", "t"], ignore_index=True)


def count_data(n=400, seed=0):
    """A count with an exponential mean, and three instruments for its regressor."""
    rng = np.random.default_rng(seed)
    z = rng.normal(size=(n, 3))
    x = z @ [0.5, 0.4, 0.3] + 0.5 * rng.normal(size=n)
    return {"y": rng.poisson(np.exp(0.3 + 0.5 * x)).astype(float), "x": x, "z": np.c_[np.ones(n), z]}
