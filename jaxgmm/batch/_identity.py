"""What makes two runs the same study."""

import hashlib
import json
import platform
import re
import textwrap
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np

from jaxgmm.batch._agreement import compare_replications
from jaxgmm.batch._design import Design
from jaxgmm.batch._encoding import Json, decode_design, encode_design, encode_result
from jaxgmm.batch._simulation import format_design
from jaxgmm.runtime import Columns, Trace

POINT_FOLDER = re.compile(r"point-.*[0-9a-f]{12}")
# How far, relatively, a design's numbers may be apart: from another processor, and from another solver or library.
_LAST_BITS, _SOLVED_AGAIN = 1e-13, 1e-6


class Another(Exception):
    """The stored study is not the current one. The message says how they differ."""


def digest(value: Json) -> str:
    """SHA-256 of the JSON text with sorted keys and no spaces."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def identify(trace: Trace, design: Design, seed: int, dtype: str) -> dict[str, Json]:
    """Describe a study. A computed design, which can be as large as the data, enters by its hash alone."""
    described = encode_design(design.values)
    return {
        "seed": seed,
        "dtype": dtype,
        "design": {} if design.computed else described,
        "result": encode_result(trace.result),
        "fingerprint": digest([trace.fingerprint, described]) if design.computed else trace.fingerprint,
        "software": software(),
    }


@cache
def software() -> dict[str, str]:
    """The versions that can change a fingerprint when the user's code has not changed."""
    source = hashlib.sha256()
    for path in sorted(Path(__file__).parents[1].rglob("*.py")):
        source.update(path.read_bytes())
    versions = {name: metadata.version(name) for name in ("equinox", "jaxlib", "numpy", "optax", "scipy")}
    return versions | {
        "jax": jax.__version__,
        "jaxgmm": source.hexdigest(),
        "python": platform.python_version(),
    }


def point_folder(point: dict[str, Any]) -> str:
    """Name a grid point's folder by its design alone, so that a grid can be reordered and extended."""
    encoded = encode_design(point)
    scalars = {name: value for name, value in decode_design(encoded).items() if np.isscalar(value)}
    label = "".join(f"{name}={value}-" for name, value in scalars.items())
    return f"point-{re.sub(r'[^A-Za-z0-9_.=-]', '_', label)[:80]}{digest(encoded)[:12]}"


def check_same(
    stored: Json,
    current: Json,
    columns: Columns,
    recompute: Callable[[int], Columns],
    same_platform: bool,
    computed: bool,
    calls_python: bool,
) -> str | None:
    """Raise `Another` unless the two are one study. Return a caution if some of its replications are unstable."""
    for field in ("seed", "dtype"):
        if stored[field] != current[field]:
            raise Another(f"its {field} is {stored[field]}, not {current[field]}")
    moved = stored["software"] != current["software"] or not same_platform
    old, new = ({} if computed else _with_content(study["design"]) for study in (stored, current))
    rounding = _SOLVED_AGAIN if moved else _LAST_BITS
    if names := [name for name in sorted({*old, *new}) if not _close(old.get(name, ...), new.get(name, ...), rounding)]:
        shown = textwrap.shorten(format_design(decode_design(old)), 120, placeholder=" ...")
        raise Another(f"its design ({shown or 'none'}) differs in {', '.join(names)}")
    if _without_empty_fields(stored["result"]) != _without_empty_fields(current["result"]):
        raise Another("its results have other names, shapes or types")
    if stored["fingerprint"] == current["fingerprint"]:
        if old == new and not calls_python:  # what a callback computes shows only in the replications
            return None
    elif not moved and not computed:
        raise Another("`replicate`, or data that it reads, has changed")

    found = compare_replications(stored, columns, recompute, exact_draws=computed)
    if found.same:
        return found.caution
    if computed:
        raise Another(f"it is the bootstrap of another fit or other data, since {found}")
    raise Another(f"this run does not reproduce it, since {found}")


def _close(old: Any, new: Any, rounding: float) -> bool:
    """Whether two encoded parameters are equal but for the rounding of their floats."""
    if old == new or type(old) is not type(new):
        return old == new
    if isinstance(old, list):
        return len(old) == len(new) and all(_close(a, b, rounding) for a, b in zip(old, new, strict=True))
    if not isinstance(old, dict) or old.keys() != new.keys():
        return False
    if not old.keys() & {"float", "array"}:
        return all(_close(old[key], new[key], rounding) for key in old)
    a, b = map(np.asarray, decode_design({"old": old, "new": new}).values())
    if (a.shape, a.dtype) != (b.shape, b.dtype) or a.dtype.kind not in "fc":
        return False
    margin = max(rounding, 4 * np.finfo(a.dtype).eps) * np.abs(a[np.isfinite(a)]).max(initial=0)
    return np.allclose(a, b, 0, margin, equal_nan=True)


def _with_content(node: Json) -> Json:
    """Drop the fields that hold an empty record. Releases add such, and the fingerprint sees what they do."""
    if isinstance(node, dict):
        return {key: _with_content(child) for key, child in node.items()}
    if isinstance(node, list):
        return [_with_content(item) for item in node if not (isinstance(item, list) and item[1:] == [{"record": []}])]
    return node


def _without_empty_fields(node: Json) -> Json:
    """A later release may give a fit a further field, which holds None in a study that an earlier one could run."""
    match node:
        case {"record": pairs}:
            return {"record": [[name, _without_empty_fields(child)] for name, child in pairs if child is not None]}
        case dict():
            return {key: _without_empty_fields(child) for key, child in node.items()}
    return list(map(_without_empty_fields, node)) if isinstance(node, list) else node
