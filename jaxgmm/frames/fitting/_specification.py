"""What reading yields, and the pure function that takes it and columns to a fit."""

import dataclasses
from collections.abc import Callable, Collection, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Int

from jaxgmm.core import (
    EstimationError,
    Fit,
    Model,
    Selection,
    Tabulated,
    estimate,
    first_failure,
    independent_columns,
    unclustered,
)
from jaxgmm.core.restricted import Subspace
from jaxgmm.frames.data import Rows
from jaxgmm.frames.fitting._front_ends import IN_CHUNKS
from jaxgmm.frames.fitting._options import Settings
from jaxgmm.frames.fitting._replacement import Replacement
from jaxgmm.frames.fitting._search import with_search
from jaxgmm.frames.fitting._stages import AllowedMoments, Stage, values_on
from jaxgmm.frames.fitting._weights import Weights, count_rows
from jaxgmm.frames.fitting.dependence import Cells, Groups, Sample
from jaxgmm.models.linear import DynamicPanel, Extension


@dataclass(frozen=True)
class Description:
    """What a front end knows about its model and the engine does not."""

    method: str
    subject: str
    """The outcome, or the name of the moment function."""
    names: tuple[str, ...]
    rows: Rows
    n_moments: int
    conventions: Mapping[str, str]
    notes: Sequence[str] = ()
    n_units: int | None = None
    """Given for a panel, whose model has a row for each unit."""
    unravel: Callable[[Array], Any] | None = None
    """Gives flat parameters the structure that the user's functions expect; by default a dict by name."""
    variance_rows: Int[np.ndarray, " N"] | None = None
    """In a panel, each unit's rows behind σ², if they are not its observations."""
    equations: Int[np.ndarray, " N"] | None = None
    """In a panel, each unit's observations, if they are not its rows used."""
    effects: int = 0
    """How many absorbed effects σ² allows for."""
    counted_by: Callable[[Model], Array] | None = None
    """Counts the observations of a refit, if their number depends on the outcome."""
    absorbed: int = 0
    """The parameters that a robust small-sample factor counts besides `names`."""
    moment_labels: pd.DataFrame | None = None
    """A row for each moment, active or not, where the front end can name them."""
    weights: Weights | None = None
    moment_basis: np.ndarray | None = None
    """B, if the model's moments are B' times those that the labels name, as when instruments are orthogonalised."""
    exogenous: Collection[str] = ()
    """The regressors of a linear model that are their own instruments."""
    start: Mapping[str, float] = field(default_factory=dict)
    """The starting values that the user gave."""
    whole: "Description | None" = None
    subspace: Subspace | None = None
    """If `names` are only the free parameters: the model with all of them, and how they follow from these."""

    @property
    def unrestricted(self) -> "Description":
        return self.whole or self

    @cached_property
    def nobs(self) -> int:
        totals = self.rows.table.totals
        return totals.nobs if totals else count_rows(self.weights, self.rows, self.observations)

    @property
    def observations(self) -> Int[np.ndarray, " N"]:
        """Of each of the model's rows, or of one copy of it."""
        owner = self.rows.owner
        return (
            np.bincount(owner[self.rows.used], minlength=owner.max() + 1) if self.equations is None else self.equations
        )

    @cached_property
    def n_rows(self) -> int:
        """The model's rows, observations or units, with the copies that frequency weights stand for."""
        totals = self.rows.table.totals
        return totals.rows if totals else count_rows(self.weights, self.rows, np.ones(self.rows.owner.max() + 1, int))

    @property
    def independent_rows(self) -> Groups:
        noun = "observations" if self.n_units is None else "units"
        distinct = totals.distinct_rows if (totals := self.rows.table.totals) else self.rows.owner.max() + 1
        return Groups(self.n_rows, noun, repeated=self.n_rows > distinct)

    @property
    def instruments(self) -> list[str]:
        """The name of each moment's instrument, if they have any."""
        if self.moment_labels is None:
            return list(self.names)
        return list(self.moment_labels["instrument"]) if "instrument" in self.moment_labels else []

    @property
    def surplus(self) -> int:
        return self.n_moments - len(self.names)


class Specification(NamedTuple):
    """A fit with every choice made. Only the values of its terms can still change."""

    model: Stage[Model]
    estimation: Stage[Fit]
    about: Description
    settings: Settings
    groups: Groups
    preliminary: Stage | None = None
    """An earlier estimate on which the model rests. Its `status` counts as the fit's."""

    @staticmethod
    def of(
        model: Stage,
        about: Description,
        settings: Settings,
        preliminary: Stage | None = None,
        cells: Cells | None = None,
    ) -> "Specification":
        """Cluster `model` and choose its estimator, as the settings ask. `cells` let dependence cross units."""
        check_order(about.n_moments, len(about.names))
        if not about.rows.table.has_whole:
            settings = dataclasses.replace(settings, front_end=IN_CHUNKS[settings.front_end.name])
        if about.whole is None:  # or they were read for all the parameters
            settings = with_search(settings, model, about.names, about.start)
        named = about.instruments if model.value.linear else ()
        sample = Sample(model, about.rows, about.independent_rows, named, cells)
        model, groups = settings.dependence.read(sample)
        if settings.dependence.has_data and (groups.count < 2 or about.nobs <= len(about.names)):
            raise EstimationError(
                f"There are too few data for a variance: {about.nobs} observations in {groups.count} independent "
                f"group{'s' * (groups.count != 1)} for {len(about.names)} parameters. Add data, or cluster more finely."
            )
        stage = estimation(model, settings, dependence=groups.dependence)
        return Specification(model, stage, about, settings, dataclasses.replace(groups, sample=sample), preliminary)

    def fit(self, replacement: Replacement) -> Fit:
        """Fit on other values, in pure JAX, with any failure in the status."""
        fit, earlier = values_on((self.estimation, self.preliminary), replacement)
        return fit if earlier is None else dataclasses.replace(fit, status=first_failure(earlier.status, fit.status))


def check_order(moments: int, parameters: int) -> None:
    if not parameters:
        raise EstimationError("The model has no parameters to estimate. Add a regressor that varies.")
    if moments < parameters:
        raise EstimationError(
            f"The model is under-identified, with fewer moments than parameters: {moments} moment conditions "
            f"(independent instruments) for {parameters} parameters. Add instruments or remove parameters."
        )


def estimation(model: Stage, settings: Settings, linear: bool | None = None, **changes: Any) -> Stage[Fit]:
    """Return the stage that fits `model`. `changes` override the settings, as arguments of `estimate`."""
    repeats = settings.method.iterates or settings.method.searches or settings.bounds is not None
    closed_form = (model.value.linear if linear is None else linear) and not repeats
    choices = {name: getattr(settings, name) for name in ("estimator", "covariance", "center", "solver")}
    choices |= {"generalized_inverse": False, "dependence": None, "allowed": AllowedMoments(None, None), **changes}
    return Stage(settings.dtype, _estimate, model, repeats=1 if closed_form else 10, **choices).then(_with_model, model)


def _estimate(model: Model, allowed: Bool[Array, " m"] | None, **choices: Any) -> Fit:
    selection = None if allowed is None else Selection(allowed, allowed)
    if allowed is not None and isinstance(unclustered(model), DynamicPanel | Extension):
        selection = Selection(allowed, independent_columns(model.sample_covariance, allowed))  # as they choose theirs
    return _with_model(estimate(model, **choices, _selection=selection), None)  # the model would copy the data


def _with_model(fit: Fit, model: Model | None) -> Fit:
    if fit.solver.is_numerical:  # its own has the scale of the secants
        return fit
    held = fit.moments.model
    if isinstance(held, Tabulated):
        model = eqx.tree_at(lambda table: table.inner, held, model, is_leaf=lambda node: node is None)
    return dataclasses.replace(fit, moments=dataclasses.replace(fit.moments, model=model))
