"""Weak identification: first-stage statistics, robust tests, and the confidence sets that invert them."""

from jaxgmm.frames.results.weak._sets import ConfidenceSet, confidence_set, read_range
from jaxgmm.frames.results.weak._strength import Strength, endogenous
from jaxgmm.frames.results.weak._tester import TestChoice, Tester, robust_test
