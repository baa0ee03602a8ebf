"""Random text for the parsers. What is well formed means what it should, and the rest is read or refused in words.

For a longer run, raise the environment variable FUZZ_CASES.
"""

import contextlib
import itertools
import os
import random

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.data import Table
from jaxgmm.frames.families.stata._dataset import Dataset
from jaxgmm.frames.families.stata._varlist import Variable, read_varlist
from jaxgmm.frames.families.stata._xtabond2 import translate
from jaxgmm.frames.formulas import read_panel
from jaxgmm.inference import read_hypothesis

pytestmark = pytest.mark.filterwarnings("ignore")
CASES = int(os.environ.get("FUZZ_CASES", "300"))
NAMES = ["x", "x1", "lag(x, 1)", "C(g)[T.2]", "a b", "ab", "θ0", "x:x1"]
THETA = np.linspace(0.5, 1.9, len(NAMES))
NUMBERS = ["0", "1", "2", "-1", "1.5", "1e999", "1000000000", "9" * 30, "9" * 400, "²", "٣"]
SIGNS = [*"()[]{}+-*/^:,.=~`'\"#|\\?$ \n\0", "**"]
PANEL = pd.DataFrame(np.random.default_rng(0).normal(size=(24, 3)), columns=["y", "x", "w"]).assign(
    i=np.arange(24) // 8, t=np.arange(24) % 8
)


def damaged(rng, text, words):
    """Insert, replace or repeat pieces, some of them thousands of times."""
    for _ in range(rng.randint(1, 3)):
        start = rng.randint(0, len(text))
        stop = start + rng.choice([0, 0, 1, 2, 4])
        repeated = text[start:stop] * rng.choice([0, 2, 40, 3000])
        text = text[:start] + rng.choice([repeated, *map(rng.choice, (words, NUMBERS, SIGNS))]) + text[stop:]
    return text


@contextlib.contextmanager
def read_or_refused(text):
    try:
        yield
    except Exception as error:
        if not isinstance(error, ValueError) or not str(error).endswith((".", "?")):  # as Python's own do not
            pytest.fail(f"{text[:200]!r} raises {error!r:.200}")


def arithmetic(rng, depth):
    """Return an expression that is positive at THETA, and its value."""
    if not depth:
        return rng.choice([*zip(NAMES, THETA, strict=True), ("2", 2.0), (".5", 0.5)])
    (a, u), (b, v) = (arithmetic(rng, rng.randrange(depth)) for _ in range(2))
    forms = [(f"({a} + {b})", u + v), (f"({a}*{b})", u * v), (f"({a} / {b})", u / v), (f"({a}^-2)", u**-2)]
    return rng.choice([*forms, (f"log(1 - -{a})", np.log(1 + u)), (f"sqrt({a})", u**0.5)])


def test_hypotheses():
    rng = random.Random(0)
    for _ in range(CASES):
        (a, u), (b, v), (name, own) = arithmetic(rng, 3), arithmetic(rng, 2), (NAMES[2], THETA[2])
        text = f"{a} - {name} = {b}"
        function, value = read_hypothesis(text, None, NAMES, None)
        found = function(THETA) if callable(function) else function @ THETA
        assert_allclose(found - value, u - own - v, atol=1e-5 * (u + own + v), err_msg=text)
        with read_or_refused(text := damaged(rng, text, [*NAMES, "θ1", "θ99", "exp(", "9^9^9", "/0"])):
            function, value = read_hypothesis(text, None, NAMES, None)
            assert callable(function) or np.isfinite([function.sum(), value.sum()]).all()


def test_stata_commands():
    rng = random.Random(1)
    words = ["L", "D", "F", "L.", "i.", "L(1)", "(1/2)", "-x", "gmm(", "lag(", "[aw=", "///", "/*", "qui ", "h(", "if "]
    words += [
        "#",
        "##",
        "c.",
        "ib2.",
        "#t",
        " in 2/l",
        "$a",
        "`b'",
        "${loop}",
        "\n* ",
        '""',
        "xi: ",
        " mz",
        " p",
        " split",
    ]
    dataset, macros = Dataset(Table.of(PANEL), "i", "t", None), {"a": "x `b'", "b": "w", "loop": "$loop $loop"}
    for _ in range(CASES):
        first, step, count, order = (rng.randint(1, 3) for _ in range(4))
        lags = range(first, first + step * count, step)
        listed = rng.choice([f"{first}({step}){lags[-1]}", " ".join(map(str, lags))])
        varlist = f"L({listed})D{order}.(x-w)"
        expected = [(Variable(name, lag, order),) for name, lag in itertools.product("xw", lags)]
        assert read_varlist(varlist, list(PANEL)) == expected
        command = f"xtabond2 y {varlist} i.t i##c.($a) if t > 1 [pw=w], gmm(L.y, lag(1 3) c)"
        command += " iv(L(0/1).x*, eq(diff)) h(2) cl(i) two"
        with read_or_refused(command := damaged(rng, command, words)):
            translate(command, dataset, macros)


def condition(rng, depth):
    """Return Stata's text and its value in each row, worked out a row at a time with None for missing."""
    if not depth:
        x = [None if value > 0.5 else round(value) for value in PANEL["x"]]
        lagged = [None if t == 0 else x[row - 1] for row, t in enumerate(PANEL["t"])]
        constants = [(text, [value] * len(x)) for text, value in (("0", 0), ("2", 2), (".", None), ("1.5", 1.5))]
        return rng.choice([("m", x), ("L.m", lagged), ("t", list(PANEL["t"])), *constants])
    (a, u), (b, v) = (condition(rng, rng.randrange(depth)) for _ in range(2))

    def rank(value):
        return (1, 0) if value is None else (0, value)

    forms = {
        f"({a}>{b})": lambda p, q: rank(p) > rank(q),
        f"({a} != {b})": lambda p, q: p != q,
        f"({a} & !{b})": lambda p, q: p != 0 and q == 0,
        f"({a} | {b} & 0)": lambda p, _: p != 0,
        f"({a} - {b} * 2)": lambda p, q: None if None in (p, q) else p - q * 2,
        f"({a} / {b})": lambda p, q: None if None in (p, q) or q == 0 else p / q,
        f"missing({a}, {b})": lambda p, q: None in (p, q),
        f"inlist({a}, 1, {b})": lambda p, q: p in (1, q),
        f"inrange({a}, {b}, 3)": lambda p, q: p is not None and p <= 3 and (q is None or p >= q),
        f"max({a}, {b})": lambda p, q: max((value for value in (p, q) if value is not None), default=None),
    }
    text = rng.choice(list(forms))
    return text, list(map(forms[text], u, v))


def test_stata_conditions():
    rng, data = random.Random(3), PANEL.assign(m=PANEL["x"].round().mask(PANEL["x"] > 0.5), s=["a", "b", None] * 8)
    words = [
        "s",
        '"a"',
        "L.",
        "D2.",
        "i.",
        ".a",
        "==",
        "!",
        "inlist(",
        "mod(",
        "_n",
        "[_n-1]",
        "__import__(",
        "e(sample)",
    ]
    for _ in range(CASES):
        text, values = condition(rng, 4)
        assert jg.stata_if(text, data, unit="i", time="t").tolist() == [value != 0 for value in values], text
        with read_or_refused(text := damaged(rng, text, words)):
            jg.stata_if(text, data, unit="i", time="t")


def test_lag_ranges():
    rng = random.Random(2)
    for _ in range(CASES):
        first, last = sorted(rng.choices(range(-3, 9), k=2))
        formula = f"y ~ 0 + lag({rng.choice(['x', 'I(x)', '`x`'])}, {first}{rng.choice([':', ' : '])}{last})"
        expected = [PANEL.groupby("i")["x"].shift(lag) for lag in range(first, last + 1)]
        assert_allclose(read_panel(formula, PANEL, "i", "t", None)[3].values.T, expected)
        with read_or_refused(
            formula := damaged(rng, formula, ["lag(", "diff(", "C(", "poly(", "k=", ":w", "*w", "1:9"])
        ):
            read_panel(formula, PANEL, "i", "t", None)
