"""The labelled result of a fit under linear restrictions."""

import dataclasses
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
from jaxtyping import ArrayLike

from jaxgmm.core import EstimationError, Status, epsilon
from jaxgmm.frames.data import PanelIndex, first_few, noted
from jaxgmm.frames.fitting import CAUSES
from jaxgmm.frames.results._conventions import describe
from jaxgmm.frames.results._facts import Facts
from jaxgmm.frames.results._repeating import NewColumns
from jaxgmm.frames.results._result import Result
from jaxgmm.frames.results._storage import with_origin
from jaxgmm.frames.results.restricted._refit import RestrictedRefit
from jaxgmm.inference import Hypothesis


@dataclass(frozen=True, repr=False, eq=False)
class RestrictedResult(Result):
    """A fit under linear restrictions. It has the tests that every result has, but not those of its family alone."""

    _restricted: RestrictedRefit
    _cautions: tuple[str, ...]
    _kind = RestrictedRefit

    @classmethod
    def _after(cls, result: Result, hypothesis: Hypothesis, value: ArrayLike | None) -> "RestrictedResult":
        if not result.converged:
            raise EstimationError("The fit did not converge, so there is no criterion to minimise under restrictions.")
        numbers = result._numbers.restrict(hypothesis, value)
        _check(numbers)
        cautions = noted(*_on_bounds(numbers), *_lower_minimum(numbers))
        origin = result._origin.then("restrict", hypothesis=hypothesis, value=value)
        return with_origin(cls(numbers._fitted, numbers, tuple(cautions)), origin)

    @cached_property
    def notes(self) -> tuple[str, ...]:
        """Those of the unrestricted fit, and every warning given since."""
        return (*self._parent.notes, *self._cautions)

    @property
    def conventions(self) -> dict[str, str]:
        """Those of the unrestricted fit, with the restrictions and what they change."""
        usual, before = self._parent.conventions, describe(self._parent._fitted)
        changed = {
            name: text for name, text in describe(self._fitted).items() if name in usual and text != before[name]
        }
        if self._fit.estimator == self._parent._fit.estimator:
            changed.pop("Estimator", None)
        return {"Restrictions": self._restricted._imposed.text} | usual | changed

    def refit(self, columns: NewColumns, **changes: Any) -> Any:
        """Repeat the unrestricted fit as its `refit` does, and impose the same restrictions on that."""
        own = self._restricted
        return RestrictedRefit._imposing(self._parent.refit(columns, **changes), own._imposed, own._value)

    def residuals(self, *args: Any, **kwargs: Any) -> pd.Series:
        """As the unrestricted fit's, if it has them, at this estimate."""
        return self._in_parent.residuals(*args, **kwargs)

    def fitted_values(self, *args: Any, **kwargs: Any) -> pd.Series:
        """The same for its fitted values."""
        return self._in_parent.fitted_values(*args, **kwargs)

    def predict(self, *args: Any, **kwargs: Any) -> pd.Series:
        """The same for its predictions."""
        return self._in_parent.predict(*args, **kwargs)

    @property
    def _parent(self) -> Any:
        return self._restricted._source

    @property
    def _in_parent(self) -> Any:
        fitted = self._parent._fitted._replace(fit=self._restricted._in_parent)
        return with_origin(dataclasses.replace(self._parent, _fitted=fitted), self._parent._origin)

    @property
    def _numbers(self) -> Any:
        return self._restricted

    @property
    def _panel_index(self) -> PanelIndex | None:
        return self._parent._panel_index

    @property
    def _facts(self) -> Facts:
        return super()._facts | {"Restrictions": self._restricted._imposed.text}

    def _counts(self) -> dict[str, int]:
        return self._parent._counts()

    def _advice(self) -> list[str]:
        return ["The J test rejects at 5%: the restrictions or some moments are false."] * (self.j_stat.pval < 0.05)


Result._when_restricted = RestrictedResult


def _check(numbers: RestrictedRefit) -> None:
    fit = numbers.core
    if (status := Status(int(fit.status))) is Status.OK:
        return
    if status is Status.NOT_CONVERGED and fit.final.held is not None and fit.final.held.any():
        raise EstimationError(
            f"Under {numbers._imposed.text!r} a parameter that follows from several others lies on its bound. Add "
            "that value to the restrictions."
        )
    cause = CAUSES[status]
    if np.isnan(fit.final.params).any():
        cause = "the search for its minimum failed"
        cause += "" if fit.solver.bounds is None else ", or the restrictions break the bounds"
    raise EstimationError(
        f"There is no fit under {numbers._imposed.text!r}, as {cause}. Check that the model is defined there, or write "
        "the restrictions into it and start nearby."
    )


def _on_bounds(numbers: RestrictedRefit) -> list[str]:
    held, subspace = numbers.core.final.held, numbers._subspace
    if held is None or subspace is None or not held.any():
        return []
    names = np.array(numbers._all_names, object)[subspace.basis[:, held].any(axis=1)]
    return [
        f"Under the restrictions a bound holds {first_few(list(names))}, where the law is not normal and there is no "
        "standard error. The other errors and the J test treat that as known."
    ]


def _lower_minimum(numbers: RestrictedRefit) -> list[str]:
    own, free = numbers.core, numbers._parent.core
    if own.estimator != free.estimator or own.method.likelihood:
        return []
    restricted, unrestricted = numbers._run(_criteria, own.final, free.final)
    if restricted >= unrestricted - epsilon(restricted) ** 0.5 * (1 + unrestricted):
        return []
    return [
        "The unrestricted estimate is only a local minimum: the criterion is lower here. Fit again from this point."
    ]


def _criteria(*steps: Any) -> list[Any]:
    return [step.criterion for step in steps]
