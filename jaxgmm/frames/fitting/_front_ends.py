"""Which options and methods each front end has. What is not listed for one is refused.

docs/options.md is made from this table, and a test tries every cell of it.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

from jaxgmm.core import EstimationError


class Refusal(EstimationError, TypeError):
    """A front end does not have this option or method."""


# What can be asked for, with the reason that it is refused where no better one is given.
OPTIONS = {
    "estimator": "it is exactly identified, so every GMM estimator is the same",
    "covariance": "it has one variance only",
    "homoskedastic": "that needs residuals and instruments, as in nonlinear_iv(), so use a robust covariance",
    "jackknife": "it has one variance only",
    "weights": "its instruments or variance assume that all rows count alike",
    "frequency weights": "its rows cannot stand for copies, so repeat them",
    "cluster": "it has no rows to cluster",
    "several clusters": "its clustering is one-way, so name one column",
    "hac=HAC": "its moments are not sums over periods, so use cluster",
    "hac_lags": "clustering a panel by unit allows any serial correlation",
    "hac=Dependence": "its instruments assume independent clusters, so use cluster",
    "inference": "it has large-sample laws only",
    "center": "its moments have mean zero at the estimate",
    "small_sample": "it has no small-sample factor",
    "derivatives": "only the calls on your own moments, such as gmm, can do without autodiff",
    "optimizer": "its estimate has a closed form",
    "tolerance": "its estimate has a closed form",
    "max_iterations": "its estimate has a closed form",
    "bounds": "its estimate has a closed form",
    "starts": "its estimate has a closed form",
    "seed": "it draws no starts",
    "fixed": "it holds the parameters of a moment, residual or prediction function, so use restrict() on the result",
    "max_rounds": "it does not iterate on a weight",
    "dtype": "it has one precision only",
}
METHODS = {
    **dict.fromkeys(("wald", "lm", "qlr", "profile", "robust_test", "confidence_set"), "it has no such test"),
    **dict.fromkeys(("c_test", "hansen_jagannathan", "sensitivity"), "it has no such test"),
    "restrict": "it has no criterion to minimise again",
    "derive": "it has no variance",
    "average": "it has no rows of data, so use derive()",
    "diagonal_j": "it needs data, so use hansen_jagannathan()",
    "selection_criteria": "the criteria need a sample size",
    "bootstrap": "it needs data, so resample those behind the statistics, and refit on each draw",
    **dict.fromkeys(("ibragimov_muller", "clustering_level"), "it needs groups of data"),
}
REFITS = {
    "refit rows": "it has no rows to leave out",
    "refit moments": "it is exactly identified",
    "refit estimator": "its estimator is fixed",
    "refit covariance": "its variance is fixed",
    "refit homoskedastic": "it has no homoskedastic covariance",
    "refit search": "its search is fixed",
    "refit inference": "its laws are fixed",
}
FEATURES = OPTIONS | METHODS | REFITS
SPELLINGS = {
    "homoskedastic": "covariance='homoskedastic'",
    "jackknife": "covariance='jackknife'",
    "frequency weights": "weight_type='frequency'",
    "several clusters": "cluster=[a, b]",
    "hac=HAC": "hac=HAC(...)",
    "hac=Dependence": "hac=Conley(...) or hac=Dependence",
    "refit rows": "refit(rows=)",
    "refit moments": "refit(moments=)",
    "refit estimator": "refit(estimator=, max_rounds=)",
    "refit covariance": "refit(covariance=, center=, hac_lags=)",
    "refit homoskedastic": "refit to or from covariance='homoskedastic'",
    "refit search": "refit(optimizer=, tolerance=, max_iterations=)",
    "refit inference": "refit(inference=, small_sample=)",
}


@dataclass(frozen=True, eq=False)
class FrontEnd:
    """A call, or a variant of it that takes less."""

    name: str
    takes: frozenset[str]
    reasons: Mapping[str, str] = field(default_factory=dict)
    """Why it refuses some of the rest."""
    is_linear: bool = False
    is_panel: bool = False

    def check(self, feature: str) -> None:
        if feature not in self.takes:
            raise Refusal(f"{SPELLINGS.get(feature, feature)} does not apply to {self.name}: {self.reason(feature)}.")

    def reason(self, feature: str) -> str:
        return self.reasons.get(feature) or FEATURES[feature]

    def without(self, features: set[str], why: str, name: str | None = None) -> "FrontEnd":
        assert features <= FEATURES.keys()
        reasons = {**self.reasons, **dict.fromkeys(features, why)}
        return replace(self, name=name or self.name, takes=self.takes - features, reasons=reasons)


_SEARCH = {"optimizer", "tolerance", "max_iterations", "bounds", "starts", "seed", "refit search"}
_STEPS = {"estimator", "max_rounds", "refit estimator", "refit moments"}
_HOMOSKEDASTIC = {"homoskedastic", "refit homoskedastic"}
_WEIGHTS = {"weights", "frequency weights"}
_LAWS = {"cluster", "inference", "small_sample", "refit inference"}
_VARIANCES = {"covariance", "jackknife", "several clusters", "hac=Dependence", "refit covariance"}
_REFITTING_TESTS = {"lm", "qlr", "restrict", "profile", "robust_test", "confidence_set"}
_TESTS = {"wald", "derive", "c_test", "hansen_jagannathan", "sensitivity"} | _REFITTING_TESTS
_RESAMPLING = {"bootstrap", "ibragimov_muller", "clustering_level"}
_ON_DATA = {"dtype", "average", "diagonal_j", "selection_criteria", "refit rows"} | _LAWS | _TESTS | _RESAMPLING
_GMM = _ON_DATA | _VARIANCES | _STEPS | _SEARCH | {"center"}
_SERIES = {"hac=HAC", "hac_lags"}

GMM = FrontEnd("gmm", frozenset(_GMM | _WEIGHTS | _SERIES | {"derivatives", "fixed"}))
NONLINEAR_IV = FrontEnd("nonlinear_iv", GMM.takes | _HOMOSKEDASTIC)
SIMULATED_MOMENTS = GMM.without(
    {"frequency weights"},
    "copies would share their draws and hide the simulation noise, so repeat the rows",
    "simulated_moments",
)
MINIMUM_DISTANCE = FrontEnd(
    "minimum_distance",
    frozenset({"dtype", "derivatives", "fixed", "refit moments"} | _SEARCH | _TESTS),
    dict.fromkeys(OPTIONS, "it has no data, so use weight and covariance"),
)
INDIRECT_INFERENCE = FrontEnd(
    "indirect_inference",
    MINIMUM_DISTANCE.takes - {"refit search"},
    {
        **dict.fromkeys(OPTIONS, "its variance is that of simulated samples, so choose with weight"),
        **dict.fromkeys(
            ("cluster", "several clusters", "hac=HAC", "hac_lags", "hac=Dependence"),
            "its variance is that of simulated samples, so have simulate draw the shocks that rows share",
        ),
        **dict.fromkeys(_WEIGHTS, "statistics sees the whole sample, so read the column of weights there"),
        **dict.fromkeys(("average", "diagonal_j", "selection_criteria"), "its statistics are no sums over rows"),
        **dict.fromkeys(_RESAMPLING, "its statistics are no sums over rows, so simulate samples and refit on each"),
        "refit rows": "its functions see the whole sample, so fit a sample of each size",
    },
)
IV = FrontEnd("iv", NONLINEAR_IV.takes - {"derivatives", "fixed"}, is_linear=True)
ABSORBED_IV = IV.without({"refit rows"}, "the number of absorbed effects depends on the rows", "iv with absorb")

STATIC_PANEL = FrontEnd(
    "static_panel",
    frozenset(_ON_DATA | _VARIANCES | _HOMOSKEDASTIC | _WEIGHTS | {"hac=HAC"}),
    {"estimator": "it needs one step only, and model= chooses between within, random effects and the others"},
    is_linear=True,
    is_panel=True,
)
BETWEEN = STATIC_PANEL.without({"hac=HAC"}, "it has no periods left to sum over", "the between estimator")
RANDOM_EFFECTS = STATIC_PANEL.without(
    {"weights"},
    "they weight the rows by their own model of the variance, so only weight_type='frequency' applies. Use "
    "model='pooled' or 'within'",
    "random effects",
)

DYNAMIC_PANEL = FrontEnd("dynamic_panel", frozenset(_GMM | _HOMOSKEDASTIC | _WEIGHTS), is_linear=True, is_panel=True)
AHN_SCHMIDT = replace(DYNAMIC_PANEL, name="the Ahn-Schmidt moments", is_linear=False)
AHN_SCHMIDT = AHN_SCHMIDT.without(_HOMOSKEDASTIC, "they have no homoskedastic covariance, so use a robust one")
AHN_SCHMIDT = AHN_SCHMIDT.without(_WEIGHTS, "they multiply errors of several periods, and take no weights")
COUNT_PANEL = FrontEnd(
    "count_panel",
    frozenset(_WEIGHTS | _GMM),
    dict.fromkeys(_HOMOSKEDASTIC, "a multiplicative effect is never homoskedastic, so use a robust covariance"),
    is_panel=True,
)

POISSON_FE = FrontEnd(
    "poisson_fe",
    frozenset(_ON_DATA | _VARIANCES | _SEARCH | _WEIGHTS | {"homoskedastic", "hac=HAC", "center"}),
    {"refit homoskedastic": "the Poisson variance rests on a model of its own"},
    is_panel=True,
)
EFFICIENT_POISSON = POISSON_FE.without(
    _WEIGHTS | {"homoskedastic"}, "it has its own model of the variance, so drop one", "poisson_fe with efficient=True"
)
ABSORBED_POISSON = POISSON_FE.without(
    _SEARCH | {"refit rows"},
    "it is fitted with its effects, by reweighted least squares",
    "poisson_fe with absorb",
).without(_REFITTING_TESTS | _RESAMPLING, "that would have to estimate the effects again, so use wald and conf_int")
ABSORBED_POISSON = ABSORBED_POISSON.without(
    {"jackknife"}, "that would have to estimate the effects again, so put them in the formula, as C(year)"
)

CLUSTERED_PANEL = FrontEnd(
    "clustered_panel",
    frozenset(_ON_DATA | {"estimator", "tolerance", "max_rounds", "refit moments"}),
    dict.fromkeys(("refit estimator", "refit search"), "its instruments were built for it"),
    is_linear=True,
    is_panel=True,
)
MOVING_CLUSTERS = CLUSTERED_PANEL.without(
    _RESAMPLING,
    "it needs independent groups, which clusters that overlap are not. Use the standard errors, or if no unit leaves "
    "some wider region, clustered_panel with that region as the cluster",
    "moving_clusters",
).without({*REFITS, "average", "restrict"}, "its clusters overlap")


def by_secants(front_end: FrontEnd) -> FrontEnd:
    """Return what is left of a front end under derivatives="numerical"."""
    name = f"{front_end.name} with derivatives='numerical'"
    front_end = front_end.without({"optimizer"}, "it has a search of its own", name)
    return front_end.without({"jackknife"}, "the jackknife fails for moments that jump, so use bootstrap()")


# What a fit in chunks lacks, because it is no sum over independent rows or clusters.
_IN_MEMORY = "so fit the data in memory, on one device"
OPTIONS_ON_ROWS = {
    "empirical likelihood": "it gives each row a probability, so use estimator='cue'",
    "covariance='doubly_corrected'": f"it differentiates in each row's weight, {_IN_MEMORY}",
    "jackknife": f"it leaves out rows or clusters one by one, {_IN_MEMORY}",
    "several clusters": "it keeps the sums of one way only, so name one column",
    **dict.fromkeys(("hac", "hac_lags"), "it pairs rows of different chunks, so cluster by long blocks instead"),
    "inference without cluster": "the fixed-G laws count clusters, so name them, or use inference='large_g'",
    "derivatives='numerical'": f"its search reads each row, {_IN_MEMORY}",
    "vectorized": "the function would see a chunk and not the sample, so write it for one observation",
    "time": "a lag may lie in another chunk, so build its column first",
    "absorb": "the effects are estimated from all rows at once, so take them out first",
    **dict.fromkeys(("subset", "xtabond2", "ahn_schmidt"), f"its sample is chosen from all rows, {_IN_MEMORY}"),
}
METHODS_ON_ROWS = {
    **dict.fromkeys(sorted({"refit", "first_stage_fit", *_RESAMPLING}), f"it fits again on other rows, {_IN_MEMORY}"),
    "average": "it needs each row, so use derive()",
    **dict.fromkeys(
        ("sample", "residuals", "fitted_values", "implied_probabilities", "predict"),
        "it has a value for each row, so give predict() the rows that you want, without unit_effects",
    ),
}


def _in_chunks(front_end: FrontEnd) -> FrontEnd:
    lacking = OPTIONS_ON_ROWS | METHODS_ON_ROWS
    reasons = {**front_end.reasons, **lacking}
    return replace(
        front_end, name=f"{front_end.name} in chunks", takes=front_end.takes - lacking.keys(), reasons=reasons
    )


IN_CHUNKS = {front_end.name: _in_chunks(front_end) for front_end in (GMM, NONLINEAR_IV, IV, DYNAMIC_PANEL)}
FRONT_ENDS = [value for value in list(globals().values()) if isinstance(value, FrontEnd)]
