"""Linear IV and the dynamic panel, with their instruments. Other families build on these."""

from jaxgmm.models.linear._blocks import (
    Block,
    Column,
    Equation,
    GMMBlock,
    IVBlock,
    check_lags,
    column_count,
    is_required,
    plan_columns,
)
from jaxgmm.models.linear._dynamic_panel import DynamicPanel, FirstWeight
from jaxgmm.models.linear._extension import Extension, base_panel
from jaxgmm.models.linear._instruments import Instruments
from jaxgmm.models.linear._iv import AbsorbedIV, LinearIV
from jaxgmm.models.linear._periods import moment_periods, period_groups, sargan_lags
from jaxgmm.models.linear._rowwise_panel import PanelRows, RowwisePanel
from jaxgmm.models.linear._weighted_panel import WeightedDynamicPanel, root_weights
