"""Empirical semivariograms as Datasets, beside the one that a fitted model implies."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.errors import DataError
from qlbayes.fitting.pairing import PairsWithin, RowSums
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation, kernel_of
from qlbayes.spatial.kernel import Kernel

# Pairs across times are all pairs less those at one time. Where both are samples, a difference
# under this share of them is mostly noise.
LEAST_ACROSS = 0.1


@dataclass(frozen=True)
class Shared:
    """A covariance that two trials have if their rows have the same `codes`."""

    covariance: float
    codes: np.ndarray


@dataclass(frozen=True)
class Dependence:
    """A fitted model of the trials' covariance. The semivariance is `variance` less that."""

    variance: float
    field: float  # the covariance that the field gives at one place and time
    kernel: Kernel | None
    site_noise: float
    effects: Sequence[Shared]
    description: str

    @classmethod
    def of(cls, correlation: Correlation, variance: float) -> "Dependence":
        """That of a correlation with every value given, and no other component."""
        nugget = correlation.nugget or 0
        return cls(
            variance=variance,
            field=variance * (1 - nugget),
            kernel=None if nugget == 1 else kernel_of(correlation),
            site_noise=variance * nugget * (correlation.site_share or 0),
            effects=[],
            description=repr(correlation),
        )

    def covariance(self, pairs: PairsWithin, field_kept: float = 1) -> np.ndarray:
        """Its mean in each class, for pairs whose fields are correlated in time by `field_kept`."""
        total = self.site_noise * pairs.average(lambda dx, dy: 1.0 * ((dx == 0) & (dy == 0)))
        if self.kernel is not None:
            total += field_kept * self.field * pairs.average(self.kernel)
        for effect in self.effects:
            total += effect.covariance * pairs.share(effect.codes)
        return total


def semivariogram(
    design: Design,
    sums: RowSums,
    *,
    of: str,
    fitted: Dependence | None = None,
    directions: Sequence[float] | None = None,
    tolerance: float = 22.5,
    **classes: Any,
) -> xr.Dataset:
    """The semivariogram of pairs at one time, as `qb.variogram` returns it.

    `of` names the values in `sums`, and `classes` are the options of `Pairs`.
    """
    cones = [None] if directions is None else [(angle, tolerance) for angle in directions]
    parts = []
    for cone in cones:
        everything = PairsWithin.at_any_time(design, direction=cone, **classes)
        pairs = everything if design.times is None else everything.sharing(design.times.codes)
        part = {"semivariance": pairs.semivariance(sums), "pairs": pairs.pairs.distinct}
        if fitted is not None:
            part["fitted"] = fitted.variance - fitted.covariance(pairs)
        counted = pairs
        if design.times is not None and cone is None:
            part |= _across_times(everything, pairs, sums, fitted)
            counted = everything
        part["distance"] = np.where(counted.count > 0, counted.pairs.distance, np.nan)
        part["weight"] = counted.pairs.distinct
        parts.append(xr.Dataset({name: ("lag", values) for name, values in part.items()}))

    result = xr.concat(parts, "direction")
    lag = result["distance"].weighted(result["weight"]).mean("direction").values
    result = result.drop_vars("weight").assign_coords(lag=("lag", lag, {"units": design.units}))
    result = result.isel(lag=np.isfinite(lag))
    if not result.sizes["lag"]:
        raise DataError("No pair of sites falls in any class. Raise max_distance or tolerance.")
    if directions is None:
        result = result.isel(direction=0).drop_vars("distance")
    else:
        result.coords["direction"] = list(directions)
    result.attrs = {"kind": "variogram", "of": of, "sites_paired": len(everything.pairs.anchors)}
    if fitted is not None:
        result.attrs |= {"model": fitted.description, "sill": fitted.variance}
    return result


def _across_times(
    everything: PairsWithin, at_one_time: PairsWithin, sums: RowSums, fitted: Dependence | None
) -> dict[str, np.ndarray]:
    """The same columns for pairs at different times. They lie higher by what does not last."""
    count = everything.count - at_one_time.count
    count = np.where(count > LEAST_ACROSS * everything.count, count, np.nan)

    def of_the_rest(mean_of_all: np.ndarray, mean_at_one_time: np.ndarray) -> np.ndarray:
        at_one = at_one_time.count * np.nan_to_num(mean_at_one_time)
        return (everything.count * mean_of_all - at_one) / count

    observed = of_the_rest(everything.semivariance(sums), at_one_time.semivariance(sums))
    columns = {
        "semivariance_across_times": observed,
        "pairs_across_times": np.rint(np.nan_to_num(count) / 2).astype(np.int64),
    }
    if fitted is not None:
        kept = 1 if fitted.kernel is None else _kept_across_times(everything.design, fitted.kernel)
        covariances = fitted.covariance(everything, kept), fitted.covariance(at_one_time, kept)
        columns["fitted_across_times"] = fitted.variance - of_the_rest(*covariances)
    return columns


def _kept_across_times(design: Design, kernel: Kernel) -> float:
    """The field's correlation in time, averaged over all pairs of trials at different times."""
    visits = design.visits
    trials = np.bincount(visits.time, design.visit_trials)
    first, second = np.triu_indices(len(trials), 1)
    kept = kernel.over_time(visits.steps[first] - visits.steps[second])
    return float(np.average(kept, weights=trials[first] * trials[second]))
