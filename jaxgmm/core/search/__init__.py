"""Minimise a sum of squares, at one pass over the data an iteration.

The loop examines a point and hands it to an optax transformation as `trial`. That returns the update to the next point
to examine, and keeps in its state the `point` that it stands on, and whether it is `stuck` there.
"""

from jaxgmm.core.search._box import Box
from jaxgmm.core.search._degeneracy import is_degenerate
from jaxgmm.core.search._loop import Solution, minimize
from jaxgmm.core.search._problem import Linearization, Problem
from jaxgmm.core.search._starts import Minima, lowest
