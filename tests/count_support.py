"""Simulated count panels, and their moments written out cell by cell."""

import numpy as np
import pandas as pd
from numpy.linalg import inv
from scipy.optimize import least_squares


def count_grid(units=300, periods=5, gamma=0.4, seed=0, gaps=0.0):
    """y and a predetermined x from the linear feedback model with β = 0.5, NaN in the gaps."""
    rng = np.random.default_rng(seed)
    effect = 0.5 * rng.normal(size=units)
    x, y, surprise, kept = np.zeros(units), np.zeros(units), np.zeros(units), []
    for _ in range(periods + 20):
        x = 0.4 * x + 0.2 * effect + 0.2 * surprise + 0.7 * rng.normal(size=units)
        mean = gamma * y + np.exp(0.5 + 0.5 * x + effect)
        y = rng.poisson(mean).astype(float)
        surprise = (y - mean) / np.sqrt(mean)
        kept.append([y, x + 3])
    y, x = np.transpose(kept[-periods:], (1, 2, 0))
    missing = rng.uniform(size=y.shape) < gaps
    return np.where(missing, np.nan, y), np.where(missing, np.nan, x)


def lag(values):
    return np.column_stack([np.full(len(values), np.nan), values[:, :-1]])


def long_frame(**grids):
    """A shuffled frame of the cells in which the first grid has a value."""
    first = next(iter(grids.values()))
    unit, time = np.indices(first.shape)
    frame = pd.DataFrame({"id": unit.ravel(), "t": time.ravel() + 2000} | {k: v.ravel() for k, v in grids.items()})
    return frame[~np.isnan(first.ravel())].sample(frac=1, random_state=0)


def mean(values, weights=1.0):
    """The weighted mean of the values that are not missing."""
    return np.nansum(weights * values) / np.sum(weights * ~np.isnan(values))


def feedback_errors(theta, y, x, w=1.0):
    return (y - theta[0] * lag(y)) * np.exp(-theta[1] * (x - mean(x + 0 * (y + lag(y)), w)))


def last_observed(u):
    """Each unit's last residual, in the periods before it."""
    last = u.shape[1] - 1 - np.argmax(~np.isnan(u[:, ::-1]), axis=1)
    return np.where(np.arange(u.shape[1]) < last[:, None], u[np.arange(len(u)), last][:, None], np.nan)


def feedback_moments(theta, y, x, *, stationary=False, demean=True, serial=False, w=1.0):
    """All lags of y and x and the constants; then u Δz; then u_T Δu. A column a moment. `w` weights the cells."""
    u, periods, w = feedback_errors(theta, y, x, w), range(2, y.shape[1]), np.broadcast_to(w, y.shape)
    change = w * (u - lag(u))
    by_unit = np.sum(w * ~np.isnan(u), axis=1, keepdims=True) / np.sum(~np.isnan(u), axis=1, keepdims=True).clip(1)
    old_y, old_x = ((z - mean(z, by_unit if np.ptp(w) else 1.0)).T for z in (y, x))
    columns = [change[:, t] * z for t in periods for z in (1, *old_y[: t - 1], *old_x[:t])]
    for z in (lag(y), x) * stationary:
        for dz, level, share in zip((z - lag(z)).T[1:], u.T[1:], w.T[1:], strict=True):
            if (both := ~np.isnan(dz + level)).any():
                first, second = (v - demean * mean(v[both], share[both]) for v in (dz, level))
                columns.append(share * first * second)
    columns += [(last_observed(u) * change)[:, t] for t in periods[:-1]] * serial
    return np.nan_to_num(np.column_stack(columns))


def slope(function, point, step=1e-6):
    return np.stack([(function(point + h) - function(point - h)) / (2 * step) for h in step * np.eye(len(point))], -1)


def minimise(moments, weight, start):
    root = np.linalg.cholesky(weight).T
    tight = {"xtol": 1e-15, "ftol": 1e-15, "gtol": 1e-15}
    return least_squares(lambda theta: root @ moments(theta).sum(axis=0), start, "3-point", **tight).x


def iterated_gmm(moments, start, pairs=None):
    """Return the estimate, its uncorrected variance and J. None depends on the first-step weight.

    `pairs` marks the units that may be correlated.
    """
    theta = np.asarray(start, float)
    for _ in range(200):
        weight = inv(moments(theta).T @ (moments(theta) if pairs is None else pairs @ moments(theta)))
        last, theta = theta, minimise(moments, weight, theta)
        if abs(theta - last).max() < 1e-9:
            break
    gamma, total = slope(lambda theta: moments(theta).sum(axis=0), theta), moments(theta).sum(axis=0)
    return theta, inv(gamma.T @ weight @ gamma), total @ weight @ total
