"""Clusters, in one way or in several."""

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass
from typing import cast

import numpy as np

from jaxgmm.core import ChunkedClusters, Fit, MultiWay, two_way
from jaxgmm.frames.data import Rows, warn_of_spellings
from jaxgmm.frames.fitting._stages import Sized, Stage
from jaxgmm.frames.fitting.dependence._indefinite import Indefinite
from jaxgmm.frames.fitting.dependence._kind import Groups, Kind, Sample, Way
from jaxgmm.runtime import in_class, size_class, standard_size

_FEW_CLUSTERS = 20  # below which the normal law is noticeably too narrow: t(19) has 6.5% beyond ±1.96


def clustering(cluster: Hashable | list[Hashable]) -> Kind:
    """A tuple is one column's name, as pandas allows."""
    names = cluster if isinstance(cluster, list) else [cluster]
    if not names or not all(isinstance(name, Hashable) and name is not None for name in names):
        raise TypeError("cluster takes the name of a column, or a list of names to cluster in several ways.")
    if repeated := [name for name in names if names.count(name) > 1]:
        raise ValueError(f"cluster names {repeated[0]!r} twice. Each way of clustering needs a column of its own.")
    return ByCluster(names[0]) if len(names) == 1 else ByWays(tuple(names))


@dataclass(frozen=True)
class ByCluster(Kind):
    """Independent clusters of observations or units."""

    column: Hashable
    feature, has_few_groups = "cluster", True

    @property
    def clusters(self) -> tuple[Hashable, ...]:
        return (self.column,)

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        return {}

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        if (totals := sample.rows.table.totals) and (sizes := totals.clusters) is not None:
            warn_of_spellings(sizes.index, "clusters")
            model = sample.model.then(ChunkedClusters, in_class(sizes.to_numpy(sample.model.dtype)))
            return model, Groups(len(sizes), "clusters", sizes.index)
        index, labels = sample.rows.groups(self.column)
        model = sample.summed(index, Sized.count(len(labels)), standard_size(np.bincount(index).max(), 8))
        return model, Groups(len(labels), "clusters", labels)

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        codes = np.empty(0, int) if rows.table.is_chunk else np.asarray(model.value.index)[rows.owner]
        yield Way(str(groups), codes, groups.labels)

    def describe(self, fit: Fit, groups: Groups) -> str:
        return f"clustered by {self.column}"

    def counts(self, groups: Groups) -> dict[str, int]:
        return {"Clusters": groups.count}


@dataclass(frozen=True)
class ByWays(Indefinite):
    """Rows may be correlated if they share a cluster in any of several ways."""

    names: tuple[Hashable, ...]
    engine, feature = MultiWay, "several clusters"
    remedy = "cluster one way"

    @property
    def title(self) -> str:
        return "two-way clustered" if len(self.names) == 2 else f"{len(self.names)}-way clustered"

    @property
    def clusters(self) -> tuple[Hashable, ...]:
        return self.names

    def conflicts(self, inference: str, is_panel: bool, has_copies: bool) -> dict[str, bool]:
        return {
            f"The fixed-G laws do not hold for {self.title} errors. Use inference='large_g', with "
            "small_sample=True.": inference != "large_g"
        }

    def read(self, sample: Sample) -> tuple[Stage, Groups]:
        sample = sample.by_cell()
        indices, labels = zip(*map(sample.rows.groups, self.names), strict=True)
        fewest = min(labels, key=len)
        if len(fewest) < 2:
            raise ValueError(f"Column {fewest.name!r} has only one cluster in the rows used. Remove it from cluster.")
        is_plain = len(self.names) == 2 and sample.cells is not None and sample.cells.is_plain_regression
        ways = two_way(*indices).changed(clips_eigenvalues=is_plain)
        extended = [sample.for_each_row(np.asarray(way)) for way in ways.labels]
        exact = ways.changed(labels=tuple(way.exact for way in extended))
        padded = ways.changed(labels=tuple(way.value for way in extended), counts=tuple(map(size_class, ways.counts)))
        return sample.model, Groups(len(fewest), "clusters in the fewest way", dependence=Sized(exact, padded))

    def ways(self, model: Stage, rows: Rows, groups: Groups) -> Iterator[Way]:
        for name in self.names:
            index, labels = rows.table.codes(name, rows.owner >= 0)
            yield Way(f"{len(labels):,} clusters of {name!r}", index, labels, is_alone=False)

    def lacks_groups(self, groups: Groups, needed: int) -> bool:
        return False  # the other ways add to the rank

    def cautions(self, fit: Fit, groups: Groups, names: Sequence[str], small_sample: bool) -> Iterator[str]:
        yield from super().cautions(fit, groups, names, small_sample)
        if groups.count < _FEW_CLUSTERS and not small_sample:
            yield (
                f"Clustering in several ways needs many clusters in each, but one has only {groups.count}, so tests "
                f"will over-reject. small_sample=True uses the t({groups.count - 1}) law, which helps in part."
            )

    def _repair(self, fit: Fit) -> str:
        if not cast(MultiWay, fit.moments.dependence).clips_eigenvalues:
            return super()._repair(fit)
        return (
            "Its negative eigenvalues were set to zero (Cameron, Gelbach and Miller 2011). The errors then depend on "
            "the regressors' units, which those of iv() on the same formula do not"
        )

    def describe(self, fit: Fit, groups: Groups) -> str:
        *others, last = (f"by {name}" for name in self.names)
        return f"clustered {'two' if len(self.names) == 2 else len(self.names)} ways, {', '.join(others)} and {last}"

    def counts(self, groups: Groups) -> dict[str, int]:
        return {"Clusters, fewer way": groups.count}
