"""Count panels, and the Poisson estimators written out unit by unit with dense matrices."""

import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy.optimize import root

BETA = np.array([0.5, -0.3])


def count_frame(lengths, seed=0, stagger=1):
    """Overdispersed, serially correlated counts with gaps, an exposure, a trend and effects that depend on x."""
    rng = np.random.default_rng(seed)
    unit = np.repeat(np.arange(len(lengths)), lengths)
    time = np.concatenate([rng.integers(stagger) + np.arange(length) for length in lengths])
    level = rng.normal(size=len(lengths))[unit] / 2
    x, w, exposure = level + rng.normal(size=len(unit)), rng.normal(size=len(unit)), rng.uniform(1, 3, len(unit))
    effect = np.exp(level + rng.normal(size=len(lengths))[unit] / 2) * (unit % 11 > 0)
    shocks = rng.exponential(size=len(unit) + 1)
    rate = effect * exposure * np.exp(np.c_[x, w] @ BETA + time / time.max()) * (shocks[1:] + shocks[:-1]) / 2
    columns = {"id": unit, "t": time, "y": rng.poisson(rate) * 1.0, "x": x, "w": w, "e": exposure, "g": unit // 6}
    return pd.DataFrame(columns).sample(frac=0.9, random_state=seed)


def solve(unit_sums, start):
    """Return the root of the summed moments, the inverse of their numerical Jacobian, and each unit's moments."""

    def total(theta):
        return unit_sums(theta).sum(axis=0)

    theta = root(total, start, tol=1e-13).x
    slope = np.array([total(theta + step) - total(theta - step) for step in 1e-5 * np.eye(len(theta))]).T / 2e-5
    return theta, inv(slope), unit_sums(theta)


def errors(bread, sums):
    return np.linalg.norm(sums @ bread.T, axis=0)


class DensePoisson:
    """`mean(theta)` gives μ for every row of the frame, which holds only complete rows."""

    def __init__(self, frame, mean):
        self.y, self.time, self.mean = frame["y"].to_numpy(), frame["t"].to_numpy(), mean
        self.unit = pd.factorize(frame["id"], sort=True)[0]
        self.members = (self.unit == np.arange(self.unit.max() + 1)[:, None]) * 1.0

    def slopes(self, theta):
        return np.array([self.mean(theta + 1e-30j * step).imag * 1e30 for step in np.eye(len(theta))]).T

    def residuals(self, theta):
        mu = self.mean(theta)
        return self.y - mu * (self.members @ self.y / (self.members @ mu))[self.unit]

    def fixed_effects(self, start):
        return solve(lambda b: self.members @ (self.slopes(b) * (self.residuals(b) / self.mean(b))[:, None]), start)

    def dispersion(self, theta):
        """Return θ, γ, E c and E c², not clipped."""
        y, mu = self.y, self.mean(theta)
        lag = np.where(self.unit == self.unit[:, None], self.time - self.time[:, None], -1)
        adjacent, distant = (np.outer(y / mu, y / mu)[lag == k].mean() for k in (1, 2))
        over, h = np.mean((y**2 - y) / mu**2) / distant - 1, y @ mu / (mu @ mu)
        return over, adjacent / distant - 1, h, (y**2 - h * mu) @ mu**2 / ((1 + over) * np.sum(mu**4))

    def instruments(self, theta, over, serial, effect_mean, effect_variance):
        """Eq. (3.2.19) to (3.2.21), with the term in Var(c) μμ' kept."""
        mu, slopes = self.mean(theta), self.slopes(theta)
        instruments = np.zeros_like(slopes)
        for rows, h, v in zip(self.members > 0, effect_mean, effect_variance, strict=True):
            m, lag = mu[rows], abs(self.time[rows] - self.time[rows, None])
            precision = inv(
                h * np.diag(m) + ((over * (lag == 0) + serial * (lag == 1)) * (v + h**2) + v) * np.outer(m, m)
            )
            instruments[rows] = (
                h * (precision - np.outer(precision @ m, precision @ m) / (m @ precision @ m)) @ slopes[rows]
            )
        return instruments

    def efficient(self, theta, *dispersion):
        instruments = self.instruments(theta, *dispersion)
        return solve(lambda b: self.members @ (instruments * self.residuals(b)[:, None]), theta)


def exponential_mean(frame, periods=()):
    design = np.c_[frame[["x", "w"]], frame["t"].to_numpy()[:, None] == np.array(periods)]
    exposure = frame["e"].to_numpy()
    return lambda theta: exposure * np.exp(design @ theta)
