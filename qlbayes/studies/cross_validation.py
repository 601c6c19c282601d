"""Prediction out of sample, with whole blocks, times or levels left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from qlbayes.comparison.same_rows import common_order
from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import DataError, FitError, as_seed, check_choice, check_count, warn
from qlbayes.model.design import Roles, make_design
from qlbayes.running import Failure, Runner, child_seed
from qlbayes.spatial.correlation import Correlation, as_correlation
from qlbayes.studies.crossing import cross
from qlbayes.studies.estimators import (
    ESTIMATORS,
    Request,
    sampler_options,
    sampler_settings,
    suited,
)
from qlbayes.studies.folds import Folds

DEFAULT_METHODS = ("logistic", "ql", "bayes")
FIELD_DRAWS = 400  # for a Bayesian mean prediction, whose Monte Carlo error is then 5% of its SD
LEVEL = 0.95  # of the fits' intervals, which the scores do not use


def cross_validate(
    formula: str | Sequence[str] | Mapping[str, str],
    data: Data,
    *,
    coords: Coords = None,
    correlation: Correlation | None = None,
    trials: str | None = None,
    offset: str | None = None,
    groups: str | None = None,
    event: object = None,
    time: str | None = None,
    family: str = "binomial",
    link: str | None = None,
    methods: Sequence[str] = DEFAULT_METHODS,
    kind: Literal["local", "population"] = "local",
    folds: int = 5,
    block: float | None = None,
    leave_out: str | None = None,
    bayes: Mapping[str, Any] | None = None,
    seed: int | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
) -> xr.Dataset:
    """Score each method's predictions for square blocks, times or levels that it did not see.

    Every row is scored. A row whose level of a factor is in no other fold is averaged over the
    other levels, and where a fit fails its rows get the mean of the other folds. Both warn.

    Parameters
    ----------
    formula : str, list of str or dict
        One formula, or several for the same rows, which are then scored on the same folds. A dict
        gives them names.
    data, coords, correlation, trials, offset, groups, event, time, family, link
        As in `fit_ql`.
    methods : sequence of str
        From "glm" (the family's plain regression, also called "logistic"), "lin-clayton", "ql"
        and "bayes"; "bayes-ep" is far quicker than that.
        Under a link other than the logit, the default calls its baseline "glm".
    kind : {"local", "population"}
        The kind of prediction, as in ``fit.predict``.
    folds : int
        The blocks or levels are dealt at random into this many folds. With fewer levels than
        that, each is a fold.
    block : float, optional
        The side of a block, which is left out at all times. By default the map has about five
        blocks for each fold. Under `BYM2` a block is a connected group of about this many areas.
    leave_out : str, optional
        A column, such as the time or the observer, whose values are left out whole in place of
        blocks.
    bayes, seed, client, workers, progress
        As in `study`.

    Returns
    -------
    xarray.Dataset
        By ``estimator``: the mean ``brier`` and ``log_score`` for one trial, each one's
        ``..._difference`` from the first method, and standard errors (``..._se``) from the spread
        between blocks or levels. For other families they are ``squared_error`` and the
        ``log_score`` of the predicted mean, with any shape or sigma at its best for that method.
        Lower is better. Also each row's ``fold`` and held-out ``probability`` or
        ``expected_count``, and by ``split`` any ``failure`` and ``checks_passed`` (the plain
        regression has no checks to fail). See ``.qb.summary()`` and ``.qb.plot()``.
        Several formulas add the dimension ``formula``, and each difference is then from the first
        formula under the same method.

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
    runner = Runner(client, workers, progress)
    seed = as_seed(seed)
    roles = Roles(trials, offset, groups, event, time=time, family=family, link=link)
    correlation = as_correlation(correlation)
    roles = roles.under(correlation, data, coords)
    formulas = _named(formula)
    designs = {name: make_design(text, data, coords, roles) for name, text in formulas.items()}
    common_order(designs)
    first = next(iter(designs.values()))
    if methods is DEFAULT_METHODS:
        methods = suited(methods, logit=first.family.glm_method == "logistic")
    methods = [methods] if isinstance(methods, str) else list(methods)
    for cell in cross({"methods": methods}):
        check_choice("method", cell["methods"], ESTIMATORS)
    # The same rows and seed give the same folds.
    splits = [
        Folds.deal(design, data, coords, folds, block, leave_out, seed)
        for design in designs.values()
    ]

    job = _Job(splits, correlation, kind, sampler_options(bayes), seed)
    shape = (len(splits), len(methods), splits[0].count)
    tasks = [Task(k, methods[m], fold) for k, m, fold in np.ndindex(shape)]
    results = runner.run(job, tasks, "Cross-validation")
    mean = np.empty((*shape[:2], first.n_obs))
    failure = np.full(shape, "", dtype=object)
    passed = np.zeros(shape, dtype=bool)
    for (k, m, fold), result in zip(np.ndindex(shape), results):
        if isinstance(result, Failure):
            failure[k, m, fold] = result.reason
            result = HeldOut(splits[k].mean_of_others(fold), passed=False)
        mean[k, m, splits[k].fold == fold] = result.mean
        passed[k, m, fold] = result.passed
    for name, split, failed in zip(formulas, splits, failure):
        of_formula = f" for {name}" if len(splits) > 1 else ""
        _report_failures(split, [f"{method}{of_formula}" for method in methods], failed)
        split.warn_of_unseen_levels()

    result = _as_dataset(splits, mean, failure, passed)
    result = result.assign_coords(formula=list(formulas), estimator=methods)
    if isinstance(formula, str):
        result = result.isel(formula=0, drop=True)
    attrs = {"kind": "cross_validation", "prediction": kind, **splits[0].about, "seed": seed}
    return result.assign_attrs(attrs, mean_name=first.family.words.mean)


def _named(formula: str | Sequence[str] | Mapping[str, str]) -> dict[str, str]:
    """The formulas by name. One without a name goes by its text."""
    if isinstance(formula, Mapping):
        named = {str(name): text for name, text in formula.items()}
    else:
        texts: Any = formula if isinstance(formula, list | tuple) else [formula]
        named = {str(text): text for text in texts}
        if len(named) < len(texts):
            raise DataError("A formula is given twice. Remove the repeat.")
    if not named:
        raise DataError('Give at least one formula, such as "y ~ x".')
    return named


def _as_dataset(
    splits: list[Folds], mean: np.ndarray, failure: np.ndarray, passed: np.ndarray
) -> xr.Dataset:
    """The arrays start with the axes formula and method."""
    by = ("formula", "estimator")
    design = splits[0].design
    scores = _scores(splits, mean)
    mean_name = design.family.words.mean_column
    reserved = [mean_name, *by, "split", "failure", "checks_passed", *scores]
    result = design.source.to_dataset(
        {"fold": splits[0].fold}, design.rows, design.roles.groups, reserved, design.roles.time
    )
    maps = [
        [design.source.spread(values, split.design.rows).values for values in by_method]
        for split, by_method in zip(splits, mean)
    ]
    result[mean_name] = ((*by, *result["fold"].dims), np.array(maps))
    result = result.assign({name: (by, values) for name, values in scores.items()})
    return result.assign(failure=((*by, "split"), failure), checks_passed=((*by, "split"), passed))


class Task(NamedTuple):
    formula: int
    method: str
    fold: int


class HeldOut(NamedTuple):
    mean: np.ndarray  # predicted for each row of the fold
    passed: bool  # whether the fit to the other folds passed its checks


@dataclass(frozen=True)
class _Job:
    """Fits one method to all folds but one, and predicts that one."""

    splits: list[Folds]  # by formula
    correlation: Correlation
    kind: Any
    bayes: dict[str, Any]
    seed: int

    def __call__(self, task: Task) -> HeldOut:
        split = self.splits[task.formula]
        design = split.training(task.fold)
        settings = sampler_settings(self.bayes, child_seed(self.seed, task.fold), FIELD_DRAWS)
        request = Request(self.correlation, LEVEL, self.bayes["priors"], settings)
        fit = ESTIMATORS[task.method](design, request)
        rows = split.held_out(task.fold)
        mean = np.bincount(rows.stands_for, rows.weight * fit.mean(rows.data, self.kind))
        return HeldOut(mean, passed=fit.passed() is not False)


def _report_failures(split: Folds, methods: list[str], failure: np.ndarray) -> None:
    """Say what failed fits do to the scores, or refuse if a method has no fit at all."""
    for method, reasons in zip(methods, failure):
        if all(reasons):
            raise FitError(f"Every fit of {method!r} failed, so it has no score. {reasons[0]}")
    for fold, reasons in enumerate(failure.T):
        failed = [method for method, reason in zip(methods, reasons) if reason]
        if not failed:
            continue
        rows = np.sum(split.fold == fold)
        if (outcome := split.holds_all(fold)) is not None:
            warn(
                f"Fold {fold} holds all the {outcome}, so nothing could be fitted without it. Its "
                f"{rows:,} rows are scored all the same, with the mean of the other folds. That "
                f"makes every score much worse, and the differences between methods say nothing "
                f"about predicting {outcome}. Use smaller blocks, or another seed."
            )
        else:
            warn(
                f"Without fold {fold}, the fit of {' and '.join(failed)} failed. There its "
                f"{rows:,} rows are scored with the mean of the other folds, which uses no "
                f"covariate or neighbour, and so tends to make that score worse. "
                f"{next(filter(None, reasons))}"
            )


def _scores(splits: list[Folds], mean: np.ndarray) -> dict[str, np.ndarray]:
    """Each score by formula and method, from their predicted `mean` at each row.

    A score is a ratio, the total loss L over the total trials n. Its standard error is that of a
    ratio over the m units: ``sqrt(m / (m - 1) * sum (L_i - score * n_i)^2) / n`` (Cochran 1977).
    """
    trials = np.bincount(splits[0].unit, splits[0].design.trials)
    units = len(trials)
    totals: dict[str, np.ndarray] = {}  # by formula, method and unit
    for k, m in np.ndindex(mean.shape[:2]):
        design = splits[k].design
        for score, loss in design.family.scores(design.y, design.trials, mean[k, m]).items():
            by_unit = totals.setdefault(score, np.empty((*mean.shape[:2], units)))
            by_unit[k, m] = np.bincount(splits[k].unit, loss)
    scores = {}
    for score, total in totals.items():
        reference = total[0] if len(splits) > 1 else total[0, 0]
        for name, loss in [(score, total), (f"{score}_difference", total - reference)]:
            scores[name] = loss.sum(axis=-1) / trials.sum()
            squares = np.sum((loss - scores[name][..., None] * trials) ** 2, axis=-1)
            scores[f"{name}_se"] = np.sqrt(squares * units / (units - 1)) / trials.sum()
    return scores
