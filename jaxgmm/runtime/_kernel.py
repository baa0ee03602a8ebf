"""Compile a traced replication into a loop over batches, at a batch size that suits the device."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.stages import Compiled
from jaxtyping import Array, UInt32

from jaxgmm.core import for_platform
from jaxgmm.core.tracing import ClosedJaxpr, Program, equations
from jaxgmm.runtime._collector import collector_paused
from jaxgmm.runtime._compiler import Effort
from jaxgmm.runtime._devices import Hardware, platform_of
from jaxgmm.runtime._programs import Executable, kept
from jaxgmm.runtime._shorter import shortened
from jaxgmm.runtime._trace import Trace

_CPU_BATCH_BYTES = 1280 << 10  # about a core's cache; more only makes fits wait for each other
_CPU_BATCH, _ACCELERATOR_BATCH = 64, 1 << 16  # upper limits
_BUFFER_BYTES = 1 << 18  # results of one dispatch, unless one batch needs more
_BATCHES_PER_ACCELERATOR = 8  # at least, so that devices end together, and progress is shown and stored on the way
_ACCELERATOR_BATCH_BYTES = 1 << 30  # of one operation; more only lengthens the wait between checkpoints
_MANY_OPERATIONS = 4000  # past which the best code costs seconds more to compile, and runs about a tenth faster
_LARGE_CONCATENATION = 200_000  # elements times parts. At four times this, the older emitters lose a fifth


class Kernel:
    """A program from (seed, first, count, *traced design) to the results of `count` batches from `first`.

    Replication r is always member r % batch_size of batch r // batch_size, and the count is an argument,
    so how batches are dealt out changes no bit of a result.
    """

    def __init__(self, trace: Trace, batch_size: int, device: Any) -> None:
        self.batch_size = batch_size
        self.capacity = max(1, _BUFFER_BYTES // (batch_size * max(trace.result_bytes, 8)))  # of batches
        self._first = self._compile(trace, device)
        self._loaded, self._client = {device: self._first.compiled}, device.client

    @property
    def length(self) -> int:
        return self._first.length * len(self._loaded)

    @property
    def memory(self) -> int:
        return self._first.memory

    def on(self, device: Any, trace: Trace) -> Compiled:
        """Return the program for a device. CPU runtimes load the machine code of the first."""
        if device not in self._loaded:
            is_portable = device.client is not self._client and self._first.code
            self._loaded[device] = self._first.load(device) if is_portable else self._compile(trace, device).compiled
        return self._loaded[device]

    def _compile(self, trace: Trace, device: Any) -> Executable:
        program = shortened(trace.program) if device.platform == "cpu" else Program(trace.program, inline=False)
        size, replication = self.batch_size, program.run  # which skips dead code

        def run_batches(
            seed: UInt32[Array, ""], first: UInt32[Array, ""], count: UInt32[Array, ""], *traced: Array
        ) -> list[Array]:
            def run_batch(step: UInt32[Array, ""], buffers: list[Array]) -> list[Array]:
                start = (first + step) * np.uint32(size)
                if size == 1:  # without vmap a `cond` runs one branch only
                    leaves = [leaf[None] for leaf in replication([seed, start, *traced])]
                else:
                    indices = start + jnp.arange(size, dtype=np.uint32)
                    leaves = trace.batched(lambda index: replication([seed, index, *traced]))(indices)
                pairs = zip(buffers, leaves, strict=True)
                return [jax.lax.dynamic_update_index_in_dim(buffer, leaf, step, 0) for buffer, leaf in pairs]

            results: list[Any] = trace.program.out_avals
            buffers = [jnp.zeros((self.capacity, size, *leaf.shape), leaf.dtype) for leaf in results]
            return jax.lax.fori_loop(np.uint32(0), count, run_batch, buffers)

        here = jax.device_put(np.uint32(0), device).sharding
        inputs: list[Any] = trace.program.in_avals
        seed, index, *design = (jax.ShapeDtypeStruct(x.shape, x.dtype, sharding=here) for x in inputs)
        with collector_paused():
            traced = jax.jit(for_platform(platform_of(device), run_batches), out_shardings=here).trace(
                seed, index, index, *design
            )
            return Executable(traced, _effort(traced.jaxpr) if device.platform == "cpu" else None, device)


def _effort(program: ClosedJaxpr) -> Effort:
    """It rests on the program alone, since it changes the rounding."""
    operations = list(equations(program))
    if len(operations) <= _MANY_OPERATIONS:
        return "thorough"
    joins: list[Any] = [operation for operation in operations if operation.primitive.name == "concatenate"]
    is_slow = any(join.outvars[0].aval.size * len(join.invars) > _LARGE_CONCATENATION for join in joins)
    return "moderate" if is_slow else "lean"


def build_kernel(
    trace: Trace, hardware: Hardware, batch_size: int | None, replications: int, earlier: int | None = None
) -> Kernel:
    """Compile, or reuse a program with the same fingerprint.

    Without `batch_size`, start from that of an `earlier` run or from a guess, and compile again only if it does not
    fit in memory.
    """
    size = batch_size or earlier or _guess_batch_size(trace, hardware, replications)
    try:
        kernel = _cached_kernel(trace, size, hardware)
    except jax.errors.JaxRuntimeError as error:  # a TPU's compiler refuses a program that does not fit
        if batch_size or size == 1 or "RESOURCE_EXHAUSTED" not in str(error):
            raise
        return build_kernel(trace, hardware, None, replications, _power_of_two(size // 4))
    memory = hardware.memory // len(hardware.devices) if hardware.is_cpu else hardware.memory
    while batch_size is None and kernel.batch_size > 1 and kernel.memory > memory:
        kernel = _cached_kernel(trace, _power_of_two(kernel.batch_size * memory // kernel.memory), hardware)
    return kernel


def _guess_batch_size(trace: Trace, hardware: Hardware, replications: int) -> int:
    if hardware.is_cpu:  # the same for any count and any CPU, so that rounding is too
        size = _power_of_two(min(_CPU_BATCH_BYTES // trace.working_bytes, _CPU_BATCH))
        if size != 2:
            return size
        # Two save too few launches to repay the batching of a long program. A short one is faster with four.
        return 1 if len(list(equations(trace.program))) > _MANY_OPERATIONS else 4
    share = replications // (len(hardware.devices) * jax.process_count() * _BATCHES_PER_ACCELERATOR)
    room = min(hardware.memory // 4, _ACCELERATOR_BATCH_BYTES)  # several operations' operands are alive at once
    return _power_of_two(min(room // trace.working_bytes, share, _ACCELERATOR_BATCH))


def _power_of_two(limit: int) -> int:
    """Round down, to 1 at least."""
    return 1 << (max(limit, 1).bit_length() - 1)


def _cached_kernel(trace: Trace, batch_size: int, hardware: Hardware) -> Kernel:
    device = hardware.devices[0]
    if trace.calls_python:
        return Kernel(trace, batch_size, device)
    key = (trace.fingerprint, trace.batched, jax.dtypes.canonicalize_dtype(float), batch_size, device)
    return kept(key, lambda: Kernel(trace, batch_size, device))
