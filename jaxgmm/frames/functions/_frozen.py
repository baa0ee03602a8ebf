"""A user's function as it was when the fit was made."""

from collections import OrderedDict
from collections.abc import Callable, Hashable, Mapping
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun


class Frozen:
    """Traces a function once for each type of its arguments, and from then on replays that.

    So a test that is asked for later sees the same moments as the estimate did, even if a global has changed since.
    """

    def __init__(self, function: Callable[..., Any]) -> None:
        self.function = function
        self._traces: dict[Hashable, tuple[ClosedJaxpr, Any, bool]] = {}

    @property
    def structures(self) -> str:
        """How the arguments and results that it has seen are nested and named, which a traced program leaves out."""
        return repr([(key, tree) for key, (_, tree, _) in self._traces.items()])

    def __call__(self, *arguments: Any) -> Any:
        leaves, tree = jax.tree.flatten(arguments)
        if any(isinstance(leaf, Mapping) for leaf in leaves):  # a probe, which notes what is read from it
            return self.function(*arguments)
        arrays = [leaf for leaf in leaves if eqx.is_array(leaf)]
        types = (
            jax.ShapeDtypeStruct(leaf.shape, jax.typeof(leaf).dtype) if eqx.is_array(leaf) else leaf for leaf in leaves
        )
        key = tree, jnp.result_type(float), *types
        if key not in self._traces:
            self._traces[key] = self._trace(
                tree, leaves, [part for part in key[2:] if isinstance(part, jax.ShapeDtypeStruct)]
            )
        program, structure, is_dict = self._traces[key]
        result = structure.unflatten(jaxpr_as_fun(program)(*arrays))
        return dict(result) if is_dict else result

    def _trace(self, tree: Any, leaves: list[Any], types: list[Any]) -> tuple[ClosedJaxpr, Any, bool]:
        is_dict = False

        def call(*arrays: Any) -> Any:
            nonlocal is_dict
            given = iter(arrays)
            result = self.function(*tree.unflatten(next(given) if eqx.is_array(leaf) else leaf for leaf in leaves))
            is_dict = type(result) is dict
            return OrderedDict(result) if is_dict else result  # JAX would sort a dict

        program, shapes = jax.make_jaxpr(call, return_shape=True)(*types)
        constants = [value.copy() if isinstance(value, np.ndarray) else value for value in program.consts]
        return ClosedJaxpr(program.jaxpr, constants), jax.tree.structure(shapes), is_dict

    def __reduce__(self) -> tuple[Any, ...]:
        return Frozen, (self.function,)
