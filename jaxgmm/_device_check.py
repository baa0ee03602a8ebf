"""`jaxgmm devices`: every estimator, checked on this machine's device against the CPU, or compiled for another."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from itertools import starmap
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

import jaxgmm as jg
from jaxgmm.core import muted
from jaxgmm.runtime import Target, accelerator, stand_in, stand_in_of

Figures = tuple[np.ndarray, np.ndarray]
"""Estimates, and their standard errors."""

TOLERANCE = {"float64": 1e-6, "float32": 1e-2}  # in standard errors
_PERIODS, _BURN_IN, _UNITS_PER_CLUSTER, _REPLICATIONS_PER_UNIT = 6, 20, 4, 10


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


class Compiled(NamedTuple):
    name: str
    needs: list[int]
    """The bytes of each program."""
    batch_size: int | None = None
    error: str = ""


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
    return _residual(theta, obs) * jnp.array([1, obs["z"], obs["w"]])


def _residual(theta: jax.Array, obs: dict[str, jax.Array]) -> jax.Array:
    return obs["level"] * jnp.exp(-theta[0] - theta[1] * obs["endogenous"]) - 1


def _normal_sample(theta: jax.Array, key: jax.Array, obs: dict[str, jax.Array]) -> dict[str, jax.Array]:
    return {"x": theta[0] + jnp.exp(theta[1]) * jg.random.normal(key, obs["x"].shape)}


def _powers(obs: dict[str, jax.Array]) -> jax.Array:
    """Of one observation, or their means over a sample."""
    return jnp.stack([jnp.mean(obs["x"] ** power) for power in (1, 2, 3)])


def _normal_powers(theta: jax.Array) -> jax.Array:
    mean, variance = theta[0], jnp.exp(2 * theta[1])
    return jnp.stack([mean, mean**2 + variance, mean**3 + 3 * mean * variance])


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
    panel, single = partial(_fit, unit="id", time="t"), {"x": data["x"]}
    powers = data["x"] ** np.arange(1, 4)[:, None]
    summary = powers.mean(axis=1), np.cov(powers) / data["x"].size
    return {
        **{
            f"iv {estimator}": partial(_fit, jg.iv, iv, data, estimator=estimator)
            for estimator in ("one_step", "two_step", "iterated", "cue", "el", "et", "etel")
        },
        "iv hac": partial(_fit, jg.iv, iv, data, hac=jg.HAC("qs")),
        "iv absorb": partial(_fit, jg.iv, "log(level) ~ [endogenous ~ z + w]", data, absorb=["id", "t"]),
        "gmm two_step": partial(_fit, jg.gmm, _exponential, data, [0, 0]),
        "gmm cue": partial(_fit, jg.gmm, _exponential, data, [0, 0], estimator="cue"),
        "nonlinear_iv": partial(_fit, jg.nonlinear_iv, _residual, data, [0, 0], "z + w"),
        "minimum_distance": partial(_fit, jg.minimum_distance, _normal_powers, *summary, [0.1, 0.1]),
        "simulated_moments": partial(_fit, jg.simulated_moments, _normal_sample, _powers, single, [0.1, 0.1], 5),
        "indirect_inference": partial(_fit, jg.indirect_inference, _normal_sample, _powers, single, [0.1, 0.1], 5),
        "dynamic_panel difference": partial(panel, jg.dynamic_panel, ar, data),
        "dynamic_panel system": partial(panel, jg.dynamic_panel, ar, data, system=True),
        "dynamic_panel ahn_schmidt": partial(panel, jg.dynamic_panel, ar, data, ahn_schmidt=True),
        "static_panel within": partial(panel, jg.static_panel, "y ~ x", data),
        "static_panel random": partial(panel, jg.static_panel, "y ~ x", data, model="random"),
        "strict_exogeneity": partial(_exogeneity, "count ~ x", data, unit="id", time="t", shifts=[-1, 1]),
        "poisson_fe plain": partial(panel, jg.poisson_fe, "count ~ x", data, time_effects=True),
        "poisson_fe mean": partial(panel, jg.poisson_fe, "count ~ x", data, mean=_softplus, start=[0.5]),
        "poisson_fe efficient": partial(panel, jg.poisson_fe, "count ~ x", data, efficient=True),
        "poisson_fe absorb": partial(panel, jg.poisson_fe, "count ~ x", data, absorb="t"),
        "count_panel": partial(panel, jg.count_panel, "count ~ x", data, predetermined="x", max_lags=2),
        "clustered_panel": partial(panel, jg.clustered_panel, ar, data, cluster="group"),
        "moving_clusters": partial(panel, jg.moving_clusters, ar, short, cluster="group"),
        "bootstrap": partial(_fit, _bootstrap, iv, data, cluster="group"),
        "simulate": lambda dtype: (
            jg.simulate(_replicate, _REPLICATIONS_PER_UNIT * units, dtype=dtype, progress=False).values
        ),
    }


def _timed(case: Callable[..., Figures], dtype: str) -> tuple[Figures, float]:
    """Time the second call, which compiles nothing."""
    with muted():
        case(dtype=dtype)
        began = time.perf_counter()
        return case(dtype=dtype), time.perf_counter() - began


def _chosen(only: Sequence[str], units: int) -> dict[str, Callable[..., Figures]]:
    """Return the cases whose names start with one of `only`, or all."""
    if units < 100:
        raise ValueError(f"--units must be at least 100, not {units}.")
    cases = _cases(units)
    for start in (start for start in only if not any(name.startswith(start) for name in cases)):
        raise ValueError(f"There is no check of {start!r}. Choose from: {', '.join(cases)}.")
    return {name: case for name, case in cases.items() if name.startswith(tuple(only) or "")}


def compile_cases(target: Target, only: Sequence[str], units: int) -> Iterator[Compiled]:
    """Compile each program that a case sends. A fit runs on the CPU too, since its results decide what follows."""

    def compiled(name: str, case: Callable[..., Figures]) -> Compiled:
        try:
            if name == "simulate":
                study = jg.compile_for(target.name, _replicate, _REPLICATIONS_PER_UNIT * units, dtype=target.dtype)
                return Compiled(name, [study.memory], study.batch_size)
            with stand_in(target) as (device,), jax.default_device(device), muted():
                case(dtype=target.dtype)
                return Compiled(name, stand_in_of(device).needs)  # pyright: ignore[reportOptionalMemberAccess]
        except Exception as error:  # go on to the others
            return Compiled(name, [], error=f"{type(error).__name__}: {error}")

    return starmap(compiled, _chosen(only, units).items())


def check_device(only: Sequence[str], units: int) -> Iterator[Outcome]:
    """Run the cases in float32 and, if the device has it, in float64."""
    for name, case in _chosen(only, units).items():
        with jax.default_device("cpu"):
            expected, cpu_seconds = _timed(case, "float64")
        for dtype in ("float64", "float32") if accelerator("float64") else ("float32",):
            try:
                found, seconds = _timed(case, dtype)
            except Exception as error:  # such as a program that does not compile there; go on to the others
                yield Outcome(name, dtype, np.nan, cpu_seconds, np.nan, f"{type(error).__name__}: {error}")
            else:
                same_shape = np.shape(found) == np.shape(expected)
                gap = np.max(abs(np.subtract(found, expected)) / expected[1]) if same_shape else np.inf
                yield Outcome(name, dtype, float(gap), cpu_seconds, seconds)
