"""The numbers of a count panel."""

from collections.abc import Callable, Hashable, Mapping
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from jaxgmm.core import Fit
from jaxgmm.frames.families.counts._checks import count_panel_of
from jaxgmm.frames.fitting import Sized, check_level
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
        return self._tabulate(
            self._fitted.run(_slopes, self.core, Sized.rows(subsets), len(names)), labels, names, level
        )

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
        effects = self._fitted.run(_contrast, self.core, *map(Sized.rows, (subsets, new, old)))
        return self._tabulate(effects, labels, (name,), level)

    def _subsets(self, where: Any, by: Hashable) -> tuple[Bool[np.ndarray, "N T subsets"], Any]:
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


def _slopes(fit: Fit, subsets: Bool[Array, "N T subsets"], count: int) -> AverageEffects:
    return _average(fit, lambda theta: count_panel_of(fit.model).partial_effects(theta)[..., :count], subsets)


def _contrast(fit: Fit, subsets: Bool[Array, "N T subsets"], new: Regressors, old: Regressors) -> AverageEffects:
    panel, is_averaged = count_panel_of(fit.model), subsets.any(axis=2, keepdims=True)
    own = panel.regressors
    new, old = (jnp.where(is_averaged & ~jnp.isnan(x), x.astype(own.dtype), own) for x in (new, old))
    return _average(fit, lambda theta: panel.counterfactual(theta, new) - panel.counterfactual(theta, old), subsets)


def _average(fit: Fit, effects: Callable[[Array], Array], subsets: Bool[Array, "N T subsets"]) -> AverageEffects:
    """A refit may have left some of the subsets' units out."""
    panel = count_panel_of(fit.model)
    return average_effects(fit, effects, jnp.moveaxis(subsets, 2, 0) & panel.complete, weights=root_weights(panel) ** 2)
