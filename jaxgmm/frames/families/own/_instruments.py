"""The equations of nonlinear IV: the rows and instruments of each."""

import operator
from collections import OrderedDict
from collections.abc import Hashable, Iterable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np
import pandas as pd
from jaxtyping import Bool
from scipy.linalg import block_diag

from jaxgmm.core import EstimationError, Program
from jaxgmm.frames.data import Columns, Exclusion, Rows, Variation, count_all, first_reason, noted, tally
from jaxgmm.frames.families.own._design import OwnDesign
from jaxgmm.frames.fitting import Flags, Settings, Stage
from jaxgmm.frames.formulas import Evaluator, identify
from jaxgmm.models.own import NonlinearIV, equations_of
from jaxgmm.runtime import precision


class Equations(NamedTuple):
    stage: Stage
    rows: Rows
    present: dict[Hashable, Bool[np.ndarray, " n"]] | None
    """For a system, which of the rows used each equation has."""
    described: dict[str, Any]
    """Fields of the `Description`."""


def read_equations(user: OwnDesign, instruments: Any, settings: Settings) -> Equations:
    """A lone equation has the name None."""
    with precision(settings.dtype):
        origins, reads = user.table.once("equations", lambda: _columns_read(user))
    is_system = None not in reads
    evaluator = Evaluator.of(user.table, settings.cluster)
    formulas = _formulas(instruments, list(dict.fromkeys(origins.values())))
    terms = {name: evaluator.terms(text) for key, text in formulas.items() for name in reads if origins[name] == key}
    exclusions = {name: [*user.exclusions(reads[name]), *z.exclusions()] for name, z in terms.items()}
    rows, present, notes = _select_rows(user, exclusions, settings, terms.values())

    inputs, bases = OrderedDict(), {}
    for name, z in terms.items():
        own = np.flatnonzero(present[name] & rows.used)
        found = identify(z, Variation(own, own, None, "levels", name), user.table)
        notes += found.notes("instruments", f" of {name}" if is_system else "")
        terms[name] = z if found.keep.all() else z.select(found.keep)
        inputs[name] = user.input(terms[name], rows)
        if not settings.dependence.chooses_bandwidth and (basis := found.rotation(settings.dtype)) is not None:
            inputs[name], bases[name] = Stage(settings.dtype, operator.matmul, inputs[name], basis), basis
    present = {name: mask[rows.used] for name, mask in present.items()}
    used = np.flatnonzero(rows.used)
    masks = {name: mask if user.vectorized else Flags.of(mask, used) for name, mask in present.items()}
    gaps = None if all(mask.all() for mask in present.values()) else masks
    arguments = user.traced, user.obs(rows), user.start, inputs if is_system else inputs[None]
    stage = Stage(settings.dtype, NonlinearIV, *arguments, present=gaps, **user.layout)
    basis = block_diag(*(bases.get(name, np.eye(len(z.names))) for name, z in terms.items())) if bases else None
    described = _describe(terms, is_system, bool(bases)) | {"notes": notes, "moment_basis": basis}
    return Equations(stage, rows, present if is_system else None, described)


def _columns_read(user: OwnDesign) -> tuple[dict[Hashable, Hashable], dict[Hashable, list[Hashable]]]:
    """Find the equations: the user's residual of which each is a part, and the columns on which it depends."""
    (free, fixed), origins = eqx.partition(user.start, eqx.is_array), {}

    def residuals(_: Any, values: list[Any], theta: Any) -> list[Any]:
        found, errors = user.traced(eqx.combine(theta, fixed), dict(zip(user.columns, values, strict=True))), []
        for key, error in (found if isinstance(found, Mapping) and found else {None: found}).items():
            parts = equations_of(key, error)
            origins.update(dict.fromkeys(parts, key))
            errors += parts.values()
        return errors

    program = Program.of(residuals, 0.0, [x if user.vectorized else x[0] for x in user.columns.values()], free)
    if None in origins or len(program.results) != len(origins):  # the model explains results of the wrong shape
        return origins, {name: list(user.columns) for name in origins}
    reads = {}
    for name, result in zip(origins, program.results, strict=True):
        needed = {result}.union(*(operation.inputs for operation in program.needed_for([result])))
        reads[name] = [key for key, value in zip(user.columns, program.arguments[1:], strict=False) if value in needed]
    return origins, reads


def _formulas(instruments: Any, equations: list[Hashable]) -> Mapping[Hashable, str]:
    formulas = instruments if isinstance(instruments, Mapping) else dict.fromkeys(equations, instruments)
    if set(formulas) != set(equations):
        returned = "no dict" if equations == [None] else equations
        raise ValueError(
            f"instruments names the equations {list(formulas)}, but the residual function returns {returned}. "
            "Give both the same keys."
        )
    return {name: _right_side(formula) for name, formula in formulas.items()}


def _right_side(formula: Any) -> str:
    """Take "z1 + z2", or as in R "~ z1 + z2"."""
    if isinstance(formula, str) and "~" not in (terms := formula.strip().removeprefix("~")):
        return terms
    shown = repr(formula) if isinstance(formula, str) else type(formula).__name__
    raise TypeError(f"instruments must be a formula without an outcome, such as 'z1 + z2', not {shown}.")


def _select_rows(
    user: OwnDesign, exclusions: dict[Hashable, list[Exclusion]], settings: Settings, terms: Iterable[Columns]
) -> tuple[Rows, dict[Hashable, Bool[np.ndarray, " n"]], list[str]]:
    """Keep a row if any equation has it. Also return the rows of each, and notes on those that it lacks."""
    reasons = {name: first_reason(found, len(user.table)) for name, found in exclusions.items()}
    present = {name: np.asarray(found.codes < 0) for name, found in reasons.items()}
    for name, mask in present.items():
        if name is not None and not mask.any():
            where = f" in the chunk from {user.table.row(~mask)}" * user.table.is_chunk
            raise EstimationError(f"No row is complete in the equation {name!r}{where}: {tally(reasons[name])}.")
    kept = np.any(list(present.values()), axis=0) & (user.missing == "drop")
    rows = user.rows([(why, where & ~kept) for found in exclusions.values() for why, where in found], settings, terms)
    counts = {name: count_all(user.table, ("equation", name), own[rows.used]) for name, own in reasons.items()}  # pyright: ignore
    notes = [
        f"The equation {name!r} has {own[None]:,} of the {own.total():,} rows used: {tally(own)}."
        for name, own in counts.items()
        if own[None] < own.total()
    ]
    return rows, present, noted(*notes)


def _describe(terms: dict[Hashable, Columns], is_system: bool, rotated: bool) -> dict[str, Any]:
    pairs = [(name, instrument) for name, z in terms.items() for instrument in z.names]
    labels = pd.DataFrame(pairs, columns=pd.Index(["equation", "instrument"]))
    listed = [(f"{name}: " if is_system else "") + ", ".join(z.names) for name, z in terms.items()]
    where = " in each equation" if is_system else ""
    conventions = {
        "Instruments": "; ".join([*listed, "orthogonalised"] if rotated else listed),
        "First weight": f"the inverse of Z'Z{where} (nonlinear two-stage least squares)",
    }
    return {"conventions": conventions, "moment_labels": labels if is_system else labels[["instrument"]]}
