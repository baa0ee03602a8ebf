"""Starting values for Poisson fixed effects, from the likelihood."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Weight, differentiated_as, epsilon, reciprocal
from jaxgmm.models.poisson._panel import PoissonPanel

_MAX_STEPS = 100
_COLLAPSE = 1e-6  # of a parameter's information


class _Climb(NamedTuple):
    position: Float[Array, " d"]
    state: Any
    steps: Int[Array, ""]
    going: Bool[Array, ""]


def climb(panel: PoissonPanel, start: Float[Array, " d"], information: Float[Array, "d d"]) -> Float[Array, " d"]:
    """Go up the likelihood by L-BFGS, at one pass over the data a step.

    The score alone cannot tell a maximum from a saddle or a plateau, which a user's mean function may have.
    """
    import optax

    count, eps = panel.totals.sum(), epsilon(start)
    varies = jnp.diag(information) > 0
    metric = Weight((information + jnp.diag(jnp.diag(information)) * eps**0.5) / count, varies)
    tolerance = max(0.1 * (eps / len(panel.totals)) ** 0.5, 100 * eps)

    def params(position: Float[Array, " d"]) -> Float[Array, " d"]:
        return start + metric.whiten_transposed(position)

    def loss(position: Float[Array, " d"]) -> Float[Array, ""]:
        return -panel.log_likelihood(params(position)) / count

    optimizer, evaluate = optax.lbfgs(), optax.value_and_grad_from_state(loss)

    def advance(last: _Climb) -> _Climb:
        value, slope = evaluate(last.position, state=last.state)
        step, state = optimizer.update(slope, last.state, last.position, value=value, grad=slope, value_fn=loss)
        moved = last.position + jnp.asarray(step)
        height, slope = optax.tree.get(state, "value"), optax.tree.get(state, "grad")
        sound = jnp.isfinite(moved).all() & (height <= value + eps**0.5 * (1 + jnp.abs(value)))
        going = sound & (moved != last.position).any() & (jnp.linalg.norm(slope) > tolerance)
        return _Climb(jnp.where(sound, moved, last.position), state, last.steps + 1, going)

    origin = jnp.zeros_like(start)
    initial = _Climb(origin, optimizer.init(origin), jnp.int32(0), jnp.array(True))

    def search() -> Float[Array, " d"]:
        top = jax.lax.while_loop(lambda last: last.going & (last.steps < _MAX_STEPS), advance, initial)
        return params(top.position)

    return differentiated_as(search, lambda top, _: top)  # a constant, since the estimate owes nothing to its start


def ran_away(
    panel: PoissonPanel,
    start: Float[Array, " d"],
    top: Float[Array, " d"],
    before: Float[Array, "d d"],
    after: Float[Array, "d d"],
) -> Bool[Array, " d"]:
    """Mark the parameters that lost their information in the climb, and could go further at no cost."""
    collapsed = (jnp.diag(before) > 0) & (jnp.diag(after) * reciprocal(jnp.diag(before)) < _COLLAPSE)
    height, further = jax.lax.map(panel.log_likelihood, jnp.stack([top, top + collapsed * (top - start) / 10]))
    return collapsed & (further >= height - 1000 * epsilon(top) * (jnp.abs(height) + panel.totals.sum()))
