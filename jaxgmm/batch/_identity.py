"""What makes two runs the same study."""

import hashlib
import json
import platform
import re
from collections.abc import Callable
from functools import cache
from importlib import metadata
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import Shaped

from jaxgmm.batch._encoding import Json, decode_design, decode_result, encode_design, encode_result
from jaxgmm.batch._simulation import format_design, succeeded
from jaxgmm.runtime import Columns, Trace

POINT_FOLDER = re.compile(r"point-.*[0-9a-f]{12}")
_TOLERANCE = {"float64": 1e-6, "float32": 1e-3}  # what rounding can grow to in an iterative fit
_RECOMPUTED, _RECOMPUTED_DISCRETE = 64, 1024  # counts and flags agree by chance more easily


def digest(value: Json) -> str:
    """SHA-256 of the JSON text with sorted keys and no spaces."""
    return hashlib.sha256(json.dumps(value, sort_keys=True, separators=(",", ":")).encode()).hexdigest()


def identify(trace: Trace, design: dict[str, Any], seed: int, dtype: str) -> dict[str, Json]:
    return {
        "seed": seed,
        "dtype": dtype,
        "design": encode_design(design),
        "result": encode_result(trace.result),
        "fingerprint": trace.fingerprint,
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


def difference(stored: Json, current: Json, columns: Columns, recompute: Callable[[int], Columns]) -> str | None:
    """Say how the stored study differs from the current one, or return None if they are the same."""
    for field in ("seed", "dtype"):
        if stored[field] != current[field]:
            return f"its {field} is {stored[field]}, not {current[field]}"
    old, new = _with_content(stored["design"]), _with_content(current["design"])
    if names := [name for name in sorted({*old, *new}) if old.get(name, ...) != new.get(name, ...)]:
        return f"its design ({format_design(decode_design(old))}) differs in {', '.join(names)}"
    if stored["result"] != current["result"]:
        return "its results have other names, shapes or types"
    if stored["fingerprint"] == current["fingerprint"]:
        return None
    if stored["software"] == current["software"]:
        return "`replicate`, or data that it reads, has changed"
    if not columns or not _reproduces(stored, columns, recompute):
        return "it was written with other software, and this run does not reproduce its first replications"
    return None


def _with_content(node: Json) -> Json:
    """Drop the fields that hold an empty record. Releases add such, and the fingerprint sees what they do."""
    if isinstance(node, dict):
        return {key: _with_content(child) for key, child in node.items()}
    if isinstance(node, list):
        return [_with_content(item) for item in node if not (isinstance(item, list) and item[1:] == [{"record": []}])]
    return node


def _reproduces(study: Json, columns: Columns, recompute: Callable[[int], Columns]) -> bool:
    is_continuous = any(column.dtype.kind in "fc" for column in columns)
    old = [column[: _RECOMPUTED if is_continuous else _RECOMPUTED_DISCRETE] for column in columns]
    new = recompute(len(old[0]))
    ok = succeeded(decode_result(study["result"], old))
    if not np.array_equal(ok, succeeded(decode_result(study["result"], new))):
        return False
    tolerance = _TOLERANCE[study["dtype"]]
    return not ok.any() or all(_agree(a[ok], b[ok], tolerance) for a, b in zip(old, new, strict=True))


def _agree(old: Shaped[np.ndarray, "n ..."], new: Shaped[np.ndarray, "n ..."], tolerance: float) -> bool:
    if old.dtype.kind not in "fc":
        return np.array_equal(old, new)
    scale = abs(old) + np.median(abs(old), axis=0)  # a value near zero is judged by its column's size
    return bool((abs(new - old) <= tolerance * scale).all())
