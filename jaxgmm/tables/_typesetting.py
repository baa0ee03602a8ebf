"""A table of text, set as plain text, Markdown, HTML or LaTeX. Every cell is escaped, unless marked."""

import html
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

from jaxgmm.former import keeps_stored_name

if TYPE_CHECKING:
    import pandas as pd

Rows = Sequence[Sequence[str]]

_LATEX = {letter: f"\\{letter}" for letter in "&%$#_{}"} | {
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
    "[": "{[}",  # at the start of a row, these two would be read as arguments of \\
    "*": "{*}",
}
_NUMBER = re.compile(r"(-?\d[\d.]*(?:e[-+]\d+)?)(\**)")


class LaTeX(str):
    r"""A label that `to_latex` leaves unescaped, such as `LaTeX(r"$\beta_1$")`. Other formats show it as text."""


@dataclass(frozen=True, repr=False)
class Comparison:
    """A table of fits. It prints as text, and shows as HTML in a notebook."""

    _head: Rows  # the first column holds labels, and rules part the head and the blocks
    _blocks: Sequence[Rows]
    _notes: Sequence[str]
    _caption: str = field(default="", kw_only=True)

    def to_text(self) -> str:
        """Return aligned plain text."""
        sections = self._sections(str)
        widths = [max(map(len, column)) for column in zip(*(row for rows in sections for row in rows), strict=True)]
        rule = "-" * (sum(widths) + 3 * (len(widths) - 1))

        def line(row: Sequence[str]) -> str:
            return "   ".join([row[0].ljust(widths[0]), *map(str.center, row[1:], widths[1:])]).rstrip()

        return "\n".join([*(text for rows in sections for text in (*map(line, rows), rule)), *self._notes])

    def to_markdown(self) -> str:
        """Return a pipe table, as GitHub, Pandoc and Quarto read it."""
        first, *rest = (f"| {' | '.join(row)} |" for rows in self._sections(_markdown) for row in rows)
        alignment = "|:--|" + ":-:|" * (len(self._head[0]) - 1)
        return "\n\n".join(["\n".join([first, alignment, *rest]), *map(_markdown, self._notes)])

    def to_html(self) -> str:
        """Return a fragment to put in a page."""

        def group(tag: str, cell: str, rows: Rows) -> str:
            lines = (
                f'<tr><th style="text-align:left;font-weight:normal">{label}</th>'
                + "".join(f'<{cell} style="text-align:center;padding:0.1em 0.7em">{value}</{cell}>' for value in values)
                + "</tr>"
                for label, *values in rows
            )
            return "\n".join([f'<{tag} style="border-top:1px solid">', *lines, f"</{tag}>"])

        head, *blocks = self._sections(_html)
        return "\n".join(
            [
                '<div class="tex2jax_ignore mathjax_ignore"><table style="border-collapse:collapse">',
                *([f'<caption style="caption-side:top">{_html(self._caption)}</caption>'] if self._caption else []),
                group("thead", "th", head),
                *(group("tbody", "td", rows) for rows in blocks),
                "</table>",
                *(f"<p><small>{_html(note)}</small></p>" for note in self._notes),
                "</div>",
            ]
        )

    def to_latex(self) -> str:
        """Return a `tabular`, which needs the package booktabs."""
        width = len(self._head[0])
        sections = ("\n".join(" & ".join(row) + r" \\" for row in rows) for rows in self._sections(_latex))
        return "\n".join(
            [
                rf"\begin{{tabular}}{{l{'c' * (width - 1)}}}",
                r"\toprule",
                "\n\\midrule\n".join(sections),
                r"\bottomrule",
                *(rf"\multicolumn{{{width}}}{{l}}{{\footnotesize {_latex(note)}}} \\" for note in self._notes),
                r"\end{tabular}",
            ]
        )

    def to_frame(self) -> "pd.DataFrame":
        """Return the cells as text, with a column for each fit."""
        import pandas as pd

        names, *rows = [*self._head, *(row for block in self._blocks for row in block)]
        return pd.DataFrame([row[1:] for row in rows], pd.Index([row[0] for row in rows]), pd.Index(names[1:]))

    def __reduce__(self) -> tuple[Any, ...]:
        return restore, (self._head, self._blocks, self._notes)

    __repr__, _repr_html_ = to_text, to_html

    def _sections(self, escape: Callable[[str], str]) -> list[Rows]:
        sections = (rows for rows in (self._head, *self._blocks) if rows)
        return [[[escape(_one_line(cell)) for cell in row] for row in rows] for rows in sections]


@keeps_stored_name
def restore(head: Rows, blocks: Sequence[Rows], notes: Sequence[str]) -> Comparison:
    """Open a pickled table."""
    return Comparison(head, blocks, notes)


def _one_line(text: str) -> str:
    line = " ".join(text.splitlines())
    return LaTeX(line) if isinstance(text, LaTeX) else line


def _markdown(text: str) -> str:
    return re.sub(r"[\\`*_\[\]|$~]", r"\\\g<0>", html.escape(text, quote=False))


def _html(text: str) -> str:
    return html.escape(text).replace("$", "<span>$</span>")  # two in one text node would start mathematics


def _latex(text: str) -> str:
    if isinstance(text, LaTeX):
        return text
    if number := _NUMBER.fullmatch(text):
        return number[1].replace("-", "$-$") + f"$^{{{number[2]}}}$" * bool(number[2])
    return "".join(_LATEX.get(letter, letter) for letter in text)
