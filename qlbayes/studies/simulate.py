"""Maps with a known truth."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from numbers import Real
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr

from qlbayes.errors import DataError, as_seed, check_choice
from qlbayes.formula.quoting import backticked
from qlbayes.linalg.graph_prior import GraphKernel
from qlbayes.model.families import Family, find_family
from qlbayes.model.outcomes import KnownTerm, LatentSum, stated_kernel, thresholded
from qlbayes.spatial.correlation import (
    BYM2,
    Correlation,
    Exponential,
    as_correlation,
    ranges_of,
)
from qlbayes.spatial.kernel import Kernel
from qlbayes.studies.surveys import LABELS, Survey, whole_pair

DEFAULT_CORRELATION = Exponential(range=3)
HALF = 0.5  # the default of both `lasting` and `carryover`


class Streams(NamedTuple):
    """One for each part, so that changing an option leaves the other parts as they were."""

    sites: np.random.Generator
    covariate: np.random.Generator
    trials: np.random.Generator
    outcomes: np.random.Generator
    missing: np.random.Generator
    exposure: np.random.Generator
    labels: np.random.Generator


def simulate(
    *,
    size: int | tuple[int, int] | None = None,
    scattered: bool = False,
    correlation: Correlation | None = None,
    mechanism: Literal["latent", "threshold"] = "latent",
    field_sd: float | None = None,
    intercept: float = 0.0,
    effect: float = 0.0,
    covariate: str | np.ndarray | xr.DataArray = "patchy",
    covariate_range: float = 3.0,
    trials: int | tuple[int, int] = 1,
    missing: float = 0.0,
    family: str = "binomial",
    link: str | None = None,
    shape: float | None = None,
    sigma: float | None = None,
    exposure: float | tuple[float, float] | None = None,
    random_sd: Mapping[str, float] | None = None,
    block_size: float = 3,
    observers: int = 12,
    time: int | Sequence[Any] | str | None = None,
    lasting: float | None = None,
    carryover: float | None = None,
    seed: int | None = None,
) -> xr.Dataset:
    """Simulate a map ``y``, of yes/no outcomes, counts or measurements, with a covariate ``x``.

    Parameters
    ----------
    size : int or pair of int
        Cells along ``col`` and ``row``; 16 by default. An array given as `covariate` sets it.
    scattered : bool
        Place that many sites at random in the same area.
    correlation : optional
        Of the Gaussian field; by default ``qb.Exponential(range=3)``. No nugget means 0. Two
        ranges and an angle give a streaked field. With ``qb.BYM2(neighbours, area=...)`` the sites
        are the graph's areas, and lengths are in steps from an area to its neighbour.
    mechanism : {"latent", "threshold"}
        "latent" adds ``field_sd`` times the field to the linear predictor, so `intercept` and
        `effect` are conditional. "threshold", for yes/no outcomes, gives an event wherever the
        field is below the normal quantile of the probability, so they are marginal; there each
        trial has its own nugget.
    field_sd : float
        For "latent" only; by default 1.5, or 0.5 for counts and 1 for measurements.
    intercept, effect : float
        The coefficients.
    covariate : str, array or DataArray
        "smooth" (a Gaussian field), "patchy" (the same, cut at its median into 0 and 1), "noise"
        (independent 0 and 1), "gradient" (-1 to 1 along ``col``), "half" (0, then 1) or "trend"
        (-1 to 1 over time). A label of `random_sd`, such as "block", is a treatment given to half
        of its levels. Or your own: an array of (row, col), or a DataArray whose sites are used.
    covariate_range : float
        The exponential range of a smooth or patchy covariate.
    trials : int or pair of int
        At each site, or the least and the most. Above 1, the totals are stored as ``n``.
    missing : float
        The share of rows whose outcome is unobserved.
    family, link : str
        As in `fit_ql`.
    shape : float
        Of the negative binomial; by default 3.
    sigma : float
        The SD of a Gaussian outcome about its local mean; by default 1.
    exposure : float or pair of float, optional
        The effort or area of each row, or the least and the most. Its logarithm is the offset,
        and is stored as ``log_exposure``.
    random_sd : dict, optional
        The SD of a random intercept for any of "block", "row", "col", "observer" and "time", as
        in ``{"block": 1.2}``. With "threshold" it is relative to the field's.
    block_size : float
        The side of the square blocks, in the units of the coordinates.
    observers : int
        How many; the rows are dealt to them at random.
    time : int, sequence or str, optional
        Survey the sites again: so many times, or at these times. With your own DataArray it can
        name the coordinate that holds them.
    lasting, carryover : float
        With `time`: the share of the field that lasts, and the correlation of the rest over one
        step of time. Both are 0.5 by default.
    seed : int, optional
        By default a fresh one, which is kept as an attribute.

    Returns
    -------
    xarray.Dataset
        ``y``, ``x``, any labels, and the true local ``probability``, ``expected_count`` or
        ``expected_value``. The attributes ``marginal_intercept`` and ``marginal_effect`` are what
        QL, and Bayes on the marginal scale, should recover; ``formula`` names the random
        intercepts.

    Examples
    --------
    >>> data = qb.simulate(size=20, effect=1, field_sd=2, seed=1)
    >>> data["y"].shape, round(data.attrs["marginal_effect"], 2)
    ((20, 20), 0.61)
    >>> trial = qb.simulate(family="poisson", covariate="block", random_sd={"block": 1}, time=3)
    >>> trial["y"].shape, trial.attrs["formula"]
    ((3, 16, 16), 'y ~ x + (1|block)')
    """
    outcome = find_family(family, link).given(shape=shape, sigma=sigma)
    model = _known(correlation)
    field_sd = _field_sd(field_sd, mechanism, outcome)
    random_sd = _random_sd(random_sd)
    if not (
        0 <= missing < 1 and field_sd >= 0 and np.isfinite([field_sd, intercept, effect]).all()
    ):
        raise DataError(
            "missing must be in [0, 1), field_sd at least 0, and the coefficients finite."
        )
    seed = as_seed(seed)
    rng = Streams(*np.random.default_rng(seed).spawn(len(Streams._fields)))

    graph = model if isinstance(model, BYM2) else None
    survey = Survey.plan(size, scattered, covariate, time, rng.sites, graph)
    treated = covariate if isinstance(covariate, str) else None
    named = [name for name in LABELS if name in random_sd or name == treated]
    labels = {name: survey.label(name, block_size, observers, rng.labels) for name in named}
    x = survey.covariate(covariate, covariate_range, labels, rng.covariate)
    n = _trials(trials, outcome, len(survey), rng.trials)
    offset = _log_exposure(exposure, len(survey), rng.exposure)
    eta = intercept + effect * np.nan_to_num(x) + offset

    kernel = _kernel(model, survey, lasting, carryover)
    intercepts = [(labels[name], sd**2) for name, sd in random_sd.items()]
    if mechanism == "latent":
        latent = _added(survey, kernel, model, field_sd, intercepts)
        local_eta = eta + latent.draw(rng.outcomes)
        mean = outcome.mean(local_eta)
        y = outcome.draw(n, local_eta, rng.outcomes).astype(float)
    else:
        latent = _shared_by_trials(survey, kernel, model, intercepts)
        mean = thresholded(outcome.mean(eta), latent, rng.outcomes)
        y = rng.outcomes.binomial(n, mean).astype(float)
    y[rng.missing.permutation(len(y))[: round(missing * len(y))]] = np.nan
    y[np.isnan(x)] = np.nan
    mean[np.isnan(x)] = np.nan

    attrs: dict[str, Any] = {"formula": _formula(survey, random_sd), "seed": seed}
    attrs["correlation"] = repr(model)
    truth = Line(intercept, effect)
    if mechanism == "latent":
        attrs |= {"conditional_intercept": intercept, "conditional_effect": effect}
        attrs["field_sd"] = field_sd
        seen = np.isfinite(y)
        variance = latent.row_variance
        sd = np.sqrt(variance[seen] if isinstance(variance, np.ndarray) else variance)
        marginal = outcome.marginal(eta[seen], sd) - offset[seen]
        truth = _nearest_line(x[seen], marginal, n[seen], flat=effect == 0 and np.ptp(sd) == 0)
    attrs["marginal_intercept"] = float(truth.intercept)
    attrs["marginal_effect"] = float(truth.effect)
    if outcome != find_family("binomial"):
        attrs |= {"family": outcome.name, "link": outcome.link, **outcome.values}

    columns = {"y": y, "x": x, outcome.words.mean_column: mean}
    if np.max(trials) > 1:
        columns["n"] = n
    if exposure is not None:
        columns |= {"exposure": np.exp(offset), "log_exposure": offset}
    stored = {name: labels[name] + 1 for name in ("block", "observer") if name in labels}
    data = survey.rows.to_dataset(columns | stored, np.arange(len(y)), time=survey.time)
    return data.assign({name: data[name].astype(int) for name in stored}).assign_attrs(attrs)


class Line(NamedTuple):
    intercept: float
    effect: float


def _nearest_line(x: np.ndarray, eta: np.ndarray, trials: np.ndarray, *, flat: bool) -> Line:
    """By least squares over the trials, as the Bayesian fit puts its draws on the same scale."""
    if flat or np.ptp(x) == 0:
        return Line(float(np.average(eta, weights=trials)), 0.0)
    return Line(*np.polynomial.polynomial.polyfit(x, eta, 1, w=np.sqrt(trials)))


def _added(
    survey: Survey,
    kernel: Kernel | GraphKernel | None,
    model: Correlation,
    field_sd: float,
    intercepts: list[tuple[np.ndarray, float]],
) -> LatentSum:
    """What is added to the linear predictor. The nugget is the site's."""
    nugget = model.nugget or 0
    return LatentSum.on_map(
        *survey.visits(),
        kernel=kernel,
        field_variance=field_sd**2 * (1 - nugget),
        noise_variance=field_sd**2 * nugget,
        effects=[KnownTerm.intercept(codes, variance) for codes, variance in intercepts],
    )


def _shared_by_trials(
    survey: Survey,
    kernel: Kernel | GraphKernel | None,
    model: Correlation,
    intercepts: list[tuple[np.ndarray, float]],
) -> LatentSum:
    """The shares of a thresholded value. The nugget is the trial's, but for any `site_share`."""
    nugget = model.nugget or 0
    total = 1 + sum(variance for _, variance in intercepts)
    return LatentSum.on_map(
        *survey.visits(),
        kernel=kernel,
        field_variance=(1 - nugget) / total,
        noise_variance=nugget * (model.site_share or 0) / total,
        effects=[KnownTerm.intercept(codes, variance / total) for codes, variance in intercepts],
    )


def _known(correlation: Correlation | None) -> Correlation:
    model = DEFAULT_CORRELATION if correlation is None else as_correlation(correlation)
    if None in ranges_of(model):
        raise DataError(
            "To simulate, the correlation needs a range, as in qb.Exponential(range=3)."
        )
    if model.angle is None:
        raise DataError("To simulate, the correlation needs a number for its angle.")
    return model.replace(nugget=0) if model.nugget is None else model


def _kernel(
    model: Correlation, survey: Survey, lasting: float | None, carryover: float | None
) -> Kernel | GraphKernel | None:
    given = {"lasting": lasting, "carryover": carryover}
    for name, value in given.items():
        if value is not None and survey.time is None:
            raise DataError(f"{name} is for repeated surveys. Give their number, as in time=5.")
        if value is not None and not (isinstance(value, Real) and 0 <= value <= 1):
            raise DataError(f"{name} must be a number from 0 to 1; got {value!r}.")
    if model.nugget == 1:
        return None
    if survey.time is None:
        return stated_kernel(model)
    return replace(
        stated_kernel(model),
        lasting=HALF if lasting is None else lasting,
        carryover=HALF if carryover is None else carryover,
    )


def _field_sd(given: float | None, mechanism: str, family: Family) -> float:
    check_choice("mechanism", mechanism, ["latent", "threshold"])
    if mechanism == "threshold" and given is not None:
        raise DataError("A thresholded field has no field_sd. Weaken it with a nugget instead.")
    if mechanism == "threshold" and not family.thresholded:
        raise DataError('A threshold gives yes/no outcomes. For others use mechanism="latent".')
    if given is not None:
        return given
    return family.simulated_field_sd


def _random_sd(given: Mapping[str, float] | None) -> dict[str, float]:
    """In the order of `LABELS`, so that the order in which they were written cannot matter."""
    if not isinstance(given, Mapping | None):
        raise DataError(f'random_sd must be a dict, such as {{"block": 1.2}}; got {given!r}.')
    given = given or {}
    for name, sd in given.items():
        check_choice("label", name, LABELS)
        if not (isinstance(sd, Real) and 0 <= sd < np.inf):
            raise DataError(f"The SD of {name} must be a number of at least 0; got {sd!r}.")
    return {name: given[name] for name in LABELS if name in given}


def _trials(trials: Any, family: Family, count: int, rng: np.random.Generator) -> np.ndarray:
    least, most = whole_pair("trials", trials)
    if least > most:
        raise DataError(f"trials must be a number, or (least, most); got {trials!r}.")
    if most > 1 and not family.takes_trials:
        raise DataError(
            f"The {family.name} family has no trials. For counts of uneven effort give "
            f"exposure=(least, most)."
        )
    return rng.integers(least, most + 1, count)


def _log_exposure(exposure: Any, count: int, rng: np.random.Generator) -> np.ndarray:
    """Uniform between the logarithms of the least and the most."""
    if exposure is None:
        return np.zeros(count)
    ends = np.asarray(exposure if np.ndim(exposure) else (exposure, exposure))
    if not (ends.shape == (2,) and ends.dtype.kind in "iuf" and 0 < ends[0] <= ends[1] < np.inf):
        raise DataError(f"exposure must be above 0, or (least, most); got {exposure!r}.")
    return rng.uniform(*np.log(ends), size=count)


def _formula(survey: Survey, random_sd: Mapping[str, float]) -> str:
    """The true model's. Times need no term, since ``time=`` gives each an intercept."""
    columns = dict(zip(("col", "row"), survey.rows.coords))
    names = [columns.get(label, label) for label in random_sd if label != "time"]
    return " + ".join(["y ~ x", *(f"(1|{backticked(name)})" for name in names)])
