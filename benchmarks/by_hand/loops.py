"""The nonlinear Monte Carlo studies in Numba. Observations are the last axis, so that the loops over them vectorise.

A *table* is the moments' total s above its Jacobian Γ'. The search is Gauss-Newton's with a secant term, and halves a
step that goes uphill.
"""

from collections.abc import Callable
from typing import Any

import numba
import numpy as np
from numpy.random import Generator

from benchmarks.by_hand import TOLERANCE

Array = np.ndarray
Arrays = tuple[Array, ...]
Function = Callable[..., Any]

compiled = numba.njit(fastmath={"reassoc", "contract", "arcp", "afn", "nsz"}, error_model="numpy")

MOST_PASSES = 100


def replicate(model: str, rng: Generator, count: int) -> Array:
    return _replicate(globals()[f"draw_{model}"], globals()[f"fit_{model}"], rng, count)


@compiled
def _replicate(draw: Function, fit: Function, rng: Generator, count: int) -> Array:
    first = fit(*draw(rng))
    estimates = np.empty((count, len(first)))
    for r in range(count):
        theta = fit(*draw(rng)) if r else first
        for k in range(len(theta)):
            estimates[r, k] = theta[k]
    return estimates


@compiled
def products(left: Array, right: Array, symmetric: bool = False) -> Array:
    """Return left @ right.T, in blocks of three by two. On such thin matrices that is faster than BLAS."""
    a, b = len(left), len(right)
    table = np.empty((a, b))
    for i in range(0, a, 3):
        i1, i2 = min(i + 1, a - 1), min(i + 2, a - 1)
        for j in range(0, i2 + 1 if symmetric else b, 2):
            j1 = min(j + 1, b - 1)
            l0, l1, l2, r0, r1 = left[i], left[i1], left[i2], right[j], right[j1]
            s00 = s01 = s10 = s11 = s20 = s21 = 0.0
            for k in range(len(l0)):
                s00, s10, s20 = s00 + l0[k] * r0[k], s10 + l1[k] * r0[k], s20 + l2[k] * r0[k]
                s01, s11, s21 = s01 + l0[k] * r1[k], s11 + l1[k] * r1[k], s21 + l2[k] * r1[k]
            table[i, j], table[i1, j], table[i2, j] = s00, s10, s20
            table[i, j1], table[i1, j1], table[i2, j1] = s01, s11, s21
    return table


@compiled
def scaled(rows: Array, factors: Array) -> Array:
    result = np.empty(rows.shape)
    for j in range(len(rows)):
        for i in range(len(factors)):
            result[j, i] = rows[j, i] * factors[i]
    return result


@compiled
def combined(weights: Array, rows: Array) -> Array:
    """Return weights @ rows."""
    result = np.zeros(rows.shape[1])
    for j in range(len(rows)):
        for i in range(len(result)):
            result[i] += weights[j] * rows[j, i]
    return result


@compiled
def inverse_root(matrix: Array) -> Array:
    """Return L⁻¹, where L L' is the matrix, of which only the lower triangle is read."""
    factor, inverse = matrix.copy(), np.zeros(matrix.shape)
    for i in range(len(matrix)):
        for j in range(i + 1):
            rest = factor[i, j]
            for k in range(j):
                rest -= factor[i, k] * factor[j, k]
            factor[i, j] = rest * inverse[j, j] if j < i else np.sqrt(rest)
        inverse[i, i] = 1 / factor[i, i]
        for j in range(i):
            for k in range(j, i):
                inverse[i, j] -= factor[i, k] * inverse[k, j] * inverse[i, i]
    return inverse


@compiled
def weight_of(rows: Array) -> Array:
    return inverse_root(products(rows, rows, True))


@compiled
def whitened_gram(table: Array, root: Array) -> Array:
    """Return r'r beside J'r, above J'r beside J'J."""
    white = products(table, root)
    return products(white, white)


@compiled
def newton(gram: Array, secant: Array) -> Arrays:
    """Return the step, which is NaN if the Hessian is not convex, and the diagonal of the Hessian's inverse."""
    d = len(secant)
    inverse, step, variances = inverse_root(gram[1:, 1:] + secant), np.zeros(d), np.zeros(d)
    for i in range(d):
        for k in range(i, d):
            variances[i] += inverse[k, i] ** 2
            for j in range(k + 1):
                step[i] -= inverse[k, i] * inverse[k, j] * gram[1 + j, 0]
    return step, variances


@compiled
def update_secant(secant: Array, last: Array, new: Array, step: Array) -> None:
    """Apply the symmetric rank-one update, for the curvature that Gauss-Newton omits."""
    miss = new[0, 1:] - last[0, 1:] - combined(step, new[1:, 1:] + secant)
    along = (miss * step).sum()
    if along**2 > 1e-4 * (miss**2).sum() * (step**2).sum():
        for i, j in np.ndindex(secant.shape):
            secant[i, j] += miss[i] * miss[j] / along


@compiled
def minimise(
    evaluate: Function, data: Arrays, theta: Array, known: Arrays, root: Array, is_efficient: bool
) -> tuple[Array, Arrays]:
    """`evaluate(θ, data, root)` gives the table, the weight's root and the errors. They are `known` at `theta`."""
    (table, errors), d = known, len(theta)
    gram, zero, secant, size = whitened_gram(table, root), np.zeros((d, d)), np.zeros((d, d)), 1.0
    for _ in range(MOST_PASSES):
        step, variances = newton(gram, zero)
        noise = 1.0 if is_efficient else gram[0, 0] / (len(root) - d)
        if (step**2 / variances).max() <= TOLERANCE**2 * noise:
            break
        curved = newton(gram, secant)[0]
        if np.isnan(curved[0]):
            secant, curved = zero.copy(), step
        new_table, root, new_errors = evaluate(theta + size * curved, data, root)
        new = whitened_gram(new_table, root)
        if new[0, 0] <= gram[0, 0] * (1 + 1e-9):
            if new[0, 0] > gram[0, 0] / 2:  # far from the minimum Gauss-Newton does better alone
                update_secant(secant, gram, new, size * curved)
            theta, table, errors, gram, size = theta + size * curved, new_table, new_errors, new, 1.0
        else:
            size /= 2
    return theta, (table, errors)


@compiled
def two_steps(evaluate: Function, contributions: Function, data: Arrays, start: Array, root: Array) -> Array:
    table, _, errors = evaluate(start, data, root)
    first, known = minimise(evaluate, data, start, (table, errors), root, False)
    return minimise(evaluate, data, first, known, weight_of(contributions(known[1], data)), True)[0]


@compiled
def normals(rng: Generator, rows: int, columns: int) -> Array:
    values = np.empty((rows, columns))
    for j in range(rows):
        for i in range(columns):
            values[j, i] = rng.standard_normal()
    return values


@compiled
def draw_own_moments(rng: Generator) -> Arrays:
    z, x, y = normals(rng, 7, 1000), np.ones((3, 1000)), np.empty(1000)
    for i in range(1000):
        x[1, i], x[2, i] = z[2, i], 0.3 * (z[3, i] + z[4, i] + z[5, i] + z[6, i]) + 0.5 * z[0, i]
        y[i], z[1, i] = np.exp(0.1 + 0.3 * x[1, i] + 0.4 * x[2, i] + 0.3 * (z[0, i] + z[1, i])), 1
    return y, x, z[1:]


@compiled
def _exponential_table(theta: Array, data: Arrays, root: Array) -> Arrays:
    y, x, z = data
    ratio, rows = combined(-theta, x), np.empty((4, len(y)))
    for i in range(len(y)):
        ratio[i] = y[i] * np.exp(ratio[i])
    for i in range(len(y)):
        rows[0, i] = ratio[i] - 1
    for k in range(3):
        for i in range(len(y)):
            rows[1 + k, i] = -ratio[i] * x[k, i]
    return products(rows, z), root, rows[0]


@compiled
def _instrumented(errors: Array, data: Arrays) -> Array:
    return scaled(data[2], errors)


@compiled
def fit_own_moments(y: Array, x: Array, z: Array) -> Array:
    return two_steps(_exponential_table, _instrumented, (y, x, z), np.zeros(3), np.eye(6))


@compiled
def draw_no_product(rng: Generator) -> Arrays:
    x, e = normals(rng, 1, 1000)[0], normals(rng, 1, 1000)[0]
    return 0.2 + 0.3 * x + 0.8 * e, x


@compiled
def _powers_table(theta: Array, data: Arrays, root: Array) -> Arrays:
    """Every entry is a multiple of some Σ uᵃ xᵇ."""
    (y, x), scale = data, np.exp(-theta[2])
    n, errors = float(len(y)), np.empty(len(y))
    u1 = u2 = u3 = u4 = x1 = xu1 = xu2 = xu3 = x2 = x2u1 = 0.0
    for i in range(len(y)):
        u, v = (y[i] - theta[0] - theta[1] * x[i]) * scale, x[i]
        errors[i], u1, u2, u3, u4 = u, u1 + u, u2 + u**2, u3 + u**3, u4 + u**4
        x1, xu1, xu2, xu3, x2, x2u1 = x1 + v, xu1 + v * u, xu2 + v * u**2, xu3 + v * u**3, x2 + v**2, x2u1 + v**2 * u
    table = np.array((
        (u1, xu1, u2 - n, xu2 - x1, u3, u4 - 3 * n),
        (n, x1, 2 * u1, 2 * xu1, 3 * u2, 4 * u3),
        (x1, x2, 2 * xu1, 2 * x2u1, 3 * xu2, 4 * xu3),
        (u1, xu1, 2 * u2, 2 * xu2, 3 * u3, 4 * u4),
    ))  # fmt: skip
    for j in range(6):
        table[1, j], table[2, j], table[3, j] = -scale * table[1, j], -scale * table[2, j], -table[3, j]
    return table, root, errors


@compiled
def _powers(errors: Array, data: Arrays) -> Array:
    rows, x = np.empty((6, len(errors))), data[1]
    for i in range(len(errors)):
        u = errors[i]
        rows[0, i], rows[1, i], rows[2, i] = u, u * x[i], u**2 - 1
        rows[3, i], rows[4, i], rows[5, i] = (u**2 - 1) * x[i], u**3, u**4 - 3
    return rows


@compiled
def fit_no_product(y: Array, x: Array) -> Array:
    return two_steps(_powers_table, _powers, (y, x), np.zeros(3), np.eye(6))


@compiled
def draw_cue(rng: Generator) -> Arrays:
    z, x, y = normals(rng, 11, 500), np.ones((3, 500)), np.empty(500)
    signal = combined(np.full(8, 0.2), z[3:])
    for i in range(500):
        x[1, i], x[2, i] = z[2, i], signal[i] + z[0, i]
        y[i], z[1, i] = 1 + x[1, i] + x[2, i] + (0.5 * z[0, i] + z[1, i]) * np.sqrt(0.5 + 0.5 * z[3, i] ** 2), 1
    return y, x, z[1:]


@compiled
def _updated_table(theta: Array, data: Arrays, _: Array) -> Arrays:
    """The gradient of s'Ω⁻¹s is 2 Γ̃'Ω⁻¹s, where Γ̃ = Σ z (e z'Ω⁻¹s − 1) x'."""
    y, x, z = data
    errors, rows = y - combined(theta, x), np.empty((4, len(y)))
    root = weight_of(scaled(z, errors))
    tilt = combined(combined(products(products(errors[None], z), root)[0], root), z)
    for i in range(len(y)):
        rows[0, i], tilt[i] = errors[i], errors[i] * tilt[i] - 1
    for k in range(3):
        for i in range(len(y)):
            rows[1 + k, i] = tilt[i] * x[k, i]
    return products(rows, z), root, errors


@compiled
def fit_cue(y: Array, x: Array, z: Array) -> Array:
    at_zero, no_secant = products(np.concatenate((y[None], x)), z), np.zeros((3, 3))  # with Γ's sign reversed
    first = -newton(whitened_gram(at_zero, weight_of(z)), no_secant)[0]
    second = -newton(whitened_gram(at_zero, weight_of(scaled(z, y - combined(first, x)))), no_secant)[0]
    table, root, errors = _updated_table(second, (y, x, z), at_zero)
    return minimise(_updated_table, (y, x, z), second, (table, errors), root, True)[0]


@compiled
def draw_feedback(rng: Generator) -> Arrays:
    shocks, y, w = normals(rng, 6, 500), np.empty((4, 500)), np.empty((2, 4, 500))
    for i in range(500):
        eta = 0.5**0.5 * shocks[0, i]
        x = 0.2 * eta + (0.5 / 0.75) ** 0.5 * shocks[1, i]
        count = rng.poisson(2 * np.exp(0.5 * x + eta))
        for t in range(4):
            x = 0.5 * x + 0.1 * eta + 0.5**0.5 * shocks[2 + t, i]
            w[0, t, i], w[1, t, i] = count, x
            y[t, i] = count = rng.poisson(0.5 * count + np.exp(0.5 * x + eta))
    return y, w


@compiled
def _feedback_table(theta: Array, data: Arrays, root: Array) -> Arrays:
    """Equation t has the first 2 (t + 1) instruments, and its moments start at t (t + 1)."""
    y, lagged, x, z = data
    n, table, gamma, beta = y.shape[1], np.empty((3, 12)), theta[0], theta[1]
    levels, rows = np.empty((3, 4, n)), np.empty((3, 3, n))
    for t in range(4):
        u, by_gamma, by_beta, y_t, lagged_t, x_t = levels[0, t], levels[1, t], levels[2, t], y[t], lagged[t], x[t]
        for i in range(n):
            by_gamma[i] = np.exp(-beta * x_t[i])
        for i in range(n):
            inverse = by_gamma[i]
            u[i], by_gamma[i] = (y_t[i] - gamma * lagged_t[i]) * inverse, -lagged_t[i] * inverse
        for i in range(n):
            by_beta[i] = -x_t[i] * u[i]
    for t in range(3):
        for k in range(3):
            change, before, after = rows[t, k], levels[k, t], levels[k, t + 1]
            for i in range(n):
                change[i] = after[i] - before[i]
        block = products(rows[t], z[: 2 * t + 2])
        for k, j in np.ndindex(block.shape):
            table[k, t * (t + 1) + j] = block[k, j]
    return table, root, rows


@compiled
def _by_equation(rows: Array, data: Arrays) -> Array:
    z = data[3]
    return np.concatenate((scaled(z[:2], rows[0, 0]), scaled(z[:4], rows[1, 0]), scaled(z, rows[2, 0])))


@compiled
def fit_feedback(y: Array, w: Array) -> Array:
    z, first = np.concatenate((w[0, :1], w[1, :1], w[0, 1:2], w[1, 1:2], w[0, 2:3], w[1, 2:3])), np.zeros((12, 12))
    gram = products(z, z, True)
    for t in range(3):
        for j, k in np.ndindex(2 * t + 2, 2 * t + 2):
            first[t * (t + 1) + j, t * (t + 1) + k] = gram[max(j, k), min(j, k)]
    data = (y, w[0], w[1] - w[1].mean(), z)
    return two_steps(_feedback_table, _by_equation, data, np.zeros(2), inverse_root(first))
