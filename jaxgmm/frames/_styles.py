"""Pickles name this module, so it must stay."""

from jaxgmm.frames.panels._styles import GMMStyle, IVStyle  # noqa: F401
