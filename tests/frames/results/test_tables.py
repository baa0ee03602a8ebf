import re
from xml.etree import ElementTree

import jax.numpy as jnp
import maketables
import pytest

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
    ],
)
def test_bad_arguments(fits, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.compare(**{"fits": fits} | arguments)
