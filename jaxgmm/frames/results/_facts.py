"""What a paper's table states below a fit's estimates: its estimator, effects, weights and clusters."""

from jaxgmm.frames.fitting import Fitted, read_absorb
from jaxgmm.frames.results._storage import Origin

Facts = dict[str, str | float]
"""By the label of their row. Text is empty where a fit has none of the kind."""

_KEEP_UNIT_EFFECTS = ("pooled", "between", "random")


def facts(method: str, fitted: Fitted, origin: Origin) -> Facts:
    """`method` names the result, which may be a bootstrap of the fit."""
    about, kind, arguments = fitted.about, fitted.settings.dependence, origin.calls[0][1]
    unit = arguments.get("unit") if arguments.get("unit") is not None else origin.table.labels.names[0] or "unit"
    removes_units = fitted.settings.front_end.is_panel and arguments.get("model") not in _KEEP_UNIT_EFFECTS
    absorbed = dict.fromkeys([*([unit] if removes_units else []), *read_absorb(arguments.get("absorb"))])
    by_unit = fitted.groups.are_units and kind.is_robust and kind.is_independent
    return {
        "Method": method.replace(about.method, _usual_name(fitted)),
        "Absorbed effects": ", ".join(map(str, absorbed)),
        **({"Time effects": "yes"} if arguments.get("time_effects") else {}),
        "Weights": f"{about.weights.name} ({about.weights.kind})" if about.weights else "",
        "Clustered by": ", ".join(map(str, [unit] if by_unit else kind.clusters)),
    }


def _usual_name(fitted: Fitted) -> str:
    about, front_end, method = fitted.about, fitted.settings.front_end, fitted.fit.method
    title = method.title[0].upper() + method.title[1:]
    if front_end.is_linear and not front_end.is_panel:
        is_classical = not fitted.settings.dependence.is_robust
        if about.surplus and method.updates_weight and not is_classical:
            return title
        if about.surplus and method.searches:
            return "LIML"
        return "OLS" if set(about.names) <= set(about.exogenous) else "2SLS"
    if "refit estimator" not in front_end.takes:  # it has no choice of steps
        return about.method
    return title if about.method == "GMM" else f"{about.method}, {method.title.replace(' GMM', '')}"
