"""The `jaxgmm` command."""

import argparse
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

import jaxgmm as jg
from jaxgmm.runtime import TARGETS, keep_to_cpu, target_named


def _example(_: argparse.Namespace) -> None:
    _own_moments()
    _fit_and_bootstrap()
    run = _monte_carlo()
    print(f"Monte Carlo of Hwang (2020): 50 clusters, 24 moments, {run.replications} samples, {run.n_failed} failed")
    print("How often a 5% two-step test rejects a true hypothesis:")
    for label in run.values:
        rate, error = run.rejection_rate(label)
        print(f"  {label:<13} {rate:.3f} (Monte Carlo error {error:.3f})")
    print(f"\nDevice: {run.device}")


def _own_moments() -> None:
    def moments(theta: dict[str, Array], obs: dict[str, Array]) -> Array:
        error = obs["y"] * jnp.exp(-theta["constant"] - theta["slope"] * obs["x"]) - 1
        return error * jnp.array([1.0, obs["z1"], obs["z2"]])

    z1, z2, v, u = np.random.default_rng(0).normal(size=(4, 1000))
    x = (z1 + z2 + v) / 2
    data = {"y": np.exp(0.4 * x + 0.3 * (v + u)), "x": x, "z1": z1, "z2": z2}
    fit = jg.gmm(moments, data, {"constant": 0.0, "slope": 0.0})
    print("Your own moments: an exponential mean with an endogenous regressor, whose true slope is 0.4")
    print(f"  slope = {fit.params['slope']:.4f} ({fit.std_errors['slope']:.4f})", end="\n\n", flush=True)


def _fit_and_bootstrap() -> None:
    print("Arellano and Bond (1991), Table 4, column (b): employment in 140 UK firms\n")
    fit = jg.dynamic_panel(
        "n ~ lag(n, 1:2) + lag(w, 0:1) + k + lag(ys, 0:1)",
        jg.load_arellano_bond(),
        unit="id",
        time="year",
        time_effects=True,
    )
    print(fit.summary(), end="\n\n", flush=True)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", ".* of the draws of J exceed", jg.EstimationWarning)  # J gets wild draws
        drawn = fit.bootstrap(draws=999, seed=0)
        intervals, pvalues = drawn.conf_int(), drawn.pvalues
    print(f"Bootstrap of that fit: {drawn.n_draws} draws of whole firms, {drawn.n_failed} failed")
    for name in ("lag(n, 1)", "w", "k", "ys"):
        lower, upper = intervals.loc[name]
        print(f"  {name:<10} 95% interval [{lower:7.4f}, {upper:7.4f}], p = {pvalues[name]:.3f}")
    print(f"By the wild bootstrap, {fit.bootstrap(draws=999, seed=0, method='wild').j_stat}", end="\n\n", flush=True)


def _monte_carlo() -> jg.Simulation:
    from jaxgmm.studies import hwang

    def replicate(key: PRNGKeyArray) -> dict[str, Array]:
        fit = jg.core.estimate(
            hwang.size_model(jax.random.split(key)[0], (50,) * 50, "all"), covariance="uncorrected", center=True
        )
        plain = jg.inference.t_test(fit, 1.0)
        fixed_g = jg.inference.t_test(fit.with_covariance("corrected"), 1.0, inference="fixed_g")
        return {"chi2 test": plain.pval[1], "fixed-G test": fixed_g.pval[1]}

    return jg.simulate(replicate, replications=500, seed=0)


def _compile(device: str, only: Sequence[str], units: int) -> int:
    from jaxgmm._device_check import compile_cases

    keep_to_cpu()
    target = target_named(device)
    cases = compile_cases(target, only, units)
    print(f"{target.title} in {target.dtype}, with {target.memory / 1e6:,.0f} MB. Nothing is run on it.")
    print(f"{'':<27}{'programs':>8}{'largest, MB':>13}{'batch':>8}", flush=True)
    outcomes = []
    for name, needs, batch_size, error in cases:
        outcomes.append(not error and max(needs) <= target.memory)
        verdict = "ok" if outcomes[-1] else f"FAILED {textwrap.shorten(error, 200) or 'for want of memory'}"
        print(
            f"{name:<27}{len(needs):>8}{max(needs, default=0) / 1e6:>13,.1f}{batch_size or '':>8}  {verdict}",
            flush=True,
        )
    print(f"\n{sum(outcomes)} of {len(outcomes)} compile and fit.")
    return int(not all(outcomes))


def _devices(args: argparse.Namespace) -> int:
    if args.compile:
        return _compile(args.compile[0], args.compile[1:], args.units)
    double, single = jg.describe_devices(), jg.describe_devices(dtype="float32")
    print(double if double == single else f"float64: {double}\nfloat32: {single}")
    if args.check is None:
        return 0
    from jaxgmm._device_check import check_device

    print("\nGaps are from the CPU's float64 results, in standard errors. Times leave out compiling.")
    print(f"{'':<27}{'dtype':<9}{'gap':>8}{'CPU, s':>10}{'device, s':>11}", flush=True)
    outcomes = []
    for outcome in check_device(args.check, args.units):
        name, dtype, gap, cpu, device, error = outcome
        verdict = "ok" if outcome.ok else f"FAILED {textwrap.shorten(error, 200)}"
        print(f"{name:<27}{dtype:<9}{gap:>8.0e}{cpu:>10.3f}{device:>11.3f}  {verdict}", flush=True)
        outcomes.append(outcome.ok)
    print(f"\n{sum(outcomes)} of {len(outcomes)} checks pass.")
    return int(not all(outcomes))


def _replicate(args: argparse.Namespace) -> None:
    if args.study is None or args.table is None:
        _list_tables(args)
    else:
        _run_table(args)


def _run_table(args: argparse.Namespace) -> None:
    from jaxgmm.studies import published_cells, replicate_table

    if args.csv and (args.csv.is_dir() or not args.csv.parent.is_dir()):  # before the work, not after it
        raise ValueError(f"Cannot write {args.csv}: give the name of a file in a folder that exists.")
    published = published_cells(args.study, args.table, as_text=True)
    cells = replicate_table(
        args.study,
        args.table,
        args.replications,
        args.seed,
        args.checkpoint,
        device=args.device,
        dtype=args.dtype or "float64",
    )
    if args.csv:
        published.join(cells[["simulated", "simulated_se"]]).to_csv(args.csv, index=False)
    shown = published.drop(columns=["table", "replications", "note"], errors="ignore").fillna("")
    shown = shown.rename(columns={"value": "published"}).join(cells[["simulated", "simulated_se", "z"]])
    print(shown.to_string(index=False, float_format="{:.4f}".format, formatters={"z": "{:.1f}".format}))
    print(
        f"\n{(cells['z'].abs() <= 3).sum()} of {len(cells)} cells lie within three standard errors of the difference."
    )


def _list_tables(args: argparse.Namespace) -> None:
    from jaxgmm.studies import catalogue

    listed, usage = list(catalogue(args.study)), f"jaxgmm replicate {args.study or 'STUDY'} --table T"
    if (
        args.table
        or args.seed
        or args.csv
        or args.checkpoint
        or args.dtype
        or args.device
        or args.replications is not None
    ):
        raise ValueError(f"Name a study and a table, as in: {usage}. Without options, the command lists them.")
    for name, subject, tables in listed:
        print(textwrap.fill(subject, 100, initial_indent=f"{name:<14}", subsequent_indent=" " * 14))
        print(f"{'':<14}Tables: {', '.join(tables)}")
    print(f"\nRun one with: {usage}")


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="jaxgmm", description="GMM estimation on JAX.")
    parser.add_argument("--version", action="version", version=f"jaxgmm {jg.__version__}")
    commands = parser.add_subparsers(title="commands", dest="command", required=True)
    example = commands.add_parser("example", help="fit nonlinear moments; fit, bootstrap and simulate a panel")
    example.set_defaults(run=_example)
    devices = commands.add_parser(
        "devices", help="show the hardware that a simulation will use, check it, or compile for other"
    )
    devices.set_defaults(run=_devices)
    task = devices.add_mutually_exclusive_group()
    task.add_argument(
        "--compile",
        nargs="+",
        metavar=("DEVICE", "NAME"),
        help=f"compile every estimator, or these, for a device that need not be here: {', '.join(TARGETS)}",
    )
    task.add_argument(
        "--check", nargs="*", metavar="NAME", help="compare every estimator, or these, with the CPU, and time both"
    )
    devices.add_argument("--units", type=int, default=5000, metavar="N", help="the size of the panel; default: 5000")
    replicate = commands.add_parser("replicate", help="simulate a published table, and print both side by side")
    replicate.set_defaults(run=_replicate)
    replicate.add_argument("study", nargs="?", help="the paper, such as hwang; without it, list them all")
    replicate.add_argument("--table", help="its number in the paper, such as 1 or B.2; without it, list the tables")
    replicate.add_argument("--replications", type=int, metavar="N", help="default: as published")
    replicate.add_argument("--seed", type=int, default=0, metavar="S", help="default: 0")
    replicate.add_argument("--csv", type=Path, metavar="FILE", help="also write the table to this file")
    replicate.add_argument("--checkpoint", type=Path, metavar="DIR", help="keep finished work here, and resume it")
    replicate.add_argument("--dtype", choices=["float64", "float32"], help="default: float64. A TPU needs float32")
    replicate.add_argument("--device", choices=["cpu", "gpu", "tpu"], help="default: an accelerator, if there is one")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    args = _parser().parse_args(argv)
    with warnings.catch_warnings():
        warnings.showwarning = lambda message, *_: print(f"jaxgmm: warning: {message}", file=sys.stderr)
        try:
            return args.run(args) or 0
        except (ValueError, OSError) as error:
            print(f"jaxgmm: error: {error}", file=sys.stderr)
            return 2
        except KeyboardInterrupt:
            return 130
