"""The user's optax optimiser, wrapped to run in coordinates that undo the scaling of the problem."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._linalg import epsilon
from jaxgmm.core._small import inner, length
from jaxgmm.core.search._problem import Point
from jaxgmm.core.tracing import select

_STEPS_PER_FRAME = 100


class Frame(NamedTuple):
    """Coordinates v, for the parameters `origin` + `axes` v, with the user's optimiser's place and state in them."""

    origin: Float[Array, " k"]
    axes: Float[Array, "k k"]
    reach: Float[Array, ""]
    """The change in the residual over one unit."""
    position: Float[Array, " k"]
    inner: Any
    age: Int[Array, ""]


class Framed(NamedTuple):
    point: Point
    stuck: Bool[Array, ""]
    frame: Frame
    caution: Float[Array, ""]
    """Shrinks the frames after a step to where the moments are not finite."""


def framed(optimizer: Any, blank: Point) -> Any:
    """Run `optimizer` where the Hessian is near the identity and the optimum about one unit away.

    It starts afresh in a new frame when the gradient has shrunk a hundredfold, or the frame is old.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def frame_at(point: Point, caution: Float[Array, ""], age: int) -> Frame:
        reach, origin = caution * length(point.pull), jnp.zeros_like(point.params)
        inner_state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(origin))
        return Frame(point.params, reach * point.root.T, reach, origin, inner_state, jnp.int32(age))

    def init(params: Float[Array, " k"]) -> Framed:
        one = jnp.ones((), params.dtype)
        return Framed(blank, jnp.array(False), frame_at(blank, one, -1), one)

    def update(
        _gradient: Array,
        state: Framed,
        params: Float[Array, " k"],
        *,
        trial: Point,
        value_fn: Callable[[Float[Array, " k"]], Float[Array, ""]],
        **_: Any,
    ) -> tuple[Float[Array, " k"], Framed]:
        first, old = state.frame.age < 0, state.frame.age >= _STEPS_PER_FRAME
        point = select(trial.finite | first, trial, state.point)

        def slope_in(frame: Frame) -> Float[Array, " k"]:
            return inner(inner(frame.axes.T, point.slopes.T), point.residual) / frame.reach**2

        arrived = length(slope_in(state.frame)) < 0.01
        caution = jnp.where(trial.finite, jnp.minimum(state.caution * (1 + (arrived | old)), 1), state.caution / 4)
        renew = first | old | arrived | ~trial.finite
        if trial.held is not None:  # a bound has cut the step short, or holds other parameters
            missed = inner(trial.slopes.T, params - state.frame.origin - state.frame.axes @ state.frame.position)
            renew |= (trial.held != state.point.held).any() | (length(missed) > 0.01 * state.frame.reach)
        frame = select(renew, frame_at(point, caution, 0), state.frame)
        slope, height = slope_in(frame), point.value / frame.reach**2

        def height_at(position: Float[Array, " k"]) -> Float[Array, ""]:
            return value_fn(frame.origin + frame.axes @ position) / frame.reach**2

        move, inner_state = optimizer.update(
            slope, frame.inner, frame.position, value=height, grad=slope, value_fn=height_at
        )
        frame = frame._replace(position=frame.position + move, inner=inner_state, age=frame.age + 1)
        stuck = (old & (point.params == state.frame.origin).all()) | (caution < epsilon(caution))
        target = frame.origin + frame.axes @ frame.position
        return jnp.where(jnp.isfinite(target), target - params, 0), Framed(point, stuck, frame, caution)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
