"""Which devices a simulation runs on."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import jax

from jaxgmm.runtime._cpu import core_count, core_devices, host_memory

DeviceChoice = str | Any | Sequence[Any] | None  # a platform's name, or one or more `jax.Device`

_INSTALL = {"gpu": 'pip install "jax[cuda13]"', "tpu": 'pip install "jax[tpu]"'}


@dataclass(frozen=True)
class Hardware:
    """The devices of this process that take batches, one worker thread each."""

    devices: tuple[Any, ...]
    fell_back: bool  # nothing was asked for, and there is no accelerator

    @property
    def platform(self) -> str:
        return self.devices[0].platform.upper()

    @property
    def is_cpu(self) -> bool:
        return self.platform == "CPU"

    @property
    def memory(self) -> int:
        """Bytes that one device may fill: half of what there is. CPU cores share theirs."""
        if self.is_cpu:
            return host_memory() // 2
        reports = [device.memory_stats() or {} for device in self.devices]
        return min(r.get("bytes_limit", 4 << 30) - r.get("bytes_in_use", 0) for r in reports) // 2

    def __str__(self) -> str:
        count, first = len(self.devices), self.devices[0]
        if self.is_cpu:
            text = f"CPU, {count} core{'s' * (count > 1)}"
        else:
            text = f"{self.platform}, {count} x {first.device_kind}"
        if jax.process_count() > 1:
            text += f" in this process, one of {jax.process_count()}"
        return text + " (no GPU or TPU found)" * self.fell_back


def describe_devices(device: DeviceChoice = None) -> str:
    """Say in one line what `simulate(..., device=device)` will run on."""
    return str(select_hardware(device))


def select_hardware(choice: DeviceChoice) -> Hardware:
    """Resolve the `device` argument. On a CPU a device stands for one core."""
    by_platform = choice is None or isinstance(choice, str)
    devices = _platform_devices(choice) if by_platform else _listed_devices(choice)
    if devices[0].platform != "cpu":
        return Hardware(tuple(devices), fell_back=False)
    count = core_count() if by_platform and len(devices) == 1 else len(devices)
    return Hardware(tuple(core_devices(count) or devices), fell_back=choice is None)


def _platform_devices(platform: Any) -> list[Any]:
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f"device must be 'cpu', 'gpu', 'tpu', None or JAX devices, not {platform!r}.")
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError as error:
        if platform not in _INSTALL:
            raise
        raise ValueError(
            f"device={platform!r}, but JAX finds no {platform.upper()}. Install its plugin "
            f"({_INSTALL[platform]}), or leave `device` out to use what is there."
        ) from error


def _listed_devices(choice: Any) -> list[Any]:
    devices = list(choice) if isinstance(choice, Sequence) else [choice]
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"device must be 'cpu', 'gpu', 'tpu', None or JAX devices, not {choice!r}.")
    if not set(devices) <= set(jax.local_devices(backend=devices[0].platform)):
        raise ValueError("The devices must be of one kind and in this process: see jax.local_devices().")
    return list(dict.fromkeys(devices))


def on_cpu() -> bool:
    """Whether JAX's default device is a CPU."""
    return jax.default_backend() == "cpu"
