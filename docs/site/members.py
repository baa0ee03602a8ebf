"""Which members of a class the reference shows. Those that it inherits from an unlisted class count as its own."""

import copy
import re
from pathlib import Path
from typing import Any

import griffe

DOCS = Path(__file__).parents[1]
LISTED = {
    name.rpartition(".")[2]: name
    for page in [DOCS / "reference.md", *DOCS.glob("reference/*.md")]
    for name in re.findall(r"^::: (\S+)", page.read_text(encoding="utf-8"), re.MULTILINE)
}
# These have no underscore because other folders of jaxgmm use them, but they are not public.
INTERNAL = """
added_covariance added_rows added_sums after aggregate captured cell_sizes cell_sums cell_total changed
check_resampling clipped cov_given_bounds covariance_times in_use
efficient error_transform error_weights in_each_way is_negligible limits method quasi_deviance reabsorbed surplus
tilted_total undefined variance_from_levels variance_shares weight_status white_noise_covariances
"""
OF_A_DEPENDENCE = {"columns", "read", "smooth", "describe"}


class Members(griffe.Extension):
    """Edit the listed classes once the package is read."""

    def on_package(self, *, pkg: griffe.Module, **_: Any) -> None:
        found = [pkg.modules_collection[name] for name in LISTED.values()]
        classes = {kind.canonical_path: kind.final_target if kind.is_alias else kind for kind in found if kind.is_class}
        for kind in classes.values():
            parents = [base for base in kind.mro() if base.path in classes]
            described = {base.path for parent in parents for base in [parent, *parent.mro()]}
            for base in kind.mro():
                if base.path not in described:
                    adopt(kind, base)
            if parents and kind.docstring:
                kind.docstring.value += f"\n\nIt has what [`{parents[0].name}`][{LISTED[parents[0].name]}] has."
            for name in hidden(kind, parents) & kind.members.keys() - {"__init__"}:
                kind.del_member(name)


def hidden(kind: griffe.Class, parents: list[griffe.Class]) -> set[str]:
    if "Dependence" in {base.name for base in [kind, *parents]}:
        return kind.members.keys() - OF_A_DEPENDENCE
    protocol = [name for parent in parents if parent.name == "Model" for name in parent.members]
    return {*INTERNAL.split(), *protocol}


def adopt(kind: griffe.Class, base: griffe.Class) -> None:
    for name, member in base.members.items():
        if name not in kind.members:
            kind.set_member(name, copy.copy(member))
        elif not kind.members[name].docstring:
            kind.members[name].docstring = member.docstring
