"""The kind of device that a program is being traced for."""

from typing import Any

from jaxgmm.core.tracing import internals

STAND_INS: set[Any] = set()
"""CPU devices that pass for accelerators, and so get the accelerators' programs."""


def is_for_cpu() -> bool:
    """Whether JAX's default device is a CPU. Unlike `lax.platform_dependent`, asking this traces one form only."""
    device = internals.get_default_device()
    return device.platform == "cpu" and device not in STAND_INS
