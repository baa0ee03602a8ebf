"""Ways to write loops and small algebra that XLA compiles well. None of them changes a value."""

from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jaxtyping import Array, Bool, Real

State = TypeVar("State")


@custom_vmap
def for_any(condition: Bool[Array, "..."]) -> Bool[Array, ""]:
    """Whether `condition` holds for any member of the batch. The answer is not batched, so it can steer a `cond`."""
    return condition.any()


@for_any.def_vmap
def _for_any_member(_size: int, _batched: Any, condition: Bool[Array, "..."]) -> tuple[Bool[Array, ""], bool]:
    return for_any(condition), False


def while_any(going: Callable[[State], Bool[Array, ""]], advance: Callable[[State], State], state: State) -> State:
    """Loop until the whole batch has finished. `advance` must leave a finished member as it is."""
    return jax.lax.while_loop(lambda state: for_any(going(state)), advance, state)


def zeros(shapes: State) -> State:
    """Return a pytree to stand in a loop's state until the first iteration fills it."""
    return jax.tree.map(lambda shape: np.zeros(shape.shape, shape.dtype), shapes)


def batched_like(data: Any, state: State) -> State:
    """Return a loop's first `state`, batched if `data` are.

    Otherwise `vmap` finds that out by batching the body again and again, and as often for each loop inside it.
    """
    return _tied([leaf for leaf in jax.tree.leaves(data) if eqx.is_inexact_array(leaf)], state)


@jax.jit
def _tied(arrays: list[Array], state: State) -> State:
    return select(_true_for(jax.lax.stop_gradient(arrays)), state, state)  # which the compiler removes


@custom_vmap
def _true_for(_arrays: list[Array]) -> Bool[Array, ""]:
    return jnp.array(True)


@_true_for.def_vmap
def _true_for_each(size: int, _batched: Any, arrays: list[Array]) -> tuple[Bool[Array, " size"], bool]:
    return jnp.broadcast_to(_true_for(arrays), size), True


@custom_vmap
def stored(values: Real[Array, "..."]) -> Real[Array, "..."]:
    """Have the compiler compute `values`, which are below 1e30, once rather than in each operation that reads them."""

    def through_loop(values: Real[Array, "..."]) -> Real[Array, "..."]:  # on a CPU, XLA fuses across a barrier
        return jax.lax.while_loop(lambda values: values.ravel()[0] > 1e30, lambda values: -values, values)

    if not values.size:
        return values
    return jax.lax.platform_dependent(values, cpu=through_loop, default=jax.lax.optimization_barrier)


@stored.def_vmap
def _stored_batch(_size: int, _batched: Any, values: Real[Array, "..."]) -> tuple[Real[Array, "..."], bool]:
    return stored(values), True


def select(condition: Bool[Array, ""], chosen: State, otherwise: State) -> State:
    """Choose between two pytrees."""
    return jax.tree.map(lambda a, b: jax.lax.select(condition, a, b), chosen, otherwise)
