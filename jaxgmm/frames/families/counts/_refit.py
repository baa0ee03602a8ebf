"""The numbers of a count panel."""

from collections.abc import Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit
from jaxgmm.frames.families.counts._checks import count_panel_of
from jaxgmm.frames.fitting import check_level
from jaxgmm.frames.panels import PanelRefit
from jaxgmm.inference import AverageEffects, Reference, Tidy, average_effects, t_table
from jaxgmm.models.linear import root_weights

Values = Mapping[str, float | str]
Regressors = Float[Array, "N T k"]
"""NaN where one keeps its own value."""


class CountPanelRefit(PanelRefit):
    """The refit of a count panel. With `by`, a row's name is the pair of its group and its effect."""

    def partial_effects(self, *, where: Any = None, by: Hashable = None, level: float = 0.95) -> Tidy:
        """As `CountPanelResult.partial_effects`."""
        names, (subsets, labels) = self._source._regressors.names, self._subsets(where, by)
        return self._tabulate(self._run(_slopes, self.core, subsets, len(names)), labels, names, level)

    def discrete_effect(
        self, to: Values, base: Values | None = None, *, where: Any = None, by: Hashable = None, level: float = 0.95
    ) -> Tidy:
        """As `CountPanelResult.discrete_effect`."""
        if not to and not base:
            raise ValueError("Name a regressor to change, as in discrete_effect({'d': 1}, {'d': 0}).")
        subsets, labels = self._subsets(where, by)
        new, old = (self._source._regressors_at(values, subsets) for values in (to, {} if base is None else base))
        self._check_expressions(*(to or {}).values(), *(base or {}).values())
        name = " from ".join(
            ", ".join(f"{name} = {value}" for name, value in (values or {}).items()) or "observed"
            for values in (to, base)
        )
        return self._tabulate(self._run(_contrast, self.core, subsets, new, old), labels, (name,), level)

    def _subsets(self, where: Any, by: Hashable) -> tuple[Bool[np.ndarray, "subsets N T"], Any]:
        self._check_unchanged([by])
        self._check_expressions(where)
        return self._source._subsets(where, by)

    def _check_expressions(self, *values: Any) -> None:
        for expression in values if self._replaced else ():
            if isinstance(expression, str):
                self._check_unchanged(self._source._evaluate(expression).variables[0])

    def _tabulate(self, effects: AverageEffects, labels: Any, names: tuple[str, ...], level: float) -> Tidy:
        check_level(level)
        rows = names if labels is None else [(label, name) for label in labels for name in names]
        return self._named(self._run(_columns, effects, self._law, np.asarray(level)), rows)


def _columns(effects: AverageEffects, law: Reference | None, level: Array) -> dict[str, Array]:
    return t_table(effects.values, jnp.diag(effects.cov), law, level)


def _slopes(fit: Fit, where: Bool[Array, "subsets N T"], count: int) -> AverageEffects:
    panel = count_panel_of(fit.model)
    where = where[:, : panel.sizes.size] & panel.complete
    return average_effects(
        fit, lambda theta: panel.partial_effects(theta)[..., :count], where, weights=root_weights(panel) ** 2
    )


def _contrast(fit: Fit, where: Bool[Array, "subsets N T"], new: Regressors, old: Regressors) -> AverageEffects:
    panel = count_panel_of(fit.model)
    own, units = panel.regressors, slice(panel.sizes.size)
    where = where[:, units] & panel.complete
    new, old = (jnp.where(where.any(axis=0)[..., None] & ~jnp.isnan(x[units]), x[units], own) for x in (new, old))

    def change(theta: Float[Array, " d"]) -> Float[Array, "N T"]:
        return panel.counterfactual(theta, new) - panel.counterfactual(theta, old)

    return average_effects(fit, change, where, weights=root_weights(panel) ** 2)
