"""Habits from other software get an error that says what to write, and formulas that only look like them work."""

import re

import pytest

import jaxgmm as jg

FIRMS, KEYS = jg.load_arellano_bond(), {"unit": "id", "time": "year"}


@pytest.mark.parametrize(
    ("terms", "remedy"),
    [
        ("w + w^2", "I(x**2)"),
        ("w**2", "I(x**2)"),
        ("k:log(ys) ** 2", "I(x**2)"),
        ("(w)^2", "I(x**2)"),
        ("I(w^2)", "powers with **"),
        ("L.n", "lag(x, 1)"),
        ("L(1/2).n + w", "lag(x, 1:2)"),
        ("w + F2.w", "lead(x, 1)"),
        ("D.w", "diff(x)"),
        ("w + i.year", "C(x)"),
        ("w + factor(year)", "C(x)"),
        ("w + TimeEffects", "time_effects=True"),
        ("lag(n, 1) | lag(n, 2:99)", "instruments="),
        ("k + (w = ys)", "[x ~ z1 + z2]"),
        ("k + [w ~ ys]", "IVStyle"),
    ],
)
def test_foreign_formulas(terms, remedy):
    with pytest.raises(ValueError, match=re.escape(remedy)):
        jg.dynamic_panel(f"n ~ {terms}", FIRMS, **KEYS)


@pytest.mark.parametrize(
    ("terms", "count"),
    [("(w + k)**2", 4), ("I(w**2) + {k**2}", 3), ("L.w + `k^2`", 3), ("I((w > 3) | (k == 0)) + I(label == 'a^2')", 3)],
)
def test_lookalikes(terms, count):
    data = FIRMS.assign(**{"L.w": FIRMS.w, "k^2": FIRMS.k**2, "label": FIRMS.id.mod(2).map({0: "a^2", 1: "b"})})
    assert len(jg.iv(f"n ~ {terms}", data).params) == count


@pytest.mark.parametrize(
    ("option", "remedy"), [({"id": "id"}, "unit="), ({"robust": True}, "by default"), ({"weight": "k"}, "weights=")]
)
def test_foreign_options(option, remedy):
    with pytest.raises(TypeError, match=remedy):
        jg.static_panel("n ~ w", FIRMS, **KEYS, **option)


@pytest.mark.parametrize(("name", "remedy"), [("2SLS", "'one_step'"), ("liml", "'cue', covariance='homoskedastic'")])
def test_foreign_estimators(name, remedy):
    with pytest.raises(ValueError, match=f"write estimator={remedy}"):
        jg.iv("n ~ [w ~ k]", FIRMS, estimator=name)


@pytest.mark.parametrize("arguments", [(FIRMS, "n ~ w"), ("n ~ w", "firms.csv")])
def test_text_in_place_of_the_data(arguments):
    with pytest.raises(TypeError, match=r"formula comes first.*read_csv"):
        jg.iv(*arguments)
