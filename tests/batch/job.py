"""Programs that test_processes.py runs as separate processes: python job.py NAME FOLDER [ARGUMENTS]."""

import json
import signal
import sys
import threading
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np

from jaxgmm.batch import _run, simulate
from jaxgmm.runtime import _hosts, _workers, stand_in


def factorise(key):
    """Independent batched LAPACK calls in a loop, which can deadlock JAX's own CPU runtime."""
    x = jax.random.normal(key, (60, 24))

    def step(state):
        count, shift = state
        lower = jnp.linalg.cholesky(x.T @ x + shift * jnp.eye(24))
        upper = jnp.linalg.qr(x + shift, mode="r")
        return count + 1, abs(jax.scipy.linalg.solve_triangular(lower, upper, lower=True)).mean()

    return jax.lax.while_loop(lambda state: state[0] < 3 + x[0, 0], step, (0, 1.0))[1]


def endless(folder):
    _run.ROUND_SECONDS = (0.01, 0.01)
    simulate(factorise, 10**8, checkpoint=folder)


def interrupted(folder):
    """One round of hours, which says when it is under way."""
    signal.signal(signal.SIGINT, signal.default_int_handler)
    add_done, once = _workers._Queue.add_done, threading.Lock()

    def announce(queue, count):
        if once.acquire(blocking=False):
            print("running", flush=True)
        add_done(queue, count)

    _workers._Queue.add_done = announce
    simulate(factorise, 10**8)


def devices(folder):
    jax.config.update("jax_num_cpu_devices", 3)
    three, one = (
        simulate(factorise, 500, device="cpu"),
        simulate(factorise, 500, device=jax.devices("cpu")[1]),
    )
    with stand_in("gpu", 3):
        direct = simulate(jax.random.uniform, 100_000)
    np.savez(folder / "out.npz", three=three.values, one=one.values, direct=direct.values)
    print(json.dumps([three.device, one.device, direct.device]))


def host(folder, rank, port):
    rank, address = int(rank), f"127.0.0.1:{port}"
    jax.config.update("jax_cpu_collectives_implementation", None)  # gloo would listen beyond loopback
    jax.distributed.initialize(
        address, 2, rank, coordinator_bind_address=address, cluster_detection_method="deactivate"
    )
    _hosts._PIECE_BYTES, _hosts._WAIT_MILLISECONDS = 500, 20
    fill, computed, errors = _workers.Workers.fill, [], []

    def count(workers, columns, start, stop, report):
        computed.extend(range(start, stop))
        fill(workers, columns, start, stop, report)

    _workers.Workers.fill = count
    checkpoint = folder / f"checkpoint{rank}"
    simulate(factorise, 101, checkpoint=checkpoint)
    resumed = simulate(factorise, 500, checkpoint=checkpoint)
    np.savez(folder / f"out{rank}.npz", resumed=resumed.values, computed=computed)
    for options in ({"seed": 1, "checkpoint": checkpoint}, {"seed": rank}, {"seed": -rank}):
        try:
            simulate(jax.random.uniform, 10, **options)
        except ValueError as error:
            errors.append(str(error))
    np.save(folder / f"after{rank}.npy", simulate(jax.random.uniform, 3).values)
    print(json.dumps(errors))


if __name__ == "__main__":
    globals()[sys.argv[1]](Path(sys.argv[2]), *sys.argv[3:])
