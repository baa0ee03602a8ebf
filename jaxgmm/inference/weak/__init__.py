"""Inference under weak identification: the instruments' strength, and tests whose size does not depend on it."""

from jaxgmm.inference.weak._first_stage import first_stage, has_first_stage
from jaxgmm.inference.weak._hypotheses import Hypotheses, LinearHypotheses, hypotheses, is_classical
from jaxgmm.inference.weak._sets import MOST_POINTS, AcceptedSet, Search, accepted_set
from jaxgmm.inference.weak._strength import Strength
from jaxgmm.inference.weak._tests import RobustTest, robust_test, run_robust_test
