"""Notice draws that are meant to be independent, but come from one key.

Two places in the user's code draw from the key, and their draws are combined. One place that runs twice is taken
for common random numbers, and JAX's loops and branches are not looked into.
"""

import os
from collections.abc import Hashable, Iterator, Sequence
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr, JaxprEqn, Literal
from jax.extend.source_info_util import summarize

_DRAWS = ("random_bits", "random_gamma", "random_unwrap")  # our own draws begin with the last
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_FRAMES = 8  # searched for the user's


class _Value(NamedTuple):
    name: Hashable
    """Equal for keys that are derived alike."""
    draws: dict[Hashable, str]
    """The keys of the draws on which it depends, each with the place that drew."""


class _SharedKeyError(Exception):
    pass


def shared_key_notes(subject: str, jaxpr: Jaxpr) -> Iterator[str]:
    """Word a warning about the first two such places."""
    try:
        _follow(jaxpr, [_Value(object(), {}) for _ in jaxpr.invars], None, {})
    except _SharedKeyError as found:
        yield (
            f"{subject} draws from the same key at {' and at '.join(found.args)}, so those draws are not independent. "
            "Give each its own key: first, second = jax.random.split(key)."
        )


def _follow(jaxpr: Jaxpr, arguments: Sequence[_Value], caller: JaxprEqn | None, names: dict) -> list[_Value]:
    """`caller` is the user's call of the library function that we are in, whose own record may be of an earlier one."""
    values = {variable: _Value(object(), {}) for variable in jaxpr.constvars}
    values.update(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> _Value:
        if isinstance(atom, Literal):
            return _Value(object() if np.ndim(atom.val) else str(atom.val), {})
        return values[atom]

    for equation in jaxpr.eqns:
        inputs, kind = list(map(read, equation.invars)), equation.primitive.name
        if kind == "jit":
            inner = equation.params["jaxpr"].jaxpr
            is_library = any(folder in inner.debug_info.func_src_info for folder in _LIBRARIES)
            outputs = _follow(inner, inputs, caller or (equation if is_library else None), names)
        else:
            new = [{inputs[0].name: _place(caller or equation)}] if kind in _DRAWS else []
            draws = _combined([value.draws for value in inputs] + new)
            outputs = [_Value(_name(equation, at, inputs, names), draws) for at in range(len(equation.outvars))]
        values.update(zip(equation.outvars, outputs, strict=True))
    return list(map(read, jaxpr.outvars))


def _name(equation: JaxprEqn, at: int, inputs: Sequence[_Value], names: dict) -> Hashable:
    """Give equal operations on equal values one name."""
    with suppress(TypeError):  # a parameter that cannot be hashed
        recipe = (equation.primitive, at, *equation.params.items(), *(value.name for value in inputs))
        return names.setdefault(recipe, object())
    return object()


def _place(equation: JaxprEqn) -> str:
    frames = summarize(equation.source_info, _FRAMES).splitlines()
    return next((frame for frame in reversed(frames) if not frame.startswith(_LIBRARIES)), "")


def _combined(parts: Sequence[dict[Hashable, str]]) -> dict[Hashable, str]:
    draws: dict[Hashable, str] = {}
    for key, place in (item for part in parts for item in part.items()):
        if draws.setdefault(key, place) != place:
            raise _SharedKeyError(*sorted([draws[key], place]))
    return draws
