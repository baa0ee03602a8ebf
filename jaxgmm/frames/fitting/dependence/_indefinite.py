"""What is said of an Ω that need not be positive definite."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

import numpy as np

from jaxgmm.core import Dependence, Fit, Status
from jaxgmm.frames.fitting.dependence._kind import Groups, Kind


class Indefinite(Kind):
    engine = Dependence
    remedy: ClassVar[str]

    @property
    def title(self) -> str:
        """An adjective for its variance."""
        raise NotImplementedError

    def failure(self, fit: Fit | None, status: Status, groups: Groups, moments: int) -> str | None:
        if fit is not None and status is Status.SINGULAR_WEIGHT and not int(fit.first.status):
            return (
                f"The {self.title} covariance of the {moments} moments is not positive definite, so there is no "
                f"efficient weight. Use estimator='one_step', or {self.remedy}."
            )
        if fit is not None and status is Status.NONFINITE and not int(fit.final.status):
            return f"The {self.title} variance is negative, so no repair can help. Instead, {self.remedy}."
        return None

    def cautions(self, fit: Fit, groups: Groups, names: Sequence[str], small_sample: bool) -> Iterator[str]:
        if clipped := int(np.asarray(fit.moments.dependence.clipped or 0)):
            yield (
                f"The {self.title} variance is not positive semidefinite: {clipped} negative "
                f"eigenvalue{'s were' if clipped > 1 else ' was'} set to zero (Cameron, Gelbach and Miller 2011). The "
                "errors then depend on the regressors' units, and some joint tests fail."
            )
