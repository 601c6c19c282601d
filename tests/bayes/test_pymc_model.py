"""`bayes.model` against dense algebra, and in the hands of a PyMC user."""

import re

import numpy as np
import preliz as pz
import pymc as pm
import pytensor
import pytest
from bayes.made_up import VALUES, covariance, describe, made_up_fit, matern, survey, visits_of
from bayes.test_density import coordinates_of
from helpers import QUICK, ROOT
from numpy.testing import assert_allclose
from pymc.model.transform.conditioning import remove_value_transforms
from scipy import special, stats

import qlbayes as qb
from qlbayes.bayes.distributions import logpdf
from qlbayes.bayes.priors import make_priors
from qlbayes.bayes.pymc_model import pymc_model_of

FRAME = survey()
TURNED = {"range": (None, None), "angle": None}
OUTCOMES = {
    "logit": lambda y, n, eta: stats.binom.logpmf(y, n, special.expit(eta)),
    "probit": lambda y, n, eta: stats.binom.logpmf(y, n, stats.norm.cdf(eta)),
    "cloglog": lambda y, n, eta: stats.binom.logpmf(y, n, 1 - np.exp(-np.exp(eta))),
    "log": lambda y, n, eta: stats.poisson.logpmf(y, np.exp(eta)),
}
CASES = {
    "everything": ("y ~ x + (1|block)", qb.Exponential(**TURNED), {"trials": "n", "time": "year"}),
    "counts": ("y ~ x", qb.Matern(1.5), {"family": "poisson", "offset": "o", "groups": "farm"}),
    "probit": ("yes ~ x", qb.Spherical(range=(None, None)), {"link": "probit"}),
    "cloglog": ("y ~ x", qb.Exponential(p=1.5), {"link": "cloglog", "trials": "n"}),
    "bessel": ("yes ~ x", qb.Matern(1.0, nugget=0), {"time": "year"}),
    "no field": ("y ~ x + (1|block)", qb.Independent(), {"family": "poisson"}),
}
SHAPES = {
    "counts": {"shape": matern(1.5)},
    "probit": {"shape": lambda h: np.where(h < 1, 1 - 1.5 * h + 0.5 * h**3, 0)},
    "cloglog": {"p": 1.5},
    "bessel": {"shape": matern(1.0)},
}


@pytest.fixture(autouse=True)
def uncompiled():
    """These graphs are small, and compiling them takes far longer than running them."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield


@pytest.mark.parametrize("case", CASES)
def test_density_is_the_one_in_the_manual(case):
    formula, correlation, roles = CASES[case]
    model = describe(formula, FRAME, correlation, **roles)
    design, priors = model.design, make_priors(model, None)
    rng = np.random.default_rng(0)
    values = {name: VALUES[name] for name in priors.parameters}
    mean_x = np.average(design.X[:, 1], weights=design.trials)
    stated = {"Intercept": -0.6 + 0.2 * mean_x, "x": 0.2}
    point = values | {"beta_centred": np.array(list(stated.values()))}
    expected = sum(logpdf(priors.coefficients[k], np.array(v)) for k, v in stated.items())
    expected += sum(logpdf(priors.parameters[k], np.array(v)) for k, v in values.items())
    eta = design.X @ [-0.6, 0.2] + design.offset
    if model.field:
        visits = visits_of(model, FRAME)
        K = covariance(visits, visits, values, **SHAPES.get(case, {}))
        if "groups" in roles:
            K *= visits.farm.to_numpy()[:, None] == visits.farm.to_numpy()
        point["field"] = 0.5 * np.linalg.cholesky(K) @ rng.normal(size=len(K))
        expected += stats.multivariate_normal.logpdf(point["field"], cov=K)
        eta += point["field"][design.visit]
    for effect in model.effects:
        levels = point[f"effect[{effect.name}]"] = rng.normal(0, 0.3, effect.count)
        expected += stats.norm.logpdf(levels, 0, values[f"sd[{effect.name}]"]).sum()
        eta += levels[effect.codes]
    expected += OUTCOMES[design.family.link](design.y, design.trials, eta).sum()

    in_pymc = pymc_model_of(model, priors)
    assert {variable.name for variable in in_pymc.free_RVs} == set(point)
    assert remove_value_transforms(in_pymc).compile_logp()(point) == pytest.approx(expected, 1e-7)
    assert np.isfinite(in_pymc.compile_dlogp()(in_pymc.initial_point())).all()


class Cauchy(qb.Exponential):
    """A correlation that the package does not know."""

    def _shape(self):
        return cauchy


def cauchy(h):
    return 1 / (1 + h**2)


def test_slopes_a_smooth_a_shape_and_an_own_correlation_have_their_density():
    frame = survey(years=range(6)).assign(z=lambda f: np.linspace(0, 1, len(f)) ** 2)
    formula = "y ~ x + s(z, k=5) + (1 + x|block)"
    model = describe(formula, frame, Cauchy(nugget=0), family="negative-binomial")
    design, priors = model.design, make_priors(model, None)
    rng = np.random.default_rng(0)
    values = {name: rng.uniform(0.3, 0.8) for name in priors.parameters}
    correlation = values["correlation[Intercept, x|block]"]
    sds = np.array([values["sd[block]"], values["sd[x|block]"]])
    beta, field, u = rng.normal(0, 0.3, 6), rng.normal(size=7), rng.normal(0, 0.3, (3, 2))
    stated = priors.to_stated(design) @ beta

    expected = sum(logpdf(priors.parameters[k], np.array(v)) for k, v in values.items())
    expected += sum(map(logpdf, priors.coefficients.values(), stated[~design.penalised]))
    expected += stats.norm.logpdf(beta[design.penalised], 0, values["sd[s(z, k=5)]"]).sum()
    sites = visits_of(model, frame)
    K = covariance(sites, sites, values, cauchy)
    expected += stats.multivariate_normal(cov=K).logpdf(field)
    between = np.outer(sds, sds) * [[1, correlation], [correlation, 1]]
    expected += stats.multivariate_normal(cov=between).logpdf(u).sum()
    rows = frame.iloc[design.rows]
    level = rows.block.map("pqr".index)
    mean = np.exp(design.X @ beta + field[design.site] + u[level, 0] + u[level, 1] * rows.x)
    expected += stats.nbinom.logpmf(rows.y, values["shape"], 1 / (1 + mean / values["shape"])).sum()

    point = values | {"beta_centred": stated[~design.penalised], "field": field}
    point |= {"curves[s(z, k=5)]": beta[design.penalised], "effect[1 + x|block]": u}
    pymc_model = pymc_model_of(model, priors)
    assert remove_value_transforms(pymc_model).compile_logp()(point) == pytest.approx(expected)
    start = pymc_model.initial_point()
    start["field_whitened__"] = field
    moved = start | {"range_log__": start["range_log__"] + 1e-6}
    density = pymc_model.compile_logp()
    slope = pymc_model.compile_dlogp([pymc_model["range"]])(start)
    assert slope == pytest.approx((density(moved) - density(start)) / 1e-6, rel=1e-3)


def test_own_priors_on_coefficients_are_drawn_and_evaluated():
    model = describe("yes ~ x + o", FRAME, qb.Independent())
    own = {"x": pz.Gamma(4, 2), "o": pz.AsymmetricLaplace(kappa=1, mu=0, b=0.1)}
    in_pymc = pymc_model_of(model, make_priors(model, own))
    beta = pm.draw(in_pymc["beta"], 400, random_seed=1)
    centred = beta @ [1, FRAME.x.mean(), FRAME.o.mean()]
    references = stats.norm(0, 3), stats.gamma(4, scale=0.5), stats.laplace(0, 0.1)
    for draws, reference in zip([centred, beta[:, 1], beta[:, 2]], references):
        assert stats.kstest(draws, reference.cdf).pvalue > 0.001
    # NUTS sees the log of the positive coefficient, with its Jacobian.
    density = in_pymc.compile_logp(vars=[in_pymc["beta_centred"]])
    free = np.array([centred[0], np.log(beta[0, 1]), beta[0, 2]])
    expected = sum(r.logpdf(v) for r, v in zip(references, [centred[0], *beta[0, 1:]])) + free[1]
    assert density({"beta_centred_bounded__": free}) == pytest.approx(expected)


@pytest.fixture(scope="module")
def small():
    data = qb.simulate(size=6, effect=1.5, trials=5, seed=1)
    return qb.fit_bayes("y ~ x", data, trials="n", **QUICK | {"draws": 400, "field_draws": 200})


def test_do_and_observe_reach_the_outcome(small):
    x, field = small.core.design.X[:, 1], np.linspace(-1, 1, 36)
    for slope in (10.0, -10.0):
        fixed = pm.do(small.model, {"beta": np.array([-slope / 2, slope]), "field": 0 * field})
        share = pm.draw(fixed["y"], 20, random_seed=1).mean(axis=0) / 5
        assert_allclose(share, special.expit(slope * (x - 0.5)), atol=0.05)
    seen = pm.observe(small.model, {"field": field})
    assert {variable.name for variable in seen.observed_RVs} == {"field", "y"}
    assert np.isfinite(seen.compile_logp()(seen.initial_point()))


def test_prior_predictive_has_the_stated_field(small):
    values = {"field_sd": 1.2, "range": 1.7, "nugget": 0.25}
    fixed = pm.do(small.model, values)
    field = pm.sample_prior_predictive(600, model=fixed, random_seed=1)["prior"]["field"].values[0]
    sites = small.core.design.sites.xy
    distance = np.linalg.norm(sites[:, None] - sites, axis=-1)
    for apart, expected in [(0, 1.44), (1, 1.44 * 0.75 * np.exp(-1 / 1.7))]:
        assert np.cov(field.T)[distance == apart].mean() == pytest.approx(expected, rel=0.1)


@pytest.mark.parametrize("made_up", [False, True])
def test_pymc_uses_the_fitted_draws(small, made_up):
    formula, correlation, roles = CASES["everything"]
    fit = small
    if made_up:
        fit = made_up_fit(describe(formula, FRAME, correlation, **roles), 200, 100, 0.1)[0]
    idata, quiet = fit.to_arviz(), {"model": fit.model, "progressbar": False}
    likelihood = pm.compute_log_likelihood(idata, extend_inferencedata=False, **quiet)
    assert_allclose(likelihood["y"], idata["log_likelihood"]["y"], atol=1e-4)
    names = ["y", "beta"]
    drawn = pm.sample_posterior_predictive(idata, var_names=names, random_seed=1, **quiet)
    drawn = drawn["posterior_predictive"]
    assert_allclose(drawn["beta"], idata["posterior"]["beta"], atol=1e-12)
    expected = fit.core.design.trials * np.mean(
        [special.expit(fit.core.kept.eta(draw)) for draw in range(200)], axis=0
    )
    assert_allclose(drawn["y"].mean(["chain", "draw"]), expected, atol=0.35)


@pytest.mark.slow
def test_the_manual_runs_and_its_own_term_is_sampled():
    names = {}
    for block in re.findall(r"(?s)```python\n(.*?)```", (ROOT / "docs/pymc.md").read_text("utf-8")):
        with pytensor.config.change_flags(
            mode="NUMBA" if "pm.sample(" in block else "FAST_COMPILE"
        ):
            exec(block, names)
    posterior = names["trace"]["posterior"]
    assert {"beta", "field", "height", "reach"} <= set(posterior.data_vars)
    slope = names["bayes"].summary("conditional").loc["x"]
    assert abs(posterior["beta"].sel(term="x").mean() - slope["mean"]) < slope["sd"] / 2
    larger = names["larger"]
    steep = pm.do(larger, {"height": -50.0, "beta": np.zeros(2), "field": np.zeros(36)})
    assert pm.draw(steep["y"], random_seed=1)[names["east"] > 1].sum() == 0


@pytest.mark.parametrize("case", CASES)
def test_density_is_the_samplers(case):
    """NUTS has more latent values than the field shows, so those are integrated out.

    Along them the likelihood is constant and the density normal. The coarea formula then gives
    the density of the named variables.
    """
    formula, correlation, roles = CASES[case]
    model = describe(formula, FRAME, correlation, **roles)
    own_angle = {"angle": pz.Normal(45, 30)} if correlation.angle is None else {}
    priors = make_priors(model, own_angle)
    coordinates = coordinates_of(model, own_angle)
    posterior, density = coordinates.posterior, coordinates.density()

    def named(point):
        state = density(point)
        effects = posterior.latent(state.u)
        field = effects.pop("field", None)
        values = {"beta_centred": state.coefficients} | posterior.theta(state.x)
        if "site noise" in effects:
            field = field + effects.pop("site noise")[model.design.visits.site]
        values |= {} if field is None else {"field": field}
        return values | {f"effect[{name}]": levels for name, levels in effects.items()}

    def derivative(function, point, directions, step=1e-5):
        changes = [function(point + step * d) - function(point - step * d) for d in directions]
        return np.reshape(changes, (len(directions), -1)).T / (2 * step)

    def theirs(point):
        J = derivative(lambda u: np.hstack(list(named(u).values())), point, np.eye(len(point)))
        _, singular, axes = np.linalg.svd(J)
        total = density(point).log_density - np.log(singular).sum()
        if len(hidden := axes[len(singular) :]):
            slope = hidden @ density(point).gradient
            precision = -derivative(lambda u: hidden @ density(u).gradient, point, hidden)
            total += (
                slope @ np.linalg.solve(precision, slope) - np.linalg.slogdet(precision)[1]
            ) / 2
        return total

    ours = remove_value_transforms(pymc_model_of(model, priors)).compile_logp()
    points = np.random.default_rng(0).normal(size=(4, density.size))
    # The sampler reads its weights from a spline in the ranges, which is this accurate.
    assert np.ptp([ours(named(point)) - theirs(point) for point in points]) < 0.02
