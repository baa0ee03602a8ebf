"""Every Python example in the README and the manual runs, and every link between the pages resolves."""

import re
import runpy
from pathlib import Path

import jax
import pytest

ROOT = Path(__file__).parents[1]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def examples(page):
    blocks = re.findall(r"^```python\n(.*?)^```", page.read_text(encoding="utf-8"), re.MULTILINE | re.DOTALL)
    # Launch scripts would go looking for a cluster. tests/batch/test_processes.py runs their like on loopback.
    return [block for block in blocks if "jax.distributed" not in block]


@pytest.mark.parametrize("page", [page for page in PAGES if examples(page)], ids=lambda page: page.stem)
def test_examples_run_without_warnings(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    namespace = {}
    with jax.enable_x64(False):  # as in a user's session
        for example in examples(page):
            exec(compile(example, page.name, "exec"), namespace)
    assert "jg" in namespace


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


@pytest.mark.parametrize("script", ["build_reference.py", "build_options.py"])
def test_generated_pages_are_up_to_date(script):
    builder = runpy.run_path(str(ROOT / "docs" / script))
    assert builder["PAGE"].read_text(encoding="utf-8") == builder["page"](), f"Run python docs/{script}"
