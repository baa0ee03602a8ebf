"""Difference and system GMM."""

from jaxgmm.frames.dynamic._call import dynamic_panel
