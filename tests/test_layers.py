import ast
import re
import subprocess
import sys
from collections import Counter
from graphlib import TopologicalSorter
from pathlib import Path

import pytest

import jaxgmm

ROOT = Path(jaxgmm.__file__).parent
FILES = sorted(ROOT.rglob("*.py"))
FAMILIES = "own iv dynamic static poisson counts optimal"
# From the bottom up. Folders of one rank do not import each other.
RANKS = {
    (): [
        "former",
        "core",
        "inference",
        "models",
        "runtime",
        "tables",
        "batch",
        "random",
        "frames",
        "plots",
        "studies",
        "cli",
    ],
    ("models",): ["shared", "linear", FAMILIES],
    ("frames",): ["data", "storage", "formulas functions", "fitting", "chunks", "results", "panels", "families"],
    ("frames", "families"): [FAMILIES, "stata"],
}


def parts(path):
    return path.relative_to(ROOT).with_suffix("").parts


def imported(path, annotations=True):
    tree = ast.parse(path.read_text(encoding="utf-8"))
    if not annotations:
        tree.body = [node for node in tree.body if not ast.unparse(node).startswith("if TYPE_CHECKING")]
    for node in ast.walk(tree):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert node.level == 0, f"{path} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


def own_imports():
    """Yield where each import within jaxgmm stands, and the parts of what it names."""
    for path in FILES:
        for package, *name in (name.split(".") for name in imported(path)):
            if package == "jaxgmm" and name:
                yield parts(path), tuple(name)


@pytest.mark.parametrize("parent", RANKS, ids=lambda parent: "/".join(("jaxgmm", *parent)))
def test_imports_run_downwards(parent):
    rank, depth = {name: i for i, names in enumerate(RANKS[parent]) for name in names.split()}, len(parent)
    assert {path.parent.name for path in ROOT.joinpath(*parent).glob("*/__init__.py")} <= rank.keys()
    faults = []
    for user, used in own_imports():
        if user[:depth] == used[:depth] == parent and user[depth] in rank and used[: depth + 1] != user[: depth + 1]:
            above = 0 if user[0] in ("studies", "cli") else len(rank)  # only these may use the top-level names
            if rank.get(used[depth] if used[depth:] else "", above) >= rank[user[depth]]:
                faults.append((user, used))
    assert not faults


def test_no_modules_import_each_other_in_a_circle():
    """A name that a folder exports counts as the module that defines it. Imports for annotations alone do not count."""
    homes = {}
    for path in ROOT.rglob("__init__.py"):
        for _, *name in (name.split(".") for name in imported(path) if name.startswith("jaxgmm.")):
            homes[(*parts(path)[:-1], name[-1])] = tuple(name)

    def module_of(name):
        return module_of(homes[name]) if homes.get(name, name) != name else name[:-1]

    graph = {parts(path): set() for path in FILES if path.stem != "__init__"}
    for path in FILES:
        if parts(path) in graph:
            names = (tuple(name.split(".")[1:]) for name in imported(path, annotations=False) if "jaxgmm." in name)
            graph[parts(path)] = set(map(module_of, names)) & graph.keys()
    assert sum(map(len, graph.values())) > len(graph)
    TopologicalSorter(graph).prepare()


def test_other_folders_use_only_a_folders_interface():
    faults = []
    for user, used in own_imports():
        private = [i for i, name in enumerate(used) if name.startswith("_")]
        parent = (
            user[:-2]
            if user[:-2] in (("core",), ("inference",), ("runtime",), ("frames", "fitting"), ("frames", "results"))
            else None
        )
        if private and used[: private[0]] not in (user[:-1], parent):
            faults.append((user, used))
    assert not faults


def test_private_attributes_of_fits_and_models_stay_in_their_folder():
    def private(path):
        nodes = list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))
        attributes = [node for node in nodes if isinstance(node, ast.Attribute) and re.match("_[a-z]", node.attr)]
        defined = {node.name for node in nodes if isinstance(node, ast.FunctionDef)}
        defined |= {ast.unparse(node.target) for node in nodes if isinstance(node, ast.AnnAssign)}
        return defined, {node.attr for node in attributes if ast.unparse(node.value) not in ("self", "super()")}

    found = {path: private(path) for path in FILES}
    for path, (_, read) in found.items():
        mine = set().union(*(found[other][0] for other in FILES if other.parent == path.parent))
        lower = set().union(*(found[other][0] for other in FILES if parts(other)[0] in ("core", "models")))
        assert not (read & lower) - mine, path


@pytest.mark.parametrize(
    ("pattern", "folders"),
    [
        (r"jax\.config|os\.environ|import threading", ["runtime"]),
        (r"(import|from) (pandas|formulaic)", ["tables", "frames", "plots", "studies"]),
        (r"import_module\(f?.jaxgmm\.", ["__init__", "former", "studies"]),  # it hides an import from these tests
        (r"catch_warnings|simplefilter|filterwarnings", ["cli"]),  # the filters are shared by all threads
    ],
    ids=["runtime", "tables", "hidden imports", "filters"],
)
def test_dependencies_keep_to_their_folders(pattern, folders):
    users = {parts(path)[0] for path in FILES if re.search(pattern, path.read_text(encoding="utf-8"))}
    assert users
    assert users <= set(folders)


def test_one_module_holds_all_unstable_jax():
    modules = r"jax\.(_src|experimental|extend\.|interpreters|core\b)|jaxlib\."
    pattern = re.compile(rf"{modules}|get_bind_params|ctx\.manager|\.(debug_info|source_info)\b|primitive\.bind")
    users = [parts(path) for path in FILES if pattern.search(path.read_text(encoding="utf-8"))]
    assert users == [("core", "tracing", "internals")]


def test_only_the_tracing_folder_walks_a_program():
    users = {parts(path) for path in FILES if re.search(r"\.eqns\b", path.read_text(encoding="utf-8"))}
    assert users == {("core", "tracing", "_program")}


def test_families_and_results_leave_padding_to_the_general_parts():
    """`Input`, `Sized` and `row_by_row` pad, and `Rows` and `Groups` trim."""
    count = r"len\((?![\w.]*names)|[\w.]*(sum\(\)|count|units|n_clusters|sizes\.size)\]"
    pattern = re.compile(rf"\b(in_class|size_class|np\.resize)\(|\[(:, )?: ?({count})")
    users = {
        parts(path)[2:]
        for path in FILES
        if parts(path)[:2] in (("frames", "families"), ("frames", "panels"), ("frames", "results"))
        and pattern.search(path.read_text(encoding="utf-8"))
    }
    assert users == {("dynamic", "_rowwise"), ("_by_group",)}  # masks with units last, and groups other than the fit's


def test_no_folder_has_over_twenty_modules():
    assert max(Counter(path.parent for path in FILES).values()) <= 20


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
