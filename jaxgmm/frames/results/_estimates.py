"""What fits and bootstraps share: a table of estimates, as notebooks, pickles and other packages want it."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm.frames.data import suggestion
from jaxgmm.frames.fitting import Fitted, as_list
from jaxgmm.frames.results._facts import Facts, facts
from jaxgmm.frames.results._report import TestResult, coefficient_rows, list_counts
from jaxgmm.frames.results._storage import Stored
from jaxgmm.tables import Comparison


class Estimates(Stored, ABC):
    _fitted: Fitted

    def __setattr__(self, name: str, value: object) -> None:
        """A frozen dataclass guards only its own fields in a plain subclass. This guards the cached tests too."""
        raise AttributeError(f"A result is immutable, so {name} cannot be set.")

    @abstractmethod
    def tidy(self, *, level: float = 0.95) -> pd.DataFrame: ...

    @property
    @abstractmethod
    def notes(self) -> tuple[str, ...]: ...

    @property
    @abstractmethod
    def _method(self) -> str: ...

    @abstractmethod
    def _counts(self) -> dict[str, int]: ...

    @abstractmethod
    def _specification_tests(self) -> list[TestResult]: ...

    def conf_int(self, *, level: float = 0.95) -> pd.DataFrame:
        """Return the `lower` and `upper` bound of each parameter's interval."""
        return self.tidy(level=level).loc[:, ["lower", "upper"]]

    @property
    def _title(self) -> str:
        return f"{self._method}: {self._subject}" + " (NOT CONVERGED)" * (not self._converged)

    @property
    def _subject(self) -> str:
        return self._fitted.about.subject

    @property
    def _converged(self) -> bool:
        return self._fitted.converged

    @property
    def _j_name(self) -> str:
        return "Hansen J" if self._fitted.settings.dependence.is_robust else "Sargan"

    @property
    def _names(self) -> list[str]:
        return list(self._fitted.about.names)

    def _series(self, values: Any, name: str) -> pd.Series:
        return pd.Series(np.array(values, float), index=self._names, name=name)

    @cached_property
    def _usual_table(self) -> pd.DataFrame:
        return self.tidy()

    def _column(self, name: str) -> pd.Series:
        return self._series(self._usual_table[name], name)

    @property
    def _facts(self) -> Facts:
        return facts(self._method, self._fitted, self._origin)

    def _statistics(self) -> dict[str, float]:
        """Return the counts and p-values that stand below the estimates in a paper's table."""
        tests = (test for test in self._specification_tests() if test.available)
        return self._counts() | {
            f"{test.name}, p" + " (unreliable)" * test.note.startswith("unreliable"): test.pval for test in tests
        }

    def _key_figures(self) -> tuple[list[float], list[float]]:
        estimates, errors = self.tidy()[["estimate", "std_error"]].to_numpy().T.tolist()
        return estimates + errors, errors + errors

    def _repr_html_(self) -> str:
        head, *body = coefficient_rows(self.tidy())
        return Comparison(
            [head], [body], [list_counts(self._counts(), "; "), *self.notes], _caption=self._title
        ).to_html()

    # The hooks of maketables. It would ignore them if there were an attribute `bse`.

    @property
    def __maketables_coef_table__(self) -> pd.DataFrame:
        return self.tidy().set_axis(["b", "se", "t", "p", "ci95l", "ci95u"], axis=1)

    @property
    def __maketables_depvar__(self) -> str:
        return self._subject

    @property
    def __maketables_default_stat_keys__(self) -> list[str]:
        return ["N" if name == "Observations" else name for name in self._statistics()]

    def __maketables_stat__(self, key: str) -> float | None:
        return self._statistics().get("Observations" if key == "N" else key)


Several = Estimates | Sequence[Estimates] | Mapping[Any, Estimates]


def by_name(fits: Several) -> dict[str, Estimates]:
    """Accept one result, a list or a dict. Those without names are numbered (1), (2), ..."""
    listed: Any = fits if isinstance(fits, Mapping | list | tuple) else [fits]
    pairs = listed.items() if isinstance(listed, Mapping) else ((f"({n})", fit) for n, fit in enumerate(listed, 1))
    named = {name if isinstance(name, str) else str(name): fit for name, fit in pairs}
    if not named or len(named) < len(listed):
        raise ValueError("fits needs at least one result, and a different name for each.")
    for fit in named.values():
        if not isinstance(fit, Estimates):
            raise TypeError(f"fits must be fits or bootstraps from jaxgmm, not {type(fit).__name__}.")
    return named


def choose_terms(fits: Mapping[str, Estimates], terms: str | Sequence[str] | None) -> list[str]:
    """Check the parameters that the user names. By default take all, in the order in which they appear."""
    known = list(dict.fromkeys(name for fit in fits.values() for name in fit._names))
    chosen = known if terms is None else list(dict.fromkeys(as_list(terms)))
    for name in chosen:
        check_term(name, known)
    if not chosen:
        raise ValueError("terms is empty. Name a parameter, or leave it out for all.")
    return chosen


def check_term(name: object, known: Sequence[str]) -> None:
    if name not in known:
        raise ValueError(f"There is no parameter {name!r}. {suggestion(name, known, 'parameters')}")
