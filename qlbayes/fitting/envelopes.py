"""Global envelope tests of residuals (Myllymäki et al. 2017).

Each test draws a curve from the residuals, and the same curve from replicates that follow the
model. The envelope holds `level` of the replicates' curves *whole*. So the observed curve leaves it
somewhere just if the test rejects, and the picture shows where.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, TypeAlias

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.data.sites import Sites
from qlbayes.data.values import label
from qlbayes.fitting.multiplicity import simultaneous_band
from qlbayes.fitting.pairing import PairsWithin
from qlbayes.model.design import Design
from qlbayes.spatial.pairs import REACHES_ACROSS

REPLICATES = 999
MANY_ROWS = 20_000  # beyond so many, replicates are dear and these have to do:
FEWER_REPLICATES = 199
ORDER_STATISTICS = 60  # of the quantile-quantile curve, evenly spaced in normal scores
FEW_VALUES = 10  # a number with no more values gets a mean at each, as a factor does
BINS = 100  # of equal counts, into which rows are pooled before they are smoothed
CURVE_POINTS = 25
RANK_BANDWIDTH = 0.1  # as a share of the rows; it follows a curve with about three turns
# In log odds. Leaving a row out moves its prediction away from its own outcome, so a smoother
# that told nearly equal predictions apart would show a false pattern.
CALIBRATION_BANDWIDTH = 0.5
FIRST_LIMIT = 1.5  # spacings: on a lattice, the first class of distance has the eight neighbours
WIDENING = 1.6  # from each class's limit to the next
LEAST_CLASSES = 3
SITES_WITH_LONG_LAGS = 500  # with more, the correlogram stops sooner, so that pairs grow linearly

Curve: TypeAlias = Callable[[np.ndarray], np.ndarray]  # from a value for each row


class Envelope(NamedTuple):
    curve: pd.DataFrame  # x, observed, lower, upper
    p: float


@dataclass(frozen=True)
class EnvelopeTests:
    """The tests of one set of residuals `z`, which under the model are independent normals."""

    z: np.ndarray
    level: float
    rng: np.random.Generator

    def normality(self) -> Envelope:
        """Some order statistics, against their expected values."""
        n = len(self.z)
        expected = special.ndtri((np.arange(1, n + 1) - 0.375) / (n + 0.25))  # Blom's positions
        evenly = np.linspace(expected[0], expected[-1], ORDER_STATISTICS)
        ranks = np.unique(np.searchsorted(expected, evenly).clip(max=n - 1))
        # The gaps between uniform order statistics are gamma variables, scaled to add up to 1.
        gaps = self.rng.gamma(np.diff([-1, *ranks, n]), size=(REPLICATES, len(ranks) + 1))
        uniform = gaps.cumsum(axis=1)[:, :-1] / gaps.sum(axis=1, keepdims=True)
        return self._envelope(expected[ranks], np.sort(self.z)[ranks], special.ndtri(uniform))

    def trend(self, column: pd.Series) -> Envelope:
        """The mean residual at each level, or smoothed along a number. Empty rows are skipped."""
        known = column.notna().to_numpy()
        column, z = column[known], self.z[known]
        if is_continuous(column):
            ranks = column.rank(pct=True).to_numpy()
            smooth = _smoother(ranks, np.linspace(0, 1, CURVE_POINTS), RANK_BANDWIDTH)
            return self._against_permutations(smooth(column.to_numpy(float)), smooth, z)
        codes, levels = pd.factorize(column, sort=True)
        counts = np.bincount(codes)
        names = [label(level) for level in levels]
        return self._against_permutations(names, lambda z: np.bincount(codes, z) / counts, z)

    def correlogram(self, design: Design) -> Envelope:
        """Moran's I between rows of one time: by distance, or for areas by steps on their graph."""
        one_trial_a_row = replace(design, trials=np.ones(design.n_obs))
        pairs = PairsWithin.at_one_time(one_trial_a_row, bins=_class_limits(design.sites))
        filled = pairs.count > 0
        z = (self.z - self.z.mean()) / self.z.std()
        lags = pairs.pairs.distance[filled]
        return self._against_permutations(lags, lambda z: pairs.mean_product(z)[filled], z)

    def calibration(self, y: np.ndarray, held_out: np.ndarray) -> Envelope:
        """The smoothed share of events, against probabilities that were predicted without them."""
        log_odds = special.logit(held_out.clip(1e-9, 1 - 1e-9))
        low, high = np.quantile(log_odds, [0.01, 0.99])
        centres = np.linspace(low, high, CURVE_POINTS)
        smooth = _smoother(log_odds, centres, CALIBRATION_BANDWIDTH)
        outcomes = (self.rng.random(len(y)) < held_out for _ in self._replicates())
        return self._envelope(smooth(held_out), smooth(y), np.array([smooth(y) for y in outcomes]))

    def _replicates(self) -> range:
        return range(REPLICATES if len(self.z) <= MANY_ROWS else FEWER_REPLICATES)

    def _against_permutations(self, x: Any, curve: Curve, z: np.ndarray) -> Envelope:
        """Shuffled residuals keep their distribution, so a wrong family raises no alarm here."""
        shuffled = [curve(self.rng.permutation(z)) for _ in self._replicates()]
        return self._envelope(x, curve(z), np.array(shuffled))

    def _envelope(self, x: Any, observed: np.ndarray, replicated: np.ndarray) -> Envelope:
        # The observed curve counts as one of the replicates, which makes the test exact.
        gaps = np.vstack([observed, replicated]) - observed
        band = simultaneous_band(gaps, self.level)
        columns = {"lower": observed + band.lower, "upper": observed + band.upper}
        return Envelope(pd.DataFrame({"x": x, "observed": observed, **columns}), band.p.min())


def _class_limits(sites: Sites) -> list[float] | None:
    """Classes of distance, wider than those of a variogram: a test gains power from pairs."""
    if sites.graph is not None:
        return None
    reach = sites.extent / REACHES_ACROSS
    if sites.lattice is None:
        reach *= min(1, np.sqrt(SITES_WITH_LONG_LAGS / len(sites)))
    first = FIRST_LIMIT * sites.spacing
    count = max(int(np.log(reach / first) / np.log(WIDENING)) + 1, LEAST_CLASSES)
    return [0, *(first * WIDENING ** np.arange(count))]


def is_continuous(column: pd.Series) -> bool:
    return column.dtype.kind in "iuf" and column.nunique() > FEW_VALUES


def _smoother(position: np.ndarray, centres: np.ndarray, bandwidth: float) -> Curve:
    """Gives the mean of some values about each centre, under a Gaussian kernel."""
    edges = np.quantile(position, np.arange(1, BINS) / BINS)
    bins = np.unique(np.searchsorted(edges, position), return_inverse=True)[1]
    counts = np.bincount(bins)
    distances = (np.bincount(bins, position) / counts - centres[:, None]) / bandwidth
    weights = special.softmax(-(distances**2) / 2, axis=1)
    weights /= (weights @ counts)[:, None]
    return lambda values: weights @ np.bincount(bins, values)
