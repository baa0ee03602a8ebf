"""The labelled results of panels that remove a unit's effect and instrument what is left."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Literal

import jax
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Fit, check_choice, reciprocal, unclustered, warn
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import check_switches, read_count
from jaxgmm.frames.results import (
    LinearResult,
    NewPanelRows,
    Repeatable,
    Result,
    TestResult,
    labelled,
    mean_by_unit,
    run_specification_test,
)
from jaxgmm.inference import SmallSample, Test, difference_in_hansen, rescaled, serial_test, sizes_matter
from jaxgmm.models import DynamicPanel
from jaxgmm.models.linear import base_panel
from jaxgmm.runtime import in_class, side_by_side


def _outcome_and_residuals(fit: Fit, level: bool) -> tuple[Float[Array, "N T"], Float[Array, "N T"], Array]:
    panel = base_panel(unclustered(fit.model))
    if level:
        return panel.outcome, panel.level_residuals(fit.params), panel.complete
    rows = np.s_[:, : panel.outcome.shape[1]]
    unscale = reciprocal(panel.row_scale.T[rows].astype(fit.params.dtype))
    return panel.residuals(panel.start)[rows] * unscale, panel.residuals(fit.params)[rows] * unscale, panel.used[rows]


def _rows_per_level(panel: DynamicPanel) -> Float[Array, ""]:
    return panel.used.sum() / panel.complete.sum()


@dataclass(frozen=True, repr=False, eq=False)
class PanelResult(Result):
    """What linear and count panels share."""

    _index: PanelIndex
    _own_cells: Int[np.ndarray, "units T"]
    _groups: Mapping[str, Bool[np.ndarray, " m"]]

    def serial_correlation(self, order: int) -> TestResult:
        """Arellano and Bond's test that the differenced errors are uncorrelated at this lag.

        Valid lagged instruments imply a rejection at order 1 and none at order 2.
        """
        read_count("order", order, 1)
        law = self._fitted.law
        small = np.asarray(law.factor if isinstance(law, SmallSample) else 1.0)
        arguments = np.asarray(order), self._fitted.inference, self._cluster_factor, small
        test = run_specification_test(self._fitted, serial_test, *arguments)
        complete = np.asarray(self._panel.complete)
        differenced = complete[:, 1:] & complete[:, :-1]
        has_pairs = (differenced[:, order:] & differenced[:, :-order]).any()
        why = f"no unit has differenced residuals {order} period{'s' * (order > 1)} apart: the panel is too short"
        return labelled(f"AR({order}) in differences", test, "its variance is not positive" if has_pairs else why)

    def difference_in_hansen(self) -> pd.DataFrame:
        """Test each group of instruments, given the others; "levels" is every GMM-style level instrument.

        A row is NaN if the other instruments do not identify the model, or if the group adds no moment. Under
        fixed-G inference `stat` is in F form, and `df` is its numerator's.
        """
        if self._group_note:
            warn(f"The difference-in-Hansen tests are {self._group_note}.")
        if not self._groups:
            return pd.DataFrame(columns=["stat", "df", "pval"])
        test = self._group_tests
        columns = {"stat": test.stat, "df": np.asarray(test.df[0], int), "pval": test.pval}
        return pd.DataFrame(columns, index=list(self._groups), copy=True)

    def residuals(self, equation: Literal["level", "diff"] = "level") -> pd.Series:
        """Return residuals labelled by unit and time, for the rows that have them.

        In levels they include the unit's effect. A forward orthogonal deviation carries its own period's label.
        """
        return self._on_rows(equation, lambda _, residuals: residuals, "residual")

    def _on_rows(self, equation: str, combine: Callable[[Any, Any], np.ndarray], name: str) -> pd.Series:
        check_choice("equation", equation, ("level", "diff"))
        outcome, residuals, exists = self._fitted.run(_outcome_and_residuals, self._fit, equation == "level")
        stored_late = equation == "diff" and self._panel.transform == "fod"
        rows = np.roll(self._cells, int(stored_late), axis=1)[exists]
        return pd.Series(np.array(combine(outcome, residuals)[exists], float), self._index.labels(rows), name=name)

    @property
    def _cells(self) -> Int[np.ndarray, "N T"]:
        """The row of the data in each cell of the model's grid, or −1."""
        return in_class(self._own_cells, -1)

    @property
    def _panel(self) -> DynamicPanel:
        return base_panel(unclustered(self._fit.model))

    @property
    def _periods(self) -> Int[np.ndarray, " k"]:
        """The periods in which some unit is complete."""
        return np.unique(self._index.period[self._cells[np.asarray(self._panel.complete)]])

    @property
    def _cluster_factor(self) -> np.ndarray:
        """With small_sample and named clusters, xtabond2 multiplies Ω itself by G / (G − 1)."""
        scaled = self._fitted.settings.small_sample and self._fitted.groups.labels is not None
        return np.asarray(self.n_clusters / (self.n_clusters - 1) if scaled else 1.0)

    def _overidentification(self, test: Callable[..., Test], *args: Any) -> Test:
        result = super()._overidentification(test, *args)
        return result if self._cluster_factor == 1 else self._fitted.run(rescaled, result, self._cluster_factor)

    @property
    def _group_note(self) -> str:
        fitted = self._fitted
        sizes = np.asarray(self._fit.model.sizes, float)[: self.n_clusters]
        has_f_law = fitted.settings.inference != "large_g" and fitted.groups.are_the_rows
        if has_f_law and sizes_matter(sizes, fitted.about.surplus):
            return "unreliable: the F law over-rejects with such unequal clusters, so merge the small ones"
        return self._singular_note

    @cached_property
    def _group_tests(self) -> Test:
        return self._overidentification(difference_in_hansen, np.stack(list(self._groups.values())))

    def _repeatable(self) -> Repeatable:
        return Repeatable(self._fitted.specification, float(self._cluster_factor))

    @property
    def _panel_index(self) -> PanelIndex:
        return self._index

    def _counts(self) -> dict[str, int]:
        counts = super()._counts()
        return {"Observations": self.nobs, "Units": self.n_units, "Instruments": counts.pop("Moments")} | counts

    def _specification_tests(self) -> list[TestResult]:
        serial, others = side_by_side(lambda: list(map(self.serial_correlation, (1, 2))), super()._specification_tests)
        return [*serial, *others]

    def _further_tests(self) -> list[TestResult]:
        tests = []
        if self._groups and self.j_stat.available and self._fitted.law is not None:
            for number, group in enumerate(self._groups):
                test = jax.tree.map(lambda leaf, at=number: leaf[at], self._group_tests)
                result = labelled(f"Difference-in-{self.j_stat.name.split()[0]}, {group}", test, "", self._group_note)
                tests += [result] * result.available
        return tests


class DynamicPanelResult(PanelResult, LinearResult):
    """A fitted dynamic panel."""

    @property
    def _equations(self) -> float:
        """A system's `nobs` counts only those in levels."""
        panel = self._panel
        if not panel.system:
            return self.nobs
        return self.nobs * self._fitted.run(_rows_per_level, panel)

    def fitted_values(self, equation: Literal["level", "diff"] = "level") -> pd.Series:
        """Return x'θ, in levels or transformed, labelled like `residuals`."""
        return self._on_rows(equation, np.subtract, "fitted")

    def predict(self, data: Any = None, *, unit_effects: bool = False) -> pd.Series:
        """Return x'θ in levels for each row of `data`, by default the fit's own; NaN where a regressor is missing.

        Lags are read from `data`, so this looks one period ahead. `unit_effects` adds each unit's mean residual,
        without which a model that has no intercept is right only up to a constant.
        """
        check_switches(unit_effects=unit_effects)
        rows = NewPanelRows.of_panel(self._origin, self._index, data)
        values = rows.with_time_effects(self.params, self._periods)
        return rows.labelled(values + rows.unit_effects(mean_by_unit(self.residuals())) if unit_effects else values)
