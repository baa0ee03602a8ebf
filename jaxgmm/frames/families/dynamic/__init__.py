"""Difference and system GMM."""

from jaxgmm.frames.families.dynamic._call import dynamic_panel
