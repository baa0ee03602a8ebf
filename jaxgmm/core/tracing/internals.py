"""All that jaxgmm takes from JAX and jaxlib without a promise that it will stay.

If a release lacks something, what only saves time is done without it. The rest raises an ImportError that names it.
"""

import pkgutil
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from operator import attrgetter
from typing import Any

import jax
import numpy as np


def _unsupported(missing: object) -> ImportError:
    return ImportError(
        f"jaxgmm cannot work with JAX {jax.__version__}, since a part that it needs has moved: {missing}. Upgrade "
        "jaxgmm, or install it again, so that pip chooses a JAX that it supports."
    )


try:
    from jax.core import Tracer, eval_context, eval_jaxpr  # pyright: ignore[reportAttributeAccessIssue]
    from jax.extend.backend import get_default_device
    from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal, Primitive, jaxpr_as_fun
    from jax.extend.source_info_util import summarize
    from jax.interpreters.partial_eval import dce_jaxpr
except ImportError as error:
    raise _unsupported(error) from error

__all__ = ["ClosedJaxpr", "JaxprEqn", "Literal", "eval_context", "eval_jaxpr", "get_default_device", "jaxpr_as_fun"]


def _find(name: str) -> Any:
    """Import "module:attribute"."""
    try:
        return pkgutil.resolve_name(name)
    except (AttributeError, ImportError) as error:
        raise _unsupported(name) from error


def _read(owner: Any, attribute: str) -> Any:
    try:
        return attrgetter(attribute)(owner)
    except AttributeError as error:
        raise _unsupported(f"{type(owner).__name__}.{attribute}") from error


def is_traced(tree: Any) -> bool:
    """Whether any leaf stands for a value that is not yet known."""
    return any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def nested(equation: JaxprEqn) -> list[Any]:
    """Return the programs that an equation runs, such as a loop's test and body."""
    values = (part for value in equation.params.values() for part in (value if isinstance(value, tuple) else [value]))
    return [value for value in values if isinstance(value, ClosedJaxpr | Jaxpr)]


def constants(program: Any) -> list[Any]:
    """Return the program's own list of the arrays that it closes over."""
    return program.consts if isinstance(program, ClosedJaxpr) else []


def copy_constants(program: Any) -> None:
    """JAX's own are views of the caller's arrays, or conversions that it hands out again while they are alive."""
    arrays = constants(program)
    arrays[:] = [array.copy() if isinstance(array, np.ndarray) else array for array in arrays]


def bind(equation: JaxprEqn, inputs: Sequence[Any], params: dict[str, Any]) -> list[Any]:
    """Apply an equation's primitive, under the settings in which it was traced."""
    primitive = equation.primitive
    with _read(equation, "ctx.manager"):
        outputs = primitive.bind(*inputs, **_read(primitive, "get_bind_params")(params))
    return outputs if primitive.multiple_results else [outputs]


def has_partitionable_bits(equation: JaxprEqn) -> bool:
    """A setting that changes random draws, and that a program's text leaves out."""
    with _read(equation, "ctx.manager"):
        return _read(jax, "threefry_partitionable.value")


def arguments_read(program: ClosedJaxpr) -> list[bool]:
    """Mark the arguments on which the results depend. A compiled program takes only those."""
    return dce_jaxpr(program.jaxpr, [True] * len(program.out_avals))[1]


def definition(program: Any) -> str:
    """Say which function was traced: "name at file:line"."""
    return _read(program, "debug_info.func_src_info")


def calling_lines(equation: JaxprEqn, count: int) -> list[str]:
    """Return the last few lines outside JAX whose calls led to an equation, the outermost first."""
    return summarize(_read(equation, "source_info"), count).splitlines()


def calling_functions(equation: JaxprEqn) -> list[str]:
    """Name all the functions whose calls led to it, JAX's own too."""
    return [frame.function_name for frame in getattr(_read(equation, "source_info.traceback"), "frames", ())]


def may_call_lapack(equation: JaxprEqn) -> bool:
    """If JAX does not tell, any may."""
    routines = _lapack_routines()
    return not routines or equation.primitive in routines


@cache
def _lapack_routines() -> set[Primitive]:
    with suppress(ImportError):
        return {value for value in vars(_find("jax._src.lax.linalg")).values() if isinstance(value, Primitive)}
    return set()


def forget_traces() -> None:
    """Empty JAX's cache of traces. Compiled programs stay."""
    with suppress(ImportError):
        _find("jax._src.interpreters.partial_eval:trace_to_jaxpr.cache_clear")()


def new_cpu_devices(count: int) -> list[Any]:
    return _find("jaxlib.xla_client:make_cpu_client")(asynchronous=False, num_devices=count).devices()


def absent_device(name: str, platform: str, **description: str) -> Any:
    return _find("jax.experimental.topologies:get_topology_desc")(name, platform, **description).devices[0]


def coordination_service() -> Any:
    """Return the client through which the processes of a `jax.distributed` job exchange messages."""
    return _find("jax._src.distributed:global_state.client")


def machine_code(compiled: Any) -> bytes | None:
    """Return None if this runtime cannot write out its programs."""
    with suppress(ImportError, RuntimeError, ValueError):
        return _find("jax.experimental.serialize_executable:serialize")(compiled)[0]
    return None


def load_machine_code(code: Any, arguments: Any, results: Any, device: Any) -> Any:
    """`arguments` and `results` are the structures of those pytrees."""
    load = _find("jax.experimental.serialize_executable:deserialize_and_load")
    return load(code, arguments, results, backend=device.client, execution_devices=[device])


def move_jaxs_cache(folder: str) -> None:
    cache = "jax.experimental.compilation_cache.compilation_cache"
    _find(f"{cache}:reset_cache")()  # JAX decides whether there is a cache at its first compilation
    _find(f"{cache}:set_cache_dir")(folder)


def is_damaged(entry: bytes) -> bool:
    """Whether an entry of JAX's cache is known to be unreadable."""
    try:
        _find("jax._src.compilation_cache:decompress_executable")(entry)
    except Exception as error:  # each compression library has its own
        return not isinstance(error, ImportError)
    return False
