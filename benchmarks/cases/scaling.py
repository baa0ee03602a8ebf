"""Ten times the work against itself. The larger job comes first, so the target is a ratio of at least 1/12."""

from functools import partial

from benchmarks.case import Case, Contender, Job
from benchmarks.cases import dynamic_panels, hwang


def whole_study(replications: int) -> Job:
    return Job(hwang.with_jaxgmm(replications).run)


CASES = [
    Case(
        "more_units",
        "Ten times the units, in that system GMM fit",
        [
            Contender("200,000 units", partial(dynamic_panels.system_with_jaxgmm, 200_000)),
            Contender("20,000 units", dynamic_panels.system_with_jaxgmm, target=1 / 12),
        ],
        tolerance=None,
    ),
    Case(
        "more_replications",
        "Ten times the replications of Hwang's design",
        [
            Contender("20,000 replications", partial(whole_study, 20_000)),
            Contender("2,000 replications", partial(whole_study, 2000), target=1 / 12),
        ],
        tolerance=None,
    ),
]
