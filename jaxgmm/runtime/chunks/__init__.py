"""Run one program on many chunks of data."""

from jaxgmm.runtime.chunks._runners import Cores, Held, Shards, chunk_runner, in_turn
