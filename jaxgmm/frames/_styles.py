"""Pickles name this module, so it must stay."""

from jaxgmm.frames.panels import GMMStyle, IVStyle  # noqa: F401
