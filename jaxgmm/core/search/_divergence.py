"""Notice a parameter that runs off to infinity, where the criterion levels out and no minimum lies.

Its effect is 1 / √(J'J)⁻¹_ii: how much it changes the residual in a way that the others cannot. A small effect may be a
matter of units, but not one that keeps falling while the parameter grows.
"""

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core._small import length
from jaxgmm.core.search._problem import Point

Retained = Float[Array, "2 k"]
"""The share of its effect that each parameter has kept while it grew."""
_ABSOLUTE, _RELATIVE = 0, 1  # its rows: by itself, and against the parameter that kept most

_GROWTH = 1.005  # in one step. Less is the settling of a parameter that converges
_SUSPECT_SHARE = 1e-7  # below which a parameter is blamed if the search fails
_LEAST_RELATIVE_SHARE = 1e-16  # below which it is lost in the rounding of the others
# The search gives up at a share, if the next step would add so many times the parameter's size. From a distant start on
# an exponential a sound search loses much of the effect too, so the less is lost, the wilder the step must be.
_GIVE_UP_AT = ((_SUSPECT_SHARE, 1e3), (1e-40, 0.1), (1e-120, 0))


def all_retained(params: Float[Array, " k"]) -> Retained:
    return jnp.ones((2, params.size), params.dtype)


def update_retained(retained: Retained, last: Point, point: Point) -> Retained:
    """Count a parameter's loss of effect while it grows. Any gain of effect makes up for it."""
    spreads = length(jnp.stack([last.root.T, point.root.T]))  # one over the effects. Zero stands for infinity
    before, after = jnp.where(spreads > 0, spreads, jnp.inf)
    change = jnp.where(after == before, 1, before / after)
    change = change / jnp.stack([1, jnp.minimum(change.max(), 1)])[:, None]
    growing = jnp.abs(point.params) > _GROWTH * jnp.abs(last.params)
    return jnp.fmin(retained * jnp.where(growing, change, jnp.maximum(change, 1)), 1)


def diverges(retained: Retained, point: Point) -> Bool[Array, ""]:
    """Whether a parameter has lost its effect and is still driven outward, or has lost more than units can explain."""
    outward = point.gauss_newton_step * jnp.sign(point.params)
    diverging = (retained[_ABSOLUTE] > 0) & (retained[_RELATIVE] < _LEAST_RELATIVE_SHARE)
    for share, growth in _GIVE_UP_AT:
        diverging |= (retained[_ABSOLUTE] < share) & (outward > growth * jnp.abs(point.params))
    return diverging.any()


def suspects(retained: Retained) -> Bool[Array, " k"]:
    """Mark the parameters to blame if the search has failed."""
    return retained[_ABSOLUTE] < _SUSPECT_SHARE
