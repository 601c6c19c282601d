import numpy as np
import pandas as pd
import preliz as pz
import pytest
from helpers import QUICK, XY, expanded, exponential, external, shared, table, with_intercept
from numpy.testing import assert_allclose
from scipy import integrate, special, stats

import qlbayes as qb
from qlbayes.bayes import checks
from qlbayes.model.design import Roles, make_design
from qlbayes.model.families import find_family
from qlbayes.model.marginal import marginalise, outcome_correlation


def test_posterior_matches_a_dense_importance_sampler():
    """Binomial rows, a nugget, two groups and an offset; the oracle samples the exact prior."""
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {"col": [0, 1, 3, 0.5, 0, 2], "row": [0, 0, 1, 2, 0, 1], "g": list("aaaabb")}
    )
    frame = frame.assign(
        x=[0, 1, 0, 1, 1, 0], n=[3, 4, 2, 3, 3, 2], y=[0, 3, 2, 1, 3, 0], o=np.arange(6) / 5
    )
    priors = {"Intercept": pz.Normal(0, 1), "range": pz.LogNormal(0.5, 0.5)}
    options = {"coords": XY, "trials": "n", "groups": "g", "offset": "o", "priors": priors}
    fit = qb.fit_bayes("y ~ x", frame, draws=3000, seed=1, progress=False, **options)

    count, same = 400_000, frame.g.to_numpy()[:, None] == frame.g.to_numpy()
    beta, sd = rng.normal(0, [1, 2.5], (count, 2)), abs(rng.normal(0, 2, count))
    reach, nugget = rng.lognormal(0.5, 0.5, (count, 1, 1)), rng.beta(1, 3, (count, 1, 1))
    K = (1 - nugget) * exponential(frame, 1, 0) ** (1 / reach) * same + nugget * np.eye(6)
    field = sd[:, None] * (np.linalg.cholesky(K) @ rng.normal(size=(count, 6, 1)))[..., 0]
    p = special.expit(beta @ with_intercept(frame.x).T + frame.o.to_numpy() + field)
    weights = stats.binom.pmf(frame.y, frame.n, p).prod(axis=1)
    values = np.column_stack([beta, sd, reach.ravel(), nugget.ravel()])
    mean = np.average(values, 0, weights)
    spread = np.sqrt(np.average((values - mean) ** 2, 0, weights))
    ours = pd.concat([fit.summary("conditional"), fit.correlation_summary()])
    assert (abs(ours["mean"] - mean) / spread).max() < 0.08
    assert_allclose(ours["sd"], spread, rtol=0.08)
    assert_allclose(fit.predict()["probability"], np.average(p, 0, weights), atol=0.025)


@pytest.mark.parametrize("sd", [0.1, 1, 5, 12])
def test_marginal_logit_against_quadrature(sd):
    eta = np.linspace(-25, 8, 400)
    for k in (0, 200, 350):
        p = integrate.quad(
            lambda z, k=k: special.expit(eta[k] + sd * z) * stats.norm.pdf(z),
            -12,
            18,
            epsabs=0,
            limit=200,
        )[0]
        assert find_family("binomial").marginal(eta, sd)[k] == pytest.approx(
            special.logit(p), abs=1e-5
        )


def test_marginalisation_against_brute_force():
    frame = table(qb.simulate(size=5, covariate="smooth", seed=1))
    design = make_design("y ~ x", frame, XY, Roles())
    rng, beta, X = np.random.default_rng(1), np.array([-1.0, 2.0]), with_intercept(frame.x)
    outcomes = X @ beta + 5 * rng.normal(size=(400_000, 25)) > rng.logistic(size=(400_000, 25))
    expected = np.linalg.lstsq(X, special.logit(outcomes.mean(axis=0)))[0]
    assert_allclose(marginalise(design, beta[None], [5.0])[0], expected, atol=0.004)


def test_outcome_correlation_against_brute_force():
    rng = np.random.default_rng(2)
    field = rng.multivariate_normal([0, 0], [[1, 0.7], [0.7, 1]], 500_000)
    outcomes = -1 + 3 * field > rng.logistic(size=field.shape)
    found = outcome_correlation(find_family("binomial"), np.array([-1.0]), 3, np.array([0.7]))
    assert found[0] == pytest.approx(np.corrcoef(outcomes.T)[0, 1], abs=0.005)


def test_lansing_matches_the_reference_posterior(bayes):
    assert bayes.check()["passed"].drop("scale_dependence").all()
    assert_allclose(bayes.summary().loc["hickory", ["mean", "sd"]], [-0.28, 0.16], atol=0.02)
    assert_allclose(
        bayes.summary("conditional").loc["hickory", ["mean", "sd"]], [-0.51, 0.27], atol=0.03
    )


@external
@pytest.mark.slow
def test_loaloa_agrees_with_the_published_fit():
    data = qb.from_frame(shared("loaloa"), coords=("longitude", "latitude"), degrees=False)
    fit = qb.fit_bayes("npos ~ 1", data, trials="ntot", seed=1, progress=False)
    draws = fit.idata["posterior"]
    variance = draws["field_sd"] ** 2
    ours = [
        draws["beta"],
        *map(
            np.log, [variance * (1 - draws["nugget"]), draws["range"], variance * draws["nugget"]]
        ),
    ]
    for values, (estimate, se) in zip(
        ours, [(-2.306, 0.517), (0.924, 0.32), (-0.287, 0.38), (-3.24, 1.58)]
    ):
        assert abs(values.mean() - estimate) < se
    assert fit.check()["passed"].all()


@external
@pytest.mark.slow
def test_moose_agrees_with_the_published_fit():
    fit = qb.fit_bayes(
        "presence ~ elev", shared("moose"), coords=("x", "y"), seed=1, progress=False
    )
    assert (abs(fit.summary("conditional")["mean"] - [-0.874, 0.002365]) < [1.141, 0.003184]).all()
    field = fit.correlation_summary()
    assert ((field["lower"] < [3.75**0.5, 32030]) & (field["upper"] > [3.75**0.5, 32030])).all()
    assert fit.check()["passed"].drop("linearity").all()  # moose keep to middle heights


def test_units_and_seed():
    frame = table(qb.simulate(size=8, covariate="smooth", effect=1, seed=3))
    rescaled = frame.assign(col=frame.col * 1024 + 2**22, row=frame.row * 1024, x=frame.x / 64)
    first, again, other = (
        qb.fit_bayes("y ~ x", f, coords=XY, **QUICK) for f in (frame, frame[::-1], rescaled)
    )
    assert first.summary().equals(again.summary())
    ends = ["2.5%", "97.5%"]
    assert_allclose(other.priors[ends], first.priors[ends] * np.c_[[1, 64, 1, 1024]], rtol=1e-6)
    a, b = first.summary().loc["x"], other.summary().loc["x"]
    assert b["mean"] / 64 == pytest.approx(a["mean"], abs=0.4 * a["sd"])


def test_binomial_rows_are_repeated_rows():
    frame = table(qb.simulate(size=6, trials=(2, 6), effect=1, seed=4))
    run = QUICK | {"draws": 1500, "coords": XY}
    a, b = (
        qb.fit_bayes("y ~ x", frame, trials="n", **run),
        qb.fit_bayes("y ~ x", expanded(frame), **run),
    )
    assert a.priors.round(9).equals(b.priors.round(9)) and "nugget" in a.priors.index
    assert (abs(a.summary()["mean"] - b.summary()["mean"]) < 0.12 * a.summary()["sd"]).all()
    assert_allclose(a.summary()["sd"], b.summary()["sd"], rtol=0.12)


def test_own_priors_are_obeyed_and_stored():
    data = qb.simulate(size=8, correlation=qb.Matern(range=(4, 2)), seed=5)
    priors = {
        "x": pz.Truncated(pz.Normal(3, 1), 2, 4),
        "field_sd": pz.Gamma(400, 400),
        "range": pz.Uniform(2, 3),
    }
    fit = qb.fit_bayes(
        "y ~ x", data, correlation=qb.Matern(range=(None, None)), priors=priors, **QUICK
    )
    draws = fit.idata["posterior"]
    assert draws["beta"].sel(term="x").min() > 2 and draws["range[row]"].max() < 3
    assert draws["field_sd"].mean() == pytest.approx(1, abs=0.05)
    assert "say little of range[col]" in fit.check().loc["range[col]_informed", "detail"]
    fit.save("f.nc")
    assert qb.load("f.nc").priors.equals(fit.priors)


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        ({"hikory": pz.Normal(0, 1)}, "Intercept, hickory, field_sd, range"),
        ({"nugget": pz.Beta(1, 1)}, "no estimated parameter 'nugget'"),
        ({"range": pz.Normal(3, 1)}, "outside 0"),
        ({"hickory": 2.5}, "PreliZ"),
        ({"hickory": pz.Normal()}, "parameters set"),
        ({"hickory": pz.Normal([0, 1], 1)}, "one plain"),
        ({"hickory": pz.Truncated(pz.Normal([0, 1], 1), 0, 2)}, "one plain"),
        ({"hickory": pz.Truncated(pz.Normal(0, 1), [0, 1], 2)}, "one plain"),
    ],
)
def test_bad_priors(woods, priors, message):
    with pytest.raises(qb.DataError, match=message):
        qb.fit_bayes("maple ~ hickory", woods, priors=priors)


def test_no_field_is_logistic_regression(woods):
    fit = qb.fit_bayes(
        "maple ~ hickory", woods, correlation=qb.Independent(), **QUICK | {"draws": 1000}
    )
    se = np.sqrt(1 / 91 + 1 / 224 + 1 / 136 + 1 / 125)
    assert_allclose(
        fit.summary().loc["hickory", ["mean", "sd"]], [np.log(91 * 125 / 224 / 136), se], atol=0.02
    )
    assert (
        "<img"
        in qb.compare(
            qb.fit_ql("maple ~ hickory", woods, correlation=qb.Independent()), fit
        ).to_html()
    )


def test_default_chains_are_lengthened_if_they_fall_short(monkeypatch):
    data, run = qb.simulate(size=5, seed=1), {"chains": 2, "seed": 1, "progress": False}
    monkeypatch.setattr(checks, "LEAST_ESS", 10**6)
    assert qb.fit_bayes("y ~ x", data, **run).core.settings.draws >= 2000
    assert qb.fit_bayes("y ~ x", data, draws=50, **run).core.settings.draws == 50


def test_the_fields_error_is_small(bayes):
    assert 0 < bayes.core.field_error < 0.02
