"""The plan of a simulated survey: its sites, its times, its labels and its covariate."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import Rows, as_dataset
from qlbayes.data.sites import Sites, area_sites, find_sites
from qlbayes.data.values import as_numbers
from qlbayes.data.visits import Visits
from qlbayes.errors import DataError, check_choice, check_count
from qlbayes.linalg.graph_smoothing import draw_matern
from qlbayes.model.areas import Areas
from qlbayes.model.times import Times
from qlbayes.spatial.correlation import BYM2, Exponential, kernel_of
from qlbayes.spatial.fields import draw_field

LABELS = ("block", "row", "col", "observer", "time")
COVARIATES = ("patchy", "smooth", "noise", "gradient", "half", "trend", *LABELS)
DEFAULT_SIZE = 16
MAX_SITES = 10_000_000
BYTES_PER_CELL = 300  # at the peak of a simulation; a scattered site takes ten times as much
OWN = "_own"  # the user's own covariate, among the rows
# The simulated variables. A coordinate of the user's with such a name is renamed.
TAKEN = {"x", "y", "n", "probability", "expected_count", "exposure", "log_exposure"}


@dataclass(frozen=True)
class Survey:
    """One row for each site at each time."""

    rows: Rows
    time: str | None  # the name of the coordinate
    areas: Areas | None = None  # if the sites are those of a graph

    @classmethod
    def plan(
        cls,
        size: Any,
        scattered: bool,
        covariate: Any,
        time: Any,
        rng: np.random.Generator,
        graph: BYM2 | None = None,
    ) -> "Survey":
        """From the options of `simulate` that have these names."""
        if graph is None:
            data = _map(size, scattered, covariate, rng)
        else:
            data = _areas(graph, size, scattered, covariate)
        if isinstance(time, str) and time not in data.coords:
            raise DataError(
                f"time={time!r} must name a coordinate of your own covariate. Otherwise give the "
                f"number of times, as in time=5, or the times, as in time=(2001, 2002, 2005)."
            )
        if time is not None and not isinstance(time, str):
            values = _times(time)
            sites = int(np.prod(list(data.sizes.values())))
            _refuse_too_many(sites * len(values), scattered)
            data = data.assign_coords(time=("time", values))
            time = "time"
        layers = [] if time is None else [time]
        names = [name for name in (OWN, *layers) if name in data.variables]
        if graph is None:
            return cls(Rows.of(data, names, layers), time)
        rows = Rows.of(data, [str(graph.area), *names], layers, located=False)
        areas, rows = Areas(graph.area, graph.neighbours).settled(rows)
        return cls(rows, time, areas)

    def __len__(self) -> int:
        return len(self.rows.table)

    @cached_property
    def _places(self) -> tuple[Sites, np.ndarray]:
        group = np.zeros(len(self), dtype=int)
        if self.areas is None or self.areas.graph is None:
            return find_sites(self.rows.points, group)
        nowhere = np.full((len(self), 2), np.nan)
        return area_sites(self.areas.graph, self.areas.find(self.rows.table), group, nowhere)

    @property
    def sites(self) -> Sites:
        return self._places[0]

    @property
    def site(self) -> np.ndarray:
        """Each row's site."""
        return self._places[1]

    @cached_property
    def times(self) -> Times | None:
        if self.time is None:
            return None
        return Times.read(self.rows.table[self.time], self.time, self.rows.locate)

    def visits(self) -> tuple[Visits, np.ndarray]:
        """The distinct visits, and each row's."""
        if self.times is None:
            return Visits.once(self.sites), self.site
        count = len(self.times.values)
        keys, visit = np.unique(self.site * count + self.times.codes, return_inverse=True)
        return Visits(self.sites, keys // count, keys % count, self.times.steps), visit

    def label(
        self, name: str, block_size: float, observers: int, rng: np.random.Generator
    ) -> np.ndarray:
        """Each row's level of one of the `LABELS`, counted from 0."""
        check_choice("label", name, LABELS)
        if name == "observer":
            check_count("observers", observers, 2)
            return rng.permutation(len(self)) % observers
        if name == "time":
            return self._required_times().codes
        if name == "block":
            if not block_size > 0:
                raise DataError(f"block_size must be above 0; got {block_size!r}.")
            keys = self._blocks(block_size)
        elif self.sites.lattice is None:
            raise DataError(f'Scattered sites and areas have no {name}. Use "block", or a lattice.')
        else:
            keys = self.sites.lattice.index[:, [("col", "row").index(name)]]
        codes = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
        if codes.max() == 0:
            raise DataError(f"The map has a single {name}. Use a larger size, or smaller blocks.")
        return codes[self.site]

    def _blocks(self, side: float) -> np.ndarray:
        """For each site, a row that tells its block."""
        sites = self.sites
        if sites.graph is not None:
            return sites.graph.patches(side**2)[sites.area, None]
        corner = sites.xy.min(axis=0) - sites.spacing / 2
        return (sites.xy - corner) // side

    def covariate(
        self, kind: Any, reach: float, labels: dict[str, np.ndarray], rng: np.random.Generator
    ) -> np.ndarray:
        """Its value at each row. `reach` is the range of a smooth or patchy one."""
        if not isinstance(kind, str):
            return as_numbers(self.rows.table[OWN], "covariate", self.rows.locate)
        check_choice("kind of covariate", kind, COVARIATES)
        if kind in LABELS:  # a treatment, given to half of the levels
            treated = rng.permutation(labels[kind].max() + 1) % 2
            return treated[labels[kind]].astype(float)
        if kind == "trend":
            times = self._required_times()
            return _from_minus_one_to_one(times.values)[times.codes]
        if kind == "noise":
            values = rng.integers(0, 2, len(self.sites))
        elif kind in ("gradient", "half"):
            self.sites.require_positions(f"covariate={kind!r}")
            axis = 0 if self.sites.sides[0] > 0 else 1
            along = _from_minus_one_to_one(self.sites.xy[:, axis])
            values = along if kind == "gradient" else along > 0
        else:
            kernel = kernel_of(Exponential(range=reach))
            if self.sites.graph is None:
                field = draw_field(self.sites, kernel, rng)
            else:
                field = draw_matern(self.sites.graph, kernel.ranges[0], rng)
            values = field if kind == "smooth" else field > np.median(field)
        return values[self.site].astype(float)

    def _required_times(self) -> Times:
        if self.times is None:
            raise DataError("There is only one survey. Give the number of times, as in time=5.")
        return self.times


def whole_pair(name: str, value: Any) -> tuple[int, int]:
    """An option that is two whole numbers, or one that stands for both."""
    first, second = value if np.shape(value) == (2,) else (value, value)
    check_count(name, first)
    check_count(name, second)
    return int(first), int(second)


def _from_minus_one_to_one(values: np.ndarray) -> np.ndarray:
    return 2 * (values - values.min()) / np.ptp(values) - 1


def _times(time: Any) -> np.ndarray:
    if np.ndim(time) == 0:
        check_count("time", time, 2)
        return np.arange(1, time + 1)
    values = np.asarray(time)
    if values.ndim != 1 or len(np.unique(values)) < max(len(values), 2):
        raise DataError(f"time must be a number, or two or more times that differ; got {time!r}.")
    return values


def _map(size: Any, scattered: bool, covariate: Any, rng: np.random.Generator) -> xr.Dataset:
    """The sites, with the user's own covariate if there is one."""
    if isinstance(covariate, str):
        cols, rows = whole_pair("size", DEFAULT_SIZE if size is None else size)
        return _sites(cols, rows, scattered, rng)
    if size is not None or scattered:
        raise DataError("Your own covariate fixes the sites, so leave out size and scattered.")
    if isinstance(covariate, xr.DataArray):
        data = as_dataset(covariate.to_dataset(name=OWN), None)
        return data.rename({name: f"{name}_coord" for name in TAKEN & set(data.coords)})
    if np.ndim(covariate) != 2:
        raise DataError("covariate must be a name, a DataArray, or an array of (row, col).")
    values = np.asarray(covariate, dtype=float)
    rows, cols = values.shape
    return _sites(cols, rows, scattered, rng).assign({OWN: (("row", "col"), values)})


def _areas(graph: BYM2, size: Any, scattered: bool, covariate: Any) -> xr.Dataset:
    """The areas of a graph; or those that the user's own covariate names."""
    if graph.neighbours is None:
        raise DataError(
            'To simulate, qb.BYM2 needs the neighbours, as in qb.BYM2(pairs, area="district").'
        )
    if size is not None or scattered:
        raise DataError("The graph fixes the sites, so leave out size and scattered.")
    if graph.area in TAKEN:
        raise DataError(f"{graph.area!r} is a simulated variable. Give area= another name.")
    if isinstance(covariate, str):
        return xr.Dataset(coords={graph.area: np.array(graph.neighbours.names, dtype=object)})
    if isinstance(covariate, pd.Series):
        covariate = covariate.rename_axis(graph.area).to_xarray()
    if graph.area not in getattr(covariate, "coords", ()):
        raise DataError(
            f"Areas are matched by name, so your own covariate must be a Series indexed by area, "
            f"or a DataArray with the coordinate {graph.area!r}."
        )
    data = covariate.to_dataset(name=OWN)
    return data.drop_vars(TAKEN & set(data.coords))


def _sites(cols: int, rows: int, scattered: bool, rng: np.random.Generator) -> xr.Dataset:
    count = cols * rows
    if count < 2:
        raise DataError(f"size must give from 2 to {MAX_SITES:,} sites; got {count:,}.")
    _refuse_too_many(count, scattered)
    data = xr.Dataset()
    for name, side, axis in [("col", cols, "X"), ("row", rows, "Y")]:
        values = 0.5 + side * rng.random(count) if scattered else np.arange(1, side + 1)
        data.coords[name] = ("site" if scattered else name, values, {"axis": axis})
    return data


def _refuse_too_many(count: int, scattered: bool) -> None:
    if count > MAX_SITES:
        needed = count * BYTES_PER_CELL * (10 if scattered else 1)
        raise DataError(
            f"Simulating {count:,} sites would need about {needed / 1e9:.0f} GB of memory; the "
            f"limit is {MAX_SITES:,} sites, counted at every time. Use a smaller size."
        )
