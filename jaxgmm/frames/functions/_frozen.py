"""A user's function as it was when the fit was made."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp

from jaxgmm.core.tracing import ClosedJaxpr, internals
from jaxgmm.runtime import trace_afresh


class Frozen:
    """Traces a function once for each type of its arguments, and from then on replays that.

    So a test that is asked for later sees the same moments as the estimate did, even if a global has changed since.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.__wrapped__ = function
        self._traces: dict[Hashable, tuple[ClosedJaxpr, Any, bool]] = {}

    @property
    def structures(self) -> str:
        """How the arguments and results that it has seen are nested and named, which a traced program leaves out."""
        return repr([(key, tree) for key, (_, tree, _) in self._traces.items()])

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, Mapping) for leaf in leaves):  # a probe, which notes what is read from it
            return self.__wrapped__(*arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        types = [jax.ShapeDtypeStruct(array.shape, jax.typeof(array).dtype) for array in arrays]
        key = tree, jnp.result_type(float), *_with_arrays(leaves, types)
        if key not in self._traces:
            self._traces[key] = self._trace(tree, leaves, types)
        program, structure, is_dict = self._traces[key]
        result = structure.unflatten(internals.jaxpr_as_fun(program)(*arrays))
        return dict(result) if is_dict else result

    def _trace(self, tree: Any, leaves: list[Any], types: list[Any]) -> tuple[ClosedJaxpr, Any, bool]:
        is_dict = False

        def call(*arrays: Any) -> Any:
            nonlocal is_dict
            result = self.__wrapped__(*tree.unflatten(_with_arrays(leaves, arrays)))
            is_dict = type(result) is dict
            return OrderedDict(result) if is_dict else result  # JAX would sort a dict

        program, shapes = trace_afresh(call, *types)
        return program, jax.tree.structure(shapes), is_dict

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.__wrapped__,)


def _with_arrays(leaves: list[Any], arrays: Iterable[Any]) -> list[Any]:
    """Put these in place of the arrays among the leaves."""
    given = iter(arrays)
    return [next(given) if eqx.is_array(leaf) else leaf for leaf in leaves]
