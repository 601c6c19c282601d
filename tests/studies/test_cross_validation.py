import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
import xarray as xr
from helpers import XY, table
from numpy.testing import assert_allclose
from scipy import stats

import qlbayes as qb

HERE = {"progress": False, "workers": 1}


def test_cross_validation(woods, threads):
    options = {"methods": ["logistic", "ql"], "folds": 3, "seed": 1, "progress": False}
    result = qb.cross_validate("maple ~ hickory", woods, **options)
    xr.testing.assert_allclose(
        result, qb.cross_validate("maple ~ hickory", woods, client=threads, **options)
    )
    frame = table(
        woods.assign(
            fold=result["fold"], p=result["probability"].sel(estimator="logistic", drop=True)
        )
    )
    for k in range(3):  # with one 0/1 covariate the fit is the training shares
        shares, held = (
            frame[frame.fold != k].groupby("hickory")["maple"].mean(),
            frame[frame.fold == k],
        )
        assert_allclose(held["p"], shares[held["hickory"]])
    assert result["brier"][0] == pytest.approx(np.mean((frame.maple - frame.p) ** 2))
    assert result["log_score"][0] == pytest.approx(
        -np.log(np.where(frame.maple, frame.p, 1 - frame.p)).mean()
    )
    assert np.mean(np.diff(result["fold"]) == 0) > 0.8  # folds are blocks
    assert (
        0 < result["brier_difference_se"][1] < -result["brier_difference"][1]
        and result.qb.plot().axes
    )


def test_cross_validation_with_bayes():
    frame = table(qb.simulate(size=10, trials=5, field_sd=2, seed=4))
    options = {
        "coords": XY,
        "trials": "n",
        "folds": 2,
        "block": 2,
        "bayes": {"draws": 100, "tune": 100},
    }
    scores = qb.cross_validate("y ~ x", frame, seed=1, **options, **HERE)["log_score"]
    assert scores.sel(estimator="bayes") < scores.sel(estimator="logistic")


def test_cross_validation_keeps_groups_that_are_named_like_its_output():
    maps = xr.concat([qb.simulate(size=8, seed=k)[["y", "x"]] for k in (1, 2)], "g")
    options = {"methods": ["logistic"], "seed": 1, "progress": False, "workers": 1}
    expected = qb.cross_validate("y ~ x", maps, groups="g", **options)
    found = qb.cross_validate("y ~ x", maps.rename(g="split"), groups="split", **options)
    xr.testing.assert_equal(found, expected.rename(g="split_coord"))


PLAIN = {"coords": XY, "methods": ["glm"], "seed": 1, **HERE}


def test_counts_with_whole_observers_left_out_match_statsmodels():
    options = {"exposure": (1, 5), "random_sd": {"observer": 0.5}, "observers": 3}
    frame = table(qb.simulate(size=9, family="poisson", seed=1, **options))
    result = qb.cross_validate(
        "y ~ x", frame, family="poisson", offset="log_exposure", leave_out="observer", **PLAIN
    )
    expected = np.empty(len(frame))
    for _, held in frame.groupby("observer"):
        rest = frame.drop(held.index)
        fit = smf.poisson("y ~ x", rest, offset=rest["log_exposure"]).fit(disp=0)
        expected[held.index] = fit.predict(held, offset=held["log_exposure"])
    assert result.sizes["split"] == 3
    assert_allclose(result["expected_count"].values.ravel(), expected, rtol=1e-6)
    scores = result.qb.summary().loc["glm"]
    assert scores["squared_error"] == pytest.approx(np.mean((frame.y - expected) ** 2))
    assert scores["log_score"] == pytest.approx(-stats.poisson.logpmf(frame.y, expected).mean())


def test_a_level_in_one_fold_is_scored_as_the_average_of_the_others():
    frame = table(qb.simulate(size=12, seed=2))
    frame["soil"] = np.where(frame["x"] == 1, "clay", "sand")
    corner = (frame.col <= 2) & (frame.row <= 2)
    frame.loc[corner, ["soil", "y"]] = np.array([["peat", 0], ["peat", 1]] * 2, dtype=object)
    with pytest.warns(qb.FitWarning, match="4 rows have a level of 'soil'"):
        result = qb.cross_validate("y ~ soil", frame, block=2, **PLAIN)
    fold, predicted = result["fold"].values.ravel(), result["probability"].values.ravel()
    assert (result["failure"] == "").all()
    assert_allclose(predicted[corner], frame.y[fold != fold[0]].mean())
    assert result["brier"].item() == pytest.approx(np.mean((frame.y - predicted) ** 2))


def test_a_fold_with_all_the_events_is_scored_and_explained():
    frame = table(qb.simulate(size=12, covariate="noise", seed=2))
    frame["y"] = ((frame.col <= 4) & (frame.row <= 4)) * 1
    with pytest.warns(qb.FitWarning, match="holds all the events.*every score much worse"):
        result = qb.cross_validate("y ~ x", frame, block=4, folds=3, **PLAIN)
    predicted = result["probability"].values.ravel()
    assert_allclose(predicted[frame.y == 1], 0.5 / 97)
    assert result["brier"].item() == pytest.approx(np.mean((frame.y - predicted) ** 2))


def test_a_time_that_is_left_out_is_predicted_from_the_others():
    data = qb.simulate(size=7, time=3, lasting=0.9, field_sd=2, seed=1)
    options = {"time": "time", "link": "probit"}
    result = qb.cross_validate("y ~ x", data, leave_out="time", methods="ql", **options, **HERE)
    expected = qb.fit_ql("y ~ x", data.sel(time=[1, 2]), **options).predict(data.sel(time=[3]))
    held_out = result["probability"].sel(estimator="ql", time=[3])
    assert_allclose(held_out, expected["probability"].transpose(*held_out.dims), atol=1e-5)


def test_several_formulas_are_scored_on_the_same_folds():
    frame = table(qb.simulate(size=10, effect=1.5, trials=4, seed=5))
    frame = pd.concat([frame, frame.assign(x=1 - frame["x"], y=frame["y"][::-1].to_numpy())])
    options = {"coords": XY, "trials": "n", "methods": ["logistic"], "seed": 2, **HERE}
    formulas = {"null": "y ~ 1", "x": "y ~ x"}
    both = qb.cross_validate(formulas, frame, **options)
    alone = {name: qb.cross_validate(text, frame, **options) for name, text in formulas.items()}
    for name, result in alone.items():
        for variable in ("fold", "probability", "brier", "log_score_se"):
            assert_allclose(both.sel(formula=name)[variable], result[variable])
    gap = alone["x"]["brier"] - alone["null"]["brier"]
    assert_allclose(both["brier_difference"], [[0], gap])
    assert both.qb.summary().index.names == ["formula", "estimator"]
    assert "the first formula" in both.qb.plot().axes[1].get_xlabel()

    frame.loc[3, "x"] = np.nan
    with pytest.raises(qb.DataError, match="different rows.*missing values in x"):
        qb.cross_validate(list(formulas.values()), frame, **options)
