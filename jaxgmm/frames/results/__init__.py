"""What every result shares: estimates, tests, the bootstrap, reports, tables and storage."""

from jaxgmm.frames.results._bootstrap import BootstrapResult
from jaxgmm.frames.results._compare import Comparison, compare
from jaxgmm.frames.results._compare import restore as restore_table
from jaxgmm.frames.results._diagonal_j import WeightedTestResult
from jaxgmm.frames.results._estimates import Several, by_name, check_term, choose_terms
from jaxgmm.frames.results._linear import LinearResult
from jaxgmm.frames.results._prediction import NewPanelRows, NewRows, mean_by_unit
from jaxgmm.frames.results._refit import NewColumns, Refit, Refitter, Repeatable
from jaxgmm.frames.results._report import TestResult, labelled, lay_out, tidy_frame
from jaxgmm.frames.results._restrictions import restriction_test
from jaxgmm.frames.results._result import Result
from jaxgmm.frames.results._simulation_table import SimulationTable, tabulate
from jaxgmm.frames.results._storage import Stored, recorded
from jaxgmm.frames.results._storage import restore as restore_result
from jaxgmm.frames.results._summary_tests import coefficient_tests, critical_value, run_specification_test
from jaxgmm.frames.results.weak import ConfidenceSet, TestChoice, endogenous, read_range
