"""The labelled results of panels that remove a unit's effect and instrument what is left."""

import operator
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import jax
import numpy as np
import pandas as pd
from jaxtyping import Bool, Int

from jaxgmm.core import unclustered, warn
from jaxgmm.frames.data import PanelIndex
from jaxgmm.frames.fitting import check_switches
from jaxgmm.frames.panels._refit import DynamicPanelRefit, Equation, PanelRefit
from jaxgmm.frames.results import LinearResult, NewPanelRows, Result, TestResult, labelled, mean_by_unit
from jaxgmm.inference import Test, sizes_matter
from jaxgmm.models import DynamicPanel
from jaxgmm.models.linear import base_panel
from jaxgmm.runtime import side_by_side


@dataclass(frozen=True, repr=False, eq=False)
class PanelResult(Result):
    """What linear and count panels share."""

    _index: PanelIndex
    _cells: Int[np.ndarray, "N T"]
    """The row of the data in each cell, or −1."""
    _groups: Mapping[str, Bool[np.ndarray, " m"]]
    _kind = PanelRefit
    _scales_omega = True

    def serial_correlation(self, order: int) -> TestResult:
        """Arellano and Bond's test that the differenced errors are uncorrelated at this lag.

        Valid lagged instruments imply a rejection at order 1 and none at order 2.
        """
        test = self._numbers.serial_correlation(order)
        complete = np.asarray(self._panel.complete)
        if self._fitted.about.rows.table.is_chunk:  # only the periods are known
            complete = np.isin(np.arange(self._index.n_periods), self._periods)[None]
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

    def residuals(self, equation: Equation = "level") -> pd.Series:
        """Return residuals labelled by unit and time, for the rows that have them.

        In levels they include the unit's effect. A forward orthogonal deviation carries its own period's label.
        """
        return self._on_rows(equation, self._numbers.residuals(equation), "residual")

    def _exists(self, equation: Equation) -> Bool[np.ndarray, "N T"]:
        exists = self._panel.complete if equation == "level" else self._panel.used[:, : self._index.n_periods]
        return self._fitted.about.rows.trim_to_units(exists)

    def _on_rows(self, equation: Equation, values: np.ndarray, name: str) -> pd.Series:
        stored_late = equation == "diff" and self._panel.transform == "fod"
        rows = np.roll(self._cells, int(stored_late), axis=1)[self._exists(equation)]
        return pd.Series(np.array(values, float), self._index.labels(rows), name=name)

    @property
    def _panel(self) -> DynamicPanel:
        return base_panel(unclustered(self._fit.model))

    @property
    def _periods(self) -> Int[np.ndarray, " k"]:
        """The periods in which some unit is complete."""
        if (table := self._fitted.about.rows.table).is_chunk:
            return np.flatnonzero(table.settle("periods", list, operator.or_))
        return np.unique(self._index.period[self._cells[self._exists("level")]])

    @property
    def _group_note(self) -> str:
        fitted = self._fitted
        sizes = fitted.groups.trim(self._fit.model.sizes)
        has_f_law = fitted.settings.inference != "large_g" and fitted.groups.are_the_rows
        if has_f_law and sizes_matter(sizes, fitted.about.surplus):
            return "unreliable: the F law over-rejects with such unequal clusters, so merge the small ones"
        return self._singular_note

    @cached_property
    def _group_tests(self) -> Test:
        return self._numbers._group_tests()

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

    _kind = DynamicPanelRefit

    def fitted_values(self, equation: Equation = "level") -> pd.Series:
        """Return x'θ, in levels or transformed, labelled like `residuals`."""
        return self._on_rows(equation, self._numbers.fitted_values(equation), "fitted")

    def predict(self, data: Any = None, *, unit_effects: bool = False) -> pd.Series:
        """Return x'θ in levels for each row of `data`, by default the fit's own; NaN where a regressor is missing.

        Lags are read from `data`, so this looks one period ahead. `unit_effects` adds each unit's mean residual,
        without which a model that has no intercept is right only up to a constant.
        """
        check_switches(unit_effects=unit_effects)
        rows = NewPanelRows.of_panel(self._origin, self._index, data)
        values = rows.with_time_effects(self.params, self._periods)
        return rows.labelled(values + rows.unit_effects(mean_by_unit(self.residuals())) if unit_effects else values)
