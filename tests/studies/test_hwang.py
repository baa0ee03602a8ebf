import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import linalg, stats

import jaxgmm as jg
from jaxgmm.cli import main
from jaxgmm.studies import hwang
from jaxgmm.studies._tables import standardised_difference


def literal_design(rng, samples, n):
    """Section 6.1 as printed: every shock is drawn, with the dense symmetric root."""
    root = linalg.sqrtm(linalg.toeplitz(0.6 ** np.arange(n))).real
    eta, delta = rng.normal(size=(samples, n)) @ root, rng.uniform(0.5, 1.5, (samples, n))

    def u(t):
        return (0.5 + 0.1 * max(t - 1, 0)) * (delta * (rng.chisquare(1, (samples, n)) - 1)) @ root

    x = eta / 0.4 + rng.normal(size=(3, samples, n)) @ root / 0.4**0.5
    shock, rows = u(-49), []
    y = (x.sum(axis=0) + eta + shock) / 0.5
    for t in range(-48, 5):
        x, shock = 0.6 * x + eta + 0.6 * shock + rng.normal(size=(3, samples, n)) @ root, u(t)
        y, last = 0.5 * y + x.sum(axis=0) + eta + shock, y
        rows.append([y, last, *x])
    return np.transpose(rows[-4:], (2, 3, 0, 1))


def test_the_shortcut_has_the_law_of_the_literal_design():
    def features(panel):
        y, w = panel[..., 0], panel[..., 1:]
        shocks = np.diff(y - w @ [0.5, 1, 1, 1])
        return np.column_stack([panel[:, 10].reshape(len(panel), -1), shocks[:, 10], shocks[:, 11], y[:, 12]])

    run = jg.simulate(lambda key: hwang.draw_line(key, 20, 4, hwang.loadings(4, jnp.ones(3), 0.6), 0.6), 8000)
    ours, literal = features(run.values), features(literal_design(np.random.default_rng(0), 8000, 20))
    assert_allclose(ours.std(axis=0), literal.std(axis=0), rtol=0.07)
    assert_allclose(np.corrcoef(ours.T), np.corrcoef(literal.T), atol=0.07)
    assert stats.ks_2samp(ours, literal).pvalue.min() > 1e-3


def test_power_rises_from_the_nominal_size_in_clusters_of_the_size_given(monkeypatch):
    drawn, build = set(), hwang.arellano_bond

    def watched(panel, sizes, instruments):
        drawn.add((len(panel), sizes))
        return build(panel, sizes, instruments)

    monkeypatch.setattr(hwang, "arellano_bond", watched)
    curves = hwang.power_curves(14, "latest", [15], size=100, replications=100).query("test == 'first_step F1 chi2'")
    assert drawn == {(1400, (100,) * 14)}
    assert curves["power"].iloc[0] == pytest.approx(0.05)
    assert curves["power"].iloc[1] > 0.2
    with pytest.raises(ValueError, match="size counts the units in a cluster"):
        hwang.power_curves(14, "latest", size=0.5)


def test_replicate_writes_the_published_columns_and_ours(tmp_path, capsys):
    arguments = ["replicate", "hwang", "--table", "6", "--replications", "12", "--checkpoint", str(tmp_path / "kept")]
    assert main([*arguments, "--csv", str(tmp_path / "table.csv")]) == 0
    assert "of 60 cells lie within three standard errors" in capsys.readouterr().out
    table = pd.read_csv(tmp_path / "table.csv")
    assert list(table.columns[-5:]) == ["value", "replications", "note", "simulated", "simulated_se"]
    biases = table.query("test == 't_IM' and m == 6 and measure == 'bias'")
    assert_allclose(biases["simulated"], biases["value"], atol=0.08)
    assert len(list((tmp_path / "kept").iterdir())) == 8


def test_size_tables_cover_every_published_test():
    cells = jg.studies._tables.published_cells("hwang", "B.1")
    design = {"sizes": (5,) * 30, "instruments": "latest", "estimators": ("two_step", "cu_gee", "cu_gmm"), "draws": 9}
    pvalues = jax.eval_shape(lambda key: hwang.size_experiment(key, **design), jax.random.key(0))
    assert set(pvalues) == set(cells["estimator"] + " " + cells["test"] + " " + cells["critical_value"])


def test_difference_is_standardised_by_both_errors():
    cells = pd.DataFrame({"measure": ["size", "bias"], "value": [0.1, 0.5], "replications": [300, 400]})
    z = standardised_difference(cells.assign(simulated=[0.2, 0.6], simulated_se=[0.04, 0.02]), 100)
    assert_allclose(
        z, [stats.chi2_contingency([[20, 80], [30, 270]], correction=False)[0] ** 0.5, 0.1 / np.hypot(0.02, 0.01)]
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["hansen", "--table", "1"], "no study 'hansen'. The studies are"),
        (["hwang", "--table", "2"], "Its tables are: 1, 3, 4"),
        (["hwang", "--table", "1", "--replications", "0"], "replications must be"),
        (["hwang", "--table", "1", "--csv", "no/such/folder.csv"], "Cannot write"),
        (["hansen"], "no study 'hansen'"),
        (["--table", "1"], "Name a study and a table"),
        (["hwang", "--replications", "5"], "as in: jaxgmm replicate hwang --table T"),
    ],
)
def test_bad_commands_are_named(arguments, message, capsys):
    assert main(["replicate", *arguments]) == 2
    assert message in capsys.readouterr().err
