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

from jaxgmm.core.tracing import ClosedJaxpr, Operation, Program, internals

_DRAWS = ("random_bits", "random_gamma", "random_unwrap")  # our own draws begin with the last
_LIBRARIES = tuple(f"{folder}{os.sep}" for folder in (Path(jax.__file__).parent, Path(__file__).parents[1]))
_FRAMES = 8  # searched for the user's


class _Origin(NamedTuple):
    name: Hashable
    """Equal for keys that are derived alike."""
    draws: dict[Hashable, str]
    """The keys of the draws on which the value depends, each with the place that drew."""


class _SharedKeyError(Exception):
    pass


def shared_key_notes(subject: str, program: ClosedJaxpr) -> Iterator[str]:
    """Word a warning about the first two such places."""
    try:
        _follow(program, [_Origin(object(), {}) for _ in program.invars], None, {})
    except _SharedKeyError as found:
        yield (
            f"{subject} draws from the same key at {' and at '.join(found.args)}, so those draws are not independent. "
            "Give each its own key: first, second = jax.random.split(key)."
        )


def _follow(program: ClosedJaxpr, arguments: Sequence[_Origin], caller: Operation | None, names: dict) -> list[_Origin]:
    """`caller` is the user's call of the library function that we are in, whose own record may be of an earlier one."""

    def origins(operation: Operation, *inputs: _Origin) -> list[_Origin]:
        if operation.name == "jit":
            (inner,) = operation.inner
            is_library = any(folder in internals.definition(inner) for folder in _LIBRARIES)
            return _follow(inner, inputs, caller or (operation if is_library else None), names)
        new = [{inputs[0].name: _place(caller or operation)}] if operation.name in _DRAWS else []
        draws = _combined([origin.draws for origin in inputs] + new)
        return [_Origin(_name(operation, at, inputs, names), draws) for at in range(len(operation.outputs))]

    return Program(program, inline=False).run(arguments, origins, _of_constant)


def _of_constant(content: Any) -> _Origin:
    is_number = not isinstance(content, jax.Array) and not np.ndim(content)
    return _Origin(str(content) if is_number else object(), {})


def _name(operation: Operation, at: int, inputs: Sequence[_Origin], names: dict) -> Hashable:
    """Give equal operations on equal values one name."""
    with suppress(TypeError):  # a parameter that cannot be hashed
        recipe = (operation.name, at, *operation.params.items(), *(origin.name for origin in inputs))
        return names.setdefault(recipe, object())
    return object()


def _place(operation: Operation) -> str:
    lines = internals.calling_lines(operation.equation, _FRAMES)
    return next((line for line in reversed(lines) if not line.startswith(_LIBRARIES)), "")


def _combined(parts: Sequence[dict[Hashable, str]]) -> dict[Hashable, str]:
    draws: dict[Hashable, str] = {}
    for part in parts:
        for key, place in part.items():
            if draws.setdefault(key, place) != place:
                raise _SharedKeyError(*sorted([draws[key], place]))
    return draws
