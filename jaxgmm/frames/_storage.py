"""Pickles name this module, so it must stay."""

from jaxgmm.frames.results import restore_result as restore  # noqa: F401
from jaxgmm.frames.storage import rebuild  # noqa: F401
