"""The table of derived quantities, in pure JAX."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import equinox as eqx

from jaxgmm.core import Fit
from jaxgmm.frames.results.derived._measures import Measure
from jaxgmm.inference import Estimate, NamedEstimates, Reference, Tidy

if TYPE_CHECKING:
    from jaxgmm.frames.results._refit import Refit


class Derived(NamedEstimates):
    """What `Refit.derive` and `Refit.average` return. Its methods are those of a `DerivedResult`."""

    _refit: "Refit"
    _found: Estimate
    names: tuple[str, ...] = eqx.field(static=True)

    @staticmethod
    def of(refit: "Refit", measure: Measure) -> "Derived":
        return Derived(refit, refit._run(_estimate, measure, refit.core), measure.names)

    def __repr__(self) -> str:
        return f"<Derived: {', '.join(self.names)}>"

    @property
    def _all_names(self) -> tuple[str, ...]:
        return self.names

    @property
    def _estimate(self) -> Estimate:
        return self._found

    @property
    def _reference(self) -> Reference | None:
        return self._refit._reference

    def _named(self, columns: Mapping[Any, Any], rows: Sequence[Any]) -> Tidy:
        return self._refit._named(columns, rows)

    def _run(self, function: Callable[..., Any], *args: Any, **kwargs: Any) -> Any:
        return self._refit._run(function, *args, **kwargs)


def _estimate(measure: Measure, fit: Fit) -> Estimate:
    return measure.estimate(fit)
