"""Fits by other programs. tests/data/reference.json has each model, its values, and the tool and call behind each.

A case's `spec` leaves out what is unused, and `L2.n` there is n two periods earlier.
"""

import json
import re
from functools import cache
from pathlib import Path
from types import SimpleNamespace

import jax.numpy as jnp
import numpy as np
import pytest
import reference_data
from numpy.testing import assert_allclose

import jaxgmm as jg

ROOT = Path(__file__).parents[2]
CASES = json.loads((ROOT / "tests" / "data" / "reference.json").read_text(encoding="utf-8"))
ESTIMATORS = {"2sls": "one_step", "onestep": "one_step", "twostep": "two_step"}
LIKELIHOODS = ("el", "et", "etel")


class Spec(SimpleNamespace):
    def __getattr__(self, unused):
        return None


def term(name):
    return "Intercept" if name == "const" else re.sub(r"^L(\d)\.(\w+)$", r"lag(\2, \1)", name)


def formula(y, regressors):
    return f"{y} ~ {int('const' in regressors)}" + "".join(f" + {term(name)}" for name in regressors if name != "const")


def sampling(spec):
    options = {"cluster": spec.cluster, "weights": spec.weights, "weight_type": spec.weight_type}
    options["hac_lags"] = spec.bartlett_lags
    if spec.kernel or spec.series_terms:
        options["hac"] = jg.HAC(spec.kernel or "cosine", spec.bandwidth or spec.series_terms, period=spec.period)
    return {name: value for name, value in options.items() if value}


def weighting(spec):
    if spec.estimator in LIKELIHOODS:
        return {"estimator": spec.estimator}
    return {
        "estimator": ESTIMATORS.get(spec.estimator, spec.estimator),
        "covariance": "homoskedastic" if spec.moment_cov == "classical" else "sandwich",
        "center": bool(spec.center),
    }


def dynamic_panel(spec, data, **options):
    (standard,) = spec.iv
    instruments = [jg.GMMStyle(*g["vars"], lags=tuple(g["lags"]), collapse=g["collapse"]) for g in spec.gmm]
    if names := [term(name) for name in standard["vars"] if name != "time_dummies"]:
        instruments.append(jg.IVStyle(*names, equation=standard["equation"]))
    classical = "homoskedastic" if spec.steps == 1 else "uncorrected"
    return jg.dynamic_panel(
        formula(spec.y, [*spec.regressors, "const"] if spec.constant else spec.regressors),
        data,
        unit=spec.id,
        time=spec.time,
        instruments=instruments,
        transform=spec.transform,
        system=bool(spec.system),
        time_effects=standard["equation"] if spec.time_dummies else False,
        first_weight=["identity", "block", "full"][spec.h - 1],
        estimator=["one_step", "two_step"][spec.steps - 1],
        covariance="corrected" if spec.vcov == "robust" else classical,
        small_sample=bool(spec.small),
        **options,
    )


def linear_iv(spec, data, **options):
    first_stage = f" + [{' + '.join(spec.endog)} ~ {' + '.join(spec.excluded_instruments)}]"
    return jg.iv(formula(spec.y, spec.exog or []) + first_stage, data, absorb=spec.absorb, **weighting(spec) | options)


def nonlinear(spec, data, **options):
    code, data = compile(spec.residual, "residual", "eval"), data.assign(const=1.0)

    def moments(theta, obs):
        residual = eval(code, {"exp": jnp.exp}, {name: obs[name] for name in code.co_names if name in data} | theta)
        return residual * jnp.array([obs[name] for name in spec.instruments])

    z = data[spec.instruments].to_numpy(float)
    return jg.gmm(moments, data, spec.start, weight=np.linalg.inv(z.T @ z / len(z)), **weighting(spec) | options)


def static_panel(spec, data, **options):
    model = {"fe": "within", "fe_twoway": "within", "fd": "first_difference", "re": "random"}.get(
        spec.model, spec.model
    )
    options |= {"unit": spec.id, "time": spec.time, "model": model, "time_effects": spec.model == "fe_twoway"}
    return jg.static_panel(formula(spec.y, spec.regressors), data, **options)


def poisson_fe(spec, data, **options):
    options |= {"unit": spec.id, "time": spec.time, "time_effects": bool(spec.time_dummies)}
    absorbed = [name for name in spec.absorb or [] if name != spec.id]
    return jg.poisson_fe(formula(spec.y, spec.regressors), data, absorb=absorbed or None, **options)


FAMILIES = {call.__name__: call for call in (dynamic_panel, linear_iv, nonlinear, static_panel, poisson_fe)}


def differences_in_hansen(fit, spec, expected):
    """xtabond2 has one group for the standard instruments and the time dummies, where we have two."""
    table, rows = fit.difference_in_hansen(), {"gmm1": 0, "gmm2": 1, "iv1": len(spec.gmm), "levels": -1}
    found = {}
    for group, theirs in expected.items():
        if group == "iv1" and spec.time_dummies and len(spec.iv[0]["vars"]) > 1:
            continue
        row = table.iloc[rows[group]]
        found[group] = [row["stat"], row["df"]], [theirs["difference"], theirs["df"]]
    return [[pair[side] for pair in found.values()] for side in (0, 1)]


def our_value(key, fit_with, spec):
    """Return what a case records under `key`, as a number, an array or a mapping."""
    fit = fit_with(inference="large_g")
    match key.split("_"):
        case ["coef"]:
            return fit.params
        case ["se"]:
            return fit.std_errors
        case ["n", count]:
            return getattr(fit, {"obs": "nobs", "groups": "n_units", "instruments": "n_moments"}[count])
        case ["overid", "df"]:
            return fit.j_stat.df
        case ["j"] if spec.estimator == "2sls":
            return fit.sargan.stat
        case ["j" | "hansen"]:
            return fit.j_stat.stat
        case ["sargan"]:
            return fit.sargan.stat
        case ["ar1" | "ar2"]:
            return fit.serial_correlation(int(key[-1])).stat
        case ["lr" | "lm"]:
            return getattr(fit, f"{key}_stat").stat
        case ["scaled", "probabilities"]:
            scaled = fit.nobs * fit.implied_probabilities().to_numpy()
            return {"first": scaled[0], "last": scaled[-1], "min": scaled.min(), "max": scaled.max()}
        case ["first", "stage", "f"] | ["partial" | "shea" | "conditional", _]:
            return fit.first_stage()[key.removeprefix("first_stage_")]
        case ["cragg" | "kleibergen" | "effective", *_]:
            return fit.instrument_strength()[key]
        case ["c", "stat"]:
            return fit.c_test(spec.suspect_instruments).stat
        case ["endogeneity", "stat"]:
            return fit.endogeneity_test(spec.endogeneity_test).stat
        case ["mmsc"]:
            return fit.selection_criteria()
        case ["wald", part]:
            test = fit_with(covariance="uncorrected").wald(", ".join(f"{a} = {b}" for a, b in spec.wald.items()))
            return test.stat if part == "f" else test.pval
        case [test, "stat" | "pval" as part]:
            return getattr(fit.robust_test(spec.null, test=test), part)
        case [test, "set"]:
            asked = spec.confidence_set
            fit = fit_with(inference="fixed_g" if asked["law"] == "f" else "large_g")
            found = fit.confidence_set(asked["parameter"], test=test, level=asked["level"], within=asked["range"])
            return np.ravel(found.intervals)
    raise KeyError(key)


@pytest.mark.filterwarnings("ignore::jaxgmm.EstimationWarning")  # several have few clusters or weak instruments
@pytest.mark.parametrize("name", CASES)
def test_fit(name):
    case, spec = CASES[name], Spec(**CASES[name]["spec"])
    data = getattr(reference_data, case["data"])()
    fit_with = cache(lambda **options: FAMILIES[case["family"]](spec, data, **sampling(spec), **options))
    is_searched = case["family"] in ("nonlinear", "poisson_fe") or spec.estimator in ("iterated", "cue", *LIKELIHOODS)
    rtol = 1e-5 if is_searched or spec.null else 1e-6
    for key, expected in case["expected"].items():
        if key == "diff_hansen":
            found, expected = differences_in_hansen(fit_with(inference="large_g"), spec, expected)
        else:
            found = our_value(key, fit_with, spec)
        if isinstance(expected, dict):
            found, expected = [found[term(name)] for name in expected], list(expected.values())
        elif key.endswith("_set"):
            expected = np.ravel([(-np.inf if a is None else a, np.inf if b is None else b) for a, b in expected])
        assert np.shape(found) == np.shape(expected), key
        assert_allclose(found, expected, rtol=rtol, atol=rtol / 100, equal_nan=False, err_msg=key)


def test_the_readme_counts_the_fits_that_a_clone_can_check():
    count = sum(case["data"] != "hall" for case in CASES.values())
    assert re.search(rf"\b{count}\s+reference\s+fits", (ROOT / "README.md").read_text(encoding="utf-8"))
