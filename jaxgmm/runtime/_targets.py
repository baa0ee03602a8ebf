"""GPUs and TPUs that their makers' compilers can compile for by name, on a machine that has none."""

import os
from dataclasses import dataclass
from functools import cached_property
from importlib.util import find_spec
from typing import Any, ClassVar

import jax
from jax.stages import Compiled

from jaxgmm.core.tracing import ClosedJaxpr, internals
from jaxgmm.runtime._compiler import ACCELERATOR_OPTIONS
from jaxgmm.runtime._fingerprint import calls_python

INSTALL = {"gpu": 'pip install "jax[cuda13]"', "tpu": 'pip install "jax[tpu]"'}


@dataclass(frozen=True)
class Target:
    """One chip, by its maker's data sheet."""

    title: str
    gigabytes: int
    gigabytes_per_second: int

    platform: ClassVar[str]
    dtype: ClassVar[str]
    """The widest that it has."""
    plugins: ClassVar[tuple[str, ...]]
    allotted: ClassVar[float]
    """The share of the memory that JAX takes by default."""

    @property
    def name(self) -> str:
        return self.title.split()[-1].lower()

    @property
    def memory(self) -> int:
        return int(self.allotted * self.gigabytes * 1e9)

    @cached_property
    def device(self) -> Any:
        """A device that compiles, and cannot run."""
        if not any(map(find_spec, self.plugins)):
            raise ValueError(
                f"The compiler for the {self.title} is in JAX's {self.platform.upper()} plugin, which is for Linux "
                f"and needs no device. Install it: {INSTALL[self.platform]}"
            )
        if jax.config.values["jax_platforms"] != "cpu":
            raise ValueError(
                "To compile for a device by name, start Python with JAX_PLATFORMS=cpu. Otherwise JAX loads the plugin "
                "itself, in search of a real device."
            )
        return self._load()

    def _load(self) -> Any:
        raise NotImplementedError

    def compile(self, program: ClosedJaxpr) -> Compiled:
        if self.platform == "gpu" and calls_python(program, depth=0):
            raise ValueError("JAX can compile a call back to Python, as of a NumPy function, only for a real GPU.")
        there = jax.sharding.SingleDeviceSharding(self.device)
        inputs: list[Any] = program.in_avals
        shapes = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=there) for x in inputs)
        lowered = jax.jit(internals.jaxpr_as_fun(program), out_shardings=there, keep_unused=True).lower(*shapes)
        return lowered.compile(ACCELERATOR_OPTIONS.get(self.platform))


@dataclass(frozen=True)
class _GPU(Target):
    capability: tuple[int, int]
    multiprocessors: int
    threads: int
    cores: int
    shared_kilobytes: int
    """These three are of one multiprocessor."""
    cache_megabytes: int
    gigahertz: float

    platform, dtype, plugins, allotted = "gpu", "float64", ("jax_cuda13_plugin", "jax_cuda12_plugin"), 0.75

    def _load(self) -> Any:
        """Describe it as XLA's `GpuTargetConfigProto`. The limits that are written out hold for all these chips."""
        major, minor = self.capability
        description = f"""
            platform_name: "CUDA" device_description_str: "{self.title}"
            runtime_version {{ major: {13 if find_spec(self.plugins[0]) else 12} }}
            dnn_version_info {{ major: 9 minor: 10 }}
            gpu_device_info {{
                cuda_compute_capability {{ major: {major} minor: {minor} }}
                core_count: {self.multiprocessors} threads_per_core_limit: {self.threads} fpus_per_core: {self.cores}
                clock_rate_ghz: {self.gigahertz} l2_cache_size: {self.cache_megabytes << 20}
                device_memory_size: {self.gigabytes * 10**9} memory_bandwidth: {self.gigabytes_per_second * 10**9}
                shared_memory_per_core: {self.shared_kilobytes << 10} shared_memory_per_block: {48 << 10}
                shared_memory_per_block_optin: {(self.shared_kilobytes - 1) << 10}
                threads_per_warp: 32 threads_per_block_limit: 1024
                registers_per_core_limit: {2**16} registers_per_block_limit: {2**16}
                block_dim_limit_x: {2**31 - 1} block_dim_limit_y: {2**16 - 1} block_dim_limit_z: {2**16 - 1}
            }}"""
        return internals.absent_device(self.title, "cuda", target_config=description, topology="1x1x1")


@dataclass(frozen=True)
class _TPU(Target):
    topology: str
    host: str

    platform, dtype, plugins, allotted = "tpu", "float32", ("libtpu",), 1.0

    def _load(self) -> Any:
        """As it loads, libtpu asks a cloud's metadata server about its host, unless it is told the answers first."""
        os.environ |= {
            "TPU_SKIP_MDS_QUERY": "1",
            "TPU_ACCELERATOR_TYPE": self.host,
            "TPU_WORKER_HOSTNAMES": "localhost",
            "ALLOW_MULTIPLE_LIBTPU_LOAD": "1",  # its lock guards a device, and none is used
        }
        return internals.absent_device(self.topology, "tpu")


_CHIPS = (
    _GPU("NVIDIA A100", 40, 1555, (8, 0), 108, 2048, 64, 164, 40, 1.41),
    _GPU("NVIDIA L4", 24, 300, (8, 9), 58, 1536, 128, 100, 48, 2.04),
    _GPU("NVIDIA H100", 80, 3350, (9, 0), 132, 2048, 128, 228, 50, 1.98),
    _TPU("TPU v5e", 16, 819, "v5e:2x2", "v5litepod-4"),
    _TPU("TPU v6e", 32, 1640, "v6e:2x2", "v6e-4"),
)
TARGETS: dict[str, Target] = {chip.name: chip for chip in _CHIPS}


def keep_to_cpu() -> None:
    """Do what JAX_PLATFORMS=cpu does, in a process that has not yet used JAX."""
    jax.config.update("jax_platforms", "cpu")


def target_named(name: str) -> Target:
    """Return the target, with its compiler loaded."""
    if not isinstance(name, str) or name.lower() not in TARGETS:
        raise ValueError(f"There is no device {name!r} to compile for. Choose from: {', '.join(TARGETS)}.")
    target = TARGETS[name.lower()]
    _ = target.device
    return target
