"""Which devices a fit or a simulation runs on."""

from collections.abc import Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
from jax.typing import DTypeLike

from jaxgmm.core import STAND_INS
from jaxgmm.runtime._cpu import core_devices, new_runtime
from jaxgmm.runtime._limits import core_count, host_memory
from jaxgmm.runtime._settings import float_name
from jaxgmm.runtime._targets import INSTALL, Target

DeviceChoice = str | Any | Sequence[Any] | None  # a platform's name, or one or more `jax.Device`

TPU_ADVICE = "A TPU has no float64, so this runs on the CPU. Pass dtype='float32' to use the TPU."


class _StandIn(NamedTuple):
    platform: str
    devices: list[Any]
    memory: int
    target: Target | None
    runs: bool
    needs: list[int]
    """The bytes that each program so far would need on the target."""


_stand_ins: list[_StandIn] = []


@contextmanager
def stand_in(kind: str | Target, count: int = 1, memory: int = 16 << 30, runs: bool = True) -> Iterator[list[Any]]:
    """Have `count` new CPU devices pass for this machine's accelerators, and so be sent the programs for those.

    `kind` is a platform, or a target whose compiler then compiles each program too. Unless it `runs` them, a stand-in
    has that compiler's programs alone, and is used only where it is asked for.
    """
    platform, memory, target = (kind, memory, None) if isinstance(kind, str) else (kind.platform, kind.memory, kind)
    one = _StandIn(platform, new_runtime(count), memory, target, runs, [])
    _stand_ins.append(one)
    STAND_INS.update(one.devices)
    try:
        yield one.devices
    finally:
        STAND_INS.difference_update(one.devices)
        _stand_ins.remove(one)


def stand_in_of(device: Any) -> _StandIn | None:
    return next((one for one in _stand_ins if device in one.devices), None)


def platform_of(device: Any) -> str:
    return (stand_in_of(device) or device).platform


def _local_devices(platform: str | None) -> list[Any]:
    standing = (one.devices for one in _stand_ins if platform in (None, one.platform) and one.runs)
    return next(standing, None) or jax.local_devices(backend=platform)


def free_memory(device: Any) -> int:
    if standing := stand_in_of(device):
        return standing.memory
    report = device.memory_stats() or {}
    return report.get("bytes_limit", 4 << 30) - report.get("bytes_in_use", 0)


@dataclass(frozen=True)
class Hardware:
    """The devices of this process that take batches, one worker thread each."""

    devices: tuple[Any, ...]
    fell_back: bool  # nothing was asked for, and there is no accelerator
    left_tpu: bool = False  # for want of float64

    @property
    def platform(self) -> str:
        return platform_of(self.devices[0]).upper()

    @property
    def is_cpu(self) -> bool:
        return self.platform == "CPU"

    @property
    def memory(self) -> int:
        """Bytes that one device may fill: half of what there is. CPU cores share theirs."""
        return (host_memory() if self.is_cpu else min(map(free_memory, self.devices))) // 2

    def as_default(self) -> AbstractContextManager[Any]:
        """Make this kind of device JAX's default, so that a trace is made for it and not for the host's."""
        return jax.default_device("cpu" if self.is_cpu else self.devices[0])

    def __str__(self) -> str:
        count, first = len(self.devices), self.devices[0]
        if self.is_cpu:
            text = "CPU, 1 core" if count == 1 else f"CPU, {count} cores"
        else:
            text = f"{self.platform}, {count} x {first.device_kind}"
        if jax.process_count() > 1:
            text += f" in this process, one of {jax.process_count()}"
        if self.fell_back:
            text += " (no GPU or TPU found)"
        if self.left_tpu:
            text += " (the TPU has no float64)"
        return text


def describe_devices(device: DeviceChoice = None, dtype: DTypeLike = "float64") -> str:
    """Say in one line what `simulate(..., device=device, dtype=dtype)` will run on."""
    return str(select_hardware(device, float_name(dtype)))


def select_hardware(choice: DeviceChoice, dtype: str) -> Hardware:
    """Resolve the `device` argument. On a CPU a device stands for one core."""
    choice = _preference() if choice is None else choice
    by_platform = choice is None or isinstance(choice, str)
    devices = _platform_devices(choice) if by_platform else _listed_devices(choice)
    left_tpu = _lacks(devices[0], dtype)
    if left_tpu:
        devices, by_platform = _local_devices("cpu"), True
    if platform_of(devices[0]) != "cpu":
        return Hardware(tuple(devices), fell_back=False)
    count = core_count() if by_platform and len(devices) == 1 else len(devices)
    return Hardware(tuple(core_devices(count) or devices), choice is None and not left_tpu, left_tpu)


def sharding_devices(choice: DeviceChoice, dtype: str) -> list[Any]:
    """Resolve the `device` argument of a fit. Of a list that spans processes, each takes its own."""
    if isinstance(choice, list | tuple) and all(isinstance(device, jax.Device) for device in choice):
        choice = [device for device in choice if device.process_index == jax.process_index()] or choice
    devices = _platform_devices(choice) if isinstance(choice, str) else _listed_devices(choice)
    if _lacks(devices[0], dtype):
        raise ValueError("A TPU has no float64. Pass dtype='float32', or leave `device` out.")
    return devices


def accelerator(dtype: str) -> Any:
    """Return the GPU or TPU on which a single fit runs, or None if it runs on the CPU."""
    device = _default_device()
    only_compiles = any(device in one.devices and not one.runs for one in _stand_ins)
    return None if platform_of(device) == "cpu" or only_compiles or _lacks(device, dtype) else device


def leaves_tpu(dtype: str) -> bool:
    """Whether a single fit runs on the CPU only because of its precision."""
    return _lacks(_default_device(), dtype)


def _lacks(device: Any, dtype: str) -> bool:
    return dtype == "float64" and platform_of(device) == "tpu"


def _default_device() -> Any:
    choice = _preference()
    return _local_devices(choice)[0] if choice is None or isinstance(choice, str) else choice


def _preference() -> DeviceChoice:
    """Read `jax_default_device`. JAX's one CPU device stands for all the cores."""
    choice = jax.config.values["jax_default_device"]
    return "cpu" if isinstance(choice, jax.Device) and platform_of(choice) == "cpu" else choice


def _platform_devices(platform: Any) -> list[Any]:
    if platform not in (None, "cpu", "gpu", "tpu"):
        raise ValueError(f"device must be 'cpu', 'gpu', 'tpu', None or JAX devices, not {platform!r}.")
    try:
        return _local_devices(platform)
    except RuntimeError as error:
        if platform not in INSTALL:
            raise
        raise ValueError(
            f"device={platform!r}, but JAX finds no {platform.upper()}. Install its plugin "
            f"({INSTALL[platform]}), or leave `device` out to use what is there."
        ) from error


def _listed_devices(choice: Any) -> list[Any]:
    devices = list(choice) if isinstance(choice, Sequence) else [choice]
    if not devices or not all(isinstance(device, jax.Device) for device in devices):
        raise TypeError(f"device must be 'cpu', 'gpu', 'tpu', None or JAX devices, not {choice!r}.")
    standing = stand_in_of(devices[0])
    if not set(devices) <= set(standing.devices if standing else _local_devices(devices[0].platform)):
        raise ValueError("The devices must be of one kind and in this process: see jax.local_devices().")
    return list(dict.fromkeys(devices))
