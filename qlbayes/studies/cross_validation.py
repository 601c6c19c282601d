"""Prediction out of sample, with whole blocks, times or levels left out."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import FitError, as_seed, check_choice, check_count, warn
from qlbayes.model.design import Design, Roles, make_design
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
    formula: str,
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
    formula, data, coords, correlation, trials, offset, groups, event, time, family, link
        As in `fit_ql`.
    methods : sequence of str
        From "glm" (the family's plain regression, also called "logistic"), "lin-clayton", "ql"
        and "bayes". Under a link other than the logit, the default calls its baseline "glm".
    kind : {"local", "population"}
        The kind of prediction, as in ``fit.predict``.
    folds : int
        The blocks or levels are dealt at random into this many folds. With fewer levels than
        that, each is a fold.
    block : float, optional
        The side of a block, which is left out at all times. By default the map has about five
        blocks for each fold.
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
        between blocks or levels. For counts they are ``squared_error`` and the Poisson
        ``log_score``. Lower is better. Also each row's ``fold`` and held-out ``probability`` or
        ``expected_count``, and by ``split`` any ``failure`` and ``checks_passed`` (the plain
        regression has no checks to fail). See ``.qb.summary()`` and ``.qb.plot()``.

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
    design = make_design(formula, data, coords, roles)
    if methods is DEFAULT_METHODS:
        methods = suited(methods, logit=design.family.glm_method == "logistic")
    methods = [methods] if isinstance(methods, str) else list(methods)
    for cell in cross({"methods": methods}):
        check_choice("method", cell["methods"], ESTIMATORS)
    split = Folds.deal(design, data, coords, folds, block, leave_out, seed)

    job = _Job(split, as_correlation(correlation), kind, sampler_options(bayes), seed)
    tasks = [Task(method, fold) for method in methods for fold in range(split.count)]
    results = runner.run(job, tasks, "Cross-validation")
    mean = np.empty((len(methods), design.n_obs))
    failure = np.full((len(methods), split.count), "", dtype=object)
    passed = np.zeros(failure.shape, dtype=bool)
    for task, result in zip(tasks, results):
        method = methods.index(task.method)
        if isinstance(result, Failure):
            failure[method, task.fold] = result.reason
            result = HeldOut(split.mean_of_others(task.fold), passed=False)
        mean[method, split.fold == task.fold] = result.mean
        passed[method, task.fold] = result.passed
    _report_failures(split, methods, failure)
    split.warn_of_unseen_levels()

    scores = _scores(design, mean, split.unit)
    mean_name = design.family.words.mean_column
    reserved = [mean_name, "estimator", "split", "failure", "checks_passed", *scores]
    source = design.source
    result = source.to_dataset({"fold": split.fold}, design.rows, groups, reserved, time=time)
    maps = [source.spread(values, design.rows).values for values in mean]
    result[mean_name] = (("estimator", *result["fold"].dims), np.stack(maps))
    result = result.assign({name: ("estimator", values) for name, values in scores.items()})
    result["failure"] = (("estimator", "split"), failure)
    result["checks_passed"] = (("estimator", "split"), passed)
    attrs = {"kind": "cross_validation", "prediction": kind, **split.about, "seed": seed}
    attrs["mean_name"] = design.family.words.mean
    return result.assign_coords(estimator=methods).assign_attrs(attrs)


class Task(NamedTuple):
    method: str
    fold: int


class HeldOut(NamedTuple):
    mean: np.ndarray  # predicted for each row of the fold
    passed: bool  # whether the fit to the other folds passed its checks


@dataclass(frozen=True)
class _Job:
    """Fits one method to all folds but one, and predicts that one."""

    split: Folds
    correlation: Correlation
    kind: Any
    bayes: dict[str, Any]
    seed: int

    def __call__(self, task: Task) -> HeldOut:
        design = self.split.training(task.fold)
        settings = sampler_settings(self.bayes, child_seed(self.seed, task.fold), FIELD_DRAWS)
        request = Request(self.correlation, LEVEL, self.bayes["priors"], settings)
        fit = ESTIMATORS[task.method](design, request)
        rows = self.split.held_out(task.fold)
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


def _scores(design: Design, mean: np.ndarray, unit: np.ndarray) -> dict[str, np.ndarray]:
    """Each score by method, from its predicted `mean` at each row.

    A score is a ratio, the total loss L over the total trials n. Its standard error is that of a
    ratio over the m units: ``sqrt(m / (m - 1) * sum (L_i - score * n_i)^2) / n`` (Cochran 1977).
    """
    trials = np.bincount(unit, design.trials)
    units = len(trials)
    losses = [design.family.scores(design.y, design.trials, values) for values in mean]
    scores = {}
    for score in losses[0]:
        totals = np.array([np.bincount(unit, loss[score]) for loss in losses])
        for name, loss in [(score, totals), (f"{score}_difference", totals - totals[0])]:
            scores[name] = loss.sum(axis=1) / trials.sum()
            squares = np.sum((loss - scores[name][:, None] * trials) ** 2, axis=1)
            scores[f"{name}_se"] = np.sqrt(squares * units / (units - 1)) / trials.sum()
    return scores
