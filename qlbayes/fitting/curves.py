"""The result of ``effects``: average responses along a covariate, with the raw data to draw."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.rows import writable
from qlbayes.data.values import find_name
from qlbayes.errors import check_choice, warn
from qlbayes.fitting.core import Core
from qlbayes.fitting.covariate import By, Covariate, Values
from qlbayes.fitting.effects import COLUMNS, Setting, local_average_draws, summarise_curve
from qlbayes.model.design import Design

BINS = 10  # of the raw data beneath a curve
RUG = 200  # marks along the foot of a plot


def effect_curves(
    name: str,
    values: Values,
    by: By,
    level: float,
    cores: Sequence[Core],
    kind: str = "population",
) -> xr.Dataset:
    """The result of ``effects``, from its arguments. Several fits lie along ``estimator``."""
    check_choice("kind of average", kind, ["population", "local"])
    curves = Curves.of(cores[0].design, name, values, by)
    lines = list(curves.settings())
    fits = [core.kind for core in cores]

    def averages(local: bool) -> np.ndarray:
        return np.array([_averages(core, lines, local, level) for core in cores])

    result = curves.dataset(averages(kind == "local"), fits, level).assign_attrs(average=kind)
    doubts = [core.doubt_of_population for core in cores] if kind == "population" else []
    if any(doubts):
        local = curves.dataset(averages(True), fits, level)
        result = result.assign({f"local_{name}": local[name] for name in COLUMNS})
        result.attrs["doubt"] = next(filter(None, doubts))
    return result


def warned(curves: xr.Dataset) -> xr.Dataset:
    """The same, after a warning if the population's level is in doubt."""
    if "doubt" in curves.attrs:
        warn(
            f"{curves.attrs['doubt']} The average over this map is better known: ask for "
            f'kind="local". It is added here as local_mean, and the plot shows it.'
        )
    return curves


def _averages(
    core: Core, lines: list[list[Setting]], local: bool, level: float
) -> list[np.ndarray]:
    """For each curve, the `COLUMNS` as (setting, column)."""
    if local and core.has_latent_terms:
        return [summarise_curve(draws, level) for draws in local_average_draws(core, lines)]
    return [core.average_response(line, level) for line in lines]


@dataclass(frozen=True)
class Curves:
    """A checked request for effect curves: along one covariate, for each value of another."""

    design: Design
    along: Covariate
    values: list[Any]
    by: Covariate | None
    strata: list[Any]  # the values of `by`

    @classmethod
    def of(cls, design: Design, name: str, values: Values, by: By) -> "Curves":
        """From the arguments of ``effects``."""
        along = Covariate.find(design, name)
        points = along.curve_values() if values is None else along.checked(values)
        return cls(design, along, points, *along.strata(design, by))

    def settings(self) -> Iterator[list[Setting]]:
        """For each curve, the setting at each of its points."""
        for stratum in self.strata:
            fixed = {self.by.name: stratum} if self.by else {}
            yield [{self.along.name: value, **fixed} for value in self.values]

    def dataset(self, numbers: np.ndarray, fits: list[str], level: float) -> xr.Dataset:
        """The result, from `numbers` as (fit, curve, setting, column)."""
        along = _dimension(self.along)
        variable = self.design.data[find_name(self.along.name, self.design.data.variables)]
        units = {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
        coords: dict[str, Any] = {"estimator": fits}
        attrs = {"kind": "effects", "fit": fits[0], "level": level, "along": along}
        if self.by:
            coords[_dimension(self.by)] = self.strata
            attrs["by"] = _dimension(self.by)
        else:
            numbers = numbers[:, 0]
        coords[along] = (along, self.values, units)
        columns = {name: (list(coords), numbers[..., k]) for k, name in enumerate(COLUMNS)}
        attrs |= {"event": self.design.event, "mean_name": self.design.family.words.mean}
        attrs["discrete"] = int(self._at_levels())  # NetCDF has no booleans
        result = xr.Dataset(columns, coords, attrs | self._raw_data())
        return result if len(fits) > 1 else result.isel(estimator=0, drop=True)

    def _at_levels(self) -> bool:
        along = self.along
        return along.is_factor or (along.discrete and set(self.values) <= set(along.distinct))

    def _raw_data(self) -> dict[str, Any]:
        """For the plot: the observed mean in bins of the covariate, and a rug of its values."""
        design = self.design
        x = self.along.column
        exposure = design.family.exposure(design.trials, design.offset)
        rows = pd.DataFrame({"y": design.y, "exposure": exposure, "by": self._stratum_of_rows()})
        if self._at_levels():
            as_given = {value: str(value) for value in self.values}
            rows["at"] = rows["bin"] = x.astype(object).map(as_given).to_numpy()
            rug = {}
        else:
            rows["at"] = x.to_numpy(float)
            bins = max(3, BINS // len(self.strata))
            rows["bin"] = np.ceil(bins * rows.groupby("by")["at"].rank(pct=True))
            rug = {"rug": np.unique(np.quantile(x, np.linspace(0, 1, RUG), method="inverted_cdf"))}
        groups = rows.groupby(["by", "bin"])
        at = groups["at"].first() if self._at_levels() else groups["at"].mean()
        return rug | {
            "observed_at": at.tolist(),
            "observed_mean": (groups["y"].sum() / groups["exposure"].sum()).to_numpy(),
            "observed_rows": groups.size().to_numpy(),
            "observed_by": at.index.get_level_values("by").tolist(),
        }

    def _stratum_of_rows(self) -> Any:
        """The curve that each row is drawn with: that of its level, or of the nearest value."""
        if self.by is None:
            return "all"
        names = [str(stratum) for stratum in self.strata]
        if self.by.is_factor:
            return self.by.column.astype(object).map(dict(zip(self.strata, names))).to_numpy()
        gaps = np.abs(self.by.column.to_numpy(float)[:, None] - self.strata)
        return np.array(names)[gaps.argmin(axis=1)]


def _dimension(covariate: Covariate) -> str:
    """Its name in the result, where some names are taken."""
    name = writable(covariate.name)
    return f"{name}_coord" if name in (*COLUMNS, "estimator") else name
