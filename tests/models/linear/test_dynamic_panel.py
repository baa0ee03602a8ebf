"""The model against Z_i, X_i and y_i written out cell by cell."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm import core, models
from jaxgmm.models import GMMBlock, IVBlock
from jaxgmm.models.linear import _instruments

from support import jit

N, T = 70, 6


def panel(seed):
    rng = np.random.default_rng(seed)
    values = rng.normal(size=(4, N, T)).cumsum(axis=2)
    values[:, rng.uniform(size=(N, T)) < 0.12] = np.nan
    values[rng.uniform(size=values.shape) < 0.03] = np.nan
    y, x, w, v = values
    return y, np.stack([np.c_[np.full(N, np.nan), y[:, :-1]], x], axis=2), w, v


def dense_transform(complete, transform):
    matrix = np.zeros((T, T))
    for t in np.flatnonzero(complete[:-1]):
        later = t + 1 + np.flatnonzero(complete[t + 1 :])
        if transform == "fd" and complete[t + 1]:
            matrix[t + 1, t : t + 2] = -1, 1
        elif transform == "fod" and later.size:
            matrix[t + 1, t], matrix[t + 1, later] = 1, -1 / later.size
            matrix[t + 1] *= np.sqrt(later.size / (later.size + 1))
    return matrix


def dense_gmm_columns(series, block):
    def lags(values, offset, wanted):
        for lag in wanted:
            cells = np.zeros((T, 2 * T))
            for t in range(max(0, lag), min(T, T + lag)):
                cells[t, offset + t] = values[t - lag]
            yield from [np.nansum(cells, axis=0)] if block.collapse else np.nan_to_num(cells)

    wanted = range(block.lags[0], (block.lags[1] or T) + 1)
    if block.equation != "level":
        yield from lags(series, 0, wanted)
    if block.equation != "diff":
        yield from lags(np.r_[np.nan, np.diff(series)], T, wanted if block.equation == "level" else [wanted[0] - 1])


def dense_fit(y, x, blocks, transform, system, first_weight):
    ideal = dense_transform(np.ones(T, bool), transform)
    cross = ideal * (first_weight == "full")
    h = np.eye(2 * T) if first_weight == "identity" else np.block([[ideal @ ideal.T, cross], [cross.T, np.eye(T)]])
    units = []
    for i in range(N):
        standard = [block for block in blocks if isinstance(block, IVBlock)]
        complete = ~np.isnan(np.column_stack([y[i], x[i], *(block.values[i] for block in standard)])).any(axis=1)
        stack = np.vstack([dense_transform(complete, transform), np.diag(complete * system)])
        halves = {"both": 1, "diff": np.arange(2 * T) < T, "level": np.arange(2 * T) >= T}
        columns = [stack @ np.nan_to_num(block.values[i]) * halves[block.equation] for block in standard]
        columns += [
            c for block in blocks if isinstance(block, GMMBlock) for c in dense_gmm_columns(block.values[i], block)
        ]
        z = np.column_stack(columns) * stack.any(axis=1)[:, None]
        units.append((z, stack @ np.nan_to_num(x[i]), stack @ np.nan_to_num(y[i])))
    zx, zy = sum(z.T @ x for z, x, _ in units), sum(z.T @ y for z, _, y in units)

    def solve(covariance):
        weight = np.linalg.pinv(covariance, 1e-12)
        return np.linalg.solve(zx.T @ weight @ zx, zx.T @ weight @ zy)

    gram = sum(z.T @ h @ z for z, _, _ in units)
    sums = np.array([z.T @ (y - x @ solve(gram)) for z, x, y in units])
    return solve(gram), solve(sums.T @ sums), np.linalg.matrix_rank(gram)


def fit(y, x, blocks, **choices):
    model = models.DynamicPanel(y, x, blocks, **choices)
    return core.estimate(model, estimator="one_step").params, core.estimate(model).params, model.active.sum()


@pytest.mark.parametrize(
    ("transform", "system", "first_weight"),
    [("fd", False, "full"), ("fod", False, "identity"), ("fd", True, "block"), ("fod", True, "full")],
)
def test_estimates_equal_the_dense_construction_with_gaps(transform, system, first_weight):
    y, x, w, v = panel(0)
    blocks = [
        GMMBlock(y),
        GMMBlock(x[..., 1], (-1, 2), collapse=True),
        IVBlock(w),
        GMMBlock(v, (1, 1), equation="diff"),
    ]
    if system:
        blocks += [GMMBlock(w, (1, 2), collapse=True, equation="level"), IVBlock(v, "level")]
    choices = {"transform": transform, "system": system, "first_weight": first_weight}
    for ours, dense in zip(jit(fit, y, x, blocks, **choices), dense_fit(y, x, blocks, **choices), strict=True):
        assert_allclose(ours, dense, rtol=1e-8)


def test_working_in_chunks_changes_nothing(monkeypatch):
    y, x, w, _ = panel(1)

    def run():
        model = models.DynamicPanel(y, x, [GMMBlock(y), GMMBlock(w, collapse=True)], system=True, presample=1)
        return core.estimate(model, covariance="doubly_corrected").cov

    whole = jit(lambda: run())
    monkeypatch.setattr(_instruments, "WORKING_SIZE", 2**11)
    assert_allclose(jit(lambda: run()), whole, rtol=1e-9)


def test_a_constant_has_no_orthogonal_deviation_to_serve_as_an_instrument():
    y, x, _, _ = panel(2)
    constant = np.random.default_rng(0).normal(size=(N, 1)) + 0 * y
    model = jit(models.DynamicPanel, y, x, [GMMBlock(y, collapse=True), IVBlock(constant)], transform="fod")
    assert not model.active[-1]
