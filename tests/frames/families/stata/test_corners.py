"""Which rows xtabond2 keeps, and how it weights them, against its rules applied one row at a time."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

N, T = 100, 7
KEYS = {"unit": "id", "time": "t"}


def simulate():
    rng = np.random.default_rng(0)
    effect, (x, u, a, b, p, m) = rng.normal(size=(N, 1)), rng.normal(size=(6, N, T))
    y = x + effect + u
    for t in range(1, T):
        y[:, t] += y[:, t - 1] / 2
    grids = {"y": y, "x": x, "a": a + x, "b": b + x, "p": p + x, "m": m + x, "w": rng.uniform(0.2, 3, (N, T))}
    for grid in grids.values():
        grid[rng.random((N, T)) < 0.04] = np.nan
    grids["w"][rng.random((N, T)) < 0.05] = 0
    grids["id"], grids["t"] = np.indices((N, T))
    return grids | {"keep": rng.random((N, T)) > 0.1}


GRIDS = simulate()
DATA = pd.DataFrame({name: grid.ravel() for name, grid in GRIDS.items()})


def shifted(values, by=1, fill=np.nan):
    return np.concatenate([np.full(by, fill), values[:-by]])


def transformed(values, complete, fod):
    if not fod:
        return values - shifted(values)
    rows = np.full(T, np.nan)
    for t in range(T - 1):
        if (later := values[t + 1 :][complete[t + 1 :]]).size:
            rows[t + 1] = np.sqrt(later.size / (later.size + 1)) * (values[t] - later.mean())
    return rows


def by_the_rules(system, fod, weighted, robust):
    """Return the one-step estimates, their errors, the AR(2) statistic and the count, for the command below."""
    matrix, delta = (np.nan_to_num([transformed(e, np.ones(T, bool), f) for e in np.eye(T)]).T for f in (fod, False))
    both = np.vstack([matrix, np.eye(T)])
    rows, units, zero = np.s_[: T * (1 + system)], [], np.zeros(T)
    for y, x, a, b, p, m, w, _, _, keep in zip(*GRIDS.values(), strict=True):
        levels = np.column_stack([y, shifted(y), x, np.ones(T)])[:, : 3 + system]
        observed = ~np.isnan(levels).any(axis=1)
        complete = observed & ~np.isnan(a + p + (b if system else 0))
        own = np.where(observed & keep, np.nan_to_num(w) if weighted else 1, 0)

        def stacked(values, complete=complete):
            return np.append(transformed(values, complete, fod), values)

        columns = [np.append(shifted(y, 2), zero), np.append(shifted(y, 3), zero), stacked(m)]
        columns += [np.append(zero, shifted(y - shifted(y)))] * system
        columns = [*np.nan_to_num(columns), stacked(x), np.append(stacked(a)[:T], zero), np.append(p, zero)]
        columns += [np.append(zero, b), np.append(zero, np.ones(T))] * system
        z, data = np.transpose(columns)[rows], np.transpose(list(map(stacked, levels.T)))[rows]
        used = (
            ~np.isnan(np.hstack([z, data])).any(axis=1)
            & (np.append(shifted(own, fill=0) if fod else own, own) > 0)[rows]
        )
        weight = used * np.append(np.where(own > 0, own, shifted(own, fill=0)), own)[rows]
        z, data = (np.where(used[:, None], array, 0) for array in (z, data))
        differences = np.nan_to_num(np.diff(np.where(observed[:, None], levels, np.nan), axis=0, prepend=np.nan))
        differences *= used.any()  # xtabond2 would test even a unit without an equation, as the manual says
        units.append((z, data, weight, differences if fod else data[:T], own if weighted else np.ones(T)))
    z, data, weight, differences, tested = map(np.array, zip(*units, strict=True))
    root = z * np.sqrt(weight)[..., None]
    first = np.linalg.inv(np.einsum("ira,rs,isb->ab", root, (both @ both.T)[rows, rows], root))
    cross = np.einsum("ira,ir,irk->ak", z, weight, data)
    bread = np.linalg.inv(cross[:, 1:].T @ first @ cross[:, 1:])
    projection = bread @ cross[:, 1:].T @ first
    theta = projection @ cross[:, 0]
    errors, v = data @ np.append(1, -theta), differences @ np.append(1, -theta)
    moments, earlier = np.einsum("ira,ir->ia", z, weight * errors), np.pad(v, ((0, 0), (2, 0)))[:, :T]
    c, q = (tested * v * earlier).sum(axis=1), np.einsum("it,itk->k", tested * earlier, differences[..., 1:])
    if robust:
        cov, cc, sc = projection @ moments.T @ moments @ projection.T, c @ c, c @ moments
    else:
        sigma2 = (weight * errors**2)[:, :T].sum() / (2 * np.count_nonzero(weight[:, :T]))
        earlier = earlier * (weight[:, :T] > 0)
        noise = (earlier * weight[:, :T]) @ delta @ delta.T
        cov, cc, sc = sigma2 * bread, sigma2 * np.sum(noise * earlier), sigma2 * np.einsum("ita,it->a", z[:, :T], noise)
    statistic = c.sum() / np.sqrt(cc - 2 * q @ projection @ sc + q @ cov @ q)
    return theta, np.sqrt(np.diag(cov)), statistic, np.count_nonzero(weight[:, -T:])


@pytest.mark.filterwarnings("ignore:.*xtabond2")
@pytest.mark.parametrize(
    ("system", "fod", "weighted", "robust"),
    [(True, False, True, True), (False, False, True, False), (True, True, False, True), (False, True, True, True)],
)
def test_rows_are_lost_one_by_one(system, fod, weighted, robust):
    options = ["" if system else "noleveleq", "orthogonal" if fod else "", "robust" if robust else ""]
    command = f"""xtabond2 y L.y x if keep {"[aw=w]" if weighted else ""}, gmm(y, lag(2 3) collapse) iv(x)
        iv(a, eq(diff)) iv(b, eq(level)) iv(p, eq(diff) passthru) iv(m, mz) {" ".join(options)}"""
    fit = jg.from_stata(command, DATA.sample(frac=1, random_state=0), **KEYS, show=False)
    theta, errors, statistic, count = by_the_rules(system, fod, weighted, robust)
    assert_allclose(fit.params, theta, rtol=1e-8)
    assert_allclose(fit.std_errors, errors, rtol=1e-8)
    assert_allclose(fit.serial_correlation(2).stat, statistic, rtol=1e-8)
    assert "xtabond2" in fit.conventions["Missing"]
    assert fit.nobs == count == fit.sample["used"].sum()


def stata(command, data=DATA):
    return jg.from_stata(f"xtabond2 {command}", data, **KEYS, show=False)


WHOLE = DATA.fillna(0.5).drop(columns="keep")


def test_lag_zero_gives_the_levels_the_current_difference():
    fit = stata("y L.y x, gmm(L.y, c) gmm(x, lag(0 2) c) robust", WHOLE)
    same = [jg.GMMStyle("y", collapse=True), jg.GMMStyle("x", lags=(0, 2), collapse=True, equation="diff")]
    same.append(jg.GMMStyle("x", lags=(0, 0), collapse=True, equation="level"))
    expected = jg.dynamic_panel("y ~ lag(y, 1) + x", WHOLE, **KEYS, instruments=same, system=True, estimator="one_step")
    assert_allclose(fit.tidy(), expected.tidy(), rtol=1e-8)


def test_copies_in_one_cluster_leave_the_serial_test_as_it_is():
    for switch in (False, True):
        options = {"data": WHOLE.assign(w=1 + WHOLE["id"] % 9), **KEYS, "collapse": True, "xtabond2": switch}
        options |= {"weights": "w", "cluster": "id", "inference": "large_g", "estimator": "one_step"}
        fits = (jg.dynamic_panel("y ~ lag(y, 1)", **options, weight_type=kind) for kind in ("frequency", "analytic"))
        assert_allclose(*(fit.serial_correlation(2).stat for fit in fits), rtol=1e-8)


@pytest.mark.filterwarnings("ignore:Dropped as collinear")
def test_a_period_that_only_enters_a_difference_keeps_its_own_effect():
    fit = stata("y L.y x i.t if t >= 3, gmm(L.y, c) iv(x i.t) robust", WHOLE)
    options = {"collapse": True, "system": True, "estimator": "one_step", "time_effects": True}
    same = jg.dynamic_panel("y ~ lag(y, 1) + x", WHOLE, **KEYS, subset=WHOLE["t"] >= 3, **options)
    assert len(fit.params) == len(same.params) == 2 + 5  # periods 2 to 6
    assert fit.nobs == same.nobs == 4 * N
    assert_allclose(fit.params.iloc[:2], same.params.iloc[:2], rtol=1e-8)
    half = same.refit({}, rows=N // 2).params["x"]
    expected = jg.dynamic_panel(
        "y ~ lag(y, 1) + x", WHOLE, **KEYS, subset=(WHOLE["t"] >= 3) & (WHOLE["id"] < N // 2), **options
    )
    assert_allclose(half, expected.params["x"], rtol=1e-8)


def test_if_on_units_that_end_early_equals_dropping_the_others():
    data, command = WHOLE.query("id < 10 or t < 6"), "y L.y x {}, gmm(L.y, c) iv(x) robust orthogonal"
    expected = stata(command.format(""), data.query("id >= 10"))
    assert_allclose(stata(command.format("if id >= 10"), data).tidy(), expected.tidy(), rtol=1e-8)


def test_deviations_that_xtabond2_loses_are_noted():
    with pytest.warns(jg.EstimationWarning, match=f"{N} forward deviations.*xtabond2"):
        stata("y L.y if t < 5 [aw=w], gmm(L.y, c) robust orthogonal nol", WHOLE.assign(w=1 + WHOLE["id"] % 2))


@pytest.mark.parametrize("subset", [[True], "x", WHOLE["t"][::-1] > 2, np.zeros(N * T, bool)], ids=lambda _: "")
def test_bad_subsets(subset):
    with pytest.raises(ValueError, match="subset"):
        jg.dynamic_panel("y ~ lag(y, 1)", WHOLE, **KEYS, subset=subset)
