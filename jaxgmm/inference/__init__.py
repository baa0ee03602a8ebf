"""Tests, intervals and the bootstrap for a `jaxgmm.core.Fit`, in pure JAX.

`inference` is "large_g" (χ² and normal laws), "fixed_g" (Hwang's F and t laws for few clusters) or
"simulated" (the fixed-G limit for unequal clusters).
"""

from jaxgmm.inference._bootstrap import bootstrap, bootstrap_test
from jaxgmm.inference._by_group import by_group, clustering_level, ibragimov_muller
from jaxgmm.inference._diagonal import diagonal_j, hansen_jagannathan, local_power
from jaxgmm.inference._effects import average_effects
from jaxgmm.inference._identification import underidentification
from jaxgmm.inference._kmeans import adjusted_rand_index, kmeans_groups
from jaxgmm.inference._overidentification import difference_in_hansen, j_test, sargan
from jaxgmm.inference._reference import Test
from jaxgmm.inference._restrictions import conf_int, lm, qlr, t_test, wald
from jaxgmm.inference._serial import serial_correlation

__all__ = [
    "Test",
    "adjusted_rand_index",
    "average_effects",
    "bootstrap",
    "bootstrap_test",
    "by_group",
    "clustering_level",
    "conf_int",
    "diagonal_j",
    "difference_in_hansen",
    "hansen_jagannathan",
    "ibragimov_muller",
    "j_test",
    "kmeans_groups",
    "lm",
    "local_power",
    "qlr",
    "sargan",
    "serial_correlation",
    "t_test",
    "underidentification",
    "wald",
]
