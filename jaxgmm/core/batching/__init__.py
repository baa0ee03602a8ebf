"""Batches of many small problems, such as bootstrap draws. Each part gives what JAX's own would, only faster."""

from jaxgmm.core.batching._accelerated import for_platform
from jaxgmm.core.batching._device import STAND_INS, is_for_cpu
from jaxgmm.core.batching._lanes import LANES, in_lanes
from jaxgmm.core.batching._threefry import fold_in, key_words, random_bits, remainder, split_words, threefry
