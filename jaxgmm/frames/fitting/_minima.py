"""What bounds and further starts led to."""

from collections.abc import Iterator, Sequence

import numpy as np
import pandas as pd
from scipy.special import chdtri

from jaxgmm.core import Fit, Status
from jaxgmm.frames.data import show_values

_ALIKE = 0.01  # in standard errors: minima that are closer count as one
_ALIKE_AMONG_JUMPS = 2  # since a search by secants may stop a standard error to either side
_LOWER = 0.01  # of what one moment's noise adds to the criterion. A smaller fall changes no test
_UNFINISHED = ("NOT_CONVERGED", "DIVERGED", "UNIDENTIFIED")  # failures at which the criterion still means something


def distinct_minima(fit: Fit, names: Sequence[str]) -> pd.DataFrame:
    """Return a row for each minimum, the estimate first, and then one for each way in which searches failed."""
    step = fit.final
    assert step.minima is not None
    params, criteria, status = map(np.asarray, step.minima[:3])
    rounding = np.finfo(params.dtype).eps ** 0.5 * np.abs(step.params)
    margin = np.fmax(
        (_ALIKE_AMONG_JUMPS if fit.solver.is_numerical else _ALIKE) * np.sqrt(np.diag(fit.unmasked_cov)), rounding
    )
    groups: dict[int, list[int]] = {}
    for at in np.lexsort((criteria, status, (params != np.asarray(step.params)).any(axis=1))):
        peers = (head for head in groups if status[head] == status[at])
        head = next((head for head in peers if status[at] or (np.abs(params[head] - params[at]) <= margin).all()), at)
        groups.setdefault(head, []).append(at)
    heads = list(groups)
    counts = [np.count_nonzero(members) for members in groups.values()]  # search 0 went on from the step before
    found = {"criterion": criteria[heads], "starts": counts, "status": [Status(code).name for code in status[heads]]}
    table = pd.concat([pd.DataFrame(params[heads], columns=pd.Index(names)), pd.DataFrame(found)], axis=1)
    return table.rename_axis("minimum")


def search_notes(fit: Fit, names: Sequence[str], converged: bool) -> Iterator[str]:
    step = fit.final
    for at in np.flatnonzero(False if step.held is None else step.held).tolist():
        side = "lower" if step.params[at] <= np.asarray(fit.solver.bounds, step.params.dtype)[0, at] else "upper"
        yield (
            f"The estimate of {names[at]} lies on its {side} bound, {step.params[at]:g}. Its law is not normal, so it "
            "has no standard error. The other errors and the J test treat it as known to be there."
        )
    if step.minima is None or not converged:
        return
    table = distinct_minima(fit, names).to_numpy()  # by position, since a parameter may be called "criterion"
    points, criteria, status = table[1:, : len(names)], table[:, len(names)].astype(float), table[1:, -1]
    excess = (criteria[1:] - criteria[0]) / float(step.minima.unit)
    rivals = points[(status == "OK") & (excess < chdtri(len(names), 0.05))]
    if len(rivals):
        yield (
            f"Another minimum is nearly as low, at {show_values(names, rivals[0])}. The data do not tell it from the "
            "estimate at 5%, so the standard errors understate the uncertainty. See minima, and rule one out by bounds."
        )
    lower = points[np.isin(status, _UNFINISHED) & (excess < -_LOWER)]
    if len(lower):
        yield (
            f"The estimate is only a local minimum: a search that failed reached a lower criterion, at "
            f"{show_values(names, lower[0])}. See minima."
        )
