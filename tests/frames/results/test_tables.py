import pickle
import re
from xml.etree import ElementTree

import jax.numpy as jnp
import maketables
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxgmm as jg

from support import iv_data

FIRMS, PEOPLE = jg.load_arellano_bond(), iv_data().frame
AWKWARD = r"<b>R&D</b> $_1|50%$ \x {~^#}"


@pytest.fixture(scope="module")
def fits():
    panel = {"data": FIRMS, "unit": "id", "time": "year", "time_effects": True}
    return {
        "Within": jg.static_panel("n ~ w + k", **panel),
        "GMM": jg.dynamic_panel("n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)", **panel),
    }


@pytest.fixture(scope="module")
def awkward():
    return jg.iv(f"y ~ `{AWKWARD}`", PEOPLE.rename(columns={"w": AWKWARD}))


def test_cells_are_those_of_arellano_and_bond(fits):
    table = jg.compare(fits, {"lag(n, 1)": "Employment", "lag(n, 2)": "Earlier", "w": "Wage"}).to_frame()
    assert table["GMM"].tolist()[:7] == ["n", "0.474**", "(0.185)", "-0.053", "(0.052)", "-0.513***", "(0.146)"]
    assert table.loc["Employment", "Within"] == ""
    assert table.loc["Observations"].tolist() == ["1,031", "611"]
    assert table.loc["Hansen J, p"].tolist() == ["", "0.220"]
    assert table.loc["AR(2) in differences, p", "GMM"] == "0.780"


def test_every_format_has_the_same_cells(fits):
    table = jg.compare(list(fits.values()), digits=2, stars=None)
    frame = table.to_frame()
    rows = [["", "(1)", "(2)"], *([label, *cells] for label, *cells in frame.itertuples())]
    assert len(rows) > 30
    html = ElementTree.fromstring(table.to_html())
    assert [[cell.text or "" for cell in row] for row in html.iter("tr")] == rows
    markdown = [line for line in table.to_markdown().replace("\\", "").splitlines() if line.startswith("| ")]
    assert [[cell.strip() for cell in line.split("|")[1:-1]] for line in markdown] == rows
    latex = table.to_latex().replace("$-$", "-").replace("{[}", "[").splitlines()
    assert [[cell.strip() for cell in line[:-2].split("&")] for line in latex if "&" in line] == rows
    text = [line for line in str(table).splitlines()[:-1] if not line.startswith("--")]
    assert [re.split(r"\s{3,}", line.strip()) for line in text] == [list(filter(None, row)) for row in rows]


def test_names_stay_text(awkward):
    table = jg.compare({AWKWARD: awkward})
    for markup in (table._repr_html_(), awkward._repr_html_(), awkward.bootstrap(19)._repr_html_()):
        root = ElementTree.fromstring(markup)
        assert AWKWARD in ["".join(cell.itertext()) for cell in root.iter("th")]
        assert root.find(".//b") is None
    assert (
        r"\textless{}b\textgreater{}R\&D\textless{}/b\textgreater{} \$\_1\textbar{}50\%\$ \textbackslash{}x "
        r"\{\textasciitilde{}\textasciicircum{}\#\} &"
    ) in table.to_latex()
    assert r"| &lt;b&gt;R&amp;D&lt;/b&gt; \$\_1\|50%\$ \\x {\~^#} |" in table.to_markdown()


def test_a_label_can_be_raw_latex(awkward):
    beta = jg.LaTeX(r"$\beta_1$")
    table = jg.compare({jg.LaTeX(r"\emph{A}"): awkward}, {"Intercept": beta}, rows={beta: [beta], "$b_2$": ["50%"]})
    for latex in (table.to_latex(), pickle.loads(pickle.dumps(table)).to_latex()):
        assert r" & \emph{A} \\" in latex
        assert latex.count(r"$\beta_1$") == 3
        assert r"\$b\_2\$ & 50\% \\" in latex
    assert "<b>" not in jg.compare({jg.LaTeX("<b>"): awkward}).to_html()


def test_what_a_referee_looks_for(fits):
    data = PEOPLE.assign(g=np.arange(len(PEOPLE)) % 40, h=np.arange(len(PEOPLE)) % 3, pop=1 + PEOPLE["w"] ** 2)
    formula = "y ~ w + [x ~ z1 + z2]"
    columns = {
        "OLS": jg.iv("y ~ w", data),
        "2SLS": jg.iv(formula, data, estimator="one_step", absorb="h", cluster="g", weights="pop"),
        "LIML": jg.iv(formula, data, estimator="cue", covariance="homoskedastic"),
        "Two-step GMM": jg.iv(formula, data),
        "Fixed effects": fits["Within"],
        "Difference GMM, two-step": pickle.loads(pickle.dumps(fits["GMM"])),
    }
    own = {"Controls": [True, False, None, 1200, 0.25, "some"], "Sample": {"LIML": "men"}}
    table = jg.compare(columns, rows=own).to_frame()
    strength = [f"{fit.first_stage().loc['x', 'f']:.3f}" for fit in list(columns.values())[1:4]]
    expected = {
        "Method": list(columns),
        "First-stage F": ["", *strength, "", ""],
        "Absorbed effects": ["none", "h", "none", "none", "id", "id"],
        "Time effects": ["", "", "", "", "yes", "yes"],
        "Weights": ["none", "pop (analytic)", "none", "none", "none", "none"],
        "Clustered by": ["none", "g", "none", "none", "id", "id"],
        "Controls": ["yes", "no", "", "1,200", "0.250", "some"],
        "Sample": ["", "", "men", "", "", ""],
    }
    assert {label: table.loc[label].tolist() for label in expected} == expected
    assert "Weights" not in jg.compare(fits).to_frame().index


@pytest.mark.filterwarnings("ignore:Dropped")
def test_a_first_stage_is_a_column():
    data = PEOPLE.assign(g=np.arange(len(PEOPLE)) % 40, h=np.arange(len(PEOPLE)) % 3, pop=1 + PEOPLE["w"] ** 2)
    data.loc[data.index[:5], "y"] = np.nan
    options = {"absorb": "h", "cluster": "g", "weights": "pop", "inference": "large_g"}
    fit = jg.iv("y ~ w + [x ~ z1 + z2]", data, missing="drop", estimator="iterated", max_rounds=50, **options)
    stage, used = fit.first_stage_fit(), data.dropna()
    z, weights = np.column_stack([used[["w", "z1", "z2"]], np.eye(3)[used["h"]]]), used[["pop"]].to_numpy()
    influence = np.linalg.solve(z.T @ (weights * z), (weights * z).T)
    slopes = influence @ used["x"]
    scores = (influence * (used["x"].to_numpy() - z @ slopes)) @ np.eye(40)[used["g"]]
    assert_allclose(stage.params, slopes[:3], rtol=1e-7)
    assert_allclose(stage.std_errors, np.linalg.norm(scores, axis=1)[:3], rtol=1e-7)
    opened = pickle.loads(pickle.dumps(stage))
    assert opened.wald("z1 = z2").stat == pytest.approx(stage.wald("z1 = z2").stat)
    table = jg.compare([opened, fit], "z1").to_frame()
    assert table["(1)"].tolist()[:4:3] == ["x", "OLS"]
    with pytest.raises(ValueError, match="This fit has x"):
        fit.first_stage_fit("w")


def test_small_numbers_and_failures_show():
    tiny = jg.iv("y ~ w", PEOPLE.assign(w=PEOPLE.w * 1e6))
    assert float(jg.compare(tiny, "w", stars=None).to_frame().iloc[1, 0]) == pytest.approx(tiny.params["w"], rel=0.01)
    with pytest.warns(jg.EstimationWarning):
        stopped = jg.gmm(lambda theta, obs: jnp.exp(theta) - obs["x"] ** 2, PEOPLE, [5.0], max_iterations=1)
    assert jg.compare([tiny, stopped]).to_frame().loc["Converged"].tolist() == ["yes", "NO"]
    assert "NOT CONVERGED" in stopped._repr_html_()


def test_maketables_reads_results(fits):
    latex = maketables.ETable(list(fits.values()), keep=["^w$"]).make("tex")
    assert all(cell in latex for cell in ("-0.513", "0.146", "611", "Hansen J", "0.22"))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"fits": []}, "at least one"),
        ({"fits": [FIRMS]}, "not DataFrame"),
        ({"terms": ["lag(n,1)"]}, r"Did you mean 'lag\(n, 1\)'"),
        ({"terms": []}, "empty"),
        ({"stars": [5]}, "between 0 and 1"),
        ({"digits": -1}, "digits"),
        ({"rows": {"Controls": "no"}}, "each of the 2 fits"),
        ({"rows": {"Controls": {"OLS": True}}}, "the columns are Within, GMM"),
    ],
)
def test_bad_arguments(fits, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.compare(**{"fits": fits} | arguments)


def test_fits_as_separate_arguments(fits):
    with pytest.raises(TypeError, match="one list"):
        jg.compare(*fits.values())
