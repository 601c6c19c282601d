"""The effect of a covariate at each spatial scale."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import XY
from scipy import ndimage

import qlbayes as qb
from qlbayes.spatial import smoothing

PLAIN = {"coords": XY, "family": "gaussian", "correlation": qb.Independent()}


def blurred(shape=(26, 26)):
    """y follows x, less twice its mean over a Gaussian kernel of SD 1.5 cells."""
    rng = np.random.default_rng(0)
    x = rng.normal(size=shape)
    near, weight = (ndimage.gaussian_filter(v, 1.5, mode="constant") for v in (x, np.ones(shape)))
    row, col = np.indices(shape).reshape(2, -1)
    y = x - 2 * near / weight + 0.05 * rng.normal(size=shape)
    return pd.DataFrame({"col": col, "row": row, "x": x.ravel(), "y": y.ravel()})


@pytest.mark.parametrize("shape", [(26, 26), (50, 60)])
def test_it_recovers_a_known_transfer_function(shape):
    result = qb.fit_ql("y ~ x", blurred(shape), **PLAIN).by_scale("x")
    truth = 1 - 2 * np.exp(-((np.pi * 1.5 / result["scale"]) ** 2) / 2)
    assert abs(result["estimate"] - truth).max() < 0.25 and result["p_same"] < 1e-6


def test_one_effect_is_found_at_every_scale_in_scattered_groups():
    rng = np.random.default_rng(1)
    data = pd.DataFrame(rng.uniform(0, 100, (300, 2)), columns=XY)
    data = data.assign(g=np.arange(300) % 2, x=np.sin(data["col"] / 15) + rng.normal(size=300))
    data["y"] = 0.5 * data["x"] + rng.normal(size=300)
    result = qb.fit_ql("y ~ x", data, groups="g", **PLAIN).by_scale("x", level=0.99)
    assert ((result["lower"] < 0.5) & (result["upper"] > 0.5)).all() and result["p_same"] > 0.05
    assert result.qb.plot().axes


def test_clustered_sites_get_the_same_local_means_without_a_grid(monkeypatch):
    fit = qb.fit_ql("y ~ x", blurred((28, 28)), **PLAIN)
    on_a_grid = fit.by_scale("x")
    monkeypatch.setattr(smoothing, "CELLS_A_POINT", 0)
    np.testing.assert_allclose(fit.by_scale("x")["estimate"], on_a_grid["estimate"], atol=0.15)


def test_units_and_a_broad_term_change_nothing():
    data = blurred((12, 14))
    plain = qb.fit_ql("y ~ x", data, **PLAIN).by_scale("x")
    data = data.assign(col=100 * data["col"], row=100 * data["row"], x=10 + data["x"] / 2)
    other = qb.fit_ql("y ~ x + broad(x)", data, **PLAIN).by_scale("x")
    np.testing.assert_allclose(other["scale"], 100 * plain["scale"])
    np.testing.assert_allclose(other["estimate"], 2 * plain["estimate"], rtol=1e-5)


def test_both_fits_tell_lansings_story(ql, woods):
    both = qb.compare(ql, qb.fit_bayes("maple ~ hickory", woods, method="ep", seed=1))
    result = both.by_scale("hickory")
    fine, broad = result.sel(scale=1.42), result.sel(scale=8.1)
    assert (fine["upper"] > 0).all() and (broad["upper"] < -1).all()
    assert (result["p_same"] < 0.02).all()
    result.to_netcdf("scales.nc")
    loaded = xr.load_dataset("scales.nc")
    assert loaded.qb.summary().equals(result.qb.summary()) and len(loaded.qb.plot().axes) == 4
    assert len(result.sel(estimator="bayes").qb.plot(ax=plt.subplots()[1]).axes) == 1

    verdict, caveat = repr(both).split("\n\nhickory. ")[1].splitlines()[:2]
    assert verdict.startswith(("Borderline", "Agree")) and "scale_dependence" in caveat
    assert '"ep"' in both.bayes.check().loc["scale_dependence", "detail"]


@pytest.mark.parametrize(
    ("formula", "name", "message"),
    [
        ("y ~ x", "z", "no main effect 'z'"),
        ("y ~ x + C(row % 3)", "row", "has several"),
        ("y ~ x + col", "col", "no fine-scale variation"),
    ],
)
def test_bad_requests_are_refused(formula, name, message):
    with pytest.raises(qb.DataError, match=message):
        qb.fit_ql(formula, blurred(), **PLAIN).by_scale(name)
