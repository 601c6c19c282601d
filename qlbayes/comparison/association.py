"""The paper's own question: are two yes/no maps associated?"""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.data.dataset import Coords, Data, as_dataset
from qlbayes.data.values import as_response, find_name
from qlbayes.display import Block, Shown
from qlbayes.errors import DataError, FitError, warn
from qlbayes.fitting.checks import check_lines
from qlbayes.fitting.describe import describe
from qlbayes.model.design import Design, Roles, make_design, named, select
from qlbayes.ql.fit import fit_design
from qlbayes.spatial.correlation import Correlation, as_correlation
from qlbayes.spatial.pairs import Bins, Pairs


@dataclass(frozen=True, repr=False, eq=False)
class Association(Shown):
    """The 2 x 2 ``table``, the ``direction``, and Dutilleul's effective sample size."""

    table: pd.DataFrame
    direction: str
    effective_n: float
    _tests: pd.DataFrame
    _notes: list[str]

    def summary(self) -> pd.DataFrame:
        """The four tests.

        Returns
        -------
        pandas.DataFrame
            For "pearson", "dutilleul", "lin-clayton" and "reml": ``chi2`` (the statistic on the
            χ² scale), the ``statistic`` that is tested (χ² where ``df`` is infinite, otherwise
            F on 1 and ``df``), ``p``, ``log_odds_ratio`` and ``direction``.

        Examples
        --------
        >>> list(qb.association(woods, "maple", "hickory").summary().index)
        ['pearson', 'dutilleul', 'lin-clayton', 'reml']
        """
        return self._tests.copy()

    def _blocks(self) -> list[Block]:
        first, second = self.table.index.name, self.table.columns.name
        counts = self.table.rename(
            index=lambda v: f"{first} {v}", columns=lambda v: f"{second} {v}"
        )
        return [
            f"Association of {first} and {second}: {self.direction}",
            self._notes[0],
            counts.rename_axis(index=None, columns=None),
            self._tests,
            f"Pearson's test ignores space. Dutilleul's deflates it to {self.effective_n:.0f} "
            f"effective observations. lin-clayton is the paper's QL test, and reml the default.",
            *self._notes[1:],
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
    """Test whether two yes/no maps are associated, in four ways.

    Dutilleul's effective sample size is ``M = 1 + tr(B Rx) tr(B Ry) / tr(B Rx B Ry)``, with B the
    centring matrix and Rx, Ry filled with Moran's I by distance class. The deflated χ² is
    ``M r²``, and the test is ``F = (M - 2) r² / (1 - r²)`` on 1 and ``M - 2`` df.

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
    full, model = as_dataset(data, coords), as_correlation(correlation)
    first, second = (find_name(name, full.variables) for name in (response, covariate))
    rows = select(full, None, [second], [groups] if groups else [])
    column = named(rows.table, [second])[second].dropna()
    try:
        yes, event = as_response(
            column, second, lambda bad: rows.locate(column.index[bad].to_numpy()), events[1]
        )
    except DataError as error:
        raise DataError(f"{error} Here it is the second of events=(..., ...).") from None
    recoded = rows.spread(yes, column.index.to_numpy())
    roles = Roles(groups=groups, event=events[0])
    design = make_design(f"`{first}` ~ `{second}`", full.assign({second: recoded}), None, roles)

    x, y = design.X[:, 1], design.y
    counts = np.bincount((2 * y + x).astype(int), minlength=4).reshape(2, 2)
    r2, size = np.corrcoef(x, y)[0, 1] ** 2, effective_size(design, x, y, bins)
    with np.errstate(divide="ignore"):
        log_odds, ratio = np.log(counts).ravel() @ [1, -1, -1, 1], (size - 2) * r2 / (1 - r2)
    tests: dict[str, tuple[Any, ...]] = {
        "pearson": (len(y) * r2, len(y) * r2, np.inf, special.chdtrc(1, len(y) * r2), log_odds),
        "dutilleul": (size * r2, ratio, size - 2, special.fdtrc(1, size - 2, ratio), log_odds),
    }
    notes = [f"{describe(design)}\nCovariate: {second} = {event}"]
    for method in ("lin-clayton", "reml"):
        try:
            fit = fit_design(design, model, method, 0.95)
        except (DataError, FitError) as error:
            tests[method] = (np.nan,) * 5
            notes.append(f"The {method} test has no result. {error}")
            warn(notes[-1])
            continue
        row = fit.summary().iloc[1]
        tests[method] = (*[row["statistic"] ** 2] * 2, row["df"], row["p"], row["estimate"])
        if method == "reml" and not fit.check()["passed"].all():
            notes.append(check_lines(fit.core.checks()))
    names = ["chi2", "statistic", "df", "p", "log_odds_ratio"]
    table = pd.DataFrame.from_dict(tests, orient="index", columns=names).rename_axis("test")
    words = {1.0: "positive", -1.0: "negative", 0.0: "none"}
    table["direction"] = np.sign(table["log_odds_ratio"]).map(words)
    labels = [pd.Index(["no", "yes"], name=name) for name in (first, second)]
    direction = table["direction"].dropna().iloc[-1]
    return Association(pd.DataFrame(counts, *labels), direction, size, table, notes)


def effective_size(design: Design, x: np.ndarray, y: np.ndarray, bins: Bins) -> float:
    """Dutilleul's M, from the row sums of Rx and Ry, so that neither is formed."""
    longest = None if hasattr(bins, "__len__") else design.sites.extent
    pairs, n = Pairs(design.sites, design.site_trials, max_distance=longest, bins=bins), len(x)
    weights, morans, sums = design.site_trials[pairs.anchors], [], []
    for values in (x, y):
        z = (values - values.mean()) / values.std()
        total, squares = np.bincount(design.site, z), np.bincount(design.site, z**2)
        morans.append(pairs.total(total, total, squares) / np.maximum(pairs.count, 1))
        sums.append(1 + pairs.row_sums(morans[-1]))
    mean_x, mean_y, product = (np.average(s, weights=weights) for s in (*sums, sums[0] * sums[1]))
    trace = n * (1 + pairs.count @ (morans[0] * morans[1]) / weights.sum())
    return float(1 + (n - mean_x) * (n - mean_y) / (trace - 2 * product + mean_x * mean_y))
