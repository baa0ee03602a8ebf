"""Instruments times the user's residuals, for one equation or a system."""

from collections.abc import Callable, Hashable, Mapping
from functools import partial
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_derivatives import SymbolicZero
from jax.scipy.linalg import block_diag
from jaxtyping import Array, ArrayLike, Bool, Float, Int, PyTree

from jaxgmm.core import Closure, Model, both_ways, is_guarded
from jaxgmm.models.own._function import FunctionModel, described
from jaxgmm.models.shared import take_rows

Residuals = Callable[[Float[Array, " d"], Any], Float[Array, " k"]]
"""From θ and one observation to its errors."""


class NonlinearIV(FunctionModel):
    """The moments z e(θ) of each equation in turn, with nonlinear two-stage least squares as the first step.

    Args:
        residual: `residual(theta, obs)` returns one observation's error, or for a system a dict of them. A complex
            error is the two equations "real" and "imag", or in a system "name.real" and "name.imag".
        data, start, vectorized, masked: as in `MomentFunction`.
        instruments: shape (n, m), with no constant added. For a system, a dict with a matrix for each equation.
        present: for a system, a dict that marks the rows of each equation. Its other rows may hold NaN.
    """

    _instruments: tuple[Float[Array, "n _"], ...]
    _present: Bool[Array, "n k"] | None
    _equations: tuple[Hashable, ...] | None = eqx.field(static=True)
    _vectorized: bool = eqx.field(static=True)
    _masked: bool = eqx.field(static=True)

    def __init__(
        self,
        residual: Callable[[Any, Any], Any],
        data: PyTree[ArrayLike],
        start: PyTree[ArrayLike],
        instruments: Float[ArrayLike, "n m"] | Mapping[Any, Float[ArrayLike, "n _"]],
        *,
        present: Mapping[Any, Bool[ArrayLike, " n"]] | None = None,
        vectorized: bool = False,
        masked: bool = False,
    ):
        self._equations = tuple(instruments) if isinstance(instruments, Mapping) else None
        blocks = list(map(jnp.asarray, instruments.values() if isinstance(instruments, Mapping) else [instruments]))
        self.function, self._vectorized = residual, vectorized
        self._masked = masked or (vectorized and present is not None)
        self._read(data, start, *blocks)
        for block in (block for block in blocks if block.ndim != 2 or len(block) != self.sizes.size):
            raise ValueError(f"instruments need shape ({self.sizes.size}, m), not {block.shape}.")
        self._present = None
        if present is not None:
            if not isinstance(present, Mapping) or set(present) != set(self._equations or ()):
                raise ValueError("present is for a system, and needs the same keys as instruments.")
            masks = [jnp.asarray(present[name], bool) for name in self._equations or ()]
            self._present = jnp.stack(masks, axis=1)
            blocks = [jnp.where(mask[:, None], block, 0) for mask, block in zip(masks, blocks, strict=True)]
        self._instruments = tuple(block.astype(self.start.dtype) for block in blocks)

    @property
    def width(self) -> int:
        return sum(block.shape[1] for block in self._instruments)

    @property
    def row_instruments(self) -> Float[Array, "m n"] | None:
        return self._instruments[0].T if self._equations is None and type(self) is NonlinearIV else None

    def take(self, rows: Int[Array, " k"]) -> Model | None:
        return None if self._vectorized else take_rows(self, rows, lambda m: (m.data, m._instruments, m._present))

    def residuals(self, theta: Float[Array, " d"]) -> Float[Array, "n ..."]:
        """Return the errors: for a system a column an equation, with zeros in the rows that it lacks."""
        return self._errors(theta)[:, 0] if self._equations is None else self._errors(theta)

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        errors = self._errors(theta)
        return jnp.hstack([block * errors[:, k, None] for k, block in enumerate(self._instruments)])

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, " m"]:
        if self._vectorized:
            return self._instrumented(self._errors(theta), weights)
        row = jax.tree.map(lambda column: jax.ShapeDtypeStruct(column.shape[1:], column.dtype), self.data)
        # JAX would not differentiate a custom rule in the values that the user's function closes over.
        return _total(self, [Closure.of(part, theta, row) for part in self._parts()], theta, weights)

    def first_covariance(self, weights: Float[Array, " n"]) -> Float[Array, "m m"]:
        return block_diag(*((block.T * weights) @ block for block in self._instruments))

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " n"]) -> Float[Array, "..."]:
        """Return σ². A system has no one variance, so return its Ω, with the blocks σ_kl Z_k'Z_l."""
        errors = self._errors(theta)
        present = jnp.ones_like(errors) if self._present is None else self._present.astype(errors.dtype)
        shared = (present.T * weights) @ present
        variances = (errors.T * weights) @ errors / jnp.where(shared == 0, 1, shared)
        if len(variances) == 1:
            return variances[0, 0]
        equation = np.repeat(np.arange(len(variances)), [block.shape[1] for block in self._instruments])
        stacked = jnp.hstack(self._instruments)
        return variances[np.ix_(equation, equation)] * ((stacked.T * weights) @ stacked)

    def _errors(self, theta: Float[Array, " d"]) -> Float[Array, "n k"]:
        if self._vectorized:
            return self._where_present(both_ways(self._called, self._masked)(theta, self.data))
        return self._where_present(self._by_row(self._parts(), theta))

    def _where_present(self, errors: Float[Array, "n k"]) -> Float[Array, "n k"]:
        return errors if self._present is None else jnp.where(self._present, errors, 0)

    def _parts(self) -> list[Residuals]:
        """One function for all equations, or one for each if they have different rows."""
        if self._present is None:
            return [self._called]
        return [partial(self._called, equations=slice(k, k + 1)) for k in range(len(self._instruments))]

    def _by_row(
        self, parts: list[Residuals], theta: Float[Array, " d"], transform: Callable = lambda function: function
    ) -> Float[Array, "n k ..."]:
        """Apply a transform of the residuals to each row. An equation reads one of its rows where it has none."""

        def on(data: Any, part: Residuals) -> Float[Array, "n _ ..."]:
            function = both_ways(lambda theta, obs: part(theta, obs), self._masked)
            return jax.vmap(transform(function), (None, 0))(theta, data)

        def filled(present: Bool[Array, " n"]) -> Any:
            return jax.tree.map(lambda x: jnp.where(present, x.T, x[present.argmax()].T[..., None]).T, self.data)

        if self._present is None:
            return on(self.data, parts[0])
        return jnp.concatenate(
            [on(filled(mask), part) for mask, part in zip(self._present.T, parts, strict=True)], axis=1
        )

    def _called(self, theta: Float[Array, " d"], obs: Any, equations: slice = slice(None)) -> Float[Array, "... k"]:
        found, names = real_equations(self.function(self.unravel(theta), obs)), self._equations
        if names is not None and not (isinstance(found, Mapping) and set(found) == set(names)):
            returned = list(found) if isinstance(found, Mapping) else described(found)
            raise ValueError(f"The residual function must return a dict of {list(names)}, but returned {returned}.")
        if names is None and isinstance(found, Mapping):
            raise ValueError(f"The residuals are the equations {list(found)}. Give instruments as a dict of those.")
        errors: list[Any] = [found] if names is None else [found[name] for name in names[equations]]
        shape = self.sizes.shape * self._vectorized
        for error in (x for x in errors if not eqx.is_array(x) or np.shape(x) not in (shape, (*shape, 1))):
            raise ValueError(
                f"The residual function must return one number for each observation, but returned {described(error)}. "
                "Leave the instruments out of it. For a system, return a dict with an entry for each equation."
            )
        return jnp.stack([jnp.reshape(error, shape).astype(theta.dtype) for error in errors], axis=-1)

    def _instrumented(self, values: Float[Array, "n k ..."], weights: Float[Array, " n"]) -> Float[Array, "m ..."]:
        products = [(values[:, k].T * weights) @ block for k, block in enumerate(self._instruments)]
        return jnp.concatenate(products, axis=-1).T


def real_equations(found: Any) -> Any:
    """Make two equations of each complex residual."""
    named = found if isinstance(found, Mapping) else {None: found}
    equations = {name: part for key, error in named.items() for name, part in equations_of(key, error).items()}
    return equations.get(None, equations)


def equations_of(name: Hashable, error: Any) -> dict[Hashable, Any]:
    """A lone residual has the name None."""
    if not (eqx.is_array(error) and jnp.iscomplexobj(error)):
        return {name: error}
    prefix = "" if name is None else f"{name}."
    return {f"{prefix}real": error.real, f"{prefix}imag": error.imag}


def _gradients(residuals: Residuals) -> Callable[[Array, Any], Array]:
    """Go backward. Behind a `jnp.where` only one of the two directions may be finite."""

    def of_row(theta: Float[Array, " d"], obs: Any) -> Float[Array, "k d"]:
        backward = jax.jacrev(residuals)(theta, obs)
        if not is_guarded(residuals, theta, obs):
            return backward
        forward = jax.jacfwd(residuals)(theta, obs)
        return jnp.where(jnp.isfinite(forward), forward, backward)

    return of_row


def _plain_total(
    model: NonlinearIV, parts: list[Residuals], theta: Float[Array, " d"], weights: Float[Array, " n"]
) -> Float[Array, " m"]:
    return model._instrumented(model._where_present(model._by_row(parts, theta)), weights)


_total = jax.custom_jvp(_plain_total)


@partial(_total.defjvp, symbolic_zeros=True)
def _differentiate_total(primals: tuple[Any, ...], tangents: tuple[Any, ...]) -> tuple[Array, Array]:
    """One backward pass gives each row's gradient, however many parameters there are. Γ is Z' times those."""
    model, parts, theta, weights = primals
    (leaves, structure), changes = jax.tree.flatten(primals), jax.tree.leaves(tangents)
    moving = {at: change for at, change in enumerate(changes) if not isinstance(change, SymbolicZero)}
    if len(moving) == 1 and not isinstance(tangents[2], SymbolicZero):
        return _total(*primals), model._instrumented(model._by_row(parts, theta, _gradients), weights) @ tangents[2]

    def of_moving(values: dict[int, Array]) -> Float[Array, " m"]:
        return _plain_total(*structure.unflatten(values.get(at, leaf) for at, leaf in enumerate(leaves)))

    return jax.jvp(of_moving, ({at: leaves[at] for at in moving},), (moving,))
