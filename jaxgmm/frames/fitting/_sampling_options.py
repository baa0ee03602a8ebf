"""The options that say how the sample was drawn: weights, two-way clusters and HAC."""

from collections.abc import Collection, Hashable, Mapping
from typing import TYPE_CHECKING, Any, Literal

import numpy as np

from jaxgmm.core import HAC, LIKELIHOODS

if TYPE_CHECKING:
    from jaxgmm.frames.fitting._options import Settings

WeightType = Literal["analytic", "sampling", "frequency"]
SAMPLING = ("weights", "two_way", "hac")
"""The options that an estimator refuses unless it asks for them."""
_REFUSALS = {
    "weights": "This estimator takes no weights: its instruments or variance assume that all rows count alike.",
    "two_way": "Clustering is one-way in this estimator, so cluster takes the name of one column.",
    "hac": "hac does not apply to this estimator, whose moments are not sums over periods. Use cluster.",
}


def read_sampling(options: Mapping[str, Any], takes: Collection[str]) -> dict[str, Any]:
    """Return the options with `two_way` among them, and refuse those that the estimator does not take."""
    found = {**options, **_read_types(options)}
    for name in (name for name in SAMPLING if name not in takes and found.get(name) is not None):
        raise TypeError(_REFUSALS[name])
    return found


def _read_types(options: Mapping[str, Any]) -> dict[str, Any]:
    """Check the types of `weights` and `hac`, and tell one-way from two-way clusters."""
    weights, hac, cluster = map(options.get, ("weights", "hac", "cluster"))
    if not isinstance(weights, Hashable) or np.ndim(getattr(weights, "T", 0)):
        raise TypeError(
            f"weights takes the name of a column of the data, not a {type(weights).__name__}. For the first step's "
            "weight matrix, gmm has weight=."
        )
    if weights is None and "weight_type" in options:
        raise ValueError("weight_type needs weights, the name of a column.")
    if hac is not None and not isinstance(hac, HAC):
        raise TypeError(f"hac must be a jaxgmm.HAC, such as HAC('bartlett', 'andrews'), not {hac!r}.")
    if not isinstance(cluster, list):
        return {}
    if len(cluster) not in (1, 2) or not all(isinstance(name, Hashable) and name is not None for name in cluster):
        raise TypeError("cluster takes the name of a column, or a list of two names for two-way clusters.")
    if len(cluster) == 2 and cluster[0] == cluster[1]:
        raise ValueError(f"cluster names {cluster[0]!r} twice. Two-way clusters need two columns.")
    return {"cluster": cluster[0]} if len(cluster) == 1 else {"cluster": None, "two_way": tuple(cluster)}


def sampling_conflicts(settings: "Settings", panel: bool) -> dict[str, bool]:
    hac, two_way, law = settings.hac, settings.two_way is not None, settings.inference
    kinds = settings.cluster, settings.two_way, settings.hac_lags, hac
    is_kernel, homoskedastic = hac is not None and hac.kernel != "cosine", settings.covariance == "homoskedastic"
    counts = settings.weight_type == "frequency"
    return {
        "cluster, hac and hac_lags describe different kinds of dependence. Give one of them.": (
            sum(kind is not None for kind in kinds) > 1
        ),
        "covariance='homoskedastic' cannot be HAC or clustered. Choose a robust covariance.": (
            homoskedastic and settings.is_correlated
        ),
        "The fixed-G laws do not hold for two-way clusters. Use inference='large_g', with small_sample=True.": (
            two_way and law != "large_g"
        ),
        "The fixed-G laws do not hold for a HAC kernel. Use HAC('cosine'), or inference='large_g'.": (
            is_kernel and law != "large_g"
        ),
        "inference='simulated' is for clusters of unequal sizes. Name them with cluster, or use 'fixed_g'.": (
            law == "simulated" and settings.cluster is None and (hac is not None or counts)
        ),
        "In a panel, hac sums the rows of each period (Driscoll-Kraay). Name the time column, as in "
        "HAC('bartlett', 3, period='year').": panel and hac is not None and hac.period is None,
        "Sampling weights say nothing of the errors' variance, so covariance='homoskedastic' does not hold. Use a "
        "robust one, or weight_type='analytic' if the variances are inversely proportional to the weights.": (
            homoskedastic and settings.weight_type == "sampling"
        ),
        f"estimator={settings.estimator!r} reweights independent rows or clusters one by one, so it takes neither hac, "
        "two-way clusters nor frequency weights. Use estimator='cue'.": (
            settings.estimator in LIKELIHOODS and (settings.is_correlated or (counts and settings.cluster is None))
        ),
        "Copies of a row have no order in time, so frequency weights need hac=HAC(..., period=).": (
            counts and settings.follows_row_order
        ),
    }
