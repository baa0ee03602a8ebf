"""What MkDocs needs beyond its settings: the pages outside docs/, links as the repository has them, and formulas."""

import html
import posixpath
import re
from pathlib import Path
from typing import Any

import nbformat
from latex2mathml.converter import convert
from mkdocs.config.defaults import MkDocsConfig
from mkdocs.structure.files import File, Files
from mkdocs.structure.pages import Page
from nbconvert import MarkdownExporter

ROOT = Path(__file__).parents[2]
NOTEBOOKS = {f"notebooks/{path.name}": f"notebooks/{path.stem}.md" for path in sorted(ROOT.glob("notebooks/*.ipynb"))}
# Pages outside docs/: the path in the repository, and that on the site.
OUTSIDE = {"README.md": "index.md", "CHANGELOG.md": "changelog.md", "CONTRIBUTING.md": "contributing.md"} | NOTEBOOKS
LINK = re.compile(r"(?<=\]\()[\w./-]+(?=[#)])")
FORMULA = re.compile(r'<(span|div) class="arithmatex">\\[(\[](.*?)\\[)\]]</\1>', re.DOTALL)


def on_config(config: MkDocsConfig) -> None:
    for section in config.nav or []:
        if "Notebooks" in section:
            section["Notebooks"] = list(NOTEBOOKS.values())


def on_files(files: Files, config: MkDocsConfig) -> None:
    """Give every page its text as on the site. A link to any other file of the repository makes a page of that file."""

    def add(address: str, content: str | bytes) -> None:
        if former := files.get_file_from_path(address):
            files.remove(former)
        files.append(File.generated(config, address, content=content))

    def address_of(path: str) -> str:
        if path in OUTSIDE:
            return OUTSIDE[path]
        if path.startswith("docs/") and files.get_file_from_path(path.removeprefix("docs/")):
            return path.removeprefix("docs/")
        if path.endswith(".png"):
            add(path, (ROOT / path).read_bytes())
            return path
        address = f"source/{path.replace('/', '-').lstrip('.')}.md"
        if (ROOT / path).exists():  # otherwise MkDocs reports the link
            add(address, listing(path))
        return address

    def relinked(text: str, path: str, address: str) -> str:
        def replace(link: re.Match[str]) -> str:
            target = posixpath.normpath(posixpath.join(posixpath.dirname(path), link[0]))
            return posixpath.relpath(address_of(target), posixpath.dirname(address) or ".")

        return LINK.sub(replace, text)

    inside = {f"docs/{file.src_uri}": file.src_uri for file in files.documentation_pages()}
    for path, address in (inside | OUTSIDE).items():
        if path in NOTEBOOKS:
            text, images = read_notebook(ROOT / path)
            for name, image in images.items():
                add(f"notebooks/{name}", image)
                text = text.replace(f"]({name})", f"](<{name}>)")  # its address is right already
        else:
            text = (ROOT / path).read_text(encoding="utf-8")
        add(address, with_dollars(relinked(text, path, address)))


def read_notebook(path: Path) -> tuple[str, dict[str, bytes]]:
    """Return the Markdown and the images of a notebook, with its stored outputs."""
    text, resources = MarkdownExporter().from_notebook_node(nbformat.read(path, 4), {"unique_key": path.stem})
    return text.replace('<table border="1" class="dataframe">', "<table>"), resources["outputs"]


def listing(path: str) -> str:
    source = ROOT / path
    if source.is_dir():
        text = "\n".join(sorted(entry.name for entry in source.iterdir() if entry.name != "__pycache__"))
    else:
        text = source.read_text(encoding="utf-8")
    return f"---\nsearch:\n  exclude: true\n---\n# `{path}`\n\n`````{source.suffix[1:]}\n{text}\n`````\n"


def with_dollars(text: str) -> str:
    """The pages fence their displayed formulas, which keeps Markdown out of them wherever the repository is viewed."""
    return re.sub(r"^```math\n(.*?)^```", r"$$\n\1$$", text, flags=re.MULTILINE | re.DOTALL)


def on_page_content(content: str, page: Page, **_: Any) -> str:
    """Typeset formulas as MathML, which browsers show without a script, and link the pages that docstrings name."""

    def typeset(formula: re.Match[str]) -> str:
        mathml = convert(html.unescape(formula[2]), display="block" if formula[1] == "div" else "inline")
        if "\\" in mathml:
            raise ValueError(f"{page.file.src_uri} has a formula with an unknown command: {formula[2]}")
        mathml = re.sub("<mi>([Α-Ω])</mi>", r'<mi mathvariant="normal">\1</mi>', mathml)
        return f'<{formula[1]} class="formula">{mathml}</{formula[1]}>'

    if page.file.src_uri.startswith("reference"):
        up = "../" * page.file.src_uri.count("/")
        content = re.sub(r"\bdocs/([\w-]+)\.md", rf'<a href="{up}\1.html">\g<0></a>', content)
    return FORMULA.sub(typeset, content)
