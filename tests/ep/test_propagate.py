"""One run of expectation propagation, against dense algebra and brute-force integration."""

import numpy as np
import pytest
from scipy import special, stats
from scipy.linalg import block_diag

from qlbayes.data.sites import Sites
from qlbayes.data.visits import Visits
from qlbayes.ep import NormalPrior, Normals, Problem, propagate
from qlbayes.ep.tilted import tilted_moments
from qlbayes.linalg.priors import BlockPrior, KernelPrior, TermDesign
from qlbayes.model.families import find_family
from qlbayes.spatial.correlation import Exponential
from qlbayes.spatial.kernel import Kernel

PRIOR = NormalPrior(np.array([0.3, 0.0]), np.array([[0.5, 0.1], [0.1, 0.8]]))


def survey(rows, places, seed=0):
    """X, the terms' designs and priors, and each term's dense covariance."""
    rng = np.random.default_rng(seed)
    sites = Sites(rng.uniform(0, 5, (places, 2)), np.zeros(places, int), None)
    X = np.column_stack([np.ones(rows), rng.integers(-1, 3, rows)])
    designs = {
        "field": TermDesign.of_levels(rng.permutation(np.arange(rows) % places)),
        "slopes": TermDesign(np.arange(rows) % 3, X, 3),
    }
    priors = {
        "field": KernelPrior(1.7, Kernel(Exponential().form, (2.0,)), Visits.once(sites)),
        "slopes": BlockPrior(np.array([[0.6, 0], [0.2, 0.3]])),
    }
    distance = np.linalg.norm(sites.xy[:, None] - sites.xy, axis=-1)
    covariances = {
        "field": 1.7 * np.exp(-distance / 2),
        "slopes": np.kron(np.eye(3), priors["slopes"].covariance),
    }
    return X, designs, priors, covariances


def joint_prior(X, designs, covariances):
    """The design, mean and covariance of beta and every term together."""

    A = np.hstack([X, *(Z.matrix().toarray() for Z in designs.values())])
    mean = np.concatenate([PRIOR.mean, np.zeros(A.shape[1] - 2)])
    return A, mean, block_diag(np.linalg.inv(PRIOR.precision), *covariances.values())


@pytest.mark.parametrize(
    ("name", "link", "y", "trials"),
    [
        ("binomial", "logit", 1, 1),
        ("binomial", "probit", 0, 1),
        ("binomial", "cloglog", 0, 1),
        ("binomial", "logit", 2900, 3000),
        ("poisson", None, 0, 1),
        ("poisson", None, 1, 1),
        ("poisson", None, 21_000, 1),
        ("negative-binomial", None, 40, 1),
    ],
)
def test_tilted_moments_match_a_fine_grid(name, link, y, trials):
    family = find_family(name, link)
    cavity = Normals(np.array([0.0, -3, 2, 1]), np.array([0.01, 1, 4, 9]))

    def log_factor(eta, rows):
        return family.log_density(np.array(y), np.array(trials), eta)

    tilted = tilted_moments(log_factor, cavity, cavity)
    eta, step = np.linspace(-25, 25, 50_001, retstep=True)
    for k in range(4):
        logs = log_factor(eta, k) + stats.norm.logpdf(
            eta, cavity.mean[k], cavity.variance[k] ** 0.5
        )
        mass = special.softmax(logs)
        mean = mass @ eta
        sd = np.sqrt(mass @ (eta - mean) ** 2)
        assert tilted.mean[k] == pytest.approx(mean, abs=2e-3 * sd)
        assert np.sqrt(tilted.variance[k]) == pytest.approx(sd, rel=2e-3)
        assert tilted.log_normaliser[k] == pytest.approx(special.logsumexp(logs, b=step), abs=2e-3)


def test_it_is_exact_for_gaussian_outcomes():
    rng = np.random.default_rng(1)
    X, designs, priors, covariances = survey(60, 12)
    y, offset = rng.normal(size=(2, 60))
    family = find_family("gaussian", None).at({"sigma": 0.7})
    fit = propagate(Problem(y, np.ones(60), X, offset, designs), family, priors, PRIOR)

    A, mean, covariance = joint_prior(X, designs, covariances)
    V = A @ covariance @ A.T + 0.49 * np.eye(60)
    gain = covariance @ A.T @ np.linalg.inv(V)
    residuals = y - offset - A @ mean
    after, spread = mean + gain @ residuals, covariance - gain @ A @ covariance
    assert fit.iterations == 1
    assert fit.log_marginal_likelihood == pytest.approx(
        stats.multivariate_normal(cov=V).logpdf(residuals)
    )
    assert np.allclose(np.concatenate([fit.beta, *map(np.ravel, fit.term_means().values())]), after)
    assert np.allclose(fit.beta_covariance, spread[:2, :2])
    assert np.allclose(fit.posterior.variance, np.diag(A @ spread @ A.T))
    assert np.allclose(fit.weights, np.linalg.solve(V, residuals))
    left_out = 1 / np.diag(np.linalg.inv(V))
    expected = stats.norm.logpdf(left_out * fit.weights, 0, np.sqrt(left_out))
    assert np.allclose(fit.log_predictive, expected)

    beta = fit.draw_beta(20_000, rng)
    draws = np.hstack([beta, *(u.reshape(20_000, -1) for u in fit.draw_terms(beta, rng).values())])
    standard = np.linalg.solve(np.linalg.cholesky(spread), (draws - after).T)
    assert np.abs(standard.mean(axis=1)).max() < 0.03
    assert np.abs(np.cov(standard) - np.eye(len(after))).max() < 0.04


@pytest.mark.parametrize("name", ["binomial", "poisson", "negative-binomial"])
def test_it_is_close_to_importance_sampling(name):
    rng = np.random.default_rng(2)
    X, designs, priors, covariances = survey(14, 6)
    family, ones = find_family(name, None), np.ones(14)
    y = family.draw(ones, rng.normal(size=14), rng).astype(float)
    fit = propagate(Problem(y, ones, X, 0 * ones, designs), family, priors, PRIOR)

    A, mean, covariance = joint_prior(X, designs, covariances)
    precision = np.linalg.inv(covariance) + A.T @ (A / fit.sites.variance[:, None])
    centre = np.concatenate([fit.beta, *map(np.ravel, fit.term_means().values())])
    proposal = stats.multivariate_t(centre, np.linalg.inv(precision), df=10, seed=rng)
    draws = proposal.rvs(60_000)
    logs = family.log_density(y, ones, draws @ A.T).sum(axis=1) - proposal.logpdf(draws)
    logs += stats.multivariate_normal(mean, covariance).logpdf(draws)
    weights = special.softmax(logs)
    sd = np.sqrt(np.diag(np.cov(draws[:, :2].T, aweights=weights)))
    assert fit.converged
    assert np.abs((fit.beta - weights @ draws[:, :2]) / sd).max() < 0.03
    assert np.sqrt(np.diag(fit.beta_covariance)) == pytest.approx(sd, rel=0.03)
    expected = special.logsumexp(logs) - np.log(len(logs))
    assert fit.log_marginal_likelihood == pytest.approx(expected, abs=0.04)


def test_with_nothing_unknown_it_gives_the_likelihood():
    y, eta = np.array([0.0, 3, 5000]), np.array([0.2, 1.0, 8.5])
    family = find_family("poisson", None)
    fit = propagate(Problem(y, np.ones(3), np.empty((3, 0)), eta, {}), family, {})
    assert fit.converged
    assert np.allclose(fit.posterior.mean, eta)
    assert np.allclose(fit.log_predictive, stats.poisson.logpmf(y, np.exp(eta)), atol=1e-4)
