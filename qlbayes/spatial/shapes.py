"""The correlation of each family at a distance h, measured in ranges."""

import math
from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

# Bessel's K takes fifty times as long as exp. So for long arrays the Matérn function is read
# from cubic pieces in log u, which match it and its slope at knots this far apart: to 1e-11.
_KNOT_GAP = 1 / 256
_LOG_SPAN = (-40.0, 4.5)  # beyond these, the correlation is 1 or 0 to rounding for nu from 0.5
_LONG_ARRAY = 2_000


def exponential(h: np.ndarray) -> np.ndarray:
    return np.exp(-h)


def spherical(h: np.ndarray) -> np.ndarray:
    h = np.minimum(h, 1.0)
    return 1 - h * (1.5 - 0.5 * h * h)


def none(h: np.ndarray) -> np.ndarray:
    return np.where(h == 0, 1.0, 0.0)


@dataclass(frozen=True)
class MaternShape:
    """``2**(1 - nu) / gamma(nu) * u**nu * K_nu(u)``, with ``u = sqrt(2 nu) h``."""

    nu: float

    def __call__(self, h: np.ndarray) -> np.ndarray:
        u = math.sqrt(2 * self.nu) * h
        if self.nu == 0.5:
            return np.exp(-u)
        if self.nu == 1.5:
            return (1 + u) * np.exp(-u)
        if self.nu == 2.5:
            return (1 + u + u**2 / 3) * np.exp(-u)
        if self.nu > 0.5 and np.size(u) > _LONG_ARRAY:
            return _from_pieces(self.nu, u)
        return np.where(u > 0, _bessel_form(self.nu, np.maximum(u, 1e-30), self.nu), 1.0)


def _bessel_form(nu: float, u: np.ndarray, order: float) -> np.ndarray:
    return 2 ** (1 - nu) / math.gamma(nu) * u**nu * special.kv(order, u)


@cache
def _pieces(nu: float) -> tuple[np.ndarray, ...]:
    """Hermite's cubic between each pair of knots, highest power first."""
    u = np.exp(np.arange(_LOG_SPAN[0], _LOG_SPAN[1] + 2 * _KNOT_GAP, _KNOT_GAP))
    value = _bessel_form(nu, u, nu)
    slope = -_KNOT_GAP * u * _bessel_form(nu, u, nu - 1)  # (u^nu K_nu)' = -u^nu K_(nu-1)
    rise = np.diff(value)
    cubic = slope[:-1] + slope[1:] - 2 * rise
    return cubic, rise - slope[:-1] - cubic, slope[:-1], value[:-1]


def _from_pieces(nu: float, u: np.ndarray) -> np.ndarray:
    position = np.log(np.clip(u, *np.exp(_LOG_SPAN)))
    position -= _LOG_SPAN[0]
    position /= _KNOT_GAP
    piece = position.astype(np.intp)
    position -= piece
    highest, *lower = _pieces(nu)
    value = highest.take(piece, mode="clip")
    for coefficients in lower:
        value *= position
        value += coefficients.take(piece, mode="clip")
    return value
