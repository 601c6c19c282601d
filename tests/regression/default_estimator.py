"""Fits by the default estimator, whose results at release 73940c8 are in ``fixtures/reml.json``.

Only public calls are used, so this file runs against any release. Run as a script, it prints
the record. The record is never rewritten: a corrected result is listed in the test instead.
"""

import json

import numpy as np
import pandas as pd
from regression.released import XY, survey

import qlbayes as qb


def with_counts(frame):
    rng = np.random.default_rng(len(frame))
    return frame.assign(count=rng.poisson(np.exp(0.2 + 0.3 * frame["x"] + 0.8 * frame["y"])))


def in_blocks(frame, side=4):
    """Square blocks, and observers who cross them. Both shift the count."""
    rng = np.random.default_rng(len(frame))
    block = (frame["col"] // side * 100 + frame["row"] // side).astype(int)
    observer = rng.integers(0, 7, len(frame))
    shift = 0.4 * np.sin(block) + 0.3 * np.cos(observer)
    count = rng.poisson(np.exp(shift + 0.3 * frame["x"] + 0.5 * frame["y"]))
    return frame.assign(block=block, observer=observer, count=count)


def over_years(side, years, **options):
    """The same sites each year, with half of the first year's outcomes repeated."""
    frame = survey(side, fields=years, **options).rename(columns={"field": "year"})
    first = pd.concat([frame[frame["year"] == 0]] * years, ignore_index=True)
    repeated = np.random.default_rng(side).random(len(frame)) < 0.5
    frame.loc[repeated, ["y", "n"]] = first.loc[repeated, ["y", "n"]]
    return frame


COUNTS = {"family": "poisson"}
ROTATED = {"correlation": qb.Exponential(range=(None, None), angle=None)}
CASES = {
    "lattice": ("y ~ x", lambda: survey(14), {}),
    "scattered": ("y ~ x", lambda: survey(13, scattered=True), {}),
    "trials": ("y ~ x", lambda: survey(10, most_trials=9), {"trials": "n"}),
    "groups": ("y ~ x", lambda: survey(9, fields=3), {"groups": "field"}),
    "probit": ("y ~ x", lambda: survey(14), {"link": "probit"}),
    "cloglog": ("y ~ x", lambda: survey(12), {"link": "cloglog", "offset": "shift"}),
    "Matern": ("y ~ x", lambda: survey(13, scattered=True), {"correlation": qb.Matern(nu=1)}),
    "spherical": ("y ~ x", lambda: survey(14), {"correlation": qb.Spherical()}),
    "angle": ("y ~ x", lambda: survey(15), ROTATED),
    "counts": ("count ~ x", lambda: with_counts(survey(14)), COUNTS),
    "blocks": ("y ~ x + (1|block)", lambda: in_blocks(survey(16)), {}),
    "crossed": ("count ~ x + (1|block) + (1|observer)", lambda: in_blocks(survey(16)), COUNTS),
    "crossed, no field": (
        "count ~ x + (1|block) + (1|observer)",
        lambda: in_blocks(survey(16)),
        {"correlation": qb.Independent(), **COUNTS},
    ),
    "three years": ("y ~ x", lambda: over_years(9, 3), {"time": "year"}),
    "five years": (
        "y ~ x",
        lambda: over_years(7, 5, most_trials=5),
        {"time": "year", "trials": "n"},
    ),
    "576 cells": ("y ~ x", lambda: survey(24), {}),
    "784 scattered": ("y ~ x", lambda: survey(28, scattered=True), {}),
    "large lattice": ("y ~ x", lambda: survey(40), {}),
    "large scattered": ("y ~ x", lambda: survey(50, scattered=True), {}),
    "large counts": ("count ~ x", lambda: with_counts(survey(40)), COUNTS),
    "large blocks": ("y ~ x + (1|block)", lambda: in_blocks(survey(40), 8), {}),
    "large angle": ("y ~ x", lambda: survey(34), ROTATED),
    "large years": ("y ~ x", lambda: over_years(20, 5), {"time": "year"}),
}


def record(name):
    formula, make, options = CASES[name]
    fit = qb.fit_ql(formula, make(), coords=XY, **options)
    return fit.summary()[["estimate", "se", "df"]].to_dict("list") | {"solver": fit.solver}


if __name__ == "__main__":
    print(json.dumps({name: record(name) for name in CASES}, indent=1))
