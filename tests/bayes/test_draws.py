"""The default distributions, and averages over latent terms whose variance differs by row."""

import numpy as np
import preliz as pz
import pytest
from bayes.made_up import describe, survey
from scipy import stats

from qlbayes.bayes import standard
from qlbayes.bayes.distributions import from_dict, logpdf, quantiles, to_dict
from qlbayes.bayes.draws import Draws


@pytest.mark.parametrize(
    ("prior", "twin"),
    [
        (standard.Normal(1, 2), stats.norm(1, 2)),
        (standard.HalfNormal(2), stats.halfnorm(0, 2)),
        (standard.LogNormal(1, 0.5), stats.lognorm(0.5, scale=np.e)),
        (standard.Beta(1, 3), stats.beta(1, 3)),
        (standard.BetaScaled(2, 3, -1, 2), stats.beta(2, 3, -1, 3)),
        (standard.Uniform(-1, 2), stats.uniform(-1, 3)),
    ],
)
def test_standard_distributions_are_scipys_under_prelizs_names(prior, twin):
    x = np.array([-2, -0.5, 0.1, 0.7, 1.5, 4])
    assert np.allclose(logpdf(prior, x), twin.logpdf(x))
    assert np.allclose(quantiles(prior, [0.01, 0.6]), twin.ppf([0.01, 0.6]))
    assert from_dict(to_dict(getattr(pz, type(prior).__name__)(*prior.params))) == prior


@pytest.mark.parametrize("link", ["logit", "probit", "cloglog"])
def test_marginal_coefficients_use_each_rows_own_variance(link):
    model = describe("yes ~ x + (1 + x|block)", survey(20), link=link)
    rng = np.random.default_rng(0)
    parameters = {p.name: rng.uniform(0.1, 0.9, 300) for p in model.hyperparameters}
    draws = Draws(model, rng.normal(0, 0.4, (300, 2)), parameters, {})
    X, family = model.design.X, model.family
    z, weights = np.polynomial.hermite_e.hermegauss(300)
    marginal = draws.marginal_beta()
    for k in range(0, 300, 60):
        sd = np.sqrt(model.row_variance(draws.values(k)))
        mean = family.mean((X @ draws.beta[k])[:, None] + sd[:, None] * z) @ weights / weights.sum()
        assert marginal[k] == pytest.approx(np.linalg.lstsq(X, family.eta(mean))[0], abs=1e-4)
