"""`fit_bayes(method="ep")`, against posteriors that can be integrated on a grid."""

import subprocess
import sys

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from helpers import XY
from scipy import special, stats

import qlbayes as qb
from qlbayes import cli
from qlbayes.ep import integrate, propagate
from qlbayes.ep.mode import Evaluation, find_mode

EP = {"method": "ep", "seed": 1}


def moments(log_density, *values):
    mass = special.softmax(log_density)
    means = np.array([np.sum(mass * v) for v in values])
    return means, np.sqrt([np.sum(mass * v**2) for v in values] - means**2)


def assert_close(table, means, sds):
    assert np.abs((table["mean"] - means) / sds).max() < 0.07
    assert table["sd"].to_numpy() == pytest.approx(sds, rel=0.07)


@pytest.fixture(scope="module")
def fit():
    return qb.fit_bayes("y ~ x", qb.simulate(size=10, effect=1, seed=1), **EP)


def test_a_gaussian_field_matches_a_grid_over_its_hyperparameters():
    frame = qb.simulate(size=6, family="gaussian", effect=1, seed=2).to_dataframe().reset_index()
    priors = {"Intercept": pz.Normal(0, 3), "x": pz.Normal(0, 2), "range": pz.Uniform(1, 6)}
    priors |= {"field_sd": pz.HalfNormal(1), "sigma": pz.LogNormal(0, 0.5)}
    fit = qb.fit_bayes("y ~ x", frame, coords=XY, family="gaussian", priors=priors, **EP)

    cells = (np.arange(18) + 0.5) / 18
    sd, reach, sigma = (v.ravel() for v in np.meshgrid(3.2 * cells, 1 + 5 * cells, 2.2 * cells))
    xy, x, y = frame[list(XY)].to_numpy(), frame.x.to_numpy(), frame.y.to_numpy()
    K = np.exp(-np.linalg.norm(xy[:, None] - xy, axis=-1) / reach[:, None, None])
    V = (sd**2 * K.T).T + np.multiply.outer(sigma**2, np.eye(36)) + 9 + 4 * np.outer(x, x)
    P = np.linalg.inv(V)
    logs = -(P @ y @ y + np.linalg.slogdet(2 * np.pi * V)[1]) / 2
    logs += stats.halfnorm.logpdf(sd) + stats.lognorm.logpdf(sigma, 0.5) - np.log(5)

    assert_close(fit.correlation_summary(), *moments(logs, sd, reach, sigma))
    mean, between = moments(logs, 4 * P @ y @ x)
    within = special.softmax(logs) @ (4 - 16 * P @ x @ x)
    assert_close(fit.summary().loc[["x"]], mean, np.sqrt(between**2 + within))
    evidence = special.logsumexp(logs) + np.log(3.2 * 5 * 2.2 / 18**3)
    assert fit.log_marginal_likelihood == pytest.approx(evidence, abs=0.07)
    precision = np.einsum("kii->ki", P)
    given = stats.norm.logpdf(P @ y / precision, 0, precision**-0.5)
    left_out = -special.logsumexp(special.log_softmax(logs)[:, None] - given, axis=0)
    ours = fit.leave_one_out()["log_density"].values
    assert ours == pytest.approx(left_out[fit.core.design.rows], rel=0.04)  # an outlier is worst
    assert fit.loo().elpd == pytest.approx(left_out.sum(), abs=0.4)


@pytest.mark.parametrize(
    ("prior", "twin"),
    [
        (pz.Normal(1, 0.5), stats.norm(1, 0.5)),
        (pz.HalfNormal(1), stats.halfnorm()),  # against the data, so it piles up at its bound
        (pz.Uniform(-0.5, 0.2), stats.uniform(-0.5, 0.7)),
        pytest.param(pz.StudentT(2, 1, 0.2), stats.t(2, 1, 0.2), marks=pytest.mark.slow),
    ],
)
def test_a_coefficient_keeps_its_own_prior(prior, twin):
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(0.5, 1, 80)})
    frame["y"] = rng.binomial(1, special.expit(-0.5 * frame.x))
    priors = {"Intercept": pz.Normal(0, 2), "x": prior}
    fit = qb.fit_bayes("y ~ x", frame, correlation=qb.Independent(), priors=priors, **EP)

    a, b = np.meshgrid(np.arange(-2, 2, 0.04), np.arange(-1.995, 2, 0.01))
    eta = a[..., None] + b[..., None] * frame.x.to_numpy()
    logs = special.log_expit(eta * (2 * frame.y.to_numpy() - 1)).sum(axis=-1)
    logs += stats.norm.logpdf(a, 0, 2) + twin.logpdf(b)
    assert_close(fit.summary(), *moments(logs, a, b))
    assert np.isfinite(twin.logpdf(fit.idata["posterior"]["beta"].sel(term="x"))).all()
    assert fit.log_marginal_likelihood == pytest.approx(special.logsumexp(logs, b=4e-4), abs=0.1)


def test_the_latent_terms_suit_their_own_draws_sigma():
    data = qb.simulate(size=12, family="gaussian", covariate="smooth", sigma=0.6, seed=3)
    core = qb.fit_bayes("y ~ x", data, family="gaussian", **EP).core
    dispersion = core.predictive_statistics["dispersion"]
    assert dispersion.observed.std() == pytest.approx(dispersion.replicated.std(), rel=0.3)


def test_a_smooths_curves_shrink_with_its_sd():
    data = qb.simulate(size=10, covariate="smooth", field_sd=0, trials=5, effect=0.5, seed=1)
    core = qb.fit_bayes("y ~ s(x)", data, trials="n", correlation=qb.Independent(), **EP).core
    sd = core.draws.parameters["sd[s(x)]"]
    standard = core.draws.beta[:, core.design.penalised] / sd[:, None]
    assert standard[sd < np.quantile(sd, 0.03)].std() == pytest.approx(1, abs=0.15)


def test_the_integration_follows_a_skewed_ridge_far_from_its_start():
    def log_likelihood(point, weights=None):
        return stats.loggamma.logpdf(point[0] - 3, 3) - ((point[1] - point[0]) / 0.05) ** 2 / 2

    def log_prior(points):
        return 0 * points[..., 0]

    rng = np.random.default_rng(0)
    mode = find_mode(
        lambda p: Evaluation(log_likelihood(p), log_likelihood), log_prior, np.zeros(2)
    )
    draws, log_integral = integrate.integrate(log_likelihood, log_prior, mode, rng).sample(
        8000, rng
    )
    assert stats.kstest(draws[:, 0] - 3, stats.loggamma(3).cdf).statistic < 0.02
    assert np.std(draws[:, 1] - draws[:, 0]) == pytest.approx(0.05, rel=0.04)
    assert log_integral == pytest.approx(np.log(0.05 * np.sqrt(2 * np.pi)), abs=0.03)


def test_it_is_the_same_kind_of_result_and_says_what_it_is(fit, tmp_path):
    assert fit.method == "ep"
    assert "Approximate" in str(fit) and "r_hat" not in str(fit)
    assert fit.check().loc["approximation", "passed"] and "r_hat" not in fit.check().index
    assert fit.idata["posterior"]["field"].shape == (4, 250, 100)
    slopes = fit.to_arviz(draws="all")["posterior"]["beta"].values[..., 1].ravel()
    assert abs(np.corrcoef(slopes[1:], slopes[:-1])[0, 1]) < 0.05
    fit.save(tmp_path / "fit.nc")
    loaded = qb.load(tmp_path / "fit.nc")
    assert str(loaded) == str(fit)
    assert loaded.leave_one_out().equals(fit.leave_one_out())
    assert loaded.predict().equals(fit.predict())
    with pytest.raises(qb.DataError, match="sampler"):
        fit.plot("energy")


def test_the_check_fails_if_the_sites_do_not_settle(monkeypatch):
    module = sys.modules[propagate.__module__]
    right = module._matching_sites
    monkeypatch.setattr(module, "MOST_ITERATIONS", 3)
    monkeypatch.setattr(
        module, "_matching_sites", lambda *pair: module._product(*[right(*pair)] * 2)
    )
    with pytest.warns(qb.FitWarning, match="approximation: .* Use NUTS"):
        qb.fit_bayes("y ~ x", qb.simulate(size=6, trials=5, seed=1), trials="n", **EP)


def test_the_check_fails_if_the_integration_is_cut_short(monkeypatch):
    monkeypatch.setattr(integrate, "MOST_ROUNDS", 1)
    data = qb.simulate(size=4, trials=5, field_sd=2, time=4, seed=1)
    with pytest.warns(qb.FitWarning, match="approximation: .* Use NUTS"):
        qb.fit_bayes("y ~ x", data, trials="n", time="time", **EP)


@pytest.mark.slow
def test_refits_studies_and_the_command_line_use_it(fit, capsys):
    same = qb.sensitivity(fit, field_sd=[pz.HalfNormal(2)], progress=False)
    assert same["estimate"].values.ravel() == pytest.approx(fit.summary()["mean"].to_numpy())
    study = qb.study(size=6, methods=["bayes-ep"], replicates=2, seed=1, progress=False)
    assert np.isfinite(study["estimate"]).all()
    assert cli.main(["compare", "meuse", "--method", "ep", "--method", "lin-clayton"]) == 0
    assert "expectation propagation" in capsys.readouterr().out.replace("\n ", "")
    with pytest.raises(qb.DataError, match="method"):
        qb.fit_bayes("y ~ x", qb.simulate(size=5, seed=1), method="inla")


@pytest.mark.slow
def test_a_small_map_compiles_nothing():
    code = """if True:
        import sys, qlbayes as qb
        str(qb.fit_bayes("maple ~ hickory", qb.datasets.load("lansing"), method="ep"))
        assert not {"pymc", "pytensor", "preliz", "numba"} & set(sys.modules)
    """
    subprocess.run([sys.executable, "-c", code], check=True)


@pytest.mark.slow
def test_pymcs_sampler_agrees_on_a_regression():
    import pytensor

    data = qb.simulate(size=6, family="poisson", field_sd=0, effect=0.5, seed=1)
    model = {"family": "poisson", "correlation": qb.Independent()}
    ours = qb.fit_bayes("y ~ x", data, **model, **EP).summary()
    short = {"chains": 1, "tune": 100, "draws": 400, "seed": 1, "progress": False}
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        fit = qb.fit_bayes("y ~ x", data, **model, method="pymc", **short)
    assert fit.idata["posterior"].attrs["inference_library"] == "pymc"
    assert "PyMC's NUTS" in str(fit)
    assert (abs(ours["mean"] - fit.summary()["mean"]) / ours["sd"]).max() < 0.25


@pytest.mark.slow
def test_pymc_reads_its_draws_of_slopes_and_a_smooth():
    import pymc as pm
    import pytensor

    rng = np.random.default_rng(0)
    frame = pd.DataFrame(rng.normal(size=(60, 3)), columns=list("xyz")).assign(g=np.arange(60) % 6)
    model = {"family": "gaussian", "correlation": qb.Independent(), "field_draws": 12}
    fit = qb.fit_bayes("y ~ x + s(z, k=4) + (1 + x|g)", frame, **model, **EP)
    draws = fit.to_arviz()
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        again = pm.compute_log_likelihood(draws, model=fit.model, extend_inferencedata=False)
    assert np.allclose(again["y"], draws["log_likelihood"]["y"], rtol=1e-4)
