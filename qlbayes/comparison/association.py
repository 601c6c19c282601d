"""The paper's own question: are two yes/no maps associated?"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import special

from qlbayes.comparison.random_shift import random_shift_test
from qlbayes.data.dataset import Coords, Data, as_dataset, select
from qlbayes.data.values import as_response, find_name
from qlbayes.display import Block, Shown
from qlbayes.errors import DataError, FitError, warn
from qlbayes.fitting.checks import check_lines
from qlbayes.fitting.describe import describe
from qlbayes.formula.quoting import backticked
from qlbayes.model.design import Design, Roles, make_design
from qlbayes.ql.fit import fit_design
from qlbayes.spatial.correlation import Correlation, as_correlation
from qlbayes.spatial.pairs import Bins, Pairs

DIRECTIONS = {1.0: "positive", -1.0: "negative", 0.0: "none"}
FEWEST_SHIFTS = 100  # with fewer, p cannot reach 0.01


class Result(NamedTuple):
    """A row of `Association.summary`; empty for a test that has no result."""

    chi2: float = np.nan
    statistic: float = np.nan
    df: float = np.nan
    p: float = np.nan
    log_odds_ratio: float = np.nan


@dataclass(frozen=True, repr=False, eq=False)
class Association(Shown):
    """The 2 x 2 ``table``, the ``direction``, and Dutilleul's effective sample size."""

    table: pd.DataFrame
    direction: str
    effective_n: float
    _tests: pd.DataFrame
    _about: str  # the data, in words
    _notes: list[str]

    def summary(self) -> pd.DataFrame:
        """The five tests.

        Returns
        -------
        pandas.DataFrame
            For "pearson", "dutilleul", "lin-clayton", "reml" and "random-shift": ``chi2`` (the
            statistic on the χ² scale), the ``statistic`` that is tested (χ² where ``df`` is
            infinite, otherwise F on 1 and ``df``), ``p``, ``log_odds_ratio`` and ``direction``.
            The random-shift test ranks its statistic among those of shifted maps, so it has no
            ``df``.

        Examples
        --------
        >>> list(qb.association(woods, "maple", "hickory").summary().index)
        ['pearson', 'dutilleul', 'lin-clayton', 'reml', 'random-shift']
        """
        return self._tests.copy()

    def _blocks(self) -> list[Block]:
        first = self.table.index.name
        second = self.table.columns.name
        counts = self.table.rename(
            index=lambda v: f"{first} {v}", columns=lambda v: f"{second} {v}"
        )
        return [
            f"Association of {first} and {second}: {self.direction}",
            self._about,
            counts.rename_axis(index=None, columns=None),
            self._tests,
            f"Pearson's test ignores space. Dutilleul's deflates it to {self.effective_n:.0f} "
            f"effective observations. lin-clayton is the paper's QL test, and reml the default. "
            f"random-shift slides one map over the other, and needs no model.",
            *self._notes,
        ]


def association(
    data: Data,
    response: str,
    covariate: str,
    *,
    coords: Coords = None,
    correlation: Correlation | None = None,
    groups: str | None = None,
    events: tuple[object, object] = (None, None),
    bins: Bins = None,
) -> Association:
    """Test whether two yes/no maps are associated, in five ways.

    Dutilleul's effective sample size is ``M = 1 + tr(B Rx) tr(B Ry) / tr(B Rx B Ry)``, with B the
    centring matrix and Rx, Ry filled with Moran's I by distance class. The deflated χ² is
    ``M r²``, and the test is ``F = (M - 2) r² / (1 - r²)`` on 1 and ``M - 2`` df.

    The random-shift test (Mrkvička et al. 2021) ranks the maps' covariance among those after every
    shift of up to half the map. It assumes only that each map's pattern is alike everywhere.

    Parameters
    ----------
    data, coords, groups
        As in `fit_ql`.
    response, covariate : str
        The two columns. The QL tests regress the first on the second.
    correlation : optional
        For both QL tests.
    events : pair, optional
        The value of each column that counts as "yes", if that is not obvious.
    bins : int or sequence of float, optional
        The distance classes for Moran's I, as in `variogram`.

    Returns
    -------
    Association
        With ``table``, ``direction``, ``effective_n`` and `summary`.

    Examples
    --------
    >>> result = qb.association(woods, "maple", "hickory")
    >>> result.table.to_numpy(), result.direction
    (array([[ 91, 224],
           [136, 125]]), 'negative')
    """
    model = as_correlation(correlation)
    full = as_dataset(data, coords)
    first = find_name(response, full.variables)
    second = find_name(covariate, full.variables)
    recoded, event = _as_zero_or_one(full, second, groups, events[1])
    roles = Roles(groups=groups, event=events[0])
    formula = f"{backticked(first)} ~ {backticked(second)}"
    design = make_design(formula, full.assign({second: recoded}), None, roles)

    x = design.X[:, 1]
    counts = np.bincount((2 * design.y + x).astype(int), minlength=4).reshape(2, 2)
    size = effective_size(design, x, design.y, bins)
    tests = _tests_of_table(counts, np.corrcoef(x, design.y)[0, 1] ** 2, size)
    notes = []
    for method in ("lin-clayton", "reml"):
        try:
            fit = fit_design(design, model, method, 0.95)
        except (DataError, FitError) as error:
            tests[method] = Result()
            notes.append(f"The {method} test has no result. {error}")
            warn(notes[-1])
            continue
        slope = fit.summary().iloc[1]
        squared = slope["statistic"] ** 2
        tests[method] = Result(squared, squared, slope["df"], slope["p"], slope["estimate"])
        if method == "reml" and not fit.core.passed():
            notes.append(check_lines(fit.core.checks()))
    shifted = random_shift_test(design.sites, design.site, x, design.y)
    of_table = tests["pearson"].log_odds_ratio
    tests["random-shift"] = Result(shifted.z**2, shifted.z**2, np.nan, shifted.p, of_table)
    if shifted.shifts < FEWEST_SHIFTS:
        notes.append(
            f"The map allows only {shifted.shifts} shifts, so the random-shift test cannot give a "
            f"p below {1 / shifted.shifts:.2g}."
        )

    summary = pd.DataFrame(list(tests.values()), pd.Index(tests, name="test"))
    summary["direction"] = np.sign(summary["log_odds_ratio"]).map(DIRECTIONS)
    labels = [pd.Index(["no", "yes"], name=name) for name in (first, second)]
    return Association(
        table=pd.DataFrame(counts, *labels),
        direction=summary["direction"].loc[:"reml"].dropna().iloc[-1],  # of the best estimate
        effective_n=size,
        _tests=summary,
        _about=f"{describe(design)}\nCovariate: {second} = {event}",
        _notes=notes,
    )


def _as_zero_or_one(
    data: xr.Dataset, name: str, groups: str | None, event: object
) -> tuple[xr.Variable, str]:
    """A yes/no column as 0 and 1, and in words the value that became 1."""
    rows = select(data, None, [name], [groups] if groups else [])
    column = rows.named([name])[name].dropna()
    present = column.index.to_numpy()
    try:
        yes, words = as_response(column, name, lambda bad: rows.locate(present[bad]), event)
    except DataError as error:
        raise DataError(f"{error} Here it is the second of events=(..., ...).") from None
    return rows.spread(yes, present), words


def _tests_of_table(counts: np.ndarray, r2: float, size: float) -> dict[str, Result]:
    """Pearson's and Dutilleul's tests, from the squared correlation and the effective size."""
    pearson = counts.sum() * r2
    with np.errstate(divide="ignore"):
        log_odds_ratio = float(np.log(counts).ravel() @ [1, -1, -1, 1])
        f = (size - 2) * r2 / (1 - r2)
    return {
        "pearson": Result(pearson, pearson, np.inf, special.chdtrc(1, pearson), log_odds_ratio),
        "dutilleul": Result(size * r2, f, size - 2, special.fdtrc(1, size - 2, f), log_odds_ratio),
    }


def effective_size(design: Design, x: np.ndarray, y: np.ndarray, bins: Bins) -> float:
    """``M = 1 + tr(B Rx) tr(B Ry) / tr(B Rx B Ry)`` (Dutilleul 1993), with neither R formed.

    If r holds the row sums of R, then ``tr(B R) = n - mean(r)``, and
    ``tr(B Rx B Ry) = tr(Rx Ry) - 2 mean(rx ry) + mean(rx) mean(ry)``.
    """
    longest = None if hasattr(bins, "__len__") else design.sites.extent
    pairs = Pairs(design.sites, design.site_trials, max_distance=longest, bins=bins)
    moran_x = _morans_i(design, pairs, x)
    moran_y = _morans_i(design, pairs, y)
    sums_x = 1 + pairs.row_sums(moran_x)
    sums_y = 1 + pairs.row_sums(moran_y)
    weights = design.site_trials[pairs.anchors]
    mean_x = np.average(sums_x, weights=weights)
    mean_y = np.average(sums_y, weights=weights)
    n = len(x)
    trace = n * (1 + pairs.count @ (moran_x * moran_y) / weights.sum())
    centred_trace = trace - 2 * np.average(sums_x * sums_y, weights=weights) + mean_x * mean_y
    return float(1 + (n - mean_x) * (n - mean_y) / centred_trace)


def _morans_i(design: Design, pairs: Pairs, values: np.ndarray) -> np.ndarray:
    """By distance class, the mean product of two rows' standardised values."""
    z = (values - values.mean()) / values.std()
    sums = np.bincount(design.site, z)
    return pairs.total(sums, sums, np.bincount(design.site, z**2)) / np.maximum(pairs.count, 1)
