"""The sparse solver and kriging on a graph, against dense algebra."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from qlbayes.linalg.dense import Dense
from qlbayes.linalg.graph_prior import GraphKernel, GraphPrior
from qlbayes.linalg.graph_solver import AreaPoints, GraphPosterior, GraphSolver
from tests.areal.maps import dense_covariance, model_of, survey_on


@pytest.fixture(scope="module")
def visits(pairs):
    data = survey_on(pairs, np.random.default_rng(3), years=3)
    data["sex"] = np.arange(len(data)) % 2
    return model_of(data, pairs, time="year", groups="sex").design.visits


def places(visits):
    sites, site = visits.sites, visits.site
    return AreaPoints(sites.area[site], sites.group[site], visits.steps[visits.time])


def between(pairs, kernel, a, b):
    in_space = dense_covariance(pairs).to_numpy()[np.ix_(a.area, b.area)]
    in_time = kernel.lasting + (1 - kernel.lasting) * kernel.carryover ** abs(
        a.steps[:, None] - b.steps
    )
    return in_space * in_time * (a.group[:, None] == b.group)


@pytest.mark.parametrize("dense", [False, True])
@pytest.mark.parametrize(("signal", "lasting"), [(0.7, 0.3), (0.7, 1), (0, 0.3)])
def test_solves_and_determinants(pairs, visits, dense, signal, lasting):
    kernel = GraphKernel(lasting, 0.5)
    noise = np.random.default_rng(0).uniform(0.01, 2, len(visits))
    expected = signal * between(pairs, kernel, places(visits), places(visits)) + np.diag(noise)
    expected += 0.2 * (visits.site[:, None] == visits.site)
    solver = Dense(visits, kernel) if dense else GraphSolver(visits)
    covariance = solver.at(kernel, signal, noise, 0.2)
    assert_allclose(covariance.multiply(np.eye(len(visits))), expected, atol=1e-10)
    assert_allclose(covariance.solve(expected), np.eye(len(visits)), atol=1e-8)
    assert covariance.logdet() == pytest.approx(np.linalg.slogdet(expected)[1])
    if covariance.logdet_near is not None:  # the kernel's diagonal is not 1
        nearby = kernel, signal + 1e-6, noise, 0.2
        change = solver.at(*nearby).logdet() - covariance.logdet()
        assert covariance.logdet_near(*nearby) - covariance.logdet() == pytest.approx(change, 1e-3)


@pytest.mark.parametrize("noise", [0.3, 0])
def test_kriging_to_areas_with_no_data_a_later_time_and_a_new_group(pairs, visits, noise):
    kernel, rng = GraphKernel(0.4, 0.5), np.random.default_rng(0)
    prior = GraphPrior(0.7, kernel, visits)
    areas = len(visits.sites.graph)
    new = AreaPoints(np.arange(areas), rng.integers(-1, 2, areas), rng.choice([1, 4.5], areas))
    values = prior.draw(len(visits), rng)
    known = 0.7 * between(pairs, kernel, places(visits), places(visits))
    cross = 0.7 * between(pairs, kernel, new, places(visits))
    weights = cross @ np.linalg.pinv(known + noise * np.eye(len(visits)), 1e-10)
    left = 0.7 * between(pairs, kernel, new, new) - weights @ cross.T

    posterior = GraphPosterior(prior, np.full(len(visits), noise), points=new)
    assert_allclose(posterior.mean(values), weights @ values, atol=1e-5)
    assert_allclose(posterior.variances(), left.diagonal(), atol=1e-5)
    assert_allclose(np.cov(posterior.draw(10_000, rng)), left, atol=0.06)
