"""First-stage statistics, by the conventions of Stata's ivreg2 and weakivtest."""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Array, Bool, Float, Int

from jaxgmm.core import Concentration, Fit, concentration
from jaxgmm.frames.data import first_few
from jaxgmm.frames.fitting import Counts, Fitted, is_unsafe, where_it_rests
from jaxgmm.frames.results._report import as_frame
from jaxgmm.frames.results.weak._tester import has_first_step, own_instruments
from jaxgmm.inference import ByName, Strength, Tidy, first_stage, has_first_stage, is_classical

_RULE_OF_THUMB = 10
_SINGLE = 1.5  # effective clusters, below which one has four fifths of the weight, and residuals near zero


def strength(fitted: Fitted, equations: Any) -> tuple[dict[str, Array], ByName]:
    """Return the statistics of each endogenous regressor, and those of all together."""
    about = fitted.about
    if not has_first_stage(fitted.fit.model) or fitted.specification.preliminary is not None:
        raise ValueError(
            "This model has no first stage: its moments are not fixed instruments times linear residuals. "
            "confidence_set() needs none."
        )
    if not (names := endogenous(fitted)):
        raise ValueError("There is no first stage, since every regressor is its own instrument.")
    known, own = np.isin(about.names, names), own_instruments(fitted, sorted(about.exogenous))
    is_clustered = bool(fitted.settings.dependence.clusters) or fitted.groups.are_units
    sizes = fitted.counts, equations, np.asarray(about.effects), np.asarray(about.absorbed), is_clustered
    return fitted.run(_strength, fitted.fit, np.flatnonzero(known), np.flatnonzero(~known), own, *sizes)


def _strength(
    fit: Fit,
    endogenous: Int[Array, " e"],
    exogenous: Int[Array, " k"],
    own: Bool[Array, "k m"] | None,
    counts: Counts,
    equations: Array,
    effects: Array,
    absorbed: Array,
    is_clustered: bool,
) -> tuple[dict[str, Array], ByName]:
    sizes = equations, effects, absorbed, counts.clusters, counts.moments
    n, effects, absorbed, clusters, moments = (jnp.asarray(size, fit.params.dtype) for size in sizes)
    df = n - effects - moments
    factor = (n - 1) / (n - absorbed - moments) * clusters / (clusters - 1) if is_clustered else n / df
    stage = first_stage(fit, endogenous, exogenous)
    stage = stage._replace(products=jnp.where(has_first_step(fit, own), stage.products, jnp.nan))
    found = Strength.of(stage, df, None if is_classical(fit) else factor)
    return found.by_regressor(), found.overall()


def thin_instruments(fitted: Fitted) -> tuple[list[str], bool]:
    """Name the excluded instruments whose first-stage coefficients have too few effective clusters for F.

    Also say whether one rests on a single cluster, which is grave.
    """
    about = fitted.about
    if not (fitted.settings.dependence.is_robust and about.instruments):
        return [], False
    found = fitted.run(_first_stage_concentration, fitted.fit, about.moment_basis)
    names = np.array(about.instruments, object)
    effective = np.where(np.isin(names, list(about.exogenous)), np.nan, found.effective)
    if not (thin := is_unsafe(fitted.specification, effective)).any():
        return [], False
    worst = int(np.nanargmin(effective))
    title, count = where_it_rests(fitted.specification, found, worst)
    listed = first_few(list(dict.fromkeys(names[thin])))
    return [
        f"Very few of the {title} carry the first stage's coefficient of {listed}: for {names[worst]} {count}. A "
        "robust F can then be far too large, however weak the instruments. Drop or merge such instruments."
    ], effective[worst] < _SINGLE


def _first_stage_concentration(fit: Fit, basis: Float[Array, "m m"] | None) -> Concentration:
    """The first stage's coefficients are (Z'Z)⁻¹ Z'x, and those of the instruments as named are `basis` times that."""
    root = fit.first.weight.root
    inverse = root.T @ root
    return concentration(
        fit.model, fit.moments.dependence, inverse if basis is None else basis.astype(root.dtype) @ inverse
    )


class LabelledStrength(NamedTuple):
    table: pd.DataFrame
    overall: pd.Series

    @staticmethod
    def of(by_regressor: Tidy, overall: ByName) -> "LabelledStrength":
        names = ["cragg_donald_f", "kleibergen_paap_f", "effective_f", "effective_f_critical"]
        values = pd.Series([float(overall[name]) for name in names], names, name="strength")
        return LabelledStrength(as_frame(by_regressor, ("f", "partial_r2", "shea_r2", "conditional_f")), values)

    def lines(self) -> list[str]:
        """For a summary."""
        overall, several = self.overall.to_dict(), len(self.table) > 1
        lines = [
            f"First stage of {name}: F = {_shown(f)}, partial R2 = {partial:.3g}"
            + f", Shea's R2 = {shea:.3g}, conditional F = {_shown(conditional)}" * several
            for name, f, partial, shea, conditional in self.table.itertuples()
        ]
        if several:
            robust, classical = _shown(overall["kleibergen_paap_f"]), _shown(overall["cragg_donald_f"])
            return [*lines, f"Instrument strength: Kleibergen-Paap F = {robust}, Cragg-Donald F = {classical}"]
        effective, critical = _shown(overall["effective_f"]), _shown(overall["effective_f_critical"])
        return [
            *lines,
            f"Effective F (Montiel Olea-Pflueger): {effective}; weak instruments are rejected above {critical}",
        ]

    def advice(self) -> list[str]:
        if len(self.table) == 1:
            weak = list(self.table.index) * bool(self.overall["effective_f"] < self.overall["effective_f_critical"])
            evidence = "the effective F is below its critical value"
        else:
            weak = [str(name) for name, f in self.table["conditional_f"].to_dict().items() if f < _RULE_OF_THUMB]
            evidence = f"the conditional F is below {_RULE_OF_THUMB}"
        return [
            f"The instruments may be weak for {', '.join(map(str, weak))}: {evidence}. The estimate can then be "
            f"biased, and its t test and interval unreliable. Report confidence_set({name!r}), which holds at any "
            "strength."
            for name in weak[:1]
        ]


def endogenous(fitted: Fitted) -> list[str]:
    return [name for name in fitted.about.names if name not in fitted.about.exogenous]


def _shown(value: float) -> str:
    return "n/a" if math.isnan(value) else f"{value:.4g}"
