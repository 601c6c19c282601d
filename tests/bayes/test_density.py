"""The compiled log density that NUTS sees, against dense algebra."""

import json

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from helpers import FIXTURES, XY
from numpy.testing import assert_allclose
from regression.released import survey
from scipy import optimize, stats

import qlbayes as qb
from qlbayes.bayes import distributions
from qlbayes.bayes.nuts import likelihood, unknowns
from qlbayes.bayes.nuts.sampler import Sampler
from qlbayes.bayes.nuts.skew import skew
from qlbayes.bayes.nuts.steering import steer
from qlbayes.bayes.priors import make_priors
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model

ROTATED = qb.Exponential(range=(None, None), angle=None)


def prepare(frame, formula="y ~ x", correlation=None, priors=None, **roles):
    model = Model(make_design(formula, frame, XY, Roles(**roles)), correlation or qb.Exponential())
    return Sampler(model, make_priors(model, priors))


def repeated(side, years, scattered=False, moving=False, most_trials=1):
    """A survey of the same sites in each year, or of new ones if `moving`."""
    rng = np.random.default_rng(len(years))
    frame = survey(side, scattered, most_trials)
    if moving:
        return frame.assign(year=np.resize(years, len(frame)))
    frame = pd.concat([frame.assign(year=year) for year in years], ignore_index=True)
    return frame.assign(y=rng.binomial(frame["n"], 0.4), x=rng.normal(size=len(frame)))


def labelled(frame):
    return frame.assign(block=frame["col"] // 2, observer=np.arange(len(frame)) % 3)


def natural(density, point):
    state = density(point)
    return np.concatenate([state.values, state.latent])


def jacobian(density, point, step=1e-5):
    steps = step * np.eye(len(point))
    columns = [natural(density, point + h) - natural(density, point - h) for h in steps]
    return np.transpose(columns) / (2 * step)


def log_likelihood(design, eta):
    if design.family.name == "poisson":
        return stats.poisson.logpmf(design.y, np.exp(eta)).sum()
    curve = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
    curve = curve[design.family.link]
    return design.y @ curve.logcdf(eta) + (design.trials - design.y) @ curve.logsf(eta)


def in_space(request, xy, values):
    """The correlation, written out from docs/models.md."""
    stated = request.range if isinstance(request.range, tuple) else (request.range,)
    estimated = iter(value for name, value in values.items() if name.startswith("range"))
    ranges = [next(estimated) if value is None else value for value in stated]
    turn = np.exp(-1j * np.radians(values.get("angle", request.angle)))
    lags = np.subtract.outer(xy @ [1, 1j], xy @ [1, 1j]) * turn
    h = np.linalg.norm([lags.real / ranges[0], lags.imag / ranges[-1]], request.p, axis=0)
    if isinstance(request, qb.Matern):
        assert request.nu == 1.5
        return (1 + 3**0.5 * h) * np.exp(-(3**0.5) * h)
    return np.exp(-h)


def dense(sampler, state):
    """The log posterior of the coefficients, the parameters and the value of every node."""
    model, stack, priors = sampler.model, sampler.stack, sampler.priors
    design = model.design
    coefficients, rest = np.split(state.values, [len(design.terms)])
    values = dict(zip(stack.names, rest))
    chosen = {**priors.coefficients, **priors.parameters}
    if priors.any_direction:
        chosen["angle"] = pz.Normal(*unknowns.ANY_ANGLE)
    total = sum(
        distributions.logpdf(prior, np.array(value))
        for prior, value in zip(chosen.values(), state.values)
    )

    variances = model.latent_variances(values)
    if "lasting" in values:
        variances["lasting field"] = variances["field"] * values["lasting"]
        variances["fading field"] = variances["field"] * (1 - values["lasting"])
    ends = np.cumsum([len(part) for part in stack.parts])
    for part, nodes in zip(stack.parts, np.split(state.latent, ends)):
        correlation = np.eye(len(nodes))
        if part.approximation:
            graph = part.approximation.graph
            steps = np.abs(np.subtract.outer(graph.points[:, 2], graph.points[:, 2]))
            correlation = in_space(model.correlation, graph.points[:, :2], values)
            correlation *= values.get("carryover", 0.0) ** steps
            correlation *= np.equal.outer(graph.group, graph.group)
            # Each visit has the node at its own place, and in a fading field at its own time.
            offsets = graph.points[graph.node, :2] - design.sites.xy[design.visits.site]
            assert np.ptp(offsets, axis=0).max() < 1e-9
            times = design.visits.steps[design.visits.time] * (part.name == "fading field")
            assert_allclose(graph.points[graph.node, 2], times)
        total += stats.multivariate_normal.logpdf(nodes, cov=variances[part.name] * correlation)

    field, effects = stack.split(state.latent)
    eta = design.X @ np.linalg.solve(priors.to_stated(design), coefficients) + design.offset
    eta += 0 if field is None else field[design.visit]
    for effect in [model.site_noise, *model.effects]:
        eta += effects[effect.name][effect.codes] if effect.name in variances else 0
    return total + log_likelihood(design, eta)


SPLINE = 0.002  # the error of reading stencils from a table
COARSE_SPLINE = 0.02  # a table of two unknowns
UNEVEN = [2001, 2002, 2004, 2005]
BLOCKS = "y ~ x + (1|block) + (1|observer)"
CASES = {
    "scattered": (survey(6, scattered=True), {}, SPLINE),
    "holes": (survey(6).drop([3, 20]), {"offset": "shift"}, SPLINE),
    "multigrid": (survey(10), {}, 0.5),
    "groups": (survey(4, fields=2), {"groups": "field"}, SPLINE),
    "nugget": (survey(5, most_trials=9), {"trials": "n"}, SPLINE),
    "fixed": (survey(5), {"correlation": qb.Exponential(range=2, nugget=0.3)}, 1e-4),
    "only noise": (survey(5), {"correlation": qb.Exponential(nugget=1)}, 1e-4),
    "independent": (survey(5), {"correlation": qb.Independent()}, 1e-4),
    "probit": (survey(5, most_trials=4), {"trials": "n", "link": "probit"}, SPLINE),
    "cloglog": (survey(5, most_trials=4), {"trials": "n", "link": "cloglog"}, SPLINE),
    "counts": (survey(5, most_trials=9), {"family": "poisson", "offset": "shift"}, SPLINE),
    "crossed": (labelled(survey(6)), {"formula": BLOCKS}, SPLINE),
    "no field": (labelled(survey(6)), {"formula": BLOCKS, "correlation": qb.Independent()}, 1e-4),
    "two ranges": (survey(5), {"correlation": qb.Exponential(range=(None, None))}, COARSE_SPLINE),
    "fixed angle": (
        survey(5),
        {"correlation": qb.Exponential(range=(None, 1), angle=30)},
        COARSE_SPLINE,
    ),
    "angle": (survey(4), {"correlation": ROTATED}, 1e-4),
    "angle, L1.5": (survey(4, scattered=True), {"correlation": ROTATED.replace(p=1.5)}, 1e-4),
    "angle, smooth": (survey(4), {"correlation": qb.Matern(range=(None, None), angle=None)}, 1e-3),
    "two times": (repeated(4, [1, 2]), {"time": "year"}, SPLINE),
    "uneven times": (repeated(3, UNEVEN, most_trials=4), {"time": "year", "trials": "n"}, SPLINE),
    "missed visits": (repeated(3, UNEVEN, scattered=True).drop([2, 11]), {"time": "year"}, SPLINE),
    "new sites": (repeated(4, UNEVEN, True, moving=True), {"time": "year"}, COARSE_SPLINE),
    "new sites, three times": (repeated(4, [1, 2, 3], True, moving=True), {"time": "year"}, SPLINE),
    "time and angle": (repeated(3, UNEVEN), {"time": "year", "correlation": ROTATED}, 1e-4),
    "new sites and angle": (
        repeated(4, UNEVEN, moving=True),
        {"time": "year", "correlation": ROTATED},
        1e-4,
    ),
}


@pytest.mark.parametrize("case", CASES)
def test_log_density_and_gradient_are_those_of_the_dense_model(case):
    frame, options, tolerance = CASES[case]
    assert_is_the_dense_model(prepare(frame, **options), tolerance)


@pytest.mark.parametrize("case", ["holes", "multigrid", "cloglog", "crossed", "missed visits"])
def test_so_they_are_in_skewed_and_slanted_coordinates(case, monkeypatch):
    monkeypatch.setattr("qlbayes.bayes.nuts.steering.LEAST_SKEWED", 0)
    monkeypatch.setattr("qlbayes.bayes.nuts.pilot.LEAST_SLANTED", 0)
    monkeypatch.setattr("qlbayes.bayes.nuts.pilot.MOST_DOUBT", np.inf)
    frame, options, tolerance = CASES[case]
    sampler = prepare(frame, **options)
    problem, layers = steer(sampler.stack, sampler.pilot)
    assert layers[-1].singles.sign.any()
    assert problem.slant.any() == (len(layers) == 1)
    assert_is_the_dense_model(sampler, tolerance)


@pytest.mark.parametrize(("mean", "sd"), [(0, 1), (0, 2), (-2, 1.5), (2, 1.5), (1, 0.3)])
def test_a_skewed_value_has_about_the_posterior_of_one_trial(mean, sd):
    grid = np.linspace(-7, 7, 1401)
    prior = stats.norm.pdf(grid)
    posterior = np.cumsum(prior * stats.norm.cdf(mean + sd * grid))
    z = np.linspace(-1.5, 1.5, 7)
    exact = np.interp(stats.norm.cdf(z), posterior / posterior[-1], grid)
    assert_allclose([skew(one, float(mean), float(sd))[0] for one in z], exact, atol=0.1)


def assert_is_the_dense_model(sampler, tolerance):
    """Up to a constant, with the Jacobian by finite differences."""
    density = sampler.density()
    points = np.random.default_rng(0).normal(size=(4, density.size))
    gaps = [
        density(point).log_density
        - dense(sampler, density(point))
        - np.linalg.slogdet(jacobian(density, point))[1]
        for point in points
    ]
    assert np.ptp(gaps) < tolerance
    steps = 1e-5 * np.eye(density.size)
    rises = [density(points[0] + h).log_density - density(points[0] - h).log_density for h in steps]
    assert_allclose(density(points[0]).gradient, np.divide(rises, 2e-5), atol=1e-4)


RELEASED = json.loads((FIXTURES / "released-density.json").read_text())


@pytest.mark.parametrize("case", RELEASED)
def test_log_density_is_as_released(case):
    record = RELEASED[case]
    sampler = prepare(survey(**record["survey"]), **record["roles"])
    density = sampler.density()
    to_stated = sampler.priors.to_stated(sampler.model.design)
    site_of_node = np.argsort(sampler.stack.approximations[0].graph.node)
    gaps = []
    for then in record["points"]:
        field = np.array(then["field"])[site_of_node]
        wanted = np.r_[to_stated @ then["beta"], then["field_sd"], then["range"], field]
        root = optimize.root(lambda u, w=wanted: natural(density, u) - w, np.zeros(density.size))
        assert_allclose(natural(density, root.x), wanted, atol=1e-6)
        now = density(root.x).log_density - np.linalg.slogdet(jacobian(density, root.x))[1]
        gaps.append(now - then["log_density"])
    assert np.ptp(gaps) < 0.01  # the error of the released table, as its own test bounded it


@pytest.mark.parametrize("roles", [{"family": "poisson"}, {"link": "probit", "trials": "n"}])
def test_a_family_with_no_loop_uses_its_own_pymc_likelihood(roles, monkeypatch):
    sampler = prepare(survey(5, most_trials=5), **roles)
    monkeypatch.setattr("qlbayes.bayes.nuts.steering.LOOPS", {})
    problem, layers = steer(sampler.stack, sampler.pilot)
    assert problem.family == likelihood.NO_LOOP
    fast = sampler.density()
    slow = type(fast)(problem, layers, sampler.model.family)
    points = np.random.default_rng(0).normal(size=(3, fast.size))
    # PyMC 5's normal distribution function holds the square root of 2 in single precision.
    assert np.ptp([slow.with_gradient(u)[0] - fast.with_gradient(u)[0] for u in points]) < 1e-6
    assert_allclose(slow(points[0]).gradient, fast(points[0]).gradient, atol=1e-5)


@pytest.mark.parametrize("most_trials", [1, 50])
@pytest.mark.parametrize(
    ("which", "curve", "reach"),
    [
        (likelihood.LOGIT, stats.logistic, 200),
        (likelihood.PROBIT, stats.norm, 60),
        (likelihood.CLOGLOG, stats.gumbel_l, 60),
    ],
)
def test_likelihood_far_into_the_tails(which, curve, reach, most_trials):
    rng = np.random.default_rng(3)
    eta = rng.uniform(-1, 1, 3000) * rng.choice([2, 10, reach], 3000)
    if curve is stats.gumbel_l:
        eta = np.minimum(eta, 4)  # its upper tail would swamp the sum
    trials = rng.integers(1, most_trials + 1, len(eta))
    y = rng.integers(0, trials + 1)
    score = np.zeros(len(eta))
    total = likelihood.log_likelihood(which, eta, y * 1.0, trials * 1.0, score)
    assert total == pytest.approx(
        y @ curve.logcdf(eta) + (trials - y) @ curve.logsf(eta), rel=1e-11
    )
    up = np.exp(curve.logpdf(eta) - curve.logcdf(eta))
    down = np.exp(curve.logpdf(eta) - curve.logsf(eta))
    assert_allclose(score, y * up - (trials - y) * down, rtol=1e-8, atol=1e-10)


def test_priors_of_every_kind_of_support():
    priors = {
        "Intercept": pz.StudentT(3, 1, 2),
        "x": pz.Truncated(pz.Normal(0, 1), upper=0.2),
        "field_sd": pz.Gamma(2, 3),
        "range": pz.Uniform(1, 4),
    }
    sampler = prepare(survey(4), priors=priors)
    density = sampler.density()
    gaps = [
        density(point).log_density
        - dense(sampler, density(point))
        - np.linalg.slogdet(jacobian(density, point))[1]
        for point in 2 * np.random.default_rng(0).normal(size=(6, density.size))
    ]
    assert np.ptp(gaps) < 0.01


def test_the_default_prior_of_an_angle_is_uniform_once_wrapped():
    turns = np.linspace(0, 180, 37) + 180 * np.arange(-9, 10)[:, None]
    wrapped = stats.norm.pdf(turns, *unknowns.ANY_ANGLE).sum(axis=0)
    assert_allclose(wrapped, 1 / 180, rtol=2e-4)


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
    reference = reference or prior
    shares = np.array([0.01, 0.4, 0.9])
    values = distributions.quantiles(prior, shares)
    assert_allclose(values, reference.ppf(shares))
    assert_allclose(distributions.logpdf(prior, values), reference.logpdf(values))
