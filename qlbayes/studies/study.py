"""Simulation studies: how each method behaves on data with a known truth."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.errors import DataError, as_seed, check_choice, check_count, check_level, warn
from qlbayes.fitting.fit import Fit
from qlbayes.fitting.glm import glm_table
from qlbayes.model.design import Design, make_design
from qlbayes.ql.fit import fit_design
from qlbayes.running import Failure, Runner, attempt
from qlbayes.spatial.correlation import Correlation, Exponential
from qlbayes.studies import options as grid
from qlbayes.studies.checkpoint import Checkpoint
from qlbayes.studies.performance import performance
from qlbayes.studies.scenarios import Fitted, Invented, chosen_term

Method = str | Callable[[xr.Dataset], Any]
METHODS = ("logistic", "lin-clayton", "ql", "bayes")


def study(
    fit: Fit | None = None,
    *,
    methods: Sequence[Method] | Mapping[str, Method] = ("logistic", "lin-clayton", "ql"),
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
        analysis. Then ``effect``, ``range``, ``nugget`` and (for Bayes) ``field_sd`` can be set,
        on that fit's own scale.
    methods : sequence, or dict by name
        "logistic", "lin-clayton", "ql", "bayes", or a function of the simulated Dataset. It may
        return a fit, or a dict with ``estimate, se, p, lower, upper`` on the marginal scale.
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
        Options of `simulate`, or ``range`` and ``nugget``. Each list becomes a dimension.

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
    runner, term = Runner(client, workers, progress), chosen_term(fit, term)
    varied = {
        name: list(values)
        for name, values in scenario.items()
        if isinstance(values, list | range) or (isinstance(values, np.ndarray) and values.ndim == 1)
    }
    cells = [scenario | cell for cell in grid.cross(varied)]
    recipes = [Invented.of(cell) if fit is None else Fitted.of(fit, term, cell) for cell in cells]
    for recipe in recipes:
        recipe.draw(0)  # so that a bad option is refused now
    store = None if checkpoint is None else Checkpoint(checkpoint)
    seed = as_seed(store.settings.get("seed") if store and seed is None else seed)
    model = Exponential() if fit is None else fit.core.model.correlation
    job = _Job(recipes, _named(methods), term, model, grid.sampler_options(bayes), level, seed)

    done = {}
    if store is not None:
        settings = {"scenario": list(scenario.items()), "methods": list(job.methods.items())}
        done = store.resume({**settings, **job.identity()})
    keys = [(s, r) for r in range(replicates) for s in range(len(cells))]
    todo = [key for key in keys if key not in done]

    def record(k: int, result: Any) -> None:
        failed = isinstance(result, Failure)
        done[todo[k]] = [np.nan, [result.reason] * len(job.methods)] if failed else result
        if store is not None and not (failed and result.lost):
            store.add(todo[k], done[todo[k]])

    runner.run(job, todo, "Study", record)
    result = _collect(done, varied, list(job.methods), replicates)
    result = result.merge(performance(result, level))
    if failures := [text for text in result["failure"].values.ravel() if text]:
        warn(
            f"{len(failures)} of {result['failure'].size} fits failed; they count in failure_rate "
            f"and in no other figure. The first: {failures[0]}"
        )
    return result.assign_attrs(kind="study", term=term, level=level, seed=seed)


@dataclass(frozen=True)
class _Job:
    recipes: list[Any]
    methods: dict[str, Method]
    term: str
    model: Correlation
    bayes: dict[str, Any]
    level: float
    seed: int

    def identity(self) -> dict[str, Any]:
        """What else the results depend on."""
        found = {name: getattr(self, name) for name in ("term", "model", "bayes", "level", "seed")}
        if isinstance(first := self.recipes[0], Fitted):
            d = first.design
            arrays = [d.X, d.trials, d.offset, d.sites.xy, d.sites.group, d.y, first.beta.round(4)]
            return found | {"fit": arrays}
        return found | {"fit": None}

    def __call__(self, key: tuple[int, int]) -> list[Any]:
        """The truth, and for each method its numbers or its reason for failing."""
        drawn = self.recipes[key[0]].draw(grid.child_seed(self.seed, key[1]))
        design = attempt(make_design, drawn.formula, drawn.data, None, drawn.roles)
        found = []
        for method in self.methods.values():
            if callable(method):
                result = attempt(lambda own=method: self._numbers(own(drawn.data.copy(deep=True))))
            elif isinstance(design, Failure):
                result = design
            else:
                result = attempt(
                    self._built_in, method, design, grid.child_seed(self.seed, key[1], 1)
                )
            found.append(result.reason if isinstance(result, Failure) else result)
        return [drawn.truth, found]

    def _built_in(self, method: str, design: Design, seed: int) -> list[float]:
        if method == "logistic":
            return self._numbers(glm_table(design, self.level).loc[self.term])
        if method == "bayes":
            return self._numbers(
                grid.fit_bayes(design, self.model, self.bayes, seed, self.level, 10)
            )
        name = "reml" if method == "ql" else method
        return self._numbers(fit_design(design, self.model, name, self.level))

    def _numbers(self, result: Any) -> list[float]:
        passed = np.nan
        if isinstance(result, Fit):
            passed, result = result.core.passed(), result.summary(level=self.level)
        if isinstance(result, pd.DataFrame):
            result = grid.answers(result).loc[self.term]
        if not hasattr(result, "keys") or "estimate" not in result:
            raise DataError(f"A method must return a fit, or a dict with {', '.join(grid.ANSWER)}.")
        if not np.isfinite(result["estimate"]):
            raise DataError("The method's estimate is not finite.")
        return [float(result.get(name, np.nan)) for name in grid.ANSWER] + [float(passed)]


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
            check_choice("method", method, METHODS)
    return named


def _collect(
    done: dict[tuple[int, int], Any], varied: dict[str, list[Any]], methods: list[str], count: int
) -> xr.Dataset:
    shape, names = [len(values) for values in varied.values()], [*grid.ANSWER, "checks_passed"]
    numbers = np.full((int(np.prod(shape)), len(methods), count, len(names)), np.nan)
    failure, truth = np.full(numbers.shape[:-1], "", dtype=object), np.empty((len(numbers), count))
    for scenario, replicate in np.ndindex(truth.shape):
        truth[scenario, replicate], results = done[scenario, replicate]
        for k, result in enumerate(results):
            (failure if isinstance(result, str) else numbers)[scenario, k, replicate] = result
    dims, full = [*varied, "estimator", "replicate"], (*shape, len(methods), count)
    variables = {name: (dims, numbers[..., k].reshape(full)) for k, name in enumerate(names)}
    variables["failure"] = (dims, failure.reshape(full))
    variables["truth"] = ([*varied, "replicate"], truth.reshape(*shape, count))
    coords = {name: grid.labels(values) for name, values in varied.items()}
    return xr.Dataset(variables, {**coords, "estimator": methods, "replicate": np.arange(count)})
