"""Read the private state in a pickle of format 1, whose classes have moved or changed, as bare records."""

import io
import pickle
from contextlib import suppress
from typing import Any, NamedTuple

_KEPT = ("numpy", "collections", "jaxgmm.frames._report")  # modules whose pickles every release reads


class _Bare:
    """Stands for any class or function, and keeps what it was given: by position in `args`, by name as attributes."""

    args: tuple[Any, ...]

    def __new__(cls, *args: Any, **_: Any) -> "_Bare":
        made = super().__new__(cls)
        made.args = args
        return made

    def __call__(self, *args: Any, **_: Any) -> "_Bare":
        return _Bare(*args)

    def __setstate__(self, state: Any) -> None:
        vars(self).update(state if isinstance(state, dict) else {"state": state})


class Remains(NamedTuple):
    """What could be read. A record that is absent is None."""

    kind: str
    attributes: dict[str, Any]
    description: Any
    fitted: Any


def read_remains(state: bytes) -> Remains:
    """Run none of the code in the pickle, so that it matters not which Python or jaxgmm wrote it."""
    last: dict[str, _Bare] = {}

    def bare(name: str) -> type:
        return type(name, (_Bare,), {"__init__": lambda made, *_, **__: None, "__new__": remember})

    def remember(kind: type[_Bare], *args: Any, **_: Any) -> _Bare:
        last[kind.__name__] = made = _Bare.__new__(kind, *args)
        return made

    class Unpickler(pickle.Unpickler):
        def find_class(self, module: str, name: str) -> Any:
            if module.startswith(_KEPT):
                return super().find_class(module, name)
            if name.startswith(("_make_skeleton", "_class_setstate")):  # cloudpickle's, for a class in a script
                return lambda *_: bare(name)
            return bare(name)

        def persistent_load(self, pid: str) -> None:
            return None

    kind, attributes = _Bare, {}
    with suppress(Exception):  # keep what was read until then
        kind, attributes = Unpickler(io.BytesIO(state)).load()
    return Remains(kind.__name__, attributes, last.get("Description"), last.get("Fitted"))
