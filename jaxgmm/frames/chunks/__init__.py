"""Fits of any size. A front end reads each chunk as it would a whole table, and the engine takes sums over them."""

from jaxgmm.frames.chunks._fit import Uncut, fit_in_chunks, whole_of
