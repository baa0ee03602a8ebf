"""Run each contender in a new process, check that their answers agree, and report."""

import argparse
import json
import os
import platform
import shutil
import subprocess
import sys
import tempfile
from contextlib import suppress
from importlib import metadata
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import ks_2samp

from benchmarks.case import Case, Contender
from benchmarks.cases import CASES

ROOT = Path(__file__).parents[1]
PACKAGES = (
    "jaxgmm",
    "jax",
    "numpy",
    "scipy",
    "pandas",
    "statsmodels",
    "linearmodels",
    "pyfixest",
    "optimistix",
    "numba",
)
PLUGINS = ("jax-cuda12-plugin", "jax-cuda13-plugin", "libtpu")
SAME_LAW = 1e-4  # the Kolmogorov-Smirnov p-value below which two sets of draws disagree

Row = dict[str, Any]


def python(interpreter: str, *arguments: str) -> subprocess.CompletedProcess[str]:
    """Run Python in the clone, with bytecode caching on and no compiled program read from the disk."""
    unset = ("PYTHONDONTWRITEBYTECODE", "JAX_COMPILATION_CACHE_DIR")
    environment = {name: value for name, value in os.environ.items() if name not in unset} | {"JAXGMM_CACHE": "off"}
    return subprocess.run([interpreter, *arguments], cwd=ROOT, env=environment, capture_output=True, text=True)


def run_contender(case: Case, contender: Contender, interpreters: list[str]) -> Row:
    if contender.needs and not shutil.which(contender.needs):
        interpreters = [name for name in interpreters if not python(name, "-c", f"import {contender.needs}").returncode]
    if not interpreters:
        return {"skipped": f"{contender.needs} is not installed"}
    with tempfile.TemporaryDirectory() as folder:
        file, number = Path(folder, "figures.json"), case.contenders.index(contender)
        process = python(interpreters[0], "-m", "benchmarks.measure", case.name, str(number), str(file))
        if process.returncode:
            return {"failed": (process.stderr.strip() or f"exit code {process.returncode}").splitlines()[-1]}
        return json.loads(file.read_text())


def compare(case: Case, contender: Contender, ours: Row, theirs: Row) -> Row:
    ratio = {"ratio": theirs["warm"] / theirs["count"] / (ours["warm"] / ours["count"])}
    if case.tolerance is None or not contender.same_work:
        return ratio
    difference = float(np.max(np.abs(np.divide(theirs["answer"], ours["answer"]) - 1)))
    if "draws" not in ours:
        return ratio | {"difference": difference, "agrees": difference <= case.tolerance}
    pvalue = float(np.min(ks_2samp(ours["draws"], theirs["draws"], nan_policy="omit").pvalue))
    agrees = difference <= case.tolerance and pvalue > SAME_LAW
    return ratio | {"difference": difference, "same_law_pvalue": pvalue, "agrees": agrees}


def run_case(case: Case, interpreters: list[str]) -> list[Row]:
    print(f"\n{case.title}\n\n| Contender | First run | Warm | Peak memory | Warm ratio | Target | Answers |")
    print("|---" * 7 + "|")
    rows: list[Row] = []
    for contender in case.contenders:
        row = {"contender": contender.name, "target": contender.target} | run_contender(case, contender, interpreters)
        if rows and "warm" in rows[0] and "warm" in row:
            row |= compare(case, contender, rows[0], row)
        rows.append(row)
        print(f"| {' | '.join(cells(row))} |", flush=True)
    return [{name: value for name, value in row.items() if name != "draws"} for row in rows]


def duration(seconds: float) -> str:
    return f"{seconds:.3g} s" if round(seconds, 3) >= 1 else f"{1000 * seconds:.3g} ms"


def cells(row: Row) -> list[str]:
    if "warm" not in row:
        return [row["contender"], row.get("skipped") or f"FAILED: {row['failed']}", *[""] * 5]
    many, ratio, target = row["count"] > 1, row.get("ratio"), row["target"]
    return [
        row["contender"],
        duration(row["cold"]) + f" for {row['count']:,}" * many,
        duration(row["warm"] / row["count"]) + " each" * many,
        f"{row['memory'] / 1e6:,.0f} MB",
        f"{ratio:.3g}" if ratio else "",
        f"{target:.3g}, {'met' if ratio >= target else 'missed'}" if ratio and target else "",
        f"{'agree' if row['agrees'] else 'DISAGREE'} ({row['difference']:.0e})" if "agrees" in row else "",
    ]


def describe_machine() -> Row:
    processor, versions = platform.processor(), {"python": platform.python_version()}
    with suppress(OSError, IndexError):
        processor = Path("/proc/cpuinfo").read_text().split("model name")[1].splitlines()[0].strip(" :\t")
    for package in (*PACKAGES, *PLUGINS):
        with suppress(metadata.PackageNotFoundError):
            versions[package] = metadata.version(package)
    device = python(sys.executable, "-m", "jaxgmm", "devices").stdout.strip()  # this process must not claim a GPU
    return {"processor": processor, "device": device, "versions": versions}


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("cases", nargs="*", metavar="CASE", help=f"of {', '.join(CASES)}; default: all")
    parser.add_argument("--json", type=Path, default=Path("benchmarks.json"), help="default: %(default)s")
    parser.add_argument("--peer-python", help="a second interpreter, for peers that this one lacks (pydynpd)")
    args = parser.parse_args()
    for name in set(args.cases) - set(CASES):
        parser.error(f"there is no case {name!r}. The cases are: {', '.join(CASES)}")
    interpreters = [sys.executable, *([os.path.abspath(args.peer_python)] if args.peer_python else [])]
    report = {"machine": describe_machine(), "cases": {}}
    print(json.dumps(report["machine"]))
    for name in args.cases or CASES:
        report["cases"][name] = run_case(CASES[name], interpreters)
        args.json.write_text(json.dumps(report, indent=1))
    rows = [row for rows in report["cases"].values() for row in rows]
    return int(any("failed" in row or not row.get("agrees", True) for row in rows))


if __name__ == "__main__":
    sys.exit(main())
