"""The average response when a covariate is set to one value everywhere.

For a value v it is the mean over all trials of ``E(y | x = v, the row's other covariates)``,
which is known as marginal standardisation (Lane and Nelder 1982). The *population* average
integrates the latent terms out. The *local* one leaves them as they are on this map.
"""

from collections.abc import Iterable, Iterator, Sequence
from functools import partial
from itertools import repeat
from typing import Any, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd

from qlbayes.data.values import label
from qlbayes.fitting.latent import Designs, LatentDraws
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.families.links import Spread
from qlbayes.model.terms.grouped import RandomSlopes
from qlbayes.model.terms.term import Term

Setting: TypeAlias = dict[str, Any]  # the value that each of some covariates is given in every row

COLUMNS = ["mean", "sd", "lower", "upper"]
ROWS_AT_A_TIME = 100_000  # each evaluation of the formula has a fixed cost
# A draw's marginal link is nearly straight, so it is computed at this many points and joined by
# lines; and rows that share one of this many bins of the linear predictor are pooled. Each
# changes an average probability by under 1e-4.
GRID = 128
# A level is barely determined if its interval is this wide on the link's scale: a factor of 50 in a
# count or in the odds. The latent terms must be to blame, and not a mere lack of events.
WIDE_LEVEL = np.log(50)
WIDER_THAN_INDEPENDENT = 3


class Averaging(Protocol):
    """What the averages need of a fit's core."""

    @property
    def design(self) -> Design: ...

    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray: ...

    def affordable_draws(self, rows: int) -> int: ...

    def latent_draws(self, count: int, rng: np.random.Generator) -> Iterator[LatentDraws]: ...


def doubt_of_population(core: Averaging) -> str:
    """Two sentences if a fit barely determines the population's level, or else an empty string."""
    design = core.design
    family = design.family
    lower, upper = core.average_response([{}], 0.95)[0, 2:]
    with np.errstate(divide="ignore"):
        width = np.ptp(family.eta(np.array([lower, upper])))
    observed = family.eta(design.y.sum() / design.trials.sum())
    information = design.trials.sum() * family.working_weights(observed) ** 2
    if_independent = 2 * 1.96 / np.sqrt(information)
    if width <= max(WIDE_LEVEL * family.unit, WIDER_THAN_INDEPENDENT * if_independent):
        return ""
    return (
        f"The population's average {family.words.mean} is barely determined: its 95% interval is "
        f"{lower:.3g} to {upper:.3g}. It is an average over all maps that could have been, and "
        f"these data hold too few independent patches or levels."
    )


class Rows(NamedTuple):
    """The fit's rows under one setting."""

    X: np.ndarray
    offset: np.ndarray


def rows_under(design: Design, settings: Sequence[Setting]) -> Iterator[Rows]:
    """The model matrix for each setting, through the fit's own transforms, splines and levels."""
    step = max(ROWS_AT_A_TIME // design.n_obs, 1)
    for start in range(0, len(settings), step):
        batch = settings[start : start + step]
        table = pd.concat([design.table.assign(**setting) for setting in batch], ignore_index=True)
        X, offset = design.encode(table, partial(_first_faulty, batch))
        yield from map(Rows, np.split(X, len(batch)), np.split(offset, len(batch)))


def designs_under(design: Design, terms: Sequence[Term], settings: Sequence[Setting]) -> Designs:
    """Each term's design for the fit's rows; with random slopes, under each setting in turn."""
    if not design.formula.slopes:
        return {term.name: term.Z for term in terms}
    rows = np.tile(np.arange(design.n_obs), len(settings))
    designs = {term.name: term.Z.at(rows) for term in terms}
    table = pd.concat([design.table.assign(**setting) for setting in settings], ignore_index=True)
    for term in terms:
        if isinstance(term, RandomSlopes):
            columns = term.columns_of(table, partial(_first_faulty, settings))
            designs[term.name] = designs[term.name]._replace(columns=columns)
    return designs


def _first_faulty(settings: Sequence[Setting], faulty: np.ndarray) -> str:
    """In words, the first setting with a fault, from a mask of all their rows."""
    setting = settings[int(faulty.reshape(len(settings), -1).any(axis=1).argmax())]
    return ", ".join(f"{name} = {label(value)}" for name, value in setting.items())


def row_weights(design: Design) -> np.ndarray:
    """Each row's share of the trials, so that it cannot matter how trials are put into rows."""
    return design.trials / design.trials.sum()


class Average(NamedTuple):
    """An average response at estimated coefficients, and its derivative in each."""

    value: float
    gradient: np.ndarray


def average_at(design: Design, rows: Rows, beta: np.ndarray) -> Average:
    """The average response under marginal coefficients `beta`."""
    eta = rows.X @ beta + rows.offset
    weights = row_weights(design)
    return Average(weights @ design.family.mean(eta), (weights * design.family.slope(eta)) @ rows.X)


def average_draws(
    design: Design,
    settings: Sequence[Rows],
    beta: np.ndarray,
    sd: Iterable[Spread],
    latent: Iterable[Spread] | None = None,
) -> np.ndarray:
    """The average response as (draw, setting), for draws of the conditional coefficients.

    Each draw has the `sd` of the terms that are integrated out, and the sum of those that are
    kept as `latent`. Each is a number, or has the shape (1, row) or (setting, row).
    """
    X = np.stack([rows.X for rows in settings])
    offset = np.stack([rows.offset for rows in settings])
    weights = row_weights(design)
    # Without an interaction, a change of setting moves every row's linear predictor alike.
    moves = X[:, 0] - X[0, 0]
    alike = np.allclose(X - X[0], moves[:, None], rtol=1e-9, atol=0) and (offset == offset[0]).all()
    result = np.empty((len(beta), len(settings)))
    kept_by_draw = repeat(0.0) if latent is None else latent
    for k, (coefficients, spread, kept) in enumerate(zip(beta, sd, kept_by_draw)):
        if alike and np.ndim(spread) == 0 and np.size(kept) <= design.n_obs:
            first, shares = _pooled(X[0] @ coefficients + offset[0] + np.ravel(kept), weights)
            eta = first + (moves @ coefficients)[:, None]
        else:
            eta = X @ coefficients + offset + kept
            shares = weights
        result[k] = _marginal_mean(design.family, eta, spread) @ shares
    return result


def local_average_draws(core: Averaging, lines: Sequence[Sequence[Setting]]) -> list[np.ndarray]:
    """For each list of settings, the average over this map as (draw, setting)."""
    design = core.design
    rng = np.random.default_rng(0)  # so that a fit has one curve
    sets = core.latent_draws(core.affordable_draws(design.n_obs), rng)
    settings = [setting for line in lines for setting in line]
    rows = list(rows_under(design, settings))
    designs: Designs = {}
    averages = []
    for draws in sets:
        designs = designs or designs_under(design, draws.terms, settings)
        for batch in draws.batches(design.n_obs * (len(settings) if design.formula.slopes else 1)):
            latent = None
            if designs:
                latent = batch.at_fitted(designs).reshape(len(batch), -1, design.n_obs)
            averages.append(average_draws(design, rows, batch.beta, repeat(0.0), latent))
    return np.split(np.vstack(averages), len(lines), axis=1)


def _pooled(eta: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `eta` in each of `GRID` equal bins that holds any, and the bin's weight."""
    bins = ((eta - eta.min()) * (GRID / (np.ptp(eta) or 1))).astype(int)
    shares = np.bincount(bins, weights)
    used = shares > 0
    return np.bincount(bins, weights * eta)[used] / shares[used], shares[used]


def _marginal_mean(family: Family, eta: np.ndarray, sd: Spread) -> np.ndarray:
    """``E mean(eta + sd * Z)`` for a standard normal Z."""
    if np.ndim(sd) > 0:
        return family.mean(family.marginal(*np.broadcast_arrays(eta, sd)))
    if sd == 0:
        return family.mean(eta)
    if eta.size <= GRID:
        return family.mean(family.marginal(eta, sd))
    grid = np.linspace(eta.min(), eta.max(), GRID)
    return family.mean(np.interp(eta, grid, family.marginal(grid, sd)))


def delta_method_curve(
    design: Design, settings: Sequence[Setting], inference: Any, level: float
) -> np.ndarray:
    """QL's `COLUMNS` as (setting, column). Intervals are symmetric on the link's scale."""
    averages = [average_at(design, rows, inference.beta) for rows in rows_under(design, settings)]
    mean = np.array([average.value for average in averages])
    gradients = np.array([average.gradient for average in averages])
    family = design.family
    eta = family.eta(mean)
    half = inference.half_width(gradients, level) / family.slope(eta)
    ends = family.mean(eta - half), family.mean(eta + half)
    return np.column_stack([mean, inference.se(gradients), *ends])


def summarise_curve(draws: np.ndarray, level: float) -> np.ndarray:
    """The `COLUMNS` as (setting, column), from averages as (draw, setting)."""
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends])
