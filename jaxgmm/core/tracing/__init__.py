"""Read traced functions, and rewrite them for their cost or the ways to differentiate them, but never their values."""

from jaxgmm.core.tracing import internals
from jaxgmm.core.tracing._derivatives import both_ways, is_guarded, jacobian, value_above_slopes, value_and_slopes
from jaxgmm.core.tracing._implicit import (
    Closure,
    differentiated_as,
    fixed_point,
    held_still,
    implicit_root,
    nan_unless,
    without_derivative,
)
from jaxgmm.core.tracing._lowering import batched_like, for_any, select, stored, while_any, zeros
from jaxgmm.core.tracing._program import Operation, Program, Value, equations, prepared, primitives, subprograms
from jaxgmm.core.tracing._promotion import promote_as_numpy
from jaxgmm.core.tracing.internals import ClosedJaxpr, JaxprEqn, Literal, is_traced
