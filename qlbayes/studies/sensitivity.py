"""Does the conclusion survive other reasonable choices?"""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from qlbayes import datasets
from qlbayes.bayes import fit as bayesian
from qlbayes.errors import DataError, FitError, check_choice, warn
from qlbayes.fitting.fit import Fit
from qlbayes.model.design import Design, make_design
from qlbayes.ql.core import METHODS
from qlbayes.ql.fit import fit_design
from qlbayes.ql.result import QLFit
from qlbayes.reading.points import from_points
from qlbayes.running import Failure, Runner
from qlbayes.spatial import correlation as correlations
from qlbayes.spatial.correlation import Correlation, Exponential, Independent
from qlbayes.studies import options as grid
from qlbayes.studies.power_scaling import power_scaling

_CONTINUOUS = ("range", "nugget", "p")
_FAMILIES = {name.lower(): family for name, family in correlations.FAMILIES.items()}


def sensitivity(
    fit: Fit,
    *,
    priors: Mapping[str, Any] | None = None,
    points: pd.DataFrame | None = None,
    level: float | None = None,
    client: Any = None,
    workers: int | None = None,
    progress: bool = True,
    **options: Any,
) -> xr.Dataset:
    """Repeat a fit over every combination of some options.

    Parameters
    ----------
    fit
        From `fit_ql` or `fit_bayes`. Whatever is not varied stays as it was asked for: a range
        that was estimated is estimated again.
    priors : dict of lists, optional
        For Bayes: PreliZ distributions to refit with, by parameter. They can also be given as
        keywords, as in ``field_sd=[...]``.
    points : pandas.DataFrame, optional
        For ``shape``: the points that `from_points` made the fit's grid from.
    level : float, optional
        Of the intervals; the decision is at ``1 - level``. By default the fit's.
    client, workers, progress
        As in `study`.
    **options : lists
        For QL: ``range``, ``nugget``, ``p``, ``family`` (names or objects), ``method``. For Bayes:
        ``power``, which raises each prior to that power by importance sampling, with no refit.
        For both: ``shape``, the grid laid over a point pattern. With none, QL varies the range
        from a quarter to four times its estimate, and Bayes the power from 0.5 to 2.

    Returns
    -------
    xarray.Dataset
        ``estimate, se, p, lower, upper`` (all marginal), ``significant``, ``checks_passed`` and
        any ``failure``, over ``term`` and a dimension for each option; that for ``p`` is called
        ``metric``. (Select a method with ``.sel({"method": "reml"})``: xarray has its own keyword
        of that name.) ``tipping_range`` and the like give the first value at which the decision
        changes, found by refitting. Power-scaling adds ``pareto_k`` and ``reliable``. See
        ``.qb.summary()``, ``.qb.tipping_points()`` and ``.qb.plot()``.

    Examples
    --------
    >>> result = qb.sensitivity(ql, range=[1, 2, 4], nugget=[0, 0.5], progress=False)
    >>> dict(result["estimate"].sizes)
    {'term': 2, 'range': 3, 'nugget': 2}
    """
    if not isinstance(fit, Fit):
        raise DataError("sensitivity takes the result of qb.fit_ql or qb.fit_bayes.")
    level, is_ql = fit.core.chosen_level(level), isinstance(fit, QLFit)
    if is_ql and priors:
        raise DataError("A QL fit has no priors. Vary range, nugget, p, family, method or shape.")
    varied = {
        name: list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
        for name, values in {**options, **(priors or {})}.items()
    }
    if not is_ql and (not varied or "power" in options):
        if len(varied) > 1:
            raise DataError("power needs no refit, so give it in a call of its own.")
        return _finish(
            power_scaling(fit, varied.get("power", [0.5, 0.8, 1, 1.25, 2]), level), fit, level
        )
    varied = varied or _around_estimate(fit)
    job = _Job.of(fit, varied, points, level)
    # One Bayesian refit already spreads its chains over the local cores.
    alone = not is_ql and client is None and workers is None
    runner, job = Runner(client, 1 if alone else workers, progress), replace(job, alone=alone)
    cells = grid.cross(varied)
    results = runner.run(job, cells, "Sensitivity")
    if all(isinstance(result, Failure) for result in results):
        raise FitError(f"Every fit failed. The first: {results[0].reason}")

    terms, shape = job.design.terms, [len(values) for values in varied.values()]
    dims = [_dimension(name, is_ql) for name in varied]
    failed = np.array([r.reason if isinstance(r, Failure) else "" for r in results], dtype=object)
    empty = (np.full((len(terms), len(grid.ANSWER)), np.nan), False)
    numbers, passed = zip(*(empty if isinstance(r, Failure) else r for r in results))
    values = np.transpose(numbers, (2, 1, 0)).reshape(len(grid.ANSWER), len(terms), *shape)
    result = xr.Dataset(
        {name: (["term", *dims], array) for name, array in zip(grid.ANSWER, values)},
        {"term": terms} | {dim: grid.labels(varied[name]) for dim, name in zip(dims, varied)},
    )
    result["checks_passed"], result["failure"] = (
        (dims, np.reshape(passed, shape)),
        (dims, failed.reshape(shape)),
    )
    if reasons := [reason for reason in failed if reason]:
        warn(f"{len(reasons)} of {len(cells)} fits failed, and are NaN. The first: {reasons[0]}")
    for name, dim in zip(varied, dims) if is_ql else ():
        if name in _CONTINUOUS and result[dim].dtype.kind in "if" and result.sizes[dim] > 1:
            result[f"tipping_{dim}"] = _tipping(result["p"], name, varied, job, runner)
    return _finish(result, fit, level)


def _finish(result: xr.Dataset, fit: Fit, level: float) -> xr.Dataset:
    result["significant"] = result["p"] < 1 - level
    units = fit.core.design.units
    return result.assign_attrs(
        kind="sensitivity", fit=fit.core.kind, level=level, range_units=units
    )


def _dimension(name: str, is_ql: bool) -> str:
    if name in (*grid.ANSWER, "term", "failure", "significant", "checks_passed"):
        return "metric" if is_ql else f"beta[{name}]"
    return name


def _around_estimate(fit: Any) -> dict[str, list[Any]]:
    if isinstance(fit.correlation, Independent):
        raise DataError("This fit has no range. Say what to vary, such as family=['exponential'].")
    middle = np.exp(np.log(correlations.ranges_of(fit.correlation)).mean())
    return {"range": [float(f"{middle * factor:.3g}") for factor in (0.25, 0.5, 1, 2, 4)]}


@dataclass(frozen=True)
class _Job:
    design: Design
    model: Correlation
    how: Any  # QL's method, or the Bayesian fit's own priors and settings
    points: pd.DataFrame | None
    level: float
    alone: bool = False

    @classmethod
    def of(cls, fit: Any, varied: dict[str, list[Any]], points: Any, level: float) -> "_Job":
        """Bad values are refused here; a bad combination fails on its own later."""
        design, is_ql = fit.core.design, isinstance(fit, QLFit)
        for name, value in ((key, item) for key in varied for item in varied[key]):
            if is_ql:
                check_choice("option", name, [*_CONTINUOUS, "family", "method", "shape"])
                if name in _CONTINUOUS:
                    Exponential(**{name: value})
                elif name != "shape" and not isinstance(value, Correlation):
                    check_choice(
                        name, str(value).lower(), METHODS if name == "method" else _FAMILIES
                    )
            elif name != "shape":
                from qlbayes.bayes.priors import make_priors

                make_priors(fit.core.model, fit.core.priors.given | {name: value})
        if "shape" in varied and points is None:
            if "points" not in design.data.attrs:
                raise DataError("To vary shape, give the point pattern behind the grid as points=.")
            points = datasets.points(design.data.attrs["points"])
        how = (
            fit.method
            if is_ql
            else (fit.core.priors.given, replace(fit.core.settings, field_draws=10))
        )
        job = cls(design, fit.core.model.correlation, how, points, level)
        if "shape" in varied and job.regrid(None).differs_from(design):
            raise DataError(
                "On the fit's own grid these points do not give the fit's data. Vary shape only "
                "for a fit to the unchanged result of qb.from_points."
            )
        return job

    def regrid(self, shape: Any) -> Design:
        design = self.design
        if "gridding" not in design.data.attrs:
            raise DataError("shape can be varied only for data made by qb.from_points.")
        gridding = json.loads(design.data.attrs["gridding"])
        if shape is not None:
            gridding["shape"] = (shape, shape) if np.ndim(shape) == 0 else shape
        return make_design(
            design.formula.text, from_points(self.points, **gridding), None, design.roles
        )

    def fit(self, cell: dict[str, Any]) -> Any:
        design = self.regrid(cell["shape"]) if "shape" in cell else self.design
        if not isinstance(self.how, str):
            priors = self.how[0] | {name: value for name, value in cell.items() if name != "shape"}
            cores = None if self.alone else 1
            return bayesian.fit_design(
                design, self.model, priors, self.how[1], self.level, cores=cores
            )
        model = cell.get("family", self.model)
        if isinstance(model, str):
            family, own = _FAMILIES[model.lower()], self.model
            shared = Independent not in (family, type(own))
            kept = {name: getattr(own, name) for name in _CONTINUOUS if shared and name not in cell}
            model = own if family is type(own) else family(**kept)
        changes = {name: cell[name] for name in _CONTINUOUS if name in cell}
        model = model if isinstance(model, Independent) else model.replace(**changes)
        return fit_design(design, model, cell.get("method", self.how), self.level)

    def __call__(self, cell: dict[str, Any]) -> tuple[np.ndarray, bool]:
        fit = self.fit(cell)
        table = grid.answers(fit.summary()).reindex(self.design.terms)
        return table.to_numpy(), fit.core.passed()

    def tip(self, task: tuple[dict[str, Any], str, str, float, float]) -> float:
        """The value of one option, between two others, at which a term's p-value is 1 - level."""
        cell, name, term, low, high = task

        def margin(value: float) -> float:
            p = self.fit(cell | {name: value}).summary().loc[term, "p"]
            return float(np.log(max(p, 1e-300) / (1 - self.level)))

        high = min(high, 1e3) if name == "p" else high  # by then the metric is all but L-infinity
        return optimize.brentq(margin, low, high, xtol=1e-6, rtol=1e-3)


def _tipping(
    p: xr.DataArray, name: str, varied: dict[str, list[Any]], job: _Job, runner: Runner
) -> xr.DataArray:
    """For each term and each setting of the other options, the lowest value that tips."""
    dim, others = _dimension(name, True), [other for other in varied if other != name]
    p = p.sortby(dim).transpose(..., dim)
    found, values = xr.full_like(p.isel({dim: 0}, drop=True), np.nan), p[dim].values
    places, tasks = [], []
    for place in np.ndindex(found.shape):
        line, term = p.values[place], job.design.terms[place[0]]
        flips = np.flatnonzero(np.diff(line < 1 - job.level) & np.isfinite(np.diff(line)))
        if len(flips):
            cell = {other: varied[other][k] for other, k in zip(others, place[1:])}
            places.append(place)
            tasks.append((cell, name, term, float(values[flips[0]]), float(values[flips[0] + 1])))
    for place, value in zip(places, runner.run(job.tip, tasks, "Tipping points")):
        if isinstance(value, Failure):
            warn(f"The decision changes with {name}, but a refit failed. {value.reason}")
        else:
            found[place] = value
    return found
