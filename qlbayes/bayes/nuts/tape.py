"""Reverse-mode differentiation of scalar formulas, by a tape (Griewank and Walther 2008).

All that depends on the parameters alone is written once, in Python: the model's variances, the
priors and the changes of coordinates. Running that on `Variable`s records each operation, and the
compiled density replays the record forwards for the values and backwards for the gradient.
"""

import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache
from typing import Any

import numpy as np

from qlbayes.jit import inner

GIVEN, ADD, MULTIPLY, DIVIDE, POWER, SQRT, EXP, LOG, SOFTPLUS, ARCTAN2, SPLINE = range(11)
# A slot holds the result of an operation on the slots a and b, and its partial derivative in each.
# `adjoint` is the derivative of the log density in the slot.
SLOT = np.dtype(
    [(name, np.uint64) for name in ("operation", "a", "b")]
    + [(name, float) for name in ("value", "in_a", "in_b", "adjoint")]
)
# A spline's knots lie at sinh(g), for evenly spaced g: close near 0, and out to 11,000.
KNOT_GAP = 0.005
KNOT_REACH = 10
KNOTS = np.sinh(np.arange(-KNOT_REACH, KNOT_REACH + KNOT_GAP / 2, KNOT_GAP))


class Tape:
    """A record of operations. Its first slots are the `inputs`."""

    def __init__(self, inputs: int) -> None:
        self._slots: list[tuple[int, int, int, float]] = []
        self._splines: list[np.ndarray] = []
        self._once = cache(self._record)  # so that nothing is computed twice
        self.inputs = [self._record(GIVEN, 0, 0, 0.0) for _ in range(inputs)]

    def apply(self, operation: int, a: Any, b: Any = 0.0) -> "Variable":
        return self._once(operation, self.slot(a), self.slot(b), 0.0)

    def spline(self, x: "Variable", knots: np.ndarray) -> "Variable":
        """A function of `x`, from its `tabulate`."""
        self._splines.append(knots)
        return self.apply(SPLINE, x, len(self._splines) - 1)

    def slot(self, x: Any) -> int:
        """Where a variable, or a number, is kept."""
        return (x if isinstance(x, Variable) else self._once(GIVEN, 0, 0, float(x))).slot

    def consecutive(self, values: Iterable[Any]) -> int:
        """Copy these to consecutive slots, and give the first."""
        zero, *sources = (self.slot(x) for x in [0.0, *values])
        for source in sources:
            self._record(ADD, source, zero, 0.0)
        return len(self._slots) - len(sources)

    def arrays(self) -> tuple[np.ndarray, np.ndarray]:
        """The slots and the splines, for `replay`."""
        slots = np.array([(*slot, 0, 0, 0) for slot in self._slots], SLOT)
        return slots, np.array(self._splines).reshape(-1, len(KNOTS), 3)

    def _record(self, operation: int, a: int, b: int, value: float) -> "Variable":
        self._slots.append((operation, a, b, value))
        return Variable(self, len(self._slots) - 1)


@dataclass(frozen=True)
class Variable:
    """A number on a tape. NumPy's `sqrt`, `exp` and `log` call the methods of those names."""

    tape: Tape
    slot: int

    def __add__(self, other: Any) -> Any:
        return self if other == 0 else self.tape.apply(ADD, self, other)

    def __mul__(self, other: Any) -> Any:
        if other in (0, 1):
            return self if other else 0.0
        return self.tape.apply(MULTIPLY, self, other)

    __radd__ = __add__
    __rmul__ = __mul__

    def __neg__(self) -> Any:
        return self * -1

    def __sub__(self, other: Any) -> Any:
        return self + -other

    def __rsub__(self, other: Any) -> Any:
        return -self + other

    def __truediv__(self, other: Any) -> Any:
        return self if other == 1 else self.tape.apply(DIVIDE, self, other)

    def __rtruediv__(self, other: Any) -> Any:
        return 0.0 if other == 0 else self.tape.apply(DIVIDE, other, self)

    def __pow__(self, power: float) -> Any:
        if power in (0, 1):
            return self if power else 1.0
        if power == 2:
            return self * self
        return self.sqrt() if power == 0.5 else self.tape.apply(POWER, self, float(power))

    def sqrt(self) -> "Variable":
        return self.tape.apply(SQRT, self)

    def exp(self) -> "Variable":
        return self.tape.apply(EXP, self)

    def log(self) -> "Variable":
        return self.tape.apply(LOG, self)


def softplus(x: Any) -> Any:
    """log(1 + exp(x))."""
    return x.tape.apply(SOFTPLUS, x) if isinstance(x, Variable) else np.logaddexp(0, x)


def arctan2(y: Any, x: Any) -> Any:
    return y.tape.apply(ARCTAN2, y, x) if isinstance(y, Variable) else np.arctan2(y, x)


@np.errstate(all="ignore")
def tabulate(function: Callable[[np.ndarray], np.ndarray]) -> np.ndarray:
    """Each knot, with the value and the slope there of a function that varies on a scale of 1."""
    step = np.hypot(1, KNOTS) * KNOT_GAP / 100
    slopes = (function(KNOTS + step) - function(KNOTS - step)) / (2 * step)
    return np.column_stack([KNOTS, function(KNOTS), slopes])


@inner
def replay(slots: np.ndarray, splines: np.ndarray) -> None:
    """Fill in each slot's value and partial derivatives, and clear its adjoint."""
    for i in range(len(slots)):
        slot = slots[i]
        slot.adjoint = 0.0
        operation = slot.operation
        if operation == GIVEN:
            continue
        a, b = slots[slot.a].value, slots[slot.b].value
        in_b = 0.0
        if operation == ADD:
            value, in_a, in_b = a + b, 1.0, 1.0
        elif operation == MULTIPLY:
            value, in_a, in_b = a * b, b, a
        elif operation == DIVIDE:
            value, in_a, in_b = a / b, 1 / b, -a / b / b
        elif operation == POWER:
            value = a**b
            in_a = b * value / a
        elif operation == SQRT:
            value = math.sqrt(a)
            in_a = 0.5 / value
        elif operation == EXP:
            value = in_a = math.exp(a)
        elif operation == LOG:
            value, in_a = math.log(a), 1 / a
        elif operation == SOFTPLUS:
            value = a if a > 40 else math.log1p(math.exp(a))  # from there on, to the last bit
            in_a = math.exp(a - value)
        elif operation == ARCTAN2:
            value, in_a, in_b = math.atan2(a, b), b / (a * a + b * b), -a / (a * a + b * b)
        else:  # Hermite's cubic between the two knots around a
            value, in_a = math.nan, 0.0
            position = (math.asinh(a) + KNOT_REACH) / KNOT_GAP
            if 0 <= position < splines.shape[1] - 1:
                knots, left = splines[int(b)], int(position)
                gap = knots[left + 1, 0] - knots[left, 0]
                secant = (knots[left + 1, 1] - knots[left, 1]) / gap
                linear = knots[left, 2]
                cubic = linear + knots[left + 1, 2] - 2 * secant
                square = secant - linear - cubic
                t = (a - knots[left, 0]) / gap
                value = knots[left, 1] + gap * t * (linear + t * (square + t * cubic))
                in_a = linear + t * (2 * square + 3 * t * cubic)
        slot.value, slot.in_a, slot.in_b = value, in_a, in_b


@inner
def replay_vjp(slots: np.ndarray) -> None:
    """Pass the adjoints back to the inputs, by the chain rule."""
    for i in range(len(slots) - 1, -1, -1):
        slot = slots[i]
        if slot.operation != GIVEN and slot.adjoint != 0:
            slots[slot.a].adjoint += slot.adjoint * slot.in_a
            slots[slot.b].adjoint += slot.adjoint * slot.in_b
