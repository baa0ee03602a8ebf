"""Where chunks run: on the cores in turn, or sharded among devices."""

import contextvars
import itertools
import queue
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from jaxgmm.core import for_platform
from jaxgmm.runtime._calls import Skeleton, on_device, pinned
from jaxgmm.runtime._cpu import core_devices
from jaxgmm.runtime._devices import DeviceChoice, accelerator, free_memory, platform_of, sharding_devices
from jaxgmm.runtime._limits import core_count
from jaxgmm.runtime._programs import kept
from jaxgmm.runtime._settings import precision

Item = TypeVar("Item")
Output = TypeVar("Output")

_MOST_THREADS = 8  # Python's lock leaves no work for more
_HOST_BYTES = 500_000_000  # of chunks that are kept between passes
_MANY_RUNS = 100  # so that a chunk's program is optimised


def in_turn(work: Callable[[Item], Output], items: Iterable[Item]) -> Iterator[Output]:
    """Map in several threads, each with a core's runtime. Results come in order, and few items are ahead of them."""
    count, free = min(core_count(), _MOST_THREADS), queue.SimpleQueue()
    for core in core_devices(count) or [None] * count:
        free.put(core)

    def on_a_core(item: Item) -> Output:
        core = free.get()
        try:
            with pinned(core):
                return work(item)
        finally:
            free.put(core)

    with ThreadPoolExecutor(count, "jaxgmm") as threads:
        ahead: deque[Future] = deque()
        for item in items:
            ahead.append(threads.submit(contextvars.copy_context().run, on_a_core, item))
            if len(ahead) > count:
                yield ahead.popleft().result()
        yield from (future.result() for future in ahead)


class Held(NamedTuple):
    """Chunks that are ready to run, with what the caller knows each by."""

    tags: list[Any]
    arrays: Any


@dataclass(frozen=True)
class Cores:
    dtype: str

    @property
    def platform(self) -> str:
        return "cpu"

    @property
    def room(self) -> int:
        """How many bytes of chunks may be kept."""
        return _HOST_BYTES

    def hold(self, chunks: Iterable[tuple[Any, Any]]) -> Iterator[Held]:
        return (Held([tag], arrays) for tag, arrays in chunks)

    def run(self, function: Callable[..., Any], held: Iterable[Held], *args: Any) -> Iterator[tuple[Any, Any]]:
        """Yield each chunk's tag with function(chunk, *args)."""

        def run(one: Held) -> tuple[Any, Any]:
            return one.tags[0], on_device(self.dtype, function, one.arrays, *args, repeats=_MANY_RUNS)

        return in_turn(run, held)


@dataclass(frozen=True)
class Shards(Cores):
    """Chunks of one shape are stacked, and sharded so that each device has one. Only their results leave it."""

    mesh: Mesh

    @property
    def platform(self) -> str:
        return platform_of(self.mesh.devices[0])

    @property
    def room(self) -> int:
        return sum(map(free_memory, self.mesh.devices.flat)) // 2

    def hold(self, chunks: Iterable[tuple[Any, Any]]) -> Iterator[Held]:
        split = ((tag, *Skeleton.split(arrays)) for tag, arrays in chunks)
        for _, alike in itertools.groupby(split, lambda one: (one[1], [(x.shape, x.dtype) for x in one[2]])):
            while some := list(itertools.islice(alike, self.mesh.size)):
                tags, skeletons, arrays = zip(*some, strict=True)
                arrays += arrays[:1] * (self.mesh.size - len(tags))  # a device that is left over repeats a chunk
                stacked = list(map(np.stack, zip(*arrays, strict=True)))
                with precision(self.dtype):
                    sharded = jax.device_put(stacked, NamedSharding(self.mesh, PartitionSpec("chunks")))
                yield Held(list(tags), (skeletons[0], sharded))

    def run(self, function: Callable[..., Any], held: Iterable[Held], *args: Any) -> Iterator[tuple[Any, Any]]:
        skeleton, shared = Skeleton.split(args)
        for tags, (own, sharded) in held:
            key = self, function, own, skeleton, *((array.shape, array.dtype) for array in (*sharded, *shared))
            with precision(self.dtype):
                program = kept(key, lambda own=own: self._program(function, own, skeleton))
                leaves, structure = jax.tree.flatten(jax.device_get(program(sharded, shared)))
            yield from ((tag, structure.unflatten(leaf[at] for leaf in leaves)) for at, tag in enumerate(tags))

    def _program(self, function: Callable[..., Any], own: Skeleton, skeleton: Skeleton) -> Callable[..., Any]:
        def on_one(sharded: Sequence[jax.Array], shared: Sequence[jax.Array]) -> Any:
            def of_arrays(*arrays: jax.Array) -> Any:
                return function(own.fill(arrays[: len(sharded)]), *skeleton.fill(arrays[len(sharded) :]))

            found = for_platform(self.platform, of_arrays)(*(array[0] for array in sharded), *shared)
            return jax.tree.map(lambda array: array[None], found)

        each, same = PartitionSpec("chunks"), PartitionSpec()
        return jax.jit(jax.shard_map(on_one, mesh=self.mesh, in_specs=(each, same), out_specs=each, check_vma=False))


def chunk_runner(choice: DeviceChoice, dtype: str) -> Cores:
    """By default chunks run where a whole fit would."""
    devices = sharding_devices(choice, dtype) if choice is not None else list(filter(None, [accelerator(dtype)]))
    return Shards(dtype, Mesh(np.array(devices), ("chunks",))) if devices else Cores(dtype)
