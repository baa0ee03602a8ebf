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

_STEPS_PER_FRAME = 100  # after which the Hessian at the frame's origin is taken to be out of date
_SMALL_GRADIENT = 0.01  # of its length at the origin. From there, an optimiser with a fixed rate would only circle
_BOUND_DEVIATION = 0.01  # units by which a bound may move a step, before the optimiser's own position counts as wrong
_SHRINK = 4  # divides the frame after a step to where the moments are not finite. Each sound frame doubles it again


class Frame(NamedTuple):
    """Coordinates v, for the parameters `origin` + `axes` v. The axes are `unit` L', where L'L = (J'J)⁻¹."""

    origin: Float[Array, " k"]
    axes: Float[Array, "k k"]
    unit: Float[Array, ""]
    """The change in the residual over one unit."""
    position: Float[Array, " k"]
    optimizer_state: Any
    age: Int[Array, ""]


class Framed(NamedTuple):
    point: Point
    stuck: Bool[Array, ""]
    frame: Frame
    step_size: Float[Array, ""]
    """A new frame's unit, as a share of the Gauss-Newton step."""


def framed(optimizer: Any, blank: Point) -> Any:
    """Run `optimizer` where the Hessian is near the identity and the optimum about one unit away.

    It starts afresh in a new frame when the gradient has shrunk a hundredfold, or the frame is old.
    """
    import optax

    optimizer = optax.with_extra_args_support(optimizer)

    def frame_at(point: Point, step_size: Float[Array, ""], age: int) -> Frame:
        unit, origin = step_size * length(point.whitened_gradient), jnp.zeros_like(point.params)
        inner_state = jax.tree.map(lambda leaf: jnp.asarray(leaf, jnp.result_type(leaf)), optimizer.init(origin))
        return Frame(point.params, unit * point.root.T, unit, origin, inner_state, jnp.int32(age))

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

        def gradient_in(frame: Frame) -> Float[Array, " k"]:
            return inner(inner(frame.axes.T, point.slopes.T), point.residual) / frame.unit**2

        is_near = length(gradient_in(state.frame)) < _SMALL_GRADIENT
        is_finite = trial.finite
        restored = jnp.minimum(state.step_size * (1 + (is_near | old)), 1)
        step_size = jnp.where(is_finite, restored, state.step_size / _SHRINK)
        renew = first | old | is_near | ~trial.finite
        if trial.held is not None:  # a bound has cut the step short, or holds other parameters
            deviation = inner(trial.slopes.T, params - state.frame.origin - state.frame.axes @ state.frame.position)
            renew |= (trial.held != state.point.held).any() | (length(deviation) > _BOUND_DEVIATION * state.frame.unit)
        frame = select(renew, frame_at(point, step_size, 0), state.frame)
        gradient, value = gradient_in(frame), point.value / frame.unit**2

        def value_at(position: Float[Array, " k"]) -> Float[Array, ""]:
            return value_fn(frame.origin + frame.axes @ position) / frame.unit**2

        move, inner_state = optimizer.update(
            gradient, frame.optimizer_state, frame.position, value=value, grad=gradient, value_fn=value_at
        )
        frame = frame._replace(position=frame.position + move, optimizer_state=inner_state, age=frame.age + 1)
        stuck = (old & (point.params == state.frame.origin).all()) | (step_size < epsilon(step_size))
        target = frame.origin + frame.axes @ frame.position
        return jnp.where(jnp.isfinite(target), target - params, 0), Framed(point, stuck, frame, step_size)

    return optax.GradientTransformationExtraArgs(init, update)  # pyright: ignore[reportArgumentType]
