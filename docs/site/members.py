"""What the reference shows of each name: its public parameters, and the members that no listed base class has."""

import copy
import inspect
import pkgutil
import re
from pathlib import Path
from typing import Any

import griffe

import jaxgmm as jg

DOCS = Path(__file__).parents[1]
DIRECTIVE = re.compile(r"^::: (\S+)", re.MULTILINE)
CALLS, RETURNED, PURE = (
    DIRECTIVE.findall((DOCS / page).read_text(encoding="utf-8"))
    for page in ("reference.md", "reference/results.md", "reference/pure.md")
)
# These have no underscore because other folders of jaxgmm use them, but they are not public.
INTERNAL = """
added_covariance added_rows added_sums after aggregate captured cell_sizes cell_sums cell_total changed
check_resampling clipped cov_given_bounds covariance_times in_use
efficient error_transform error_weights in_each_way is_negligible limits method quasi_deviance reabsorbed surplus
tilted_total undefined variance_from_levels variance_shares weight_status white_noise_covariances
"""
NOT_CONSTRUCTED = {"Fit", "Model", "NamedFit", "Simulation", "Status", "Test"}
OF_A_DEPENDENCE = {"columns", "read", "smooth", "describe"}


class Members(griffe.Extension):
    """Edit the listed objects once the package is read."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        found = {name: pkg.modules_collection[name] for name in [*PURE, *RETURNED, *CALLS]}
        found = {name: value.final_target if value.is_alias else value for name, value in found.items()}
        names = {value.path: name for name, value in found.items()}
        for name, value in found.items():
            if value.is_class:
                parents = [base for base in value.mro() if base.path in names]
                choose_members(value, parents)
                set_constructor(value, name)
                if parents and value.docstring:
                    value.docstring.value += f"\n\nIt has what [`{parents[0].name}`][{names[parents[0].path]}] has."
            for function in [value, *value.members.values()]:
                if isinstance(function, griffe.Function):
                    function.parameters = griffe.Parameters(*(p for p in function.parameters if p.name[0] != "_"))


def choose_members(kind: griffe.Class, parents: list[griffe.Class]) -> None:
    """What a class inherits from an unlisted base counts as its own."""
    described = {base.path for parent in parents for base in [parent, *parent.mro()]}
    for base in kind.mro():
        if base.path in described:
            continue
        base.members.pop("__init__", None)  # or it would be shown as inherited
        for name, member in base.members.items():
            if name not in kind.members:
                kind.set_member(name, copy.copy(member))
            elif not kind.members[name].docstring:
                kind.members[name].docstring = member.docstring
    for name in hidden(kind, parents) & kind.members.keys():
        kind.del_member(name)


def hidden(kind: griffe.Class, parents: list[griffe.Class]) -> set[str]:
    if "Dependence" in {base.name for base in [kind, *parents]}:
        return kind.members.keys() - OF_A_DEPENDENCE
    protocol = [name for parent in parents if parent.name == "Model" for name in parent.members]
    return {*INTERNAL.split(), *protocol, "__init__"}


def set_constructor(kind: griffe.Class, name: str) -> None:
    """Take the signature from the class itself, since equinox writes it only on import."""
    actual = pkgutil.resolve_name(name)
    if name in RETURNED or kind.name in NOT_CONSTRUCTED or issubclass(actual, Exception | str):
        return
    parameters = []
    for parameter in inspect.signature(actual).parameters.values():
        if issubclass(actual, jg.Dependence) and parameter.kind is parameter.KEYWORD_ONLY:
            continue  # the engine sets these
        default = None if parameter.default is parameter.empty else repr(parameter.default)
        role = griffe.ParameterKind(parameter.kind.description)
        parameters.append(griffe.Parameter(parameter.name, kind=role, default=default))
    kind.set_member("__init__", griffe.Function("__init__", parameters=griffe.Parameters(*parameters)))
