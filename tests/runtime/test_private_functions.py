"""What jaxgmm uses of JAX and formulaic that they do not promise to keep. A failure names what an upgrade moved."""

import ast
import re
from importlib import metadata
from pathlib import Path
from pkgutil import resolve_name

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from formulaic import model_matrix
from formulaic.transforms import TRANSFORMS

import jaxgmm
from jaxgmm.core.tracing import Program, internals
from jaxgmm.runtime import _programs, on_device
from jaxgmm.runtime._trace import factorises_in_batches

PRIVATE = [
    "jax._src.compilation_cache:decompress_executable",
    "jax._src.distributed:global_state.client",
    "jax._src.interpreters.partial_eval:trace_to_jaxpr.cache_clear",
    "jax._src.lax.linalg:cholesky_p",
    "jax.core:Tracer",
    "jax.core:eval_context",
    "jax.core:eval_jaxpr",
    "jax.custom_batching:custom_vmap",
    "jax.experimental.compilation_cache.compilation_cache:reset_cache",
    "jax.experimental.compilation_cache.compilation_cache:set_cache_dir",
    "jax.experimental.serialize_executable:deserialize_and_load",
    "jax.experimental.serialize_executable:serialize",
    "jax.experimental.topologies:get_topology_desc",
    "jax.extend.backend:get_default_device",
    "jax.extend.core:ClosedJaxpr.pretty_print",
    "jax.extend.core:jaxpr_as_fun",
    "jax.extend.core:Primitive.get_bind_params",
    "jax.extend.source_info_util:summarize",
    "jax.interpreters.partial_eval:dce_jaxpr",
    "jaxlib.xla_client:make_cpu_client",
    "formulaic.materializers:PandasMaterializer._evaluate",
    "formulaic.parser.types:ASTNode",
    "formulaic.parser.types:Factor",
]


@pytest.mark.parametrize("name", PRIVATE)
def test_it_is_still_there(name):
    resolve_name(name)


def test_every_private_module_that_is_imported_is_listed():
    imported = set()
    for path in Path(jaxgmm.__file__).parent.rglob("*.py"):
        text = path.read_text(encoding="utf-8")
        imported |= set(re.findall(r'_find\("([\w.]+)', text))
        nodes = ast.walk(ast.parse(text))
        imported |= {node.module for node in nodes if isinstance(node, ast.ImportFrom)}
    private = {name for name in imported if re.match(r"jaxlib|formulaic\.utils|(jax|formulaic)\.(.*\.)?_", name)}
    assert private
    assert private <= {name.partition(":")[0] for name in PRIVATE}


@pytest.mark.parametrize("package", ["jax", "jaxlib", "formulaic"])
def test_their_versions_are_capped(package):
    project = (Path(__file__).parents[2] / "pyproject.toml").read_text()
    cap = re.search(rf'"{package}>=[\d.]+,<(\d+)\.(\d+)"', project)
    assert tuple(map(int, metadata.version(package).split(".")[:2])) < tuple(map(int, cap.groups()))


def test_jaxs_module_of_factorisations_still_defines_their_primitives():
    assert factorises_in_batches(jax.make_jaxpr(jnp.linalg.cholesky)(jnp.ones((2, 3, 3))))
    assert not factorises_in_batches(jax.make_jaxpr(jnp.linalg.cholesky)(jnp.ones((3, 3))))


def test_a_part_that_is_needed_is_named_if_it_has_moved(monkeypatch):
    program = Program.of(jnp.sin, 1.0)
    monkeypatch.delattr("jax.extend.core.Primitive.get_bind_params")
    with pytest.raises(ImportError, match=r"cannot work with JAX 0.*get_bind_params\. Upgrade jaxgmm"):
        program.run([1.0])
    monkeypatch.delattr("jax._src.distributed.global_state")
    with pytest.raises(ImportError, match=r"cannot work with JAX 0.*global_state"):
        internals.coordination_service()


def test_what_only_saves_time_may_be_missing(monkeypatch):
    def missing(name):
        raise ImportError(name)

    monkeypatch.setattr(internals, "_find", missing)
    monkeypatch.setattr(internals, "_lapack_routines", internals._lapack_routines.__wrapped__)
    monkeypatch.setattr(_programs, "jax_has_a_cache", lambda: False)
    internals.forget_traces()
    assert not internals.is_damaged(b"")
    assert factorises_in_batches(jax.make_jaxpr(jnp.linalg.cholesky)(jnp.ones((2, 3, 3))))
    assert on_device("float64", jnp.cumsum, np.ones(3)).tolist() == [1, 2, 3]


def test_formulaic_still_marks_its_transforms_and_keeps_their_state():
    assert TRANSFORMS["center"].__is_stateful_transform__
    TRANSFORMS["center"]([1.0, 3.0], _state=(state := {}))
    assert state["center"] == 2.0
    assert hasattr(TRANSFORMS["C"](pd.Series([1, 2])), "__formulaic_metadata__")
    spec = model_matrix("g", pd.DataFrame({"g": ["a", "b"]})).model_spec
    assert list(spec.encoder_state["g"][1]["categories"]) == ["a", "b"]
