"""Dynamic panels from a frame to the printed summary, with its tests: two steps and the corrected variance."""

import io
import subprocess
import tempfile
from collections.abc import Callable
from contextlib import redirect_stdout
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.case import Case, Contender, Job, Outcome

Data = Callable[[], pd.DataFrame]

GRETL_SCRIPT = """
open "{file}" --quiet
setobs id year --panel-vars
loop {passes}
    set stopwatch
    dpanel {model} --two-step
    seconds = $stopwatch
endloop
printf "FIGURES %.12g %.12g %.12g\\n", seconds, $coeff[1], $stderr[1]
"""


def arellano_bond() -> pd.DataFrame:
    return pd.read_csv(Path(__file__).parents[2] / "jaxgmm" / "data" / "arellano_bond.csv")


def simulated_panel(units: int = 20_000, periods: int = 10) -> pd.DataFrame:
    """Return a balanced panel in which x is predetermined and w is exogenous."""
    rng = np.random.default_rng(0)
    effect, y, x, shock, rows = rng.normal(size=units), 0.0, 0.0, 0.0, []
    for period in range(-30, periods):
        x = 0.5 * x + 0.3 * effect + 0.3 * shock + rng.normal(size=units)
        w, shock = rng.normal(size=(2, units))
        y = 0.5 * y + x - 0.5 * w + effect + shock
        if period >= 0:
            rows.append(pd.DataFrame({"id": 1 + np.arange(units), "year": 2000 + period, "y": y, "x": x, "w": w}))
    return pd.concat(rows).sort_values(["id", "year"], ignore_index=True)


def with_jaxgmm(load: Data, formula: str, **options: Any) -> Job:
    from jaxgmm import dynamic_panel

    data = load()

    def run() -> Outcome:
        fit = dynamic_panel(formula, data, unit="id", time="year", **options)
        fit.summary()
        return Outcome([fit.params.iloc[0], fit.std_errors.iloc[0]])

    return Job(run)


def with_gretl(load: Data, model: str, passes: int) -> Job:
    """Time the last of so many `passes` in one gretl process."""
    data = load()

    def run() -> Outcome:
        with tempfile.TemporaryDirectory() as folder:
            data.to_csv(file := Path(folder, "data.csv"), index=False)
            (script := Path(folder, "fit.inp")).write_text(GRETL_SCRIPT.format(file=file, model=model, passes=passes))
            output = subprocess.run(["gretlcli", "-b", script], capture_output=True, text=True, check=True).stdout
        seconds, *numbers = map(float, output.rpartition("FIGURES")[2].splitlines()[0].split())
        return Outcome(numbers, seconds)

    return Job(run)


def with_pydynpd(load: Data, command: str) -> Job:
    from pydynpd import regression

    data = load()

    def run() -> Outcome:
        with redirect_stdout(io.StringIO()):
            table = regression.abond(command, data.copy(), ["id", "year"]).models[0].regression_table
        return Outcome([table["coefficient"][0], table["std_err"][0]])

    return Job(run)


def system_with_jaxgmm(units: int = 20_000) -> Job:
    return with_jaxgmm(partial(simulated_panel, units), "y ~ lag(y, 1) + x", predetermined="x", system=True)


GRETL_SYSTEM = "1 ; y const x ; GMM(y, 2, 99) GMM(x, 1, 99) GMMlevel(y, 1, 1) GMMlevel(x, 0, 0) const --system"
TABLE_4 = "n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)"
GRETL_TABLE_4 = "2 ; n w w(-1) k ys ys(-1) --time-dummies"
PYDYNPD_TABLE_4 = "n L1.n L2.n w L1.w k ys L1.ys | gmm(n, 2:.) iv(w L1.w k ys L1.ys) | nolevel timedumm"

CASES = [
    Case(
        "system",
        "System GMM (N = 20,000, T = 10, 98 instruments), frame to summary",
        [
            Contender("jaxgmm", system_with_jaxgmm),
            Contender("gretl", partial(with_gretl, simulated_panel, GRETL_SYSTEM, 1), "gretlcli", 20),
            Contender("pydynpd", partial(with_pydynpd, simulated_panel, "y L1.y x | gmm(y, 2:.) pred(x)"), "pydynpd"),
        ],
    ),
    Case(
        "table4",
        "Arellano and Bond's Table 4 (b), frame to summary",
        [
            Contender("jaxgmm", partial(with_jaxgmm, arellano_bond, TABLE_4, time_effects=True)),
            Contender("gretl", partial(with_gretl, arellano_bond, GRETL_TABLE_4, 3), "gretlcli", 1),
            Contender("pydynpd", partial(with_pydynpd, arellano_bond, PYDYNPD_TABLE_4), "pydynpd"),
        ],
    ),
]
