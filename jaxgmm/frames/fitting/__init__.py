"""The options that every front end takes, and the way from a model to a checked fit."""

from jaxgmm.frames.fitting._options import read_seed
