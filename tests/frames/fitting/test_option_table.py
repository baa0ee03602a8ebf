"""Walk the table of options: each cell is refused by name, or runs and does not depend on the order of the rows.

Compatible options share a fit. An option that needs a fit to itself is tried with every third call that takes it. The
other cells, the calls' variants and their methods take minutes more, and run with --every-cell.
"""

import ast
import re
from functools import cache, partial
from pathlib import Path

import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
import pytest
from front_ends import KEYS, sample
from numpy.testing import assert_allclose

import jaxgmm as jg
from jaxgmm.frames.fitting import Options, Settings, front_ends

pytestmark = pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")

DATA = sample(0).dropna().sort_values(["id", "t"]).reset_index(drop=True)
DATA = DATA.assign(f=1 + DATA["id"] % 2, w=1 + DATA["id"] % 7 / 7, h=DATA["id"] % 31, wide=DATA["id"] // 30, lon=0.0)
DATA = DATA.assign(lat=DATA["id"] / 2)
START = {"a": 0.0, "x": 1.0}


def residual(theta, obs):
    return obs["y"] - theta["a"] - theta["x"] * obs["x"]


def moments(theta, obs):
    return residual(theta, obs) * jnp.array([1, obs["z"], obs["n"]])


def simulate(theta, key, obs):
    """Draws follow the rows' order, so they are tiny."""
    return {"y": theta["a"] + theta["x"] * obs["x"] + 1e-9 * jg.random.normal(key)}


def distance(data, **options):
    values = data[["y", "x", "z"]]
    return jg.minimum_distance(
        lambda theta: theta["a"] + jnp.array([2, 1, 0]) * theta["x"],
        values.mean(),
        values.cov() / 400,
        START,
        **options,
    )


def indirect(data, **options):
    def sample(theta, key, data):
        shocks = jg.random.normal(key, (120, 5))[data["id"], data["t"]]
        return {"y": theta["a"] + theta["x"] * data["x"] + shocks}

    return jg.indirect_inference(
        sample, lambda s: [s["y"] @ z for z in (s["x"], s["z"], s["n"])], data, START, **options
    )


def moving(data, cluster="g", **options):
    return jg.moving_clusters("y ~ lag(y, 1) + x", data[data["t"] < 3], **KEYS, cluster=cluster, **options)


dynamic = partial(jg.dynamic_panel, "y ~ lag(y, 1) + x", **KEYS, collapse=True)
static, poisson = partial(jg.static_panel, "y ~ x", **KEYS), partial(jg.poisson_fe, "n ~ x", **KEYS)
CALLS = {
    "gmm": partial(jg.gmm, moments, start=START),
    "nonlinear_iv": partial(jg.nonlinear_iv, residual, start=START, instruments="z + n"),
    "minimum_distance": distance,
    "iv": partial(jg.iv, "y ~ [x ~ z + n]"),
    "static_panel": static,
    "dynamic_panel": dynamic,
    "count_panel": partial(jg.count_panel, "n ~ x", **KEYS, predetermined="x", collapse=True, stationary=True),
    "poisson_fe": poisson,
    "clustered_panel": partial(jg.clustered_panel, "y ~ lag(y, 1) + x", **KEYS),
}
VARIANTS = {
    "simulated_moments": partial(
        jg.simulated_moments, simulate, lambda obs: obs["y"] * jnp.array([1, obs["z"], obs["n"]]), start=START
    ),
    "indirect_inference": indirect,
    "iv with absorb": partial(jg.iv, "y ~ [x ~ z + n]", absorb="t"),
    "the between estimator": partial(static, model="between"),
    "random effects": partial(static, model="random"),
    "the Ahn-Schmidt moments": partial(dynamic, ahn_schmidt=True),
    "poisson_fe with efficient=True": partial(poisson, efficient=True),
    "poisson_fe with absorb": partial(poisson, absorb="t"),
    "moving_clusters": moving,
}
TABLE = {front_end.name: front_end for front_end in front_ends.FRONT_ENDS}

ASKS = {
    "estimator": {"estimator": "iterated"},
    "covariance": {"covariance": "doubly_corrected"},
    "homoskedastic": {"covariance": "homoskedastic"},
    "jackknife": {"covariance": "jackknife"},
    "weights": {"weights": "w"},
    "frequency weights": {"weights": "f", "weight_type": "frequency"},
    "cluster": {"cluster": "g"},
    "several clusters": {"cluster": ["g", "h"]},
    "hac=HAC": {"hac": jg.HAC("bartlett", 2, period="t")},
    "hac_lags": {"hac_lags": 3},
    "hac=Dependence": {"hac": jg.Conley("lat", "lon", 150)},
    "inference": {"inference": "fixed_g"},
    "center": {"center": True},
    "small_sample": {"small_sample": True},
    "derivatives": {"derivatives": "numerical"},
    "optimizer": {"optimizer": optax.sgd(0.9)},
    "tolerance": {"tolerance": 1e-7},
    "max_iterations": {"max_iterations": 400},
    "bounds": {"bounds": {"x": (-9, 9)}},
    "starts": {"starts": 2},
    "seed": {"seed": 1},
    "fixed": {"fixed": {"a": 0.1}},
    "max_rounds": {"max_rounds": 400},
    "dtype": {"dtype": "float32"},
}
TOGETHER = {
    "iterated": ("estimator", "max_rounds", "tolerance", "weights", "cluster", "inference", "center"),
    "classical": ("homoskedastic", "frequency weights", "small_sample", "dtype"),
    "search": ("covariance", "optimizer", "max_iterations", "bounds", "starts", "seed", "fixed"),
    **{
        name: (name,)
        for name in ("derivatives", "jackknife", "several clusters", "hac=HAC", "hac_lags", "hac=Dependence")
    },
}
NEEDS = {  # for want of which a call refuses these options together, or on these data
    ("iv with absorb", "jackknife"): {"cluster": "g"},
    ("count_panel", "several clusters"): {"estimator": "one_step"},
    ("moving_clusters", "classical"): {"inference": "large_g"},
}
CHANGES = {
    "refit rows": {"rows": 100},
    "refit moments": {"moments": [True]},
    "refit estimator": {"estimator": "iterated"},
    "refit covariance": {"covariance": "sandwich"},
    "refit homoskedastic": {"covariance": "homoskedastic"},
    "refit search": {"tolerance": 1e-7},
    "refit inference": {"small_sample": True},
}
ARGUMENTS = {
    **dict.fromkeys(("wald", "lm", "qlr", "robust_test", "restrict"), ("x = 0.5",)),
    "derive": ("exp(x)",),
    "average": (lambda theta, obs: theta["x"] * obs["y"],),
    **dict.fromkeys(("ibragimov_muller", "clustering_level"), ("wide",)),
    "profile": ("x", [0.4, 0.5]),
    "confidence_set": ("x",),
    "c_test": (0,),
    "bootstrap": (9,),
}


@cache
def plain(name):
    return (CALLS | VARIANTS)[name](DATA)


@pytest.fixture
def every_cell(request):
    if not request.config.getoption("--every-cell"):
        pytest.skip("runs with --every-cell")


@pytest.fixture(params=TABLE)
def name(request):
    if request.param in VARIANTS:
        request.getfixturevalue("every_cell")
    return request.param


def test_the_walk_covers_the_table():
    assert TABLE.keys() == (CALLS | VARIANTS).keys()
    assert ASKS.keys() == front_ends.OPTIONS.keys() == {feature for group in TOGETHER.values() for feature in group}
    assert CHANGES.keys() == front_ends.REFITS.keys()
    assert {option for asked in ASKS.values() for option in asked} == Options.__annotations__.keys()


@pytest.mark.parametrize("name", TABLE)
def test_what_is_not_listed_is_refused_by_name(name):
    refused = front_ends.FEATURES.keys() - TABLE[name].takes
    if name == "minimum_distance":  # its own argument has the name covariance
        refused -= {"covariance", "homoskedastic", "jackknife"}
    for feature in sorted(refused):
        if feature in ASKS:
            ask = partial((CALLS | VARIANTS)[name], DATA, **ASKS[feature])
        elif feature in CHANGES:
            ask = partial(plain(name).refit, {}, **CHANGES[feature])
        else:
            ask = partial(getattr(plain(name), feature), *ARGUMENTS.get(feature, ()))
        with pytest.raises(front_ends.Refusal, match=f"does not apply to {re.escape(name)}: .") as caught:
            ask()
        asked = [*ASKS.get(feature, CHANGES.get(feature, {})), feature]
        assert any(word in str(caught.value).partition(" does not")[0] for word in asked), feature


@pytest.mark.parametrize("group", TOGETHER)
def test_what_is_listed_has_an_effect_that_the_order_of_rows_has_not(name, group, request):
    front_end, call = TABLE[name], (CALLS | VARIANTS)[name]
    options = {
        key: value for asked in TOGETHER[group] if asked in front_end.takes for key, value in ASKS[asked].items()
    }
    if not options:
        pytest.skip("all are refused")
    takers = [other for other in CALLS if group in TABLE[other].takes]
    if TOGETHER[group] == (group,) and name not in takers[list(TOGETHER).index(group) % 3 :: 3]:
        request.getfixturevalue("every_cell")
    if front_end.is_linear and "optimizer" in options:
        options["estimator"] = "cue"
    options |= NEEDS.get((name, group), {})
    fit, backwards = call(DATA, **options), call(DATA[::-1], **options)
    assert fit.converged
    assert_allclose(fit.tidy().iloc[:, :2], backwards.tidy().iloc[:, :2], rtol=1e-3 if "dtype" in options else 1e-5)
    assert fit.conventions != plain(name).conventions or options.keys() == {"tolerance"}
    if name not in ("minimum_distance", "indirect_inference") and group != "search":
        assert abs(fit.std_errors["x"] / plain(name).std_errors["x"] - 1) > 1e-6


def test_a_refit_with_all_its_changes_is_the_call_with_them(name):
    front_end, fit = TABLE[name], plain(name)
    options = {}
    for feature in ("refit estimator", "refit covariance", "refit search", "refit inference"):
        options |= CHANGES[feature] if feature in front_end.takes else {}
    is_kept = DATA["id"].to_numpy() < (110 if "refit rows" in front_end.takes else 120)
    masks = {"moments": np.ones(len(fit.moments), bool)} if "refit moments" in front_end.takes else {}
    if "refit rows" in front_end.takes:
        masks["rows"] = 110 if front_end.is_panel else is_kept
    for chosen in [options, *[CHANGES["refit homoskedastic"]] * ("refit homoskedastic" in front_end.takes)]:
        draw, expected = fit.refit({}, **masks, **chosen), (CALLS | VARIANTS)[name](DATA[is_kept], **chosen)
        assert_allclose(np.asarray(draw.params["x"]), expected.params["x"], rtol=1e-5)
        assert_allclose(np.asarray(draw.std_errors["x"]), expected.std_errors["x"], rtol=1e-5)


def figures(value):
    if isinstance(value, pd.Series | pd.DataFrame):
        return np.asarray(value, float)
    return next(getattr(value, figure) for figure in ("draws", "tstats", "length", "stat") if hasattr(value, figure))


@pytest.mark.usefixtures("every_cell")
@pytest.mark.parametrize("name", TABLE)
def test_the_methods_do_not_depend_on_the_order_of_rows(name):
    fits = plain(name), (CALLS | VARIANTS)[name](DATA[::-1])
    for method in sorted(front_ends.METHODS.keys() & TABLE[name].takes):
        try:
            found = [figures(getattr(fit, method)(*ARGUMENTS.get(method, ()))) for fit in fits]
        except ValueError as error:  # what this fit's own options or moments rule out
            if not re.search("efficient weight|exactly identified|nothing free", str(error)):
                raise
            continue
        if method == "bootstrap" and not TABLE[name].is_panel:
            continue  # with no ids to go by, a row's random weight follows its position
        assert_allclose(*found, rtol=1e-4, atol=1e-7, err_msg=method)


def messages():
    for path in Path(jg.__file__).parent.rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Constant) and isinstance(node.value, str) and " " in node.value:
                yield node.value


def test_every_value_of_an_option_that_a_message_names_exists():
    found = {pair for text in messages() for pair in re.findall(r"\b(\w+)='(\w+)'", text)}
    named = [(option, value) for option, value in found if option in ("estimator", "covariance", "inference")]
    assert len(named) > 5
    for option, value in named:
        assert Settings.read(TABLE["iv"], {option: value})


def test_what_the_notes_on_few_clusters_recommend_is_accepted(name, request):
    """Few and unequal clusters, in one way or two, bring out most of the advice that all front ends share."""
    if name not in ("iv", "static_panel", "poisson_fe"):
        request.getfixturevalue("every_cell")
    front_end, few = TABLE[name], DATA.assign(g=np.maximum(DATA["id"] // 9, 7), h=DATA["id"] % 13)
    for feature in {"cluster", "several clusters"} & front_end.takes:
        options = ASKS[feature] | ({"estimator": "one_step"} if "refit estimator" in front_end.takes else {})
        try:
            said = " ".join((CALLS | VARIANTS)[name](few, **options).notes)
        except jg.EstimationError as error:
            said = str(error)
        for option, value in set(re.findall(r"(?<![\w(])(\w+)=('\w+'|True|\d+)", said)):
            if option in Options.__annotations__:
                Settings.read(front_end, options | {option: ast.literal_eval(value)})
        for method in set(re.findall(r"\b(\w+)\(", said)) & front_ends.METHODS.keys():
            front_end.check(method)
