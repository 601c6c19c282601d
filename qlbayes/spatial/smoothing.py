"""Smoothing a covariate over a map: its kriged surface, and its local means at several scales."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import cached_property, partial
from typing import NamedTuple, Protocol

import numpy as np
from scipy import linalg, ndimage, optimize, sparse
from scipy.spatial import KDTree
from scipy.spatial.distance import cdist, pdist, squareform

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.spatial.kernel import Form, Kernel
from qlbayes.spatial.kriging import ALL_SITES, Points, krige
from qlbayes.spatial.shapes import MaternShape

# The data barely tell smoothness from nugget. In trials 5/2 left least bias over smooth causes.
MATERN = Form("Matern", MaternShape(2.5), p=2, smooth=True)
# With no nugget the surface would be the covariate itself, and with no field a constant.
NUGGET_BOUNDS = (0.02, 0.95)
WHOLE_LIKELIHOOD = 700  # sites; beyond them the likelihood is a composite one, of a few blocks
BLOCK = 250  # sites
PATCHES = 3  # the compact blocks of a large map
GOLDEN = 0.6180339887  # its multiples, modulo 1, fill an interval most evenly
COMPOSITE_SITES = 1_000  # no further group is added to a likelihood that has so many
CELLS_A_RANGE = 3  # a large map is pooled in cells this fine, so that near cells span a range
SITES_A_TIME = 30  # fewer show no pattern of that time's own
SCALE_RATIO = 2.2  # between successive local means; nearer ones are almost collinear
MOST_SCALES = 5
BANDWIDTHS_ACROSS = 8  # the map, for the broadest local mean
KERNEL_REACH = 3  # bandwidths, beyond which a Gaussian weight is under 1.2%
CELLS_A_POINT = 20  # up to which filtering a whole grid beats a search for neighbours
SAMPLE = 1_000  # sites, for a median
CHUNK = 20_000  # cells whose neighbours are held at a time


class Places(NamedTuple):
    """Where some rows are, in a fit's own codes. A code of -1 is one that the fit did not see."""

    xy: np.ndarray
    site: np.ndarray
    group: np.ndarray
    time: np.ndarray
    area: np.ndarray | None = None  # on a graph


Surface = Callable[[Places], np.ndarray]


class Smoother(Protocol):
    """What `broad`, `by_scale` and the check of scale need of a map. Values are one to a row."""

    @property
    def places(self) -> Places:
        """Those of the fit's rows."""

    @property
    def bandwidths(self) -> np.ndarray:
        """The SDs of the local means' weights, from fine to broad."""

    def local_means(self, values: np.ndarray) -> np.ndarray:
        """Of each column of `values`, as (bandwidth, row, column)."""

    def surface(self, values: np.ndarray, reach: float | None) -> Surface:
        """The broad-scale part of `values`. Its range is `reach`, or else is estimated."""


class Means(NamedTuple):
    """Weighted means of some values, each at the centre of what was pooled."""

    xy: np.ndarray
    layer: np.ndarray  # layers are smoothed apart: they are groups, or groups at each time
    weight: np.ndarray
    values: np.ndarray  # (mean, column)

    def pooled(self, codes: np.ndarray) -> "Means":
        """One mean for each code. A code must lie within one layer."""
        weight = np.bincount(codes, self.weight)
        shares = sparse.csc_array(
            (self.weight / weight[codes], codes, np.arange(len(codes) + 1)),
            (len(weight), len(codes)),
        )
        layer = np.empty(len(weight), dtype=np.int64)
        layer[codes] = self.layer
        return Means(shares @ self.xy, layer, weight, shares @ self.values)

    def indices(self, side: float) -> np.ndarray:
        """Of the square cell that holds each mean, along both axes."""
        return np.floor((self.xy - self.xy.min(axis=0)) / side + 1e-6).astype(np.int64)

    def cells(self, side: float) -> np.ndarray:
        """A code for each square cell of each layer, in the order of the layers."""
        return _codes(self.layer, *self.indices(side).T)


@dataclass(frozen=True, eq=False)
class DistanceSmoother:
    """The `Smoother` of sites with coordinates. Each row counts by its `weights`."""

    sites: Sites
    site: np.ndarray
    time: np.ndarray
    weights: np.ndarray

    @cached_property
    def places(self) -> Places:
        return Places(self.sites.xy[self.site], self.site, self.sites.group[self.site], self.time)

    @cached_property
    def spacing(self) -> float:
        """The typical distance to the fourth nearest site: about the side of a site's own area."""
        distances = []
        for block in self.sites.blocks:
            xy = self.sites.xy[block]
            if len(xy) > 1:
                some = xy[:: len(xy) // SAMPLE + 1]
                tree = KDTree(xy, balanced_tree=False)
                distances.append(tree.query(some, min(5, len(xy)))[0][:, -1])
        return float(np.median(np.concatenate(distances)))

    @cached_property
    def bandwidths(self) -> np.ndarray:
        broadest = max(self.sites.diameter / BANDWIDTHS_ACROSS, self.spacing)
        steps = round(np.log(broadest / self.spacing) / np.log(SCALE_RATIO))
        return np.geomspace(self.spacing, broadest, min(steps + 1, MOST_SCALES))

    @cached_property
    def by_time(self) -> bool:
        """Whether there are several times, and enough sites at each to smooth it by itself."""
        if self.time.max() == 0:
            return False
        first = np.unique(_codes(self.time, self.site), return_index=True)[1]
        layer = _codes(self.time[first], self.places.group[first])
        return bool(np.median(np.bincount(layer)[layer]) >= SITES_A_TIME)

    def local_means(self, values: np.ndarray) -> np.ndarray:
        layer = self._layers(self.places, self.by_time)
        point = _codes(layer, self.site)
        means = self._site_means(values, layer, point)
        return np.stack(_local_means(means, self.bandwidths))[:, point]

    def surface(self, values: np.ndarray, reach: float | None) -> Surface:
        """What lasts over all times, plus each time's own pattern in what that leaves."""
        lasting = self._kriged(values, reach, by_time=False)
        if not self.by_time:
            return lasting
        # There may be nothing more to find, so this nugget may reach 1.
        own = self._kriged(values - lasting(self.places), reach, by_time=True, most_nugget=0.999)
        return partial(sum_of_surfaces, (lasting, own))

    def _layers(self, places: Places, by_time: bool) -> np.ndarray:
        if not by_time:
            return places.group
        seen = (places.group >= 0) & (places.time >= 0)
        return np.where(seen, places.group * (self.time.max() + 1) + places.time, -1)

    def _site_means(self, values: np.ndarray, layer: np.ndarray, point: np.ndarray) -> Means:
        """The mean at each point, which is a site in a layer. All points then count alike."""
        means = Means(self.places.xy, layer, self.weights, values).pooled(point)
        return means._replace(weight=np.ones(len(means.weight)))

    def _kriged(
        self,
        values: np.ndarray,
        reach: float | None,
        *,
        by_time: bool,
        most_nugget: float = NUGGET_BOUNDS[1],
    ) -> Surface:
        """Each layer's mean, plus the kriged Matérn field. An unseen layer has the overall mean."""
        layer = self._layers(self.places, by_time)
        means = self._site_means(values[:, None], layer, _codes(layer, self.site))
        seen, position = np.unique(means.layer, return_inverse=True)
        levels = np.append(means.pooled(position).values[:, 0], means.values.mean())
        centred = means._replace(layer=position, values=means.values - levels[position, None])
        ranges = (self.spacing, max(self.sites.diameter, self.spacing))
        reach, nugget = _fit_matern(
            centred, ranges if reach is None else (reach, reach), (NUGGET_BOUNDS[0], most_nugget)
        )
        if np.bincount(position).max() > ALL_SITES:
            centred = centred.pooled(centred.cells(reach / CELLS_A_RANGE))
        return _KrigedSurface(
            partial(self._layers, by_time=by_time), seen, levels, centred, reach, nugget
        )


@dataclass(frozen=True, eq=False)
class _KrigedSurface:
    layers_of: Callable[[Places], np.ndarray]
    seen: np.ndarray  # the layers that have data
    levels: np.ndarray  # the mean of each, and then that of all
    centred: Means
    reach: float
    nugget: float

    def __call__(self, places: Places) -> np.ndarray:
        layer, centred = self.layers_of(places), self.centred
        known = np.where(np.isin(layer, self.seen), np.searchsorted(self.seen, layer), -1)
        # Many rows may share a place, which is kriged once.
        point = _codes(known, places.xy[:, 0], places.xy[:, 1])
        first = np.unique(point, return_index=True)[1]
        points = Points(places.xy[first], known[first], np.zeros(len(first)))
        visits = Visits.once(Sites(centred.xy, centred.layer))
        kernel = Kernel(MATERN, (self.reach,))
        noise = self.nugget / centred.weight
        field = krige(visits, kernel, 1 - self.nugget, noise, centred.values, points)
        return self.levels[known] + field.mean[point, 0]


def sum_of_surfaces(surfaces: tuple[Surface, ...], places: Places) -> np.ndarray:
    return np.sum([surface(places) for surface in surfaces], axis=0)


def _codes(*keys: np.ndarray) -> np.ndarray:
    """A code for each combination of the keys, in sorted order. The first key counts first."""
    order = np.lexsort(keys[::-1])
    is_new = np.any([np.diff(key[order]) != 0 for key in keys], axis=0)
    codes = np.empty(len(order), dtype=np.int64)
    codes[order] = np.append(0, np.cumsum(is_new))
    return codes


def _local_means(means: Means, bandwidths: np.ndarray) -> list[np.ndarray]:
    """The average around each point within its layer, by Gaussian weights of each SD."""
    if len(means.xy) > WHOLE_LIKELIHOOD:
        return [_binned_mean(means, bandwidth) for bandwidth in bandwidths]
    squares = cdist(means.xy, means.xy, "sqeuclidean")
    squares[means.layer[:, None] != means.layer] = np.inf
    kernels = (np.exp(squares / (-2 * bandwidth**2)) for bandwidth in bandwidths)
    return [weights @ means.values / weights.sum(axis=1, keepdims=True) for weights in kernels]


def _binned_mean(means: Means, bandwidth: float) -> np.ndarray:
    """On a large map, the points in one cell of half a bandwidth share their average."""
    totals = np.column_stack([np.ones(len(means.xy)), means.values])
    index = np.vstack([means.layer, means.indices(bandwidth / 2).T])
    shape = index.max(axis=1) + 1
    if np.prod(shape, dtype=float) <= CELLS_A_POINT * len(totals):
        cell = np.ravel_multi_index(tuple(index), shape)
        grids = [np.bincount(cell, column, shape.prod()).reshape(shape) for column in totals.T]
        blurred = ndimage.gaussian_filter(
            np.array(grids), 2, mode="constant", truncate=KERNEL_REACH, axes=(2, 3)
        )
        sums = blurred.reshape(len(grids), -1)[:, cell].T
    else:  # the sites are so clustered that most of a grid would be empty
        cell = means.cells(bandwidth / 2)
        cells = means._replace(values=totals).pooled(cell)
        apart = np.column_stack([cells.xy / bandwidth, 2 * KERNEL_REACH * cells.layer])
        tree, parts = KDTree(apart), []
        for start in range(0, len(apart), CHUNK):
            near = KDTree(apart[start : start + CHUNK])
            weights = near.sparse_distance_matrix(tree, KERNEL_REACH, output_type="coo_matrix")
            weights.data = np.exp(-(weights.data**2) / 2)
            parts.append(weights @ (cells.values * cells.weight[:, None]))
        sums = np.vstack(parts)[cell]
    return sums[:, 1:] / sums[:, :1]


def _fit_matern(
    centred: Means, ranges: tuple[float, float], nuggets: tuple[float, float]
) -> tuple[float, float]:
    """The range and the nugget within these bounds, by maximum likelihood."""
    blocks = [(pdist(centred.xy[block]), centred.values[block, 0]) for block in _blocks(centred)]
    count = sum(len(values) for _, values in blocks)
    lower, upper = np.log([ranges, nuggets]).T

    def parameters(free: np.ndarray) -> np.ndarray:
        """A sine keeps each within its bounds, which it can still reach."""
        return np.exp(lower + (upper - lower) * (1 + np.sin(free)) / 2)

    def deviance(free: np.ndarray) -> float:
        """With the variance profiled out."""
        reach, nugget = parameters(free)
        squares = logdet = 0.0
        for distances, values in blocks:
            matrix = squareform((1 - nugget) * MATERN.shape(distances / reach))
            np.fill_diagonal(matrix, 1)
            root = linalg.cholesky(matrix.T, lower=True, overwrite_a=True, check_finite=False)
            white = linalg.solve_triangular(root, values, lower=True, check_finite=False)
            squares += white @ white
            logdet += 2 * np.log(root.diagonal()).sum()
        return count * np.log(squares) + logdet

    if not any(values.any() for _, values in blocks):  # the layers' means leave nothing
        return ranges[0], nuggets[1]
    simplex = [[-0.3, 0.4], [0.2, 0.4], [-0.3, 0.9]]  # round a few spacings, and a nugget of 0.3
    # A deviance within 0.05 of the least is a fifth of a standard error from the optimum.
    options = {"initial_simplex": simplex, "fatol": 0.05, "xatol": np.inf}
    best = optimize.minimize(deviance, simplex[0], method="Nelder-Mead", options=options)
    reach, nugget = parameters(best.x)
    return float(reach), float(nugget)


def _blocks(means: Means) -> Iterator[np.ndarray]:
    """The points of the likelihood, in blocks that are taken to be independent.

    A small layer is one block. A large one gives compact patches, which show the nugget, and an
    even sample, which shows a long range.
    """
    sizes = np.bincount(means.layer)
    used = 0
    for layer in np.argsort(-sizes, kind="stable"):
        points = np.flatnonzero(means.layer == layer)
        if len(points) <= WHOLE_LIKELIHOOD:
            blocks = [points]
        else:
            xy = means.xy[points]
            sample = (np.arange(1, BLOCK + 1) * GOLDEN % 1 * len(points)).astype(int)
            patches = KDTree(xy).query(xy[sample[:PATCHES]], BLOCK)[1]
            blocks = [points[block] for block in (*patches, sample)]
        yield from blocks
        used += sum(map(len, blocks))
        if used >= COMPOSITE_SITES:
            return
