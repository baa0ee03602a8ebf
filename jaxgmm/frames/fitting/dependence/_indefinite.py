"""What is said of an Ω that need not be positive definite."""

from collections.abc import Iterator, Sequence
from typing import ClassVar

from jaxgmm.core import Dependence, Fit, Status
from jaxgmm.frames.data import first_few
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
        repair = fit.moments.dependence.repair
        if repair is None or not repair.eigenvalues:
            return
        fault = f"The {self.title} variance is not positive semidefinite"
        negative = [name for name, is_negative in zip(names, repair.negative, strict=True) if is_negative]
        if negative:
            yield (
                f"{fault}. That of {first_few(negative)} is negative, as is usual for a dummy of one cluster, and is "
                "withheld. The other standard errors are not affected, but some joint tests fail."
            )
        else:
            yield f"{fault}. {self._repair(fit)}, and some joint tests fail."

    def _repair(self, fit: Fit) -> str:
        return "Correlations between the estimates were clipped. The standard errors are not affected"
