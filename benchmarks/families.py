"""QL with a shape or a sigma, and with uneven exposure: python benchmarks/families.py [PART ...]

The maps are made in plain NumPy, as in structured.py.
"""

import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass

import joblib
import numpy as np
import pandas as pd
import structured
from common import publish
from structured import Map, Trial, factor, plain, size_and_coverage, villages

import qlbayes as qb
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit

structured.REPLICATES = 500


def generator(seed: int, effect: float) -> np.random.Generator:
    return np.random.default_rng([structured.FIRST_SEED + seed, round(100 * effect)])


def negative_binomial(shape: float, make: Callable, **options: object) -> Trial:
    options |= {"family": "negative-binomial"}
    return Trial(make, "x", options, np.log(3), 0.5, shape)


class Measured(Trial):
    """Gaussian outcomes with a sigma of 1."""

    def outcomes(self, seed: int, effect: float) -> tuple[pd.DataFrame, float]:
        rng = generator(seed, effect)
        survey = self.make(rng)
        return survey.rows.assign(y=rng.normal(effect * survey.rows["x"] + survey.latent)), effect


@dataclass(frozen=True)
class Districts(Trial):
    """Cases in 60 districts. Half are big towns, which lie together in a patch of low risk."""

    smooth: bool = False

    def outcomes(self, seed: int, effect: float) -> tuple[pd.DataFrame, float]:
        rng = generator(seed, effect)
        centre = np.array([150, 100])
        xy = np.vstack([rng.normal(centre, 25, (30, 2)), rng.uniform(0, (300, 500), (30, 2))])
        x = rng.normal(size=60)
        x = factor(xy, 60) @ x if self.smooth else x
        log_expected = np.append(rng.normal(2.3, 0.9, 30), rng.normal(1.3, 0.6, 30))
        log_risk = 1.1 - 2 * np.exp(-np.linalg.norm(xy - centre, axis=1) / 120)
        log_risk += 0.4 * factor(xy, 150) @ rng.normal(size=60)
        y = rng.poisson(np.exp(log_expected + log_risk + effect * x))
        columns = {"col": xy[:, 0], "row": xy[:, 1], "x": x, "log_effort": log_expected, "y": y}
        return pd.DataFrame(columns), effect


class Detections(Trial):
    """Yes/no outcomes under the cloglog link, with efforts from 1 to 10 as an offset."""

    def outcomes(self, seed: int, effect: float) -> tuple[pd.DataFrame, float]:
        rng = generator(seed, effect)
        survey = self.make(rng)
        data, mean = survey.rows, structured.MEANS["cloglog"]
        data["log_effort"] = offset = np.log(rng.uniform(1, 10, len(data)))
        data["a"] = rng.normal(size=len(data))
        eta = (self.intercept + offset + 0.8 * data["a"] + effect * data["x"]).to_numpy()
        z, weights = np.polynomial.hermite_e.hermegauss(60)
        averaged = mean(eta[:, None] + np.sqrt(survey.variance) * z) @ weights / weights.sum()
        X = np.column_stack([data["x"], data["a"], np.ones(len(data))])
        truth = np.linalg.lstsq(X, structured.LINKS["cloglog"](averaged) - offset)[0][0]
        return data.assign(y=rng.binomial(data["n"], mean(eta + survey.latent))), truth


def stations(rng: np.random.Generator) -> Map:
    survey = Map(rng, (150, 1)).scatter(100)
    survey.rows["n"] = 5
    return survey.add(1, survey.field(15)).with_x(survey.field(5))


def plots_in_blocks(rng: np.random.Generator) -> Map:
    survey = Map(rng, (10, 20))
    survey.rows["n"] = 1
    return survey.add(1.3, survey.by_level("col")).with_x(rng.normal(size=200))


INDEPENDENT = {"correlation": qb.Independent()}
SHAPES = {
    "shape 0.3": negative_binomial(0.3, lambda rng: plain(rng, 0.7)),
    "shape 3": negative_binomial(3, lambda rng: plain(rng, 0.7)),
    "shape 0.3, no field, `Independent()`": negative_binomial(
        0.3, lambda rng: plain(rng, 0), **INDEPENDENT
    ),
    "shape 0.3, 60 sites, smooth x": negative_binomial(0.3, lambda rng: villages(rng, 60)),
    "shape 3, 60 sites, smooth x": negative_binomial(3, lambda rng: villages(rng, 60)),
    "Gaussian, 60 sites, smooth x": Measured(
        lambda rng: villages(rng, 60), options={"family": "gaussian"}
    ),
}
CASES = {"family": "poisson", "offset": "log_effort"}
DETECTED = {"link": "cloglog", "offset": "log_effort", "trials": "n"}
UNEVEN = {
    "districts": Districts(Map, options=CASES, moderate=0.2),
    "districts, smooth x": Districts(Map, options=CASES, moderate=0.2, smooth=True),
    "cloglog, 150 stations": Detections(stations, "a + x", DETECTED, -1, 0.3),
    "cloglog, 10 blocks": Detections(
        plots_in_blocks, "a + x + (1|col)", DETECTED | INDEPENDENT, -1.5, 0.3
    ),
}


def shapes() -> None:
    publish("shapes", [size_and_coverage(name, trial) for name, trial in SHAPES.items()])


def uneven() -> None:
    publish("uneven", [size_and_coverage(name, trial) for name, trial in UNEVEN.items()])


def own_parameter(trial: Trial, seed: int) -> list[float]:
    """QL's estimate of the shape or the sigma, and the ends of its interval."""
    warnings.simplefilter("ignore", qb.FitWarning)
    data, _ = trial.outcomes(seed, trial.moderate)
    design = make_design("y ~ x", data, structured.XY, Roles(**trial.options))
    fit = QLFit(QLCore.fit(Model(design, qb.Exponential()), "reml", 0.95, checked=False))
    return list(fit.correlation_summary().iloc[-1][["estimate", "lower", "upper"]])


def parameters() -> None:
    table = []
    for name in ("shape 0.3", "shape 3", "Gaussian, 60 sites, smooth x"):
        trial = SHAPES[name]
        truth = trial.negative_binomial or 1
        maps = joblib.Parallel()(joblib.delayed(own_parameter)(trial, k) for k in range(100))
        estimate, lower, upper = np.transpose(maps)
        row = {"design": name, "truth": truth, "median estimate": f"{np.median(estimate):.2f}"}
        row["median interval"] = f"{np.nanmedian(lower):.2f} to {np.nanmedian(upper):.3g}"
        table.append(row | {"coverage": f"{np.mean((lower < truth) & (truth < upper)):.0%}"})
    publish("own parameters", table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (shapes, parameters, uneven)}
    with joblib.parallel_config(n_jobs=-1):
        for part in sys.argv[1:] or parts:
            parts[part]()
