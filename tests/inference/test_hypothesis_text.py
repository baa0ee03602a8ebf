"""Hypotheses as text, against matrices written by hand."""

import math

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxgmm.inference import read_hypothesis


def test_constants_are_float64_whatever_jax_is_set_to():
    with jax.enable_x64(False):
        matrix, value = read_hypothesis("sqrt(3) * a + b / exp(1) = log(2)", None, ["a", "b"], None)
    assert_allclose([*matrix[0], *value], [math.sqrt(3), 1 / math.e, math.log(2)], rtol=1e-15)


def test_a_long_sum():
    names = [f"d{at}" for at in range(1000)]
    matrix, value = read_hypothesis(f"{' - '.join(names)} = 3", None, names, None)
    assert (matrix.tolist(), value.tolist()) == ([[1] + [-1] * 999], [3])


def test_names_that_differ_only_in_spacing():
    assert_allclose(read_hypothesis("ab, a b", None, ["ab", "a b"], None).function, np.eye(2))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        *((f"x = {constant}", "not a finite number") for constant in ("9^9^9", "1/0", "(-8)^(1/3)", "9" * 400)),
        ("x / 0 = 1", "division by zero"),
        ("θ0 = 1", "'θ0' is not a parameter"),
        ("x # = 1\n", "Cannot read"),
    ],
)
def test_refusals(text, message):
    with pytest.raises(ValueError, match=message):
        read_hypothesis(text, None, ["x"], None)
