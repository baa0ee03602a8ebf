"""Panels with a multiplicative effect and feedback."""

from jaxgmm.frames.counts._call import count_panel
from jaxgmm.frames.counts._result import CountPanelResult
