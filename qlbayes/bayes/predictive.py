"""Predictive checks: what the priors simulate, and the data beside their replicates."""

from typing import NamedTuple

import numpy as np
import xarray as xr

from qlbayes.bayes.draws import Draws
from qlbayes.model.design import Design


class Statistic(NamedTuple):
    """A statistic of the data and of their replicate, in each draw."""

    observed: np.ndarray
    replicated: np.ndarray


def has_shape(design: Design) -> bool:
    """Whether the family can misfit. A single yes/no outcome is fixed by its mean."""
    return not design.family.mean_fixes_variance or design.trials.max() > 1


def statistics(draws: Draws, replicates: np.ndarray) -> dict[str, Statistic]:
    """The share of zeros, the variance and the dispersion, given `replicates` as (draw, row).

    The dispersion is the mean squared Pearson residual about the same draw's means, so that of
    the data also changes with the draw (Gelman, Meng and Stern 1996). A measurement has no share
    of zeros, and the kurtosis of its residuals is taken instead.
    """
    design = draws.model.design
    values = np.empty((3, 2, len(draws)))
    for some, family, eta in draws.batches():
        observed = np.broadcast_to(design.y, eta.shape)
        for column, y in enumerate([observed, replicates[some].astype(float)]):
            squares = design.trials * family.pearson_residuals(y, design.trials, eta).mean ** 2
            dispersion = np.mean(squares, axis=1)
            if family.discrete:
                of_shape = np.mean(y == 0, axis=1)
            else:
                of_shape = np.mean(squares**2, axis=1) / dispersion**2
            values[:, column, some] = of_shape, np.var(y / design.trials, axis=1), dispersion
    names = ["share of zeros" if design.family.discrete else "kurtosis", "variance", "dispersion"]
    return {name: Statistic(*pair) for name, pair in zip(names, values)}


def prior_maps(prior: Draws, rng: np.random.Generator) -> xr.Dataset:
    """For each draw of the prior, a fresh map of the mean and of the outcomes, by visit."""
    model = prior.model
    design = model.design
    maps = []
    for draw in range(len(prior)):
        latent = model.latent_sum(prior.values(draw)).draw(rng)
        eta = design.X @ prior.beta[draw] + design.offset + latent
        y = model.family.at(prior.values(draw)).draw(design.trials, eta, rng)
        columns = {
            model.family.words.mean_column: design.visit_mean(model.family.mean(eta)),
            model.family.words.outcome: design.visit_mean(y / design.trials),
        }
        maps.append(design.visit_map(columns))
    about = {"kind": "prior_predictive", "mean_name": model.family.words.mean}
    return xr.concat(maps, "draw").assign_attrs(about)
