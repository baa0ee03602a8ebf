"""Whole new processes, with no disk cache: ten specifications on the Arellano-Bond panel, against the imports alone."""

import subprocess
import sys
from functools import partial

from benchmarks.case import Case, Contender, Job, Outcome

SPECIFICATIONS = [
    ("n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)", {"time_effects": True}),
    ("n ~ lag(n, 1:2) + lag(w, 0:1) + lag(k, 0:2) + lag(ys, 0:2)", {"time_effects": True, "estimator": "one_step"}),
    ("n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)", {"time_effects": True, "collapse": True}),
    ("n ~ lag(n, 1) + w + k", {}),
    ("n ~ lag(n, 1) + w + k", {"max_lags": 3}),
    ("n ~ lag(n, 1) + w + k", {"transform": "fod"}),
    ("n ~ lag(n, 1) + w + k + ys", {"predetermined": "w"}),
    ("n ~ lag(n, 1) + lag(w, 0:1) + lag(k, 0:1)", {"endogenous": ["w", "k"], "time_effects": True}),
    ("n ~ lag(n, 1) + w + k", {"system": True}),
    ("n ~ lag(n, 1) + lag(w, 0:1) + lag(k, 0:1)", {"endogenous": ["w", "k"], "time_effects": True, "system": True}),
]

SESSION = """
import jaxgmm as jg
data = jg.load_arellano_bond()
for formula, options in {specifications}:
    fit = jg.dynamic_panel(formula, data, unit="id", time="year", **options)
    print({report})
"""


def in_new_process(code: str) -> Job:
    def run() -> Outcome:
        subprocess.run([sys.executable, "-c", code], capture_output=True, check=True)
        return Outcome([])

    return Job(run)


def ten_fits(report: str) -> Contender:
    return Contender("jaxgmm", partial(in_new_process, SESSION.format(specifications=SPECIFICATIONS, report=report)))


IMPORTS = Contender("The imports alone", partial(in_new_process, "import jax, equinox, optax, pandas"), target=1 / 3)

CASES = [
    Case(
        "ten_fits",
        "A new process: ten fits, with estimates and errors",
        [ten_fits("fit.params, fit.std_errors"), IMPORTS],
        None,
    ),
    Case("ten_summaries", "A new process: ten fits, with summaries", [ten_fits("fit.summary()"), IMPORTS], None),
]
