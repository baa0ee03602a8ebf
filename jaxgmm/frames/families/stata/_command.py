"""The parts of a Stata command: its variables, qualifiers, weights and options."""

import re
from collections.abc import Iterator, Mapping
from numbers import Real
from typing import Any, NamedTuple

from jaxgmm.core import check_limit
from jaxgmm.frames.data import suggestion
from jaxgmm.frames.families.stata._varlist import split_outside

_STRING = r'"[^"\n]*"'
_COMMENT = re.compile(rf"({_STRING})|(?s:/\*.*?\*/)|(?<!\S)///.*\n?|(?<!\S)//.*")
_IDLE_LINE = re.compile(r"^[ \t]*(?:\.[ \t]+)?(?:\*|#d\w*\s).*", re.MULTILINE)  # a comment, or #delimit
_MACRO = re.compile(r"\$\{(\w+)\}|\$([^\W\d]\w*)|`(\w+)'")
_PREFIX = (
    r"\.\s+|(?:qui\w*|noi\w*|cap\w*)(?:\s*:\s*|\s+)|(?:(?P<xi>xi)|eststo(?: \w+)?(?: ?,[^:]*)?|version [\d.]+) ?: ?"
)
_WEIGHTS = {"aweights": "analytic", "weights": "analytic", "pweights": "sampling", "fweights": "frequency"}


class Command(NamedTuple):
    variables: str
    condition: str
    """That of `if` and `in` together, or nothing."""
    weighting: dict[str, str]
    """As arguments of a fit."""
    options: str
    under_xi: bool


def read_command(text: str, macros: Mapping[str, Any], rows: int) -> Command:
    """Take an xtabond2 command apart, for data with so many `rows`."""
    check_limit("characters", len(text), "The length of the command")
    text = re.sub(r"\r?\n> ?", "", text)  # how a log breaks a line
    text = _IDLE_LINE.sub("", _COMMENT.sub(lambda found: found[1] or " ", text))
    text = _expand_macros(text, macros)
    strings = re.findall(_STRING, text)  # set aside, since they may hold any sign
    if '"' in re.sub(_STRING, "", text):
        raise ValueError("A string in the command lacks its closing quotation mark.")
    text = " ".join(re.sub(_STRING, '""', text).split()).removesuffix(";")
    if not (found := re.fullmatch(rf"(?P<prefix>(?:{_PREFIX})*)xtabond2 (?P<rest>.*)", text)):
        raise ValueError(
            f"from_stata reads one xtabond2 command, but this starts with {text[:30]!r}. For ivreg2, ivregress and "
            "reghdfe use jaxgmm.iv, and for xtreg jaxgmm.static_panel. See docs/other-software.md."
        )
    head, *options = split_outside(found["rest"], ",")
    head, weighting = _without_weights(head)
    variables, *qualifiers = re.split(r"(?<![^\s)\"])(if|in)(?![^\s(!~])", head)
    given = dict(zip(qualifiers[::2], map(str.strip, qualifiers[1::2]), strict=True))
    if 2 * len(given) < len(qualifiers) or not all(given.values()):
        raise ValueError("The command may have one 'if' with a condition, and one 'in' with a range.")
    own_strings = iter(strings[(found["prefix"] + variables).count('""') :])
    condition = re.sub('""', lambda _: next(own_strings), given.get("if", ""))
    if "in" in given:
        span = _range_of_rows(given["in"], rows)
        condition = f"{span} & ({condition})" if condition else span
    return Command(variables, condition, weighting, " ".join(options), bool(found["xi"]))


def _expand_macros(text: str, macros: Mapping[str, Any]) -> str:
    """Replace the innermost macros until none is left, since a name or a value may hold others."""

    def value(found: re.Match[str]) -> str:
        name = found[1] or found[2] or found[3]
        keys = [key for key in (f"`{name}'" if found[3] else f"${name}", name) if key in macros]
        if not keys:
            raise ValueError(
                f"The command holds the macro {found[0]}. Give its text, as in macros={{{name!r}: 'w k'}}."
            )
        words = macros[keys[0]] if isinstance(macros[keys[0]], list | tuple) else [macros[keys[0]]]
        if not all(isinstance(word, str | Real) for word in words):
            raise TypeError(f"The macro {name!r} must be text, a number or a list of those, not {macros[keys[0]]!r}.")
        return " ".join(map(str, words))

    depth = 0
    while _MACRO.search(text):
        depth, length = depth + 1, len(text)
        check_limit("nesting", depth, "The depth of the macros inside macros")
        for found in _MACRO.finditer(text):
            length += len(value(found)) - len(found[0])
            check_limit("characters", length, "The length of the command with its macros")
        text = _MACRO.sub(value, text)
    if computed := re.search(r"`[=:][^']*'", text):
        raise ValueError(f"from_stata does not compute macros such as {computed[0]}. Write out what it stands for.")
    return text


def _without_weights(head: str) -> tuple[str, dict[str, str]]:
    if not (bracket := re.search(r"\[ ?(\w+) ?=(?!=) ?([^\]]*?) ?\]", head)):
        return head, {}
    kinds = [kind for name, kind in _WEIGHTS.items() if name.startswith(bracket[1])]
    if not (kinds and re.fullmatch(r"\w+", bracket[2])):
        raise ValueError(f"Cannot read the weights {bracket[0]}. Write aw, pw or fw, and one column: [aw=pop].")
    return head.replace(bracket[0], " ", 1), {"weights": bracket[2], "weight_type": kinds[0]}


def _range_of_rows(text: str, rows: int) -> str:
    """Write the range of `in` as a condition. f is the first row, and l or −1 the last."""
    ends = [{"f": "1", "l": "-1"}.get(end.strip().lower(), end.strip()) for end in text.split("/")]
    if len(ends) > 2 or not all(re.fullmatch(r"-?[0-9]{1,18}", end) for end in ends):
        raise ValueError(f"Cannot read the range 'in {text}'. Write it as in 1/100 or 101/l.")
    first, last = (number + rows + 1 if number < 0 else number for number in (int(ends[0]), int(ends[-1])))
    if not 1 <= first <= last <= rows:
        raise ValueError(f"The range 'in {text}' must run upwards within the data's {rows:,} rows.")
    return f"inrange(_n, {first}, {last})"


def read_options(text: str, known: str, lacking: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield each option's full name and its argument.

    As in Stata's help, capitals in `known` mark the shortest abbreviation, and () an argument.
    """
    forms = {form.lower().removesuffix("()"): form for form in (*known.split(), *lacking)}
    for word in _words(text):
        typed, _, rest = word.partition("(")
        names = [
            name for name, form in forms.items() if name.startswith(typed) and not form[len(typed) :][:1].isupper()
        ]
        if not (names and typed):
            raise ValueError(f"from_stata knows no option {typed!r}. {suggestion(typed, forms, 'options')}")
        if (form := forms[names[0]]) in lacking:
            raise ValueError(f"jaxgmm lacks xtabond2's option {names[0]}. {lacking[form]}.")
        argument = rest[:-1].strip()
        if form.endswith("()") != bool(argument):
            raise ValueError(f"The option {names[0]} takes {'an' if form.endswith('()') else 'no'} argument: {word!r}.")
        yield names[0], argument


def _words(text: str) -> list[str]:
    """Separate options, however they are spaced: gmm (x)iv(z) holds two."""
    words, depth = [""], 0
    for character in text:
        if not depth and character not in " (" and words[-1].endswith((" ", ")")):
            words.append("")
        depth += (character == "(") - (character == ")")
        words[-1] += character
    return [re.sub(r"^(\w+) +\(", r"\1(", word.strip()) for word in words if word.strip()]
