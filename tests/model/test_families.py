"""Each family and link against SciPy, and against quadrature."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

from qlbayes import DataError
from qlbayes.model.families import find_family
from qlbayes.model.marginal import latent_sd_for

MEANS = {
    ("binomial", "logit"): special.expit,
    ("binomial", "probit"): stats.norm.cdf,
    ("binomial", "cloglog"): stats.gumbel_l.cdf,
    ("poisson", "log"): np.exp,
    ("negative-binomial", "log"): np.exp,
}
LAWS = {
    "binomial": stats.binom,
    "poisson": lambda n, mean: stats.poisson(mean),
    "negative-binomial": lambda n, mean: stats.nbinom(0.7, 0.7 / (0.7 + mean)),
}
ETA = np.array([-5, -1.2, 0, 0.4, 1.5])


@pytest.mark.parametrize("names", MEANS)
def test_moments_and_density(names):
    family, mean = find_family(*names).at({"shape": 0.7}), MEANS[names](ETA)
    n = np.array([1, 3, 5, 2, 4]) if family.takes_trials else np.ones(5)
    y = np.array([0, 2, 1, 2, 3])
    law = LAWS[family.name](n, mean)
    assert_allclose(family.eta(mean), ETA, atol=1e-9)
    assert_allclose(family.sd(ETA) ** 2 * n, law.var())
    assert_allclose(family.slope(ETA), (MEANS[names](ETA + 1e-7) - mean) / 1e-7, rtol=1e-5)
    assert_allclose(family.log_density(y, n, ETA), law.logpmf(y))
    for at in (y - 1, y):
        assert_allclose(family.cdf(at, n, ETA), law.cdf(at))
        assert_allclose(family.survival(at, n, ETA), law.sf(at))
    assert_allclose(
        family.pearson_residuals(y, n, ETA).mean * np.sqrt(n), (y - law.mean()) / law.std()
    )


@pytest.mark.parametrize("sd", [0.3, 1.5, 3])
@pytest.mark.parametrize("names", MEANS)
def test_marginal_means_and_the_way_back(names, sd):
    family = find_family(*names)
    many = np.append(ETA, np.linspace(-5, 3, 200))  # so that they are interpolated too
    for eta, ours in zip(ETA, family.marginal(many, sd)):
        exact = integrate.quad(
            lambda z, e=eta: MEANS[names](e + sd * z) * stats.norm.pdf(z), -12, 16
        )
        assert family.mean(ours) == pytest.approx(exact[0], rel=1e-5)
    assert_allclose(family.conditional(family.marginal(ETA, sd), sd), ETA, atol=0.01)


@pytest.mark.parametrize("names", MEANS)
def test_the_latent_sd_may_differ_by_row(names):
    family = find_family(*names)
    sd = np.array([3, 0, 0.4, 5, 1.5])
    one_by_one = [family.marginal(ETA[[i]], sd[i])[0] for i in range(5)]
    assert_allclose(family.marginal(ETA, sd), one_by_one, atol=1e-7)
    assert_allclose(family.conditional(family.marginal(ETA, sd), sd), ETA, atol=1e-5)


def test_latent_sds_have_their_closed_forms():
    lognormal = np.sqrt(np.log1p(2 / 5))  # a covariance of 2 at a mean of 5
    assert latent_sd_for(find_family("poisson"), np.log(5), 2) == pytest.approx(lognormal, rel=1e-3)
    share = np.sin(np.pi / 2 * 0.3)  # Sheppard's formula, at a probability of a half
    probit = latent_sd_for(find_family("binomial", "probit"), 0, 0.3)
    assert probit == pytest.approx(np.sqrt(share / (1 - share)), rel=1e-3)


def test_the_gaussian_against_scipy():
    family, law = find_family("gaussian").at({"sigma": 2.5}), stats.norm(ETA, 2.5)
    y, n = np.array([0.3, -2, 1, 30, 3]), np.ones(5)
    assert_allclose(family.sd(ETA), law.std())
    assert_allclose(family.log_density(y, n, ETA), law.logpdf(y))
    assert_allclose(family.cdf(y, n, ETA), law.cdf(y))
    assert_allclose(family.survival(y, n, ETA), law.sf(y))


@pytest.mark.parametrize("name", ["negative-binomial", "gaussian"])
def test_draws_have_the_mean_and_sd_that_the_family_states(name):
    family, eta = find_family(name).at({"shape": 0.7, "sigma": 2.5}), np.full(100_000, 1.5)
    y = family.draw(np.ones(len(eta)), eta, np.random.default_rng(0))
    assert [y.mean(), y.std()] == pytest.approx([family.mean(eta)[0], family.sd(eta)[0]], rel=0.02)


def test_other_spellings_are_understood():
    for name in ["nbinom2", "negbin", "NegativeBinomial", "negative_binomial", "negative.binomial"]:
        assert find_family(name).name == "negative-binomial"
    assert find_family("Normal").name == "gaussian"


@pytest.mark.parametrize(
    ("name", "advice"),
    [
        ("beta-binomial", 'family="binomial" with trials= serves'),
        ("quasibinomial", 'family="binomial" with trials= serves'),
        ("quasi-Poisson", 'family="poisson" serves'),
        ("tweedie", "no Tweedie family"),
        ("zero_inflated_poisson", "no zero-inflated"),
        ("ZINB", "no zero-inflated"),
        ("gausian", "gaussian"),
    ],
)
def test_a_family_that_we_lack_is_answered(name, advice):
    with pytest.raises(DataError, match=advice):
        find_family(name)
