"""Forward orthogonal deviations dated by their own period, and regressions that forecast them."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Weight, epsilon, reciprocal
from jaxgmm.models.optimal._members import masked
from jaxgmm.models.shared import remove_effect, transformed_rows


def deviations(values: Float[Array, "N T k"], complete: Bool[Array, "N T"]) -> Float[Array, "N T k"]:
    """Return √(h/(h+1)) (a_t − the mean of the h later complete periods), or zero if there is no such equation."""
    return jnp.roll(remove_effect(values.T, complete.T, "fod").T, -1, axis=1)


def has_deviation(complete: Bool[Array, "N T"]) -> Bool[Array, "N T"]:
    return jnp.roll(transformed_rows(complete.T, "fod").T, -1, axis=1)


def earlier_sum(values: Float[Array, "N T ..."]) -> Float[Array, "N T ..."]:
    """Sum over the periods before each. Not a bit of the result depends on later ones."""
    return jnp.roll(jnp.cumsum(values, axis=1), 1, axis=1).at[:, 0].set(0)


def later_count(complete: Bool[Array, "N T"], dtype: jnp.dtype) -> Float[Array, "N T"]:
    """Return h, the number of complete periods after each."""
    return (complete.sum(axis=1, keepdims=True) - jnp.cumsum(complete, axis=1)).astype(dtype)


def first_value(values: Float[Array, "N T k"], present: Bool[Array, "N T"]) -> Float[Array, "N 1 k"]:
    """Return each unit's value when it is first present."""
    return jnp.take_along_axis(masked(values, present), present.argmax(axis=1)[:, None, None], axis=1)


def average(values: Float[Array, "N T k"], present: Bool[Array, "N T"], axis: int | tuple[int, int]) -> Array:
    """Average over the cells that are present, and keep the axes."""
    count = present.sum(axis=axis, keepdims=True).astype(values.dtype)
    return masked(values, present).sum(axis=axis, keepdims=True) * reciprocal(count)[..., None]


def standardise(
    values: Float[Array, "N T k"], present: Bool[Array, "N T"]
) -> tuple[Float[Array, "N T k"], Float[Array, " k"]]:
    """Centre each variable and divide it by its spread within units, which is also returned."""
    spread = jnp.sqrt(average((values - average(values, present, 1)) ** 2, present, (0, 1)))[0, 0]
    spread = jnp.where(spread == 0, 1, spread)
    return masked((values - average(values, present, (0, 1))) / spread, present), spread


def regress(targets: Float[Array, "... k"], design: Float[Array, "... p"]) -> Float[Array, "p k"]:
    """Return least-squares coefficients on standardised columns, which may be empty or collinear."""
    design, targets = (array.reshape(-1, array.shape[-1]) for array in (design, targets))
    gram = design.T @ design
    weight = Weight(gram, jnp.diag(gram) > epsilon(gram) * len(design), generalized=True)
    return weight.whiten_transposed(weight.whiten(design.T @ targets))


def first_stage(
    targets: Float[Array, "N T j"],
    state: Float[Array, "N T k"],
    known: Bool[Array, "N T"],
    others: Float[Array, "N T e"],
    rows: Bool[Array, "N T"],
) -> Float[Array, "N T j"]:
    """Predict the deviations `targets` in `rows` from a unit's own past, for two-stage least squares.

    Each period has its own regression on a constant, the `state` and the mean of the earlier states. Those three
    carry nearly all that Arellano and Bond's T lags do, at a cost linear in T. `others` join in a pooled regression.
    """
    past = earlier_sum(state) * reciprocal(earlier_sum(known.astype(state.dtype)))[..., None]
    design = masked(jnp.dstack([jnp.ones(known.shape, state.dtype), state, past]), known & rows)
    fitted = jax.vmap(lambda targets, design: design @ regress(targets, design), 1, 1)(targets, design)
    if not others.shape[2]:
        return fitted
    design = jnp.dstack([fitted, masked(others, rows)])
    return design @ regress(targets, design)
