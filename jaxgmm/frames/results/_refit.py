"""A result's specification on other values, in pure JAX."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxgmm import inference
from jaxgmm.core import Fit
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import Replacement, Specification, Stage, inputs, read_columns, read_count, small_sample_law
from jaxgmm.frames.results._storage import Origin
from jaxgmm.inference import Inference, LargeG, NamedFit, SmallSample, Test, reference, rescaled, serial_test
from jaxgmm.runtime import in_callers_trace

NewColumns = Mapping[Any, ArrayLike]

_SHAPE_THE_SAMPLE = ("unit", "time", "cluster", "weights", "absorb")


class Refit(NamedFit):
    """What `Result.refit` returns. Its names, factors and laws are those of that result."""

    _j_inference: Inference = eqx.field(static=True)
    _cluster_factor: float = eqx.field(static=True)
    _dtype: str = eqx.field(static=True)

    @property
    def j_stat(self) -> Test:
        """The test of overidentifying restrictions."""
        return self._run(_j_test, self.core, self._j_inference, self._cluster_factor)

    @property
    def sargan(self) -> Test:
        """Sargan's test, for a linear model with instruments."""
        return self._run(inference.sargan, self.core)

    def serial_correlation(self, order: int) -> Test:
        """Arellano and Bond's test, for a dynamic or count panel."""
        kind = "large_g" if self._law is None or self._inference == "large_g" else "fixed_g"
        small = self._law.factor if isinstance(self._law, SmallSample) else 1.0
        return self._run(serial_test, self.core, read_count("order", order, 1), kind, self._cluster_factor, small)

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return in_callers_trace(self._dtype, function, *args, **kwargs)


def _j_test(fit: Fit, law: Inference, factor: float) -> Test:
    test = inference.j_test(fit, inference=law)
    return test if factor == 1 else rescaled(test, factor)


class Repeatable(NamedTuple):
    """What a result's refit consists of."""

    specification: Specification
    cluster_factor: float = 1.0
    nobs: Stage | None = None
    """Counts the observations, if their number depends on the outcome."""
    kind: type[Refit] = Refit

    def fit(self, withheld: Bool[np.ndarray, "d d"], replacement: Replacement) -> Refit:
        """`withheld` marks the variances that the labelled call found to be zero by construction."""
        _, _, about, settings, groups, _ = self.specification
        fit, nobs = self.specification.fit(replacement, self.nobs)
        if withheld.any():
            fit = replace(fit, unmasked_cov=jnp.where(withheld, jnp.nan, fit.unmasked_cov))
        if settings.inference != "large_g":
            law = None if fit.efficient and not settings.center else reference(fit, settings.inference)
        elif settings.small_sample:
            counts = (about.nobs, groups.count) if nobs is None else (nobs, jnp.sign(fit.model.sizes).sum())
            law = SmallSample(*(_like(fit, value) for value in small_sample_law(about, settings, groups, *counts)))
        else:
            law = LargeG()
        j_law = settings.inference if settings.center or settings.inference == "large_g" else "fixed_g"
        return self.kind(fit, about.names, law, settings.inference, j_law, self.cluster_factor, settings.dtype)


def _like(fit: Fit, value: Any) -> Float[Array, ""]:
    return jnp.asarray(value, fit.params.dtype)


@dataclass(frozen=True, eq=False)
class Refitter:
    """Reads new columns for a pure function of them. It is static and compares by identity, to compile once."""

    origin: Origin
    index: PanelIndex | None
    stage: Stage
    """The last one, from which all inputs can be reached."""
    function: Callable[..., Any]

    def __call__(self, columns: NewColumns, *args: Any) -> Any:
        table, arguments = self.origin.table, self.origin.calls[0][1]
        fixed: dict[str, Hashable] = {"period": getattr(arguments.get("hac"), "period", None)}
        for role in _SHAPE_THE_SAMPLE:
            names = given if isinstance(given := arguments.get(role), list) else [given]
            names = list(given) if role == "absorb" and isinstance(given, tuple) else names
            fixed |= {role + f"[{at}]" * (len(names) > 1): name for at, name in enumerate(names)}
        if self.index is not None:
            fixed |= {"unit": self.index.units.name, "time": self.index.times.name}
        kept = read_columns(columns, table, self.index, list(inputs(self.stage)), fixed)
        return in_callers_trace(self.stage.dtype, _on, self, _Names(tuple(kept)), list(kept.values()), *args)


@jax.tree_util.register_static
class _Names(tuple):
    """Columns' names need be neither strings nor comparable, as a pytree's keys must."""


def _on(refitter: Refitter, names: _Names, values: list[Array], *args: Any) -> Any:
    columns = dict(zip(names, values, strict=True))
    return refitter.function(Replacement(refitter.origin.table, refitter.index, columns), *args)
