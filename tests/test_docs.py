"""The examples in the manual run and print what is shown, links resolve, and the reference is complete."""

import re
import runpy
import tomllib
from pathlib import Path

import pytest

import jaxgmm as jg

ROOT = Path(__file__).parents[1]
PAGES = sorted([*ROOT.glob("*.md"), *ROOT.glob("docs/**/*.md")])
OUTPUTS = runpy.run_path(str(ROOT / "docs" / "build_outputs.py"))


@pytest.mark.parametrize("page", [page for page in PAGES if OUTPUTS["examples"](page)], ids=lambda page: page.stem)
def test_examples_run_without_warnings(page):
    """And they print what the page shows."""
    for example, printed in OUTPUTS["run"](page):
        if example["shown"] is not None:
            advice = f"Check this output, and run python docs/build_outputs.py {page.relative_to(ROOT)}\n{printed}"
            assert OUTPUTS["agree"](example["shown"], printed), advice


@pytest.mark.parametrize(
    ("printed", "expected"),
    [
        ("x  0.124 n = 50 1.3e-08", True),
        ("x 0.125 n = 50 1.2e-08", False),
        ("x -0.123 n = 50 1.2e-08", False),
        ("x 0.123 n = 51 1.2e-08", False),
        ("x 0.123 n = 50 1.2e-09", False),
        ("y 0.123 n = 50 1.2e-08", False),
        ("x 0.123 n = 50", False),
    ],
)
def test_an_output_may_differ_only_in_spacing_and_last_digits(printed, expected):
    assert OUTPUTS["agree"]("x 0.123 n = 50 1.2e-08", printed) == expected


def anchors(page):
    headings = re.findall(r"^#+ (.*)", page.read_text(encoding="utf-8"), re.MULTILINE)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings} | described(page)


def described(page):
    return set(re.findall(r"^::: (\S+)", page.read_text(encoding="utf-8"), re.MULTILINE))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_resolve(page):
    for name, anchor in re.findall(r"\]\(([\w./-]*)(?:#([\w.-]+))?\)", page.read_text(encoding="utf-8")):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors(target), f"{name}#{anchor}"


def test_the_reference_has_every_public_name():
    modules = (jg, jg.plots, jg.random, jg.core, jg.models, jg.inference)
    public = {f"{module.__name__}.{name}" for module in modules for name in module.__all__}
    assert not public - set().union(*map(described, PAGES))


def test_the_page_of_options_is_up_to_date():
    builder = runpy.run_path(str(ROOT / "docs" / "build_options.py"))
    assert builder["PAGE"].read_text(encoding="utf-8") == builder["page"](), "Run python docs/build_options.py"


def test_the_release_has_one_version():
    version = tomllib.loads((ROOT / "pyproject.toml").read_text(encoding="utf-8"))["project"]["version"]
    assert f"\nversion: {version}\n" in (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    assert f"\n## {version}\n" in (ROOT / "CHANGELOG.md").read_text(encoding="utf-8")
