"""The QL tests on structured surveys, counts and links: python benchmarks/structured.py [PART ...]

The maps are made here in plain NumPy, not by qb.simulate, so that a fault cannot cancel.
"""

import json
import sys
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import lru_cache
from typing import Any

import joblib
import numpy as np
import pandas as pd
from common import CHECKPOINTS, each_map, publish
from scipy import special

import qlbayes as qb
from qlbayes.bayes.fit import fit_design
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.ql.core import QLCore

REPLICATES = 1000
CHECKED_REPLICATES = 300
BAYES_MAPS = 25
FIRST_SEED = 0  # constants were tried on seeds from 100,000
XY = ("col", "row")
MEANS = {
    "logit": special.expit,
    "probit": special.ndtr,
    "cloglog": lambda eta: -np.expm1(-np.exp(eta)),
}
LINKS = {
    "logit": special.logit,
    "probit": special.ndtri,
    "cloglog": lambda p: np.log(-np.log1p(-p)),
}


@lru_cache(maxsize=8)
def lattice_factor(shape: tuple[int, int], reach: float, stretch: float) -> np.ndarray:
    return factor(np.indices(shape).reshape(2, -1).T * 1.0, reach, stretch)


def factor(xy: np.ndarray, reach: float, stretch: float = 1) -> np.ndarray:
    """Of an exponential field, `stretch` times as long at 45 degrees as across."""
    turned = xy @ np.array([[1 / stretch, 1], [1 / stretch, -1]]) / np.sqrt(2)
    gaps = np.linalg.norm(turned[:, None] - turned, axis=-1)
    return np.linalg.cholesky(np.exp(-gaps / reach) + 1e-10 * np.eye(len(xy)))


class Map:
    """The rows of a survey, and the latent parts that have been added to them."""

    def __init__(self, rng: np.random.Generator, shape: tuple[int, int], times: int = 1) -> None:
        self.rng = rng
        self.shape = shape
        self.times = times
        year, col, row = np.indices((times, *shape)).reshape(3, -1)
        self.rows = pd.DataFrame({"col": col * 1.0, "row": row * 1.0})
        if times > 1:
            self.rows["year"] = 2000 + year
        self.latent = np.zeros(len(col))
        self.variance = 0.0
        self.sites: np.ndarray | None = None

    def scatter(self, side: float) -> "Map":
        self.sites = self.rng.uniform(0, side, (self.shape[0] * self.shape[1], 2))
        self.rows[list(XY)] = np.tile(self.sites, (self.times, 1))
        return self

    def field(self, reach: float, stretch: float = 1) -> np.ndarray:
        """The same at every time."""
        root = (
            lattice_factor(self.shape, reach, stretch)
            if self.sites is None
            else factor(self.sites, reach)
        )
        return np.tile(root @ self.rng.normal(size=len(root)), self.times)

    def patchy(self, reach: float = 3, stretch: float = 1) -> np.ndarray:
        values = self.field(reach, stretch)
        return 1.0 * (values > np.median(values))

    def by_level(self, column: str) -> np.ndarray:
        codes = pd.factorize(self.rows[column])[0]
        return self.rng.normal(size=codes.max() + 1)[codes]

    def half_of(self, column: str) -> np.ndarray:
        """A treatment given to half of the levels."""
        codes = pd.factorize(self.rows[column])[0]
        return 1.0 * (self.rng.permutation(codes.max() + 1) % 2)[codes]

    def add(self, sd: float, values: np.ndarray) -> "Map":
        self.latent += sd * values
        self.variance += sd**2
        return self

    def with_x(self, x: np.ndarray) -> "Map":
        self.rows["x"] = x
        return self


def blocks(rng: np.random.Generator, sd: float = 1.2, within: bool = False) -> Map:
    survey = Map(rng, (18, 15))
    survey.rows["block"] = (survey.rows["col"] // 3 * 5 + survey.rows["row"] // 3).astype(int)
    survey.add(1, survey.field(3)).add(sd, survey.by_level("block"))
    return survey.with_x(rng.integers(0, 2, 270) * 1.0 if within else survey.half_of("block"))


def rows(rng: np.random.Generator, sd: float = 1) -> Map:
    survey = Map(rng, (15, 17))
    return (
        survey.add(1, survey.field(3)).add(sd, survey.by_level("row")).with_x(survey.half_of("row"))
    )


def observers(rng: np.random.Generator, sd: float = 0.8) -> Map:
    survey = Map(rng, (15, 20))
    survey.rows["observer"] = rng.permutation(np.arange(300) % 12)
    survey.add(1, survey.field(3)).add(sd, survey.by_level("observer"))
    return survey.with_x(survey.half_of("observer"))


def years(rng: np.random.Generator, sd: float = 0.5) -> Map:
    survey = Map(rng, (6, 6), times=8).scatter(6)
    survey.add(1, survey.field(1)).add(sd, survey.by_level("year"))
    return survey.with_x(survey.by_level("year") / 2)


def revisits(rng: np.random.Generator, lasting: bool = True) -> Map:
    survey = Map(rng, (10, 10), times=3)
    each_time = np.concatenate([survey.field(2)[:100] for _ in range(3)])
    return survey.add(1.5, survey.field(2) if lasting else each_time).with_x(survey.patchy(2))


def streaks(rng: np.random.Generator, stretch: float = 6) -> Map:
    survey = Map(rng, (15, 17))
    reach = 3 / np.sqrt(stretch)
    return survey.add(2, survey.field(reach, stretch)).with_x(survey.patchy(reach, stretch))


def plain(rng: np.random.Generator, sd: float, smooth: bool = False) -> Map:
    survey = Map(rng, (16, 16))
    return survey.add(sd, survey.field(3)).with_x(
        survey.field(3) / 2 if smooth else survey.patchy()
    )


def villages(rng: np.random.Generator, count: int) -> Map:
    survey = Map(rng, (count, 1)).scatter(10)
    survey.add(1, survey.field(1.5)).with_x(survey.field(1.5) / 2)
    if count == 30:
        survey.rows["n"] = rng.integers(10, 60, count)
        survey.add(0.4, rng.normal(size=count))
    return survey


@dataclass(frozen=True)
class Trial:
    """A design, its outcomes, and the call that fits them."""

    make: Callable[[np.random.Generator], Map]
    right: str = "x"  # of the formula
    options: dict[str, Any] = field(default_factory=dict)
    intercept: float = 0.0
    moderate: float = 1.0  # a conditional effect
    negative_binomial: float | None = None  # its shape

    def outcomes(self, seed: int, effect: float) -> tuple[pd.DataFrame, float]:
        """The data, and the true marginal effect."""
        rng = np.random.default_rng([FIRST_SEED + seed, round(100 * effect)])
        survey = self.make(rng)
        data, x = survey.rows, survey.rows["x"].to_numpy()
        eta = self.intercept + effect * (x - x.mean())
        if self.options.get("family") in ("poisson", "negative-binomial"):
            if "offset" in self.options:
                data["log_area"] = rng.uniform(-1.5, 1.5, len(data))
                eta = eta + data["log_area"]
            mean = np.exp(eta + survey.latent - survey.variance / 2)
            if (shape := self.negative_binomial) is not None:
                mean *= rng.gamma(shape, 1 / shape, len(data))
            return data.assign(y=rng.poisson(mean)), effect
        link = self.options.get("link", "logit")
        z, weights = np.polynomial.hermite_e.hermegauss(60)
        averaged = (
            MEANS[link](eta[:, None] + np.sqrt(survey.variance) * z) @ weights / weights.sum()
        )
        trials = np.asarray(data.get("n", np.ones(len(data), int)))
        truth = np.polyfit(x, LINKS[link](averaged), 1, w=np.sqrt(trials))[0]
        return data.assign(y=rng.binomial(trials, MEANS[link](eta + survey.latent))), truth

    def fit(self, seed: int, effect: float, checked: bool) -> dict[str, Any]:
        warnings.simplefilter("ignore", qb.FitWarning)
        data, truth = self.outcomes(seed, effect)
        formula = f"y ~ {self.right}"
        try:
            if checked:
                core = qb.fit_ql(formula, data, coords=XY, **self.options).core
            else:  # the same fit, without the time that its checks take
                roles = Roles(**{k: v for k, v in self.options.items() if k != "correlation"})
                design = make_design(formula, data, XY, roles)
                model = Model(design, self.options.get("correlation", qb.Exponential()))
                core = QLCore.fit(model, "reml", 0.95, checked=False)
        except (qb.FitError, qb.DataError) as error:
            return {"error": str(error)}
        row = core.answers(0.95).loc["x"]
        result = {
            "rejects": bool(row["p"] < 0.05),
            "covers": bool(row["lower"] < truth < row["upper"]),
        }
        if checked:
            result["failed"] = [check.name for check in core.checks() if not check.passed]
        return result


TURNED = {"correlation": qb.Exponential(range=(None, None), angle=None)}
STRUCTURES = {  # as it is named, and as it was fitted before
    "blocks": (Trial(blocks, "x + (1|block)"), Trial(blocks)),
    "rows": (Trial(rows, "x + (1|row)"), Trial(rows)),
    "observers": (Trial(observers, "x + (1|observer)"), Trial(observers)),
    "years": (Trial(years, options={"time": "year"}), Trial(years)),
    "revisits": (
        Trial(revisits, options={"time": "year"}),
        Trial(revisits, options={"groups": "year"}),
    ),
    "streaks": (Trial(streaks, options=TURNED), Trial(streaks)),
}
ABSENT = {
    "blocks": Trial(lambda rng: blocks(rng, 0), "x + (1|block)"),
    "observers": Trial(lambda rng: observers(rng, 0), "x + (1|observer)"),
    "years": Trial(lambda rng: years(rng, 0), options={"time": "year"}),
    "blocks, x varies within them": Trial(
        lambda rng: blocks(rng, 0, True), "x + (1|block)", moderate=0.7
    ),
}
SOUND = {
    "no field": Trial(lambda rng: plain(rng, 0)),
    "a weak field": Trial(lambda rng: plain(rng, 0.7)),
    "rare events": Trial(lambda rng: plain(rng, 2), intercept=-3.4),
    "30 villages": Trial(lambda rng: villages(rng, 30), options={"trials": "n"}),
    "60 sites": Trial(lambda rng: villages(rng, 60)),
}


def counts(mean: float, smooth: bool = False, shape: float | None = None, **options: str) -> Trial:
    options |= {"family": "poisson"}
    return Trial(lambda rng: plain(rng, 0.7, smooth), "x", options, np.log(mean), 0.5, shape)


def linked(link: str, sd: float, smooth: bool, intercept: float) -> Trial:
    return Trial(lambda rng: plain(rng, sd, smooth), "x", {"link": link}, intercept, 0.6)


FAMILIES = {
    "counts, mean 0.3": counts(0.3),
    "counts, mean 3": counts(3),
    "counts, mean 50": counts(50),
    "counts, mean 3, smooth x": counts(3, smooth=True),
    "counts, exposure from 1 to 20": counts(3, offset="log_area"),
    "negative binomial, shape 2": counts(3, shape=2),
    "probit": linked("probit", 1.2, False, 0),
    "probit, smooth x, rarer": linked("probit", 1.2, True, -1),
    "cloglog": linked("cloglog", 1.2, False, -0.4),
    "cloglog, smooth x, rarer": linked("cloglog", 1.2, True, -1.5),
}


def run(
    name: str, trial: Trial, effect: float, checked: bool = False, count: int = 0
) -> pd.DataFrame:
    """Each replicate's result. A finished run is kept, and not made again."""
    count = count or REPLICATES
    path = CHECKPOINTS / f"structured-{name}-{effect}-{FIRST_SEED}-{count}.json"
    if not path.exists():
        results = joblib.Parallel()(
            joblib.delayed(trial.fit)(k, effect, checked) for k in range(count)
        )
        CHECKPOINTS.mkdir(exist_ok=True)
        path.write_text(json.dumps(results))
    return pd.DataFrame(
        json.loads(path.read_text()), columns=["rejects", "covers", "failed", "error"]
    )


def rate(values: pd.Series) -> str:
    return f"{values.dropna().astype(float).mean():.1%}"


def size_and_coverage(name: str, trial: Trial) -> dict[str, object]:
    null, effect = run(name, trial, 0), run(name, trial, trial.moderate)
    failed = int(null["error"].notna().sum() + effect["error"].notna().sum())
    row = {
        "design": name,
        "false positives": rate(null["rejects"]),
        "coverage": rate(effect["covers"]),
    }
    row |= {"power": rate(effect["rejects"]), "failed fits": f"{failed} of {2 * len(null):,}"}
    print(row, flush=True)
    return row


def named() -> None:
    publish("named", [size_and_coverage(name, trials[0]) for name, trials in STRUCTURES.items()])


def families() -> None:
    publish("families", [size_and_coverage(name, trial) for name, trial in FAMILIES.items()])


def absent() -> None:
    table = []
    for name, trial in ABSENT.items():
        row = {"absent": name, "false positives": rate(run(f"absent {name}", trial, 0)["rejects"])}
        if "within" in name:
            row["power"] = rate(run(f"absent {name}", trial, trial.moderate)["rejects"])
            row["power if not named"] = rate(
                run(f"omitted {name}", Trial(trial.make), trial.moderate)["rejects"]
            )
        table.append(row)
        print(row, flush=True)
    publish("absent", table)


def checks() -> None:
    table = []
    unnamed = {f"{name}, not named": trials[1] for name, trials in STRUCTURES.items()}
    for name, trial in (unnamed | SOUND).items():
        maps = run(name, trial, 0, checked=True, count=CHECKED_REPLICATES).dropna(subset="rejects")
        fails = maps["failed"].map(bool)
        row = {"design": name, "false positives": rate(maps["rejects"])}
        row["with all checks passed"] = rate(maps["rejects"].astype(bool) & ~fails)
        row["fail `unmodelled_dependence`"] = rate(
            maps["failed"].map(lambda f: "unmodelled_dependence" in f)
        )
        table.append(row | {"fail any check": rate(fails)})
        print(table[-1], maps["failed"].explode().value_counts().to_dict(), flush=True)
    publish("checks", table)


FOR_BAYES = {name: trials[0] for name, trials in STRUCTURES.items()}
FOR_BAYES |= {name: trial for name, trial in FAMILIES.items() if "family" in trial.options}


def bayes_map(key: tuple[int, int]) -> dict[str, bool]:
    """The same maps as QL's, by expectation propagation."""
    trial, seed = list(FOR_BAYES.values())[key[0]], key[1]
    roles = Roles(**{k: v for k, v in trial.options.items() if k != "correlation"})
    correlation = trial.options.get("correlation", qb.Exponential())
    settings = Settings(1000, 10, 2, seed, 0.9, field_draws=10, method="ep")
    rows = []
    for effect in (0, trial.moderate):
        data, truth = trial.outcomes(seed, effect)
        design = make_design(f"y ~ {trial.right}", data, XY, roles)
        rows.append(fit_design(design, correlation, None, settings, 0.95).summary().loc["x"])
    null, moderate = rows
    return {
        "false positives": bool(null["lower"] * null["upper"] > 0),
        "coverage": bool(moderate["lower"] < truth < moderate["upper"]),
        "power": bool(moderate["lower"] * moderate["upper"] > 0),
    }


def bayes() -> None:
    results = each_map("structured-ep", {"seed": FIRST_SEED}, bayes_map, len(FOR_BAYES), BAYES_MAPS)
    table = []
    for name, fits in [*zip(FOR_BAYES, results), ("all", sum(results, []))]:
        fitted = pd.DataFrame([fit for fit in fits if isinstance(fit, dict)])
        row = {"design": name, **{measure: rate(fitted[measure]) for measure in fitted}}
        table.append(row | {"failed maps": f"{len(fits) - len(fitted)} of {len(fits):,}"})
    publish("ep structured", table)


if __name__ == "__main__":
    parts = {part.__name__: part for part in (named, absent, checks, families, bayes)}
    with joblib.parallel_config(n_jobs=-1):
        for part in sys.argv[1:] or parts:
            parts[part]()
