"""The names of columns and of levels are data: whatever they spell, a fit is that with plain names."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

KEYS = {"unit": "i", "time": "t"}
COMMAND = "xtabond2 y L.y L(0/1).w?* D.w, gmm(L.y, collapse) gmm(w?*, lag(1 2) collapse) iv(D.w) nolevel"


@pytest.fixture
def data():
    rng, (i, t) = np.random.default_rng(0), np.indices((60, 6)).reshape(2, -1)
    return pd.DataFrame(rng.normal(size=(i.size, 3)), columns=["y", "x", "w"]).assign(i=i, t=t)


@pytest.fixture
def code(tmp_path):
    yield f"np.save({str(tmp_path / 'ran')!r}, 1)"
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize(
    "name",
    ["w`+I({} or w)+`w", "w`, 1)+I({} or w)+lag(`w", "w:I({} or w)", "w'\n\"", "w·y", "w) ~ [w", "w_column_10_a"],
)
def test_a_header_that_a_wildcard_matches(data, code, name, capsys):
    name, expected = name.format(code), jg.from_stata(COMMAND, data.rename(columns={"x": "wx"}), **KEYS, show=False)
    odd = data.rename(columns={"x": name})
    fit = jg.from_stata(COMMAND, odd, **KEYS)
    assert name in fit.params
    assert_allclose(fit.params, expected.params)
    assert_allclose(eval(capsys.readouterr().out, {"jg": jg, "data": odd}).params, expected.params)
    new = data["x"].to_numpy() ** 2
    assert_allclose(fit.refit({name: new}).params[name], expected.refit({"wx": new}).params["wx"])


@pytest.mark.parametrize("level", ["b]:I({} or w):w[c", "b]:I({} or w)", "b (0, 1]", "b's: (", "c\nd"])
def test_a_level_in_a_refit(data, code, level):
    data["g"] = np.array(["a", "b", level.format(code)])[data["i"] % 3]
    formula, new = "y ~ x + x:C(g) + w:g", data["x"].to_numpy() ** 2
    draw, expected = jg.iv(formula, data).refit({"x": new}), jg.iv(formula, data.assign(x=new)).params
    assert_allclose([draw.params[name] for name in expected.index], expected)


def test_a_header_that_spells_the_code_name_of_another(data):
    with pytest.raises(ValueError, match="Rename it"):
        jg.from_stata(COMMAND.replace("w?*", "_*"), data.assign(_column_77_=data["x"]), **KEYS)
