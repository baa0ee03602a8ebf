"""Run a study's table, and compare it with the published one."""

import hashlib
from collections.abc import Callable, Iterator
from importlib import import_module
from importlib.resources import files
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import jaxgmm as jg

RATES = ("size", "power", "coverage", "converged")
_UNSTATED_REPLICATIONS = 1000


def study_names() -> list[str]:
    folder = files("jaxgmm.studies")
    stems = (file.name.removesuffix(".csv") for file in (folder / "published").iterdir())
    return sorted(stem for stem in stems if (folder / f"{stem}.py").is_file())


def catalogue(study: str | None = None) -> Iterator[tuple[str, str, list[str]]]:
    """Yield the name, the subject and the tables of one study, or of each."""
    for name in study_names() if study is None else [study]:
        tables = _published(name, as_text=True)["table"].unique().tolist()
        yield name, (import_module(f"jaxgmm.studies.{name}").__doc__ or "").partition("\n")[0], tables


def _published(study: str, as_text: bool) -> pd.DataFrame:
    if study not in study_names():
        raise ValueError(f"There is no study {study!r}. The studies are: {', '.join(study_names())}.")
    with (files("jaxgmm.studies") / "published" / f"{study}.csv").open() as file:
        return pd.read_csv(file, dtype=str if as_text else {"table": str}, keep_default_na=False, na_values=[""])


def published_cells(study: str, table: str, *, as_text: bool = False) -> pd.DataFrame:
    """Return the rows of one published table."""
    cells = _published(study, as_text)
    if table not in set(cells["table"]):
        raise ValueError(f"Study {study} has no table {table!r}. Its tables are: {', '.join(cells['table'].unique())}.")
    return cells.loc[cells["table"] == table]


def replicate_table(
    study: str,
    table: str,
    replications: int | None = None,
    seed: int = 0,
    checkpoint: Path | None = None,
    *,
    device: str | None = None,
    dtype: str = "float64",
) -> pd.DataFrame:
    """Return a table's published rows, with `simulated`, `simulated_se`, and `z` for the difference.

    By default the study's published number of replications is run. `device` and `dtype` go to `simulate`.
    """
    cells = published_cells(study, table)
    module = import_module(f"jaxgmm.studies.{study}")
    count = module.REPLICATIONS if replications is None else replications

    def simulate(replicate: Callable[..., Any], **design: Any) -> jg.Simulation:
        folder = None if checkpoint is None else checkpoint / _folder_name(study, replicate, design)
        return jg.simulate(replicate, count, seed, design=design, device=device, dtype=dtype, checkpoint=folder)

    results = dict(module.simulate_cells(cells, simulate))
    cells = cells.assign(
        simulated=[float(results[row][0]) for row in cells.index],
        simulated_se=[float(results[row][1]) for row in cells.index],
    )
    return cells.assign(z=standardised_difference(cells, count))


def _folder_name(study: str, replicate: Callable[..., Any], design: dict[str, Any]) -> str:
    described = repr([replicate.__name__, *((name, np.asarray(design[name]).tolist()) for name in sorted(design))])
    return f"{study}-{hashlib.sha256(described.encode()).hexdigest()[:12]}"


def standardised_difference(cells: pd.DataFrame, replications: int) -> pd.Series:
    """Return (simulated − published) over the standard error of that difference.

    A rate's errors are binomial, at the pooled rate. Any other published figure is given our own error, scaled to
    its number of replications.
    """
    theirs = cells["replications"].fillna(_UNSTATED_REPLICATIONS)
    ours, published = cells["simulated"], cells["value"]
    pooled = (ours * replications + published * theirs) / (replications + theirs)
    binomial = pooled * (1 - pooled) * (1 / replications + 1 / theirs)
    variance = binomial.where(cells["measure"].isin(RATES), cells["simulated_se"] ** 2 * (1 + replications / theirs))
    return pd.Series((ours - published) / variance**0.5).where(ours != published, 0.0)
