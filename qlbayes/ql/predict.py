"""Predictions from a QL fit (docs/models.md, "Prediction")."""

from collections.abc import Iterator

import numpy as np
from scipy import special

from qlbayes.fitting.core import Prediction
from qlbayes.fitting.latent import chunks
from qlbayes.model.families import Family
from qlbayes.model.targets import Targets
from qlbayes.ql.inference import AS_GOOD_AS_NORMAL, Inference
from qlbayes.ql.latent_posterior import LatentPosterior

QUADRATURE_POINTS = 40  # enough for the SD of a lognormal whose log has an SD of 3


def population(
    family: Family, inference: Inference, targets: Targets, level: float, exceeds: float | None
) -> Prediction:
    """The inverse link of ``x beta + offset`` and of its t interval, with a delta-method SD."""
    eta = targets.X @ inference.beta + targets.offset
    se = inference.se(targets.X)
    half = inference.half_width(targets.X, level)
    columns = {
        family.words.mean_column: family.mean(eta),
        "sd": family.slope(eta) * se,
        "lower": family.mean(eta - half),
        "upper": family.mean(eta + half),
    }
    if exceeds is not None:
        t = (eta - family.eta(np.array(exceeds))) / se
        columns["exceedance"] = special.stdtr(_df(inference, targets), t)
    description = "the population average, which ignores the neighbours"
    return Prediction(columns, {"description": description})


def population_draws(
    family: Family, inference: Inference, targets: Targets, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """Each row has the t distribution of its interval, and a Gaussian copula joins the rows."""
    eta = targets.X @ inference.beta + targets.offset
    se, df = inference.se(targets.X), _df(inference, targets)
    root = targets.X @ inference.back @ np.linalg.cholesky(inference.covariance)
    normals = rng.normal(size=(count, root.shape[1]))
    for draws in chunks(count, len(eta)):
        z = normals[draws] @ root.T / np.where(se > 0, se, 1)
        yield family.mean(eta + se * special.stdtrit(df, special.ndtr(z)))


def local(
    posterior: LatentPosterior, targets: Targets, level: float, exceeds: float | None
) -> Prediction:
    """The inverse link of each row's linear predictor, which is normal given the data."""
    family = posterior.family
    eta, variance = posterior.marginals(targets)
    sd = np.sqrt(variance)
    z, weights = special.roots_hermitenorm(QUADRATURE_POINTS)
    weights /= weights.sum()
    mean, spread = np.empty((2, len(eta)))
    for rows in chunks(len(eta), len(z)):
        values = family.mean(eta[rows] + sd[rows] * z[:, None])
        mean[rows] = weights @ values
        spread[rows] = np.sqrt(weights @ (values - mean[rows]) ** 2)
    half = special.ndtri((1 + level) / 2) * sd
    columns = {
        family.words.mean_column: mean,
        "sd": spread,
        "lower": family.mean(eta - half),
        "upper": family.mean(eta + half),
    }
    if exceeds is not None:
        columns["exceedance"] = special.ndtr((eta - family.eta(np.array(exceeds))) / sd)
    description = "the local value, which uses the outcomes nearby"
    return Prediction(columns, {"description": description, "clipped": 0})  # a released attribute


def _df(inference: Inference, targets: Targets) -> np.ndarray:
    return np.minimum(inference.df(targets.X), AS_GOOD_AS_NORMAL)
