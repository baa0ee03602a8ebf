"""The option `fixed`. Its values are data, so that others need no compiling and a refit can trace them."""

from collections.abc import Mapping, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Float

from jaxgmm.core import Model
from jaxgmm.core.restricted import Subspace, on_subspace
from jaxgmm.core.tracing import is_traced
from jaxgmm.frames.fitting import Description, Fixed, Replacement, Settings, Sized, Stage, covered_by, with_search
from jaxgmm.frames.results.subspaces._free import narrowed
from jaxgmm.models.own import FunctionModel


class _Values(Sized):
    """All the parameters, with zero for the free ones."""

    def on(self, replacement: Replacement) -> Any:
        return self.exact if replacement.fixed is None else replacement.fixed


def hold_fixed(model: Stage, about: Description, settings: Settings) -> tuple[Stage, Description, Settings]:
    """Make the model of a user's function one of the parameters that are not `fixed`, if any are."""
    values = _read(settings.given.get("fixed"), about.names)
    if not values:
        return model, about, settings
    free = tuple(at for at in range(len(about.names)) if at not in values)
    if not free:
        raise ValueError(
            "fixed holds every parameter, which leaves nothing free to estimate. To test those values, fit without "
            "it and call robust_test."
        )
    named = {about.names[at]: float(values[at]) for at in sorted(values)}
    settings = with_search(settings, model, about.names, {**about.start, **named})
    origin = np.array([named.get(name, 0.0) for name in about.names])
    subspace = Subspace(origin, np.eye(len(origin))[:, list(free)], free)
    conventions = {"Fixed": ", ".join(f"{name} = {value:.6g}" for name, value in named.items())}
    return model.then(_holding, _Values(origin, origin), free), *narrowed(
        about, settings, subspace, origin, conventions
    )


def _holding(model: FunctionModel, origin: Float[Any, " d"], free: tuple[int, ...]) -> Model:
    origin = origin.astype(model.start.dtype)
    subspace = Subspace(origin, np.eye(origin.size, dtype=origin.dtype)[:, list(free)], free)
    return on_subspace(model.with_constants(origin, free), subspace, subspace.take(model.start))


def changed_values(fixed: Fixed, about: Description) -> dict[int, Any]:
    """Read other values for a refit, by their place among all the parameters."""
    names = about.unrestricted.names
    values = _read(fixed, names)
    if free := [names[at] for at in values if names[at] in about.names]:
        raise ValueError(
            f"refit can only change the value of a parameter that the call fixed, but {free[0]} is free. Call the "
            "estimator with fixed=, or use restrict on the refit."
        )
    return values


def _read(fixed: Any, names: Sequence[str]) -> dict[int, Any]:
    """The name of an array fixes all its entries, unless an entry has a value of its own."""
    if not isinstance(fixed, Mapping | pd.Series | None):
        raise TypeError(f"fixed must be a dict of values by name, such as {{{names[-1]!r}: 0.5}}, not {fixed!r}.")
    values = {}
    for key, value in sorted(() if fixed is None else fixed.items(), key=lambda item: len(str(item[0]))):
        places, xp = np.flatnonzero(covered_by("fixed", key, names)).tolist(), jnp if is_traced(value) else np
        given = xp.asarray(value)
        if (
            given.dtype.kind not in "iuf"
            or given.size not in (1, len(places))
            or (xp is np and not np.isfinite(given).all())
        ):
            each = "" if len(places) == 1 else f", or one for each of its {len(places)} entries"
            raise ValueError(f"fixed needs a finite number for {key}{each}, not {value!r}.")
        values |= zip(places, xp.broadcast_to(given.astype(float).ravel(), len(places)), strict=True)
    return values
