"""Optimal instruments under a working model of the clusters."""

from jaxgmm.models.optimal._clustered_autoregression import ClusteredAutoregression
from jaxgmm.models.optimal._clustered_panel import ClusteredPanel, Kind
from jaxgmm.models.optimal._estimate import Choice, OptimalEstimator, choose, estimate_optimal
from jaxgmm.models.optimal._moving_clusters import MovingClusters
