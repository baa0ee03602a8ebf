"""What follows a fit: functions of its parameters, and their averages over the sample."""

from jaxgmm.frames.results.derived._drawn import DerivedDraws
from jaxgmm.frames.results.derived._numbers import Derived
from jaxgmm.frames.results.derived._reading import NewValues, Quantities, read_average, read_derived
from jaxgmm.frames.results.derived._result import DerivedBootstrap, DerivedResult, label_derived
