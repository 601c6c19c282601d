"""The colour scale of a map, chosen for what its values mean.

A scale that merely spans the values makes a trifle look as dramatic as a large difference. So a
variable may say what it is, in its attribute ``colours``: a key of `SCALES`.
"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from matplotlib import colormaps
from matplotlib.colors import ListedColormap, LogNorm, Normalize, SymLogNorm

from qlbayes.plots.style import series_looks

RARE = 0.2  # probabilities that all lie below this would be one dark blur on a scale up to 1
LEAST_FIELD = 1.0  # on the link's scale, so that a field that hardly matters looks pale
LEAST_RATIO = 1.5  # the same for a relative risk
OUTLYING = 3.0  # a Pearson residual beyond this many SDs gets a mark, and a logarithmic scale
FEW_COUNTS = 5  # up to this, a linear scale already tells every count from the next
MOST_COUNT_RATIO = 1e4  # smaller means than the largest over this share the lowest colour
MOST_NAMED_LEVELS = 12  # more names than this overlap beside a map


@dataclass(frozen=True)
class Colours:
    """How values become colours, and the ticks of the key where they are not the usual ones."""

    cmap: Any
    norm: Normalize
    ticks: list[float] | None = None
    labels: list[str] | None = None


def colours_for(variable: xr.DataArray) -> Colours:
    """The scale for all maps of one variable. A factor's codes are named in `categories`."""
    if "categories" in variable.attrs:
        return _categories(list(variable.attrs["categories"]))
    values = variable.values[np.isfinite(variable.values)].astype(float)
    if not len(values):
        return Colours("viridis", Normalize(0, 1))
    meaning = variable.attrs.get("colours")
    if meaning in SCALES:
        return SCALES[meaning](values)
    if np.isin(values, (0, 1)).all():
        two = ListedColormap(colormaps["viridis"]([0.15, 0.9]))
        return Colours(two, Normalize(-0.5, 1.5), [0, 1], ["0", "1"])
    return Colours("viridis", Normalize(values.min(), values.max()))


def _categories(names: list[str]) -> Colours:
    cmap = ListedColormap([look["color"] for look in series_looks(len(names))])
    step = -(-len(names) // MOST_NAMED_LEVELS)
    codes = np.arange(len(names))[::step].tolist()
    return Colours(cmap, Normalize(-0.5, len(names) - 0.5), codes, names[::step])


def _probability(values: np.ndarray) -> Colours:
    return _from_zero(values) if values.max() < RARE else _whole_unit(values)


def _whole_unit(values: np.ndarray) -> Colours:
    return Colours("viridis", Normalize(0, 1))


def _from_zero(values: np.ndarray) -> Colours:
    return Colours("viridis", Normalize(0, values.max() or 1))


def _logarithmic(values: np.ndarray) -> Colours:
    positive = values[values > 0]
    if len(np.unique(positive)) < 2:
        return _from_zero(values)
    return Colours("viridis", LogNorm(positive.min(), positive.max(), clip=True))


def _counts(values: np.ndarray) -> Colours:
    """Logarithmic, over a factor of 10 at least. Zeros need a linear part, up to 1."""
    top = values.max()
    if values.min() > 0:
        bottom = np.clip(values.min(), top / MOST_COUNT_RATIO, top / 10)
        norm: Normalize = LogNorm(bottom, top, clip=True)
    elif top > FEW_COUNTS:
        bottom, norm = 0, SymLogNorm(1, linscale=0.3, vmin=0, vmax=top)
    else:
        return _from_zero(values)
    least = bottom or 1
    steps = (1, 2, 5) if top / least < 300 else (1,)
    powers = 10.0 ** np.arange(np.floor(np.log10(least)), np.log10(top) + 1)
    ticks = [tick for tick in [0, *np.outer(powers, steps).ravel()] if bottom <= tick <= top]
    return Colours("viridis", norm, ticks, [f"{tick:,.10g}" for tick in ticks])


def _field(values: np.ndarray) -> Colours:
    end = max(np.abs(values).max(), LEAST_FIELD)
    return Colours("RdBu_r", Normalize(-end, end))


def _ratio(values: np.ndarray) -> Colours:
    """White at 1, and alike for a doubling and a halving. A ratio of 0 has the lowest colour."""
    if not values.min() < 1 < values.max():  # a rate, against a population
        return _from_zero(values)
    end = max(values.max(), 1 / values[values > 0].min(), LEAST_RATIO)
    above = [tick for tick in ((2, 4, 8, 16) if end > 3 else (1.2, 1.5, 2, 3)) if tick <= end]
    ticks = [*(1 / tick for tick in reversed(above)), 1, *above]
    labels = [f"{tick:.2g}" for tick in ticks]
    return Colours("RdBu_r", LogNorm(1 / end, end, clip=True), ticks, labels)


def _exceedance(values: np.ndarray) -> Colours:
    return Colours("RdBu_r", Normalize(0, 1))


def _residual(values: np.ndarray) -> Colours:
    """It reaches the largest residual, yet leaves the ordinary ones most of the colours."""
    end = max(np.abs(values).max(), OUTLYING)
    if end < 2 * OUTLYING:
        return Colours("RdBu_r", Normalize(-end, end))
    ticks = [-end, -OUTLYING, 0, OUTLYING, end]
    norm = SymLogNorm(OUTLYING, linscale=1.5, vmin=-end, vmax=end)
    return Colours("RdBu_r", norm, ticks, [f"{round(tick, 1):g}" for tick in ticks])


SCALES = {
    "probability": _probability,
    "0 to 1": _whole_unit,
    "from zero": _from_zero,
    "counts": _counts,
    "logarithmic": _logarithmic,
    "field": _field,
    "ratio": _ratio,
    "exceedance": _exceedance,
    "residual": _residual,
}
