"""The variance that a large effect gains, against dense algebra."""

from dataclasses import replace

import numpy as np
import pytest
from helpers import exponential, table, with_intercept
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import qlbayes as qb
from qlbayes.model.terms.term import FIELD, RESIDUAL
from qlbayes.ql import large_effects
from qlbayes.spatial.correlation import kernel_of

STRONG = {"covariate": "smooth", "effect": 2, "mechanism": "threshold", "seed": 2}
FIELD_OF_IT = qb.Exponential(range=4, nugget=0.36)


def test_the_added_variance_matches_a_dense_computation():
    data = qb.simulate(size=15, correlation=FIELD_OF_IT, **STRONG)
    frame, fit = table(data), qb.fit_ql("y ~ x", data)
    X = with_intercept(frame["x"])
    mean = special.expit(X @ fit.summary()["estimate"].to_numpy())
    sd, z = np.sqrt(mean * (1 - mean)), stats.norm.ppf(mean)
    w = stats.norm.pdf(z) / sd
    relative = w / w.max()
    field, own = (fit.core.estimate.variances[name] for name in (FIELD, RESIDUAL))
    K = exponential(frame, fit.correlation.range, 0)
    R = field * K * np.outer(relative, relative) + np.diag(1 + relative**2 * (own - 1))
    solved = np.linalg.solve(R, X * sd[:, None])
    G = solved @ np.linalg.inv((X * sd[:, None]).T @ solved)

    def covariance_of_outcomes(rho):  # Plackett's integral, averaged over the rows
        r = np.linspace(0, rho, 200)[:, None]
        densities = np.exp(-(z**2) / (1 + r)) / (2 * np.pi * np.sqrt(1 - r**2))
        return np.mean(np.trapezoid(densities, r, axis=0) / sd**2)

    wanted = field * np.mean(relative**2)
    latent = optimize.brentq(lambda rho: covariance_of_outcomes(rho) - wanted, 0, 0.99)
    u = w * (z - np.average(z, weights=w**2)) * G[:, 1]
    added = u @ ((latent * K) ** 2 - latent**2 * np.eye(len(K))) @ u / 2
    row = fit.summary().loc["x"]
    null_se = fit.core.inference.null_se(np.eye(2))[1]
    added *= 1 - (stats.t.ppf(0.975, row["df"]) * null_se / row["estimate"]) ** 2
    assert added > 0
    assert row["se"] ** 2 - null_se**2 == pytest.approx(added, rel=0.03)


def test_no_test_at_5_percent_changes_its_answer():
    """Under so strong and long a field, the whole term would often change it."""
    truth = {"size": 12, "effect": 2.5, "field_sd": 3, "correlation": qb.Exponential(range=8)}
    held = 0
    for seed in range(30):
        try:
            fit = qb.fit_ql("y ~ x", qb.simulate(seed=seed, **truth))
        except qb.FitError:  # separation
            continue
        row = fit.summary().loc["x"]
        null_se = fit.core.inference.null_se(np.eye(2))[1]
        excess = (row["estimate"] / null_se / stats.t.ppf(0.975, row["df"])) ** 2 - 1
        assert (row["p"] < 0.05) == (excess > 0)
        growth = (row["se"] / null_se) ** 2 - 1
        assert 0 <= growth <= max(excess, 0) / 4 + 1e-9
        held += growth == pytest.approx(excess / 4)
    assert held > 0


def test_a_large_map_adds_as_much_as_the_dense_solver():
    data = qb.simulate(size=25, correlation=FIELD_OF_IT, **STRONG)
    dense = qb.fit_ql("y ~ x", data)
    large = qb.fit_ql("y ~ x", data, solver="approximate")
    assert large.solver.startswith("FFT")
    added = [np.trace(fit.core.inference.of_size) for fit in (dense, large)]
    assert added[1] == pytest.approx(added[0], rel=0.05)


@pytest.mark.parametrize("family", [qb.Exponential, qb.Matern, qb.Spherical])
def test_a_squared_kernel_meets_the_square(family):
    kernel = replace(kernel_of(family(range=3.0, nugget=0)), lasting=0.4, carryover=0.7)
    squared = large_effects._squared(kernel)
    lag = optimize.brentq(lambda dx: kernel(np.array(dx), 0) ** 2 - np.exp(-1), 0, 9)
    assert squared(np.array(lag), 0) == pytest.approx(np.exp(-1))
    steps = np.arange(2)
    assert_allclose(squared.over_time(steps), kernel.over_time(steps) ** 2)


def test_it_is_saved(tmp_path):
    fit = qb.fit_ql("y ~ x", qb.simulate(size=15, correlation=FIELD_OF_IT, **STRONG))
    fit.save(tmp_path / "fit.nc")
    assert repr(qb.load(tmp_path / "fit.nc")) == repr(fit)
