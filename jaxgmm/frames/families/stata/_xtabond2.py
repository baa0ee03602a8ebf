"""From an xtabond2 command to the arguments of `dynamic_panel`."""

import re
from collections.abc import Mapping
from typing import Any, NamedTuple

from jaxgmm.core import warn
from jaxgmm.frames.families.stata._command import read_command, read_options
from jaxgmm.frames.families.stata._dataset import Dataset
from jaxgmm.frames.families.stata._terms import write_terms
from jaxgmm.frames.families.stata._varlist import Term, Variable, read_varlist, split_outside
from jaxgmm.frames.panels import GMMStyle, IVStyle

_OPTIONS = "GMMstyle() IVstyle() TWOstep Robust Cluster() NOConstant SMall NOLeveleq ORthogonal H()"
_ONLY_SHOWN = "Level() ARtests() NODiffsargan SVMat SVVar NOMata"
_LACKING = {
    "PCA": "Collapse the instruments or limit their lags instead",
    "COMPonents()": "Collapse the instruments or limit their lags instead",
    "ARLevels": "The AR tests are always on differences",
    "DPDS2": "The first step's σ² always follows xtabond2's default",
}
_IN_IV = "Equation() Passthru MZ"
_IN_GMM = "Equation() Passthru Laglimits() Collapse SPlit"
_LACKING_IN_GMM = {"Orthogonal": "Instruments are never in backward orthogonal deviations"}
_FIRST_WEIGHTS = {"1": "identity", "2": "block", "3": "full"}


class Translation(NamedTuple):
    formula: str
    arguments: dict[str, Any]
    """Those that differ from their defaults, but for `subset`."""
    condition: str


def translate(text: str, data: Dataset, macros: Mapping[str, Any]) -> Translation:
    command = read_command(text, macros, len(data.table))
    equation = read_varlist(command.variables, data.columns, command.under_xi)
    if len(equation) < 2 or [part.prefix for part in equation[0]] != [""]:
        raise ValueError("The command needs an outcome and at least one regressor, as in 'xtabond2 n L.n w, ...'.")
    options = list(read_options(command.options, f"{_OPTIONS} {_ONLY_SHOWN}", _LACKING))
    given, weighting = dict(options), command.weighting
    system, two_steps = "noleveleq" not in given, "twostep" in given
    has_lags = any(part.lag > 0 or part.differences > -part.lag for term in equation for part in term)
    model = _Model(data, command.under_xi, system, system and "noconstant" in given, has_lags)
    outcome, *regressors = write_terms(equation, data, model.base_is_harmless)
    styles = [style for name, inside in options if name.endswith("style") for style in model.styles(name, inside)]
    if not styles:
        raise ValueError("The command has no instruments. Add gmm() or iv().")
    if (first_weight := _FIRST_WEIGHTS.get(given.get("h", "3"))) is None:
        raise ValueError(f"h() must be 1, 2 or 3, not {given['h']!r}.")
    cluster = [part.name for term in read_varlist(given.get("cluster", ""), data.columns) for part in term]
    if len(cluster) > 1:
        raise ValueError(
            "from_stata lacks xtabond2's multi-way cluster(). dynamic_panel has its own, as cluster=[a, b]."
        )
    if weighting:
        data.numbers(weighting["weights"])  # which refuses labels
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
        **weighting,
        "xtabond2": True,
    }
    formula = f"{outcome} ~ {' + '.join(['0', *regressors] if model.lacks_constant else regressors)}"
    return Translation(formula, {name: value for name, value in arguments.items() if value}, command.condition)


class _Model(NamedTuple):
    """What the meaning of gmm() and iv() depends on."""

    data: Dataset
    under_xi: bool
    system: bool
    lacks_constant: bool
    """In the level equation."""
    has_lags: bool

    def base_is_harmless(self, factor: Variable) -> bool:
        """Whether the constant or the transformation spans the base's dummy, or no equation has the base period."""
        return not self.lacks_constant or (self.has_lags and factor == Variable(str(self.data.time), prefix="i"))

    def styles(self, kind: str, text: str) -> list[GMMStyle] | list[IVStyle]:
        listed, *rest = split_outside(text, ",")
        if not (terms := read_varlist(listed, self.data.columns, self.under_xi)):
            raise ValueError(f"{kind}({text}) has no variables. List them before the comma.")
        known, lacking = (_IN_GMM, _LACKING_IN_GMM) if kind == "gmmstyle" else (_IN_IV, {})
        given = dict(read_options(" ".join(rest), known, lacking))
        equations = [name for name in ("both", "diff", "level") if name.startswith(given.get("equation", "b"))]
        if not equations:
            raise ValueError(f"equation() must be diff, level or both, not {given['equation']!r}.")
        if equations == ["level"] and not self.system:
            warn(f"{kind}({text}) is left out, as in xtabond2, since noleveleq leaves no equation for it.")
            return []
        if equations == ["both"] and self.system and "passthru" in given:
            raise ValueError(f"In a system xtabond2 takes passthru only with eq(diff) or eq(level): {kind}({text}).")
        return (self._gmm if kind == "gmmstyle" else self._iv)(terms, equations[0], given)

    def _iv(self, terms: list[Term], equation: Any, given: Mapping[str, str]) -> list[IVStyle]:
        passthru, mz = "passthru" in given and equation != "level", "mz" in given
        names = write_terms(terms, self.data, lambda factor: not (passthru or mz) and self.base_is_harmless(factor))
        return [IVStyle(*names, equation=equation, passthru=passthru, zero_if_missing=mz)]

    def _gmm(self, terms: list[Term], equation: Any, given: Mapping[str, str]) -> list[GMMStyle]:
        first, last = _lag_limits(given.get("laglimits", "1 ."))
        in_both, collapse = self.system and equation == "both", "collapse" in given
        # gmm(L.x) is gmm(x, lag(2 .)), unless rows are absent: Stata has no L.x in those, but has x before them.
        shifts = {part.lag for term in terms for part in term}
        shift = max(*shifts, 0) if len(shifts) == 1 and first >= int(in_both) and not self.data.has_holes else 0
        terms = [tuple(part._replace(lag=part.lag - shift) for part in term) for term in terms]
        names, first = write_terms(terms, self.data, lambda _: False), first + shift
        lags = first, None if last is None else last + shift
        if in_both and "split" in given:
            return [
                GMMStyle(*names, lags=lags, collapse=collapse, equation="diff"),
                GMMStyle(*names, lags=(first - 1, first - 1), collapse=collapse, equation="level"),
            ]
        level_lag = first - 1 if first > 0 or not in_both else 0 if last is None or last > 0 else last - 1
        corners = {
            "level_lag": None if level_lag == first - 1 else level_lag,
            "passthru": "passthru" in given and equation == "level",
        }
        return [GMMStyle(*names, lags=lags, collapse=collapse, equation=equation, **corners)]


def _lag_limits(text: str) -> tuple[int, int | None]:
    if not (found := re.fullmatch(r"(-?\d{1,18}|\.) +(-?\d{1,18}|\.)", text)):
        raise ValueError(f"laglimits() takes two numbers or dots, as in lag(2 .), not {text!r}.")
    first = 1 if found[1] == "." else int(found[1])
    return (first, None) if found[2] == "." else (min(first, int(found[2])), max(first, int(found[2])))
