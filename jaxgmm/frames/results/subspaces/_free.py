"""Between all the parameters, which the user names and sees, and the free ones, which the engine estimates."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core.restricted import OfFree, Subspace
from jaxgmm.frames.fitting import Description, Settings
from jaxgmm.frames.results._estimates import check_term
from jaxgmm.inference import Estimate, Restrictions, delta_method

_CANCELLED = 1e-12  # of the terms of a sum of coefficients, below which it is zero but for rounding


def product(left: Float[np.ndarray, "a b"], right: Float[np.ndarray, "b c"]) -> Float[np.ndarray, "a c"]:
    """Multiply coefficients, and keep exact the zeros that say which parameters are involved."""
    result = left @ right
    return np.where(np.abs(result) <= _CANCELLED * (np.abs(left) @ np.abs(right)), 0, result)


def narrowed(
    about: Description, settings: Settings, part: Subspace, origin: Any, conventions: Mapping[str, str]
) -> tuple[Description, Settings]:
    """Describe a model on a `part` of its free parameters. `origin` is that of the result, among all parameters."""
    basis, free = part.basis, part.free
    if about.subspace is not None:
        basis, free = product(about.subspace.basis, basis), tuple(about.subspace.free[at] for at in free)
    names = tuple(about.names[at] for at in part.free)
    is_endogenous = (part.basis != 0).T @ np.array([name not in about.exogenous for name in about.names])
    about = replace(
        about,
        names=names,
        whole=about.unrestricted,
        subspace=Subspace(origin, basis, free),
        exogenous={name for name, is_left_out in zip(names, is_endogenous, strict=True) if not is_left_out},
        conventions={**about.conventions, **conventions},
    )
    bounds = None if settings.bounds is None else tuple(map(part.take, settings.bounds))
    return about, replace(
        settings, bounds=bounds, starts=None if settings.starts is None else part.take(settings.starts)
    )


def check_free(term: object, about: Description) -> None:
    check_term(term, about.unrestricted.names)
    if term not in about.names:
        raise ValueError(
            f"{term} is fixed, or follows from a restriction. The free parameters are: {', '.join(about.names)}."
        )


def in_whole(estimate: Estimate, subspace: Subspace) -> Estimate:
    """Return the estimate of all the parameters."""
    basis = jnp.asarray(subspace.basis, estimate.params.dtype)
    return Estimate(estimate.status, subspace(estimate.params), delta_method(basis, estimate.cov), ~basis.any(axis=-1))


def among_free(
    restrictions: Restrictions, about: Description, subspace: Subspace | None, run: Callable[..., Any]
) -> Restrictions:
    """Write h(θ) = r as restrictions on the free parameters. `subspace` is the description's, but may be traced."""
    function, value = restrictions
    if about.subspace is None:
        return restrictions
    if callable(function):
        return Restrictions(OfFree(function, subspace), value)
    matrix = as_matrix(restrictions, len(about.unrestricted.names))
    on_free = product(matrix, about.subspace.basis)
    if not on_free.any(axis=1).all():
        raise ValueError(
            "A restriction concerns only what is fixed or restricted already, so it repeats or contradicts that. "
            f"The free parameters are: {', '.join(about.names)}."
        )
    return Restrictions(on_free, run(_beyond_origin, matrix, value, subspace))


def as_matrix(restrictions: Restrictions, count: int) -> Float[np.ndarray, "p d"]:
    matrix, value = np.atleast_2d(np.asarray(restrictions.function)), restrictions.value
    if matrix.ndim != 2 or matrix.shape[1] != count or not len(matrix) or not np.isfinite(matrix).all():
        raise ValueError(f"The restriction matrix needs {count} finite columns, one a parameter, not {matrix.shape}.")
    if value.size not in (1, len(matrix)):
        raise ValueError(f"value needs one number, or one for each of {len(matrix)} restrictions, not {value.size}.")
    return matrix


def _beyond_origin(matrix: Float[Array, "p d"], value: Array, subspace: Subspace) -> Float[Array, " p"]:
    return jnp.ravel(value) - jnp.asarray(matrix) @ subspace.origin
