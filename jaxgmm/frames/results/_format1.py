"""What a pickle of format 1 shows when its call is now corrected or refused.

It has `calls`, `python` and `figures` as format 2 does, a pandas frame in `data`, `matrices`, and the private `state`
with a hash of its `software`. It shows the stored estimates and errors with a warning, without intervals for a
bootstrap or a simulated law.
"""

from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtri, stdtrit

from jaxgmm.frames.results._report import TIDY_COLUMNS, TestResult, lay_out
from jaxgmm.frames.storage import Remains

_TEST_FIELDS = ("name", "stat", "pval", "df", "distribution", "note")


def stored_values(remains: Remains, figures: list[float], note: str) -> dict[str, Any]:
    """Return the attributes and calls that can be answered, named as in format 2."""
    public = {name: value for name, value in remains.attributes.items() if not name.startswith("_")}
    if "stat" in public:  # a test, which has no table of estimates
        test = TestResult(*(public[field] for field in _TEST_FIELDS))
        return public | {"available": test.available, "notes": (*public["notes"], note), "summary()": f"{test}\n{note}"}

    estimates, errors = np.reshape(figures, (2, -1))
    about = vars(remains.description) if remains.description else {}
    names = list(about.get("names", (f"theta[{at}]" for at in range(len(estimates)))))
    draws = remains.attributes.get("_stacked")
    method, subject = "Bootstrap of " * bool(draws) + about.get("method", "GMM"), about.get("subject", "unknown")
    fields = remains.fitted.args if remains.fitted else ()
    converged = next((field for field in fields if isinstance(field, bool)), True)
    notes = (*next((field for field in fields if type(field) is tuple), ()), note)
    title = f"{method}: {subject}" + " (NOT CONVERGED)" * (not converged)

    cov, test = remains.attributes.get("_table", (None, None))
    pvalues = getattr(test, "pval", np.nan)
    with np.errstate(divide="ignore", invalid="ignore"):
        tstats = np.nan if draws else estimates / errors
    margins = errors * _critical_value(test)
    parts = np.broadcast_arrays(estimates, errors, tstats, pvalues, estimates - margins, estimates + margins)
    table = pd.DataFrame(np.stack(parts, axis=1).astype(float), names, pd.Index(TIDY_COLUMNS))
    tests = {name: value for name, value in public.items() if isinstance(value, TestResult)}
    columns = {"params": "estimate", "std_errors": "std_error", "tstats": "tstat", "pvalues": "pvalue"}
    values = {name: table[column] for name, column in columns.items()} | tests
    counts = {}
    with suppress(AttributeError, KeyError, StopIteration):  # a row is used if no reason is given against it
        codes = next(part for part in about["rows"].reasons.state if isinstance(part, np.ndarray))
        counts["Observations"] = values["nobs"] = about.get("equations") or int((codes < 0).sum())
    if cov is not None:
        values["cov"] = pd.DataFrame(cov, pd.Index(names), pd.Index(names))
    if draws:
        values["draws"] = pd.DataFrame(draws.args[0], columns=pd.Index(names))
    return values | {
        "notes": notes,
        "converged": converged,
        "tidy()": table,
        "conf_int()": table[["lower", "upper"]],
        "summary()": lay_out(title, counts, table, tests.values(), {"Stored": "in format 1"}, notes),
        "_converged": converged,
        "_method": method,
        "_names": names,
        "_subject": subject,
        "_title": title,
        "_statistics()": counts,
        "_repr_html_()": None,
    }


def _critical_value(test: Any) -> float:
    """That of a 95% interval, or NaN where the law was simulated."""
    match getattr(test, "distribution", None):
        case "normal":
            return float(ndtri(0.975))
        case "t":
            return float(stdtrit(float(np.ravel(test.df[0])[0]), 0.975))
    return np.nan
