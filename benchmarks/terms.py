"""Smooths and random slopes in QL, each beside a field: python benchmarks/terms.py [maps]"""

import sys
import warnings
from typing import Any

import numpy as np
import pandas as pd
from common import each_map, publish
from scipy.special import expit

import qlbayes as qb
from qlbayes.model.design import Roles, make_design
from qlbayes.model.families import find_family
from qlbayes.model.model import Model
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit

SIDE, RANGE, FIELD_SD = 15, 3, {"binomial": 1.5, "poisson": 0.6, "gaussian": 1}
CELLS = pd.DataFrame(np.indices((SIDE, SIDE)).reshape(2, -1).T, columns=["col", "row"])
DISTANCES = np.hypot(*(CELLS.to_numpy()[:, None] - CELLS.to_numpy()).T)
ROOT = np.linalg.cholesky(np.exp(-DISTANCES / RANGE))
SMOOTHS = [
    {"family": "binomial", "z": "noise", "height": 0},
    {"family": "binomial", "z": "a field", "height": 0},
    {"family": "poisson", "z": "a field", "height": 0},
    {"family": "binomial", "z": "a field", "height": 1.5},
    {"family": "poisson", "z": "noise", "height": 0.5},
]
SLOPES = [{"family": family} for family in FIELD_SD]
SLOPE_SD = {"binomial": 1, "poisson": 0.4, "gaussian": 0.5}  # the intercepts' too


def fitted(formula: str, frame: pd.DataFrame, family: str) -> QLFit:
    """Without the checks, which are measured apart."""
    design = make_design(formula, frame, ("col", "row"), Roles(family=family))
    return QLFit(QLCore.fit(Model(design, qb.Exponential()), "reml", 0.95, checked=False))


def outcomes(family: str, eta: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    eta = eta + FIELD_SD[family] * ROOT @ rng.normal(size=len(eta))
    if family == "gaussian":
        return rng.normal(eta)
    return rng.binomial(1, expit(eta)) if family == "binomial" else rng.poisson(np.exp(eta))


def smooth_map(design: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    z = rng.normal(size=len(CELLS))
    z = z if design["z"] == "noise" else ROOT @ z
    y = outcomes(design["family"], design["height"] * np.sin(2 * z), rng)
    fit = fitted("y ~ s(z)", CELLS.assign(z=z, y=y), design["family"])
    at = np.quantile(z, np.linspace(0.05, 0.95, 10))
    family = find_family(design["family"])
    eta = family.marginal(design["height"] * np.sin(2 * at), FIELD_SD[design["family"]])
    band, truth = fit.effects("z", values=at), family.mean(eta)
    return fit.smooth_summary().iloc[0].to_dict() | {
        "covers": float(((band["lower"] <= truth) & (truth <= band["upper"])).mean()),
        "width": float(
            (family.eta(band["upper"].values) - family.eta(band["lower"].values)).mean()
        ),
    }


def slope_map(design: dict[str, Any], rng: np.random.Generator) -> dict[str, float]:
    """x is symmetric about 0 and the slopes have mean 0, so the marginal slope is 0 too."""
    sd = SLOPE_SD[design["family"]]
    g = rng.permutation(len(CELLS)) % 15
    x = rng.permutation(np.linspace(-1.7, 1.7, len(CELLS)))
    intercepts, slopes = rng.normal(0, sd, (2, 15))
    y = outcomes(design["family"], intercepts[g] + slopes[g] * x, rng)
    fit = fitted("y ~ x + (x|g)", CELLS.assign(x=x, g=g, y=y), design["family"])
    size = fit.core.sizes(0.95).loc["x|g"]
    correlation = fit.correlation_summary().loc["correlation[Intercept, x|g]"]
    return {
        "p": fit.summary().loc["x", "p"],
        "sd": size["sd"] / sd,
        "covers": float(size["lower"] <= sd <= size["upper"]),
        "width": (float(size["upper"]) - float(size["lower"])) / sd,
        "correlation": float(correlation["lower"] <= 0 <= correlation["upper"]),
    }


def one_map(key: tuple[int, int]) -> dict[str, float]:
    warnings.simplefilter("ignore", qb.FitWarning)
    design, rng = [*SMOOTHS, *SLOPES][key[0]], np.random.default_rng([2613, *key])
    return smooth_map(design, rng) if "z" in design else slope_map(design, rng)


def main(maps: int) -> None:
    results = each_map("terms", {"side": SIDE}, one_map, len(SMOOTHS) + len(SLOPES), maps)
    smooths: list[dict[str, object]] = []
    slopes: list[dict[str, object]] = []
    for design, by_map in zip([*SMOOTHS, *SLOPES], results):
        table = pd.DataFrame([one for one in by_map if isinstance(one, dict)])
        row = {"family": design["family"], "fits": f"{len(table)} of {maps}"}
        rejects, covers = f"{(table['p'] < 0.05).mean():.1%}", f"{table['covers'].mean():.1%}"
        if "z" in design:
            curve = f"{design['height']} sin 2z" if design["height"] else "flat"
            row |= {"z": design["z"], "true curve": curve, "p < 0.05": rejects}
            row |= {"mean edf": f"{table['edf'].mean():.1f}", "band covers": covers}
            smooths.append(row | {"band's width": f"{table['width'].median():.2f}"})
        else:
            row |= {
                "false positives": rejects,
                "slopes' SD over the truth": f"{table['sd'].median():.2f}",
            }
            row |= {"its interval covers": covers, "its width": f"{table['width'].median():.1f}"}
            row["the correlation's covers"] = f"{table['correlation'].mean():.1%}"
            slopes.append(row)
    publish("smooths", smooths)
    publish("random slopes", slopes)


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 200)
