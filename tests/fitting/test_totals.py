"""Joint draws, exceedance probabilities, totals and the two averages, in both fits."""

import tracemalloc
import warnings

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import XY, table
from matplotlib.colors import LogNorm
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.comparison.differences import Move, ql_difference
from qlbayes.fitting import latent

EP = {"method": "ep", "seed": 1, "progress": False}
DATA = qb.simulate(size=9, family="poisson", intercept=1, effect=0.5, field_sd=0.8, seed=1)
NEW = table(DATA).assign(
    col=lambda d: d.col + 0.5,
    area=lambda d: d.row / 10,
    half=lambda d: np.where(d.row > 4, "north", "south"),
)


@pytest.fixture(scope="module", params=["ql", "bayes"])
def fit(request):
    if request.param == "ql":
        return qb.fit_ql("y ~ x", DATA, family="poisson")
    return qb.fit_bayes("y ~ x", DATA, family="poisson", **EP)


@pytest.mark.parametrize("kind", ["local", "population"])
def test_draws_have_the_rows_intervals_and_exceedances(fit, kind):
    found = fit.predict(NEW, kind=kind, draws=1000, seed=1, exceeds=4, level=0.8)
    draws = found["draws"]
    assert_allclose((draws < found["lower"]).mean("draw"), 0.1, atol=0.05)
    assert_allclose((draws > found["upper"]).mean("draw"), 0.1, atol=0.05)
    assert_allclose((draws > 4).mean("draw"), found["exceedance"], atol=0.07)


def test_a_seed_repeats_the_draws_and_a_repeated_row_has_one_value(fit):
    first = fit.predict(NEW.iloc[[0, 0, 1]], draws=5)
    assert first.identical(fit.predict(NEW.iloc[[0, 0, 1]], draws=5, seed=first.attrs["seed"]))
    one, same, other = first["draws"].values.T
    assert (one == same).all() and (one != other).all()


def test_a_total_is_the_weighted_sum_of_the_map_and_of_its_draws(fit):
    total = fit.total(NEW, weights="area", by="half", seed=1)
    found = fit.predict(NEW, draws=1000, seed=2)
    weights = pd.get_dummies(NEW["half"]).mul(NEW["area"], axis=0)
    assert total["half"].values.tolist() == ["north", "south"]
    assert_allclose(total["mean"], found["expected_count"].values @ weights)
    assert_allclose(total["sd"], (found["draws"].values @ weights).std(), rtol=0.1)
    assert total.equals(fit.total(NEW, weights=NEW["area"], by=["half"], seed=1))
    assert_allclose(total.qb.plot().axes[0].lines[0].get_ydata(), total["mean"])


def test_the_total_of_the_fitted_counts_is_as_sure_as_a_poisson_count(fit):
    total, observed = fit.total(seed=1), float(DATA["y"].sum())
    assert float(total["mean"]) == pytest.approx(observed, rel=0.01)
    assert float(total["sd"]) == pytest.approx(np.sqrt(observed), rel=0.12)


def test_weights_are_matched_by_their_coordinates(fit):
    weights = 1.0 * DATA["row"] * DATA["col"] ** 2
    turned = weights.T.isel(col=slice(None, None, -1))
    expected = (fit.predict()["expected_count"] * weights).sum()
    assert_allclose(fit.total(weights=turned)["mean"], expected)


def test_what_a_total_cannot_count_is_said(fit):
    with pytest.warns(qb.FitWarning, match="9 of the 81 rows lack"):
        assert fit.total(NEW.assign(x=NEW.x.where(NEW.row > 1))).attrs["rows"] == 72
    with pytest.raises(qb.DataError, match="weight is missing"):
        fit.total(NEW, weights=NEW.area.where(NEW.row > 1))
    with pytest.raises(qb.DataError, match="shape"):
        fit.total(NEW, weights=[1, 2])
    with pytest.raises(qb.DataError, match="Pass the data"):
        fit.total(by="half")
    with pytest.raises(qb.DataError, match="between 0 and inf"):
        fit.predict(exceeds=-1)


def test_a_total_does_not_hold_every_draw_of_every_row(fit, monkeypatch):
    many = pd.concat([table(DATA)] * 50, ignore_index=True)
    fit.predict()
    monkeypatch.setattr(latent, "CHUNK_VALUES", 100_000)
    tracemalloc.start()
    draws = fit.total(many).attrs["draws"]
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 8 * draws * len(many) / 2


def test_the_local_average_is_that_of_the_local_map(fit):
    curve = fit.effects("x", kind="local")
    for x in (0, 1):
        total = fit.total(table(DATA).assign(x=x), weights=1 / 81, seed=1)
        at = curve.sel(x=x)
        assert abs(at["mean"] - total["mean"]) < 0.15 * total["sd"]
        assert float(at["sd"]) == pytest.approx(float(total["sd"]), rel=0.12)
    assert "over this map" in curve.qb.plot().axes[0].get_title().replace("\n", " ")


def test_maps_of_counts_have_a_log_scale(fit):
    axes = fit.predict(exceeds=4, draws=2).qb.plot().axes
    assert isinstance(axes[0].images[0].norm, LogNorm)
    assert "above 4" in axes[2].get_title()


def test_a_barely_determined_population_is_said_and_the_plot_is_local(ql):
    long = {"size": 12, "field_sd": 2, "correlation": qb.Exponential(30), "intercept": 1}
    data = qb.simulate(family="poisson", seed=1, **long)
    fit = qb.fit_ql("y ~ x", data, family="poisson")
    with pytest.warns(qb.FitWarning, match='barely determined.*kind="local"'):
        curve = fit.effects("x")
    with pytest.warns(qb.FitWarning, match="barely determined"):
        fit.predict(kind="population")
    assert_allclose(curve["local_upper"], fit.effects("x", kind="local")["upper"])
    (ax,) = curve.qb.plot().axes
    assert "local average" in ax.get_title()
    assert ax.get_ylim()[1] < data["y"].max() < curve["upper"].max()
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert list(ql.effects("hickory")) == ["mean", "sd", "lower", "upper"]


@pytest.mark.parametrize("family", ["binomial", "poisson"])
def test_a_difference_holds_zero_just_when_the_test_accepts(family):
    truth = {"size": 12, "covariate": "noise", "effect": 0.3, "correlation": qb.Exponential(20)}
    for seed in range(4):
        fit = qb.fit_ql("y ~ x", qb.simulate(family=family, seed=seed, **truth), family=family)
        p = fit.summary().loc["x", "p"]
        for alpha, holds_zero in [(0.98 * p, True), (min(1.02 * p, 0.999), False)]:
            estimate, _, lower, upper = ql_difference(fit.core, Move("x", 0, 1), 1 - alpha)
            assert lower < estimate < upper and (lower < 0 < upper) == holds_zero


@pytest.mark.parametrize(("shape", "passes"), [(0.5, False), (None, True)])
def test_the_family_check_compares_the_populations_mean_count(shape, passes):
    rng = np.random.default_rng(4)
    frame = pd.DataFrame({"unit": np.arange(600), "z": rng.normal(size=600)})
    noise = rng.gamma(shape, 1 / shape, 600) if shape else rng.lognormal(0, 1.2, 600)
    frame["y"] = rng.poisson(10 * np.exp(0.3 * frame.z) * noise)
    options = {"family": "poisson", "correlation": qb.Independent()}
    check = qb.fit_bayes("y ~ z + (1|unit)", frame, **options, **EP).check().loc["family"]
    assert check["passed"] == passes
    assert f"mean count is {frame.y.mean():.3g}" in check["detail"]


@pytest.mark.parametrize("options", [{}, EP], ids=["ql", "bayes"])
def test_the_coding_of_a_factor_changes_no_map(options):
    frame = table(DATA).assign(f=np.resize(list("abcd"), 81), effort=9.0)
    fitter = qb.fit_bayes if options else qb.fit_ql
    maps = [
        fitter(
            f"y ~ {terms}", frame, coords=XY, family="poisson", offset="effort", **options
        ).predict(frame.assign(col=frame.col + 0.5))[["expected_count", "sd"]]
        for terms in ("f", "0 + f", "C(f, Treatment('c'))")
    ]
    for other in maps[1:]:
        gap = abs(other["expected_count"] - maps[0]["expected_count"]) / maps[0]["sd"]
        assert gap.max() < (0.2 if options else 0.01)  # the posterior's mean is from draws
        xr.testing.assert_allclose(other["sd"], maps[0]["sd"], rtol=0.25 if options else 0.01)


def test_totals_keep_labels_that_look_like_equal_numbers_apart():
    frame = qb.simulate(size=8, seed=1).to_dataframe().reset_index()
    frame["parish"] = np.resize(["1.1", "1.10", "01", "1"], len(frame))
    fit = qb.fit_ql("y ~ x", frame, coords=("col", "row"))
    totals = fit.total(frame, by="parish", seed=1)["mean"].to_series()
    by_hand = pd.Series(fit.predict(frame)["probability"].values).groupby(frame["parish"]).sum()
    assert totals.to_dict() == pytest.approx(by_hand.to_dict())
