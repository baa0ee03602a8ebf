"""What every result shares: estimates, tests, the bootstrap, reports, tables and storage."""

from jaxgmm.frames.results._bootstrap import BootstrapResult
from jaxgmm.frames.results._compare import compare
from jaxgmm.frames.results._diagonal_j import WeightedTestResult
from jaxgmm.frames.results._estimates import Several, by_name, check_term, choose_terms
from jaxgmm.frames.results._linear import LinearResult
from jaxgmm.frames.results._prediction import NewPanelRows, NewRows, mean_by_unit
from jaxgmm.frames.results._refit import LinearRefit, Refit
from jaxgmm.frames.results._repeating import NewColumns, Refitter
from jaxgmm.frames.results._report import TIDY_COLUMNS, TestResult, as_frame, labelled, lay_out
from jaxgmm.frames.results._resampling import Draws
from jaxgmm.frames.results._result import Result
from jaxgmm.frames.results._storage import Stored, recorded, with_origin
from jaxgmm.frames.results.derived import Derived, DerivedBootstrap, DerivedDraws, DerivedResult
from jaxgmm.frames.results.restricted import RestrictedResult
from jaxgmm.frames.results.subspaces import hold_fixed
from jaxgmm.frames.results.weak import ConfidenceSet, TestChoice, endogenous, read_range
