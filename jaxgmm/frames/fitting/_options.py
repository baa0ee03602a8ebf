"""The options that every estimator takes, and the settings that they resolve to."""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal, TypedDict, get_args

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxgmm.core import (
    ESTIMATORS,
    HAC,
    PLAIN_COVARIANCES,
    Covariance,
    Dependence,
    Derivatives,
    Estimator,
    Method,
    Solver,
    check_choice,
    read_count,
    suggestion,
)
from jaxgmm.frames.fitting._arguments import refuse
from jaxgmm.frames.fitting._front_ends import OPTIONS, FrontEnd, Refusal, by_secants
from jaxgmm.frames.fitting.dependence import ByCluster, Kind, read_dependence
from jaxgmm.inference import Inference
from jaxgmm.runtime import float_name

WeightType = Literal["analytic", "sampling", "frequency"]
Pair = tuple[float | None, float | None]
Bounds = Mapping[str, Pair] | Sequence[Pair] | None
Starts = int | Sequence[Any] | None
Fixed = Mapping[str, ArrayLike] | None
_BY_PARAMETER = ("bounds", "starts", "seed", "fixed")  # these are read when the parameters are known
_DEPENDENCE = ("cluster", "hac", "hac_lags")
_CHOICES = {
    "estimator": get_args(Estimator),
    "covariance": get_args(Covariance),
    "derivatives": get_args(Derivatives),
    "weight_type": get_args(WeightType),
    "inference": ("auto", *get_args(Inference)),
    "center": (None, True, False),
    "small_sample": (False, True),
}
# What other packages call their options.
_ELSEWHERE = {
    **dict.fromkeys(("id", "entity", "index", "panel"), "A panel's index is named by unit= and time=."),
    **dict.fromkeys(("robust", "vce", "vcov", "cov_type"), "Errors are robust by default; see covariance and cluster."),
    **dict.fromkeys(("twostep", "steps"), "Choose with estimator='two_step' or 'one_step'."),
    "orthogonal": "In dynamic_panel, use transform='fod'.",
    "weight": "For a column of weights on the rows, write weights=. Only gmm takes weight=, the first step's matrix.",
    **dict.fromkeys(("aweight", "pweight", "fweight", "weights_type"), "Use weights= and weight_type=."),
    **dict.fromkeys(("kernel", "bandwidth", "bw", "dkraay"), "Use hac=HAC(kernel, bandwidth)."),
    "device": "Only gmm, nonlinear_iv, iv and dynamic_panel take it. For the others use jax.default_device.",
    "absorb": "Only iv and poisson_fe absorb effects.",
}
_ESTIMATORS_ELSEWHERE = {
    "ols": "estimator='one_step', with no instruments in the formula",
    "2sls": "estimator='one_step'",
    "liml": "estimator='cue', covariance='homoskedastic'",
    "3sls": "covariance='homoskedastic' in nonlinear_iv",
}


class CommonOptions(TypedDict, total=False):
    """The options of a call that has bounds, starts and seed in its own signature."""

    estimator: Estimator
    covariance: Covariance
    weights: Hashable
    weight_type: WeightType
    cluster: Hashable | list[Hashable]
    hac: HAC | Dependence | None
    hac_lags: int | None
    inference: Literal["auto"] | Inference
    center: bool | None
    small_sample: bool
    derivatives: Derivatives
    optimizer: Any
    tolerance: float | None
    max_iterations: int | None
    max_rounds: int | None
    dtype: str


class Options(CommonOptions, total=False):
    """Keyword arguments of the estimators. `Settings` has the defaults; docs/estimation.md explains each."""

    bounds: Bounds
    starts: Starts
    seed: int
    fixed: Fixed


@dataclass(frozen=True)
class Settings:
    """Options with the defaults filled in."""

    front_end: FrontEnd
    dependence: Kind
    """What `cluster`, `hac`, `hac_lags` and the homoskedastic covariance ask for."""
    inference: Inference
    center: bool
    estimator: Estimator = "two_step"
    covariance: Covariance = "corrected"
    small_sample: bool = False
    derivatives: Derivatives = "autodiff"
    optimizer: Any = None
    tolerance: float | None = None
    max_iterations: int | None = None
    max_rounds: int | None = None
    bounds: tuple[Float[np.ndarray, " d"], Float[np.ndarray, " d"]] | None = None
    starts: Float[np.ndarray, "starts d"] | None = None
    """Both are None until there is a `Specification`."""
    dtype: str = "float64"
    weights: Hashable = None
    weight_type: WeightType = "analytic"
    given: Mapping[str, Any] = field(default_factory=dict)
    """The call's options, with those that its front end fixes."""

    @staticmethod
    def read(front_end: FrontEnd, options: Mapping[str, Any], /, **fixed: Any) -> "Settings":
        """Refuse each option that the front end lacks, that would have no effect, or that contradicts another.

        `fixed` are those that the front end sets itself.
        """
        _check_values(options)
        if options.get("derivatives") == "numerical" and "derivatives" in front_end.takes:
            front_end = by_secants(front_end)
        _check_offered(front_end, {name: new for name, new in options.items() if _differs(new, fixed.get(name))})
        return Settings._resolve(front_end, {**options, **fixed})

    def changed(self, options: Mapping[str, Any]) -> "Settings":
        """Return what the call would have had with these options. What its front end has set since is kept."""
        _check_values(options)
        _check_offered(
            self.front_end, {name: new for name, new in options.items() if _differs(new, self.given.get(name))}
        )
        old, new = (vars(Settings._resolve(self.front_end, {**self.given, **more})) for more in ({}, options))
        changes = {name: new[name] for name in new if _differs(new[name], old[name])}
        return replace(self, **changes, **{name: None for name in ("bounds", "starts") if name in options})

    @staticmethod
    def _resolve(front_end: FrontEnd, options: Mapping[str, Any]) -> "Settings":
        chosen = dict(options)
        dependence = _dependence(chosen)
        reweights = ESTIMATORS[chosen.get("estimator", "two_step")].likelihood is not None
        if chosen.get("inference", "auto") == "auto":
            chosen["inference"] = "fixed_g" if dependence.has_few_groups and not reweights else "large_g"
        center = chosen["inference"] != "large_g" if chosen.get("center") is None else bool(chosen["center"])
        chosen["center"] = center or dependence.engine.removes_mean
        chosen["dtype"] = float_name(chosen.get("dtype", "float64"))
        is_numerical = chosen.get("derivatives") == "numerical"
        chosen.setdefault("covariance", "uncorrected" if reweights or is_numerical else "corrected")
        plain = {name: value for name, value in chosen.items() if name not in (*_DEPENDENCE, *_BY_PARAMETER, "timing")}
        settings = Settings(front_end, dependence, **plain, given=dict(options))
        refuse(dependence.conflicts(settings.inference, front_end.is_panel, settings.weight_type == "frequency"))
        refuse(settings._conflicts())
        idle = [name for name in ("starts", "seed") if options.get(name) is not None and not settings.searches]
        if idle:
            raise Refusal(
                f"{idle[0]} does not apply to {front_end.name} with estimator={settings.estimator!r}: each step has a "
                f"closed form, so nothing searches. Leave {idle[0]} as None, or use estimator='cue'."
            )
        return settings

    def _conflicts(self) -> dict[str, bool]:
        method, kind, fixed_g = self.method, self.dependence, self.inference != "large_g"
        closed_form = not self.searches
        likelihood, reweights = f"estimator={self.estimator!r}", method.likelihood is not None
        return {
            f"{likelihood} reweights independent observations or clusters, so it cannot be HAC, centred, "
            "homoskedastic or fixed-G, and takes no two-way clusters. Cluster by blocks of time, or use "
            "estimator='cue'.": reweights and (self.center or fixed_g or not (kind.is_independent and kind.is_robust)),
            f"{likelihood} reweights rows or clusters one by one, so it takes no frequency weights. Use "
            "estimator='cue'.": reweights and self.weight_type == "frequency" and self.cluster is None,
            f"{likelihood} has no weight for Windmeijer's correction. Drop covariance, or use 'doubly_corrected'.": (
                reweights and self.covariance == "corrected"
            ),
            "The corrected and doubly corrected variances, as of misspecified=True, need smooth moments and their "
            "second derivatives. With derivatives='numerical' use the default, or covariance='sandwich'.": (
                self.is_numerical and self.covariance not in PLAIN_COVARIANCES
            ),
            "covariance='homoskedastic' cannot be centred. Choose a robust covariance.": (
                self.center and not kind.is_robust
            ),
            "Sampling weights say nothing of the errors' variance, so covariance='homoskedastic' does not hold. Use a "
            "robust one, or weight_type='analytic' if the variances are inversely proportional to the weights.": (
                self.weight_type == "sampling" and not kind.is_robust
            ),
            "covariance='jackknife' leaves out independent clusters or rows one at a time, so it takes neither hac nor "
            "several ways of clustering. Cluster one way.": self.covariance == "jackknife" and not kind.is_independent,
            "covariance='jackknife' allows for unequal clusters itself, so drop inference='simulated'.": (
                self.covariance == "jackknife" and self.inference == "simulated"
            ),
            "weight_type needs weights, the name of a column.": self.weights is None and "weight_type" in self.given,
            "Fixed-G inference has its own small-sample factor. Drop small_sample, or use inference='large_g'.": (
                fixed_g and self.small_sample
            ),
            "This estimate has a closed form, so optimizer and max_iterations do not apply. Remove them.": (
                closed_form and (self.optimizer is not None or self.max_iterations is not None)
            ),
            "This estimate has a closed form, so tolerance does not apply. Remove it.": (
                closed_form and not method.iterates and self.tolerance is not None
            ),
            "max_rounds applies only to estimator='iterated'.": self.max_rounds is not None and not method.iterates,
        }

    @property
    def method(self) -> Method:
        return ESTIMATORS[self.estimator]

    @property
    def is_numerical(self) -> bool:
        return self.derivatives == "numerical"

    @property
    def searches(self) -> bool:
        """Whether some step has no closed form."""
        return not self.front_end.is_linear or self.method.searches or self.given.get("bounds") is not None

    @property
    def takes_starts(self) -> bool:
        return self.searches and "starts" in self.front_end.takes

    @property
    def cluster(self) -> Hashable:
        """The column of independent clusters, or None."""
        return self.dependence.column if isinstance(self.dependence, ByCluster) else None

    @property
    def solver(self) -> Solver:
        caps = self.max_iterations, self.max_rounds or Solver().max_rounds
        return Solver(self.optimizer, self.tolerance, *caps, self.bounds, self.starts, self.derivatives)


def _differs(new: Any, old: Any) -> bool:
    return new is not old and (isinstance(new, dict) or old is None or new != old)


def _dependence(options: Mapping[str, Any]) -> Kind:
    return read_dependence(*map(options.get, (*_DEPENDENCE, "covariance", "timing")))


def _check_offered(front_end: FrontEnd, options: Mapping[str, Any]) -> None:
    for feature in _features(options):
        front_end.check(feature)


def _features(options: Mapping[str, Any]) -> Iterator[str]:
    """Name the rows of the table that these options need. None asks for nothing."""
    given = {name for name, value in options.items() if value is not None}
    for name in (*_DEPENDENCE, "covariance"):  # each alone, since to lack one says more than that two conflict
        if feature := _dependence({name: options.get(name)}).feature:
            yield feature
    if options.get("covariance") == "jackknife":
        yield "jackknife"
    if "weights" in given:
        yield "frequency weights" if options.get("weight_type") == "frequency" else "weights"
    yield from (name for name in OPTIONS if name in given and name != "weights")


def _check_values(options: Mapping[str, Any]) -> None:
    known = list(Options.__annotations__)
    for name, value in options.items():
        if name not in known:
            hint = _ELSEWHERE.get(name) or suggestion(name, known, "options")
            raise TypeError(f"There is no option {name!r}. {hint}")
        if name == "estimator" and (own := _ESTIMATORS_ELSEWHERE.get(str(value).lower())):
            raise ValueError(f"estimator must be one of jaxgmm's own names. For {value!r} write {own}.")
        if name in _CHOICES:
            check_choice(name, value, _CHOICES[name])
        if name in ("max_iterations", "max_rounds") and value is not None:
            read_count(name, value, 1)
    weights, tolerance, optimizer = map(options.get, ("weights", "tolerance", "optimizer"))
    if not isinstance(weights, Hashable) or np.ndim(getattr(weights, "T", 0)):
        raise TypeError(
            f"weights takes the name of a column of the data, not a {type(weights).__name__}. For the first step's "
            "weight matrix, gmm has weight=."
        )
    if tolerance is not None and not (isinstance(tolerance, Real) and 0 < float(tolerance) < 1):
        raise ValueError(f"tolerance must be between 0 and 1, not {tolerance!r}.")
    if optimizer is not None and not (isinstance(optimizer, tuple) and hasattr(optimizer, "update")):
        raise TypeError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {optimizer!r}.")
