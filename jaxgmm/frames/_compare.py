"""Pickles name this module, so it must stay."""

from jaxgmm.tables import restore  # noqa: F401
