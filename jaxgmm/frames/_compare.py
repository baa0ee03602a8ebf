"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results import restore_table as restore  # noqa: F401
