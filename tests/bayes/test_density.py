"""The log density: compiled and plain, against each other and against dense algebra."""

import json

import numba
import numpy as np
import pandas as pd
import preliz as pz
import pytest
from areal import maps
from helpers import FIXTURES, XY
from numpy.testing import assert_allclose
from regression.released import survey
from scipy import linalg, optimize, special, stats

import qlbayes as qb
from qlbayes.bayes import distributions
from qlbayes.bayes.nuts import likelihood, parameters, reparameterisation, weights
from qlbayes.bayes.nuts.pilot import first_guess
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.terms import FieldPart
from qlbayes.bayes.priors import make_priors
from qlbayes.jit import IN_PLACE
from qlbayes.linalg.priors import BlockPrior
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import RandomEffect
from qlbayes.spatial.kernel import Form

ROTATED = qb.Exponential(range=(None, None), angle=None)


def coordinates_of(model, priors=None):
    """Any pilot must give the same posterior, so the quickest serves."""
    posterior = Posterior.of(model, make_priors(model, priors))
    return reparameterisation.Reparameterisation(posterior, first_guess(posterior))


def prepare(frame, formula="y ~ x", correlation=None, priors=None, **roles):
    design = make_design(formula, frame, XY, Roles(**roles))
    return coordinates_of(Model(design, correlation or qb.Exponential()), priors)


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


def variables(posterior, density, point):
    """The coefficients, the hyperparameters and the nodes, before any are centred."""
    state = density(point)
    arrays = density.arrays
    scale = arrays.tape["value"][arrays.model["scale"]]
    u = np.where(arrays.nodes["component"] < 0, state.u, scale * arrays.by_node[1])
    return np.concatenate([state.coefficients, list(posterior.theta(state.x).values()), u])


def log_jacobian(posterior, density, point, step=1e-5):
    def at(moved):
        return variables(posterior, density, moved)

    columns = [at(point + h) - at(point - h) for h in step * np.eye(len(point))]
    return np.linalg.slogdet(np.divide(columns, 2 * step))[1]


def in_model_variables(posterior, density, point):
    """The compiled log density, less its Jacobian and that of the means that centring removes."""
    total = density(point).log_density
    arrays = density.arrays
    components = arrays.components
    total += np.sum(components["misfit"] ** 2 / components["precision"]) / 2
    total += len(components) * np.log(arrays.tape["value"][arrays.model["scale"]]).item()
    return total - log_jacobian(posterior, density, point)


def log_likelihood(design, eta, values):
    y = design.y
    if design.family.name == "poisson":
        return stats.poisson.logpmf(y, np.exp(eta)).sum()
    if design.family.name == "negative-binomial":
        return stats.nbinom.logpmf(
            y, values["shape"], 1 / (1 + np.exp(eta) / values["shape"])
        ).sum()
    if design.family.name == "gaussian":
        return stats.norm.logpdf(y, eta, values["sigma"]).sum()
    curve = {"logit": stats.logistic, "probit": stats.norm, "cloglog": stats.gumbel_l}
    curve = curve[design.family.link]
    return y @ curve.logcdf(eta) + (design.trials - y) @ curve.logsf(eta)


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


def field_correlation(model, term, values):
    """Of a part's nodes. Each visit must have the node at its own place, and time if it fades."""
    visits, sites = model.design.visits, model.design.sites
    steps = visits.steps[visits.time] * term.fading
    if sites.graph is None:
        neighbours = term.space.neighbours
        points = np.repeat(neighbours.points, term.times, axis=0)
        group = np.repeat(neighbours.group, term.times)
        correlation = in_space(model.correlation, points[:, :2], values)
        correlation *= np.equal.outer(group, group)
        offsets = points[term.node_of_visit, :2] - sites.xy[visits.site]
        assert np.ptp(offsets, axis=0).max() < 1e-9
        times = points[:, 2]
    else:
        area = np.repeat(term.space._factor[0], term.times)
        names = np.array(sites.graph.names)[area]
        correlation = maps.dense_covariance(maps.awkward_pairs()).loc[names, names].to_numpy()
        assert np.array_equal(area[term.node_of_visit], sites.area[visits.site])
        times = np.zeros(len(area))
    times = np.resize(visits.steps, len(times)) if term.times > 1 else times
    assert_allclose(times[term.node_of_visit], steps)
    return correlation * values.get("carryover", 0.0) ** np.abs(np.subtract.outer(times, times))


def dense(posterior, state):
    """The log posterior, from SciPy's densities."""
    model, priors = posterior.model, posterior.priors
    design = model.design
    values = posterior.theta(state.x)
    chosen = {**priors.coefficients, **priors.parameters}
    if priors.any_direction:
        chosen["angle"] = pz.Normal(*parameters.ANY_ANGLE)
    known = dict(zip(priors.coefficients, state.coefficients)) | values
    if priors.longer_range_first:
        del known["angle"]
    total = sum(distributions.logpdf(chosen[name], np.array(known[name])) for name in known)

    for term, nodes in zip(posterior.terms, posterior.by_term(state.u)):
        if isinstance(term, FieldPart):
            share = 1 - values["lasting"] if term.fading else values.get("lasting", 1)
            variance = share * model.latent_variances(values)["field"]
            eigenvalues, axes = linalg.eigh(variance * field_correlation(model, term, values))
            rank = len(term) - term.component.max() - 1
            assert_allclose(nodes @ axes[:, :-rank], 0, atol=1e-6)
            total += stats.norm.logpdf(nodes @ axes[:, -rank:], 0, eigenvalues[-rank:] ** 0.5).sum()
    beta = posterior.beta(state.coefficients, state.u)
    for smooth in model.smooths:
        total += stats.norm.logpdf(beta[smooth.columns], 0, values[smooth.sd.name]).sum()
    eta = design.X @ beta + design.offset
    latent = posterior.latent(state.u)
    for term in model.terms:
        u = latent[term.name].reshape(term.count, -1)
        eta += term.Z.times(u)
        if term is not model.field:
            covariance = model.priors(values)[term.name].covariance
            total += stats.multivariate_normal.logpdf(u, cov=covariance).sum()
    return total + log_likelihood(design, eta, values)


def assert_is_the_dense_model(coordinates, tolerance, spread=1):
    """Up to a constant. The Jacobian and the gradient are checked by finite differences."""
    posterior, density = coordinates.posterior, coordinates.density()
    points = spread * np.random.default_rng(0).normal(size=(4, density.size))
    found = []
    for point in points:
        state = density(point)
        plain = posterior.log_density(state.coefficients, posterior.theta(state.x), state.u)
        compiled = in_model_variables(posterior, density, point)
        found.append([plain, compiled, dense(posterior, state)])
    plain, compiled, exact = np.transpose(found)
    assert np.ptp(compiled - plain) < min(tolerance, COARSE_SPLINE)
    assert np.ptp(compiled - exact) < tolerance

    def at(moved):
        return density.with_gradient(moved)[0]

    rises = [at(points[0] + h) - at(points[0] - h) for h in 1e-5 * np.eye(density.size)]
    assert_allclose(density(points[0]).gradient, np.divide(rises, 2e-5), atol=1e-4)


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
    "angle, one range fixed": (survey(4), {"correlation": ROTATED.replace(range=(None, 2))}, 1e-4),
    "negative binomial": (survey(5, most_trials=60), {"family": "negative-binomial"}, SPLINE),
    "Gaussian": (survey(5, most_trials=9).eval("y = 1e4 + 50 * y"), {"family": "gaussian"}, SPLINE),
    "slopes": (labelled(survey(6)), {"formula": "y ~ x + (1 + x|block)"}, SPLINE),
    "two slopes": (labelled(survey(6)), {"formula": "y ~ x + (1 + x + row|block)"}, SPLINE),
    "slope alone": (labelled(survey(6)), {"formula": "y ~ x + (x||block)"}, SPLINE),
    "smooth": (labelled(survey(6)), {"formula": "y ~ s(x, k=5) + (1|block)"}, SPLINE),
}


@pytest.mark.parametrize("case", CASES)
def test_log_density_and_gradient_are_those_of_the_dense_model(case):
    frame, options, tolerance = CASES[case]
    assert_is_the_dense_model(prepare(frame, **options), tolerance)


@pytest.mark.parametrize("case", ["holes", "multigrid", "cloglog", "crossed", "missed visits"])
def test_so_they_are_in_skewed_coordinates(case, monkeypatch):
    monkeypatch.setattr(reparameterisation, "LEAST_SKEWED", 0)
    frame, options, tolerance = CASES[case]
    coordinates = prepare(frame, **options)
    assert coordinates.density().arrays.nodes["sign"].any()
    assert_is_the_dense_model(coordinates, tolerance)


@pytest.mark.parametrize(("years", "family"), [(1, "poisson"), (4, "poisson"), (1, "binomial")])
def test_so_they_are_on_a_graph_with_islands_and_areas_without_data(years, family):
    pairs = maps.awkward_pairs()
    data = maps.survey_on(pairs, np.random.default_rng(0), years)
    correlation = qb.BYM2(pairs, area="district")
    roles = Roles(family=family, time="year" if years > 1 else None).under(correlation, data, None)
    formula = maps.FORMULA if family == "poisson" else "many ~ x"
    design = make_design(formula, data.assign(many=data["cases"] > 20), None, roles)
    assert_is_the_dense_model(coordinates_of(Model(design, correlation)), 1e-3)


def test_a_skewed_node_has_about_the_posterior_of_its_one_trial():
    """With nothing else latent, its quantiles follow from the prior times the likelihood."""
    priors = {"field_sd": pz.LogNormal(0.7, 0.1)}
    noise = qb.Exponential(nugget=1)
    density = prepare(survey(5), correlation=noise, priors=priors, link="probit").density()
    sign = 2 * density.arrays.rows["y"] - 1
    grid = np.linspace(-12, 12, 2401)
    for z in np.linspace(-1.5, 1.5, 7):
        state = density(np.r_[0, 0, 0, np.full(25, z)])
        for u, eta, one in zip(state.u, state.eta, sign):
            mass = stats.norm.pdf(grid, 0, np.exp(0.7)) * stats.norm.cdf(one * (eta - u + grid))
            exact = np.interp(stats.norm.cdf(z), np.cumsum(mass) / mass.sum(), grid)
            assert u == pytest.approx(exact, abs=0.1 * np.exp(0.7))


RELEASED = json.loads((FIXTURES / "released-density.json").read_text())


@pytest.mark.parametrize("case", RELEASED)
def test_log_density_is_as_released(case):
    record = RELEASED[case]
    coordinates = prepare(survey(**record["survey"]), **record["roles"])
    posterior, density = coordinates.posterior, coordinates.density()
    to_stated = posterior.priors.to_stated(posterior.model.design)
    site_of_node = np.argsort(posterior.terms[0].node_of_visit)
    gaps = []
    for then in record["points"]:
        field = np.array(then["field"])[site_of_node]
        wanted = np.r_[to_stated @ then["beta"], then["field_sd"], then["range"], field]

        def miss(point, wanted=wanted):
            return variables(posterior, density, point) - wanted

        point = optimize.root(miss, np.zeros(density.size)).x
        assert_allclose(miss(point), 0, atol=1e-6)
        gaps.append(in_model_variables(posterior, density, point) - then["log_density"])
    assert np.ptp(gaps) < 0.01  # the error of the released table, as its own test bounded it


@pytest.mark.parametrize("case", ["counts", "probit", "negative binomial", "Gaussian"])
def test_a_family_with_no_loop_uses_its_own_log_density(case, monkeypatch):
    frame, options, tolerance = CASES[case]
    monkeypatch.setattr(likelihood, "LOOPS", {})
    coordinates = prepare(frame, **options)
    assert coordinates.density().arrays.model["likelihood"] == likelihood.NO_LOOP
    assert_is_the_dense_model(coordinates, tolerance)


def test_an_unknown_kind_of_prior_is_refused(monkeypatch):
    class Heavy(BlockPrior):
        pass

    monkeypatch.setattr(RandomEffect, "prior", lambda *_: Heavy(np.eye(1)))
    with pytest.raises(qb.DataError, match="block, whose prior is a Heavy"):
        prepare(labelled(survey(4)), "y ~ x + (1|block)")


def test_the_tail_of_a_correlation_is_not_cut_off():
    pieces = weights._shape_pieces(Form("Cauchy", lambda h: 1 / (1 + h), 2, False))
    root = np.sqrt([0.01, 1, 100, 1e4])
    piece, t = np.divmod(root / (1 + root), 1 / len(pieces))
    found = [np.polyval(pieces[int(k)], at) for k, at in zip(piece, t)]
    assert_allclose(found, 1 / (1 + root**2), atol=1e-9)


LIKELIHOOD = numba.njit(**IN_PLACE)(likelihood.log_likelihood.py_func)  # callable from Python


def compiled_likelihood(which, y, trials, eta, parameter=0.0):
    """The total, its slope in the parameter, and the scores."""
    rows = np.zeros(len(y), likelihood.ROW)
    rows["y"], rows["trials"], rows["eta"] = y, trials, eta
    return *LIKELIHOOD(which, rows, parameter), rows["score"]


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
    total, _, score = compiled_likelihood(which, y, trials, eta)
    assert total == pytest.approx(
        y @ curve.logcdf(eta) + (trials - y) @ curve.logsf(eta), rel=1e-11
    )
    up = np.exp(curve.logpdf(eta) - curve.logcdf(eta))
    down = np.exp(curve.logpdf(eta) - curve.logsf(eta))
    assert_allclose(score, y * up - (trials - y) * down, rtol=1e-8, atol=1e-10)


def test_negative_binomial_likelihood_at_every_shape_and_size():
    y = np.array([0, 1, 2, 9, 10, 11, 12, 80, 5000, 200_000])
    eta = np.log(y + 1) + np.sin(y)
    shapes = np.logspace(-3, 6, 10)
    total, slope = np.transpose(
        [compiled_likelihood(likelihood.NEGATIVE_BINOMIAL, y, 1, eta, k)[:2] for k in shapes]
    )
    k, mean = shapes[:, None], np.exp(eta)
    exact = stats.nbinom.logpmf(y, k, k / (k + mean)) + special.gammaln(y + 1)
    assert_allclose(total, exact.sum(axis=1), rtol=1e-11)
    gammas = special.digamma(y + k) - special.digamma(k)
    exact = gammas - np.log1p(mean / k) + (mean - y) / (k + mean)
    assert_allclose(slope, exact.sum(axis=1), rtol=1e-7)


@pytest.mark.slow
def test_priors_of_every_kind_of_support():
    priors = {
        "Intercept": pz.StudentT(3, 1, 2),
        "x": pz.Truncated(pz.Normal(0, 1), upper=0.2),
        "field_sd": pz.Gamma(2, 3),
        "range": pz.Uniform(1, 4),
    }
    assert_is_the_dense_model(prepare(survey(4), priors=priors), 0.01, spread=2)


def test_any_anisotropy_is_one_point_of_the_plane():
    hyperparameters = prepare(survey(4), correlation=ROTATED).posterior.hyperparameters
    x = np.random.default_rng(0).normal(size=(4, 20))
    values = hyperparameters.values(x)
    along, across = values["range[along]"], values["range[across]"]
    assert (along > across).all()
    swapped = {"range[along]": across, "range[across]": along, "angle": values["angle"] + 90}
    assert_allclose(hyperparameters.unconstrain(values), x)
    assert_allclose(hyperparameters.unconstrain(values | swapped), x)


def test_the_default_prior_of_an_angle_is_uniform_once_wrapped():
    turns = np.linspace(0, 180, 37) + 180 * np.arange(-9, 10)[:, None]
    wrapped = stats.norm.pdf(turns, *parameters.ANY_ANGLE).sum(axis=0)
    assert_allclose(wrapped, 1 / 180, rtol=2e-4)


@pytest.mark.parametrize(
    ("prior", "reference"),
    [
        (pz.Normal(1, tau=4), stats.norm(1, 0.5)),
        (pz.HalfNormal(tau=0.25), stats.halfnorm(0, 2)),
        (pz.LogNormal(2, 0.7), stats.lognorm(0.7, scale=np.exp(2))),
        (pz.Beta(mu=0.25, nu=8), stats.beta(2, 6)),
    ],
)
def test_shortcuts_for_the_default_priors(prior, reference):
    shares = np.array([0.01, 0.4, 0.9])
    values = distributions.quantiles(prior, shares)
    assert_allclose(values, reference.ppf(shares))
    assert_allclose(distributions.logpdf(prior, values), reference.logpdf(values))
