"""``broad(x)``: the broad-scale part of a covariate, as a surface over the map.

The surface is learned once, from the fit's rows. A new row takes its value from its place alone.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qlbayes.data.sites import Sites
from qlbayes.data.values import Locate
from qlbayes.errors import DataError, warn
from qlbayes.formula.expressions import Expression
from qlbayes.formula.parse import Formula
from qlbayes.linalg.graph_smoothing import GraphSmoother
from qlbayes.model.times import Times
from qlbayes.spatial.smoothing import DistanceSmoother, Places, Smoother, Surface

# The share of a covariate's variance that its surface leaves. Below the first, the standard error
# of the fine-scale effect is some ten times that of a plain slope; below the second, what is left
# is the smoother's own error.
LITTLE_FINE_SHARE = 1e-2
NO_FINE_SHARE = 1e-3
# A local mean blurs more than a kriged surface does, and leaves up to this share of a smooth field.
BLURRED_SHARE = 0.03


def smoother_of(
    sites: Sites, site: np.ndarray, times: Times | None, trials: np.ndarray
) -> Smoother | None:
    """How values at these rows are smoothed; None if there is no map."""
    time = np.zeros(len(site), dtype=np.int64) if times is None else times.codes
    if sites.graph is not None and len(sites.graph.pairs):
        return GraphSmoother(sites.graph, sites, site, time, trials)
    if not sites.located or sites.extent == 0:
        return None
    return DistanceSmoother(sites, site, time, trials)


@dataclass(frozen=True)
class BroadParts:
    """The surface of each ``broad()`` in a formula, by its text."""

    surfaces: dict[str, Surface]
    fitted: pd.DataFrame  # their values at the fit's rows, under those rows' index

    @classmethod
    def learn(
        cls, formula: Formula, covariates: pd.DataFrame, smoother: Smoother | None, locate: Locate
    ) -> "BroadParts":
        surfaces, fitted = {}, {}
        for part in formula.broad:
            if smoother is None:
                raise DataError(f"{part.text} smooths over a map, so it needs coords=.")
            values = numbers_of(part.covariate, covariates, locate)
            surfaces[part.text] = smoother.surface(values, part.range)
            fitted[part.text] = surfaces[part.text](smoother.places)
            _check_fine_part(part.text, part.covariate.name, values, fitted[part.text])
        return cls(surfaces, pd.DataFrame(fitted, covariates.index))

    def beside(self, table: pd.DataFrame) -> pd.DataFrame:
        """Some of the fit's rows, with a column for each surface."""
        return table.join(self.fitted) if self.surfaces else table

    def at(self, places: Places) -> dict[str, np.ndarray]:
        return {text: surface(places) for text, surface in self.surfaces.items()}


def numbers_of(covariate: Expression, covariates: pd.DataFrame, locate: Locate) -> np.ndarray:
    """What is smoothed: a number, or for a factor of two levels whether it has the second."""
    values = covariate.evaluate(covariates, {}, locate)
    values = getattr(values, "__wrapped__", values)
    if np.shape(values) != (len(covariates),):
        raise DataError(f"broad() takes one number for each row, and {covariate.name} has several.")
    column = pd.Series(values)
    if column.dtype.kind not in "biuf":
        levels = column.astype("category").cat.remove_unused_categories().cat
        if len(levels.categories) > 2:
            raise DataError(
                f"broad() takes a number or a factor of two levels, and {covariate.name} has "
                f"{len(levels.categories)}. Write one for each level but the first, as in "
                f"broad({covariate.name} == {str(levels.categories[1])!r})."
            )
        column = levels.codes
    numbers = column.to_numpy(float)
    if not np.isfinite(numbers).all():
        raise DataError(
            f"{covariate.name} is infinite or undefined at {locate(~np.isfinite(numbers))}. Change "
            f"the transform (log needs values above 0), or correct those rows."
        )
    return numbers


def fine_share(values: np.ndarray, broad: np.ndarray) -> float:
    """The share of the variance of `values` that a regression on their `broad` part leaves."""
    values, broad = values - values.mean(), broad - broad.mean()
    if (scale := (values @ values) * (broad @ broad)) == 0:
        return float(values.any())
    return float(1 - (values @ broad) ** 2 / scale)


def varies_within(values: np.ndarray, local_mean: np.ndarray) -> bool:
    """Whether a covariate has variation on a finer scale than that of its local mean."""
    return fine_share(values, local_mean) > BLURRED_SHARE


def _check_fine_part(text: str, name: str, values: np.ndarray, broad: np.ndarray) -> None:
    share = fine_share(values, broad)
    if share < NO_FINE_SHARE:
        raise DataError(
            f"{name} has no fine-scale variation: it is so smooth that {text} is all but {name} "
            f"itself, and their effects cannot be told apart. Remove {text}, or give it a range= "
            f"so long that some of {name} is left."
        )
    if share < LITTLE_FINE_SHARE:
        warn(
            f"{name} has little fine-scale variation: {text} leaves only {share:.1%} of its "
            f"variance. So its fine-scale effect is poorly determined."
        )
