"""A formula gives the terms that one would compute by hand, or says what to write."""

import math
import re

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.formulas import read_panel

UNITS, PERIODS = 12, 5


def panel(seed=0, holes=0.15, gaps=0.1):
    rng = np.random.default_rng(seed)
    unit, t = np.divmod(np.arange(UNITS * PERIODS), PERIODS)
    a, b, y = rng.normal(size=(3, len(t)))
    data = pd.DataFrame({"a": a, "b": b, "d": rng.integers(0, 2, len(t)), "g": rng.choice(list("pqr"), len(t))})
    data = data.mask(rng.random(data.shape) < holes).assign(id=unit, t=t, y=y)
    return data[rng.random(len(t)) >= gaps]


def terms(text, data, outcome="y"):
    return read_panel(f"{outcome} ~ 0 + {text}", data, "id", "t", None)[3]


def random_term(rng, depth):
    """Return code, and a function of (cells, unit, t) that computes one value in plain Python, or None."""
    if not depth:
        name = rng.choice(["a", "b", "d", "g"])
        code, read = ("(g == 'p')", lambda v: v == "p") if name == "g" else (name, float)
        return code, lambda cells, i, t: None if pd.isna(v := cells.get((i, t), {}).get(name)) else read(v)
    (p, f), (q, g), (r, h) = (random_term(rng, rng.integers(depth)) for _ in range(3))

    def strict(function, *parts):
        return lambda *at: None if None in (values := [part(*at) for part in parts]) else function(*values)

    def back(cells, i, t):
        return f(cells, i, t - 1) if (i, t - 1) in cells else None

    choices = [
        (f"({p} + {q})", strict(lambda u, v: u + v, f, g)),
        (f"({p} * {q})", strict(lambda u, v: u * v, f, g)),
        (f"(-{p})", strict(lambda u: -u, f)),
        (f"({p} > 0.2)", strict(lambda u: u > 0.2, f)),
        (f"({p} != 1)", strict(lambda u: u != 1, f)),
        (f"(({p} > 0) & ~({q} > 0))", strict(lambda u, v: u > 0 and not v > 0, f, g)),
        (f"np.maximum({p}, {q})", strict(max, f, g)),
        (f"np.tanh({p})", strict(math.tanh, f)),
        (f"np.isin({p}, [0, 1])", strict(lambda u: u in (0, 1), f)),
        (f"({p} < 0).astype(int)", strict(lambda u: u < 0, f)),
        (f"np.where({p} > 0, {q}, {r})", lambda *at: None if (u := f(*at)) is None else (g if u > 0 else h)(*at)),
        (f"lag({p}, 1)", back),
        (f"diff({p})", strict(lambda u, v: u - v, f, back)),
    ]
    return choices[rng.integers(len(choices))]


@pytest.mark.parametrize("seed", range(8))
def test_random_terms_on_data_with_holes_equal_those_by_hand(seed):
    rng, data = np.random.default_rng(seed), panel(seed).sample(frac=1, random_state=seed)
    cells = {(row["id"], row["t"]): row for row in data.to_dict("records")}
    for _ in range(15):
        code, by_hand = random_term(rng, 3)
        expected = np.array([by_hand(cells, *at) for at in cells], float)
        assert_allclose(terms(f"I({code})", data).values[:, 0], expected, atol=1e-12, err_msg=code)
        if not np.isnan(expected).all():
            dummies = terms(f"C({code} > 0.1)", data).values
            assert_allclose(dummies.sum(axis=1), expected * 0 + 1, err_msg=code)


BY_HAND = {
    "I(a.fillna(0))": lambda d: d.a.fillna(0),
    "np.where(np.isnan(a), 0, a)": lambda d: d.a.fillna(0),
    "np.where(a == a, a, 0)": lambda d: d.a.fillna(0),
    "I(a.where(a.notna(), 0))": lambda d: d.a.fillna(0),
    "I(a.isna())": lambda d: d.a.isna(),
    "I(a.notna() & (a > 0))": lambda d: d.a > 0,
    "I((a > 0).fillna(0))": lambda d: d.a > 0,
    "I(a > np.median(a))": lambda d: (1.0 * (d.a > d.a.median())).mask(d.a.isna()),
    "np.select([a > 0], [1], 0)": lambda d: np.sign(d.a).clip(0),
    "I(a.map(lambda v: 1 if v > 0 else 0))": lambda d: np.sign(d.a).clip(0),
    "I([v > 0 for v in a])": lambda d: np.sign(d.a).clip(0),
    "center(a > 0)": lambda d: np.sign(d.a).clip(0) - np.sign(d.a).clip(0).mean(),
    "standardize(a)": lambda d: (d.a - d.a.mean()) / d.a.std(ddof=0),
    "scale(a)": lambda d: (d.a - d.a.mean()) / d.a.std(),
    "I(~d)": lambda d: 1 - d.d,
    "I(g.str.contains('p'))": lambda d: d.g.map({"p": 1, "q": 0, "r": 0}),
    "I(np.exp(a).clip(0, 1))": lambda d: np.exp(d.a).clip(0, 1),
    "I(a - a.groupby(id).transform('mean'))": lambda d: d.a - d.groupby("id").a.transform("mean"),
    "exp10(a)": lambda d: 10**d.a,
    "Q('a')": lambda d: d.a,
    "lag(a, k=0)": lambda d: d.a,
}


@pytest.mark.parametrize("term", BY_HAND)
def test_idioms(term):
    assert_allclose(terms(term, panel()).values[:, 0], BY_HAND[term](panel()).astype(float), atol=1e-12)


@pytest.mark.parametrize(
    "term", ["bs(a, df=4)", "cr(a, df=3)", "poly(a, 2)", "np.where(a > 0, 'u', 'v')", "C(a > 0):y"]
)
def test_terms_with_several_columns_lose_just_the_missing_rows(term):
    data = panel()
    whole, known = terms(term, data, "t"), terms(term, data.dropna(subset="a"), "t")
    assert whole.names == known.names
    assert np.isnan(whole.values[data.a.isna()]).all()
    assert_allclose(whole.values[data.a.notna()], known.values, atol=1e-12)


@pytest.mark.parametrize("outcome", ["a - b", "a / b", "-a", "100 * a", "a - 1", "a + b - d", "(a - b) * b"])
def test_arithmetic_in_the_outcome_is_done(outcome):
    data = panel()
    assert_allclose(read_panel(f"{outcome} ~ y", data, "id", "t", None)[2].values[:, 0], data.eval(outcome))


@pytest.mark.parametrize(
    ("term", "remedy"),
    [
        ("a - b", "I(a - b)"),
        ("a:(1 - d)", "I(1 - d)"),
        ("a:(d - 1)", "I(d - 1)"),
        ("a + a*a", "I(a**2)"),
        ("a:b:a", "I(a**2)"),
        ("a*(a + b)", "I(a**2)"),
        ("a**(2)", "I(x**2)"),
        ("a/100", "I(a / 100)"),
        ("2*a", "I(2 * a)"),
        ("a > 0", "I(x > 0)"),
        ("d == 1", "I(x > 0)"),
        *[(f"I(a.{method})", "lag(x, 1)") for method in ("shift(1)", "diff()", "cumsum()", "rolling(2).mean()")],
        *[(term, "lag(x, 1)") for term in ("np.roll(a, 1)", "np.diff(a)", "a.ffill()", "C(g.shift())")],
        ("I(a.groupby(id).shift(1))", "calendar"),
        ("diff(a, 2)", "diff(diff(x))"),
        ("lag(a, 1, 2)", "lag(x, 1:2)"),
        ("lag(a, [1, 2])", "lag(x, 1:2)"),
        ("a - 2", "I(a - 2)"),
        ("I(a > 0 & d)", "(a > 0) & (b > 0)"),
        ("log(g)", "g is not numeric"),
        ("sqrt(a)", "np.sqrt"),
        ("I(0 < a < 1)", "(a > 0) & (b > 0)"),
        ("I(max(a, 0))", "np.maximum"),
        ("log(c)", "no column 'c'"),
    ],
)
def test_refusals_say_what_to_write(term, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)) as caught:
        terms(term, panel())
    assert not re.search(r"_column_|<locals>|PanelIndex|factor", str(caught.value))


@pytest.mark.parametrize(
    ("term", "count"), [("a*b - a:b", 2), ("(a + b)*(a + b)", 3), ("d*d", 1), ("g/a", 6), ("d/a", 2), ("a - 1", 1)]
)
def test_the_formula_language_keeps_its_own_uses(term, count):
    assert len(terms(term, panel()).names) == count


def test_nesting_in_a_quantity_warns():
    with pytest.warns(jg.EstimationWarning, match=r"I\(a / b\)"):
        terms("a/b", panel())


def test_grouped_row_methods_pass_on_a_sorted_panel_without_gaps():
    data = panel(gaps=0)
    assert_allclose(*terms("I(a.groupby(id).shift(1)) + lag(a, 1)", data).values.T)
    with pytest.raises(ValueError, match="order of the rows"):
        terms("I(a.groupby(id).cumsum())", data[::-1])


def test_columns_may_share_the_names_of_functions():
    data = panel(holes=0).rename(columns={"a": "I", "b": "log", "d": "np", "g": "C"})
    found = terms("I + I(I**2) + log(np.exp(log)) + np + C(C)", data)
    assert_allclose(found.values[:, :4].T, [data.I, data.I**2, data.log, data.np])
