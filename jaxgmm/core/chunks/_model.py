"""A model in chunks, and a function of any model as a sum over them."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core._errors import EstimationError
from jaxgmm.core._model import Clustered, Model
from jaxgmm.core._tabulated import Tabulated
from jaxgmm.core.chunks._sums import ByCluster, Handle, Pooled, partial_sum, unmarked
from jaxgmm.core.tracing import Program

Chunk = tuple[Model, Int[Array, " n"] | None, int]
"""The model of some rows, their clusters numbered from 0, and a bound on how many those are."""


class Chunked(Model):
    """Rows that a source holds. A weight applies to all of them, and only sums over them can be had."""

    handle: Handle
    example: Model
    """The model of a row or two."""
    start: Float[Array, " d"]
    sizes: Float[Array, " 1"]
    in_use: Bool[Array, " m"] | None = None
    changes: tuple[Callable[[Model], Model], ...] = ()
    """Applied in turn to each chunk's model."""

    @property
    def linear(self) -> bool:
        return self.example.linear

    @property
    def width(self) -> int:
        return example_of(self).width

    @property
    def active(self) -> Bool[Array, " m"]:
        return super().active if self.in_use is None else self.in_use

    @property
    def footprint(self) -> int:
        return 1

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "n m"]:
        raise EstimationError("This needs the moments of every row at once, but the data are read in chunks.")

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " 1"]) -> Float[Array, " m"]:
        return weights[0] * over_chunks(_total, self, theta)

    def first_covariance(self, weights: Float[Array, " 1"]) -> Float[Array, "m m"]:
        example = example_of(self)
        constant = example.first_covariance(jnp.zeros_like(example.sizes))
        return constant + weights[0] * over_chunks(_first_terms, self) if _weights_rows(example) else constant

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " 1"]) -> Float[Array, ""]:
        variance = over_chunks(_error_variance, self, theta)
        if variance.ndim:
            raise EstimationError("A homoskedastic system cannot be fitted in chunks. Use a robust covariance.")
        return variance + 0 * weights[0]


class ChunkedClusters(Clustered):
    """Clusters of such rows. Their sums are a table to which each chunk adds, so a cluster may lie in any of them."""

    def __init__(self, model: Model, sizes: Float[Array, " G"]):
        self.inner, self.start, self.sizes = model, model.start, sizes
        self.index = self._order = None  # pyright: ignore[reportAttributeAccessIssue]
        self._largest, self._in_equal_runs = 0, False

    @property
    def footprint(self) -> int:
        return 1

    def cluster_sums(self, theta: Float[Array, " d"]) -> Float[Array, "G m"]:
        return over_chunks(_cluster_sums, self, theta)

    def total(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, " m"]:
        return Model.total(self, theta, weights)

    def first_covariance(self, weights: Float[Array, " G"]) -> Float[Array, "m m"]:
        return self.inner.first_covariance(_common(weights))

    def error_variance(self, theta: Float[Array, " d"], weights: Float[Array, " G"]) -> Float[Array, ""]:
        return self.inner.error_variance(theta, _common(weights))


def chunks_of(model: Any) -> Chunked | None:
    """Return the chunks that a model is, or rests on."""
    return model if model is None or isinstance(model, Chunked) else chunks_of(getattr(model, "inner", None))


def lacks_terms(model: Any) -> bool:
    """Whether the terms of Ω are rows in chunks, so that `cluster_sums` cannot be had."""
    if model is None or isinstance(model, Chunked | ChunkedClusters):
        return isinstance(model, Chunked)
    return lacks_terms(getattr(model, "inner", None))


def over_chunks(function: Callable[..., Any], model: Model, *args: Any) -> Any:
    """Return function(model, *args), which must be a sum over the model's rows. In chunks, it is summed over them.

    There the function must be at module level, and can mark its results as `ByCluster`, `Largest` or `Pooled`.
    """
    chunks = chunks_of(model)
    if chunks is None:
        return unmarked(function(model, *args))
    example = chunks.example, jnp.zeros(chunks.example.sizes.shape, jnp.int32), 1
    return partial_sum(chunks.handle, example, model.sizes.size, _on_chunk, function, _outline(model), *args)


def example_of(model: Model) -> Model:
    """Return the model, or if it is in chunks the same on a row or two: for what its kind and shapes tell."""
    chunks = chunks_of(model)
    if chunks is None:
        return model
    return _filled(model, (chunks.example, jnp.zeros(chunks.example.sizes.shape, jnp.int32), 1))


def changed_rows(model: Model, change: Callable[[Model], Model]) -> Model:
    """Apply a change that treats each row by itself. It must be a pytree, as a `Partial` is."""
    chunks = chunks_of(model)
    return (
        change(model) if chunks is None else _with_chunks(model, _replaced(chunks, changes=(*chunks.changes, change)))
    )


def _on_chunk(chunk: Chunk, function: Callable[..., Any], outline: Model, *args: Any) -> Any:
    return function(_filled(outline, chunk), *args)


def _outline(model: Any) -> Any:
    """Keep what wraps the rows, without anything that depends on their number."""
    if isinstance(model, Chunked):
        return _replaced(model, handle=None, example=None, sizes=None, in_use=None)
    if isinstance(model, Tabulated):
        return _outline(model.inner)
    return _replaced(model, inner=_outline(model.inner), sizes=None)


def _filled(model: Any, chunk: Chunk) -> Model:
    rows, index, clusters = chunk
    if isinstance(model, Chunked):
        for change in model.changes:
            rows = change(rows)
        return rows
    inner = _filled(model.inner, chunk)
    if isinstance(model, ChunkedClusters):
        return Clustered(inner, jnp.asarray(index), clusters)
    return inner if isinstance(model, Tabulated) else _replaced(model, inner=inner, sizes=inner.sizes)


def _with_chunks(model: Any, chunks: Chunked) -> Model:
    return chunks if isinstance(model, Chunked) else _replaced(model, inner=_with_chunks(model.inner, chunks))


def _replaced(model: Any, **fields: Any) -> Any:
    twin = object.__new__(type(model))
    vars(twin).update(vars(model), **fields)
    return twin


def _common(weights: Float[Array, " G"]) -> Float[Array, " 1"]:
    """Only the moments are kept by cluster, so any other sum is NaN under unequal weights."""
    return jnp.where((weights == weights[0]).all(), weights[:1], jnp.nan)


def _weights_rows(model: Model) -> bool:
    """Whether the first weight depends on the data, and so takes a pass over them."""
    return Program.of(model.first_covariance, model.sizes).results[0].varies


def _total(model: Model, theta: Float[Array, " d"]) -> Float[Array, " m"]:
    return model.total(theta, jnp.ones_like(model.sizes))


def _first_terms(model: Model) -> Float[Array, "m m"]:
    return model.sample_covariance - model.first_covariance(jnp.zeros_like(model.sizes))


def _error_variance(model: Model, theta: Float[Array, " d"]) -> Pooled:
    return Pooled(model.error_variance(theta, jnp.ones_like(model.sizes)))


def _cluster_sums(model: Model, theta: Float[Array, " d"]) -> ByCluster:
    return ByCluster(model.cluster_sums(theta))
