"""Formulas: their syntax, the values of their terms, and which of those are collinear."""

from jaxgmm.frames.formulas._collinearity import Identified, identify, independent, report_dropped
from jaxgmm.frames.formulas._endogeneity import note_endogenous_parts, stored_lags
from jaxgmm.frames.formulas._evaluator import Evaluator, read_panel
from jaxgmm.frames.formulas._lags import other_periods, out_of_reach, shortest_lag
from jaxgmm.frames.formulas._replay import Replay, Untraceable, only, take
from jaxgmm.frames.formulas._row_order import RowOrder
from jaxgmm.frames.formulas._syntax import in_formula, split_at_tilde, split_instruments
from jaxgmm.frames.formulas._timing import Timing, with_terms
