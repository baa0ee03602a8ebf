"""Any `Dependence` that is given as `hac`: Conley's, or the user's own."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxgmm.core import Dependence, Fit
from jaxgmm.frames.data import Rows
from jaxgmm.frames.fitting._stages import Stage
from jaxgmm.frames.fitting.dependence._indefinite import Indefinite
from jaxgmm.frames.fitting.dependence._kind import Groups, Sample, Way
from jaxgmm.runtime import fingerprint, precision, to_host, trace_afresh

_FEW_NEIGHBOURHOODS = 10  # a 5% test on so many independent clusters rejects about 10%


@dataclass(frozen=True)
class ByPlace(Indefinite):
    """Rows that agree in the dependence's columns are one place. It says which places are correlated."""

    given: Dependence
    feature, remedy = "hac=Dependence", "correlate fewer rows"

    @property
    def title(self) -> str:
        return type(self.given).__name__

    @property
    def columns(self) -> dict[Hashable, str]:
        return dict.fromkeys(self.given.columns, "hac")

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        return {
            f"The fixed-G laws do not hold for {self.title}. Use inference='large_g'.": inference != "large_g",
            f"Give center to the call, not to {self.title}. It takes no generalised inverse.": (
                self.given.center or self.given.generalized_inverse
            ),
            f"{self.title} names no columns, so it cannot place the copies that frequency weights stand for. Repeat "
            "the rows instead.": has_copies and not self.columns,
        }

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        sample = sample.by_cell()
        filled = np.unique(sample.rows.owner[sample.rows.owner >= 0])
        coded = [sample.rows.groups(name) for name in self.given.columns]
        keys = np.column_stack([index[filled] for index, _ in coded] or [filled])
        distinct, found = np.unique(keys, axis=0, return_inverse=True)
        place = np.zeros(sample.length, int)
        place[filled] = found.ravel()
        with precision(sample.model.dtype):
            dependence = self.given.read(*(np.asarray(labels[distinct[:, at]]) for at, (_, labels) in enumerate(coded)))
            dependence = self._checked(dependence, len(distinct), sample.model.dtype)
        return sample.summed(place, len(distinct)), Groups(len(distinct), "places", dependence=dependence)

    def _checked(self, dependence: Dependence, count: int, dtype: str) -> Dependence:
        """Also record what `smooth` computes, so that no program that was compiled for another one serves it."""
        if not isinstance(dependence, Dependence):
            raise TypeError(f"{self.title}.read must return a Dependence, not {type(dependence).__name__}.")
        left, right = np.random.default_rng(0).normal(size=(2, 1, count)).astype(dtype)
        try:
            program, _ = trace_afresh(type(dependence).smooth, dependence, left)
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"{self.title}.smooth fails on the {count:,} places in the rows used: {error} It must be a JAX "
                "function of the fields, and get what it needs of the data through columns and read."
            ) from error
        if [output.shape for output in program.out_avals] != [left.shape]:
            raise ValueError(f"{self.title}.smooth must return values @ k, which has the shape of values.")
        dependence = dependence.changed(fingerprint=fingerprint(program))
        of_left, of_right = to_host(dtype, type(dependence).smooth, dependence, np.vstack([left, right]))
        margin = np.finfo(dtype).eps ** 0.5 * np.linalg.norm(of_left)
        if not abs(of_left @ right[0] - of_right @ left[0]) <= margin:
            raise ValueError(f"{self.title}.smooth must return values @ k for a k that is finite and symmetric.")
        return dependence

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        yield from ()

    def cautions(self, fit: Fit, groups: Groups, names: Sequence[str], small_sample: bool) -> Iterator[str]:
        yield from super().cautions(fit, groups, names, small_sample)
        dtype = fit.final.params.dtype.name
        count = float(to_host(dtype, _neighbourhoods, fit.moments.dependence, fit.model.sizes))
        if count < _FEW_NEIGHBOURHOODS:
            yield (
                f"Under {self.title} each row is correlated with {1 / count:.0%} of the sample, as if there were "
                f"{count:.1f} clusters. The variance is then too small, and tests will over-reject. Correlate fewer "
                "rows, as with a shorter cutoff, or cluster by region, where the fixed-G laws allow for few clusters."
            )

    def describe(self, fit: Fit, groups: Groups) -> str:
        return fit.moments.dependence.describe()

    def counts(self, groups: Groups) -> dict[str, int]:
        return {"Places": groups.count} if self.columns else {}


def _neighbourhoods(dependence: Dependence, sizes: Float[Array, " G"]) -> Float[Array, ""]:
    """Return n² / Σ k_gh n_g n_h, which under equal clusters is their number."""
    shares = sizes / sizes.sum()
    return 1 / jnp.abs(dependence.smooth(shares[None])[0] @ shares)
