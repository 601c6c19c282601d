"""The correlation that a user asks for. With every parameter known, it gives a `Kernel`."""

import math
from dataclasses import dataclass, field, fields, replace
from numbers import Real
from typing import Any, Self

import numpy as np

from qlbayes.data.graph import Graph
from qlbayes.errors import DataError
from qlbayes.reading.neighbours import as_graph
from qlbayes.spatial import shapes
from qlbayes.spatial.kernel import Form, Kernel, Shape

Range = float | tuple[float | None, float | None] | None


@dataclass(frozen=True, kw_only=True, repr=False)
class Correlation:
    """The parameters of every family. A new family defines `_shape`."""

    range: Range = None
    nugget: float | None = None
    p: float = 2
    site_share: float | None = None
    angle: float | None = 0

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
        object.__setattr__(self, "angle", _number("angle", self.angle, -360, 360))
        if self.angle is None and not isinstance(self.range, tuple):
            raise DataError(
                "With one range the field looks the same in every direction, so it has no angle "
                "to estimate. Give a range for each axis: range=(None, None), angle=None."
            )
        if self.p != 2 and not self._any_metric():
            raise DataError(
                f"This {type(self).__name__} model is not positive definite under the "
                f"L{self.p:g} metric, so it could give negative variances. "
                f"Use p=2, or qb.Exponential, which is valid for every p."
            )

    def shape(self, h: np.ndarray) -> np.ndarray:
        """The correlation at distance `h`, in ranges, before the nugget."""
        return self._shape()(h)

    @property
    def form(self) -> Form:
        """The part that is never estimated. For the package's own use."""
        smooth = not self._any_metric() and isinstance(self, Matern)
        compact = self._shape() is shapes.spherical
        separable = self._shape() is shapes.exponential and self.p == 1
        return Form(type(self).__name__, self._shape(), self.p, smooth, compact, separable)

    def _shape(self) -> Shape:
        raise NotImplementedError

    def _any_metric(self) -> bool:
        return False

    def __call__(self, dx: Any, dy: Any = 0.0) -> np.ndarray:
        """The correlation of two different rows, `dx` and `dy` apart along the axes."""
        if self.nugget is None:
            raise DataError("To evaluate a correlation, give numbers for its range and nugget.")
        dx, dy = np.asarray(dx, dtype=float), np.asarray(dy, dtype=float)
        shared = self.nugget * (self.site_share or 0) * ((dx == 0) & (dy == 0))
        return (1 - self.nugget) * kernel_of(self)(dx, dy) + shared

    def __repr__(self) -> str:
        def shown(value: Any) -> str:
            if isinstance(value, tuple):
                return f"({', '.join(map(shown, value))})"
            return (
                "None" if value is None else f"{value:.{max(4, len(f'{abs(value) % 1e15:.0f}'))}g}"
            )

        hidden = [("p", 2), ("site_share", None), ("angle", 0)]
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
    angle : float or None
        Turns the axes of a pair of ranges: degrees anticlockwise from the first coordinate to
        the first range's axis. None is estimated; the first of two estimated ranges is then
        the longer.

    Examples
    --------
    >>> qb.Exponential(range=2, nugget=0.5)([1, 2]).round(3)
    array([0.303, 0.184])
    """

    range: Range = None
    nugget: float | None = None
    p: float = 2

    def _shape(self) -> Shape:
        return shapes.exponential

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
    range, nugget, p, site_share, angle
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

    def _shape(self) -> Shape:
        return shapes.MaternShape(self.nu)

    def _any_metric(self) -> bool:
        return self.nu <= 0.5  # then it is a mixture of exponentials


@dataclass(frozen=True, repr=False)
class Spherical(Correlation):
    """Correlation ``1 - 1.5 h + 0.5 h**3`` with ``h = d / range``, and 0 beyond the range.

    Parameters
    ----------
    range, nugget, p, site_share, angle
        As in `Exponential`. Only ``p=2`` is valid.

    Examples
    --------
    >>> qb.Spherical(range=2, nugget=0)([1, 2])
    array([0.3125, 0.    ])
    """

    def _shape(self) -> Shape:
        return shapes.spherical


@dataclass(frozen=True, repr=False)
class Independent(Correlation):
    """No correlation between any two rows: without random intercepts, a plain GLM.

    Examples
    --------
    >>> qb.Independent()([1, 2])
    array([0., 0.])
    """

    range: Range = field(default=1.0, init=False)
    nugget: float | None = field(default=1.0, init=False)
    p: float = field(default=2, init=False)
    site_share: float | None = field(default=None, init=False)
    angle: float | None = field(default=0, init=False)

    def _shape(self) -> Shape:
        return shapes.none


@dataclass(frozen=True, repr=False)
class BYM2(Correlation):
    """Correlation between areas through their neighbours, as in disease mapping.

    Each area has a spatial part, which is an intrinsic conditional autoregression scaled to a
    typical variance of 1, and an independent part (Riebler et al. 2016). The spatial share of
    the variance is ``1 - nugget``. There is no range, and the data need no coordinates.

    Parameters
    ----------
    neighbours : table, path, libpysal object or polygons, optional
        A table of pairs in its first two columns, each given once or twice; a GAL file; an object
        with ``.sparse`` and ids; or a GeoDataFrame or GIS file, whose polygons are neighbours if
        they share a border or a corner. By default, the polygons of the data. An area of the data
        that is in no pair is an island. Areas that have no data stay in the graph.
    area : str, optional
        The column that names each row's area. Areas are matched by name, never by row order. It
        can be left out if each row has a polygon of its own.
    nugget, site_share
        As in `Exponential`.

    Examples
    --------
    >>> pairs = pd.DataFrame({"from": ["Fife", "Perth"], "to": ["Perth", "Angus"]})
    >>> qb.BYM2(pairs, area="district").neighbours
    <3 areas, 2 pairs>
    """

    neighbours: Any = None  # becomes a `Graph`
    area: str | None = None
    range: Range = field(default=None, init=False)
    p: float = field(default=2, init=False)
    angle: float | None = field(default=0, init=False)

    def __post_init__(self) -> None:
        super().__post_init__()
        if not isinstance(self.area, str | None):
            raise DataError("area= takes the name of a column. Add the areas' names to the data.")
        if self.neighbours is None:
            return
        if self.area is None:
            raise DataError(
                "Areas are matched to their neighbours by name. Name the column of the data that "
                'holds those names, as in qb.BYM2(neighbours, area="district").'
            )
        object.__setattr__(self, "neighbours", as_graph(self.neighbours, self.area))

    def _shape(self) -> Shape:
        raise DataError(
            "This needs a correlation that depends on distance, such as qb.Exponential(). That "
            "of qb.BYM2 depends on which areas are neighbours."
        )

    def replace(self, **changes: Any) -> Self:
        """A copy with some parameters changed."""
        if of_distance := [name for name in ("range", "p", "angle") if name in changes]:
            raise DataError(f"qb.BYM2 has no {of_distance[0]}: it uses neighbours, not distances.")
        return super().replace(**changes)

    def __call__(self, dx: Any, dy: Any = 0.0) -> np.ndarray:
        return self.shape(np.hypot(dx, dy))

    def __repr__(self) -> str:
        parts = [] if self.neighbours is None else ["neighbours"]
        parts += [] if self.area is None else [f"area={self.area!r}"]
        shares = {"nugget": self.nugget, "site_share": self.site_share}
        parts += [f"{name}={value:.4g}" for name, value in shares.items() if value is not None]
        return f"BYM2({', '.join(parts)})"


FAMILIES = {one.__name__: one for one in (Exponential, Matern, Spherical, Independent, BYM2)}


def as_correlation(value: Correlation | None) -> Correlation:
    """The user's `correlation=` argument, or the default."""
    if value is not None and not isinstance(value, Correlation):
        raise DataError(
            f"correlation must be an object such as qb.Exponential(), qb.Matern(nu=1.5), "
            f"qb.Spherical(), qb.BYM2(...) or qb.Independent(); got {value!r}."
        )
    return Exponential() if value is None else value


def ranges_of(model: Correlation) -> tuple[Any, ...]:
    """The one range, or the two. A graph has none."""
    if isinstance(model, BYM2):
        return ()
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
    if len(ranges_of(model)) == 1:
        return ["range"]
    return [f"range[{axis}]" for axis in (coords if model.angle == 0 else ("along", "across"))]


def kernel_of(model: Correlation) -> Kernel:
    """The kernel of a correlation whose ranges and angle are all given."""
    if None in ranges_of(model) or model.angle is None:
        raise DataError("To evaluate a correlation, give numbers for its range and any angle.")
    return Kernel(model.form, ranges_of(model), model.angle)


def to_dict(model: Correlation) -> dict[str, Any]:
    """Plain values, for storage."""
    values = {f.name: getattr(model, f.name) for f in fields(model) if f.init}
    if model.angle == 0:  # so that checkpoints without it describe the same correlation
        values.pop("angle", None)
    if values.get("neighbours") is not None:
        values["neighbours"] = values["neighbours"].to_dict()
    return {"family": type(model).__name__, **values}


def from_dict(values: dict[str, Any]) -> Correlation:
    """The inverse of `to_dict`."""
    if values.get("neighbours") is not None:
        values = values | {"neighbours": Graph.from_dict(values["neighbours"])}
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
