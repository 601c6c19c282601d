"""Simulation studies: how each method behaves on data with a known truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.errors import DataError, as_seed, check_choice, check_count, check_level, warn
from qlbayes.fitting.core import ANSWER
from qlbayes.fitting.fit import Fit
from qlbayes.formula.parse import Formula
from qlbayes.model.design import Design, make_design
from qlbayes.model.families import find_family
from qlbayes.running import Failure, Runner, attempt, child_seed
from qlbayes.spatial.correlation import BYM2
from qlbayes.studies.checkpoint import Checkpoint
from qlbayes.studies.crossing import cross, labels
from qlbayes.studies.estimators import (
    ESTIMATORS,
    Estimated,
    Request,
    SpatialFit,
    sampler_options,
    sampler_settings,
    suited,
)
from qlbayes.studies.performance import performance
from qlbayes.studies.scenarios import Fitted, Invented, Replicate, chosen_term

Method = str | Callable[[xr.Dataset], Any]
DEFAULT_METHODS = ("logistic", "lin-clayton", "ql")
RECORDED = [*ANSWER, "checks_passed"]  # of each fit


class Key(NamedTuple):
    scenario: int
    replicate: int


class Record(NamedTuple):
    """One replicate, as a checkpoint keeps it."""

    truth: float
    results: list[list[float] | str]  # by method: the values `RECORDED`, or why it failed


def study(
    fit: Fit | None = None,
    *,
    methods: Sequence[Method] | Mapping[str, Method] = DEFAULT_METHODS,
    replicates: int = 200,
    term: str | None = None,
    bayes: Mapping[str, Any] | None = None,
    level: float = 0.95,
    seed: int | None = None,
    checkpoint: storage.PathLike | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **scenario: Any,
) -> xr.Dataset:
    """Simulate many maps for each scenario, and fit each with every method.

    Parameters
    ----------
    fit : optional
        Simulate new outcomes at this fit's own sites and covariates, from its estimates: a power
        analysis. It may have any family and components. Then ``effect``, ``range``, ``nugget``,
        ``angle`` and (for Bayes) ``field_sd`` and ``random_sd`` can be set, on its own scale.
    methods : sequence, or dict by name
        "glm" (the family's plain regression, also called "logistic"), "lin-clayton", "ql",
        "bayes", "bayes-ep" (by expectation propagation, and far quicker),
        or a function of the simulated Dataset. That may return a fit, or a dict with
        ``estimate, se, p, lower, upper`` on the marginal scale. The named methods are told the
        true family, random intercepts and times, and estimate an angle if there is one. Where
        the paper's method cannot fit those, the default leaves it out; under a link other than
        the logit, the default calls its baseline "glm".
    replicates : int
        For each scenario.
    term : str, optional
        The coefficient to study, if `fit` has several.
    bayes : dict, optional
        ``priors, draws, tune, chains, target_accept``; by default 2 chains of 500 draws.
    level : float
        Of the intervals; tests are at ``1 - level``.
    seed : int, optional
        Each replicate's seed follows from it, whatever runs the replicate.
    checkpoint : folder, optional
        Finished replicates are kept here, and are not run again. `replicates` may grow.
    client : dask.distributed.Client, optional
        Run on a cluster.
    workers : int, optional
        Local processes; by default one for each core.
    progress : bool
        Show a progress bar.
    **scenario
        Options of `simulate`, or ``range``, ``nugget`` and ``angle``. Each list becomes a
        dimension; a tuple is one value.

    Returns
    -------
    xarray.Dataset
        By scenario and ``estimator``: ``bias, rmse, coverage, width, rejection, failure_rate`` and
        ``agreement`` (of decisions), each with its Monte Carlo error as ``..._mcse``. By
        ``replicate``: the answers, ``truth``, ``checks_passed`` and any ``failure``. A failed fit
        is never redrawn. See ``.qb.summary()`` and ``.qb.plot()``.

    Examples
    --------
    >>> result = qb.study(size=12, effect=[0, 1], replicates=5, seed=1, progress=False)
    >>> dict(result["rejection"].sizes)
    {'effect': 2, 'estimator': 3}
    """
    check_count("replicates", replicates, 2)
    check_level(level)
    if not isinstance(fit, Fit | None):
        raise DataError("The first argument of study is a fit. Give scenarios as keywords.")
    runner = Runner(client, workers, progress)
    term = chosen_term(fit, term)
    varied = {name: list(values) for name, values in scenario.items() if _is_list(values)}
    cells = [scenario | cell for cell in cross(varied)]
    recipes = [Invented.of(cell) if fit is None else Fitted.of(fit, term, cell) for cell in cells]
    examples = [recipe.draw(0) for recipe in recipes]  # so that a bad option is refused now
    if methods is DEFAULT_METHODS:
        logit = all(example.logit for example in examples)
        methods = suited(DEFAULT_METHODS, logit=logit, one_field=all(map(_one_field, examples)))
    store = None if checkpoint is None else Checkpoint(checkpoint)
    seed = as_seed(store.settings.get("seed") if store and seed is None else seed)
    job = _Job(recipes, _named(methods), term, sampler_options(bayes), level, seed)

    done: dict[Key, Record] = {}
    if store is not None:
        kept = store.resume({"scenario": list(scenario.items())} | job.identity())
        done = {Key(*key): Record(*record) for key, record in kept.items()}
    keys = [Key(cell, replicate) for replicate in range(replicates) for cell in range(len(cells))]
    todo = [key for key in keys if key not in done]

    def keep(position: int, result: Record | Failure) -> None:
        lost = isinstance(result, Failure) and result.lost  # so it is tried again on resuming
        if isinstance(result, Failure):
            result = Record(np.nan, [result.reason] * len(job.methods))
        done[todo[position]] = result
        if store is not None and not lost:
            store.add(todo[position], result)

    runner.run(job, todo, "Study", keep)
    result = _collect(done, varied, list(job.methods), replicates)
    result = result.merge(performance(result, level))
    if failures := [text for text in result["failure"].values.ravel() if text]:
        warn(
            f"{len(failures)} of {result['failure'].size} fits failed; they count in failure_rate "
            f"and in no other figure. The first: {failures[0]}"
        )
    scales = {find_family(each.roles.family, each.roles.link).words.scale for each in examples}
    scale = " or ".join(sorted(scales))
    return result.assign_attrs(kind="study", term=term, level=level, seed=seed, scale=scale)


@dataclass(frozen=True)
class _Job:
    """Draws one replicate of one scenario, and fits it with every method."""

    recipes: Sequence[Invented | Fitted]
    methods: dict[str, Method]
    term: str
    bayes: dict[str, Any]
    level: float
    seed: int

    def identity(self) -> dict[str, Any]:
        """What the results depend on beside the scenario, for a checkpoint."""
        settings = {name: getattr(self, name) for name in ("term", "bayes", "level", "seed")}
        return {"methods": list(self.methods.items())} | settings | self.recipes[0].identity()

    def __call__(self, key: Key) -> Record:
        # Scenarios share their seeds, which sharpens the contrasts between them.
        drawn = self.recipes[key.scenario].draw(child_seed(self.seed, key.replicate))
        design = attempt(make_design, drawn.formula, drawn.data, None, drawn.roles)
        settings = sampler_settings(self.bayes, child_seed(self.seed, key.replicate, 1))
        request = Request(drawn.correlation, self.level, self.bayes["priors"], settings)
        results = []
        for method in self.methods.values():
            if callable(method):
                result = attempt(self._by_function, method, drawn.data)
            elif isinstance(design, Failure):
                result = design
            else:
                result = attempt(self._by_name, method, design, request)
            results.append(result.reason if isinstance(result, Failure) else result)
        return Record(drawn.truth, results)

    def _by_name(self, method: str, design: Design, request: Request) -> list[float]:
        return self._recorded(ESTIMATORS[method](design, request))

    def _by_function(self, method: Callable[[xr.Dataset], Any], data: xr.Dataset) -> list[float]:
        return self._recorded(method(data.copy(deep=True)))

    def _recorded(self, result: Any) -> list[float]:
        """The values `RECORDED`, from a fit, a table by term, or a dict."""
        passed = None
        if isinstance(result, Fit):
            result = SpatialFit(result)
        if isinstance(result, Estimated):
            passed = result.passed()
            result = result.answers(self.level)
        if isinstance(result, pd.DataFrame):
            result = result.loc[self.term]
            if "pd" in result:  # a Bayesian summary, with the probability of direction
                two_sided = 2 * (1 - result["pd"])
                result = {**result, "estimate": result["mean"], "se": result["sd"], "p": two_sided}
        if not hasattr(result, "keys") or "estimate" not in result:
            raise DataError(f"A method must return a fit, or a dict with {', '.join(ANSWER)}.")
        if not np.isfinite(result["estimate"]):
            raise DataError("The method's estimate is not finite.")
        answer = [float(result.get(name, np.nan)) for name in ANSWER]
        return [*answer, np.nan if passed is None else float(passed)]


def _is_list(values: Any) -> bool:
    return isinstance(values, list | range) or (isinstance(values, np.ndarray) and values.ndim == 1)


def _one_field(example: Replicate) -> bool:
    """Whether the model is within the paper's: one field over distances, and no other term."""
    formula, correlation = Formula.parse(example.formula), example.correlation
    has_terms = formula.label_columns or formula.smooths or example.roles.time is not None
    return not (has_terms or isinstance(correlation, BYM2) or correlation.angle is None)


def _named(methods: Sequence[Method] | Mapping[str, Method]) -> dict[str, Method]:
    if isinstance(methods, str) or callable(methods):
        methods = [methods]
    if isinstance(methods, Mapping):
        named = dict(methods)
    else:
        named = {m if isinstance(m, str) else getattr(m, "__name__", "own"): m for m in methods}
    if len(named) != len(methods) or not named:
        raise DataError("Give each method a name of its own, with methods={name: method, ...}.")
    for method in named.values():
        if not callable(method):
            check_choice("method", method, ESTIMATORS)
    return named


def _collect(
    done: dict[Key, Record], varied: dict[str, list[Any]], methods: list[str], replicates: int
) -> xr.Dataset:
    """The records as arrays over the varied options, the estimator and the replicate."""
    shape = [len(values) for values in varied.values()]
    scenarios = int(np.prod(shape))
    truth = np.empty((scenarios, replicates))
    failure = np.full((scenarios, len(methods), replicates), "", dtype=object)
    numbers = np.full((*failure.shape, len(RECORDED)), np.nan)
    for scenario, replicate in np.ndindex(truth.shape):
        record = done[Key(scenario, replicate)]
        truth[scenario, replicate] = record.truth
        for method, result in enumerate(record.results):
            if isinstance(result, str):
                failure[scenario, method, replicate] = result
            else:
                numbers[scenario, method, replicate] = result
    dims = [*varied, "estimator", "replicate"]
    sizes = (*shape, len(methods), replicates)
    variables = {name: (dims, numbers[..., k].reshape(sizes)) for k, name in enumerate(RECORDED)}
    variables["failure"] = (dims, failure.reshape(sizes))
    variables["truth"] = ([*varied, "replicate"], truth.reshape(*shape, replicates))
    coords = {name: labels(values) for name, values in varied.items()}
    coords |= {"estimator": methods, "replicate": list(range(replicates))}
    return xr.Dataset(variables, coords)
