import subprocess
import sys
from dataclasses import replace
from unittest import mock

import numpy as np
import pandas as pd
import pytest
from helpers import XY, exponential, table
from numpy.testing import assert_allclose
from scipy import special

import qlbayes as qb
from qlbayes.data.sites import find_sites
from qlbayes.data.visits import Visits
from qlbayes.linalg import banded
from qlbayes.linalg.base import conjugate_gradients
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.fft import Fourier
from qlbayes.linalg.kronecker import Kronecker
from qlbayes.linalg.layout import Layout
from qlbayes.linalg.over_time import OverTime
from qlbayes.linalg.plan import Plan
from qlbayes.linalg.vecchia import Vecchia
from qlbayes.spatial.correlation import kernel_of
from qlbayes.spatial.vecchia.ordering import find_neighbours


def layout(missing=0.0, jitter=0.0):
    """Two groups on cells of 2 x 1.5."""
    rng = np.random.default_rng(0)
    group, i, j = np.indices((2, 14, 11)).reshape(3, -1)
    keep = rng.random(len(i)) >= missing
    points = np.column_stack([2.0 * i, 1.5 * j]) + jitter * rng.random((len(i), 2))
    return find_sites(points[keep], group[keep])[0]


@pytest.mark.parametrize("nugget", [0, 0.6])
@pytest.mark.parametrize(
    ("make", "sites", "p", "tolerance"),
    [
        (Dense, layout(0.1), 2, 1e-10),
        (Dense, layout(jitter=1), 3, 1e-10),
        (lambda sites, _: Fourier(sites), layout(0.2), 2, 1e-6),
        (lambda sites, _: Fourier(sites), layout(), np.inf, 1e-6),
        (lambda sites, _: Kronecker(sites), layout(), 1, 1e-10),
        (lambda sites, model: Vecchia(sites, model, 200), layout(0.1, 1), 2, 1e-6),
        (lambda sites, model: Vecchia(sites, model, 30), layout(0.1), 2, 0.02),
    ],
)
def test_solver_against_the_dense_matrix(make, sites, p, tolerance, nugget):
    model, rng = qb.Exponential(range=(5, 4), p=p), np.random.default_rng(1)
    C = exponential(pd.DataFrame(sites.xy, columns=XY), [5, 4], nugget, p)
    C *= sites.group[:, None] == sites.group
    covariance = make(sites, kernel_of(model)).at(
        kernel_of(model), 1 - nugget, np.full(len(sites), float(nugget))
    )
    b = rng.normal(size=(len(sites), 3))
    for ours, theirs in [
        (covariance.multiply(b), C @ b),
        (covariance.solve(b), np.linalg.solve(C, b)),
    ]:
        assert np.linalg.norm(ours - theirs) < tolerance * np.linalg.norm(theirs)
    if covariance.rough:
        assert_allclose(
            np.sum(b * covariance.rough(b), 0), np.sum(b * covariance.solve(b), 0), 1e-5
        )
    if covariance.logdet:
        assert covariance.logdet() == pytest.approx(np.linalg.slogdet(C)[1], rel=tolerance)


@pytest.mark.parametrize("nugget", [0, 0.6])
@pytest.mark.parametrize("reach", [1, 6, (20, 3), (3, 20), 100])
@pytest.mark.parametrize("sites", [layout(0.1), layout(jitter=1)], ids=["lattice", "scattered"])
def test_banded_solver_against_the_dense_matrix(sites, reach, nugget):
    model, rng = qb.Spherical(range=reach), np.random.default_rng(1)
    h = np.minimum(np.linalg.norm((sites.xy[:, None] - sites.xy) / reach, axis=-1), 1)
    noise, b = nugget * rng.random(len(sites)), rng.normal(size=(len(sites), 3))
    C = 0.4 * (1 - 1.5 * h + 0.5 * h**3) * (sites.group[:, None] == sites.group) + np.diag(noise)
    covariance = banded.Banded(sites, kernel_of(model), 10**6).at(kernel_of(model), 0.4, noise)
    assert_allclose(covariance.multiply(b), C @ b, atol=1e-10)
    assert_allclose(covariance.solve(b), np.linalg.solve(C, b), atol=1e-8)
    assert covariance.logdet() == pytest.approx(np.linalg.slogdet(C)[1])


@pytest.mark.parametrize(
    ("model", "method"),
    [
        (qb.Spherical(), "reml"),
        (qb.Spherical(range=(None, None)), "reml"),
        (qb.Spherical(range=7), "reml"),
        (qb.Spherical(), "lin-clayton"),
    ],
)
def test_a_spherical_fit_ends_exactly_if_its_band_is_small(model, method):
    data = qb.simulate(size=22, effect=0.5, scattered=True, seed=3)
    options = {"correlation": model, "method": method}
    exact = qb.fit_ql("y ~ x", data, **options)
    never_dense = Plan(dense_search=0, dense_cheap=0, dense_once=0)
    found = qb.fit_ql("y ~ x", data, solver=never_dense, **options)
    assert found.solver == "banded Cholesky"
    assert_allclose(found.summary()["se"], exact.summary()["se"], rtol=0.005)
    with pytest.warns(qb.FitWarning) as caught:
        assert "Vecchia" in qb.fit_ql("y ~ x", data, solver="approximate", **options).solver
    assert any("too large for an exact spherical" in str(one.message) for one in caught)


@pytest.mark.parametrize("site_noise", [0, 0.2])
def test_over_time_solves_in_few_steps_with_uneven_noise(site_noise):
    sites = layout(0.1)
    rng = np.random.default_rng(3)
    site, time = np.nonzero(rng.random((len(sites), 4)) < [1, 0.9, 0.9, 0.9])
    visits = Visits(sites, site, time, np.array([0.0, 1, 2, 5]))
    kernel = replace(kernel_of(qb.Exponential(range=15)), lasting=0.5, carryover=0.6)
    noise = rng.uniform(0.3, 1, len(site))
    b = rng.normal(size=(len(site), 2))
    covariance = OverTime(visits, Fourier(sites)).at(kernel, 1.0, noise, site_noise)
    expected = Dense(visits, kernel).at(kernel, 1.0, noise, site_noise).solve(b)
    assert_allclose(covariance.solve(b), expected, atol=1e-6)

    def steps(precondition):
        multiply = mock.Mock(side_effect=covariance.multiply)
        conjugate_gradients(multiply, precondition, b, 1e-8)
        return multiply.call_count

    assert steps(covariance.precondition) < 0.7 * steps(np.copy)


def test_warm_starts_do_not_carry_errors_over():
    sites, model, rng = layout(0.2), qb.Exponential(range=5), np.random.default_rng(2)
    C = exponential(pd.DataFrame(sites.xy, columns=XY), 5, 0.3)
    C *= sites.group[:, None] == sites.group
    covariance = Fourier(sites).at(kernel_of(model), 0.7, np.full(len(sites), 0.3))
    b = rng.normal(size=(len(sites), 2))
    for change in [0, 0, 1e-12, *[0.1] * 30, 1e-4, 100]:
        b += change * rng.normal(size=b.shape)
        expected = np.linalg.solve(C, b)
        assert np.linalg.norm(covariance.solve(b) - expected) < 1e-7 * np.linalg.norm(expected)


@pytest.mark.parametrize("options", [{"missing": 0.1}, {"scattered": True}, {"trials": (1, 6)}])
def test_approximate_path_agrees_with_the_exact(options):
    data = qb.simulate(size=28, effect=0.5, covariate="smooth", seed=6, **options)
    trials = "n" if "n" in data else None
    exact = qb.fit_ql("y ~ x + col", data, trials=trials)
    rough = qb.fit_ql("y ~ x + col", data, trials=trials, solver="approximate")
    assert "dense" in exact.solver and "Vecchia" in rough.solver
    a, b = exact.summary(), rough.summary()
    assert (abs(a["estimate"] - b["estimate"]) / a["se"]).max() < 0.1
    assert_allclose(b["se"], a["se"], rtol=0.05)


@pytest.mark.parametrize("scattered", [False, True])
def test_approximate_path_ignores_flips_and_units(scattered):
    frame = table(qb.simulate(size=(42, 36), missing=0.05, scattered=scattered, seed=7))
    first = qb.fit_ql("y ~ x", frame, coords=XY)
    moved = frame.assign(col=-30.0 * frame["col"] + 4e6, row=30.0 * frame["row"])
    assert "Vecchia" in first.solver
    assert_allclose(
        qb.fit_ql("y ~ x", moved, coords=XY[::-1]).summary(), first.summary(), rtol=1e-4
    )


def test_a_sample_of_tiles_is_reported_and_widens_the_uncertainty():
    data = qb.simulate(size=80, effect=0.5, seed=8)
    whole = qb.fit_ql("y ~ x", data)
    part = qb.fit_ql("y ~ x", data, solver=Plan(likelihood_visits=3000))
    assert "of the sites" in part.solver
    assert_allclose(
        part.summary().loc["x", ["estimate", "se"]],
        whole.summary().loc["x", ["estimate", "se"]],
        rtol=0.05,
    )
    assert part.summary().loc["Intercept", "df"] < whole.summary().loc["Intercept", "df"]


def test_kronecker_is_chosen_for_the_l1_metric(woods):
    fit = qb.fit_ql("maple ~ hickory", woods, correlation=qb.Exponential(p=1, nugget=0.5))
    assert fit.solver == "Kronecker product"


@pytest.mark.parametrize("nu", [0.5, 1.0, 1.5, 2.5])
def test_matern_is_its_definition(nu):
    u = np.sqrt(2 * nu) * np.array([0.3, 1, 4]) / 2
    expected = 0.7 * 2 ** (1 - nu) / special.gamma(nu) * u**nu * special.kv(nu, u)
    assert_allclose(qb.Matern(nu=nu, range=2, nugget=0.3)([0.3, 1, 4]), expected)


@pytest.mark.parametrize(
    "make",
    [
        lambda: qb.Matern(nu=1.5, p=1),
        lambda: qb.Spherical(p=np.inf),
        lambda: qb.Exponential(p=0.5),
        lambda: qb.Exponential(range=0),
        lambda: qb.Exponential(range=(1, 2, 3)),
        lambda: qb.Exponential(nugget=np.nan),
    ],
)
def test_invalid_models_are_refused(make):
    with pytest.raises(qb.DataError, match="positive definite|must be a number"):
        make()


@pytest.mark.parametrize(
    ("shape", "step", "missing"),
    [
        ((40, 45), (1, 1), 0),
        ((60, 30), (0.7, 3), 0.4),
        ((2000, 1), (1, 1), 0.2),
        ((3, 500), (5, 1), 0),
    ],
)
def test_neighbours_on_a_lattice_are_the_nearest_earlier_sites(shape, step, missing):
    points = np.indices(shape).reshape(2, -1).T * np.array(step, dtype=float)
    points = points[np.random.default_rng(0).random(len(points)) >= missing]
    sites = replace(find_sites(points, np.zeros(len(points), dtype=int))[0], tilt=(1, -2))
    order, nearest = find_neighbours(sites, 20)
    gaps = np.linalg.norm(sites.xy[order, None] - sites.xy[order], axis=-1)
    gaps = np.pad(
        np.where(np.tri(len(gaps), k=-1), gaps, np.inf), [(0, 0), (0, 1)], constant_values=np.inf
    )
    assert sites.lattice and sorted(order) == list(range(len(sites)))
    assert_allclose(np.take_along_axis(gaps, nearest, 1), np.sort(gaps)[:, :20], atol=1e-3)


@pytest.mark.slow
def test_approximation_finds_the_mode_of_the_dense_fit():
    """With a weak field the likelihood has two modes, and the wrong one has a third of the SE."""
    truth = {"correlation": qb.Exponential(range=30), "field_sd": 0.6, "intercept": -2}
    data = qb.simulate(size=40, effect=0.5, covariate="gradient", missing=0.1, seed=86, **truth)
    quick = qb.fit_ql("y ~ x", data, solver="approximate")
    exact = qb.fit_ql("y ~ x", data, solver="exact")
    assert "Vecchia" in quick.solver and "Vecchia" not in exact.solver
    assert_allclose(quick.summary()["se"], exact.summary()["se"], rtol=0.05)


@pytest.mark.parametrize("nu", [1.5, 2.5])
@pytest.mark.parametrize("reach", [10, 150])
def test_a_weak_smooth_field_has_the_dense_likelihood(nu, reach):
    """An error of 1 in the log-determinant here is enough to invent a long-range field."""
    sites = find_sites(np.indices((36, 36)).reshape(2, -1).T * 1.0, np.zeros(1296, dtype=int))[0]
    model, noise = qb.Matern(nu=nu, range=reach), np.ones(len(sites))
    plain = Layout(visits=Visits.once(sites), visit=np.arange(1296), has_field=True, effects={})
    solver = Plan().for_search(plain, kernel_of(model)).nodes
    b = np.column_stack([noise, np.random.default_rng(0).normal(size=len(sites))])
    C = 0.01 * model.replace(nugget=0)(np.linalg.norm(sites.xy[:, None] - sites.xy, axis=-1))
    C[np.diag_indices_from(C)] = 1.01
    found, expected = solver.at(kernel_of(model), 0.01, noise), np.linalg.solve(C, b)
    assert not solver.exact
    assert found.logdet() == pytest.approx(np.linalg.slogdet(C)[1], abs=0.1)
    assert np.linalg.norm(found.solve(b) - expected) < 0.01 * np.linalg.norm(expected)
    # The gradient is a finite difference, so rounding must stay far below its step.
    slopes = [
        (solver.at(kernel_of(model), 0.01 + h, noise).logdet() - found.logdet()) / h
        for h in (1e-7, 1e-5)
    ]
    assert slopes[0] == pytest.approx(slopes[1], rel=0.01)


@pytest.mark.parametrize(
    ("model", "seed"), [(qb.Matern(), 0), (qb.Exponential(), 1), (qb.Spherical(), 2)]
)
def test_a_long_range_gets_a_more_careful_solver(model, seed):
    truth = {"correlation": qb.Exponential(range=30), "field_sd": 3}
    data = qb.simulate(size=26, effect=0.5, missing=0.05, seed=seed, **truth)
    exact = qb.fit_ql("y ~ x", data, correlation=model)
    finished = qb.fit_ql("y ~ x", data, correlation=model, solver=Plan(dense_search=0))
    assert "20 neighbours" not in finished.solver
    assert_allclose(finished.summary()["se"], exact.summary()["se"], rtol=0.01)


def test_the_dense_solver_finishes_if_the_sparse_ones_disagree():
    data = qb.simulate(size=26, correlation=qb.Exponential(range=30), field_sd=3, seed=1)
    rough = Plan(dense_search=0, search_neighbours=2)
    assert qb.fit_ql("y ~ x", data, solver=rough).solver == "dense Cholesky"
    assert "50 neighbours" in qb.fit_ql("y ~ x", data, solver=replace(rough, dense_once=0)).solver


def test_the_exact_solver_is_dense_or_refuses():
    data = qb.simulate(size=33, effect=0.5, seed=4)
    assert qb.fit_ql("y ~ x", data, solver="exact").solver == "dense Cholesky"
    with pytest.raises(qb.DataError, match='solver="exact" takes up to 8,000.*"auto"'):
        qb.fit_ql("y ~ x", qb.simulate(size=100, seed=4), solver="exact")
    with pytest.raises(qb.DataError, match="solver.*approximate"):
        qb.fit_ql("y ~ x", data, solver="dense")


def test_a_thousand_sites_compile_nothing():
    code = (
        "import sys, qlbayes as qb\n"
        "data = qb.simulate(size=(40, 25), scattered=True, seed=1)\n"
        "sys.modules['numba'] = None\n"
        "print(qb.fit_ql('y ~ x', data).check())"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
