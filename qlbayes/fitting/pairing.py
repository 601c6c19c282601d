"""A design's pairs of trials by distance class, and what the two of a pair have in common."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from qlbayes.fitting.graph_pairs import pairs_of
from qlbayes.linalg.priors import TermDesign
from qlbayes.model.design import Design

MOST_CELLS = 2_000_000  # in all the maps of a lattice; beyond it, listing the pairs costs less


class RowSums(NamedTuple):
    """Over each row's trials: the sum of some values, and of their squares."""

    values: np.ndarray
    squares: np.ndarray


def outcome_sums(design: Design, y: np.ndarray) -> RowSums:
    """Of the outcomes `y`, less the family's origin, so that a high level costs no digits."""
    y = y - design.family.origin
    return RowSums(y, design.family.sum_of_squares(y))


def residual_sums(design: Design, eta: np.ndarray) -> RowSums:
    """Of the Pearson residuals at the linear predictor `eta`, capped as the fit caps them."""
    residuals = design.family.pearson_residuals(design.y, design.trials, eta, capped=True)
    squares = design.trials * residuals.mean**2 + residuals.squares
    return RowSums(design.trials * residuals.mean, squares)


class PairsWithin:
    """The pairs whose two rows have the same `codes`. `classes` are the options of `Pairs`."""

    def __init__(self, design: Design, codes: np.ndarray, **classes: Any) -> None:
        self.design = design
        self.codes = codes
        self.classes = classes
        # `Pairs` pairs the sites of a group, so each code's rows become a group of their own.
        group = _crossed(design.sites.group[design.site], codes)
        self._unit = _crossed(group, design.site)
        first_row = np.unique(self._unit, return_index=True)[1]
        sites = replace(design.sites.take(design.site[first_row]), group=group[first_row])
        if group.max() > design.sites.group.max() and sites.lattice is not None:
            too_many = (group.max() + 1) * sites.lattice.cells > MOST_CELLS
            sites = replace(sites, lattice=None) if too_many else sites
        trials = np.bincount(self._unit, design.trials)
        self.pairs = pairs_of(sites, trials, **classes)
        # Where only a sample of sites is paired, this is an estimate.
        self.count = self.pairs.count * trials.sum() / trials[self.pairs.anchors].sum()

    @classmethod
    def at_any_time(cls, design: Design, **classes: Any) -> "PairsWithin":
        return cls(design, np.zeros(design.n_obs, dtype=int), **classes)

    @classmethod
    def at_one_time(cls, design: Design, **classes: Any) -> "PairsWithin":
        """In a single survey these are all pairs."""
        everything = cls.at_any_time(design, **classes)
        return everything if design.times is None else everything.sharing(design.times.codes)

    def sharing(self, codes: np.ndarray) -> "PairsWithin":
        """Those of these pairs that also have the same `codes`, in the same classes."""
        crossed = _crossed(self.codes, codes)
        if crossed.max() == self.codes.max():
            return self
        classes = self.classes | {"bins": self.pairs.edges, "max_distance": None}
        return PairsWithin(self.design, crossed, **classes)

    def share(self, codes: np.ndarray) -> np.ndarray:
        """By class, the share of these pairs that have the same `codes`."""
        return np.minimum(self.sharing(codes).count / np.maximum(self.count, 1), 1)

    def semivariance(self, sums: RowSums) -> np.ndarray:
        """By class, half the mean squared difference; NaN if it has no pair."""
        values = np.bincount(self._unit, sums.values)
        return self.pairs.semivariance(values, np.bincount(self._unit, sums.squares))

    def mean_product(self, values: np.ndarray) -> np.ndarray:
        """By class, the mean product of two rows' values, if each row is one trial."""
        sums = np.bincount(self._unit, values)
        total = self.pairs.total(sums, sums, np.bincount(self._unit, values**2))
        return total / np.maximum(self.pairs.count, 1)

    def average(self, function: Callable[[np.ndarray, np.ndarray], np.ndarray]) -> np.ndarray:
        """By class, the mean of a function of the lag."""
        return self.pairs.average(function)


def products_within_levels(Z: TermDesign) -> np.ndarray:
    """The mean of ``z_i z_j'`` over the pairs of rows that share a level.

    Times the covariance of a level's coefficients, and summed, it is the covariance that the term
    gives such a pair: a random slope on a centred covariate gives almost none.
    """
    rows = np.bincount(Z.codes)
    if rows.max() == 1:  # only the trials of one row share a level
        return Z.columns.T @ Z.columns / len(Z.codes)
    sums = np.column_stack([np.bincount(Z.codes, column) for column in Z.columns.T])
    return (sums.T @ sums - Z.columns.T @ Z.columns) / (rows @ (rows - 1))


def _crossed(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """A code for each combination of two codes, in order of the first and counted from 0."""
    return np.unique(first.astype(np.int64) * (second.max() + 1) + second, return_inverse=True)[1]
