"""Differentiate what a loop finds by the conditions that it meets there, never by the path that led to it.

A rule runs only when a derivative is asked for. By then the trace in which it was written may have ended, so it can
read a traced value only from its operands, and a function only as a `Closure`.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NoReturn, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax.custom_derivatives import SymbolicZero, zero_from_primal
from jaxtyping import Array, Bool, Float

from jaxgmm.core.tracing._derivatives import jacobian
from jaxgmm.core.tracing._promotion import promoting
from jaxgmm.core.tracing.internals import eval_jaxpr, is_traced

Tree = TypeVar("Tree")


def _split(tree: Tree) -> tuple[list[Array], Callable[[Sequence[Array]], Tree]]:
    """Return the traced leaves, and a function that puts others in their places."""
    leaves, structure = jax.tree.flatten(tree)
    fixed = [None if is_traced(leaf) else leaf for leaf in leaves]

    def fill(values: Sequence[Array]) -> Tree:
        given = iter(values)
        return structure.unflatten(next(given) if leaf is None else leaf for leaf in fixed)

    return list(filter(is_traced, leaves)), fill


@partial(jax.tree_util.register_dataclass, data_fields=["values"], meta_fields=["program", "shapes"])
@dataclass(frozen=True, eq=False)
class Closure:
    """A traced function, as a pytree of the values that it closes over."""

    values: list[Any]
    program: Any
    shapes: Any
    """Of its result."""

    @staticmethod
    def of(function: Callable[..., Any], *examples: Any) -> "Closure":
        traced, shapes = jax.make_jaxpr(lambda *arguments: function(*arguments), return_shape=True)(*examples)
        return Closure(list(traced.consts), traced.jaxpr, shapes)

    def __call__(self, *arguments: Any) -> Any:
        results = eval_jaxpr(self.program, self.values, *jax.tree.leaves(arguments))
        return jax.tree.structure(self.shapes).unflatten(results)


def differentiated_as(search: Callable[[], Tree], stand_in: Callable[[Tree, Any], Tree], operands: Any = None) -> Tree:
    """Return `found = search()`, with the derivative that `stand_in(found, operands)` has in its operands."""
    values, fill = _split((Closure.of(search), operands))
    own = len(values) - len(_split(operands)[0])

    @jax.custom_jvp
    def run(*values: Array) -> Tree:
        return fill(values)[0]()

    def differentiate(primals: Sequence[Array], tangents: Sequence[Any]) -> tuple[Tree, Tree]:
        found = run(*primals)
        moving = {at: x for at, x in enumerate(tangents) if at >= own and not isinstance(x, SymbolicZero)}

        def of_moving(moved: dict[int, Array]) -> Tree:
            return stand_in(found, fill([moved.get(at, value) for at, value in enumerate(primals)])[1])

        return found, jax.jvp(of_moving, ({at: primals[at] for at in moving},), (moving,))[1]

    run.defjvp(promoting(differentiate), symbolic_zeros=True)
    return run(*values)


def without_derivative(search: Callable[[], Tree], message: str) -> Tree:
    """Return `search()`. Differentiating it raises a TypeError."""

    def refuse(*_: Any) -> NoReturn:
        raise TypeError(message)

    return differentiated_as(search, refuse)


def implicit_root(
    conditions: Callable[[Float[Array, " k"], Any], Float[Array, " k"]], root: Float[Array, " k"], operands: Any
) -> Float[Array, " k"]:
    """For a stand-in: return the root x of g(x, c), with the derivative −(∂g/∂x')⁻¹ ∂g/∂c' in the operands c."""
    fixed, value = held_still(operands), conditions(root, operands)
    footprint = root.size * sum(leaf.size for leaf in jax.tree.leaves(operands) if eqx.is_array(leaf))
    slope = jacobian(lambda root: conditions(root, fixed), root, footprint)
    return root - jnp.linalg.inv(slope) @ (value - held_still(value))


def fixed_point(
    update: Callable[[Float[Array, " k"], Any], Float[Array, " k"]],
    point: Float[Array, " k"],
    std_errors: Float[Array, " k"],
    operands: Any,
) -> Float[Array, " k"]:
    """The same for x = M(x, c), solved in units of standard errors."""
    scale = jax.lax.stop_gradient(jnp.where(std_errors > 0, std_errors, 1))
    return implicit_root(lambda point, operands: (update(point, operands) - point) / scale, point, operands)


def held_still(tree: Tree, order: int = 1) -> Tree:
    """As `stop_gradient`, but for the innermost `order` derivatives alone.

    So a formula may hold a value for its own derivatives, and its result can still be differentiated in the data.
    """
    values, fill = _split(tree)
    return fill(_held_still(order, values)) if order and values else tree


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _held_still(order: int, values: list[Array]) -> list[Array]:
    return values


@partial(_held_still.defjvp, symbolic_zeros=True)
def _no_change(order: int, primals: tuple[list[Array]], _: Any) -> tuple[list[Array], list[Any]]:
    return held_still(primals[0], order - 1), zero_from_primal(primals[0], symbolic_zeros=True)


@jax.custom_jvp
def nan_unless(ok: Bool[Array, "..."], values: Float[Array, "..."]) -> Float[Array, "..."]:
    """Mask values together with their derivatives, which `jnp.where` would set to zero."""
    return jnp.where(ok, values, jnp.nan)


@nan_unless.defjvp
@promoting
def _masked_change(primals: tuple[Array, Array], tangents: tuple[Any, Array]) -> tuple[Array, Array]:
    return nan_unless(*primals), jnp.where(primals[0], 1, jnp.nan) * tangents[1]
