"""The compiled log density that NUTS sees, against dense algebra and against PyMC's own."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from helpers import XY, exponential
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb
from qlbayes.bayes import distributions, loops
from qlbayes.bayes.core import latent_correlation
from qlbayes.bayes.density import log_density, recorded
from qlbayes.bayes.model import build_model
from qlbayes.bayes.priors import make_priors
from qlbayes.model.description import Model
from qlbayes.model.design import Roles, make_design


def build(data, correlation, **roles):
    design = make_design("y ~ x", data, None, Roles(**roles))
    model = latent_correlation(Model(design, correlation))
    priors = make_priors(Model(design, correlation), None)
    return design, priors, build_model(design, model, priors)


@pytest.mark.parametrize(
    ("options", "tolerance"),
    [
        ({"size": 6, "scattered": True}, 0.01),
        ({"size": 10, "missing": 0.3}, 0.01),
        ({"size": 11}, 0.5),
    ],
)
def test_log_density_is_that_of_the_dense_model(options, tolerance):
    """In the field's own coordinates, with a Jacobian by finite differences."""
    data = qb.simulate(effect=1, seed=1, **options)
    design, priors, built = build(data, qb.Exponential())
    density, size = log_density(built), sum(built.sizes.values())

    def natural(u):
        v = dict(zip(recorded(built), density(u)[2:]))
        return np.concatenate([v["beta"], v["field_sd"], v["range"], v["field"]])

    def dense(u):
        (b0, b1, sd, reach), field = np.split(natural(u), [4])
        K = sd**2 * exponential(pd.DataFrame(design.sites.xy, columns=XY), reach, 0)
        jacobian = [(natural(u + h) - natural(u - h)) / 2e-5 for h in 1e-5 * np.eye(size)]
        return (
            stats.norm.logpdf([b0 + b1 * design.X[:, 1].mean(), b1], 0, [3, 2.5]).sum()
            + stats.halfnorm.logpdf(sd, scale=2)
            + priors.field["range"].logpdf(reach)
            + stats.multivariate_normal.logpdf(field, cov=K)
            + stats.bernoulli.logpmf(design.y, special.expit(design.X @ [b0, b1] + field)).sum()
            + np.linalg.slogdet(jacobian)[1]
        )

    points = np.random.default_rng(0).normal(size=(5, size))
    assert np.ptp([density(u)[0] - dense(u) for u in points]) < tolerance
    u, direction = points[:2]
    slope = (density(u + 1e-6 * direction)[0] - density(u - 1e-6 * direction)[0]) / 2e-6
    assert density(u)[1] @ direction == pytest.approx(slope, rel=1e-4)


@pytest.mark.parametrize(
    ("correlation", "trials"),
    [
        (qb.Exponential(), 1),
        (qb.Exponential(), (1, 9)),
        (qb.Exponential(range=(None, None)), 1),
        (qb.Independent(), (1, 9)),
    ],
)
def test_log_density_is_that_of_the_pymc_model(correlation, trials):
    data = qb.simulate(size=9, missing=0.1, trials=trials, effect=1, seed=2)
    data["o"] = data["x"] * 0 + np.sin(data["col"])
    design, _, built = build(data, correlation, offset="o", trials="n" if "n" in data else None)
    model, density, ends = built.model, log_density(built), np.cumsum(list(built.sizes.values()))
    values = [model.rvs_to_values[model[name]] for name in built.sizes]
    theirs, k = model.compile_logp(mode="FAST_COMPILE"), len(built.centre)
    constant = np.log(special.comb(design.trials, design.y)).sum()
    for u in np.random.default_rng(0).normal(size=(3, ends[-1])):
        parts = np.split(np.append(built.centre + built.root @ u[:k], u[k:]), ends[:-1])
        point = {v.name: part if v.ndim else part[0] for v, part in zip(values, parts)}
        assert density(u)[0] + constant == pytest.approx(theirs(point), abs=1e-6)
        steps = 1e-6 * np.eye(len(u))
        slopes = [(density(u + h)[0] - density(u - h)[0]) / 2e-6 for h in steps]
        assert_allclose(density(u)[1], slopes, atol=1e-5)


@pytest.mark.parametrize("most_trials", [1, 50])
def test_likelihood_at_extreme_log_odds(most_trials):
    rng, count = np.random.default_rng(3), 3000
    eta = rng.normal(size=count) * rng.choice([1, 30, 1000], count)
    n = rng.integers(1, most_trials + 1, count)
    y, site = rng.integers(0, n + 1), np.arange(count, dtype=np.uint32)
    logp, _, slopes = loops.likelihood(np.ones(1), 0 * eta, eta[None], 0 * eta, site, y, n)
    assert logp[0] == pytest.approx(y @ eta - n @ np.logaddexp(0, eta), rel=1e-12)
    assert_allclose(slopes, y - n * special.expit(eta), atol=1e-12)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (pz.Normal(1, tau=4), stats.norm(1, 0.5)),
        (pz.HalfNormal(tau=0.25), stats.halfnorm(0, 2)),
        (pz.LogNormal(2, 0.7), None),
        (pz.Beta(mu=0.25, nu=8), stats.beta(2, 6)),
    ],
)
def test_shortcuts_for_the_default_priors(prior, reference):
    reference, q = reference or prior, np.array([0.01, 0.4, 0.9])
    values = distributions.quantiles(prior, q)
    assert_allclose(values, reference.ppf(q))
    assert_allclose(distributions.logpdf(prior, values), reference.logpdf(values))
