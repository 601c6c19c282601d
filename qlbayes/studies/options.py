"""Crossing options, and the pieces that the three kinds of study share."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.bayes import fit as bayesian
from qlbayes.bayes.settings import Settings
from qlbayes.errors import DataError, check_choice
from qlbayes.model.design import Design
from qlbayes.spatial.correlation import Correlation

ANSWER = ["estimate", "se", "p", "lower", "upper"]


def cross(varied: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination, with the last option changing fastest."""
    for name, values in varied.items():
        if len(set(labels(values))) != len(values) or not values:
            raise DataError(f"{name} needs a list of values that all differ; got {values!r}.")
    return [dict(zip(varied, values)) for values in itertools.product(*varied.values())]


def labels(values: list[Any]) -> list[Any]:
    """Coordinate values: numbers if all are, and otherwise words."""
    if all(isinstance(value, int | float | np.number) for value in values):
        return values

    def words(k: int, value: Any) -> str:
        if hasattr(value, "to_pymc"):
            from qlbayes.bayes.distributions import in_words

            return in_words(value)
        return f"own {k + 1}" if np.ndim(value) > 1 or hasattr(value, "dims") else str(value)

    return ["estimated" if value is None else words(k, value) for k, value in enumerate(values)]


def answers(summary: pd.DataFrame) -> pd.DataFrame:
    """Either fit's summary under one set of names; for Bayes, p is the two-sided tail."""
    if "pd" in summary:
        summary = summary.assign(
            estimate=summary["mean"], se=summary["sd"], p=2 * (1 - summary["pd"])
        )
    return summary[ANSWER]


def sampler_options(given: Mapping[str, Any] | None) -> dict[str, Any]:
    """The `bayes=` argument, over defaults that are short enough for many fits."""
    options = {"draws": 500, "tune": 300, "chains": 2, "target_accept": 0.9}
    for name in given or {}:
        check_choice("option for Bayes", name, [*options, "priors"])
    chosen: dict[str, Any] = {**options, "priors": None, **(given or {})}
    Settings(chosen["draws"], chosen["tune"], chosen["chains"], 0, chosen["target_accept"], 10)
    return chosen


def fit_bayes(
    design: Design,
    model: Correlation,
    options: dict[str, Any],
    seed: int,
    level: float,
    field_draws: int,
) -> Any:
    """One fit on one core, since the fits themselves run side by side."""
    run = {name: value for name, value in options.items() if name != "priors"}
    settings = Settings(**run, seed=seed, field_draws=field_draws)
    return bayesian.fit_design(design, model, options["priors"], settings, level, cores=1)


def child_seed(*path: int) -> int:
    """A seed that belongs to one replicate or fold, whoever runs it."""
    return int(np.random.SeedSequence(path).generate_state(1, np.uint64)[0] >> np.uint64(1))
