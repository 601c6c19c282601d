"""Each check fails on a case that deserves it, names the terms, and has a remedy that helps."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
import xarray as xr
from bayes.made_up import describe, made_up_fit, survey
from helpers import QUICK, XY, table
from scipy import signal, special

import qlbayes as qb
from qlbayes.bayes import checks
from qlbayes.bayes.nuts import fields

RUN = QUICK | {"draws": 500, "coords": XY}


def named(fit):
    return {check.name: check for check in fit.core.checks()}


def grid(side, seed):
    rng = np.random.default_rng(seed)
    col, row = np.indices((side, side)).reshape(2, -1)
    return pd.DataFrame({"col": col, "row": row, "x": rng.normal(size=side**2)}), rng


@pytest.mark.parametrize(
    ("variable", "shift", "failed"),
    [("range", 0.35, ()), ("range", 3, ("Intercept", "x")), ("beta_marginal", 0.5, ("x",))],
)
def test_chains_that_disagree_fail_only_what_is_in_doubt(variable, shift, failed):
    fit, _ = made_up_fit(describe("yes ~ x", survey()), 1000, 10, spread=0.1)
    values = fit.core.record["posterior"][variable].values
    values = values[..., 1] if values.ndim == 3 else values
    values[0] += shift * values.std()
    check = named(fit)["r_hat"]
    assert tuple(term for term in ("Intercept", "x") if check.affects(term)) == failed
    assert ("range is rough" in repr(fit).replace("\n ", "")) == (not failed)


@pytest.mark.slow
def test_longer_and_more_careful_chains_mend_the_samplers_checks():
    frame = table(qb.simulate(size=7, effect=1, seed=1))
    names = ["r_hat", "ess_bulk", "ess_tail", "divergences"]
    with pytest.warns(qb.FitWarning, match="(?s)Raise draws.*Raise target_accept"):
        hasty = qb.fit_bayes("y ~ x", frame, **RUN | {"draws": 30, "target_accept": 0.05})
    assert not hasty.check().loc[names, "passed"].any()
    careful = qb.fit_bayes("y ~ x", frame, **RUN | {"draws": 2000, "target_accept": 0.99})
    assert careful.check().loc[names, "passed"].all()


def test_a_range_that_changes_no_answer_is_a_note():
    frame = table(qb.simulate(size=10, field_sd=0, covariate="noise", seed=1))
    fit = qb.fit_bayes("y ~ x", frame, **RUN)
    check = named(fit)["range_informed"]
    assert check.passed and "say little of range" in check.note
    assert "Note, range_informed" in repr(fit) and "Independent" not in repr(fit)


def test_a_prior_that_decides_an_answer_fails_for_that_term_until_it_is_narrowed():
    """Three blocks say little of how blocks vary, and the treatment is given to one of them."""
    frame, rng = grid(9, 1)
    frame = frame.assign(block=frame.col // 3, treated=1 * (frame.col < 3))
    frame["y"] = rng.poisson(20, 81)  # so the treatment's SD is in proportion to the blocks'
    formula = "y ~ x + treated + (1|block)"
    run = RUN | {"correlation": qb.Independent(), "family": "poisson"}
    vague = {"sd[block]": pz.LogNormal(-0.5, 0.7), "treated": pz.Normal(0, 10)}
    check = named(qb.fit_bayes(formula, frame, priors=vague, **run))["sd[block]_informed"]
    assert check.affects("treated") and not check.affects("x")
    known = vague | {"sd[block]": pz.LogNormal(-0.5, 0.1)}
    assert named(qb.fit_bayes(formula, frame, priors=known, **run))["sd[block]_informed"].passed


def test_separation_names_its_term_and_merging_levels_mends_it():
    frame, rng = grid(8, 2)
    frame["soil"] = np.resize(["clay"] * 7 + ["loam"] * 7 + ["peat"] * 2, 64)
    frame["y"] = rng.poisson(2, 64) * (frame.soil != "peat")
    run = RUN | {"family": "poisson", "correlation": qb.Independent()}
    check = named(qb.fit_bayes("y ~ x + soil", frame, **run))["separation"]
    assert check.affects("soil[T.peat]") and not check.affects("x") and "zeros" in check.detail
    merged = frame.replace({"soil": {"peat": "loam"}})
    assert named(qb.fit_bayes("y ~ x + soil", merged, **run))["separation"].passed


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_overdispersion_fails_the_family_until_sites_may_differ(family):
    frame, rng = grid(9, 3)
    eta = rng.normal(size=81)
    run = RUN | {"family": family}
    if family == "poisson":
        frame["y"] = rng.poisson(4 * np.exp(eta))
    else:
        frame = frame.assign(n=20, y=rng.binomial(20, 1 / (1 + np.exp(-eta))))
        run["trials"] = "n"
    plain = qb.fit_bayes("y ~ x", frame, correlation=qb.Independent(), **run)
    check = named(plain)["family"]
    assert not check.passed and "qb.Exponential()" in check.remedy
    mended = qb.fit_bayes("y ~ x", frame, correlation=qb.Exponential(), **run)
    assert named(mended)["family"].passed
    assert mended.summary().loc["x", "sd"] > 1.5 * plain.summary().loc["x", "sd"]


def test_rows_that_differ_within_a_site_are_told_to_have_an_intercept_each():
    frame, rng = grid(5, 4)
    frame = pd.concat([frame] * 4, ignore_index=True)
    frame["y"] = rng.poisson(5 * np.exp(rng.normal(0, 0.8, 100)))
    run = RUN | {"family": "poisson"}
    check = named(qb.fit_bayes("y ~ x", frame, **run))["family"]
    assert not check.passed and "(1|unit)" in check.remedy
    assert 'family="negative-binomial"' in check.remedy
    mended = qb.fit_bayes("y ~ x + (1|unit)", frame.assign(unit=range(100)), **run)
    assert named(mended)["family"].passed


@pytest.mark.parametrize(("fault", "words"), [("zeros", "more zeros"), ("narrow", "vary less")])
def test_counts_of_the_wrong_shape_are_sent_to_a_fit_that_gets_their_se(fault, words):
    frame, rng = grid(14, 5)
    counts = {"zeros": rng.poisson(12, 196) * rng.binomial(1, 0.7, 196)}
    frame["y"] = counts.get(fault, rng.binomial(10, 0.8, 196))
    check = named(qb.fit_bayes("y ~ x", frame, family="poisson", **RUN))["family"]
    assert not check.passed and words in check.remedy and "qb.fit_ql" in check.remedy
    se = frame.y.std() / frame.y.mean() / (14 * frame.x.std())  # of independent counts
    ql = qb.fit_ql("y ~ x", frame, coords=XY, family="poisson")
    assert ql.summary().loc["x", "se"] == pytest.approx(se, rel=0.2)


def test_too_many_zeros_are_sent_to_presence_which_finds_their_cause():
    frame, rng = grid(14, 6)
    occupied = rng.random(196) < special.expit(1 + frame.x)
    frame["y"] = rng.poisson(12, 196) * occupied
    check = named(qb.fit_bayes("y ~ x", frame, family="poisson", **RUN))["family"]
    assert not check.passed and "fit presence" in check.remedy
    presence = qb.fit_bayes("y ~ x", frame.assign(y=frame.y > 0), **RUN)
    lower, upper = presence.summary().loc["x", ["lower", "upper"]]
    assert 0 < lower < 1 < upper


def test_a_poor_field_is_mended_by_the_correlation_that_its_remedy_names(monkeypatch):
    monkeypatch.setattr(fields, "NEIGHBOURS", fields.NEIGHBOURS[:1])  # so a small map shows it
    data = qb.simulate(size=14, seed=1)
    square = qb.Exponential(range=10, p=np.inf)
    check = named(qb.fit_bayes("y ~ x", data, correlation=square, **QUICK))["field_approximation"]
    assert not check.passed and "correlation=qb.Exponential()" in check.remedy
    mended = qb.fit_bayes("y ~ x", data, correlation=qb.Exponential(), **QUICK)
    assert named(mended)["field_approximation"].passed
    assert "qb.fit_ql" in named(mended)["field_approximation"].remedy


def test_energy_that_drifts_fails_the_bfmi():
    """An autoregression with correlation r has a BFMI of 2 (1 - r)."""
    noise = np.random.default_rng(0).normal(size=(2, 4000))
    for r, passes in [(0.95, False), (0.5, True)]:
        energy = (("chain", "draw"), signal.lfilter([1], [1, -r], noise))
        statistics = xr.Dataset({"energy": energy, "diverging": (energy[0], noise > np.inf)})
        assert checks.trajectory_checks(statistics)[1].passed == passes


def test_single_outcomes_have_no_family_check(bayes):
    assert "family" not in bayes.check().index


def test_blocks_that_were_left_out_are_found_stored_and_mended():
    design = {"size": 15, "covariate": "block", "random_sd": {"block": 1.5}, "trials": 8}
    data = table(qb.simulate(field_sd=0, seed=1, **design)).drop(columns="probability")
    with pytest.warns(qb.FitWarning, match="unmodelled_dependence"):
        fit = qb.fit_bayes("y ~ x", data, trials="n", **QUICK | {"coords": XY})
    fit.save("f.nc")
    check = named(qb.load("f.nc"))["unmodelled_dependence"]
    assert check == named(fit)["unmodelled_dependence"] and check.affects("x")
    call = check.remedy.removeprefix("Try next: ")
    assert call.startswith("qb.fit_bayes(") and "(1|block)" in call
    mended = eval(f"{call[:-1]}, **QUICK)", {"qb": qb, "data": data, "QUICK": QUICK})
    assert named(mended)["unmodelled_dependence"].passed
    assert mended.summary().loc["x", "sd"] > 1.1 * fit.summary().loc["x", "sd"]
