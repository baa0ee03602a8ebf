"""Every number of every result, against that of a refit which masks a larger sample down to the same one.

The methods that all results share and that take seconds to compile are dealt out among the cases. With --every-cell
each case tries them all.
"""

import inspect
import pickle
import warnings
from functools import cached_property

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from front_ends import FITS, KEYS, compilations, sample
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.results import BootstrapResult, Draws

OLD, NEW = (sample(seed).assign(wide=lambda data: data["id"] // 25).query("id < 100") for seed in (0, 1))

TEXT = {"conventions", "notes", "summary", "sample", "zero_units", "refit"}
# They need the data's own levels or labels, or a preliminary estimate that a refit does not keep.
ON_THE_HOST = {"predict", "fitted_values", "log_effects", "dispersion", "nuisance", "minima", "first_stage_fit"}
REDRAWN = {"lm", "qlr", "average"}  # each would compile the draws again
ALSO_ON_THE_HOST = {
    "static": {"residuals"},
    "absorbed_poisson": {"residuals"},
    "clustered": {"rounds"},
    "moving": {"rounds"},
}


def distance(data):
    values = data[["y", "x", "z"]].dropna()
    return jg.minimum_distance(
        lambda theta: jnp.array([2, 1, 0]) * theta["b"], values.mean(), values.cov() / 400, {"b": 0.0}
    )


CASES = FITS | {
    "likelihood": lambda data: jg.iv("y ~ [x ~ z + n]", data, missing="drop", estimator="el"),
    "absorbed_poisson": lambda data: jg.poisson_fe("n ~ x", data, **KEYS, absorb="t"),
    "distance": distance,
}
DEALT = {
    "own": "lm hansen_jagannathan",
    "iv": "qlr profile confidence_set c_test restrict",
    "nonlinear": "robust_test ibragimov_muller",
    "dynamic": "robust_test diagonal_j ibragimov_muller",
    "static": "bootstrap clustering_level restrict",
    "poisson": "profile",
    "counts": "c_test",
    "clustered": "lm",
    "moving": "qlr",
    "distance": "confidence_set",
}
COSTLY = set(" ".join(DEALT.values()).split())


def arguments(name, term):
    return {
        "serial_correlation": [2],
        "c_test": [0],
        "profile": [term, [0.3, 0.6]],
        "robust_test": [{term: 0.5}],
        "confidence_set": [term],
        "bootstrap": [19],
        "derive": [f"exp({term})"],
        "average": [lambda theta, obs: theta[term] * obs["y"]],
        "restrict": [f"{term} = 0.5"],
        "discrete_effect": [{"x": 1}],
        **dict.fromkeys(("ibragimov_muller", "clustering_level"), ("wide",)),
        **dict.fromkeys(("wald", "lm", "qlr"), (f"{term} = 0.5",)),
    }.get(name, [])


def members(result):
    return [name for name in dir(type(result)) if not name.startswith("_") and name not in TEXT | ON_THE_HOST]


def call(result, name, term):
    value = getattr(result, name)
    return value(*arguments(name, term)) if callable(value) else value


def numbers(value, term):
    """Put a result's answer and a refit's into one form: a flat dict of arrays."""
    if hasattr(value, "n_draws"):
        inner = [name for name in members(BootstrapResult.__new__(BootstrapResult)) if name not in REDRAWN]
        value = {name: call(value, name, term) for name in inner if name not in ("conf_int", "j_stat", "derive")}
    elif hasattr(value, "std_errors"):
        value = {"params": value.params, "std_errors": value.std_errors}
    elif hasattr(value, "intervals"):
        value = {"length": value.length, "holds": value.contains(0.5), "first": value.intervals[:1]}
    elif hasattr(value, "distribution"):
        value = {"stat": value.stat, "pval": value.pval}
    elif isinstance(value, pd.DataFrame | pd.Series):
        value = value.to_dict() if not isinstance(value, pd.DataFrame) else {name: value[name] for name in value}
    if not isinstance(value, dict):
        return {"": value}
    return {f"{key} {rest}": x for key, part in value.items() for rest, x in numbers(part, term).items()}


def comparable(name, value, term):
    """A refit has arrays where a result's labels are those of rows, clusters or moments."""
    if name == "conf_int":
        return {name: np.array(value) if isinstance(value, pd.DataFrame) else jnp.array(list(value.values()))}
    if name in ("moments", "profile"):
        return {
            key: np.array(value[key]) if isinstance(value, pd.DataFrame) else value[key]
            for key in value
            if key in ("used", "mean", "criterion", "pval")
        }
    if name in ("cov", "sensitivity", "residuals", "implied_probabilities", "theta"):
        return {name: np.array(value) if isinstance(value, pd.DataFrame | pd.Series) else value}
    found = numbers(value, term)
    return {key: x for key, x in found.items() if not key.startswith("draws")}


def outcome(result, name, term):
    try:
        value = call(result, name, term)
    except (ValueError, jg.EstimationError):
        return None
    return None if getattr(value, "available", True) is False else comparable(name, value, term)


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize("case", CASES)
def test_every_number_of_a_result_is_that_of_its_refit(case, request):
    template, data, kept = CASES[case](OLD), NEW, None
    rows = OLD["t"].to_numpy() < (3 if case == "moving" else 5)
    if case not in ("moving", "absorbed_poisson", "distance"):
        is_panel = template._fitted.settings.front_end.is_panel
        data, kept = NEW.query("id < 90"), 90 if is_panel else NEW["id"].to_numpy() < 90
    expected = CASES[case](data)
    new = {column: NEW[column].to_numpy(float)[rows] for column in "yxzn"}
    if case == "own":
        new = {"y": new["y"], "pair": np.column_stack([new["x"], new["n"]])}
    if case == "distance":
        new = dict(expected._origin.table.frame.items()) | dict(expected._origin.table.matrices)
        new = {name: np.asarray(values) for name, values in new.items()}

    term = "x" if "x" in template.params else "b"
    dealt = set(DEALT.get(case, "").split())
    left_out = ALSO_ON_THE_HOST.get(case, set()) | (set() if request.config.option.every_cell else COSTLY - dealt)
    names = [name for name in members(template) if name not in left_out]
    wanted = {name: found for name in names if (found := outcome(expected, name, term)) is not None}
    assert {"params", "tidy", "wald", "n_clusters", *dealt} <= wanted.keys()

    def refit(new, kept):
        draw = template.refit(new, rows=kept)
        return {name: comparable(name, call(draw, name, term), term) for name in wanted}

    with jax.enable_x64(True):
        found = jax.device_get(jax.jit(refit)(new, kept))
    for name, values in wanted.items():
        assert found[name].keys() == values.keys(), name
        for key, value in values.items():
            own = found[name][key]
            if name in ("residuals", "theta", "implied_probabilities"):
                own = own[: len(value)] if name == "theta" else own[np.isfinite(own) & (own != 0)]
            elif name == "sensitivity":
                own = own[:, expected.moments["used"]]
            elif key.startswith("first") and not value:
                value = np.nan
            assert_allclose(own, np.asarray(value, float), rtol=1e-4, atol=1e-7, err_msg=f"{name} {key}")


def test_the_methods_have_the_same_defaults():
    def defaults(method):
        return {name: parameter.default for name, parameter in inspect.signature(method).parameters.items()}

    def kinds(kind):
        return [kind, *(later for child in kind.__subclasses__() for later in kinds(child))]

    [getattr(jg, name) for name in jg.__all__]
    pairs = [(kind, kind._kind) for kind in kinds(jg.Result)]
    for labelled, pure in [*pairs, (BootstrapResult, Draws)]:
        for name, method in inspect.getmembers(labelled, inspect.isfunction):
            if not name.startswith("_") and name not in TEXT | ON_THE_HOST | {"residuals"}:
                own = {key: value for key, value in defaults(method).items() if key != "checkpoint"}
                assert own.items() <= defaults(getattr(pure, name)).items(), (labelled, name)
        for name, _ in inspect.getmembers(labelled, lambda member: isinstance(member, property | cached_property)):
            assert name.startswith("_") or name in TEXT | ON_THE_HOST or hasattr(pure, name), (labelled, name)


def instruments(seed, n=120):
    rng = np.random.default_rng(seed)
    z, (w, v, e) = rng.normal(size=(5, n)), rng.normal(size=(3, n))
    x = z.sum(axis=0) / 3 + v
    columns = {f"z{k}": z[k] for k in range(5)} | {"w": w, "x": x, "y": x + w + (v + e) * (1 + abs(w) / 2)}
    return pd.DataFrame(columns | {"g": np.arange(n) // 4, "f": 1 + np.arange(n) % 3})


def formula(count):
    return f"y ~ w + [x ~ {' + '.join(f'z{k}' for k in range(count))}]"


IV_TESTS = {
    "robust": lambda fit: fit.robust_test({"x": 0.8}).pval,
    "c": lambda fit: fit.c_test("z1").pval,
    "endogeneity": lambda fit: fit.endogeneity_test().pval,
    "rank": lambda fit: fit.underidentification.pval,
    "first_stage": lambda fit: fit.first_stage()["f"]["x"],
    "strength": lambda fit: fit.instrument_strength()["effective_f_critical"],
    "diagonal": lambda fit: fit.diagonal_j(max_size=2).pval,
}


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")
@pytest.mark.parametrize(
    ("given", "changes", "dealt"),
    [
        ({}, {"estimator": "cue", "covariance": "uncorrected", "small_sample": True}, "c"),
        ({"cluster": "g"}, {"estimator": "one_step"}, "robust diagonal"),
        (
            {"weights": "f", "weight_type": "frequency"},
            {"covariance": "homoskedastic", "small_sample": True},
            "first_stage strength endogeneity",
        ),
        ({"hac": jg.HAC("qs")}, {"center": True}, "rank"),
    ],
)
def test_one_program_serves_a_grid_of_sizes_and_instruments(given, changes, dealt, request):
    template, new = jg.iv(formula(5), instruments(0), **given), instruments(1)
    tests = IV_TESTS if request.config.option.every_cell else dealt.split()

    def iv_numbers(fit):
        table = fit.params["x"], fit.std_errors["x"], fit.pvalues["w"], fit.n_clusters, fit.n_moments
        return [*table, fit.j_stat.pval, *(IV_TESTS[name](fit) for name in tests)]

    def draw(rows, count):
        spoilt = {
            name: jnp.where(jnp.arange(120) < rows, new[name].to_numpy(), jnp.nan) for name in new if name not in "gf"
        }
        fit = template.refit(spoilt, rows=rows, moments=jnp.arange(7) < 2 + count, **changes)
        return jnp.stack(iv_numbers(fit)), fit.ok

    grid = [(101, 3), (120, 5), (2, 5), (120, 0), (121, 5), (100.5, 5)]
    with jax.enable_x64(True):
        found, ok = jax.device_get(jax.jit(jax.vmap(draw))(*np.array(grid).T))
    assert ok.tolist() == [True, True, False, False, False, False]
    assert np.isnan(np.delete(found[2:], [3, 4], axis=1)).all()
    for values, (rows, count) in zip(found[:2], grid, strict=False):
        assert_allclose(values, iv_numbers(jg.iv(formula(count), new[:rows], **given, **changes)), rtol=1e-5)


def test_a_moment_that_repeated_one_left_out_comes_back():
    def fit(*lags):
        styles = [jg.GMMStyle("y", lags=pair, collapse=True) for pair in lags]
        with warnings.catch_warnings(action="ignore"):
            return jg.dynamic_panel("y ~ lag(y, 1)", OLD, **KEYS, instruments=styles)

    both, second = fit((2, 3), (3, 4)), fit((3, 4))
    assert both.moments["lag"].tolist() == [4, 2, 3, 3]
    draw = both.refit({}, moments=both.moments["lag"].eq(4) | ~both.moments["used"])
    assert_allclose(
        [draw.params["lag(y, 1)"], draw.j_stat.pval], [second.params.iloc[0], second.j_stat.pval], rtol=1e-7
    )


def test_a_regressor_without_its_own_instrument_has_no_first_stage():
    fit = jg.iv(formula(5), instruments(0))
    draw = fit.refit({}, moments=fit.moments["instrument"] != "w")
    assert draw.ok
    assert np.isnan([draw.first_stage()["f"]["x"], draw.robust_test({"x": 1}).pval]).all()


def test_a_bootstrap_in_a_replication_has_the_draws_of_its_key():
    template, new = jg.iv(formula(2), instruments(0), cluster="g"), instruments(1)

    def replicate(key):
        draw = template.refit({name: new[name].to_numpy() for name in ("y", "x", "w", "z0", "z1")}, rows=100)
        boot = draw.bootstrap(39, key, method="wild")
        return jnp.stack([boot.std_errors["x"], boot.conf_int()["x"].upper, boot.j_stat.pval, boot.lm("x = 1").pval])

    with jax.enable_x64(True):
        found = jax.jit(jax.vmap(replicate))(jax.vmap(jax.random.key)(np.array([3, 4])))
    boot = jg.iv(formula(2), new[:100], cluster="g").bootstrap(39, 4, method="wild")
    assert_allclose(
        found[1], [boot.std_errors["x"], boot.conf_int().at["x", "upper"], boot.j_stat.pval, boot.lm("x = 1").pval]
    )


def test_estimators_on_one_draw_share_their_first_step():
    fit = jg.iv(formula(3), instruments(0))

    def factorisations(*estimators):
        def draw(y):
            return [fit.refit({"y": y}, estimator=name, covariance="uncorrected").params for name in estimators]

        with jax.enable_x64(True):
            return jax.jit(draw).lower(np.zeros(120)).compile().as_text().count("lapack_dpotrf")

    assert 0 < factorisations("one_step", "two_step") == factorisations("two_step")


@pytest.mark.parametrize(
    ("given", "arguments", "message"),
    [
        ({}, {"rows": np.ones(119, bool)}, "rows needs True or False for each of the 120 rows"),
        ({}, {"rows": np.arange(120)}, "rows needs True or False"),
        ({}, {"rows": True}, "rows needs True or False"),
        ({}, {"rows": 121}, "rows must be a whole number of at most 120"),
        ({}, {"moments": [True] * 3}, "moments needs True or False for each of the 4 rows of .moments"),
        ({}, {"estimator": "liml"}, "estimator must be one of"),
        ({}, {"estimator": ["cue"]}, "estimator must be one of"),
        ({}, {"covarience": "sandwich"}, "no option 'covarience'.*covariance"),
        ({}, {"cluster": "g"}, "cannot change cluster"),
        ({}, {"tolerance": 1e-3}, "tolerance does not apply"),
        ({"cluster": "g"}, {"covariance": "homoskedastic"}, "cannot be clustered"),
        ({"absorb": "f"}, {"rows": 100}, "rows=.*absorbed"),
        ({"hac": jg.HAC("cosine")}, {"rows": 100}, "cannot change rows.*cosines"),
    ],
)
def test_what_a_refit_cannot_take_is_named(given, arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        jg.iv(formula(2), instruments(0), **given).refit({}, **arguments)


def test_other_sizes_compile_nothing_and_a_stored_refit_keeps_its_methods():
    fit = jg.iv(formula(2), instruments(0))
    fit.refit({}, rows=100)
    with compilations() as names:
        draw = fit.refit({}, rows=90)
    assert not names
    stored = pickle.loads(pickle.dumps(jax.device_get(draw)))
    assert_allclose(stored.first_stage()["f"]["x"], jg.iv(formula(2), instruments(0)[:90]).first_stage().at["x", "f"])
