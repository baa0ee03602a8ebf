"""All that knows devices, threads, compiler options, caches and JAX's settings."""

from jaxgmm.runtime._background import Waited, awaited, in_background, side_by_side
from jaxgmm.runtime._calls import in_callers_trace, is_tracing, on_device, outside_traces, to_host
from jaxgmm.runtime._collector import collector_paused
from jaxgmm.runtime._cpu import single_threaded_blas
from jaxgmm.runtime._devices import (
    TPU_ADVICE,
    DeviceChoice,
    Hardware,
    accelerator,
    describe_devices,
    leaves_tpu,
    select_hardware,
    stand_in,
    stand_in_of,
)
from jaxgmm.runtime._disk import cache_compilations
from jaxgmm.runtime._fingerprint import calls_python, fingerprint, trace_afresh
from jaxgmm.runtime._hosts import exchange, together
from jaxgmm.runtime._kernel import build_kernel
from jaxgmm.runtime._limits import core_count, host_memory
from jaxgmm.runtime._settings import float_name, jax_settings, key_of, precision, seeded_key
from jaxgmm.runtime._sizes import in_class, padded, row_by_row, size_class, standard_size
from jaxgmm.runtime._targets import TARGETS, Target, keep_to_cpu, target_named
from jaxgmm.runtime._trace import Columns, Trace
from jaxgmm.runtime._workers import Workers
from jaxgmm.runtime.chunks import Cores, Held, Shards, chunk_runner, in_turn
