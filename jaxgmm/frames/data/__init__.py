"""The user's table, the calendar, the panel index, and the rows that a fit uses."""

from jaxgmm.frames.data._calendar import disorder, read_calendar
from jaxgmm.frames.data._columns import COLUMN, INTERCEPT, Columns, Operation, Source, check_counts, lag_of, last_step
from jaxgmm.frames.data._datasets import load_arellano_bond
from jaxgmm.frames.data._files import Files, is_dataset
from jaxgmm.frames.data._grid import TimeStep
from jaxgmm.frames.data._labels import holds_labels, warn_of_spellings
from jaxgmm.frames.data._messages import first_few, noted, show, show_values, suggestion
from jaxgmm.frames.data._panel_index import MAX_CELLS, ONE_SERIES, PanelIndex
from jaxgmm.frames.data._panel_sample import PanelSample, select_rows
from jaxgmm.frames.data._rounding import DOUBLE, rounding, steadied
from jaxgmm.frames.data._rows import Exclusion, Rows, count_all, first_reason, no_row_left, observations, tally
from jaxgmm.frames.data._table import Merge, Table, Totals, as_float, is_numeric, not_a_number, plain
from jaxgmm.frames.data._variation import Variation
