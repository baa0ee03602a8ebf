"""How rows depend on each other: one class for each kind, which the options resolve to once."""

from collections.abc import Hashable
from typing import Any

from jaxgmm.core import HAC, Dependence, read_count
from jaxgmm.frames.fitting.dependence._clusters import ByCluster, ByWays, clustering
from jaxgmm.frames.fitting.dependence._kind import Cells, Groups, Kind, OneVariance, Sample, Stated, Way
from jaxgmm.frames.fitting.dependence._places import ByPlace
from jaxgmm.frames.fitting.dependence._serial import ByKernel, ByLags, serial
from jaxgmm.frames.formulas import Timing


def read_dependence(
    cluster: Hashable | list[Hashable], hac: Any, hac_lags: Any, covariance: Any, timing: Timing | None
) -> Kind:
    """Return the kind that these options describe."""
    named: list[Kind] = []
    if cluster is not None:
        named.append(clustering(cluster))
    if hac_lags is not None:
        lags = read_count("hac_lags", hac_lags, 0)
        named.append(ByLags(HAC("bartlett", lags + 1), timing or Timing()) if lags else Kind())
    if isinstance(hac, HAC):
        named.append(serial(hac, timing or Timing()))
    elif isinstance(hac, Dependence):
        named.append(ByPlace(hac))
    elif hac is not None:
        raise TypeError(f"hac must be a jaxgmm.HAC, such as HAC('bartlett', 'andrews'), or a Dependence, not {hac!r}.")
    if len(named) > 1:
        raise ValueError("cluster, hac and hac_lags describe different kinds of dependence. Give one of them.")
    if covariance != "homoskedastic":
        return named[0] if named else Kind()
    if named:
        raise ValueError("covariance='homoskedastic' cannot be clustered or HAC. Choose a robust covariance.")
    return OneVariance()
