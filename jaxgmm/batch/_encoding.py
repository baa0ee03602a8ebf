"""Designs and results as JSON and NumPy archives, without pickle.

Checkpoints hold these encodings, so a change here needs a new checkpoint format. The nodes of their JSON trees:

    null, {"list": [...]}, {"tuple": [...]}    None, a list, a tuple
    {"dict": [[key, node], ...]}               a dict
    {"record": [[field, node], ...]}           any other container
    {"column": i, "dtype", "shape"}            the result's leaf arr_i, with the shape of one replication
    {"value": x}, {"float": "0.1"}             an int, boolean or string; a float
    {"array", "dtype", "shape"}                an array, as base64 of its little-endian bytes in C order
    {"object": name}                           anything else
"""

import base64
import io
import itertools
from collections import namedtuple
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxgmm.runtime import Columns

Json = Any


def pack(columns: Columns) -> bytes:
    """Write the columns as an .npz archive with members arr_0, arr_1, ..."""
    archive = io.BytesIO()
    np.savez(archive, *columns)
    return archive.getvalue()


def unpack(data: bytes) -> Columns:
    with np.load(io.BytesIO(data), allow_pickle=False) as archive:
        count = len(set(archive.files) - {"allow_pickle"})  # a stray member of some files written with NumPy < 2.2
        return [archive[f"arr_{index}"] for index in range(count)]


def encode_result(result: PyTree[jax.ShapeDtypeStruct]) -> Json:
    """Describe one replication's result: its nesting, and the column, type and shape of each leaf."""
    columns = itertools.count()
    return _encode(result, lambda x: {"column": next(columns), "dtype": x.dtype.name, "shape": list(x.shape)})


def decode_result(node: Json, columns: Columns) -> PyTree:
    return _decode(node, lambda leaf: columns[leaf["column"]])


def encode_design(design: dict[str, Any]) -> dict[str, Json]:
    return {name: _encode(design[name], _encode_parameter) for name in sorted(design)}


def decode_design(design: dict[str, Json]) -> dict[str, Any]:
    return {name: _decode(node, _decode_parameter) for name, node in design.items()}


def _encode_parameter(value: Any) -> Json:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return {"float": repr(value)}  # JSON has no infinity
    if isinstance(value, int | str):
        return {"value": value}
    if isinstance(value, jax.Array) and not isinstance(value.dtype, np.dtype):
        value = jax.random.key_data(value)
    if isinstance(value, np.ndarray | jax.Array) and value.dtype.kind in "biufc":
        data = base64.b64encode(np.asarray(value, value.dtype.newbyteorder("<")).tobytes()).decode()
        return {"array": data, "dtype": value.dtype.name, "shape": list(value.shape)}
    return {"object": getattr(value, "__name__", type(value).__name__)}  # the fingerprint sees what it does


def _decode_parameter(leaf: Json) -> Any:
    if "float" in leaf:
        return float(leaf["float"])
    if "array" in leaf:
        dtype = np.dtype(leaf["dtype"]).newbyteorder("<")
        return np.frombuffer(base64.b64decode(leaf["array"]), dtype).reshape(leaf["shape"])
    return leaf["value"] if "value" in leaf else leaf["object"]


def _encode(node: Any, encode_leaf: Callable[[Any], Json]) -> Json:
    if node is None:
        return None
    if jax.tree_util.all_leaves([node]):
        return encode_leaf(node)
    is_first = iter([True])  # flatten the root only
    children, _ = jax.tree.flatten_with_path(node, is_leaf=lambda _: not next(is_first, False))
    if type(node) in (list, tuple):
        return {type(node).__name__: [_encode(child, encode_leaf) for _, child in children]}
    pairs = [[_label(path[0]), _encode(child, encode_leaf)] for path, child in children]
    return {"dict" if isinstance(node, dict) else "record": pairs}


def _label(entry: Any) -> str | int:
    label = next(getattr(entry, field) for field in ("key", "name", "idx") if hasattr(entry, field))
    return label if isinstance(label, str | int) else str(label)


def _decode(node: Json, decode_leaf: Callable[[Json], Any]) -> Any:
    match node:
        case None:
            return None
        case {"list": children}:
            return [_decode(child, decode_leaf) for child in children]
        case {"tuple": children}:
            return tuple(_decode(child, decode_leaf) for child in children)
        case {"dict": pairs}:
            return {label: _decode(child, decode_leaf) for label, child in pairs}
        case {"record": pairs}:
            record = namedtuple("Record", [str(label) for label, _ in pairs], rename=True)
            return record(*(_decode(child, decode_leaf) for _, child in pairs))
    return decode_leaf(node)
