"""The fields that pickled models and fits had, turned into today's. A new field needs only a default."""

import dataclasses
from collections.abc import Callable
from importlib import import_module
from typing import Any

import equinox as eqx

State = dict[str, Any]


def _same_period(crossed: Any, **flags: bool) -> Any:
    return import_module("jaxgmm.models.optimal._moving_clusters").SamePeriod(crossed, **flags)


def _fit(state: State) -> State:
    return {"unmasked_cov" if name == "_variance" else name.lstrip("_"): value for name, value in state.items()}


def _moments(state: State) -> State:
    """They had flags in place of a dependence, and a subclass for moving clusters."""
    if "crossed" in state:
        return state | {"dependence": _same_period(state["crossed"], center=state["center"])}
    if "dependence" in state:
        return state
    flags = (state[name] for name in ("center", "hac_lags", "homoskedastic", "generalized_inverse"))
    return state | {"dependence": import_module("jaxgmm.core").choose_dependence(*flags)}


def _moving_clusters(state: State) -> State:
    return state | {"_dependence": _same_period(state["_actual"])} if "_actual" in state else state


_UPGRADES: dict[str, Callable[[State], State]] = {
    "Fit": _fit,
    "MomentFunction": lambda state: {"_vectorized": False, "_masked": False} | state,
    "Moments": _moments,
    "MovingClusters": _moving_clusters,
}


def upgrade_arguments(method: str, arguments: State) -> State:
    """Give a stored call of a result's method the defaults that it had. Today's calls store theirs."""
    was_wild = method == "bootstrap" and arguments.get("method") == "wild"
    return {"impose_null": False} | arguments if was_wild else arguments


def upgrade_fields() -> None:
    """Have each of the package's modules, and so their subclasses too, upgrade the state that a pickle gives it."""
    for kind in eqx.Module.__subclasses__():
        if kind.__module__.startswith("jaxgmm."):
            kind.__setstate__ = _set_state  # pyright: ignore[reportAttributeAccessIssue]


def _set_state(module: Any, state: State) -> None:
    kind = type(module)
    if kind.__module__.startswith("jaxgmm.") and kind.__name__ in _UPGRADES:
        state = _UPGRADES[kind.__name__](state)
    for field in dataclasses.fields(kind):
        if field.name in state or field.default is not dataclasses.MISSING:
            vars(module)[field.name] = state.get(field.name, field.default)
