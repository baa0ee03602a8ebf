"""From an xtabond2 command to the arguments of `dynamic_panel`."""

import re
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

from jaxgmm.frames.data import suggestion
from jaxgmm.frames.families.stata._varlist import read_varlist, split_outside
from jaxgmm.frames.panels import GMMStyle, IVStyle

# As in Stata's help: capitals mark the shortest abbreviation, and () an argument.
_OPTIONS = "GMMstyle() IVstyle() TWOstep Robust Cluster() NOConstant SMall NOLeveleq ORthogonal H()"
_ONLY_SHOWN = "Level() ARtests() NODiffsargan SVMat SVVar NOMata"
_LACKING = {
    "PCA": "Collapse the instruments or limit their lags instead",
    "COMPonents()": "Collapse the instruments or limit their lags instead",
    "ARLevels": "The AR tests are always on differences",
    "DPDS2": "The first step's σ² always follows xtabond2's default",
}
_LACKING_IN_STYLES = {
    "Passthru": "A variable in levels instruments the transformed equation in gmm(x, lag(0 0) eq(diff) collapse)",
    "MZ": "Fill the missing values with zeros in the data",
    "SPlit": "Give one gmm() with eq(diff) and one with eq(level)",
    "Orthogonal": "Instruments are never in backward orthogonal deviations",
}
_WEIGHTS = {"aweights": "analytic", "weights": "analytic", "pweights": "sampling", "fweights": "frequency"}
_FIRST_WEIGHTS = {"1": "identity", "2": "block", "3": "full"}
_PREFIX = r"\.\s+|(?:qui\w*|noi\w*|cap\w*)\s*:?\s+|(?:xi|eststo(?:\s+\w+)?)\s*:\s*"


def translate(command: str, columns: Sequence[str], has_holes: bool) -> tuple[str, dict[str, Any]]:
    """Return the formula, and the other arguments that differ from their defaults."""
    variables, weighting, listed = _parts(command)
    if len(equation := read_varlist(variables, columns)) < 2:
        raise ValueError("The command needs an outcome and at least one regressor, as in 'xtabond2 n L.n w, ...'.")
    outcome, *regressors = equation
    options = list(_options(listed, f"{_OPTIONS} {_ONLY_SHOWN}", _LACKING))
    given = dict(options)
    styles = [_style(name, text, columns, has_holes) for name, text in options if name.endswith("style")]
    if not styles:
        raise ValueError("The command has no instruments. Add gmm() or iv().")
    system, two_steps = "noleveleq" not in given, "twostep" in given
    if (first_weight := _FIRST_WEIGHTS.get(given.get("h", "3"))) is None:
        raise ValueError(f"h() must be 1, 2 or 3, not {given['h']!r}.")
    cluster = [variable.name for variable in read_varlist(given.get("cluster", ""), columns)]
    if len(cluster) > 1:
        raise ValueError(
            "from_stata lacks xtabond2's multi-way cluster(). dynamic_panel has its own, as cluster=[a, b]."
        )
    if weighting.get("weight_type") == "frequency" and not cluster:
        raise ValueError(
            "With fweights xtabond2 keeps a unit's copies in one cluster, and dynamic_panel makes them independent. "
            "Add cluster() with the unit's column for the first, or call dynamic_panel for the second."
        )
    robust = "robust" in given or cluster or (weighting.get("weight_type") == "sampling" and not two_steps)
    arguments = {
        "instruments": styles,
        "system": system,
        "transform": "orthogonal" in given and "fod",
        "first_weight": first_weight != "full" and first_weight,
        "estimator": not two_steps and "one_step",
        "covariance": not robust and ("uncorrected" if two_steps else "homoskedastic"),
        "small_sample": "small" in given,
        "cluster": cluster and cluster[0],
        "inference": cluster and "large_g",
    }
    terms = ["0"] * (system and "noconstant" in given) + [variable.term for variable in regressors]
    return f"{outcome.term} ~ {' + '.join(terms)}", {
        name: value for name, value in arguments.items() if value
    } | weighting


def _parts(command: str) -> tuple[str, dict[str, str], str]:
    """Return the variables, the arguments for any weights, and the options."""
    text = re.sub(r"\r?\n> ?", "", command)  # how a log breaks a line
    text = " ".join(re.sub(r"(?s:/\*.*?\*/)|(?<!\S)//.*", " ", text).split()).removesuffix(";")
    if not (found := re.fullmatch(rf"(?:{_PREFIX})*xtabond2 (.*)", text)):
        raise ValueError(
            f"from_stata reads one xtabond2 command, but this starts with {text[:30]!r}. For ivreg2, ivregress and "
            "reghdfe use jaxgmm.iv, and for xtreg jaxgmm.static_panel. See docs/other-software.md."
        )
    if macro := re.search(r"\$\{?\w+\}?|`\w+'", text):
        raise ValueError(f"The command holds the macro {macro[0]}. Write out what it stands for.")
    variables, *options = split_outside(found[1], ",")
    if qualifier := re.search(r"(?<!\S)(if|in)[ (]", variables):
        raise ValueError(
            f"from_stata lacks the qualifier {qualifier[1]!r}. Select the rows in the data. Stata still takes lags and "
            "differences from the rows that it leaves out, so keep those that are needed for that."
        )
    variables, bracket, weights = variables.partition("[")
    if not bracket:
        return variables, {}, " ".join(options)
    found = re.fullmatch(r"\s*(\w+)\s*=\s*(\w+)\s*\]\s*", weights)
    kinds = [kind for name, kind in _WEIGHTS.items() if found and name.startswith(found[1])]
    if not (found and kinds):
        raise ValueError(f"Cannot read the weights [{weights.strip()}. Write aw, pw or fw, and one column: [aw=pop].")
    return variables, {"weights": found[2], "weight_type": kinds[0]}, " ".join(options)


def _options(text: str, known: str, lacking: Mapping[str, str]) -> Iterator[tuple[str, str]]:
    """Yield each option's full name and its argument."""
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


def _style(kind: str, text: str, columns: Sequence[str], has_holes: bool) -> GMMStyle | IVStyle:
    listed, *rest = split_outside(text, ",")
    variables, is_gmm = read_varlist(listed, columns), kind == "gmmstyle"
    if not variables:
        raise ValueError(f"{kind}({text}) has no variables. List them before the comma.")
    given = dict(_options(" ".join(rest), "Equation()" + " Laglimits() Collapse" * is_gmm, _LACKING_IN_STYLES))
    equations: list[Any] = [name for name in ("both", "diff", "level") if name.startswith(given.get("equation", "b"))]
    if not equations:
        raise ValueError(f"equation() must be diff, level or both, not {given['equation']!r}.")
    if not is_gmm:
        return IVStyle(*(variable.term for variable in variables), equation=equations[0])
    first, last = _lag_limits(given.get("laglimits", "1 ."))
    shifts = {variable.lag for variable in variables}
    # gmm(L.x) is gmm(x, lag(2 .)), unless rows are absent: Stata has no L.x in those, although it has x before them.
    shift = max(shifts.pop(), 0) if len(shifts) == 1 and first >= 0 and not has_holes else 0
    names = (variable._replace(lag=variable.lag - shift).term for variable in variables)
    lags = first + shift, None if last is None else last + shift
    return GMMStyle(*names, lags=lags, collapse="collapse" in given, equation=equations[0])


def _lag_limits(text: str) -> tuple[int, int | None]:
    if not (found := re.fullmatch(r"(-?\d+|\.) +(-?\d+|\.)", text)):
        raise ValueError(f"laglimits() takes two numbers or dots, as in lag(2 .), not {text!r}.")
    first = 1 if found[1] == "." else int(found[1])
    return (first, None) if found[2] == "." else (min(first, int(found[2])), max(first, int(found[2])))
