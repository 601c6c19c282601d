"""What the checks of the mean model catch, whether their remedies work, and what they cost.

python benchmarks/mean_model.py [maps]    the false positives and the false alarms
python benchmarks/mean_model.py time      the checks' share of a sound fit's time
"""

import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
import pandas as pd
from common import each_map, publish
from scipy.spatial.distance import cdist
from scipy.special import expit

import qlbayes as qb
from qlbayes.ql.core import QLCore

SHAPE = (15, 19)
SITES = SHAPE[0] * SHAPE[1]
MOST_REMEDIES = 2  # that are followed, one after the other
KERNELS = {
    "exponential": lambda h: np.exp(-h),
    "Matern": lambda h: (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h),
    "Gaussian": lambda h: np.exp(-(h**2) / 2),
}


@cache
def places(scattered: bool) -> np.ndarray:
    if scattered:
        return np.random.default_rng(0).uniform(0, SHAPE[::-1], (SITES, 2))
    return np.indices(SHAPE).reshape(2, -1)[::-1].T.astype(float)


@cache
def root(kernel: str, reach: float, scattered: bool) -> np.ndarray:
    xy = places(scattered)
    return np.linalg.cholesky(KERNELS[kernel](cdist(xy, xy) / reach) + 1e-6 * np.eye(SITES))


class Map:
    """One survey, as it is made up."""

    def __init__(self, rng: np.random.Generator, family: str, scattered: bool) -> None:
        self.rng, self.family, self.scattered = rng, family, scattered
        self.data = pd.DataFrame(places(scattered), columns=["col", "row"])
        self.block = (self.data["row"] // 5 * 4 + self.data["col"] // 4.75).to_numpy(int)
        self.unit = 1.0 if family == "binomial" else 0.45  # of all effects

    def noise(self) -> np.ndarray:
        return self.rng.normal(size=SITES)

    def field(self, kernel: str = "exponential", reach: float = 2.5) -> np.ndarray:
        return root(kernel, reach, self.scattered) @ self.noise()

    def outcomes(self, eta: Any, shape: Any = None, **covariates: Any) -> pd.DataFrame:
        eta = self.unit * np.asarray(eta)
        mean = np.exp(0.8 + eta)
        if self.family == "binomial":
            y = self.rng.binomial(1, expit(eta - 0.3))
        elif self.family == "gaussian":
            y = eta + 0.5 * self.noise()
        else:
            y = self.rng.poisson(mean if shape is None else self.rng.gamma(shape, mean / shape))
        return self.data.assign(y=y, **covariates)


def hidden(m: Map, kernel: str = "Matern", reach: float = 5, cut: bool = False) -> pd.DataFrame:
    cause = m.field(kernel, reach)
    x = 0.8 * cause + 0.6 * m.noise()
    return m.outcomes(1.8 * cause + 0.4 * m.field(), x=(x > 0) * 1 if cut else x)


def rough(m: Map) -> pd.DataFrame:
    cause = m.field(reach=4)
    return m.outcomes(1.8 * cause + 0.4 * m.field(), x=0.8 * cause + 0.6 * m.field(reach=0.7))


def curved(m: Map) -> pd.DataFrame:
    z = m.rng.uniform(-1.7, 1.7, SITES)
    return m.outcomes(1.1 * (z**2 - 1) + m.field(), x=0.6 * z**2 + 0.85 * m.noise(), z=z)


def slopes(m: Map) -> pd.DataFrame:
    x = m.noise()
    return m.outcomes(0.9 * m.rng.normal(size=12)[m.block] * x + m.field(), x=x, block=m.block)


def plots(m: Map) -> pd.DataFrame:
    """Each block is cut into three strips, with a treatment each."""
    strip = (m.data["col"] % 4.75 // 1.59).to_numpy(int)
    x = m.rng.permuted(np.tile(list("ABC"), (12, 1)), axis=1)[m.block, strip]
    return m.outcomes(0.7 * m.rng.normal(size=(12, 3))[m.block, strip], x=x, block=m.block)


def dispersed(m: Map) -> pd.DataFrame:
    x = (m.rng.random(SITES) < 0.2) * 1
    return m.outcomes(1.5 + 0.5 * m.field(), shape=np.where(x, 0.5, 5), x=x)


def sound(m: Map, blocks: bool = False) -> pd.DataFrame:
    """A patchy number, a skewed one and a factor, all with real effects, beside unused counts."""
    x = 0.7 * m.field("Matern", 3) + 0.7 * m.noise()
    z = m.rng.gamma(3, 0.6, SITES)
    soil = np.array(["clay", "loam", "sand"])[np.digitize(m.field() + m.noise(), [-0.6, 0.6])]
    eta = 0.6 * x - 0.4 * (z - 1.8) + 0.6 * (soil == "sand") + 1.2 * m.field(reach=3.5)
    others = {f"species{k}": m.rng.poisson(np.exp(0.5 + 0.5 * eta)) for k in range(3)}
    if blocks:
        eta = eta + 0.5 * m.rng.normal(size=12)[m.block]
        others["block"] = m.block
    shape = 2 if m.family == "negative-binomial" else None
    return m.outcomes(eta, shape, x=x, z=z, soil=soil, **others)


Design = tuple[Callable[[Map], pd.DataFrame], str, str, bool]  # and formula, family, scattered
THREE = "y ~ x + z + soil"
WRONG: dict[str, Design] = {
    "a smooth hidden cause": (hidden, "y ~ x", "binomial", False),
    "the same, for counts at scattered sites": (
        lambda m: hidden(m, "Gaussian", 3.5), "y ~ x", "poisson", True
    ),
    "the same, with a yes/no x": (lambda m: hidden(m, cut=True), "y ~ x", "binomial", False),
    "a rough hidden cause": (rough, "y ~ x", "binomial", False),
    "a curved confounder": (curved, "y ~ x + z", "binomial", False),
    "slopes that vary over 12 blocks": (slopes, "y ~ x", "binomial", False),
    "the same, for counts": (slopes, "y ~ x", "poisson", False),
    "counts in plots within 12 blocks": (plots, "y ~ x + (1|block)", "poisson", False),
    "a fifth of the counts more dispersed": (dispersed, "y ~ x", "poisson", False),
}  # fmt: skip
SOUND: dict[str, Design] = {
    "yes/no": (sound, THREE, "binomial", False),
    "yes/no, in blocks": (lambda m: sound(m, True), f"{THREE} + (1|block)", "binomial", False),
    "counts, in blocks": (lambda m: sound(m, True), f"{THREE} + (1|block)", "poisson", False),
    "negative binomial, scattered": (sound, THREE, "negative-binomial", True),
    "Gaussian, scattered": (sound, THREE, "gaussian", True),
}
DESIGNS = list((WRONG | SOUND).values())


def one_map(key: tuple[int, int]) -> dict[str, Any]:
    """The test of x and the failed checks; and for a wrong model, the test after the remedies."""
    warnings.simplefilter("ignore", qb.FitWarning)
    make, formula, family, scattered = DESIGNS[key[0]]
    data = make(Map(np.random.default_rng([2026, *key]), family, scattered))
    fit = qb.fit_ql(formula, data, coords=("col", "row"), family=family)
    failed = [check for check in fit.core.checks() if not check.passed]
    result = {"p": fit.wald("x")["p"], "failed": [check.name for check in failed]}
    for _ in range(MOST_REMEDIES * (key[0] < len(WRONG))):
        calls = [check.remedy.partition("Try next: ")[2] for check in failed]
        if call := next(filter(None, calls), None):
            fit = eval(call, {"qb": qb, "data": data})
            failed = [check for check in fit.core.quick_checks() if not check.passed]
    term = "x" if "x" in fit.core.design.term_columns else "s(x)"
    return result | {"mended_p": fit.wald(term)["p"]}


def calibrate(maps: int) -> None:
    results = each_map("mean_model", {"version": 1}, one_map, len(DESIGNS), maps)
    wrong_rows, sound_rows = [], []
    for name, found in zip(WRONG | SOUND, results):
        fits = pd.DataFrame([one for one in found if isinstance(one, dict)])
        fails, rejects = fits["failed"].astype(bool), fits["p"] < 0.05
        row = {"design": name, "maps": len(fits)}
        if name in WRONG:
            row["false positives"] = f"{rejects.mean():.1%}"
            row["with all checks passed"] = f"{(rejects & ~fails).mean():.1%}"
            row["fail a check"] = f"{fails.mean():.1%}"
            row["with the remedy followed"] = f"{(fits['mended_p'] < 0.05).mean():.1%}"
            wrong_rows.append(row)
        else:
            counts = Counter(fits["failed"].sum()).most_common(3)
            row["fail any check"] = f"{fails.mean():.1%}"
            row["most often"] = ", ".join(f"`{k}` {n / len(fits):.1%}" for k, n in counts)
            sound_rows.append(row)
    publish("wrong means", wrong_rows)
    publish("sound means", sound_rows)


def cost() -> None:
    """CPU time with the checks that are made with every fit, over that with none."""
    warnings.simplefilter("ignore", qb.FitWarning)
    rows = []
    for family in ("binomial", "poisson"):
        for side, maps in [(17, 21), (30, 5), (60, 3), (150, 1)]:
            shares = []
            for seed in range(maps + 1):
                data = qb.simulate(size=side, family=family, effect=0.4, seed=seed)
                z, w = np.random.default_rng(seed).normal(size=(2, side, side))
                data = data[["y", "x"]].assign(z=(data["y"].dims, z), w=(data["y"].dims, w))
                start = time.process_time()
                model = qb.fit_ql("y ~ x + z + w", data, family=family).core.model
                whole = time.process_time() - start
                seconds = []
                for checked in (False, True):
                    start = time.process_time()
                    core = QLCore.fit(model, "reml", 0.95, checked=checked)
                    _ = checked and core.quick_checks()
                    seconds.append(time.process_time() - start)
                extra = seconds[1] - seconds[0]
                shares.append(extra / (whole - extra))
            share = f"{np.median(shares[1:]):.0%}"  # the first map may load compiled code
            rows.append({"family": family, "sites": f"{side**2:,}", "the checks add": share})
    publish("cost of checks", rows)


if __name__ == "__main__":
    if sys.argv[1:] == ["time"]:
        cost()
    else:
        calibrate(int(sys.argv[1]) if len(sys.argv) > 1 else 500)
