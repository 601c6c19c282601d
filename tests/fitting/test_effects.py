"""Effect curves, against brute force."""

import numpy as np
import pytest
import xarray as xr
from helpers import XY, table
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb
from qlbayes.fitting.effects import average_draws, rows_under
from qlbayes.model.design import Roles, make_design

FORMULA = "y ~ bs(z, df=4) + np.log(w) * soil + center(x)"


@pytest.fixture(scope="module")
def frame():
    frame = table(qb.simulate(size=15, seed=3))
    rng = np.random.default_rng(0)
    return frame.assign(
        z=rng.normal(size=225),
        w=rng.uniform(1, 9, 225),
        soil=rng.choice(["clay", "peat", "sand"], 225),
        effort=rng.normal(0, 0.3, 225),
    )


@pytest.fixture(scope="module")
def fit(frame):
    return qb.fit_ql(FORMULA, frame, coords=XY, offset="effort")


def brute_force(fit, frame, **setting):
    return float(fit.predict(frame.assign(**setting), kind="population")["probability"].mean())


def test_a_curve_follows_splines_transforms_and_interactions(fit, frame):
    curve = fit.effects("z")
    assert curve["mean"].dims == ("z",)
    assert_allclose(curve["z"][[0, -1]], [frame["z"].min(), frame["z"].max()])
    for point in curve["mean"][::10]:
        assert point == pytest.approx(brute_force(fit, frame, z=float(point["z"])))
    by_soil = fit.effects("w", values=[2, 5], by="soil")["mean"]
    assert by_soil.sel(soil="peat", w=5) == pytest.approx(brute_force(fit, frame, soil="peat", w=5))
    assert fit.effects("x")["mean"][-1] == pytest.approx(
        brute_force(fit, frame, x=frame["x"].max())
    )


def test_the_band_is_the_delta_methods(ql):
    curve = ql.effects("hickory", level=0.9).sel(hickory=1)
    eta = ql.wald("Intercept + hickory = 0", level=0.9)
    assert_allclose(
        [curve["mean"], curve["lower"], curve["upper"]],
        special.expit(eta[["estimate", "lower", "upper"]]),
    )
    assert curve["sd"] == pytest.approx(eta["se"] * stats.logistic.pdf(eta["estimate"]))


@pytest.mark.parametrize(
    ("family", "link", "inverse"),
    [
        ("binomial", "logit", special.expit),
        ("binomial", "probit", special.ndtr),
        ("binomial", "cloglog", lambda eta: -np.expm1(-np.exp(eta))),
        ("poisson", "log", np.exp),
    ],
)
@pytest.mark.parametrize("name", ["z", "w"])  # without and with an interaction
def test_draws_have_the_components_integrated_out(frame, family, link, inverse, name):
    design = make_design(FORMULA, frame, XY, Roles(offset="effort", family=family, link=link))
    settings = list(rows_under(design, [{name: 1.0}, {name: 1.9}]))
    beta = np.random.default_rng(1).normal(0, 0.6, size=(3, len(design.terms)))
    sd = np.array([0, 0.7, 2])
    z = np.linspace(-12, 12, 481)
    weights = stats.norm.pdf(z) * (z[1] - z[0])
    expected = [
        [(inverse((X @ b + offset)[:, None] + s * z) @ weights).mean() for X, offset in settings]
        for b, s in zip(beta, sd)
    ]
    assert_allclose(average_draws(design, settings, beta, sd), expected, atol=1e-4, rtol=2e-4)


def test_both_fits_share_one_plot_over_the_data(both, woods):
    curves = both.effects("hickory")
    for name, fit in [("ql", both.ql), ("bayes", both.bayes)]:
        xr.testing.assert_equal(curves.sel(estimator=name, drop=True), fit.effects("hickory"))
    draws = special.expit(both.bayes.core.coefficient_draws().cumsum(axis=1))
    assert_allclose(curves["upper"][1], np.quantile(draws, 0.975, axis=0), atol=1e-6)
    curves.to_netcdf("curves.nc")
    (ax,) = xr.load_dataset("curves.nc").qb.plot().axes
    assert_allclose([line.get_ydata() for line in ax.lines], curves["mean"])
    assert_allclose(ax.collections[-1].get_offsets()[:, 1], [136 / 227, 125 / 349])


def test_a_plot_has_a_curve_and_a_band_for_each_level(fit, frame):
    curves = fit.effects("w", by="soil")
    (ax,) = curves.qb.plot().axes
    assert [line.get_label() for line in ax.lines] == ["soil clay", "soil peat", "soil sand"]
    assert_allclose([line.get_ydata() for line in ax.lines], curves["mean"])
    assert ax.collections[0].get_paths()[0].vertices[:, 1].max() == curves["upper"][0].max()
    (alone,) = curves.sel(soil="peat").qb.plot().axes
    assert_allclose(alone.lines[0].get_ydata(), curves["mean"][1])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"covariate": "np.log(w)"}, "no covariate .* Choose from: z, w, soil, x"),
        ({"covariate": "soil", "values": ["loam"]}, "clay, peat, sand"),
        ({"covariate": "w", "values": ["deep"]}, "is a number"),
        ({"covariate": "w", "values": []}, "at least one"),
        ({"covariate": "w", "values": [-1]}, "undefined at w = -1"),
        ({"covariate": "w", "by": "w"}, "another covariate"),
        ({"covariate": "w", "by": ["z", "soil"]}, "one covariate"),
        ({"covariate": "w", "level": 95}, "between 0 and 1"),
    ],
)
def test_bad_requests_are_refused(fit, arguments, message):
    with pytest.raises(qb.DataError, match=message):
        fit.effects(**arguments)


def test_extrapolation_warns(fit):
    with pytest.warns(qb.FitWarning, match="extrapolation"):
        fit.effects("w", values=[20])
