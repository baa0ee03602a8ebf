"""Static panels and their specification tests."""

from jaxgmm.models.static._exogeneity import EffectRemoval, ExogeneityTest, Form, read_shifts, strict_exogeneity
from jaxgmm.models.static._hausman import contrast_test, hausman
from jaxgmm.models.static._static_panel import StaticPanel, VarianceComponents
from jaxgmm.models.static._transforms import StaticKind, transformed_regressors
from jaxgmm.models.static._weighted import WeightedStaticPanel
