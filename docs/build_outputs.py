"""Run the examples of some pages, and write what they print: python docs/build_outputs.py PAGE ...

An example is a `python` block. Its output is the `text` block right after it, if there is one.
"""

import io
import re
import sys
import tempfile
from collections.abc import Iterator
from contextlib import chdir, redirect_stdout
from decimal import Decimal
from pathlib import Path

import jax
import pandas as pd

EXAMPLE = re.compile(r"^```python\n(?P<code>.*?)^```\n(?:\n```text\n(?P<shown>.*?)^```)?", re.MULTILINE | re.DOTALL)
ITERATIONS = re.compile(r"\d+ iterations")
DECIMAL = re.compile(r"(-?\d+\.\d+(?:e[-+]?\d+)?)")


def examples(page: Path) -> list[re.Match[str]]:
    """Launch scripts would go looking for a cluster. tests/batch/test_processes.py runs their like on loopback."""
    found = EXAMPLE.finditer(page.read_text(encoding="utf-8"))
    return [example for example in found if "jax.distributed" not in example["code"]]


def run(page: Path) -> Iterator[tuple[re.Match[str], str]]:
    """Run a page's examples in order, as in a user's session, and yield each with what it printed."""
    namespace: dict[str, object] = {}
    with tempfile.TemporaryDirectory() as folder, pd.option_context("display.width", 120, "display.max_columns", 20):
        for example in examples(page):
            with chdir(folder), jax.enable_x64(False), redirect_stdout(io.StringIO()) as printed:
                exec(compile(example["code"], page.name, "exec"), namespace)
            yield example, re.sub(r" +$", "", printed.getvalue(), flags=re.MULTILINE)


def agree(shown: str, printed: str) -> bool:
    """Machines round differently, so counts of iterations may differ, and each decimal by one in its last digit."""
    old, new = (DECIMAL.split(ITERATIONS.sub("iterations", text)) for text in (shown, printed))
    if [text.split() for text in old[::2]] != [text.split() for text in new[::2]]:
        return False
    pairs = zip(map(Decimal, old[1::2]), map(Decimal, new[1::2]), strict=True)
    return all(abs(a - b) <= Decimal(1).scaleb(min(a.as_tuple().exponent, b.as_tuple().exponent)) for a, b in pairs)


def rewrite(page: Path) -> None:
    text = page.read_text(encoding="utf-8")
    for example, printed in reversed(list(run(page))):
        if example["shown"] is not None:
            text = text[: example.start("shown")] + printed + text[example.end("shown") :]
    page.write_text(text, encoding="utf-8")


if __name__ == "__main__":
    for name in sys.argv[1:]:
        rewrite(Path(name))
