"""What a fit rests on: the probability of each cluster, and the sensitivity to each moment."""

from collections.abc import Callable, Hashable, Iterator
from typing import Any

import numpy as np
import pandas as pd

from jaxgmm import inference
from jaxgmm.core import LIKELIHOODS
from jaxgmm.frames.fitting import Fitted, check_switches
from jaxgmm.frames.results._report import EXACTLY_IDENTIFIED, TestResult, labelled
from jaxgmm.frames.results._summary_tests import run_specification_test


def likelihood_test(fitted: Fitted, name: str, test: Callable[..., inference.Test]) -> TestResult:
    if fitted.fit.estimator not in LIKELIHOODS:
        return TestResult(name, np.nan, np.nan, None, "chi2", "it needs the estimator 'el', 'et' or 'etel'")
    return labelled(name, run_specification_test(fitted, test), EXACTLY_IDENTIFIED)


def implied_probabilities(fitted: Fitted, unit: Hashable) -> pd.Series:
    """`unit` is the column of a panel's units, or None."""
    rows, labels = fitted.about.rows, fitted.groups.labels
    values = fitted.run(inference.implied_probabilities, fitted.fit)[: fitted.groups.count]
    if labels is None and unit is not None:
        index, units = rows.groups(unit)
        labels = units[index]
    return pd.Series(
        np.array(values, float), rows.table.labels[rows.used] if labels is None else labels, name="probability"
    )


def sensitivity(fitted: Fitted, moments: pd.DataFrame, standardized: bool) -> pd.DataFrame:
    check_switches(standardized=standardized)
    choices = {"standardized": bool(standardized), "_basis": fitted.about.moment_basis}
    values = np.array(fitted.run(inference.sensitivity, fitted.fit, **choices), float)
    labels = moments.drop(columns=["used", "mean"])
    names = [", ".join(_parts(row)) for row in labels.astype(object).to_dict("records")]
    columns = pd.Index(names, name="moment") if labels.shape[1] and len(set(names)) == len(names) else moments.index
    return pd.DataFrame(values, pd.Index(fitted.about.names), columns).loc[:, moments["used"].to_numpy()]


def _parts(labels: dict[Hashable, Any]) -> Iterator[str]:
    """A number, such as a lag, is named by its column."""
    for column, label in labels.items():
        if pd.notna(label):
            yield label if isinstance(label, str) else f"{column} {label}"
