"""A spread of fits whose results, as released, are in ``fixtures/released.json``.

Only public calls are used, so this file runs against any release. Run as a script, it prints
the record. The record is never rewritten: a corrected result is listed in the test instead.
"""

import json

import numpy as np
import pandas as pd
from scipy.special import expit

import qlbayes as qb

XY = ("col", "row")
PAPER = {"method": "lin-clayton"}
KNOWN = qb.Exponential(range=3, nugget=0.6)


def survey(side, scattered=False, most_trials=1, fields=1):
    """A map made without the package, with waves in place of a random field."""
    rng = np.random.default_rng(side)
    field, col, row = np.indices((fields, side, side)).reshape(3, -1)
    if scattered:
        col, row = side * rng.random((2, len(col)))
    frequency = rng.standard_t(2, size=(2, 60)) / 3
    phase = rng.uniform(0, 2 * np.pi, (fields, 60))[field]
    waves = np.cos(np.column_stack([col, row]) @ frequency + phase).sum(axis=1) / np.sqrt(30)
    x = np.sin(col / 2) + rng.normal(size=len(col))
    n = rng.integers(1, most_trials + 1, len(col))
    shift = rng.uniform(-0.5, 0.5, len(col))
    y = rng.binomial(n, expit(-0.3 + 0.5 * x + shift + 1.3 * waves))
    columns = {"col": col, "row": row, "field": field, "x": x, "n": n, "shift": shift, "y": y}
    return pd.DataFrame(columns)


def maps():
    """Each kind of data, with the options that it needs."""
    return {
        "lattice": (survey(14), {}),
        "scattered": (survey(13, scattered=True), {}),
        "trials": (survey(10, most_trials=9), {"trials": "n"}),
        "groups": (survey(9, fields=3), {"groups": "field"}),
        "offset": (survey(12), {"offset": "shift"}),
        "large lattice": (survey(40), {}),
        "large scattered": (survey(66, scattered=True), {}),
    }


def ql_cases():
    """By name: the kind of data, and further options."""
    cases = {}
    for kind in maps():
        cases[f"{kind}, default"] = kind, {}
        cases[f"{kind}, known"] = kind, {"correlation": KNOWN}
        cases[f"{kind}, known, paper"] = kind, {"correlation": KNOWN, **PAPER}
    for name, kind, options in [
        ("paper", "lattice", PAPER),
        ("independent", "trials", {"correlation": qb.Independent()}),
        ("Matern", "scattered", {"correlation": qb.Matern(nu=1)}),
        ("Matern, known", "scattered", {"correlation": qb.Matern(range=2, nugget=0.7)}),
        ("Spherical", "lattice", {"correlation": qb.Spherical()}),
        ("banded, known", "large scattered", {"correlation": qb.Spherical(range=5, nugget=0.7)}),
        ("two ranges", "lattice", {"correlation": qb.Exponential(range=(None, None))}),
        ("Kronecker", "lattice", {"correlation": qb.Exponential(p=1)}),
        ("Kronecker, known", "lattice", {"correlation": KNOWN.replace(p=1)}),
    ]:
        cases[name] = kind, options
    return cases


def ql_record(name):
    kind, options = ql_cases()[name]
    frame, roles = maps()[kind]
    fit = qb.fit_ql("y ~ x", frame, coords=XY, **roles, **options)
    record = fit.summary()[["estimate", "se"]].to_dict("list") | {"solver": fit.solver}
    new = frame.head(4).assign(col=frame["col"].head(4) + 0.4)
    for scope in ("local", "population"):
        rows = new if scope == "local" else new.drop(columns="field")
        prediction = fit.predict(rows, kind=scope)
        record[scope] = prediction["probability"].values.tolist()
        record[f"{scope} sd"] = prediction["sd"].values.tolist()
    return record


BAYES_CASES = ["lattice", "trials", "groups", "offset"]


def bayes_record(kind):
    frame, roles = maps()[kind]
    run = {"chains": 2, "draws": 500, "tune": 300, "seed": 1, "progress": False}
    fit = qb.fit_bayes("y ~ x", frame, coords=XY, **roles, **run)
    table = pd.concat([fit.summary(), fit.correlation_summary().loc[["field_sd"]]])
    new = frame.head(4).assign(col=frame["col"].head(4) + 0.4)
    record = table[["mean", "sd", "ess_bulk"]].to_dict("list")
    return record | {"local": fit.predict(new)["probability"].values.tolist()}


if __name__ == "__main__":
    everything = {"ql": {name: ql_record(name) for name in ql_cases()}}
    everything["bayes"] = {kind: bayes_record(kind) for kind in BAYES_CASES}
    print(json.dumps(everything, indent=1))
