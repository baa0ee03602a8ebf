"""Su, Zhang and Wei (2016), section 5: size and power of tests of strict exogeneity.

    y_t = x_t + δ x_{t+s} + α + u_t,        x_t = −1 + 0.5 x_{t−1} + α + ε_t
    u_t = √(0.1 + 0.25 x_t²) (e_t + 0.3 e_{t−1})

α has mean 1 and standard deviation 0.25, ε and e are standard normal, and x starts at 0.5 in period 1 − T.
"""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

import jaxgmm as jg
from jaxgmm import models

REPLICATIONS, DRAWS = 500, 400
TRANSFORMS: dict[str, Any] = {"FE": "within", "FD": "first_difference"}


def draw_panel(
    key: PRNGKeyArray, units: int, periods: int, shift: ArrayLike, delta: ArrayLike
) -> tuple[Float[Array, "N T"], Float[Array, "N T 1"]]:
    """Return y and x for t = 1 … T. x is drawn for t = 2 − T … 2T, which covers every shift."""
    effect_key, x_key, error_key = jax.random.split(key, 3)
    alpha = 1 + 0.25 * jax.random.normal(effect_key, (units,))

    def advance(last: Array, shock: Array) -> tuple[Array, Array]:
        x = -1 + 0.5 * last + alpha + shock
        return x, x

    path = jax.lax.scan(advance, jnp.full_like(alpha, 0.5), jax.random.normal(x_key, (3 * periods - 1, units)))[1]
    x, shifted = (jax.lax.dynamic_slice_in_dim(path, periods - 1 + s, periods) for s in (0, shift))
    e = jax.random.normal(error_key, (periods + 1, units))
    u = jnp.sqrt(0.1 + 0.25 * x**2) * (e[1:] + 0.3 * e[:-1])
    return (x + delta * shifted + alpha + u).T, x.T[..., None]


def experiment(
    key: PRNGKeyArray, units: int, periods: int, shifts: Int[Array, " designs"], deltas: Float[Array, " designs"]
) -> dict[str, Float[Array, " designs"]]:
    """Return bootstrap p-values by "transform test". All the designs share one draw of x, u and the multipliers."""
    data_key, bootstrap_key = jax.random.split(key)

    def one_design(shift: Array, delta: Array) -> dict[str, Array]:
        y, x = draw_panel(data_key, units, periods, shift, delta)
        pvalues = {}
        for name, transform in TRANSFORMS.items():
            test = models.strict_exogeneity(y, x, bootstrap_key, transform=transform, draws=DRAWS)
            pvalues |= {f"{name} sup_wald": test.pval, f"{name} wooldridge": test.wooldridge.pval}
        return pvalues

    return jax.vmap(one_design)(shifts, deltas)


def simulate_cells(cells: pd.DataFrame, simulate: Callable[..., jg.Simulation]) -> Iterator[tuple[Hashable, Any]]:
    for _, rows in cells.fillna({"s": 0}).groupby(["N", "T"]):
        cell = rows.iloc[0]
        designs, positions = np.unique(rows[["s", "delta"]], axis=0, return_inverse=True)
        shifts, deltas = designs[:, 0].astype(int), designs[:, 1]
        run = simulate(experiment, units=int(cell["N"]), periods=int(cell["T"]), shifts=shifts, deltas=deltas)
        for (label, row), position in zip(rows.iterrows(), positions.ravel(), strict=True):
            rates: Any = run.select(f"{row['transform']} {row['test']}").rejection_rate()
            yield label, [part[position] for part in rates]
