import hashlib

import numpy as np
import pytest
import xarray as xr
from helpers import table
from numpy.testing import assert_allclose
from scipy import special

import qlbayes as qb


@pytest.mark.parametrize("options", [{"field_sd": 3}, {"mechanism": "threshold"}])
def test_simulated_maps_have_the_recorded_marginal_truth(options):
    model = qb.Exponential(range=1, nugget=0.2)
    data = qb.simulate(size=500, correlation=model, intercept=-1, effect=1.5, seed=1, **options)
    low, high = special.logit(data["y"].groupby(data["x"]).mean().values)
    assert_allclose([low, high - low], [data.marginal_intercept, data.marginal_effect], atol=0.04)


@pytest.mark.parametrize("layout", [{"size": (200, 150)}, {"size": 90, "scattered": True}])
def test_simulated_field_has_its_correlation(layout):
    data = qb.simulate(correlation=qb.Exponential(range=2), mechanism="threshold", seed=2, **layout)
    found = qb.variogram(data, "y", max_distance=4)
    expected = np.arccos(np.exp(-found["lag"] / 2)) / (2 * np.pi)  # the arcsine law
    assert_allclose(found["semivariance"], expected, atol=0.012)


def test_own_covariate(woods):
    data = qb.simulate(covariate=woods["hickory"], seed=1)
    assert (data["x"] == woods["hickory"]).all() and data.marginal_effect == 0
    meuse = qb.datasets.load("meuse")
    data = qb.simulate(covariate=meuse["elev"], correlation=qb.Exponential(range=300), seed=1)
    assert qb.fit_ql("y ~ x", data).n_obs == 155


@pytest.mark.parametrize(
    ("options", "digest"),
    [
        ({}, "8c0c79ab2d"),
        ({"size": (30, 25), "covariate": "smooth", "effect": 1, "missing": 0.2}, "b79733efbe"),
        (
            {
                "scattered": True,
                "size": 9,
                "trials": (1, 9),
                "correlation": qb.Matern(range=2, nugget=0.3),
            },
            "51057aa88b",
        ),
        ({"mechanism": "threshold", "covariate": "noise", "effect": 1}, "147195a829"),
        ({"correlation": qb.Independent(), "covariate": "gradient"}, "a684c7074b"),
    ],
)
def test_released_seeds_give_the_released_maps(options, digest):
    data = qb.simulate(seed=5, **options)
    content = data["y"].values.tobytes() + data["x"].values.round(8).tobytes()
    assert hashlib.sha1(content).hexdigest().startswith(digest)


@pytest.mark.parametrize(
    ("options", "link"),
    [
        ({"link": "probit"}, special.ndtri),
        ({"link": "cloglog", "mechanism": "threshold"}, lambda p: np.log(-np.log1p(-p))),
        ({"family": "poisson", "exposure": (0.5, 8)}, np.log),
    ],
)
def test_every_family_has_its_marginal_truth_with_every_component(options, link):
    parts = {"random_sd": {"block": 0.6, "observer": 0.4}, "observers": 5000, "time": 2}
    model = qb.Exponential(range=1)
    data = qb.simulate(
        size=250, correlation=model, intercept=-1, effect=1, seed=1, **parts, **options
    )
    rate = data["y"] / data.get("exposure", 1)
    low, high = link(rate.groupby(data["x"]).mean().values)
    assert_allclose([low, high - low], [data.marginal_intercept, data.marginal_effect], atol=0.04)


@pytest.mark.parametrize("label", ["block", "row", "col", "observer", "time"])
def test_a_level_shares_its_intercept_and_its_treatment(label):
    options = {"size": 30, "time": 30, "observers": 40, "field_sd": 0, "seed": 1}
    frame = table(qb.simulate(random_sd={label: 2}, covariate=label, **options))
    levels = frame.assign(eta=special.logit(frame["probability"])).groupby(label)
    assert levels.ngroups == {"block": 100, "observer": 40}.get(label, 30)
    assert (levels[["eta", "x"]].nunique() == 1).all(axis=None) and levels[
        "x"
    ].first().mean() == 0.5
    assert levels["eta"].first().std() == pytest.approx(2, rel=0.4)  # 3 standard errors


def field_of(**options):
    return special.logit(qb.simulate(field_sd=1, seed=1, **options)["probability"].values)


def test_the_field_lasts_and_fades_over_uneven_times():
    model = qb.Exponential(range=0.5)
    field = field_of(size=150, correlation=model, time=(0, 1, 2, 5), lasting=0.3, carryover=0.6)
    expected = 0.3 + 0.7 * 0.6 ** np.array([0, 1, 2, 5])
    assert_allclose(np.corrcoef(field.reshape(4, -1))[0], expected, atol=0.025)


def test_streaks_run_along_the_angle():
    field = field_of(size=200, correlation=qb.Exponential(range=(6, 1), angle=45))
    along = np.mean((field[1:, 1:] - field[:-1, :-1]) ** 2) / 2
    across = np.mean((field[1:, :-1] - field[:-1, 1:]) ** 2) / 2
    assert_allclose([along, across], 1 - np.exp(-np.sqrt(2) / np.array([6, 1])), rtol=0.05)


def test_own_covariate_can_change_over_its_own_times(woods):
    years = xr.concat([woods["hickory"], 1 - woods["hickory"]], "year")
    data = qb.simulate(covariate=years.assign_coords(year=[2001, 2004]), time="year", seed=1)
    assert (data["x"] == years).all() and data.attrs["time"] == "year"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"family": "poisson", "trials": 3}, "exposure="),
        ({"family": "poisson", "mechanism": "threshold"}, "latent"),
        ({"random_sd": {"blok": 1}}, "Did you mean 'block'"),
        ({"random_sd": {"row": 1}, "scattered": True}, "no row"),
        ({"random_sd": {"time": 1}}, "time=5"),
        ({"lasting": 0.2}, "time=5"),
        ({"time": "year"}, "number of times"),
        ({"time": (1, 1)}, "differ"),
        ({"exposure": 0}, "above 0"),
        ({"size": 3000, "time": 5}, "GB"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(qb.DataError, match=message):
        qb.simulate(**options)


def test_a_shape_or_a_sigma_sets_the_variance_about_the_local_mean():
    counts = qb.simulate(size=150, family="negbin", shape=0.5, intercept=1, field_sd=0, seed=1)
    assert float(counts["y"].var()) == pytest.approx(np.e + np.e**2 / 0.5, rel=0.08)
    assert (counts.attrs["family"], counts.attrs["shape"]) == ("negative-binomial", 0.5)
    measured = qb.simulate(size=60, family="gaussian", sigma=4, effect=2, seed=1)
    assert float((measured["y"] - measured["expected_value"]).std()) == pytest.approx(4, rel=0.04)
    assert measured.attrs["marginal_effect"] == pytest.approx(2)
    with pytest.raises(qb.DataError, match="poisson family has no shape"):
        qb.simulate(family="poisson", shape=2)
    with pytest.raises(qb.DataError, match="sigma must be a number between 0 and inf"):
        qb.simulate(family="gaussian", sigma=0)
