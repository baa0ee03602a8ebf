"""Dynamic panels with optimal instruments."""

from jaxgmm.frames.families.optimal._clustered_call import clustered_panel
from jaxgmm.frames.families.optimal._moving_call import moving_clusters
from jaxgmm.frames.families.optimal._result import OptimalResult
