"""Moments that jump as θ moves. Autodiff sees a slope of zero there, so standard errors miss the jumps.

Over a piece [a, b] of one parameter's axis, the trapezoid rule leaves a moment s the defect

    e = s(b) − s(a) − (b − a) (s′(a) + s′(b)) / 2.

It is of order (b − a)³ where s is smooth, and b − a at a kink, but at a jump it is the jump's height. So the piece with
the largest defect is divided again and again, and a defect that stays is a jump.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import EstimationError, Fit, Model, over_chunks, unclustered
from jaxgmm.frames.fitting._sharpness import find_sharpness
from jaxgmm.frames.fitting._specification import Specification
from jaxgmm.frames.fitting._stages import Stage, arguments_of
from jaxgmm.frames.functions import Traced
from jaxgmm.runtime import to_host

_PIECES, _DIVISIONS = 8, 10  # so the last piece is 1e-10 of the first interval, and holds at most one row's jump
_SCALES = 10.0 ** np.arange(-4, 7)  # times a starting value, whose size may be far from its parameter's
# The defects over the whole interval are followed up only if they add up to more than both of these:
_OF_SPREAD = 0.1  # of the moment's standard error. Less would hardly move a test
_OF_CHANGE = 0.02  # of the moment's change. Less means that the slope is right to 2%
_STAYS = 0.4  # of the defect one division earlier. A jump keeps all of it, and a kink about 1 / _PIECES
_LEAST_JUMP = {"float64": 1.5e-5, "float32": 3.5e-4}  # in standard errors: above rounding, and an inner solver's error
_NARROWEST = 100  # times the rounding of the parameter, below which the nodes are no longer even

_REMEDY = (
    "In gmm and the other calls on your own moments, derivatives='numerical' allows that. Or smooth the indicator or "
    "step function: write jax.nn.sigmoid((a - b) / h) for a > b, with a bandwidth h near the standard deviation of a "
    "times n**(-1/3)."
)


def jumps_at_estimate(fit: Fit, specification: Specification) -> Iterator[str]:
    """Look within a standard error of the estimate."""
    if specification.settings.is_numerical:
        return
    model, names = specification.model, specification.about.names
    widths = np.sqrt(np.abs(np.diag(fit.unmasked_cov)))[None]
    may_be_sharp = any(function.may_be_sharp for function in arguments_of(model, Traced))
    if found := _find(model, names, np.asarray(fit.final.params), widths):
        yield f"{found}. Derivatives miss the jumps, so the standard errors and tests are wrong. {_REMEDY}"
    elif may_be_sharp and (found := find_sharpness(fit, names, model.dtype)):
        yield f"{found}. A sigmoid that sharp acts as a jump, so the standard errors and tests are wrong. {_REMEDY}"


@contextmanager
def blaming_jumps(model: Stage, names: Sequence[str]) -> Iterator[None]:
    """If the block fails, look for jumps around the start. There is no standard error, so try every scale."""
    try:
        yield
    except EstimationError as error:
        start = np.asarray(model.value.start)
        if found := _find(model, names, start, np.outer(_SCALES, np.where(start, np.abs(start), 1))):
            raise EstimationError(f"{found}, which derivatives miss. {_REMEDY} As it stands: {error}") from None
        raise


def _find(stage: Stage, names: Sequence[str], theta: np.ndarray, widths: Float[np.ndarray, "k d"]) -> str:
    """Describe the first jump within one of the `widths` of θ, if there is any."""
    if not any(function.may_jump for function in arguments_of(stage, Traced)):
        return ""
    model, dtype = unclustered(stage.value), stage.dtype
    spreads = to_host(dtype, _spreads, model, theta)
    for (_, at), width in np.ndenumerate(widths):
        with np.errstate(all="ignore"):
            moment = _Axis(model, dtype, theta, at).jumping_moment(width, spreads)
        if moment is not None:
            return f"Moment {moment} (counting from 0) is not smooth: it jumps as {names[at]} moves"
    return ""


class _Survey(NamedTuple):
    nodes: Float[np.ndarray, " pieces+1"]
    changes: Float[np.ndarray, "pieces m"]
    defects: Float[np.ndarray, "pieces m"]


class _Axis(NamedTuple):
    """The moments as one parameter moves away from θ."""

    model: Model
    dtype: str
    theta: Float[np.ndarray, " d"]
    at: int

    def survey(self, low: float, high: float) -> _Survey:
        nodes = np.linspace(low, high, _PIECES + 1).astype(self.dtype)
        values, slopes = to_host(self.dtype, _along, self.model, self.theta, np.asarray(self.at), nodes)
        changes = np.diff(values, axis=0)
        return _Survey(nodes, changes, changes - np.diff(nodes)[:, None] * (slopes[1:] + slopes[:-1]) / 2)

    def jumping_moment(self, width: float, spreads: Float[np.ndarray, " m"]) -> int | None:
        whole = self.survey(self.theta[self.at] - width, self.theta[self.at] + width)
        missed, change = np.abs(whole.defects.sum(axis=0)), np.abs(whole.changes.sum(axis=0))
        spreads = np.where(np.isnan(spreads), np.abs(whole.changes).sum(axis=0), spreads)  # a failure may mask them
        for moment in np.flatnonzero((missed > _OF_SPREAD * spreads) & (missed > _OF_CHANGE * change)).tolist():
            if self.lasting_defect(whole, moment) > _LEAST_JUMP[self.dtype] * spreads[moment]:
                return moment
        return None

    def lasting_defect(self, survey: _Survey, moment: int) -> float:
        """Close in on the largest defect. Return it if it stays, and otherwise zero."""
        defects, earlier = np.abs(survey.defects[:, moment]), np.inf
        for _ in range(_DIVISIONS):
            low, high = survey.nodes[defects.argmax()], survey.nodes[defects.argmax() + 1]
            if high - low < _NARROWEST * np.finfo(self.dtype).eps * abs(low):
                break
            survey, earlier = self.survey(low, high), defects.max()
            defects = np.abs(survey.defects[:, moment])
        return defects.max() if defects.max() > _STAYS * earlier else 0


def _spreads(model: Model, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    return jnp.sqrt(over_chunks(_squares, model, theta))


def _squares(model: Model, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    return (model.cluster_sums(theta) ** 2).sum(axis=0)


def _along(model: Model, theta: Array, at: Array, nodes: Array) -> tuple[Float[Array, "k m"], Float[Array, "k m"]]:
    def total(value: Float[Array, ""]) -> Float[Array, " m"]:
        return model.total(theta.at[at].set(value), jnp.ones_like(model.sizes))

    return jax.lax.map(lambda value: jax.jvp(total, (value,), (jnp.ones_like(value),)), nodes)
