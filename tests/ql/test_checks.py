"""Checks fail when the answer is wrong, and following a remedy mends it."""

import re

import numpy as np
import pandas as pd
import pytest
from helpers import XY, table
from scipy import special

import qlbayes as qb
from qlbayes.ql.checks import dependence
from qlbayes.ql.checks import ranges as range_check

NAME = "unmodelled_dependence"


def failed(fit):
    checks = fit.check()
    return set(checks.index[~checks["passed"]])


def survey(**options):
    return table(qb.simulate(seed=1, **options)).drop(columns="probability")


def follow(fit, data):
    """The fit that the remedy names."""
    call = fit.check().loc[NAME, "detail"].split("Try next: ")[1]
    return call, eval(call, {"qb": qb, "data": data})


STREAKED = qb.Exponential(range=(9, 1), angle=45)


def streaks():
    stripes = qb.simulate(size=20, correlation=STREAKED, field_sd=3, seed=2)["probability"]
    return survey(covariate=(stripes.values > 0.5) * 1.0, correlation=STREAKED, field_sd=3)


@pytest.mark.parametrize(
    ("make", "options", "remedy"),
    [
        (lambda: survey(size=18, covariate="block", random_sd={"block": 2}), {}, r"\(1\|block\)"),
        (lambda: survey(covariate="row", random_sd={"row": 2}), {}, r"\(1\|row\)"),
        (lambda: survey(covariate="col", random_sd={"col": 2}), {}, r"\(1\|col\)"),
        (lambda: survey(covariate="observer", random_sd={"observer": 2}), {}, r"\(1\|observer\)"),
        (lambda: survey(size=7, time=8, covariate="time", random_sd={"time": 1.5}), {}, "time="),
        (lambda: survey(size=8, time=5, lasting=1, field_sd=3), {"groups": "time"}, "time="),
        (streaks, {}, "angle=None"),
    ],
    ids=["blocks", "rows", "columns", "observers", "years", "revisits", "streaks"],
)
def test_what_was_left_out_is_found_and_its_remedy_works(make, options, remedy):
    data = make()
    with pytest.warns(qb.FitWarning, match=NAME):
        fit = qb.fit_ql("y ~ x", data, coords=XY, **options)
    call, mended = follow(fit, data)
    assert re.search(remedy, call) and NAME not in failed(mended)
    if "angle" not in remedy:  # there the better weights win back what the streaks cost
        assert mended.summary().loc["x", "se"] > 1.1 * fit.summary().loc["x", "se"]
    fit.save("fit.nc")
    assert qb.load("fit.nc").check().equals(fit.check())


def test_a_covariate_with_one_value_a_year_is_enough():
    data = survey(size=8, time=8, covariate="trend", random_sd={"time": 1.5}).drop(columns="time")
    fit = qb.fit_ql("y ~ x", data, coords=XY)
    call, mended = follow(fit, data)
    assert "(1|x)" in call and mended.summary().loc["x", "df"] < 12


def test_the_comparison_withholds_only_the_affected_term():
    data = survey(size=18, covariate="block", random_sd={"block": 2})
    data["z"] = np.random.default_rng(0).normal(size=len(data))
    (check,) = (c for c in qb.fit_ql("y ~ x + z", data, coords=XY).core.checks() if not c.passed)
    assert check.affects("x") and not check.affects("z")


def test_identifiers_and_hundreds_of_unused_columns_raise_no_alarm():
    rng, alarms = np.random.default_rng(0), 0
    for seed in range(5):
        data = table(qb.simulate(size=14, effect=0.5, seed=seed))
        noise = {f"v{k}": rng.integers(0, rng.integers(3, 30), len(data)) for k in range(200)}
        noise |= {"id": [f"p{k}" for k in data.index], "score": data["y"] * rng.integers(1, 4, 196)}
        alarms += NAME in failed(qb.fit_ql("y ~ x", data.join(pd.DataFrame(noise)), coords=XY))
    assert alarms == 0


def test_the_counts_behind_a_presence_raise_no_alarm(woods):
    grid = {"coords": ("x", "y"), "mark": "species", "shape": (24, 24), "numbered": True}
    counts = qb.from_points(qb.datasets.points("lansing"), counts=True, **grid)
    data = woods.assign(maples=counts["maple"], hickories=counts["hickory"])
    assert NAME not in failed(qb.fit_ql("maple ~ hickory", data))
    assert NAME not in failed(qb.fit_ql("maples ~ hickory", data, family="poisson"))


def test_separate_fields_with_the_same_coordinates_raise_no_alarm():
    fields = [table(qb.simulate(size=10, seed=k)).assign(field=k) for k in range(3)]
    assert not failed(qb.fit_ql("y ~ x", pd.concat(fields), coords=XY, groups="field"))


def test_an_unidentified_range_is_a_note():
    fit = qb.fit_ql("y ~ x", qb.simulate(field_sd=0, covariate="noise", effect=1, seed=1))
    assert not failed(fit) and "Note, range" in repr(fit)


def test_a_range_that_moves_the_answer_fails_and_its_remedy_shows_it(monkeypatch):
    """The t interval seldom leaves so much out, so the bound is tightened to reach a case."""
    monkeypatch.setattr(range_check, "MOST_REACH", 1.2)
    truth = {"covariate": "gradient", "correlation": qb.Exponential(range=1)}
    maps = (qb.simulate(size=12, seed=seed, **truth) for seed in range(40))
    fits = ((data, qb.fit_ql("y ~ x", data)) for data in maps)
    data, fit = next((data, fit) for data, fit in fits if "range" in failed(fit))
    rival = re.search(r"correlation=(qb.*\)) beside", fit.check().loc["range", "detail"])[1]
    other = qb.fit_ql("y ~ x", data, correlation=eval(rival, {"qb": qb}))
    assert other.summary().loc["x", "se"] > 1.2 * fit.summary().loc["x", "se"]


def test_many_trials_are_never_told_to_ignore_their_sites():
    data = qb.simulate(size=11, trials=5000, intercept=-5.5, field_sd=0.6, seed=1)
    fit = qb.fit_ql("y ~ x", data, trials="n")
    assert not failed(fit) and "Independent" not in repr(fit)
    plain = qb.fit_ql("y ~ x", data, trials="n", correlation=qb.Independent())
    assert "Use the default correlation" in plain.check().loc["residual_correlation", "detail"]
    assert fit.summary().loc["x", "se"] > plain.summary().loc["x", "se"]


def test_a_strong_skewed_effect_under_a_strong_field_has_a_root():
    rough = qb.simulate(size=20, correlation=qb.Exponential(range=6), field_sd=1, seed=6)
    x = np.exp(0.7 * special.logit(rough["probability"].values))
    data = qb.simulate(covariate=x, intercept=-4, effect=3, field_sd=4, seed=7)
    assert not qb.fit_ql("y ~ x", data).core.estimate.link_loadings


@pytest.mark.parametrize("covariate", ["gradient", "block"])
def test_the_short_cuts_change_no_check(covariate, monkeypatch):
    monkeypatch.setattr(range_check, "MOST_REACH", 1.1)  # so that some maps fail it
    truth = {"size": 12, "covariate": covariate, "random_sd": {"block": 0.8}}
    maps = [
        table(qb.simulate(seed=seed, **truth)).drop(columns="probability") for seed in range(12)
    ]
    quick = [failed(qb.fit_ql("y ~ x", data, coords=XY)) for data in maps]
    monkeypatch.setattr(range_check, "HARMLESS", 0)
    monkeypatch.setattr(dependence, "_score", lambda *_: np.inf)
    assert quick == [failed(qb.fit_ql("y ~ x", data, coords=XY)) for data in maps]
    assert any(quick)


def test_unused_labels_that_look_like_equal_numbers_stay_apart():
    rng = np.random.default_rng(1)
    plot = rng.integers(0, 12, 256)
    data = survey(size=16)[list(XY)].assign(x=plot % 2)
    data["y"] = rng.poisson(np.exp(1 + 0.6 * rng.normal(size=12)[plot]))
    names = np.array([f"{k // 2}.{'1' if k % 2 else '10'}" for k in range(12)])
    details = [
        qb.fit_ql("y ~ x", data.assign(plot=labels[plot]), coords=XY, family="poisson").check()
        for labels in (names, np.char.add("p", names))
    ]
    assert details[0].equals(details[1])
    assert '"y ~ x + (1|plot)"' in details[0].loc[NAME, "detail"]
