"""Capture what a result of any class shows: its public attributes, its summary, and the tests in that."""

import dataclasses
import inspect
from collections.abc import Callable, Iterator
from contextlib import suppress
from functools import cached_property, partial
from types import FunctionType
from typing import Any

import equinox as eqx

from jaxgmm.core import muted
from jaxgmm.frames.storage._plain import dump

# What tables and plots of several fits read. Stored results hold these names, so they must stay.
_FOR_TABLES = ("_converged", "_facts", "_method", "_names", "_subject", "_title")
_CALLS = [
    *((name, {}) for name in ("tidy", "conf_int", "_statistics", "_repr_html_")),
    *((name, {"level": level}) for name in ("tidy", "conf_int") for level in (0.9, 0.99)),
]


def call_text(method: FunctionType, name: str, /, *args: Any, **kwargs: Any) -> str:
    """Write a method's call in one way, such as "tidy(level=0.9)". Arguments at their defaults are left out."""
    signature = inspect.signature(method)
    _, *given = signature.bind(None, *args, **kwargs).arguments.items()
    changed = (f"{key}={value!r}" for key, value in given if repr(value) != repr(signature.parameters[key].default))
    return f"{name}({', '.join(changed)})"


def capture(result: Any, results: type) -> tuple[dict[str, bytes], dict[str, str]]:
    """Return the pickled value of each attribute and call, and the message of each that does not apply to the fit.

    Left out is what holds code, models or other `results`, and what fails. That is computed when it is asked for.
    """
    shown, refusals = {}, {}
    with muted():
        for key, compute in _offered(result):
            with suppress(Exception):  # one attribute must not keep a result from being saved
                try:
                    value = compute()
                except ValueError as error:
                    if type(error) is ValueError:
                        refusals[key] = str(error)
                    continue
                stored, holds_code = dump(value, refuse=(results, eqx.Module))
                if not holds_code:
                    shown[key] = stored
    return shown, refusals


def _offered(result: Any) -> Iterator[tuple[str, Callable[[], Any]]]:
    kind = type(result)
    members = {name: inspect.getattr_static(kind, name) for name in dir(kind)}
    names = [name for name, member in members.items() if isinstance(member, property | cached_property)]
    names += [field.name for field in dataclasses.fields(result)] if dataclasses.is_dataclass(result) else []
    for name in names:
        if not name.startswith("_") or name in _FOR_TABLES:
            yield name, partial(getattr, result, name)

    methods = {name: member for name, member in members.items() if isinstance(member, FunctionType)}
    for name, arguments in _CALLS:
        if name in methods:
            yield call_text(methods[name], name, **arguments), partial(getattr(result, name), **arguments)
    if "summary" in methods:
        tests: dict[str, Any] = {}
        yield "summary()", _listening(result, methods, tests).summary
        yield from ((key, lambda test=test: test) for key, test in tests.items())


def _listening(result: Any, methods: dict[str, FunctionType], tests: dict[str, Any]) -> Any:
    """Return a twin of the result, which notes in `tests` each one that a public method returns."""

    def listen(name: str, /, *args: Any, **kwargs: Any) -> Any:
        value = methods[name](twin, *args, **kwargs)
        if hasattr(type(value), "available"):
            tests[call_text(methods[name], name, *args, **kwargs)] = value
        return value

    twin = object.__new__(type(result))
    vars(twin).update(vars(result), **{name: partial(listen, name) for name in methods if not name.startswith("_")})
    return twin
