"""What follows from the draws: predictions, replicated maps and implied correlations."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr
from scipy import special

from qlbayes.model.design import Design
from qlbayes.model.families import find_family
from qlbayes.model.marginal import outcome_correlation
from qlbayes.model.targets import Targets
from qlbayes.spatial.correlation import Correlation, kernel_of, with_ranges
from qlbayes.spatial.kriging import Points, krige
from qlbayes.spatial.pairs import Pairs

CHUNK = 4000  # rows at a time, so that memory is not draws times cells


@dataclass(frozen=True)
class Draws:
    """Joint draws, with the chains laid end to end."""

    model: Correlation  # with its unknowns still open
    beta: np.ndarray
    sd: np.ndarray
    ranges: np.ndarray
    nugget: np.ndarray
    field: np.ndarray | None

    @classmethod
    def of(
        cls, group: xr.Dataset, model: Correlation, ranges: list[str], field: Any = None
    ) -> "Draws":
        count = group.sizes["chain"] * group.sizes["draw"]

        def flat(name: str, default: Any) -> np.ndarray:
            return group[name].values.ravel() if name in group else np.full(count, default)

        return cls(
            model,
            group["beta"].values.reshape(count, -1),
            flat("field_sd", 0.0),
            np.reshape([flat(name, None) for name in ranges], (-1, count)).T,
            flat("nugget", model.nugget),
            None if field is None else field.values.reshape(count, -1),
        )

    def correlation(self, which: Any) -> Correlation:
        """The field's correlation in one draw, or typical of several."""
        model = with_ranges(self.model, np.exp(np.log(np.atleast_2d(self.ranges[which])).mean(0)))
        return (
            model if model.nugget is not None else model.replace(nugget=np.mean(self.nugget[which]))
        )

    def alike(self, splits: int = 5) -> list[np.ndarray]:
        """Sets of draws with similar ranges and nuggets, which can share kriging weights."""
        keys = np.column_stack([np.log(self.ranges), np.log(self.nugget + 0.05)])
        sets = [np.arange(len(keys))]
        for _ in range(splits if np.ptp(keys, axis=0).any() else 0):
            ordered = [
                s[np.argsort(keys[s, keys[s].std(axis=0).argmax()], kind="stable")] for s in sets
            ]
            sets = [half for s in ordered for half in np.array_split(s, 2) if len(half)]
        return sets

    def population(self, X: np.ndarray, offset: np.ndarray) -> np.ndarray:
        """The population-average probability, as (draw, row)."""
        rows, which = np.unique(np.column_stack([X, offset]), axis=0, return_inverse=True)
        logits = [
            find_family("binomial").marginal(rows @ np.append(b, 1), s)
            for b, s in zip(self.beta, self.sd)
        ]
        return special.expit(logits)[:, which.ravel()]

    def average_risk(self, X: np.ndarray, offset: np.ndarray, weights: np.ndarray) -> np.ndarray:
        """Its weighted mean over the rows, for each draw."""
        parts = (slice(start, start + CHUNK) for start in range(0, len(X), CHUNK))
        return np.sum([self.population(X[s], offset[s]) @ weights[s] for s in parts], axis=0)


def predict(
    design: Design, draws: Draws, targets: Targets, local: bool, level: float
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    parts, local = [], local and draws.field is not None
    for start in range(0, len(targets.rows), CHUNK):
        part = slice(start, start + CHUNK)
        X, offset, extra = targets.X[part], targets.offset[part], {}
        if local:
            field = _field_at(
                design, draws, targets.xy[part], targets.group[part], targets.site[part]
            )
            p = special.expit(draws.beta @ X.T + offset + field)
            extra = {"field": field.mean(axis=0), "field_sd": field.std(axis=0)}
        else:
            p = draws.population(X, offset)
        lower, upper = np.quantile(p, [(1 - level) / 2, (1 + level) / 2], axis=0)
        parts.append(
            {"probability": p.mean(0), "sd": p.std(0), "lower": lower, "upper": upper, **extra}
        )
    description = "the population average, which ignores the neighbours"
    if local:
        description = "the local value, which includes the posterior field"
    columns = {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
    return columns, {"description": description}


def _field_at(
    design: Design, draws: Draws, xy: np.ndarray, group: np.ndarray, site: np.ndarray
) -> np.ndarray:
    """Draws of the field at each point; right for one point at a time, not jointly."""
    assert draws.field is not None
    field, new = draws.field[:, site].astype(float), np.flatnonzero(site < 0)
    # Evenly spread normal quantiles stand in for random numbers, so that no seed is needed.
    count = len(field)
    noise = special.ndtri((np.argsort(np.arange(count) * 0.6180339887 % 1) + 0.5) / count)
    for some in draws.alike() if len(new) else ():
        model = draws.correlation(some)
        nugget = np.full(len(design.sites), model.nugget)
        points = Points(xy[new], group[new], np.zeros(len(new)))
        mean, left = krige(
            design.visits, kernel_of(model), 1 - nugget[0], nugget, draws.field[some].T, points
        )
        spread = np.outer(draws.sd[some] * noise[some], np.sqrt(left + nugget[0]))
        field[np.ix_(some, new)] = mean.T + spread
    return field


def implied_correlogram(design: Design, draws: Draws, pairs: Pairs) -> np.ndarray:
    """The correlation of the outcomes in each distance class, as (draw, class)."""
    result, grid = [], np.linspace(0, 1, 101)
    for k in range(0, len(draws.sd), max(len(draws.sd) // 200, 1)):
        eta = design.X @ draws.beta[k] + design.offset
        eta = np.quantile(
            eta, (np.arange(20) + 0.5) / 20, weights=design.trials, method="inverted_cdf"
        )
        curve, model = (
            outcome_correlation(design.family, eta, draws.sd[k], grid),
            draws.correlation(k),
        )

        def at(
            dx: np.ndarray, dy: np.ndarray, model: Correlation = model, curve: np.ndarray = curve
        ) -> np.ndarray:
            return np.interp(np.where((dx == 0) & (dy == 0), 1, model(dx, dy)), grid, curve)

        result.append(pairs.average(at))
    return np.array(result)
