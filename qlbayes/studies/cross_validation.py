"""Prediction out of sample, with whole blocks of the map left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import xarray as xr
from scipy.special import xlogy

from qlbayes.data.dataset import Coords, Data, as_rows
from qlbayes.errors import DataError, FitError, as_seed, check_choice, check_count, warn
from qlbayes.model.design import Design, Roles, make_design
from qlbayes.ql.fit import fit_design
from qlbayes.running import Failure, Runner
from qlbayes.spatial.correlation import Correlation, Independent, as_correlation
from qlbayes.studies import options as grid
from qlbayes.studies.study import METHODS


def cross_validate(
    formula: str,
    data: Data,
    *,
    coords: Coords = None,
    correlation: Correlation | None = None,
    trials: str | None = None,
    offset: str | None = None,
    groups: str | None = None,
    event: object = None,
    methods: Sequence[str] = ("logistic", "ql", "bayes"),
    kind: Literal["local", "population"] = "local",
    folds: int = 5,
    block: float | None = None,
    bayes: Mapping[str, Any] | None = None,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Score each method's predictions for square blocks that it did not see.

    Parameters
    ----------
    formula, data, coords, correlation, trials, offset, groups, event
        As in `fit_ql`.
    methods : sequence of str
        From "logistic", "lin-clayton", "ql" and "bayes".
    kind : {"local", "population"}
        The kind of prediction, as in ``fit.predict``.
    folds : int
        The blocks are dealt at random into this many folds.
    block : float, optional
        The side of a block. By default the map has about five blocks for each fold.
    bayes, seed, client, workers, progress
        As in `study`.

    Returns
    -------
    xarray.Dataset
        By ``estimator``: the mean ``brier`` and ``log_score`` for one trial (lower is better for
        both), each one's ``..._difference`` from the first method, and standard errors
        (``..._se``) from the spread between blocks. Also each row's ``fold`` and held-out
        ``probability``. See ``.qb.summary()`` and ``.qb.plot()``.

    Examples
    --------
    >>> scores = qb.cross_validate(
    ...     "maple ~ hickory", woods, methods=["logistic", "ql"], seed=1, progress=False
    ... )
    >>> bool(scores["brier"].sel(estimator="ql") < scores["brier"].sel(estimator="logistic"))
    True
    """
    check_count("folds", folds, 2)
    check_choice("kind of prediction", kind, ["local", "population"])
    methods = [methods] if isinstance(methods, str) else list(methods)
    for cell in grid.cross({"methods": methods}):
        check_choice("method", cell["methods"], METHODS)
    runner, seed = Runner(client, workers, progress), as_seed(seed)
    design = make_design(formula, data, coords, Roles(trials, offset, groups, event))
    tile, block = _blocks(design, block, folds)
    fold = (np.random.default_rng(seed).permutation(tile.max() + 1) % folds)[tile]
    table = as_rows(design.source.table.iloc[design.rows], design.source.coords)
    for name in design.source.coords:
        table[name].attrs = design.data[name].attrs
    options = grid.sampler_options(bayes)
    job = _Job(table, formula, design.roles, as_correlation(correlation), fold, kind, options, seed)
    tasks = [(m, k) for m in range(len(methods)) for k in range(folds)]
    results = runner.run(job, [(methods[m], k) for m, k in tasks], "Cross-validation")

    p = np.full((len(methods), design.n_obs), np.nan)
    failure, passed = (
        np.full((len(methods), folds), "", dtype=object),
        np.zeros((len(methods), folds), bool),
    )
    for (m, k), result in zip(tasks, results):
        if isinstance(result, Failure):
            failure[m, k] = result.reason
        else:
            p[m, fold == k], passed[m, k] = result
    scored = np.isfinite(p).all(axis=0)  # every method is scored on the same rows
    if reasons := [reason for reason in failure.ravel() if reason]:
        if len(set(tile[scored])) < 2:
            raise FitError(f"Too many fits failed to give a score. The first: {reasons[0]}")
        warn(f"{np.sum(~scored)} rows are left out of every score, as a fit failed. {reasons[0]}")
    scores = _scores(design.y[scored], design.trials[scored], p[:, scored], tile[scored])
    reserved = ["probability", "estimator", "split", "failure", "checks_passed", *scores]
    result = design.source.to_dataset({"fold": fold}, design.rows, groups, reserved)
    maps = [design.source.spread(row, design.rows).values for row in p]
    result["probability"] = ("estimator", *result["fold"].dims), np.stack(maps)
    result = result.assign({name: ("estimator", values) for name, values in scores.items()})
    result["failure"], result["checks_passed"] = (
        (("estimator", "split"), failure),
        (("estimator", "split"), passed),
    )
    attrs = {"kind": "cross_validation", "prediction": kind, "block": block, "seed": seed}
    return result.assign_coords(estimator=methods).assign_attrs(attrs)


@dataclass(frozen=True)
class _Job:
    table: xr.Dataset
    formula: str
    roles: Roles
    model: Correlation
    fold: np.ndarray
    kind: Any
    bayes: dict[str, Any]
    seed: int

    def __call__(self, task: tuple[str, int]) -> tuple[np.ndarray, bool]:
        method, k = task
        (dim,) = self.table.dims
        design = make_design(self.formula, self.table.isel({dim: self.fold != k}), None, self.roles)
        if method == "bayes":
            fit = grid.fit_bayes(
                design, self.model, self.bayes, grid.child_seed(self.seed, k), 0.95, 400
            )
        else:
            model = Independent() if method == "logistic" else self.model
            fit = fit_design(design, model, "reml" if method == "ql" else "lin-clayton", 0.95)
        prediction = fit.predict(self.table.isel({dim: self.fold == k}), kind=self.kind)
        return prediction["probability"].values, fit.core.passed()


def _blocks(design: Design, side: float | None, folds: int) -> tuple[np.ndarray, float]:
    """Each row's block, and the blocks' side."""
    sites, wanted = design.sites, 5 * folds / len(design.sites.blocks)
    if side is None:
        sides = sites.sides + sites.spacing
        side = float(max(np.sqrt(sides.prod() / wanted), sides.max() / wanted))
    if not side > 0:
        raise DataError(f"block must be above 0; got {side!r}.")
    corner = np.array([sites.xy[block].min(axis=0) for block in sites.blocks])[sites.group]
    keys = np.column_stack([sites.group, (sites.xy - corner + sites.spacing / 2) // side])
    tile = np.unique(keys, axis=0, return_inverse=True)[1].ravel()[design.site]
    if tile.max() + 1 < folds:
        raise DataError(
            f"Blocks of side {side:.4g} give only {tile.max() + 1}, too few for {folds} folds. "
            f"Use a smaller block, or fewer folds."
        )
    return tile, side


def _scores(y: np.ndarray, n: np.ndarray, p: np.ndarray, tile: np.ndarray) -> dict[str, np.ndarray]:
    tile = np.unique(tile, return_inverse=True)[1]
    size, found = np.bincount(tile, n), {}
    losses = {
        "brier": y * (1 - p) ** 2 + (n - y) * p**2,
        "log_score": -xlogy(y, p) - xlogy(n - y, 1 - p),
    }
    for score, loss in losses.items():
        totals = np.array([np.bincount(tile, row) for row in loss])
        for name, values in [(score, totals), (f"{score}_difference", totals - totals[0])]:
            found[name] = values.sum(axis=1) / size.sum()
            spread = np.sum((values - found[name][:, None] * size) ** 2, axis=1)
            found[f"{name}_se"] = np.sqrt(spread * len(size) / (len(size) - 1)) / size.sum()
    return found
