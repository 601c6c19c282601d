"""Correlation models: immutable descriptions, shared by both fits and the simulator."""

import math
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np
from scipy import special

from qlbayes.errors import DataError

Range = float | tuple[float | None, float | None] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Correlation:
    """The parameters of every family. A new family defines `shape`."""

    range: Range = None
    nugget: float | None = None
    p: float = 2
    site_share: float | None = None

    def __post_init__(self) -> None:
        given: Any = self.range
        if np.ndim(given) == 1 and len(given) == 2:
            ranges: Any = tuple(_number("range", r, 0, math.inf, closed=False) for r in given)
        else:
            ranges = _number("range", given, 0, math.inf, closed=False)
        object.__setattr__(self, "range", ranges)
        object.__setattr__(self, "nugget", _number("nugget", self.nugget, 0, 1))
        object.__setattr__(self, "site_share", _number("site_share", self.site_share, 0, 1))
        object.__setattr__(self, "p", _number("p", self.p or 0, 1, math.inf))
        if self.p != 2 and not self._any_metric():
            raise DataError(
                f"This {type(self).__name__} model is not positive definite under the "
                f"L{self.p:g} metric, so it could give negative variances. "
                f"Use p=2, or qb.Exponential, which is valid for every p."
            )

    def shape(self, h: np.ndarray) -> np.ndarray:
        """The correlation at distance `h`, in ranges, before the nugget."""
        raise NotImplementedError

    def _any_metric(self) -> bool:
        return False

    def __call__(self, dx: Any, dy: Any = 0.0) -> np.ndarray:
        """The correlation of two different rows, `dx` and `dy` apart along the axes."""
        if self.nugget is None or None in ranges_of(self):
            raise DataError("To evaluate a correlation, give numbers for its range and nugget.")
        dx, dy = np.asarray(dx, dtype=float), np.asarray(dy, dtype=float)
        shared = self.nugget * (self.site_share or 0) * ((dx == 0) & (dy == 0))
        return (1 - self.nugget) * kernel(self, dx, dy) + shared

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(map(shown, value))})"
            return "None" if value is None else f"{value:.{max(4, len(f'{value % 1e15:.0f}'))}g}"

        hidden = [("p", 2), ("site_share", None)]
        pairs = [(f.name, getattr(self, f.name)) for f in fields(self) if f.init]
        text = ", ".join(f"{k}={shown(v)}" for k, v in pairs if (k, v) not in hidden)
        return f"{type(self).__name__}({text})"

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        return replace(self, **changes)


@dataclass(frozen=True, repr=False)
class Exponential(Correlation):
    """Correlation ``(1 - nugget) * exp(-d / range)`` between two different rows.

    Lin and Clayton's a is ``1 - nugget``, and their rho is ``exp(-1 / range)``.

    Parameters
    ----------
    range : float, pair or None
        In the units of the coordinates; None is estimated. A pair gives each axis its own,
        in the order of ``coords``: ``(None, None)`` estimates both.
    nugget : float or None
        The share of the variance, 0 to 1, that is not spatial; None is estimated.
    p : float
        Distance is the L_p metric, from 1 to ``math.inf``.
    site_share : float or None
        For QL with several trials or rows at a site: the share of the nugget that they have
        in common. None is estimated if the nugget is, and is 0 otherwise.

    Examples
    --------
    >>> qb.Exponential(range=2, nugget=0.5)([1, 2]).round(3)
    array([0.303, 0.184])
    """

    range: Range = None
    nugget: float | None = None
    p: float = 2

    def shape(self, h: np.ndarray) -> np.ndarray:
        return np.exp(-h)

    def _any_metric(self) -> bool:
        return True  # every norm on the plane is of negative type


@dataclass(frozen=True, repr=False)
class Matern(Correlation):
    """Matérn correlation, ``2**(1 - nu) / gamma(nu) * u**nu * K_nu(u)``.

    Here ``u = sqrt(2 * nu) * d / range``, so ``nu=0.5`` is `Exponential`.

    Parameters
    ----------
    nu : float
        Smoothness, up to 5. It is not estimated.
    range, nugget, p, site_share
        As in `Exponential`. Above ``nu=0.5`` only ``p=2`` is valid.

    Examples
    --------
    >>> qb.Matern(nu=1.5, range=2, nugget=0)([1, 2]).round(3)
    array([0.785, 0.483])
    """

    nu: float = 1.5

    def __post_init__(self) -> None:
        object.__setattr__(self, "nu", _number("nu", self.nu or 0, 0.05, 5))
        super().__post_init__()

    def shape(self, h: np.ndarray) -> np.ndarray:
        u = math.sqrt(2 * self.nu) * h
        if self.nu in (0.5, 1.5, 2.5):
            return (1 + (self.nu > 1) * u + (self.nu > 2) * u**2 / 3) * np.exp(-u)
        safe = np.maximum(u, 1e-30)
        value = 2 ** (1 - self.nu) / math.gamma(self.nu) * safe**self.nu * special.kv(self.nu, safe)
        return np.where(u > 0, value, 1.0)

    def _any_metric(self) -> bool:
        return self.nu <= 0.5  # then it is a mixture of exponentials


@dataclass(frozen=True, repr=False)
class Spherical(Correlation):
    """Correlation ``1 - 1.5 h + 0.5 h**3`` with ``h = d / range``, and 0 beyond the range.

    Parameters
    ----------
    range, nugget, p, site_share
        As in `Exponential`. Only ``p=2`` is valid.

    Examples
    --------
    >>> qb.Spherical(range=2, nugget=0)([1, 2])
    array([0.3125, 0.    ])
    """

    def shape(self, h: np.ndarray) -> np.ndarray:
        h = np.minimum(h, 1.0)
        return 1 - 1.5 * h + 0.5 * h**3


@dataclass(frozen=True, repr=False)
class Independent(Correlation):
    """No correlation between any two rows: the fits become plain logistic regression.

    Examples
    --------
    >>> qb.Independent()([1, 2])
    array([0., 0.])
    """

    range: Range = field(default=1.0, init=False)
    nugget: float | None = field(default=1.0, init=False)
    p: float = field(default=2, init=False)
    site_share: float | None = field(default=None, init=False)

    def shape(self, h: np.ndarray) -> np.ndarray:
        return np.where(h == 0, 1.0, 0.0)


FAMILIES = {family.__name__: family for family in (Exponential, Matern, Spherical, Independent)}


def as_correlation(value: Correlation | None) -> Correlation:
    """The user's `correlation=` argument, or the default."""
    if value is not None and not isinstance(value, Correlation):
        raise DataError(
            f"correlation must be an object such as qb.Exponential(), qb.Matern(nu=1.5), "
            f"qb.Spherical() or qb.Independent(); got {value!r}."
        )
    return Exponential() if value is None else value


def ranges_of(model: Correlation) -> tuple[Any, ...]:
    """The one range, or the two."""
    return model.range if isinstance(model.range, tuple) else (model.range,)


def with_ranges(model: Correlation, free: Any) -> Correlation:
    """`model` with its unknown ranges taken in turn from `free`."""
    if None not in ranges_of(model):
        return model
    values = iter(free)
    ranges = tuple(next(values) if r is None else r for r in ranges_of(model))
    return model.replace(range=ranges if len(ranges) == 2 else ranges[0])


def range_names(model: Correlation, coords: tuple[str, ...]) -> list[str]:
    """What each range is called in tables."""
    if len(ranges_of(model)) > len(coords):
        raise DataError("A transect has one axis, so give one range, not a pair.")
    return ["range"] if len(ranges_of(model)) == 1 else [f"range[{name}]" for name in coords]


def distance(dx: np.ndarray, dy: np.ndarray, p: float) -> np.ndarray:
    """The L_p length of each lag."""
    if p == 2:
        return np.sqrt(dx * dx + dy * dy)
    dx, dy = np.abs(dx), np.abs(dy)
    longer = np.maximum(dx, dy)
    if p == math.inf:
        return longer
    return longer * (1 + (np.minimum(dx, dy) / np.where(longer > 0, longer, 1)) ** p) ** (1 / p)


def kernel(model: Correlation, dx: np.ndarray, dy: np.ndarray) -> np.ndarray:
    """The correlation of the spatial part alone."""
    ranges = ranges_of(model)
    return model.shape(distance(dx / ranges[0], dy / ranges[-1], model.p))


def kernel_matrix(model: Correlation, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    """`kernel` between all points of `a` and of `b`, batched over any leading axes."""
    return kernel(model, *(a[..., :, None, k] - b[..., None, :, k] for k in (0, 1)))


class Lags:
    """A fixed set of lags, ready to be turned into correlations many times."""

    def __init__(self, dx: np.ndarray, dy: np.ndarray, model: Correlation) -> None:
        per_axis = isinstance(model.range, tuple)
        self._lags = (dx, dy) if per_axis else (distance(dx, dy, model.p),)

    def kernel(self, model: Correlation) -> np.ndarray:
        if len(self._lags) == 2:
            return kernel(model, self._lags[0], self._lags[1])
        return model.shape(self._lags[0] * (1 / ranges_of(model)[0]))


def to_dict(model: Correlation) -> dict[str, Any]:
    """Plain values, for storage."""
    values = {f.name: getattr(model, f.name) for f in fields(model) if f.init}
    return {"family": type(model).__name__, **values}


def from_dict(values: dict[str, Any]) -> Correlation:
    """The inverse of `to_dict`."""
    return FAMILIES[values["family"]](**{k: v for k, v in values.items() if k != "family"})


def _number(name: str, value: Any, low: float, high: float, closed: bool = True) -> float | None:
    if value is None:
        return None
    if isinstance(value, Real) and not isinstance(value, bool):
        number = float(value)
        if low <= number <= high if closed else low < number < high:
            return number
    wanted = f"from {low:g} to {high:g}" if closed else "above 0 (or a pair of them)"
    raise DataError(f"{name} must be a number {wanted}; got {value!r}.")
