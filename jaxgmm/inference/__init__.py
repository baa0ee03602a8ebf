"""Tests, intervals and the bootstrap for a `jaxgmm.core.Fit`, in pure JAX.

`inference` is "large_g" (χ² and normal laws), "fixed_g" (Hwang's F and t laws for few clusters) or
"simulated" (the fixed-G limit for unequal clusters).
"""

from jaxgmm.core import promote_as_numpy
from jaxgmm.inference._added import AddedRegressors, clustered_wald, independent_least_squares
from jaxgmm.inference._blocks import blocks_of
from jaxgmm.inference._bootstrap import (
    BootstrapMethod,
    DrawOptions,
    Population,
    WildPopulation,
    bootstrap,
    bootstrap_test,
    draw_footprint,
    draws_at_once,
    map_draws,
    map_numbers,
    scheme_of,
)
from jaxgmm.inference._by_group import (
    GroupEstimates,
    by_group,
    clustering_level,
    ibragimov_muller,
    mean_test,
    spread_test,
)
from jaxgmm.inference._diagonal import WeightedTest, diagonal_j, hansen_jagannathan, local_power
from jaxgmm.inference._effects import AverageEffects, average_effects, cluster_totals, drawn_averages
from jaxgmm.inference._hypothesis import Hypothesis, Restrictions, of_flat_parameters, read_expression, read_hypothesis
from jaxgmm.inference._identification import underidentification
from jaxgmm.inference._kmeans import (
    Distance,
    Init,
    Objective,
    adjusted_rand_index,
    block_limit,
    group_moments,
    kmeans_groups,
)
from jaxgmm.inference._likelihood import implied_probabilities, likelihood_ratio, multiplier_test
from jaxgmm.inference._named import ByName, Estimate, NamedEstimates, NamedFit, Tidy, by_name, t_table
from jaxgmm.inference._overidentification import (
    c_test,
    difference_in_hansen,
    j_test,
    rescaled,
    sargan,
    selection_criteria,
)
from jaxgmm.inference._reference import (
    FixedG,
    Inference,
    Interval,
    LargeG,
    Reference,
    SmallSample,
    SmallSampleJackknife,
    Test,
    chi2_test,
    reference,
)
from jaxgmm.inference._restrictions import (
    Restriction,
    as_function,
    check_linear,
    conf_int,
    criterion_profile,
    delta_method,
    lm,
    qlr,
    restricted_fit,
    t_test,
    t_tests,
    wald,
    wald_test,
)
from jaxgmm.inference._sensitivity import sensitivity
from jaxgmm.inference._serial import serial_correlation, serial_test
from jaxgmm.inference._unequal import sizes_matter
from jaxgmm.inference._wild import Patterns, count_patterns
from jaxgmm.inference.imposed import NullImposed
from jaxgmm.inference.weak import (
    MOST_POINTS,
    AcceptedSet,
    Hypotheses,
    LinearHypotheses,
    RobustTest,
    Search,
    Strength,
    accepted_set,
    first_stage,
    has_first_stage,
    hypotheses,
    is_classical,
    robust_test,
    run_robust_test,
)

__all__ = [
    "NamedFit",
    "Test",
    "adjusted_rand_index",
    "average_effects",
    "bootstrap",
    "bootstrap_test",
    "by_group",
    "by_name",
    "clustering_level",
    "conf_int",
    "diagonal_j",
    "difference_in_hansen",
    "hansen_jagannathan",
    "ibragimov_muller",
    "implied_probabilities",
    "j_test",
    "kmeans_groups",
    "likelihood_ratio",
    "lm",
    "local_power",
    "multiplier_test",
    "qlr",
    "robust_test",
    "sargan",
    "selection_criteria",
    "sensitivity",
    "serial_correlation",
    "t_test",
    "underidentification",
    "wald",
]
promote_as_numpy(__name__)
