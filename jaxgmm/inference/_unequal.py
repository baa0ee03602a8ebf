"""The fixed-G limit of the Wald and J statistics when clusters differ in size."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from jaxgmm.core import WORKING_SIZE, Weight

DRAWS = 20_000


def simulate_limit(
    sizes: Float[Array, " G"], restrictions: int, surplus: Bool[Array, " q"], key: PRNGKeyArray
) -> tuple[Float[Array, " draws"], Float[Array, " draws"]]:
    """Draw the limits of p·F and J: Hwang (2020), Proposition B.5. `surplus` marks the q restrictions in use.

    Cluster g contributes √λ_g B_g, with share λ_g and standard normal B_g. Whitening the total by the centred
    covariance, with the q coordinates first, leaves J in their squares and p·F in the other p.
    """
    shares = jnp.sort(sizes)[:, None] / sizes.sum()  # sorted, so that the clusters' order does not matter
    active = jnp.concatenate([surplus, jnp.ones(restrictions, bool)])
    # Each cluster gets the normal draws that it would get if there were no empty ones.
    count = jnp.count_nonzero(sizes)
    places = jnp.maximum(jnp.arange(sizes.size) - (sizes.size - count), 0)[:, None] + count * jnp.arange(active.size)

    def draw(key: PRNGKeyArray) -> tuple[Float[Array, ""], Float[Array, ""]]:
        sums = jnp.sqrt(shares) * jax.random.normal(key, (places.size,), sizes.dtype)[places]
        total = sums.sum(axis=0)
        centred = sums - shares * total
        squares = Weight(centred.T @ centred, active).whiten(total) ** 2
        return squares[surplus.size :].sum(), squares[: surplus.size].sum()

    at_once = min(100, max(1, WORKING_SIZE // (sizes.size * active.size)))
    return jax.lax.map(draw, jax.random.split(key, DRAWS), batch_size=at_once)


def sizes_matter(sizes: Float[np.ndarray, " G"], surplus: int) -> bool:
    """Whether clusters are so unequal that a 5% fixed-G test of the moments would reject over about 6% of the time.

    With shares λ_g, each of the 1 + q variances in such a test is as noisy as if it came from 1 / Σλ² equal clusters.
    """
    shares = sizes / sizes.sum()
    return (1 + surplus) * (shares @ shares - 1 / sizes.size) > 0.05
