"""A module for each kind of work. Peers are imported inside their contenders, which may run in another Python."""

from benchmarks.cases import (
    bootstrap,
    cue,
    dynamic_panels,
    feedback,
    hwang,
    iv,
    no_product,
    own_moments,
    poisson,
    refit,
    scaling,
    startup,
)

MODULES = (
    own_moments,
    no_product,
    hwang,
    bootstrap,
    feedback,
    cue,
    refit,
    dynamic_panels,
    poisson,
    iv,
    startup,
    scaling,
)
CASES = {case.name: case for module in MODULES for case in module.CASES}
