"""The pure layers broadcast and promote as NumPy does, also in a user's `jit` under JAX's strict settings."""

import functools
import sys
from collections.abc import Callable
from types import FunctionType
from typing import Any

import jax


def promote_as_numpy(package: str) -> None:
    """Have each function and class in the package's `__all__` run under the standard rules of promotion."""
    interface = sys.modules[package]
    for name in interface.__all__:
        member = getattr(interface, name)
        if isinstance(member, type):
            for kind in member.__mro__:
                _wrap_methods(kind)
        else:
            wrapped = promoting(member)
            for module in (interface, sys.modules[member.__module__]):  # a pickle finds it in the second
                setattr(module, name, wrapped)


def _wrap_methods(kind: type) -> None:
    if not kind.__module__.startswith("jaxgmm."):
        return
    for name, member in list(vars(kind).items()):
        if name.startswith("_") and name not in ("__init__", "__call__"):
            continue
        if isinstance(member, FunctionType):
            setattr(kind, name, promoting(member))
        elif isinstance(member, staticmethod):
            setattr(kind, name, staticmethod(promoting(member.__func__)))
        elif isinstance(member, property) and member.fget:
            setattr(kind, name, property(promoting(member.fget)))


def promoting(function: Callable[..., Any]) -> Callable[..., Any]:
    if hasattr(function, "promotes_as_numpy"):
        return function

    @functools.wraps(function)
    def call(*args: Any, **kwargs: Any) -> Any:
        with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"):
            return function(*args, **kwargs)

    vars(call)["promotes_as_numpy"] = True
    return call
