"""Panels with a multiplicative effect and feedback."""

from jaxgmm.frames.families.counts._call import count_panel
from jaxgmm.frames.families.counts._result import CountPanelResult
