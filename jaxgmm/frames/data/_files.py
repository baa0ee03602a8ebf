"""A pyarrow dataset, as consecutive rows of which any stretch can be read. pyarrow does the reading."""

from collections.abc import Hashable, Iterator, Sequence
from contextlib import contextmanager
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

Stamps = dict[str, tuple[int | None, int | None]]
"""The size and time of each file."""
_BATCH = 50_000  # rows


def is_dataset(data: Any) -> bool:
    return any(kind.__module__.startswith("pyarrow") and kind.__name__ == "Dataset" for kind in type(data).__mro__)


class Files:
    def __init__(self, dataset: Any, stamps: Stamps | None = None) -> None:
        self.dataset, self.names = dataset, pd.Index(dataset.schema.names)
        self.stamps = self._stamps() if stamps is None else stamps
        self.check_unchanged()

    def __len__(self) -> int:
        return int(self._ends[-1]) if len(self._ends) else 0

    def check_unchanged(self) -> None:
        for path, stamp in self._stamps().items():
            if stamp[0] is None:
                raise ValueError(f"The file {path} no longer exists. Restore it, or open the dataset again.")
            if stamp != self.stamps[path]:
                raise ValueError(f"The file {path} has changed since the fit read it. Fit again.")

    def read(self, bounds: np.ndarray, names: Sequence[Hashable]) -> Iterator[dict[Hashable, pd.Series]]:
        """Yield these columns for the rows from each bound to the next."""
        import pyarrow

        batches, rest = self._batches(int(bounds[0]), list(names)), []
        for length in np.diff(bounds).tolist():
            while sum(map(len, rest)) < length:
                rest.append(next(batches))
            table = pyarrow.Table.from_batches(rest)
            rest = table.slice(length).to_batches()
            yield {name: table[name].slice(0, length).to_pandas().rename(name) for name in names}

    def row(self, number: int) -> str:
        at = int(np.searchsorted(self._ends, number, "right"))
        return f"row {number - (self._ends[at - 1] if at else 0)} of {_name(self._fragments[at])}"

    def _batches(self, start: int, names: list[Any]) -> Iterator[Any]:
        first = int(np.searchsorted(self._ends, start, "right"))
        skipped = start - (int(self._ends[first - 1]) if first else 0)
        for fragment in self._fragments[first:]:
            self._check_columns(fragment, names)
            with _blaming(fragment):
                for batch in fragment.to_batches(columns=names, batch_size=_BATCH, **self._options(fragment)):
                    yield batch.slice(min(skipped, len(batch)))
                    skipped = max(skipped - len(batch), 0)
        raise ValueError("The dataset has fewer rows than when it was first read. Fit again.")

    def _options(self, fragment: Any) -> dict[str, Any]:
        """pyarrow would otherwise read far ahead, and hold whole files."""
        from pyarrow import dataset

        options = {"batch_readahead": 0, "fragment_readahead": 0, "use_threads": False}
        if isinstance(getattr(fragment, "format", None), dataset.ParquetFileFormat):
            streamed = dataset.ParquetFragmentScanOptions(pre_buffer=False, use_buffered_stream=True)
            options["fragment_scan_options"] = streamed
        return options if fragment is self.dataset else options | {"schema": self.dataset.schema}

    def _check_columns(self, fragment: Any, names: list[Any]) -> None:
        """pyarrow would fill a column that a file lacks with missing values."""
        from pyarrow import dataset

        if fragment is self.dataset:
            return
        with _blaming(fragment):
            own = {*fragment.physical_schema.names, *dataset.get_partition_keys(fragment.partition_expression)}
        if lacking := [name for name in names if name not in own]:
            raise ValueError(f"{_name(fragment)} has no column {lacking[0]!r}. Add it, or leave the file out.")

    @cached_property
    def _fragments(self) -> list[Any]:
        try:
            return list(self.dataset.get_fragments())
        except ValueError:  # a dataset with a filter does not give its files
            return [self.dataset]

    @cached_property
    def _ends(self) -> np.ndarray:
        counts = []
        for fragment in self._fragments:
            with _blaming(fragment):
                counts.append(fragment.count_rows())
        return np.cumsum(counts, dtype=np.int64)

    def _stamps(self, dataset: Any = None) -> Stamps:
        dataset = self.dataset if dataset is None else dataset
        if hasattr(dataset, "children"):
            return {path: stamp for child in dataset.children for path, stamp in self._stamps(child).items()}
        if not hasattr(dataset, "files"):
            return {}
        return {file.path: (file.size, file.mtime_ns) for file in dataset.filesystem.get_file_info(dataset.files)}


def _name(fragment: Any) -> str:
    return getattr(fragment, "path", "the dataset")


@contextmanager
def _blaming(fragment: Any) -> Iterator[None]:
    import pyarrow

    try:
        yield
    except (OSError, pyarrow.ArrowException) as error:
        raise ValueError(
            f"Cannot read {_name(fragment)}, which may be truncated or damaged. Write it again, or leave it out. "
            f"pyarrow said: {error}"
        ) from error
