"""Indirect inference: minimum distance between a sample's statistics and those of simulated samples."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray, PyTree, UInt32

from jaxgmm.core import WORKING_SIZE
from jaxgmm.models.own._function import as_vector
from jaxgmm.models.own._minimum_distance import MinimumDistance, NamedWeight
from jaxgmm.models.own._simulated import with_drawn

_BATCH = 50  # samples that are simulated at once for the variance, if memory allows


@dataclass(frozen=True)
class Auxiliary:
    """The statistics of one simulated sample."""

    simulate: Callable[[Any, PRNGKeyArray, Any], Mapping[Any, Any]]
    statistics: Callable[[Any], Any]

    def __call__(self, theta: Any, key: PRNGKeyArray, data: Mapping[Any, Any]) -> Float[Array, " m"]:
        return self.measure(with_drawn(data, self.simulate(theta, key, data), "a whole sample"))

    def measure(self, sample: Mapping[Any, Any]) -> Float[Array, " m"]:
        values = self.statistics(sample)
        values = list(values.values()) if isinstance(values, Mapping) else values
        return as_vector(values, jnp.result_type(float), "statistics must return a vector, or a dict of numbers")


class IndirectInference(MinimumDistance):
    """The moments b(data) − Σ_h b(sample_h(θ)) / H: Gouriéroux, Monfort and Renault (1993).

    The H samples keep their keys at every θ. The moments have the variance (1 + 1/H) Var b, where Var b comes from
    further samples, with keys of their own. It is that at the `start`, until `measured_at` moves it.
    """

    _sample: Mapping[Any, Array]
    _keys: UInt32[Array, "H 2"]
    _variance_keys: UInt32[Array, "S 2"]

    def __init__(
        self,
        auxiliary: Auxiliary,
        data: Mapping[Any, ArrayLike],
        start: PyTree[ArrayLike],
        key: PRNGKeyArray,
        simulations: int,
        variance_simulations: int,
        weight: NamedWeight | Float[ArrayLike, "m m"],
    ):
        self._sample = jax.tree.map(jnp.asarray, data)
        pairs = zip(jax.random.split(key), (simulations, variance_simulations), strict=True)
        self._keys, self._variance_keys = (jax.random.key_data(jax.random.split(*pair)) for pair in pairs)
        self.function, observed = auxiliary, auxiliary.measure(self._sample)
        self._read_start(start, observed.dtype)
        covariance = self.simulated_covariance(self.start)
        super().__init__(self.function, observed, covariance, start, weight=weight)  # pyright: ignore

    @property
    def footprint(self) -> int:
        return len(self._keys) * self._sample_size

    def simulated_covariance(self, theta: Float[Array, " d"]) -> Float[Array, "m m"]:
        """Return (1 + 1/H) Var b at θ."""
        count = len(self._variance_keys)
        most = min(_BATCH, max(1, WORKING_SIZE // self._sample_size))
        batch = max(size for size in range(1, most + 1) if count % size == 0)
        draws = jax.lax.map(lambda words: self._simulated(theta, words), self._variance_keys, batch_size=batch)
        draws -= draws[0]  # so that a constant has no variance at all
        draws -= draws.mean(axis=0)
        return (1 + 1 / len(self._keys)) * draws.T @ draws / (count - 1)

    def measured_at(self, theta: Float[Array, " d"], weight: Any) -> "IndirectInference":
        """Return the model with the variance at θ, and with θ as its start."""
        return eqx.tree_at(lambda model: model.start, self._with(self.simulated_covariance(theta), weight), theta)

    @property
    def _sample_size(self) -> int:
        return sum(column.size for column in jax.tree.leaves(self._sample))

    def _simulated(self, theta: Float[Array, " d"], words: UInt32[Array, "2"]) -> Float[Array, " m"]:
        return self.function(self.unravel(theta), jax.random.wrap_key_data(words, impl="threefry2x32"), self._sample)

    def _predicted(self, theta: Float[Array, " d"]) -> Float[Array, " m"]:
        return jax.vmap(self._simulated, (None, 0))(theta, self._keys).mean(axis=0)
