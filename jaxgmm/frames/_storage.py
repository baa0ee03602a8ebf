"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results._storage import restore  # noqa: F401
