"""Where numba would part from Python without a word, and what must hold for it not to.

Python's integers never overflow, and turn into floats under a negative power.
"""

import math
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from numba import types


class Rule(NamedTuple):
    """`holds` gets an operation's first and last operands. Of arrays it gets the last twice."""

    holds: Callable[[Any, Any], Any]
    error: type[Exception] = OverflowError
    message: str = "an integer does not fit in 64 bits; make it a float first, as float(n) or 10.0"


_LIMIT = 2.0**63 - 2.0**16
"""Short of 2⁶³ by more than a float's rounding."""
_POWERS = (operator.pow, operator.ipow, pow, np.power)
_POWER = Rule(
    lambda a, b: b >= 0 and abs(1.0 * a) ** (1.0 * b) <= _LIMIT,
    message="a power of an integer is a fraction or beyond 64 bits; use floats, as in 10.0 ** k",
)
_ARRAY_POWER = _POWER._replace(holds=lambda a, b: (np.asarray(b).ravel() >= 0).all())
_FLAT = Rule(lambda flat, index: 0 <= index < len(flat), IndexError, "index is out of bounds")
_UNSIGNED_NEGATIVE = Rule(lambda a, b: a == 0)
_SCALAR_RULES = {
    _POWERS: _POWER,
    (operator.floordiv, operator.mod, divmod): Rule(
        lambda a, b: b != 0, ZeroDivisionError, "an integer is divided by zero"
    ),
    (operator.lshift,): Rule(lambda a, b: 0 <= b < 64 and abs(1.0 * a) * 2.0**b <= _LIMIT),
    (operator.rshift,): Rule(lambda a, b: 0 <= b < 64),
    (operator.neg, abs, int, round, math.floor, math.ceil, math.trunc): Rule(
        lambda a, b: abs(1.0 * a) <= _LIMIT
    ),
}
FLAGGED = {operator.add: "sadd", operator.sub: "ssub", operator.mul: "smul"}
"""The processor flags these when they overflow, so index arithmetic stays as quick as it was."""


def index_rule(function: Any, kinds: list[Any], result: Any) -> Rule | None:
    """numba checks every index when asked to, but for that of `array.flat`."""
    return (
        _FLAT if function is operator.getitem and kinds[0].name.startswith("array.flat") else None
    )


def integer_rule(function: Any, kinds: list[Any], result: Any) -> Rule | None:
    if not isinstance(getattr(result, "dtype", result), types.Integer) or len(kinds) > 2:
        return None
    if isinstance(result, types.Array):  # These overflow in NumPy too, but it refuses fractions.
        return _ARRAY_POWER if function in _POWERS else None
    if not all(isinstance(kind, types.Integer | types.Float | types.Boolean) for kind in kinds):
        return None
    if function in FLAGGED:
        low, high = (-_LIMIT, _LIMIT) if getattr(result, "signed", True) else (0.0, 2 * _LIMIT)
        return Rule(lambda a, b: low <= function(1.0 * a, 1.0 * b) <= high)
    if function is operator.neg and kinds[0].name.startswith("uint"):
        return _UNSIGNED_NEGATIVE
    return next((rule for group, rule in _SCALAR_RULES.items() if function in group), None)
