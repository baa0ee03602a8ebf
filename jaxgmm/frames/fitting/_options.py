"""The options that every estimator takes, and the settings that they resolve to."""

from collections.abc import Callable, Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from functools import partial
from numbers import Real
from typing import Any, ClassVar, Literal, TypedDict, cast, get_args

import jax
import numpy as np
from jaxtyping import ArrayLike, UInt32

from jaxgmm.core import HAC, LIKELIHOODS, Covariance, Estimator, Solver, check_choice, key_words, read_count
from jaxgmm.frames.data import suggestion
from jaxgmm.frames.fitting._sampling_options import WeightType, read_sampling, sampling_conflicts
from jaxgmm.inference import Inference
from jaxgmm.runtime import float_name

# What other packages call their options.
_ELSEWHERE = {
    **dict.fromkeys(("id", "entity", "index", "panel"), "A panel's index is named by unit= and time=."),
    **dict.fromkeys(("robust", "vce", "vcov", "cov_type"), "Errors are robust by default; see covariance and cluster."),
    **dict.fromkeys(("twostep", "steps"), "Choose with estimator='two_step' or 'one_step'."),
    **dict.fromkeys(("bounds", "starts"), "It is for your own model, as in gmm and nonlinear_iv."),
    "orthogonal": "In dynamic_panel, use transform='fod'.",
    "weight": "For a column of weights on the rows, write weights=. Only gmm takes weight=, the first step's matrix.",
    **dict.fromkeys(("aweight", "pweight", "fweight", "weights_type"), "Use weights= and weight_type=."),
    **dict.fromkeys(("kernel", "bandwidth", "bw", "dkraay"), "Use hac=HAC(kernel, bandwidth)."),
    "absorb": "Only iv and poisson_fe absorb effects.",
}


class Options(TypedDict, total=False):
    """Keyword arguments of the estimators. `Settings` has the defaults; docs/estimation.md explains each."""

    estimator: Estimator
    covariance: Covariance
    weights: Hashable
    weight_type: WeightType
    cluster: Hashable | list[Hashable]
    hac: HAC | None
    hac_lags: int | None
    inference: Literal["auto"] | Inference
    center: bool | None
    small_sample: bool
    optimizer: Any
    tolerance: float | None
    max_iterations: int | None
    max_rounds: int | None
    dtype: str


@dataclass(frozen=True)
class Settings:
    """Options with the defaults filled in."""

    takes_starts: ClassVar[bool] = False
    inference: Inference
    center: bool
    estimator: Estimator = "two_step"
    covariance: Covariance = "corrected"
    cluster: Hashable = None
    hac_lags: int | None = None
    small_sample: bool = False
    optimizer: Any = None
    tolerance: float | None = None
    max_iterations: int | None = None
    max_rounds: int | None = None
    dtype: str = "float64"
    weights: Hashable = None
    weight_type: WeightType = "analytic"
    hac: HAC | None = None
    two_way: tuple[Hashable, Hashable] | None = None
    """Holds `cluster` if that names two columns."""
    read_again: Callable[[Mapping[str, Any]], "Settings"] | None = field(default=None, compare=False, repr=False)
    """Reads the call's options, with some changes."""

    @property
    def chooses_bandwidth(self) -> bool:
        """An automatic bandwidth rests on the instruments as given, so they cannot be orthogonalised."""
        return self.hac is not None and self.hac.kernel != "cosine" and isinstance(self.hac.bandwidth, str | None)

    @staticmethod
    def read(
        options: Mapping[str, Any], *, linear: bool, panel: bool = False, takes: Collection[str] = ()
    ) -> "Settings":
        """Check each option, and refuse any that would have no effect or contradicts another."""
        known = list(Options.__annotations__)
        read_again = partial(_read_again, dict(options), linear=linear, panel=panel, takes=takes)
        for name in options.keys() - known:
            raise TypeError(
                f"There is no option {name!r}. {_ELSEWHERE.get(name) or suggestion(name, known, 'options')}"
            )
        options = read_sampling(options, takes)
        by_cosines = getattr(options.get("hac"), "kernel", None) == "cosine"
        inference, center = options.get("inference", "auto"), options.get("center")
        check_choice("inference", inference, ("auto", *get_args(Inference)))
        check_choice("center", center, (None, True, False))
        reweights = options.get("estimator") in tuple(LIKELIHOODS)
        if inference == "auto":
            has_few = by_cosines or (options.get("cluster") is not None and not reweights)
            inference = "fixed_g" if has_few else "large_g"
        resolved = {
            "inference": inference,
            "covariance": options.get("covariance", "uncorrected" if reweights else "corrected"),
            "center": by_cosines or (inference != "large_g" if center is None else bool(center)),  # they ignore a mean
            "dtype": float_name(options.get("dtype", "float64")),
        }
        settings = Settings(**{**options, **resolved}, read_again=read_again)
        settings._check_values()
        settings._check_combinations(linear, panel)
        refuse(sampling_conflicts(settings, panel))
        return settings

    def changed(self, options: Mapping[str, Any]) -> "Settings":
        """Return what the call would have had with these options. What its front end has set since is kept."""
        assert self.read_again
        old, new = self.read_again({}), self.read_again(options)
        names = (field.name for field in fields(Settings) if field.compare)
        return replace(self, **{name: getattr(new, name) for name in names if getattr(new, name) != getattr(old, name)})

    def _check_values(self) -> None:
        check_choice("estimator", self.estimator, get_args(Estimator))
        check_choice("covariance", self.covariance, get_args(Covariance))
        check_choice("weight_type", self.weight_type, get_args(WeightType))
        check_choice("small_sample", self.small_sample, (False, True))
        for name, least in (("hac_lags", 0), ("max_iterations", 1), ("max_rounds", 1)):
            if getattr(self, name) is not None:
                read_count(name, getattr(self, name), least)
        if self.tolerance is not None and not (isinstance(self.tolerance, Real) and 0 < self.tolerance < 1):
            raise ValueError(f"tolerance must be between 0 and 1, not {self.tolerance!r}.")
        if self.optimizer is not None and not (isinstance(self.optimizer, tuple) and hasattr(self.optimizer, "update")):
            raise TypeError(f"optimizer must be an optax optimiser, such as optax.lbfgs(), not {self.optimizer!r}.")

    def _check_combinations(self, linear: bool, panel: bool) -> None:
        fixed_g, clustered, hac = self.inference != "large_g", self.cluster is not None, self.hac_lags is not None
        closed_form = linear and self.estimator not in ("cue", *LIKELIHOODS)
        likelihood, reweights = f"estimator={self.estimator!r}", self.estimator in LIKELIHOODS
        conflicts = {
            f"{likelihood} reweights independent observations or clusters, so it cannot be HAC, centred, homoskedastic "
            "or fixed-G. Cluster by blocks of time, or use estimator='cue'.": (
                reweights and (hac or self.center or fixed_g or self.covariance == "homoskedastic")
            ),
            f"{likelihood} has no weight for Windmeijer's correction. Drop covariance, or use 'doubly_corrected'.": (
                reweights and self.covariance == "corrected"
            ),
            "cluster and hac_lags describe different kinds of dependence. Give one of them.": clustered and hac,
            "Fixed-G inference needs independent clusters, not hac_lags. Use inference='large_g'.": fixed_g and hac,
            "covariance='homoskedastic' cannot be clustered, HAC, centred or fixed-G. Choose a robust covariance.": (
                self.covariance == "homoskedastic" and (clustered or hac or self.center or fixed_g)
            ),
            "Fixed-G inference has its own small-sample factor. Drop small_sample, or use inference='large_g'.": (
                fixed_g and self.small_sample
            ),
            "This estimate has a closed form, so optimizer and max_iterations do not apply. Remove them.": (
                closed_form and (self.optimizer is not None or self.max_iterations is not None)
            ),
            "This estimate has a closed form, so tolerance does not apply. Remove it.": (
                closed_form and self.estimator != "iterated" and self.tolerance is not None
            ),
            "max_rounds applies only to estimator='iterated'.": (
                self.max_rounds is not None and self.estimator != "iterated"
            ),
            "hac_lags does not apply to a panel: clustering by unit allows any serial correlation.": panel and hac,
        }
        refuse(conflicts)

    @property
    def is_correlated(self) -> bool:
        """Whether `two_way` or `hac` links rows, so that there are no independent groups."""
        return self.two_way is not None or self.hac is not None

    @property
    def follows_row_order(self) -> bool:
        return bool(self.hac_lags) or (self.hac is not None and self.hac.period is None)

    @property
    def solver(self) -> Solver:
        return Solver(self.optimizer, self.tolerance, self.max_iterations, self.max_rounds or Solver().max_rounds)


def _read_again(options: Mapping[str, Any], changes: Mapping[str, Any], **kind: Any) -> Settings:
    return Settings.read({**options, **changes}, **kind)


def refuse(conflicts: Mapping[str, object]) -> None:
    """Raise the first message whose condition holds."""
    for message in (message for message, holds in conflicts.items() if holds):
        raise ValueError(message)


def check_switches(**switches: object) -> None:
    for name, value in switches.items():
        check_choice(name, value, (False, True))


def as_list(names: str | Sequence[str] | None) -> list[str]:
    return [names] if isinstance(names, str) else [] if names is None else list(names)


def check_level(level: object, name: str = "level", example: float = 0.95) -> None:
    if not (isinstance(level, Real) and 0 < float(level) < 1):
        raise ValueError(f"{name} must be between 0 and 1, such as {example}, not {level!r}.")


def read_seed(seed: int) -> np.uint32:
    if read_count("seed", seed, 0) >= 2**32:
        raise ValueError(f"seed must be below 2**32, not {seed}.")
    return np.uint32(seed)


def read_key(seed: Any) -> UInt32[ArrayLike, " 2"]:
    """Return the words of a key, or of the key of a seed."""
    if not isinstance(seed, jax.Array) or (seed.ndim == 0 and jax.numpy.issubdtype(seed.dtype, np.integer)):
        return np.array([0, read_seed(cast(int, seed))], np.uint32)
    return key_words(seed)
