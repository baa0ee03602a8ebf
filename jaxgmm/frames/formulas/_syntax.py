"""What jaxgmm's formulas add to formulaic's: lag ranges, the instrument block, and any column name."""

import ast
import keyword
import re
import unicodedata
from collections.abc import Iterable

from jaxgmm.core import check_limit

SHIFTS = {"lag": 1, "lead": -1}
"""The functions that move along the calendar, and how far back each goes for one period."""
_STRING = r"""'[^']*'|"[^"]*\""""
_NAME = re.compile(rf"{_STRING}|`(?P<quoted>[^`]*)`|(?<![\w.])(?P<bare>[^\W\d][\w.\u0300-\u036f]*)")
_ALIAS = re.compile(r"_column_((?:[0-9a-f]{2})*)_")
_BRACKET = re.compile(rf"{_STRING}|(?P<open>(?:(?<![\w.])[\w.]+)?[({{\[])|(?P<close>[)}}\]])|(?P<comma>,)")
_LAGS = re.compile(r"\s*(?:[kn]\s*=\s*)?(-?\d+)\s*(?::\s*(-?\d+)\s*)?")
_PLAIN_TERM = re.compile(rf"({'|'.join(SHIFTS)})\(([A-Za-z_]\w*), (-?\d+)\)|([A-Za-z_]\w*)", re.ASCII)
_PLAIN_SUM = re.compile(r"([01]\+)?(#|\(#(\+#)*\))(\+(#|\(#(\+#)*\)))*")  # with # for each term


def alias(name: str) -> str:
    """Return a Python identifier that stands for a column name."""
    if _ALIAS.fullmatch(name):
        raise ValueError(f"A formula would take the column {name!r} for a code name of its own. Rename it.")
    if name.isascii() and name.isidentifier() and not keyword.iskeyword(name) and not _ALIAS.search(name):
        return name
    return f"_column_{name.encode().hex()}_"


def in_formula(name: str) -> str:
    """Return how to write a column in a formula, so that no part of its name is read as syntax."""
    if "`" in name:  # it would close the quotation
        return alias(name)
    return name if alias(name) == name else f"`{name}`"


def unalias(text: str) -> str:
    return _ALIAS.sub(lambda match: bytes.fromhex(match[1]).decode(), text)


def with_aliases(text: str, columns: Iterable[object]) -> str:
    """Replace names in backticks, and bare column names that Python would misread, by their aliases."""
    known = {unicodedata.normalize("NFC", name): name for name in columns if isinstance(name, str)}

    def replace(match: re.Match[str]) -> str:
        name = match["bare"] if match["quoted"] is None else match["quoted"]
        column = known.get(unicodedata.normalize("NFC", name or ""), match["quoted"])
        return match[0] if name is None or column is None else alias(column)

    return _NAME.sub(replace, text)


def parse_code(code: str) -> ast.expr:
    """Parse the Python in a term, unless it is too deep to evaluate. Each sign in a + b + c is one level."""
    try:
        tree = ast.parse(code.strip(), mode="eval").body
    except (RecursionError, MemoryError):  # how Python's parser says so
        raise ValueError(
            f"The term {unalias(code)[:40]}... is past the limit of depth. Build the column first."
        ) from None
    depth, level = 0, [tree]
    while level:
        depth += 1
        level = [child for node in level for child in ast.iter_child_nodes(node)]
    check_limit("term depth", depth, f"The depth of the operations in {unalias(code)[:40]}...")
    return tree


def blank_python(text: str) -> str:
    """Overwrite the arguments of functions, and code in braces, with underscores. The formula's own syntax remains."""
    blanked, stack = list(text), []
    for token in _BRACKET.finditer(text):
        if token["open"]:
            stack.append(token)
        elif token["close"] and stack:
            opening = stack.pop()
            if opening[0] not in ("(", "["):
                blanked[opening.end() : token.start()] = "_" * (token.start() - opening.end())
    return "".join(blanked)


def split_at_tilde(text: str) -> tuple[str, str, str]:
    """Partition at the first ~ that is not Python's."""
    at = blank_python(text).find("~")
    return (text, "", "") if at < 0 else (text[:at], "~", text[at + 1 :])


def expand_lags(text: str) -> str:
    """Rewrite each term lag(x, 0:2) as (x + lag(x, 1) + lag(x, 2)), and lag(x) as lag(x, 1)."""
    pieces, done, stack = [], 0, []
    for token in _BRACKET.finditer(text):
        if token["open"]:
            stack.append([token, None])
            check_limit("nesting", len(stack), "The depth of the formula's brackets")
        elif token["comma"] and stack:
            stack[-1][1] = token
        elif token["close"] and stack:
            opening, comma = stack.pop()
            shift = opening[0].removesuffix("(")
            if shift not in SHIFTS:
                continue
            lags = _LAGS.fullmatch(text[comma.end() : token.start()] if comma else "1")
            if any(outer[0] != "(" for outer, _ in stack):  # inside Python code, where + would add values
                if lags and lags[2]:
                    term = unalias(text[opening.start() : token.end()])
                    raise ValueError(f"The range in {term} cannot stand inside a function. Put {shift}() outermost.")
            elif lags:
                variable = text[opening.end() : (comma or token).start()].strip()
                terms = _lag_terms(shift, variable, int(lags[1]), int(lags[2] or lags[1]))
                pieces += [text[done : opening.start()], terms]
                done = token.end()
    return "".join([*pieces, text[done:]])


def _lag_terms(shift: str, variable: str, first: int, last: int) -> str:
    if first > last:
        raise ValueError(f"{shift}({unalias(variable)}, {first}:{last}) is empty. Write the shorter {shift} first.")
    check_limit("lags", last - first + 1, f"The number of lags in {shift}({unalias(variable)}, {first}:{last})")
    try:
        is_term = isinstance(parse_code(variable), ast.Name | ast.Call)
    except SyntaxError as error:
        raise ValueError(
            f"Cannot read {unalias(variable)!r} in {shift}(). Put a column name with spaces or signs in backticks."
        ) from error
    current = variable if is_term else f"I({variable})"
    return f"({' + '.join(f'{shift}({variable}, {lag})' if lag else current for lag in range(first, last + 1))})"


def plain_terms(text: str) -> tuple[bool, dict[str, tuple[str, int]]] | None:
    """If an expanded formula only adds up columns and their lags, return whether it has an intercept, and its terms.

    Each term's name maps to its column and lag.
    """
    if "#" in text or not _PLAIN_SUM.fullmatch(_PLAIN_TERM.sub("#", text).replace(" ", "")):
        return None
    terms = {}
    for term in _PLAIN_TERM.finditer(text):
        shift, shifted, periods, column = term.groups()
        terms[unalias(term[0])] = (unalias(shifted), SHIFTS[shift] * int(periods)) if shift else (unalias(column), 0)
    return not text.lstrip().startswith("0"), terms


def split_instruments(text: str) -> tuple[str, str, str]:
    """From `y ~ x + [w ~ z]`, make the formulas `y ~ x + (w)`, `x + (z)` and `1 + w`."""
    block = re.compile(r"(?<![\w)\]])\[((?:[^\[\]~]|\[[^\[\]~]*\])*)~((?:[^\[\]~]|\[[^\[\]~]*\])*)\]")
    endogenous = " + ".join(["1", *(names for names, _ in block.findall(text))])
    return block.sub(r"(\1)", text), split_at_tilde(block.sub(r"(\2)", text))[2], endogenous


def with_computed_outcome(formula: str) -> str:
    """Rewrite `a - b ~ x` as `I(a - b) ~ x`. A plain sum stays, since it may be meant as several outcomes."""
    left, tilde, right = split_at_tilde(formula)
    if not tilde:
        return formula
    try:
        outcome = parse_code(left)
    except SyntaxError:
        return formula
    return f"I({left.strip()}) ~{right}" if _computes(outcome) else formula


def _computes(node: ast.expr) -> bool:
    if isinstance(node, ast.BinOp) and isinstance(node.op, ast.Add):
        return _computes(node.left) or _computes(node.right)
    return isinstance(node, ast.BinOp | ast.UnaryOp | ast.Compare)
