"""`compile_for`: whether a study would compile and fit on a GPU or TPU that is not there."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from jax.stages import Compiled
from jax.typing import DTypeLike
from jaxtyping import PyTree

from jaxgmm.batch._design import Design, check_design
from jaxgmm.batch._simulate import check_replicate, read_settings
from jaxgmm.batch._trace import trace_replication
from jaxgmm.runtime import awaited, build_kernel, float_name, in_background, precision, stand_in, target_named


@dataclass(frozen=True)
class Compilation:
    """What a device's compiler made of a study. Nothing was run.

    Attributes:
        device: The device's name.
        batch_size: Replications that it would run at once.
        memory: The bytes that such a batch needs, according to the compiler.
        available: The bytes that JAX would have there by default.
        program: The compiled program. Its `as_text()` shows what the device would do.
    """

    device: str
    batch_size: int
    memory: int
    available: int
    program: Compiled = field(repr=False)

    @property
    def fits(self) -> bool:
        """Whether a batch fits in the device's memory."""
        return self.memory <= self.available

    def __str__(self) -> str:
        return (
            f"{self.device}: compiles, {'and fits' if self.fits else 'but does not fit'}. "
            f"A batch of {self.batch_size:,} needs {self.memory / 1e6:,.1f} of {self.available / 1e6:,.0f} MB."
        )


def compile_for(
    device: str,
    replicate: Callable[..., PyTree],
    replications: int = 1000,
    *,
    design: Mapping[str, Any] | None = None,
    batch_size: int | None = None,
    dtype: DTypeLike = "float64",
) -> Compilation:
    """Compile the program that `simulate` would send to one GPU or TPU, on a machine that need not have it.

    It needs JAX's plugin for that device, and `JAX_PLATFORMS=cpu` in the environment. A program that does not compile
    raises the compiler's error, and so does a `batch_size` too large for a TPU. The arguments after the first are those
    of `simulate`.

    Args:
        device: "a100", "l4" or "h100" for a GPU; "v5e" or "v6e" for a TPU, which takes float32 only.
    """
    check_replicate(replicate)
    target = target_named(device)
    if float_name(dtype) not in ("float32", target.dtype):
        raise ValueError("A TPU has no float64. Pass dtype='float32', here and to simulate.")
    with stand_in(target, runs=False) as devices:
        settings = read_settings(replications, 0, batch_size, devices, dtype, False)
        with precision(dtype), settings.hardware.as_default():
            trace = trace_replication(replicate, Design(check_design(design)))
            build = partial(build_kernel, trace, settings.hardware, settings.batch_size, settings.replications)
            kernel = awaited(in_background(build, settings.dtype))
        return Compilation(target.title, kernel.batch_size, kernel.memory, target.memory, kernel.on(devices[0], trace))
