"""One of two processes that fit the same files: python host.py FOLDER RANK PORT FATE"""

import json
import os
import sys

import jax
import pyarrow.dataset

folder, rank, port, fate = sys.argv[1:]
jax.config.update("jax_cpu_collectives_implementation", None)  # gloo would listen beyond loopback
jax.distributed.initialize(
    address := f"127.0.0.1:{port}",
    2,
    int(rank),
    coordinator_bind_address=address,
    cluster_detection_method="deactivate",
    heartbeat_timeout_seconds=5 if fate == "lost" else 100,
)

import jaxgmm as jg  # noqa: E402
from jaxgmm.frames.chunks import _layout, _passes  # noqa: E402

_layout.ROWS, stretches, read = 200, _layout.OnDisk.stretches, set()
_layout.OnDisk.stretches = lambda self, numbers: read.update(numbers) or stretches(self, numbers)
if fate == "lost" and rank == "1":
    _passes.Passes._sum_own = lambda *_: os._exit(9)

fit = jg.iv("y ~ kind + center(w) + [x ~ z1 + z2]", pyarrow.dataset.dataset(folder), cluster="g")
found = {"table": fit.tidy().to_numpy().tolist(), "summary": str(fit.summary()), "read": sorted(read)}
if rank == "0":  # alone
    found["test"] = fit.robust_test("x = 0.5").stat
try:
    jg.iv("y ~ v", pyarrow.dataset.dataset(folder))
except ValueError as error:
    found["error"] = str(error)
print(json.dumps(found))
