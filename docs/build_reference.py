"""Write reference.md from the docstrings: python docs/build_reference.py"""

import inspect
import re
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any

import jaxgmm as jg
from jaxgmm.batch import SimulationGrid
from jaxgmm.frames.families.counts import CountPanelResult
from jaxgmm.frames.families.iv import IVResult
from jaxgmm.frames.families.optimal import OptimalResult
from jaxgmm.frames.families.own import DistanceResult, IndirectResult, NonlinearIVResult, OwnResult
from jaxgmm.frames.families.poisson import AbsorbedPoissonResult, PoissonResult
from jaxgmm.frames.families.static import ExogeneityResult, StaticPanelResult
from jaxgmm.frames.panels import DynamicPanelResult
from jaxgmm.frames.results import (
    BootstrapResult,
    ConfidenceSet,
    Derived,
    DerivedBootstrap,
    DerivedDraws,
    DerivedResult,
    Draws,
    Refit,
    RestrictedResult,
    TestResult,
    WeightedTestResult,
)
from jaxgmm.inference import AcceptedSet
from jaxgmm.tables import Comparison, SimulationTable

PAGE = Path(__file__).with_name("reference.md")
MODULES = (jg, jg.plots, jg.random, jg.core, jg.models, jg.inference)
RETURNED = (
    IVResult,
    OwnResult,
    NonlinearIVResult,
    DistanceResult,
    IndirectResult,
    DynamicPanelResult,
    StaticPanelResult,
    PoissonResult,
    AbsorbedPoissonResult,
    CountPanelResult,
    OptimalResult,
    RestrictedResult,
    BootstrapResult,
    DerivedResult,
    DerivedBootstrap,
    Refit,
    Draws,
    Derived,
    DerivedDraws,
    AcceptedSet,
    TestResult,
    WeightedTestResult,
    ExogeneityResult,
    Comparison,
    ConfidenceSet,
    SimulationGrid,
    SimulationTable,
)
NOT_CONSTRUCTED = (
    *RETURNED,
    jg.Result,
    jg.Simulation,
    jg.core.Fit,
    jg.core.Model,
    jg.core.Status,
    jg.inference.Test,
    jg.inference.NamedFit,
)
UNLISTED = (  # for use within jaxgmm
    *("aggregate", "efficient", "error_transform", "is_negligible", "limits", "surplus"),
    *("method", "undefined", "cov_given_bounds", "quasi_deviance", "cell_sums", "cell_sizes", "cell_total"),
    *(
        "changed",
        "paired",
        "check_resampling",
        "fixed_g_scale",
        "suited",
        "needs_tuning",
        "tuned",
        "repaired",
        "robust",
    ),
    *("error_weights", "reabsorbed", "in_each_way", "captured", "covariance_times", "tilted_total", "weight_status"),
    *("variance_from_levels", "variance_shares", "white_noise_covariances"),
)


def signature(value: Any) -> str:
    """Return the public parameters with their defaults, and without annotations."""
    parameters = []
    for name, parameter in inspect.signature(value).parameters.items():
        is_inherited = (
            inspect.isclass(value) and issubclass(value, jg.Dependence) and parameter.kind.name == "KEYWORD_ONLY"
        )
        if name != "self" and not is_inherited and not name.startswith("_"):
            parameters.append(parameter.replace(annotation=parameter.empty))
    text = str(inspect.Signature(parameters)).replace("<class 'float'>", "float")
    return re.sub(r"=[A-Z]\w*\(.*?\)", "=...", text)


def markdown(value: Any) -> str:
    """Turn a docstring's Args and Attributes into lists. Indented formulas are code blocks as they are."""

    def as_list(section: re.Match[str]) -> str:
        return re.sub(r"^(\S[^:\n]*):", r"- `\1`:", textwrap.dedent(section[1]), flags=re.MULTILINE)

    text = inspect.getdoc(value.func if isinstance(value, cached_property) else value) or ""
    return re.sub(r"^(?:Args|Attributes):\n((?:    .*\n?)+)", as_list, text, flags=re.MULTILINE)


def members(kind: type, described: list[type]) -> Iterator[str]:
    """Describe the methods and properties that `kind` does not inherit from a class already described."""
    inherited = {base for other in described if issubclass(kind, other) for base in other.__mro__}
    owners = [base for base in kind.__mro__ if base not in inherited and base.__module__.startswith("jaxgmm")]
    hidden = [*UNLISTED, *(dir(jg.core.Model) if jg.core.Model in inherited else ())]
    hidden += ["n_clusters"] if issubclass(kind, jg.Dependence) else []
    for name in dict.fromkeys(name for base in owners for name in vars(base) if not name.startswith("_")):
        member = inspect.getattr_static(kind, name)
        if name in hidden or not member.__doc__:
            continue
        if isinstance(member, property | cached_property):
            yield list_item(f".{name}", markdown(member))
        elif inspect.isfunction(member):
            yield list_item(f".{name}{signature(member)}", markdown(member))


def list_item(call: str, text: str) -> str:
    """Run the paragraphs together, unless one is a formula."""
    text = text if "\n\n    " in text else text.replace("\n\n", "\n")
    return "- " + textwrap.indent(f"**`{call}`** {text}", "  ").lstrip()


def entry(name: str, value: Any, described: list[type]) -> Iterator[str]:
    yield f"### `{name}`"
    if value not in NOT_CONSTRUCTED and not (inspect.isclass(value) and issubclass(value, Exception | str)):
        yield textwrap.fill(f"`{name}{signature(value)}`", 120)
    yield markdown(value)
    if inspect.isclass(value):
        bases = [f"It has what `{base.__name__}` has." for base in value.__mro__[1:] if base in described]
        if lines := [*bases[:1], *members(value, described)]:
            yield "\n".join(lines)
        described.append(value)


def sections() -> Iterator[str]:
    yield "# Reference"
    yield "Every public name, from its docstring. `python docs/build_reference.py` writes this page."
    described: list[type] = []
    for module in MODULES:
        yield f"## `{module.__name__}`"
        yield markdown(module)
        for name in module.__all__:
            if not inspect.ismodule(value := getattr(module, name)):
                yield from entry(name, value, described)
        if module is jg:
            yield "## What the front end returns"
            yield "Use these objects freely, but do not import or construct their classes."
            for kind in RETURNED:
                yield from entry(kind.__name__, kind, described)


def page() -> str:
    return "\n\n".join(sections()) + "\n"


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
