import ast
import subprocess
import sys
from pathlib import Path

import pytest

import jaxgmm

ROOT = Path(jaxgmm.__file__).parent
LAYERS = ["core", "inference", "models", "runtime", "batch", "frames", "studies"]


def imported(path):
    for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.mark.parametrize("layer", LAYERS[:-1])
def test_imports_run_downwards(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1]
    paths = list((ROOT / layer).rglob("*.py"))
    assert len(paths) > 1
    for path in paths:
        for name in imported(path):
            package, _, rest = name.partition(".")
            assert package != "jaxgmm" or rest.partition(".")[0] in allowed, f"{path.name} imports {name}"
            assert layer == "frames" or package not in ("pandas", "formulaic"), f"{path.name} imports {name}"


@pytest.mark.parametrize("path", sorted((ROOT / "studies").glob("[!_]*.py")), ids=lambda path: path.stem)
def test_studies_use_the_public_interface_only(path):
    assert not [name for name in imported(path) if name.startswith("jaxgmm") and "._" in name]


def test_every_public_name_exists():
    for module in (jaxgmm, jaxgmm.core, jaxgmm.inference, jaxgmm.models):
        assert all(getattr(module, name).__doc__ for name in module.__all__)


def test_importing_is_light_and_fitting_changes_no_global_setting():
    script = """
import sys, jax
before = dict(jax.config.values)
import jaxgmm as jg
assert not {"pandas", "formulaic", "optax"} & set(sys.modules)
fit = jg.iv("y ~ x", {"y": [1, 3, 2, 5], "x": [0, 1, 2, 3]})
assert abs(fit.params["x"] - 1.1) < 1e-14
assert dict(jax.config.values) == before and jax.numpy.ones(1).dtype == "float32"
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)
