"""The estimation engine, in pure JAX: it runs under `jit` and `vmap`, and follows its inputs' dtype."""

from jaxgmm.core._criteria import Criterion, spherical_chart, whitened
from jaxgmm.core._dependence import Dependence, Given, Homoskedastic, Independent
from jaxgmm.core._distributions import chi2_isf, chi2_sf, f_isf, f_sf, noncentral_chi2_isf
from jaxgmm.core._errors import EstimationError, EstimationWarning, muted, warn
from jaxgmm.core._estimate import (
    PLAIN_COVARIANCES,
    Covariance,
    Fit,
    check_choice,
    choose_dependence,
    efficient_fit,
    estimate,
    fit_moments,
    two_step_fit,
    without_bounds,
)
from jaxgmm.core._estimators import ESTIMATORS, Estimator, Method
from jaxgmm.core._factorisations import orthogonal_complement, solve_tridiagonal
from jaxgmm.core._linalg import (
    WORKING_SIZE,
    LeastSquares,
    Weight,
    epsilon,
    independent_columns,
    inverse_quadratic,
    reciprocal,
    square_root,
)
from jaxgmm.core._model import Clustered, Deviance, Model, Summarised, Wrapper, sum_by_cluster, unclustered
from jaxgmm.core._moments import Moments, Selection
from jaxgmm.core._names import parameter_names, suggestion
from jaxgmm.core._small import combination
from jaxgmm.core._solver import Derivatives, Solver
from jaxgmm.core._status import Status, failure, first_failure
from jaxgmm.core._steps import first_step, solve
from jaxgmm.core._subsample import Subsample
from jaxgmm.core._tabulated import Tabulated, reweighable
from jaxgmm.core._weighted_chi2 import WeightedChi2
from jaxgmm.core.batching import (
    LANES,
    STAND_INS,
    fold_in,
    for_platform,
    in_lanes,
    is_for_cpu,
    key_words,
    random_bits,
    remainder,
    split_words,
    threefry,
)
from jaxgmm.core.chunks import (
    ByCluster,
    Chunked,
    ChunkedClusters,
    Handle,
    Largest,
    Pooled,
    Task,
    changed_rows,
    chunks_of,
    example_of,
    from_words,
    is_marked,
    over_chunks,
    register,
    sources_in,
    to_words,
)
from jaxgmm.core.influence import (
    MOST_REFITS,
    Concentration,
    concentration,
    concentration_of_estimates,
    has_instruments,
    score_products,
)
from jaxgmm.core.likelihood import Tilt
from jaxgmm.core.limits import LIMITS, check_limit, listed_within, read_count
from jaxgmm.core.sampling import (
    HAC,
    KERNELS,
    ByCell,
    Cosines,
    Effects,
    Kernel,
    MultiWay,
    Weighted,
    padded_effects,
    serial_dependence,
    two_way,
)
from jaxgmm.core.search import Linearization, Minima, Problem, minimize
from jaxgmm.core.tracing import (
    Closure,
    Program,
    Value,
    batched_like,
    both_ways,
    differentiated_as,
    fixed_point,
    is_guarded,
    jacobian,
    nan_unless,
    promote_as_numpy,
    stored,
    value_and_slopes,
    while_any,
    without_derivative,
)

__all__ = [
    "Clustered",
    "Dependence",
    "Effects",
    "Fit",
    "Model",
    "Solver",
    "Status",
    "Weighted",
    "WeightedChi2",
    "estimate",
    "two_way",
]
promote_as_numpy(__name__)
