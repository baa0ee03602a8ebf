"""The method of simulated moments."""

from collections import ChainMap
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, UInt32

from jaxgmm.core import reciprocal
from jaxgmm.models.own._function import as_vector, described
from jaxgmm.models.own._moment_function import MomentFunction


@dataclass(frozen=True)
class Shortfall:
    """One observation's statistics, less their mean over its simulations."""

    simulate: Callable[[Any, PRNGKeyArray, Any], Mapping[Any, Any]]
    statistics: Callable[[Any], Any]
    simulations: int

    def __call__(self, theta: Any, row: tuple[Mapping[Any, Any], UInt32[Array, "2"]]) -> Float[Array, " m"]:
        obs, seed = row
        keys = jax.random.split(jax.random.wrap_key_data(seed, impl="threefry2x32"), self.simulations)

        def simulated(key: PRNGKeyArray) -> Float[Array, " m"]:
            return self.measure(with_drawn(obs, self.simulate(theta, key, obs), "one observation"))

        return self.measure(obs) - jax.vmap(simulated)(keys).mean(axis=0)

    def measure(self, obs: Mapping[Any, Any]) -> Float[Array, " m"]:
        values = as_vector(self.statistics(obs), None, "statistics must return a vector for one observation")
        return values.astype(jnp.result_type(float, values))


def with_drawn(obs: Any, drawn: Any, what: str) -> Mapping[Any, Any]:
    """Put what a simulator has drawn in the place of the data. Choices and counts get the data's type."""
    if not isinstance(drawn, Mapping) or not drawn:
        raise TypeError(f"simulate must return a dict of the columns that it replaces, not {described(drawn)}.")
    columns = {}
    for name, values in drawn.items():
        if jnp.shape(values) != jnp.shape(obs[name]):
            raise ValueError(
                f"simulate must draw {what} once, so {name!r} needs shape {jnp.shape(obs[name])}, not "
                f"{jnp.shape(values)}."
            )
        columns[name] = jnp.asarray(values, jnp.result_type(values, obs[name]))
    return obs | columns if isinstance(obs, dict) else ChainMap(columns, obs)


class SimulatedMoments(MomentFunction):
    """Each observation's `statistics(obs)`, less their mean over simulations of that observation.

    Each observation has draws of its own, which stay the same at every θ. So the variance of the moments, and every
    error and test, includes the simulation noise.

    Args:
        simulate: `simulate(theta, key, obs)` draws once, and returns a dict of the columns that it replaces.
        data: a dict of arrays with a row an observation.
        weight: the first-step W. Default: one over each statistic's variance in the data.
        start, masked: as in `MomentFunction`.
    """

    def __init__(
        self,
        simulate: Callable[[Any, PRNGKeyArray, Any], Mapping[Any, Any]],
        statistics: Callable[[Any], Any],
        data: Mapping[Any, ArrayLike],
        start: PyTree[ArrayLike],
        key: PRNGKeyArray,
        *,
        simulations: int = 20,
        weight: Float[ArrayLike, "m m"] | None = None,
        masked: bool = False,
    ):
        if simulations < 1:
            raise ValueError(f"simulations must be at least 1, not {simulations}.")
        super().__init__(Shortfall(simulate, statistics, simulations), data, start, weight=weight, masked=masked)
        rows = jnp.arange(self.sizes.size, dtype=jnp.uint32)
        self.data = self.data, jax.vmap(lambda row: jax.random.bits(jax.random.fold_in(key, row), (2,), "uint32"))(rows)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        if self._weight is not None:
            return super().first_covariance(weights)
        values = jax.vmap(self.function.measure)(self.data[0]).astype(weights.dtype)  # pyright: ignore
        values -= values[0]  # so that a constant has no spread at all
        spreads = weights @ (values - weights @ values * reciprocal(weights.sum())) ** 2
        return jnp.diag(jnp.where(spreads > 0, spreads, weights.sum()))
