"""Drawn outcomes against the fit's own means and covariances, by dense averages over pairs."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import special

import qlbayes as qb
from qlbayes.ql.resampling import Resampler

DESIGNS = {
    "blocks": ({"size": 15, "random_sd": {"block": 1.2}, "field_sd": 1}, {}),
    "trials": (
        {"size": 12, "trials": 6, "link": "cloglog", "correlation": qb.Exponential(2, 0.4)},
        {"trials": "n", "link": "cloglog"},
    ),
    "counts": (
        {
            "size": 7,
            "time": 4,
            "family": "poisson",
            "intercept": 1.5,
            "random_sd": {"observer": 0.3},
            "correlation": qb.Exponential(2, 0.3),
        },
        {"time": "time", "family": "poisson"},
    ),
}


@pytest.mark.parametrize("name", DESIGNS)
def test_outcomes_have_the_fitted_moments(name):
    truth, options = DESIGNS[name]
    data = qb.simulate(effect=0.4, seed=1, **truth)
    core = qb.fit_ql(data.formula, data, **options).core
    design, eta, rng = core.design, core.eta(), np.random.default_rng(1)
    resampler = Resampler.of(core)
    y = np.array([resampler.draw(eta, rng) for _ in range(2000)])
    residuals = (y / design.trials - design.family.mean(eta)) / design.family.sd(eta)
    assert abs(residuals.mean()) < 0.05
    drawn = residuals.T @ residuals / len(y)

    shared = core.shared()
    xy, steps = design.sites.xy[design.site], design.visits.steps[design.visits.time[design.visit]]
    field = core.kernel.matrix(xy, xy) * core.kernel.over_time(steps[:, None] - steps)
    effects = [core.model.site_noise, *core.model.effects]
    same = {each.name: each.codes[:, None] == each.codes for each in effects}
    fitted = shared["field"] * field + sum(shared.get(k, 0) * pairs for k, pairs in same.items())
    if design.family.thresholded:
        fitted /= core.variance()
    own = 1 - np.diag(fitted) if design.family.thresholded else 1
    fitted += np.diag(own / design.trials)
    distance = np.linalg.norm(xy[:, None] - xy, axis=-1)
    itself = np.eye(design.n_obs, dtype=bool)
    for pairs in [itself, distance == 1, distance == 3, *(p & ~itself for p in same.values())]:
        if pairs.any():
            assert_allclose(drawn[pairs].mean(), fitted[pairs].mean(), rtol=0.1, atol=0.015)


def test_the_papers_counts_cannot_be_drawn():
    data = qb.simulate(size=8, family="poisson", seed=1)
    options = {"correlation": qb.Exponential(range=1), "method": "lin-clayton"}
    with pytest.raises(qb.DataError, match='method="reml"'):
        qb.fit_ql("y ~ x", data, family="poisson", **options).bootstrap()


def test_plausible_fields_vary_as_the_range_is_uncertain_and_stronger_as_longer(ql):
    rng = np.random.default_rng(1)
    fields = [Resampler.plausible(ql.core, rng).latent.terms[0].prior for _ in range(150)]
    log_ranges = np.log([field.kernel.ranges[0] for field in fields])
    fitted = ql.correlation_summary().loc["range"]
    assert log_ranges.std() == pytest.approx(fitted["se"] / fitted["estimate"], rel=0.25)
    assert np.corrcoef(log_ranges, [field.variance for field in fields])[0, 1] > 0.9


@pytest.mark.parametrize("family", ["gaussian", "negative-binomial", "binomial"])
def test_slopes_and_other_families_have_the_fitted_covariance(family):
    rng = np.random.default_rng(1)
    frame = pd.DataFrame({"g": np.arange(240) % 20, "x": rng.normal(size=240), "n": 10})
    eta = 1 + 0.3 * rng.normal(size=20)[frame.g] + 0.4 * rng.normal(size=20)[frame.g] * frame.x
    frame["y"] = {
        "gaussian": 100 * rng.normal(eta, 0.5),
        "negative-binomial": rng.poisson(np.exp(eta) * rng.gamma(4, 1 / 4, 240)),
        "binomial": rng.binomial(10, special.expit(eta)),
    }[family]
    options = {"family": family, "trials": "n" if family == "binomial" else None}
    core = qb.fit_ql("y ~ x + (x|g)", frame, correlation=qb.Independent(), **options).core
    design, eta, resampler = core.design, core.eta(), Resampler.of(core)
    y = np.array([resampler.draw(eta, rng) for _ in range(1500)])
    residuals = (y / design.trials - design.family.mean(eta)) / design.family.sd(eta)
    covariance = core.estimate.covariance(core.model)
    fitted = covariance.multiply(np.eye(240 + 240 * (family == "binomial"), 240))[:240]
    drawn = residuals.T @ residuals / len(y)
    (term,) = core.model.effects
    same, x = (term.codes[:, None] == term.codes) & ~np.eye(240, dtype=bool), design.X[:, 1]
    for pairs in [
        np.eye(240, dtype=bool),
        same & (np.outer(x, x) > 0.5),
        same & (np.outer(x, x) < 0),
    ]:
        # Under the log link the covariance is exp(v) - 1, which bends away from a negative v.
        bends = family == "negative-binomial" and fitted[pairs].mean() < 0
        tolerance = {"rtol": 0.5} if bends else {"rtol": 0.15, "atol": 0.015}
        assert_allclose(drawn[pairs].mean(), fitted[pairs].mean(), **tolerance)
