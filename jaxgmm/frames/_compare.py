"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results._compare import restore  # noqa: F401
