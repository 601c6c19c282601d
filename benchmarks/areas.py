"""QL on graphs of areas: python benchmarks/areas.py [calibration [MAPS] | speed]

The maps are made here with a dense pseudo-inverse, not by qb.simulate, so that a fault cannot
cancel. Each has a new covariate and a new field.
"""

import resource
import sys
import time
import warnings
from dataclasses import dataclass
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import shapely
from common import each_map, publish
from scipy import special
from scipy.sparse.csgraph import connected_components
from scipy.spatial import Delaunay
from scipy.spatial.distance import cdist

import qlbayes as qb
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.ql.core import QLCore

MAPS = 500
FIRST_SEED = 0  # any trial of a constant used seeds from 100,000
SPATIAL_SHARE = 0.8
EFFECT = 0.3  # for each SD of the covariate
SMOOTH_RANGE = 2.5  # of the covariate's Matérn 3/2 correlation, in distances between neighbours
OF_THE_DESIGN = ["spatial_confounding", "effective_df"]  # checks that a smooth covariate may fail
RISK_MAPS = 50  # on which the relative risks are judged too


def triangulated(count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
    """Random centres, and the pairs of their Delaunay triangles but for long ones at the edge."""
    xy = np.sqrt(count) * rng.random((count, 2))
    corners = Delaunay(xy).simplices
    pairs = np.vstack([corners[:, [0, 1]], corners[:, [1, 2]], corners[:, [0, 2]]])
    return xy, pairs[np.hypot(*(xy[pairs[:, 0]] - xy[pairs[:, 1]]).T) < 3]


class Region(NamedTuple):
    correlation: Any
    field_root: np.ndarray  # of the covariance of BYM2, with a typical variance of 1
    covariate_root: np.ndarray
    expected: np.ndarray


@cache
def region(name: str) -> Region:
    rng = np.random.default_rng(1)
    if name == "North Carolina":
        sids = qb.datasets.load("sids").sortby("county")
        pairs = qb.BYM2(sids, area="county").neighbours.pairs
        centres = shapely.centroid(shapely.from_wkt(sids["geometry"].values))
        xy, expected = shapely.get_coordinates(centres), sids["expected"].values
    else:
        xy, pairs = triangulated(int(name.split()[0]), rng)
        expected = rng.lognormal(np.log(10), 0.8, len(xy))
    if "islands" in name:  # the east is cut off, and so are three single areas
        is_east = xy[:, 0] > np.quantile(xy[:, 0], 0.8)
        pairs = pairs[(is_east[pairs[:, 0]] == is_east[pairs[:, 1]]) & (pairs.min(axis=1) > 2)]
    linked = np.zeros((len(xy), len(xy)))
    linked[*pairs.T] = linked[*pairs.T[::-1]] = 1
    spatial = np.eye(len(xy))
    component = connected_components(linked)[1]
    for one in np.flatnonzero(np.bincount(component) > 1):
        block = np.ix_(component == one, component == one)
        inverse = np.linalg.pinv(np.diag(linked[block].sum(axis=1)) - linked[block], rcond=1e-10)
        spatial[block] = inverse / np.exp(np.log(inverse.diagonal()).mean())
    covariance = SPATIAL_SHARE * spatial + (1 - SPATIAL_SHARE) * np.eye(len(xy))
    distance = cdist(xy, xy)
    u = np.sqrt(3) * distance / (SMOOTH_RANGE * distance[*pairs.T].mean())
    smooth = (1 + u) * np.exp(-u) + 1e-9 * np.eye(len(xy))
    listed = pd.DataFrame([*pairs.tolist(), *((area, None) for area in range(len(xy)))])
    roots = np.linalg.cholesky(covariance), np.linalg.cholesky(smooth)
    return Region(qb.BYM2(listed, area="area"), *roots, expected)


@dataclass(frozen=True)
class Study:
    graph: str
    family: str = "poisson"
    sd: float = 0.5
    trials: int = 1

    @property
    def outcome(self) -> str:
        if self.family != "binomial":
            return {"poisson": "counts", "gaussian": "measurements"}[self.family]
        return "yes/no" if self.trials == 1 else f"{self.trials} trials"

    def fit(self, effect: float, rng: np.random.Generator, with_risks: bool) -> dict[str, float]:
        correlation, field_root, covariate_root, expected = region(self.graph)
        x = covariate_root @ rng.normal(size=len(expected))
        latent = self.sd * field_root @ rng.normal(size=len(x))
        variance = self.sd**2 * np.sum(field_root**2, axis=1)
        data = pd.DataFrame({"area": np.arange(len(x)), "x": x, "n": self.trials})
        if self.family == "poisson":
            data["log_expected"] = np.log(expected)
            data["y"] = rng.poisson(expected * np.exp(effect * x + latent))
            marginal = effect * x + variance / 2
            options = {"offset": "log_expected"}
        elif self.family == "gaussian":
            data["y"] = effect * x + latent + 0.3 * self.sd * rng.normal(size=len(x))
            marginal, options = effect * x, {}
        else:
            data["y"] = rng.binomial(self.trials, special.expit(effect * x - 0.5 + latent))
            z, weights = np.polynomial.hermite_e.hermegauss(60)
            local = special.expit((effect * x - 0.5)[:, None] + np.sqrt(variance)[:, None] * z)
            marginal = special.logit(local @ weights / weights.sum())
            options = {"trials": "n"}
        truth = np.polyfit(x, marginal, 1)[0]

        result = {}
        if with_risks:  # and with the checks, which the other maps leave out to save time
            fit = qb.fit_ql("y ~ x", data, correlation=correlation, family=self.family, **options)
            core = fit.core
            result["alarm"] = not fit.check()["passed"].drop(OF_THE_DESIGN, errors="ignore").all()
            if self.family == "poisson":
                share = fit.correlation_summary().loc["spatial_share"]
                result["share"] = bool(share["lower"] <= SPATIAL_SHARE <= share["upper"])
                risks, true = fit.relative_risks(), np.exp(effect * x + latent)
                result["risks"] = float(((risks["lower"] < true) & (true < risks["upper"])).mean())
        else:
            roles = Roles(family=self.family, **options).under(correlation, data, None)
            model = Model(make_design("y ~ x", data, None, roles), correlation)
            core = QLCore.fit(model, "reml", 0.95, checked=False)
        row = core.answers(0.95).loc["x"]
        return result | {
            "rejects": bool(row["p"] < 0.05),
            "covers": bool(row["lower"] < truth < row["upper"]),
            "error": float(row["estimate"] - truth),
            "half width": float(row["upper"] - row["lower"]) / 2,
        }


STUDIES = [
    Study("50 areas"),
    Study("50 areas, islands"),
    Study("50 areas, islands", "gaussian"),
    Study("North Carolina"),
    Study("500 areas"),
    Study("North Carolina", "binomial", sd=0.7, trials=30),
    Study("200 areas, islands", "binomial", sd=1.2),
]


def one_map(key: tuple[int, int]) -> dict[str, float]:
    """Even designs have no effect, and odd ones have."""
    warnings.simplefilter("ignore", qb.FitWarning)
    design, number = key
    rng = np.random.default_rng([FIRST_SEED + number, design])
    has_effect = design % 2 == 1
    return STUDIES[design // 2].fit(EFFECT * has_effect, rng, has_effect and number < RISK_MAPS)


def calibration(maps: int) -> list[dict[str, object]]:
    settings = {"studies": repr(STUDIES), "seed": FIRST_SEED}
    results = each_map(f"areas-{FIRST_SEED}", settings, one_map, 2 * len(STUDIES), maps)
    rows = []
    for study, *both in zip(STUDIES, results[::2], results[1::2]):
        null, effect = (pd.DataFrame([r for r in part if isinstance(r, dict)]) for part in both)
        ideal_half_width = 1.96 * np.sqrt(np.mean(effect["error"] ** 2))
        rows.append(
            {
                "graph": study.graph,
                "outcome": study.outcome,
                "false positives": f"{null['rejects'].mean():.1%}",
                "coverage": f"{effect['covers'].mean():.1%}",
                "bias": f"{effect['error'].mean():.3f}",
                "width over the ideal": f"{effect['half width'].median() / ideal_half_width:.2f}",
                "coverage of risks": f"{effect['risks'].mean():.1%}" if "risks" in effect else "",
                "of the share": f"{effect['share'].mean():.0%}" if "share" in effect else "",
                "false alarms": f"{effect['alarm'].mean():.0%}",
                "failed fits": f"{2 * maps - len(null) - len(effect)} of {2 * maps:,}",
            }
        )
    return rows


def timed(count: int, method: str) -> dict[str, object]:
    """From a table of pairs to the printed result. The memory is the most that was held so far."""
    pairs = pd.DataFrame(triangulated(count, np.random.default_rng(1))[1])
    true = qb.BYM2(pairs, area="area", nugget=1 - SPATIAL_SHARE)
    data = qb.simulate(correlation=true, family="poisson", exposure=(2, 30), effect=EFFECT, seed=1)
    start = time.perf_counter()
    options = {"family": "poisson", "offset": "log_exposure"}
    options["correlation"] = qb.BYM2(pairs, area="area")
    if method == "QL":
        str(qb.fit_ql("y ~ x", data, **options))
    else:
        str(qb.fit_bayes("y ~ x", data, method=method.lower(), seed=1, progress=False, **options))
    return {
        "areas": f"{count:,}",
        "method": method,
        "seconds": f"{time.perf_counter() - start:.1f}",
        "GB": f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.1f}",
    }


if __name__ == "__main__":
    if sys.argv[1:2] == ["speed"]:
        timed(3_000, "QL")  # loads the compiled loops
        runs = [(3_000, "QL"), (3_000, "EP"), (3_000, "NUTS"), (70_000, "QL")]
        publish("areas speed", [timed(*run) for run in runs])
    else:
        publish("areas", calibration(int(sys.argv[2]) if len(sys.argv) > 2 else MAPS))
