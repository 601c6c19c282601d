"""Does the conclusion survive other reasonable choices?"""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.rows import writable
from qlbayes.errors import DataError, FitError, warn
from qlbayes.fitting.core import ANSWER
from qlbayes.fitting.fit import Fit
from qlbayes.running import Failure, Runner
from qlbayes.spatial.correlation import BYM2, Independent, ranges_of
from qlbayes.studies.crossing import cross, labels
from qlbayes.studies.power_scaling import power_scaling
from qlbayes.studies.refitting import CONTINUOUS, Bracket, Refitter

POWERS = [0.5, 0.8, 1, 1.25, 2]  # of the priors, by default
RANGE_FACTORS = (0.25, 0.5, 1, 2, 4)  # on the estimated range, by default
NUGGETS = [0.1, 0.3, 0.5, 0.7, 0.9]  # of BYM2, by default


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
        For QL: ``range``, ``nugget``, ``angle``, ``p``, ``family`` (of the correlation: names or
        objects) and ``method``. For Bayes: ``power``, which raises each prior to that power by
        importance sampling, with no refit. For both: ``link``; ``formula``, over the fit's own
        columns, as with and without a random intercept; and ``shape``, the grid laid over a point
        pattern. Each link has its own scale, so compare decisions across links, not estimates.
        With no option, QL varies the range from a quarter to four times its estimate (under
        `BYM2`, the nugget from 0.1 to 0.9), and Bayes the power from 0.5 to 2.

    Returns
    -------
    xarray.Dataset
        ``estimate, se, p, lower, upper`` (all marginal), ``significant``, ``checks_passed`` and
        any ``failure``, over ``term`` and a dimension for each option; that for ``p`` is called
        ``metric``. (Select a method with ``.sel({"method": "reml"})``: xarray has its own keyword
        of that name.) ``tipping_range`` and the like give the first value at which the decision
        changes, found by refitting. A smooth has only the ``p`` of its whole curve.
        Power-scaling leaves smooths out, and adds ``pareto_k`` and ``reliable``. See
        ``.qb.summary()``, ``.qb.tipping_points()`` and ``.qb.plot()``.

    Examples
    --------
    >>> result = qb.sensitivity(ql, range=[1, 2, 4], nugget=[0, 0.5], progress=False)
    >>> dict(result["estimate"].sizes)
    {'term': 2, 'range': 3, 'nugget': 2}
    """
    if not isinstance(fit, Fit):
        raise DataError("sensitivity takes the result of qb.fit_ql or qb.fit_bayes.")
    level = fit.core.chosen_level(level)
    is_ql = fit.core.kind == "ql"
    if is_ql and priors:
        raise DataError("A QL fit has no priors. Vary range, nugget, p, family, method or shape.")
    varied = {
        name: list(values) if isinstance(values, list | tuple | range | np.ndarray) else [values]
        for name, values in {**options, **(priors or {})}.items()
    }
    if not is_ql and (not varied or "power" in options):
        if len(varied) > 1:
            raise DataError("power needs no refit, so give it in a call of its own.")
        scaled = power_scaling(fit.core, varied.get("power", POWERS), level)
        return _finish(scaled, fit, level, [])
    varied = varied or _around_estimate(fit)
    refitter = Refitter.of(fit, varied, points, level)
    if refitter.estimator == "bayes" and client is None and workers is None:
        # One refit by NUTS already spreads its chains over the local cores.
        refitter = replace(refitter, request=replace(refitter.request, cores=None))
        workers = 1
    runner = Runner(client, workers, progress)
    refits = runner.run(refitter, cross(varied), "Sensitivity")
    reasons = [refit.reason for refit in refits if isinstance(refit, Failure)]
    if len(reasons) == len(refits):
        raise FitError(f"Every fit failed. The first: {reasons[0]}")
    if reasons:
        warn(f"{len(reasons)} of {len(refits)} fits failed, and are NaN. The first: {reasons[0]}")

    dims = {name: _dimension(name, is_ql) for name in varied}
    result = _collect(refits, refitter.terms, varied, dims)
    for name, dim in dims.items():
        is_scale = result[dim].dtype.kind in "if" and result.sizes[dim] > 1
        if is_ql and name in CONTINUOUS and is_scale:
            result[f"tipping_{dim}"] = _tipping(result["p"], name, varied, refitter, runner)
    return _finish(result, fit, level, varied.get("link", []))


def _collect(
    refits: list[Any], terms: list[str], varied: dict[str, list[Any]], dims: dict[str, str]
) -> xr.Dataset:
    """The refits as arrays over the terms and the options."""
    numbers = np.full((len(ANSWER), len(terms), len(refits)), np.nan)
    passed = np.zeros(len(refits), dtype=bool)
    failure = np.full(len(refits), "", dtype=object)
    for cell, refit in enumerate(refits):
        if isinstance(refit, Failure):
            failure[cell] = refit.reason
        else:
            numbers[..., cell] = refit.answers.reindex(terms)[ANSWER].to_numpy().T
            passed[cell] = refit.passed
    shape = [len(values) for values in varied.values()]
    over = list(dims.values())
    result = xr.Dataset(
        {
            name: (["term", *over], a.reshape(len(terms), *shape))
            for name, a in zip(ANSWER, numbers)
        },
        {"term": terms} | {dims[name]: labels(values) for name, values in varied.items()},
    )
    result["checks_passed"] = (over, passed.reshape(shape))
    result["failure"] = (over, failure.reshape(shape))
    return result


def _finish(result: xr.Dataset, fit: Fit, level: float, links: list[Any]) -> xr.Dataset:
    design = fit.core.design
    result["significant"] = result["p"] < 1 - level
    scale = design.family.words.scale
    if any(isinstance(link, str) and link != design.family.link for link in links):
        scale = "coefficient, on each link's scale"
    return result.assign_attrs(
        kind="sensitivity", fit=fit.core.kind, level=level, range_units=design.units, scale=scale
    )


def _dimension(name: str, is_ql: bool) -> str:
    """An option's dimension: its name, unless a variable of the result has that."""
    if name in (*ANSWER, "term", "failure", "significant", "checks_passed"):
        return "metric" if is_ql else f"beta[{name}]"
    return writable(name)


def _around_estimate(fit: Any) -> dict[str, list[Any]]:
    """Ranges about the estimate. A rotated field keeps the ratio of its two."""
    if isinstance(fit.correlation, BYM2):  # no range: its spatial share is what is in doubt
        return {"nugget": NUGGETS}
    if isinstance(fit.correlation, Independent):
        raise DataError("This fit has no range. Say what to vary, such as family=['exponential'].")

    def rounded(value: float) -> float:
        return float(f"{value:.3g}")

    ranges = ranges_of(fit.correlation)
    if fit.core.model.correlation.angle != 0 and len(ranges) == 2:
        return {"range": [tuple(rounded(r * factor) for r in ranges) for factor in RANGE_FACTORS]}
    middle = np.exp(np.log(ranges).mean())
    return {"range": [rounded(middle * factor) for factor in RANGE_FACTORS]}


def _tipping(
    p: xr.DataArray, option: str, varied: dict[str, list[Any]], refitter: Refitter, runner: Runner
) -> xr.DataArray:
    """For each term and each setting of the other options, the lowest value that tips."""
    dim = _dimension(option, is_ql=True)
    others = [name for name in varied if name != option]
    p = p.sortby(dim).transpose(..., dim)
    values = p[dim].values.astype(float)
    tipping = xr.full_like(p.isel({dim: 0}, drop=True), np.nan)
    brackets = {}
    for place in np.ndindex(tipping.shape):
        term, *positions = place
        line = p.values[place]
        significant = line < 1 - refitter.request.level
        flips = np.flatnonzero(np.diff(significant) & np.isfinite(np.diff(line)))
        if len(flips):
            brackets[place] = Bracket(
                cell={name: varied[name][k] for name, k in zip(others, positions)},
                option=option,
                term=refitter.terms[term],
                low=values[flips[0]],
                high=values[flips[0] + 1],
            )
    points = runner.run(refitter.tipping_point, list(brackets.values()), "Tipping points")
    for place, point in zip(brackets, points):
        if isinstance(point, Failure):
            warn(f"The decision changes with {option}, but a refit failed. {point.reason}")
        else:
            tipping[place] = point
    return tipping
