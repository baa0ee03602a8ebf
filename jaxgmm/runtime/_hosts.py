"""Keep the processes of a `jax.distributed` job in step.

Messages go through the job's coordination service. Unlike a collective operation it can carry an error,
so a process that fails stops the others and does not leave them waiting.
"""

import itertools
import json
from collections.abc import Callable
from typing import TypeVar

import jax

from jaxgmm.core.tracing.internals import coordination_service

T = TypeVar("T")

_PIECE_BYTES = 1 << 20
_WAIT_MILLISECONDS = 1000  # between chances for Ctrl-C
_ERRORS = {error.__name__: error for error in (ValueError, TypeError)}
_exchanges = itertools.count()


def exchange(step: Callable[[], bytes]) -> list[bytes]:
    """Run `step` in every process, and return all their messages to each. If one raises, all do."""
    if jax.process_count() == 1:
        return [step()]
    number, me = next(_exchanges), jax.process_index()
    try:
        message = step()
    except BaseException as error:
        _send(number, b"", error=[type(error).__name__, str(error)])
        raise
    _send(number, message, error=None)
    messages = [message if rank == me else _receive(number, rank) for rank in range(jax.process_count())]
    coordination_service().key_value_delete(f"jaxgmm/{number - 1}/{me}")  # whoever sent this one has read the last
    return messages


def together(step: Callable[[], T]) -> T:
    """Run `step` in every process, and return to each its own result. If one raises, all do."""
    results = []

    def keep() -> bytes:
        results.append(step())
        return b""

    exchange(keep)
    return results[0]


def _send(number: int, message: bytes, error: list[str] | None) -> None:
    folder = f"jaxgmm/{number}/{jax.process_index()}"
    for offset in range(0, len(message), _PIECE_BYTES):
        coordination_service().key_value_set_bytes(f"{folder}/{offset}", message[offset : offset + _PIECE_BYTES])
    coordination_service().key_value_set(f"{folder}/head", json.dumps({"length": len(message), "error": error}))


def _receive(number: int, rank: int) -> bytes:
    folder = f"jaxgmm/{number}/{rank}"
    head = json.loads(_wait_for(f"{folder}/head"))
    if head["error"]:
        name, text = head["error"]
        raise _ERRORS.get(name, RuntimeError)(f"Process {rank} stopped with {name}: {text}")
    return b"".join(_wait_for(f"{folder}/{offset}") for offset in range(0, head["length"], _PIECE_BYTES))


def _wait_for(key: str) -> bytes:
    """Wait as long as it takes: JAX itself ends the job when a process dies."""
    while True:
        try:
            return coordination_service().blocking_key_value_get_bytes(key, _WAIT_MILLISECONDS)
        except jax.errors.JaxRuntimeError as error:
            if "DEADLINE_EXCEEDED" not in str(error):
                raise
