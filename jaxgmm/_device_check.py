"""`jaxgmm devices --check`: every estimator on this machine's device, against the CPU in float64."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from jaxgmm.core import muted
from jaxgmm.runtime import accelerator

Figures = tuple[np.ndarray, np.ndarray]
"""Estimates, and their standard errors."""

TOLERANCE = {"float64": 1e-6, "float32": 1e-2}  # in standard errors
_PERIODS, _BURN_IN, _UNITS_PER_CLUSTER = 6, 20, 4


class Outcome(NamedTuple):
    name: str
    dtype: str
    gap: float
    """The largest difference in an estimate or its error, in standard errors."""
    cpu_seconds: float
    device_seconds: float
    error: str = ""

    @property
    def ok(self) -> bool:
        return self.gap <= TOLERANCE[self.dtype]


def _panel(units: int) -> dict[str, np.ndarray]:
    """An autoregression `y`, counts, and a regressor `endogenous` for which `z` and `w` are instruments."""
    rng = np.random.default_rng(0)
    x, z, w, shock, noise = rng.normal(size=(5, units, _BURN_IN + _PERIODS))
    effect, y = rng.normal(size=(units, 1)) / 2, np.zeros_like(x)
    for t in range(1, y.shape[1]):
        y[:, t] = y[:, t - 1] / 2 + x[:, t] + effect[:, 0] + shock[:, t]
    endogenous = (z + w + noise) / 2
    unit, period = np.indices(x.shape)
    columns = {"id": unit, "t": period, "group": unit // _UNITS_PER_CLUSTER, "x": x, "y": y, "z": z, "w": w}
    columns |= {"endogenous": endogenous, "level": np.exp((endogenous + noise / 2) / 2)}
    columns["count"] = rng.poisson(np.exp(1 + x / 2 + effect) * rng.gamma(4, 1 / 4, x.shape))
    return {name: values[:, _BURN_IN:].ravel() for name, values in columns.items()}


def _exponential(theta: jax.Array, obs: dict[str, jax.Array]) -> jax.Array:
    return (obs["level"] * jnp.exp(-theta[0] - theta[1] * obs["endogenous"]) - 1) * jnp.array([1, obs["z"], obs["w"]])


def _softplus(theta: jax.Array, obs: dict[str, jax.Array]) -> jax.Array:
    return jax.nn.softplus(theta[0] * obs["x"])


def _replicate(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    z, w, shared, own = jax.random.normal(key, (4, 500), jnp.float32).astype(float)  # the same in either precision
    x = z + w + shared
    fit = jg.core.estimate(jg.models.LinearIV(x + shared + own, x[:, None], jnp.stack([z, w], axis=1)))
    return fit.params, fit.std_errors


def _fit(front_end: Callable[..., Any], *args: Any, **options: Any) -> Figures:
    fit = front_end(*args, **options)
    return fit.params.to_numpy(), fit.std_errors.to_numpy()


def _bootstrap(*args: Any, **options: Any) -> Any:
    return jg.iv(*args, **options).bootstrap(1999)


def _exogeneity(*args: Any, **options: Any) -> Figures:
    return tuple(jg.strict_exogeneity(*args, **options).coefficients.to_numpy().T)


def _cases(units: int) -> dict[str, Callable[..., Figures]]:
    """Each takes `dtype`."""
    data = _panel(units)
    iv, ar = "log(level) ~ 1 + [endogenous ~ z + w]", "y ~ lag(y, 1) + x"
    short = {name: values[data["t"] >= data["t"].max() - 2] for name, values in data.items()}
    short["group"] = np.where((short["t"] == short["t"].max()) & (short["id"] % 10 == 0), 0, 1) * short["group"]
    panel = partial(_fit, unit="id", time="t")
    return {
        **{
            f"iv {estimator}": partial(_fit, jg.iv, iv, data, estimator=estimator)
            for estimator in ("one_step", "two_step", "iterated", "cue")
        },
        "gmm two_step": partial(_fit, jg.gmm, _exponential, data, [0, 0]),
        "gmm cue": partial(_fit, jg.gmm, _exponential, data, [0, 0], estimator="cue"),
        "dynamic_panel difference": partial(panel, jg.dynamic_panel, ar, data),
        "dynamic_panel system": partial(panel, jg.dynamic_panel, ar, data, system=True),
        "dynamic_panel ahn_schmidt": partial(panel, jg.dynamic_panel, ar, data, ahn_schmidt=True),
        "static_panel within": partial(panel, jg.static_panel, "y ~ x", data),
        "static_panel random": partial(panel, jg.static_panel, "y ~ x", data, model="random"),
        "strict_exogeneity": partial(_exogeneity, "count ~ x", data, unit="id", time="t", shifts=[-1, 1]),
        "poisson_fe plain": partial(panel, jg.poisson_fe, "count ~ x", data, time_effects=True),
        "poisson_fe mean": partial(panel, jg.poisson_fe, "count ~ x", data, mean=_softplus, start=[0.5]),
        "poisson_fe efficient": partial(panel, jg.poisson_fe, "count ~ x", data, efficient=True),
        "count_panel": partial(panel, jg.count_panel, "count ~ x", data, predetermined="x", max_lags=2),
        "clustered_panel": partial(panel, jg.clustered_panel, ar, data, cluster="group"),
        "moving_clusters": partial(panel, jg.moving_clusters, ar, short, cluster="group"),
        "bootstrap": partial(_fit, _bootstrap, iv, data, cluster="group"),
        "simulate": lambda dtype: jg.simulate(_replicate, 10 * units, dtype=dtype, progress=False).values,
    }


def _timed(case: Callable[..., Figures], dtype: str) -> tuple[Figures, float]:
    """Time the second call, which compiles nothing."""
    with muted():
        case(dtype=dtype)
        began = time.perf_counter()
        return case(dtype=dtype), time.perf_counter() - began


def check_device(only: Sequence[str], units: int) -> Iterator[Outcome]:
    """Run the cases whose names start with one of `only`, in float32 and, if the device has it, in float64."""
    if units < 100:
        raise ValueError(f"--units must be at least 100, not {units}.")
    cases = _cases(units)
    for start in (start for start in only if not any(name.startswith(start) for name in cases)):
        raise ValueError(f"There is no check of {start!r}. Choose from: {', '.join(cases)}.")
    for name in (name for name in cases if name.startswith(tuple(only) or "")):
        with jax.default_device("cpu"):
            expected, cpu_seconds = _timed(cases[name], "float64")
        for dtype in ("float64", "float32") if accelerator("float64") else ("float32",):
            try:
                found, seconds = _timed(cases[name], dtype)
            except Exception as error:  # such as a program that does not compile there; go on to the others
                yield Outcome(name, dtype, np.nan, cpu_seconds, np.nan, f"{type(error).__name__}: {error}")
            else:
                same_shape = np.shape(found) == np.shape(expected)
                gap = np.max(abs(np.subtract(found, expected)) / expected[1]) if same_shape else np.inf
                yield Outcome(name, dtype, float(gap), cpu_seconds, seconds)
