"""How users write a model: formulas, hypotheses and their own functions; and collinear terms."""

from jaxgmm.core import parameter_names
from jaxgmm.frames.formulas._collinearity import Identified, identify, independent, report_dropped
from jaxgmm.frames.formulas._endogeneity import note_endogenous_parts, stored_lags
from jaxgmm.frames.formulas._evaluator import Evaluator, read_panel
from jaxgmm.frames.formulas._frozen import Frozen
from jaxgmm.frames.formulas._habits import habit_notes
from jaxgmm.frames.formulas._recomputing import Recomputation, Untraceable
from jaxgmm.frames.formulas._row_order import RowOrder
from jaxgmm.frames.formulas._start import read_start
from jaxgmm.frames.formulas._syntax import in_formula, split_at_tilde, split_instruments
from jaxgmm.frames.formulas._traced import Function, Traced, check_ranges, not_pure, trace_on_table
from jaxgmm.inference import Hypothesis, Restrictions, read_hypothesis
