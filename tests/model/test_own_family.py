"""A family that is defined outside the package, held to dense algebra in both fits."""

import numpy as np
import pandas as pd
import pytensor
import pytest
from helpers import XY, exponential, table, with_intercept
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import qlbayes as qb
from qlbayes.model.families import Family
from qlbayes.model.parameters import LOG, Parameter, Prior


class Amounts(Family):
    """Gamma distributed, with the mean exp(eta) and the coefficient of variation cv."""

    name = "amounts"
    links = ("log",)

    @property
    def parameters(self):
        return [Parameter("cv", LOG, 0.5, (0.01, 10), Prior("HalfNormal", (1,)))]

    def sd(self, eta):
        return self.values["cv"] * np.exp(eta)

    def log_density(self, y, trials, eta):
        shape = self.values["cv"] ** -2
        scaled = shape * y * np.exp(-eta)
        return shape * np.log(scaled) - scaled - np.log(y) - special.gammaln(shape)

    def draw(self, trials, eta, rng):
        return rng.gamma(self.values["cv"] ** -2, self.values["cv"] ** 2 * np.exp(eta))

    def observe(self, pm, eta, trials, **options):
        mean = pm.math.exp(eta)
        return pm.Gamma("y", mu=mean, sigma=self.values["cv"] * mean, **options)


DESIGN = {"size": 8, "scattered": True, "covariate": "smooth", "effect": 0.5, "field_sd": 0.6}
DATA = table(qb.simulate(family="amounts", intercept=2, seed=1, **DESIGN))
X, Y = with_intercept(DATA["x"]), DATA["y"].to_numpy()


def law(eta, cv):
    return stats.gamma(cv**-2, scale=cv**2 * np.exp(eta))


@pytest.fixture(scope="module")
def fit():
    return qb.fit_ql("y ~ x", DATA, coords=XY, family="amounts")


def test_ql_solves_the_quasi_score_at_the_restricted_likelihoods_maximum(fit):
    """With the SD in proportion to the mean, the residuals are y / mean - 1, and D is X."""
    residuals = Y / np.exp(X @ fit.params) - 1

    def reml(reach, nugget):
        R = exponential(DATA, reach, nugget)
        information = X.T @ np.linalg.solve(R, X)
        step = np.linalg.solve(information, X.T @ np.linalg.solve(R, residuals))
        left, df = residuals - X @ step, len(Y) - 2
        variance = left @ np.linalg.solve(R, left) / df
        loss = np.linalg.slogdet(R)[1] + np.linalg.slogdet(information)[1] + df * np.log(variance)
        return loss, step, variance, variance * np.linalg.inv(information)

    reach, nugget = fit.correlation.range, fit.correlation.nugget
    loss, step, variance, covariance = reml(reach, nugget)
    assert_allclose(step, 0, atol=1e-6)
    for a, b in [(1.05, 1), (0.95, 1), (1, 1.05), (1, 0.95)]:
        assert reml(a * reach, b * nugget)[0] > loss
    inference = fit.core.inference
    assert_allclose(inference.back @ inference.plug_in @ inference.back.T, covariance, rtol=0.01)
    # Given a lognormal field, 1 + cv^2 is the outcomes' 1 + variance over the field's.
    cv = np.sqrt((1 + variance) / (1 + variance * (1 - nugget)) - 1)
    assert fit.correlation_summary().loc["cv", "estimate"] == pytest.approx(cv, rel=0.01)


def test_local_predictions_are_near_the_exact_posterior(fit):
    """At the same priors, by importance sampling from the Laplace approximation."""
    posterior, new = fit.core.latent_posterior, DATA[:5].assign(col=DATA["col"][:5] + 0.3)
    (prior,), cv, n = posterior.priors.values(), posterior.family.values["cv"], len(Y)
    both = pd.concat([DATA, new])
    all_X = with_intercept(both["x"])
    K = prior.variance * exponential(both, prior.kernel.ranges[0], 0) + 1e4 * all_X @ all_X.T
    precision, eta = np.linalg.inv(K[:n, :n]), np.log(Y)
    for _ in range(30):
        curvature = Y * np.exp(-eta) / cv**2
        information = precision + np.diag(curvature)
        eta = eta + np.linalg.solve(information, curvature - cv**-2 - precision @ eta)
    normals = np.random.default_rng(0).normal(size=(20_000, n))
    draws = eta + normals @ np.linalg.cholesky(np.linalg.inv(information)).T
    log_ratios = law(draws, cv).logpdf(Y) - draws @ precision * draws / 2 + normals**2 / 2
    weights = special.softmax(log_ratios.sum(axis=1))

    kriging = precision @ K[:n, n:]
    left = np.diag(K[n:, n:] - K[n:, :n] @ kriging)
    mean = weights @ np.exp(draws @ kriging + left / 2)
    sd = np.sqrt(weights @ np.exp(2 * draws @ kriging + 2 * left) - mean**2)
    local = fit.predict(new)
    assert_allclose(local["expected_value"], mean, rtol=0.02)
    assert_allclose(local["sd"], sd, rtol=0.05)


def test_the_pymc_model_has_its_density():
    bayes = qb.fit_bayes("y ~ x", DATA, coords=XY, family="amounts", method="ep", seed=1)
    assert bayes.correlation_summary().loc["cv", "mean"] == pytest.approx(0.5, abs=0.15)
    rows, beta = bayes.core.design.rows, np.array([2, 0.5])
    field = np.random.default_rng(0).normal(0, 0.3, len(Y))
    point = {"field_sd": 0.6, "range": 2.0, "cv": 0.4, "field": field[rows]}
    point["beta_centred"] = np.array([X.mean(axis=0) @ beta, beta[1]])
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        model = remove_value_transforms(bayes.model)
        parts = model.compile_logp([model["y"], model["field"], model["cv"]], sum=False)(point)
    expected = [
        law(X @ beta + field, 0.4).logpdf(Y).sum(),
        stats.multivariate_normal.logpdf(field, cov=0.36 * exponential(DATA, 2.0, 0)),
        stats.halfnorm.logpdf(0.4),
    ]
    assert_allclose([part.sum() for part in parts], expected, rtol=1e-5)
