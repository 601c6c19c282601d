"""A kernel: the correlation of a field, with every parameter known.

A `Correlation` is what a user asks for, and may leave parameters open. A `Kernel` is what the
solvers, kriging and the simulator work with.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

Shape = Callable[[np.ndarray], np.ndarray]  # from distance, in ranges, to correlation
PIECE = 16_000  # lags at a time, so that a kernel's temporary arrays stay in the processor's cache


@dataclass(frozen=True)
class Form:
    """What is never estimated: the family, its smoothness and the metric."""

    name: str
    shape: Shape
    p: float  # distance is the L_p metric
    smooth: bool  # whether the field is smoother than an exponential one
    compact: bool = False  # whether the correlation is 0 beyond the range
    separable: bool = False  # whether it is a product of one exponential for each axis


@dataclass(frozen=True)
class Kernel:
    """``shape(|lag / ranges|) * (lasting + (1 - lasting) * carryover ** |steps|)``."""

    form: Form
    ranges: tuple[float, ...]  # one, or one for each axis
    angle: float = 0.0  # of the first axis, in degrees anticlockwise from the first coordinate
    lasting: float = 1.0
    carryover: float = 0.0

    def __call__(self, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
        """The correlation at one time. With an angle, the signs of the lags matter."""
        along, across = self.rotated(dx, dy)
        return self.form.shape(
            distance(along / self.ranges[0], across / self.ranges[-1], self.form.p)
        )

    def rotated(self, dx: np.ndarray, dy: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Lags along the kernel's own axes."""
        if self.angle == 0:
            return dx, dy
        cos = math.cos(math.radians(self.angle))
        sin = math.sin(math.radians(self.angle))
        return cos * dx + sin * dy, cos * dy - sin * dx

    def matrix(self, a: np.ndarray, b: np.ndarray) -> np.ndarray:
        """Between all points of `a` and of `b`, batched over any leading axes."""
        dx = a[..., :, None, 0] - b[..., None, :, 0]
        dy = a[..., :, None, 1] - b[..., None, :, 1]
        return self(dx, dy)

    def over_time(self, steps: np.ndarray) -> np.ndarray:
        """The correlation at one place, this many steps of time apart."""
        return self.lasting + (1 - self.lasting) * self.carryover ** np.abs(steps)

    @property
    def in_space(self) -> "Kernel":
        """The same, without its part in time."""
        return replace(self, lasting=1.0, carryover=0.0)

    @property
    def isotropic(self) -> bool:
        """Whether it depends on a lag only through its unrotated length."""
        return len(self.ranges) == 1 and self.angle == 0

    @property
    def reach(self) -> np.ndarray:
        """How far one range extends along each coordinate, under the Euclidean metric."""
        along, across = self.rotated(np.array([1.0, 0.0]), np.array([0.0, 1.0]))
        return np.hypot(along * self.ranges[0], across * self.ranges[-1])


class Lags:
    """A fixed set of signed lags, ready to be turned into correlations many times."""

    def __init__(self, dx: np.ndarray, dy: np.ndarray, like: Kernel) -> None:
        self._shape = dx.shape
        self._dx = dx.ravel()
        self._dy = dy.ravel()
        self._lengths = None
        if like.isotropic:  # then the lengths are all that need be kept
            self._lengths = self._in_pieces(
                lambda piece: distance(self._dx[piece], self._dy[piece], like.form.p)
            ).ravel()
            self._dx = self._dy = np.empty(0)

    def correlations(self, kernel: Kernel) -> np.ndarray:
        """Under a kernel with the form and the number of ranges of the first."""
        lengths = self._lengths
        if lengths is None:
            return self._in_pieces(lambda piece: kernel(self._dx[piece], self._dy[piece]))
        per_range = 1 / kernel.ranges[0]
        return self._in_pieces(lambda piece: kernel.form.shape(lengths[piece] * per_range))

    def _in_pieces(self, evaluate: Callable[[slice], np.ndarray]) -> np.ndarray:
        values = np.empty(math.prod(self._shape))
        for start in range(0, len(values), PIECE):
            piece = slice(start, start + PIECE)
            values[piece] = evaluate(piece)
        return values.reshape(self._shape)


def distance(dx: np.ndarray, dy: np.ndarray, p: float) -> np.ndarray:
    """The L_p length of each lag."""
    if p == 2:
        return np.sqrt(dx * dx + dy * dy)
    longer = np.maximum(np.abs(dx), np.abs(dy))
    if p == math.inf:
        return longer
    shorter = np.minimum(np.abs(dx), np.abs(dy))
    # As a ratio, so that a large p cannot overflow.
    return longer * (1 + (shorter / np.where(longer > 0, longer, 1)) ** p) ** (1 / p)
