"""Tell from its trace whether a function may jump as its parameters move. One that cannot need not be searched."""

from collections.abc import Iterator

import numpy as np

from jaxgmm.core.tracing import ClosedJaxpr, JaxprEqn, Literal, Operation, Program, equations, primitives
from jaxgmm.frames.functions._number_types import kind_of

_COMPARISONS = {"gt", "ge", "lt", "le", "eq", "ne", "lt_to", "le_to", "eq_to"}
_STEPS = {*_COMPARISONS, "sign", "floor", "ceil", "round", "rem", "atan2", "argmax", "argmin", "sort", "top_k"}
_SIGMOIDS, _QUOTIENTS = {"logistic", "tanh", "erf", "erfc", "atan"}, {"div", "log", "log1p"}
_CONVERSIONS = ("convert_element_type", "bitcast_convert_type")
_TOLERANCE = 1e-6  # a loop that stops at this or less makes no jump that matters, and looking costs more than the fit


def may_jump(program: ClosedJaxpr, parameters: int) -> bool:
    """Whether it compares or rounds something that depends on its first so many inputs."""
    operations = Program(program, varying=range(parameters), inline=False).operations
    return any(_is_step(equation) for operation in operations if operation.varies for equation in _suspects(operation))


def may_be_sharp(program: ClosedJaxpr, parameters: int) -> bool:
    """Whether it may take a sigmoid of something that depends on them. A softmax is exponentials and a quotient."""
    operations = [x for x in Program(program, varying=range(parameters)).operations if x.varies]
    inner = primitives(*(part for operation in operations for part in operation.inner))
    names = inner | {x.name for x in operations if x.name != "div" or x.inputs[1].varies}
    return bool(names & _SIGMOIDS or ("exp" in names and names & _QUOTIENTS))


def _suspects(operation: Operation) -> Iterator[JaxprEqn]:
    """Yield its equations, without those by which a loop tests its convergence."""
    parts = [operation.equation, *equations(*operation.inner)]
    loop_tests = equations(*(part.params["cond_jaxpr"] for part in parts if part.primitive.name == "while"))
    converging = {id(test) for test in loop_tests if _has_tolerance(test)}
    return (part for part in parts if id(part) not in converging)


def _has_tolerance(test: JaxprEqn) -> bool:
    return any(isinstance(atom, Literal) and 0 < abs(atom.val) <= _TOLERANCE for atom in test.invars)


def _is_step(equation: JaxprEqn) -> bool:
    name = equation.primitive.name
    if name in _CONVERSIONS:
        return kind_of(equation.invars[0]) == "f" and kind_of(equation.outvars[0]) in ("i", "u", "b")
    return name in _STEPS and not (name in _COMPARISONS and _is_bookkeeping(equation))


def _is_bookkeeping(comparison: JaxprEqn) -> bool:
    """Comparing counters makes no jump, nor does a test for NaN or infinity, as in many of JAX's smooth functions."""
    left, right = comparison.invars
    return kind_of(left) in ("i", "b") or left is right or (isinstance(right, Literal) and np.isinf(right.val).all())
