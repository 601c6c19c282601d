"""Local predictions, against dense kriging of the pseudo-observations."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import XY, exponential, table, with_intercept
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb
from qlbayes import ep
from qlbayes.ql import latent_posterior


@pytest.fixture(scope="module")
def frame():
    options = {"time": 4, "random_sd": {"observer": 1, "time": 0.7}, "field_sd": 2, "effect": 1}
    return table(qb.simulate(size=8, seed=2, **options))


@pytest.fixture(scope="module")
def fit(frame):
    return qb.fit_ql("y ~ x + (1|observer)", frame, coords=XY, time="time")


def universal_kriging(K, X, values, noise):
    """The mean and the covariance at the rows of K and X that follow those of the `values`."""
    count = len(values)
    inverse = np.linalg.inv(K[:count, :count] + np.diag(noise))
    of_beta = np.linalg.inv(X[:count].T @ inverse @ X[:count])
    beta = of_beta @ X[:count].T @ inverse @ values
    weights = K[count:, :count] @ inverse
    left = X[count:] - weights @ X[:count]
    covariance = K[count:, count:] - weights @ K[:count, count:] + left @ of_beta @ left.T
    return weights @ values + left @ beta, covariance


@pytest.fixture(scope="module")
def new(frame):
    first, last = frame["time"].min(), frame["time"].max()
    new = pd.DataFrame({"col": [2, 2, 3.5, 3.5], "row": [3, 3, 4.5, 4.5], "x": [0, 1, 1, 0]})
    known = frame["observer"].iloc[0]
    return new.assign(time=[first, last + 2, first + 0.5, last], observer=[known, known, 99, 99])


@pytest.fixture(scope="module")
def dense(frame, fit, new):
    """The mean and the covariance of the log odds of the new rows."""
    posterior = fit.core.latent_posterior
    rows = pd.concat([frame.sort_values(["col", "row", "time"]), new])
    assert (rows["y"][: len(frame)] == fit.core.design.y).all()

    def gap(name):
        return np.subtract.outer(*[rows[name].to_numpy(float)] * 2)

    v = {term.name: prior.row_variance(term.Z)[0] for term, prior in posterior.priors.items()}
    field, distance = fit.core.estimate.field, np.hypot(gap("col"), gap("row"))
    (fitted_range,) = posterior.priors[fit.core.model.field].kernel.ranges
    over_time = field["lasting"] + (1 - field["lasting"]) * field["carryover"] ** abs(gap("time"))
    K = v["field"] * np.exp(-distance / fitted_range) * over_time
    K += v.get("site noise", 0) * (distance == 0)
    K += v["observer"] * (gap("observer") == 0) + v["time"] * (gap("time") == 0)
    return universal_kriging(K, with_intercept(rows.x), *posterior.approximation.sites)


def test_known_and_new_levels_at_past_and_future_times(fit, new, dense):
    mean, sd = dense[0], np.sqrt(np.diag(dense[1]))
    prediction = fit.predict(new, level=0.9, exceeds=0.3)
    assert_allclose(special.logit(prediction["lower"]), stats.norm.ppf(0.05, mean, sd), atol=1e-5)
    assert_allclose(special.logit(prediction["upper"]), stats.norm.ppf(0.95, mean, sd), atol=1e-5)
    expected = [stats.norm.expect(special.expit, loc=m, scale=s) for m, s in zip(mean, sd)]
    assert_allclose(prediction["probability"], expected, atol=1e-4)
    above = stats.norm.sf(special.logit(0.3), mean, sd)
    assert_allclose(prediction["exceedance"], above, atol=1e-5)
    assert prediction.attrs["clipped"] == 0
    assert prediction.attrs["rows_with_new_observer"] == 2
    assert prediction.attrs["rows_at_future_times"] == 1
    assert "averaged over" in prediction.attrs["levels_and_times"]


def test_joint_draws_have_the_dense_covariance(fit, new, dense):
    draws = special.logit(fit.predict(new, draws=4000, seed=1)["draws"].values)
    sd = np.sqrt(np.diag(dense[1]))
    assert_allclose((draws.mean(axis=0) - dense[0]) / sd, 0, atol=0.06)
    assert_allclose((np.cov(draws.T) - dense[1]) / np.outer(sd, sd), 0, atol=0.08)


def test_gaussian_predictions_are_dense_kriging():
    frame = table(qb.simulate(size=10, family="gaussian", field_sd=2, effect=1, seed=1))
    fit = qb.fit_ql("y ~ x", frame, coords=XY, family="gaussian")
    new = pd.concat([frame[:3], frame[3:6].assign(x=7), frame[6:9].assign(col=0.4)])
    rows, sigma = pd.concat([frame, new]), fit.core.conditional_family.values["sigma"]
    K = fit.core.sizes(0.95).loc["field", "sd"] ** 2 * exponential(rows, fit.correlation.range, 0)
    noise = np.full(100, sigma**2)
    mean, covariance = universal_kriging(K, with_intercept(rows.x), frame.y.to_numpy(), noise)
    prediction = fit.predict(new)
    assert_allclose(prediction["expected_value"], mean, atol=1e-3)
    assert_allclose(prediction["sd"], np.sqrt(np.diag(covariance)), rtol=1e-3)


def test_a_smooth_is_penalised_and_new_levels_have_their_slopes_variance():
    rng = np.random.default_rng(1)
    frame = pd.DataFrame(
        {"g": np.arange(200) % 20, "x": rng.normal(size=200), "z": rng.random(200)}
    )
    slope, intercept = rng.normal(size=(2, 20))[:, frame.g]
    frame["y"] = np.sin(5 * frame.z) + intercept + slope * frame.x + rng.normal(0, 0.5, 200)
    fit = qb.fit_ql("y ~ x + s(z) + (x|g)", frame, family="gaussian", correlation=qb.Independent())
    new = pd.DataFrame({"x": [0, 0, 3], "z": [0.1, 0.6, 0.9]})
    local, population = fit.predict(new), fit.predict(new, kind="population")
    assert_allclose(local["expected_value"], population["expected_value"], atol=1e-3)
    (prior,) = fit.core.latent_posterior.priors.values()
    of_level = np.sum((with_intercept(new.x) @ prior.factor) ** 2, axis=1)
    assert_allclose(local["sd"] ** 2, of_level + population["sd"] ** 2, rtol=0.02)
    # Over this map, the curve along x has the mean of these levels' slopes, and little doubt.
    curve = fit.effects("x", values=[0, 2], kind="local")
    assert float(curve["mean"].diff("x")[0]) / 2 == pytest.approx(slope.mean(), abs=0.1)
    assert (curve["sd"] < fit.effects("x", values=[0, 2])["sd"] / 3).all()


def test_many_levels_take_their_variance_from_draws(fit, new, monkeypatch):
    exact = fit.predict(new)
    monkeypatch.setattr(latent_posterior, "ROOT_COLUMNS", (15, 15))
    rough = fit.predict(new)
    assert not rough["sd"].equals(exact["sd"])
    assert_allclose(rough["sd"], exact["sd"], rtol=0.25)


def test_the_fields_sd_and_range_are_at_their_posterior_mode():
    core = qb.fit_ql("y ~ x", qb.simulate(size=14, field_sd=2, seed=1)).core
    (found,) = core.latent_posterior.priors.values()
    mu, sigma = core.model.field.parameters[0].prior.arguments

    def log_posterior(log_sd, log_range):
        kernel = replace(found.kernel, ranges=(np.exp(log_range),))
        priors = {"field": replace(found, variance=np.exp(2 * log_sd), kernel=kernel)}
        fit = ep.propagate(ep.Problem.of(core.model), core.model.family, priors)
        of_sd = stats.halfnorm.logpdf(np.exp(log_sd), scale=2) + log_sd
        return fit.log_marginal_likelihood + of_sd + stats.norm.logpdf(log_range, mu, sigma)

    mode = np.log([np.sqrt(found.variance), *found.kernel.ranges])
    around = [log_posterior(*mode + step) for step in [(0.3, 0), (-0.3, 0), (0, 0.5), (0, -0.5)]]
    assert log_posterior(*mode) > max(around)


@pytest.mark.parametrize("seed", range(3))
def test_small_counts_add_up_to_the_observed_total(seed):
    data = qb.simulate(size=12, family="poisson", intercept=-1, field_sd=0.7, seed=seed)
    local = qb.fit_ql("y ~ x", data, family="poisson").predict()
    assert float(local["expected_count"].sum()) == pytest.approx(float(data["y"].sum()), rel=0.01)


def test_a_count_in_the_thousands_decides_its_own_site():
    data = qb.simulate(size=10, family="poisson", intercept=8, field_sd=0.5, seed=1)
    local = qb.fit_ql("y ~ x", data, family="poisson").predict()
    assert_allclose(local["expected_count"], data["y"], rtol=0.02)
    assert_allclose(local["sd"], np.sqrt(data["y"]), rtol=0.05)


def test_a_local_prediction_needs_its_time(frame, fit):
    with pytest.raises(qb.DataError, match="Add the column 'time'"):
        fit.predict(frame.drop(columns="time"))


@pytest.mark.parametrize("options", [{"field_sd": 2}, {"field_sd": 1, "family": "poisson"}])
def test_local_intervals_lie_inside_and_cover(options):
    covered = []
    for seed in range(12):
        data = qb.simulate(effect=1, missing=0.2, seed=seed, **options)
        local = qb.fit_ql("y ~ x", data, family=options.get("family", "binomial")).predict()
        name = next(iter(local))
        assert (local["lower"] > 0).all() and (local["lower"] <= local[name]).all()
        assert name != "probability" or (local["upper"] < 1).all()
        covered.append(((local["lower"] < data[name]) & (data[name] < local["upper"])).mean())
    assert 0.9 < np.mean(covered) < 0.995
