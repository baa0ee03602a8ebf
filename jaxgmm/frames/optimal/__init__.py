"""Dynamic panels with optimal instruments."""

from jaxgmm.frames.optimal._clustered_call import clustered_panel
from jaxgmm.frames.optimal._moving_call import moving_clusters
from jaxgmm.frames.optimal._result import OptimalResult
