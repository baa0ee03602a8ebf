"""The options that every front end takes, and the way from a model to a checked fit."""

from jaxgmm.core import read_count
from jaxgmm.frames.fitting import _front_ends as front_ends
from jaxgmm.frames.fitting._absorbed import Absorbed, fitted_exactly, read_absorb, read_levels, unlabelled
from jaxgmm.frames.fitting._arguments import (
    as_list,
    check_level,
    check_switches,
    read_key,
    read_seed,
    refuse,
)
from jaxgmm.frames.fitting._counts import Counts, reference_law
from jaxgmm.frames.fitting._diagnosis import CAUSES
from jaxgmm.frames.fitting._effective import (
    are_few,
    are_persistent,
    estimates_concentration,
    is_unsafe,
    persistence,
    where_it_rests,
)
from jaxgmm.frames.fitting._fit import Fitted, fit_checked, law_as_read, remedy
from jaxgmm.frames.fitting._jumps import blaming_jumps
from jaxgmm.frames.fitting._minima import distinct_minima
from jaxgmm.frames.fitting._options import Bounds, CommonOptions, Fixed, Options, Settings, Starts
from jaxgmm.frames.fitting._replacement import Replacement, as_mask, read_columns, read_moments, read_rows
from jaxgmm.frames.fitting._search import covered_by, with_search
from jaxgmm.frames.fitting._specification import Description, Specification, check_order, estimation
from jaxgmm.frames.fitting._stages import (
    AllowedMoments,
    Flags,
    Input,
    Sized,
    Stage,
    arguments_of,
    inputs,
    on_rows,
    own_values,
    values_on,
)
from jaxgmm.frames.fitting._suspects import Suspects, read_suspects
from jaxgmm.frames.fitting._weights import Weights, count_rows, row_residuals, unweighted, weighted_observations
from jaxgmm.frames.fitting.dependence import ByCluster, Cells, Groups, Kind, Sample, Stated
