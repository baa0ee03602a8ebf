"""The terms that a refit lays out are those of a new call on its values and rows, or are refused by name."""

import re

import jax
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from jaxgmm.frames.data import PanelIndex, Table
from jaxgmm.frames.fitting import Input, Replacement
from jaxgmm.frames.formulas import Evaluator

UNITS = 20


def sample(seed, spread):
    """x, z, d and k change with the seed. The gaps, the holes in z and w, and the order of the rows do not."""
    rng, fixed = np.random.default_rng(seed), np.random.default_rng(9)
    unit, t = np.indices((UNITS, 6)).reshape(2, -1)
    x, z = spread * rng.normal(size=(2, t.size))
    data = pd.DataFrame({"id": unit, "t": t, "x": x, "z": z, "a: b": x * z, "w": fixed.normal(size=t.size)})
    data = data.assign(d=rng.integers(0, 2, t.size), k=rng.integers(1, 4, t.size), g=fixed.choice(list("pqr"), t.size))
    data[["z", "w"]] = data[["z", "w"]].mask(fixed.random((t.size, 2)) < 0.1)
    return data.assign(day=pd.to_datetime(unit * 20, unit="D")).sample(frac=0.9, random_state=0)


OLD, NEW = sample(0, 0.2), sample(1, 2.0)  # bounds that did not bind now do
REPLACED = {name: NEW[name].to_numpy(float) for name in ("x", "z", "d", "k", "a: b")}
BY_ROW = """
x; I(x**2 - z / 3); I(2**x); I(-x // 0.7 + x % 0.3); abs(x); log(k); np.exp(x); exp10(x / 9); np.maximum(x, z)
np.fmax(x, z); np.clip(x, a_min=-2, a_max=2); np.clip(x, None, 1); np.clip(x, min=-1); np.clip(x, w, 2); x.clip(upper=1)
x.clip(-1, 1); np.where(z > 0, x, 1); np.where(d, z, w); x.where(x < 1, other=z); x.mask(d == 1, 0); z.where(x < 1)
np.round(x, 1); np.select([x > 1, z > 1], [x, w], default=2); x.round(decimals=1); x.abs(); x.pow(2); I(x.sub(w).gt(0))
x.between(-1, 1); I((x > 0) & ~(z > 0)); I(d | (w > 0)); I(d ^ (x > 0)); I((x > 0) + (z > 0)); I(z.notna() & (z > 0))
I(z.isna() | (z > 1)); I(z == z); z.fillna(0); z.fillna(x); np.nan_to_num(z, nan=2); z.isna(); np.isfinite(z)
k.isin([1, 3]); np.isin(k, (1, 2)); x.astype(int); I((z > 0).astype(float)); I(x * (g == 'p')); I(x * day.dt.month)
I(x * g.str.contains('q')); I(np.pi * Q('x')); I(x * w.map(lambda v: v * v)); `a: b`:x; x:C(g); z:g:d; C(t, contr.sum):x
C(k); C(k, contr.helmert):w; C(z > 0); 2:k; C(k, contr.treatment(2)):g; C(k / 2); poly(x, 2, raw=True); g
"""
ACROSS_ROWS = """
center(z); center(w); scale(x); scale(z, ddof=0); scale(w, center=False); scale(x, 1, 2); standardize(z)
standardize(x, rescale=False); poly(z, 3); poly(w, 2):x; bs(z, df=5); bs(x, knots=[0.0], degree=2); center(x):C(g)
I(x / x.std() - np.pi * t.mean()); I(x / np.std(z)); I(x * z.var(ddof=0)); I(x - np.mean(w)); I(z > np.median(z))
I(x / x.max() + z.min() + np.sum(d)); I(x - z.fillna(5).mean()); x.clip(x.quantile(0.1), np.percentile(x, 90))
C(x > x.mean()); center(center(x)**2); k.isin(d + 1)
"""
LAGS = """
lag(x, -1:2); diff(lag(x, 1)); lag(z, 1):x; log(k):lag(np.exp(x), 1); lag(z.fillna(0), 1); I(lag(x, k=2) - lag(w))
scale(lag(x, 1)); lag(center(w), 1); diff(x > 0); x:C(lag(g, 1)); diff(diff(z)); I(lag(z, 1).fillna(0)); lead(z, 1:2)
I(lead(x) * w)
"""


def terms(data, listed, is_panel):
    """Each term stands alone, so that no other changes its encoding."""
    table = Table.of(data)
    index = PanelIndex.read(table, "id", "t", None) if is_panel else None
    evaluator = Evaluator(table, index.lag) if is_panel else Evaluator(table)
    first, *others = (evaluator.terms(term) for term in re.split("; |\n", listed.strip()))
    return table, index, first.join(*others).without_intercept()


@pytest.mark.parametrize("is_panel", [False, True], ids=["rows", "panel"])
@pytest.mark.parametrize("is_masked", [False, True], ids=["all", "some"])
def test_terms_come_out_as_in_a_new_call(is_panel, is_masked):
    listed = (BY_ROW.strip() if is_panel != is_masked else "x") + ACROSS_ROWS.rstrip() + (LAGS if is_panel else "")
    table, index, old = terms(OLD, listed, is_panel)
    mask = np.arange(UNITS if is_panel else len(OLD)) % 4 != 1
    kept = (mask[OLD["id"]] if is_panel else mask) | (not is_masked)
    source = Input(old, np.flatnonzero(kept), spare="repeated")
    spoilt = {name: np.where(kept, values, 1e9) for name, values in REPLACED.items()}
    with jax.enable_x64(True):
        lay_out = jax.jit(lambda new, rows: Replacement(table, index, new, rows).lay_out(source))
        found = np.asarray(lay_out(spoilt, mask if is_masked else None))
    expected = terms(NEW[kept], listed, is_panel)[2]
    assert expected.names == old.names
    for name, values, right, was in zip(old.names, found.T, expected.values.T, source.exact.T, strict=True):
        # What was missing stays so, and what is newly missing fails the fit.
        right = np.where(np.isnan(was), np.nan, np.where(np.isnan(right), np.inf, right))
        assert_allclose(values, right, atol=1e-10, err_msg=name)


def replay(term, columns, rows=None):
    table, _, old = terms(OLD, term, False)
    return Replacement(table, None, columns, rows).lay_out(Input(old, np.arange(len(OLD)), spare="repeated"))


@pytest.mark.parametrize(
    ("term", "part"),
    [
        ("x.rank()", "it"),
        ("I(1 + x.diff())", "x.diff()"),
        ("I(x.rolling(2).mean())", "x.rolling(2)"),
        ("I(x - x.groupby(id).transform('mean'))", "x.groupby(id)"),
        ("I(x - x.mean(skipna=False))", "x.mean(skipna=False)"),
        ("I(w * x.add(z, fill_value=0))", "x.add(z, fill_value=0)"),
        ("I(w * x.between(-5, 5, inclusive='left'))", "x.between(-5, 5, inclusive='left')"),
        ("I(k * (lambda v: v * x)(w))", "lambda v: v * x"),
        ("I(w * (x @ x))", "x @ x"),
        ("I(w * x.astype('int8'))", "x.astype('int8')"),
        ("I(np.where(x > 0, x, 0).std() * w)", "it"),
        ("np.where(x > 0, 'u', 'v')", "np.where(x > 0, 'u', 'v')"),
        ("cr(x, df=3)", "cr(x, df=3)"),
        ("bs(x, df=4, lower_bound=-9)", "bs(x, df=4, lower_bound=-9)"),
    ],
)
def test_other_terms_are_refused_by_name(term, part):
    with pytest.raises(ValueError, match=f"new values of x.*, since it cannot follow {re.escape(part)} in JAX"):
        replay(term, {"x": REPLACED["x"]})


@pytest.mark.parametrize("term", ["w.rank()", "w.shift(1)", "cr(w, df=3)", "I(w / len(w))", "t.map(t.value_counts())"])
def test_a_term_of_the_whole_sample_is_refused_only_on_fewer_rows(term):
    replay(f"x:{term}", {"x": REPLACED["x"]})
    with pytest.raises(ValueError, match="on the rows that are kept"):
        replay(term, {}, np.arange(len(OLD)) < 50)


@pytest.mark.parametrize("term", ["C(k)", "I(~d)", "x.clip(-1, 1 - k.mean() / 2)"])
def test_values_that_the_call_would_read_otherwise_fail_the_fit(term):
    assert np.isinf(replay(term, {"k": REPLACED["k"] + 9, "d": REPLACED["d"] + 9})).all()
