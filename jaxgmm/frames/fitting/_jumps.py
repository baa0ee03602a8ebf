"""Moments that jump as θ moves. Autodiff sees a slope of zero there, so standard errors miss the jumps.

Over an interval, a smooth moment's change is the integral of its slope. Where the two differ, the interval is
narrowed: a kink's share of the difference shrinks with it, and a jump's stays.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import EstimationError, Fit, Model, unclustered
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.frames.fitting._stages import Stage
from jaxgmm.frames.functions import Traced
from jaxgmm.runtime import to_host

_PIECES, _NARROWINGS = 8, 10
_MATTERS = 0.1  # of the moment's standard error
_REMEDY = (
    "Smooth the indicator or step function: write jax.nn.sigmoid((a - b) / h) for a > b, with a bandwidth h near "
    "the standard deviation of a times n**(-1/3)."
)


def jumps_at_estimate(fit: Fit, specification: Specification) -> Iterator[str]:
    """Look within a standard error of the estimate."""
    widths = np.sqrt(np.abs(np.diag(fit.unmasked_cov)))[None]
    if found := _search(specification.model, specification.about.names, np.asarray(fit.final.params), widths):
        yield f"{found}. Derivatives miss the jumps, so the standard errors and tests are wrong. {_REMEDY}"


@contextmanager
def blaming_jumps(model: Stage, names: Sequence[str]) -> Iterator[None]:
    """If the block fails, look for jumps around the start. There is no standard error, so try every scale."""
    try:
        yield
    except EstimationError as error:
        start = np.asarray(model.value.start)
        widths = 10.0 ** np.arange(-4, 7)[:, None] * np.where(start, np.abs(start), 1)
        if found := _search(model, names, start, widths):
            raise EstimationError(f"{found}, which derivatives miss. {_REMEDY} As it stands: {error}") from None
        raise


def _search(stage: Stage, names: Sequence[str], theta: np.ndarray, widths: Float[np.ndarray, "k d"]) -> str:
    if not _may_jump(stage):
        return ""
    model, dtype = unclustered(stage.value), stage.dtype
    spread = to_host(dtype, _spread, model, theta)
    for (_, at), width in np.ndenumerate(widths):
        with np.errstate(all="ignore"):
            moment = _jumping_moment(model, dtype, theta, at, width, spread)
        if moment is not None:
            return f"Moment {moment} (counting from 0) is not smooth: it jumps as {names[at]} moves"
    return ""


def _may_jump(part: Any) -> bool:
    """Find the user's functions in a stage, where other functions may wrap them."""
    if isinstance(part, Stage):
        return any(map(_may_jump, jax.tree.leaves(part.arguments)))
    return part.may_jump if isinstance(part, Traced) else hasattr(part, "function") and _may_jump(part.function)


def _jumping_moment(
    model: Model, dtype: str, theta: np.ndarray, at: int, width: float, spread: Float[np.ndarray, " m"]
) -> int | None:
    def survey(low: float, high: float) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        nodes = np.linspace(low, high, _PIECES + 1).astype(dtype)
        values, slopes = to_host(dtype, _along, model, theta, np.asarray(at), nodes)
        changes = np.diff(values, axis=0)
        return nodes, changes, changes - np.diff(nodes)[:, None] * (slopes[1:] + slopes[:-1]) / 2

    nodes, changes, defects = survey(theta[at] - width, theta[at] + width)
    missed = np.abs(defects.sum(axis=0))
    spread = np.where(np.isnan(spread), np.abs(changes).sum(axis=0), spread)  # a model may mask its sums on failure
    matters = (missed > _MATTERS * spread) & (missed > 0.02 * np.abs(changes.sum(axis=0)))
    eps = np.finfo(dtype).eps
    for moment in np.flatnonzero(matters):
        edges, sizes, before = nodes, np.abs(defects[:, moment]), np.inf
        for _ in range(_NARROWINGS):
            low, high = edges[sizes.argmax() :][:2]
            if high - low < 100 * eps * abs(low):
                break
            edges, _, narrower = survey(low, high)
            sizes, before = np.abs(narrower[:, moment]), sizes.max()
        if sizes.max() > max(0.4 * before, eps**0.5 * spread[moment] * (1e3 if dtype == "float64" else 1)):
            return int(moment)
    return None


def _spread(model: Model, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    return jnp.linalg.norm(model.cluster_sums(theta), axis=0)


def _along(model: Model, theta: Array, at: Array, nodes: Array) -> tuple[Float[Array, "k m"], Float[Array, "k m"]]:
    def total(value: Float[Array, ""]) -> Float[Array, " m"]:
        return model.total(theta.at[at].set(value), jnp.ones_like(model.sizes))

    return jax.lax.map(lambda value: jax.jvp(total, (value,), (jnp.ones_like(value),)), nodes)
