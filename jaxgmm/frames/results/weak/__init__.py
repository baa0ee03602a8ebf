"""Weak identification: first-stage statistics, robust tests, and the confidence sets that invert them."""

from jaxgmm.frames.results.weak._sets import ConfidenceSet, confidence_set
from jaxgmm.frames.results.weak._strength import LabelledStrength, endogenous, strength, thin_instruments
from jaxgmm.frames.results.weak._tester import TestChoice, Tester, read_null, read_range, robust_test
