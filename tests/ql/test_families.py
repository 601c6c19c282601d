"""QL for measurements and negative binomial counts, against dense algebra and other programs."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import SHARED, XY, exponential, external, shared, table, with_intercept
from numpy.testing import assert_allclose
from scipy import optimize

import qlbayes as qb
from qlbayes.fitting.glm import fit_glm
from qlbayes.model.design import Roles, make_design

SCATTERED = {"size": 9, "scattered": True, "covariate": "smooth", "effect": 0.5}
MEASURED = table(qb.simulate(family="gaussian", sigma=0.6, seed=1, **SCATTERED))
COUNTED = table(qb.simulate(family="negbin", shape=0.8, intercept=1.5, seed=2, **SCATTERED))
PLAIN = {"correlation": qb.Independent()}


@pytest.fixture(scope="module")
def measured():
    return qb.fit_ql("y ~ x", MEASURED, coords=XY, family="gaussian")


def parameter(fit, name):
    return fit.correlation_summary().loc[name, "estimate"]


def plug_in_se(fit):
    inference = fit.core.inference
    return np.sqrt(np.diag(inference.back @ inference.plug_in @ inference.back.T))


def test_a_gaussian_fit_is_generalised_least_squares_with_reml(measured):
    X, y = with_intercept(MEASURED["x"]), MEASURED["y"].to_numpy()

    def gls(reach, nugget, variance):
        V = variance * exponential(MEASURED, reach, nugget)
        covariance = np.linalg.inv(X.T @ np.linalg.solve(V, X))
        beta = covariance @ X.T @ np.linalg.solve(V, y)
        squares = (y - X @ beta) @ np.linalg.solve(V, y - X @ beta)
        loss = np.linalg.slogdet(V)[1] - np.linalg.slogdet(covariance)[1] + squares
        return loss, beta, covariance

    bounds = [(0.5, 30), (0.01, 0.99), (0.1, 30)]
    best = optimize.minimize(lambda p: gls(*p)[0], [2, 0.5, 1], bounds=bounds, tol=1e-12).x
    _, beta, covariance = gls(*best)
    ours = [measured.correlation.range, measured.correlation.nugget, measured.dispersion]
    assert_allclose(ours, best, rtol=0.005)
    assert_allclose(measured.params, beta, atol=1e-3)
    assert_allclose(plug_in_se(measured), np.sqrt(np.diag(covariance)), rtol=0.005)
    assert parameter(measured, "sigma") ** 2 == pytest.approx(best[1] * best[2], rel=0.005)


@pytest.mark.parametrize(("unit", "level"), [(1e3, 0), (1, 1e3), (1e-8, 0), (1e9, 0), (1e-2, 1e6)])
def test_units_and_level_change_only_the_scale(measured, unit, level):
    moved = MEASURED.assign(y=unit * MEASURED["y"] + level)
    fit = qb.fit_ql("y ~ x", moved, coords=XY, family="gaussian")
    assert_allclose((fit.params - [level, 0]) / unit, measured.params, atol=1e-4)
    assert_allclose(fit.bse / unit, measured.bse, rtol=1e-4)
    assert parameter(fit, "sigma") / unit == pytest.approx(parameter(measured, "sigma"), rel=1e-4)
    assert fit.check()["passed"].equals(measured.check()["passed"])
    here, there = measured.predict(), fit.predict()
    assert_allclose((there["upper"] - level) / unit, here["upper"], atol=1e-3)


def test_a_covariate_that_explains_nearly_everything_changes_nothing_else(measured):
    steep = MEASURED.assign(y=MEASURED["y"] + 1e5 * MEASURED["x"])
    fit = qb.fit_ql("y ~ x", steep, coords=XY, family="gaussian")
    assert_allclose(fit.bse, measured.bse, rtol=1e-4)
    assert parameter(fit, "sigma") == pytest.approx(parameter(measured, "sigma"), rel=1e-4)
    assert_allclose(fit.predict()["sd"], measured.predict()["sd"], rtol=1e-3)


def test_local_predictions_of_a_measurement_are_universal_kriging(measured):
    new = pd.DataFrame({"col": [2.2, 5.0, 30.0], "row": [3.1, 8.0, 30.0], "x": [0.5, -1, 2]})
    both, n = pd.concat([MEASURED, new]), len(MEASURED)
    nugget, variance = measured.correlation.nugget, measured.dispersion
    V = variance * exponential(both, measured.correlation.range, nugget)
    X, y = with_intercept(both["x"]), MEASURED["y"].to_numpy()
    weights = np.linalg.solve(V[:n, :n], V[:n, n:]).T
    left = X[n:] - weights @ X[:n]
    known = variance * (1 - nugget) - np.sum(weights * V[n:, :n], axis=1)
    of_beta = left @ np.linalg.solve(X[:n].T @ np.linalg.solve(V[:n, :n], X[:n]), left.T)
    local = measured.predict(new)
    assert_allclose(local["expected_value"], weights @ y + left @ measured.params, atol=1e-4)
    assert_allclose(local["sd"], np.sqrt(known + np.diag(of_beta)), rtol=0.05)


def test_with_no_field_they_are_the_plain_regressions():
    fit = qb.fit_ql("y ~ x", MEASURED[["x", "y"]], family="gaussian", **PLAIN)
    ols = smf.ols("y ~ x", MEASURED).fit()
    assert_allclose(fit.conf_int(), ols.conf_int())
    assert [fit.dispersion, parameter(fit, "sigma") ** 2] == pytest.approx([ols.scale] * 2)

    fit = qb.fit_ql("y ~ x", COUNTED[["x", "y"]], family="negative-binomial", **PLAIN)
    theirs = smf.negativebinomial("y ~ x", COUNTED).fit(method="newton", disp=False)
    assert_allclose([*fit.params, 1 / parameter(fit, "shape")], theirs.params, rtol=1e-4)
    assert_allclose(fit.bse, theirs.bse[:2], rtol=0.1)  # theirs use the observed information
    assert fit.dispersion == pytest.approx(1)


def test_a_plain_mixed_model_needs_no_coordinates():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=90), "g": rng.integers(0, 12, 90)})
    data["y"] = 50 + 2 * data["x"] + rng.normal(0, 3, 12)[data["g"]] + rng.normal(0, 2, 90)
    fit = qb.fit_ql("y ~ x + (1|g)", data, family="gaussian", **PLAIN)
    theirs = smf.mixedlm("y ~ x", data, groups="g").fit()
    assert_allclose(fit.params, theirs.fe_params, atol=1e-3)
    assert parameter(fit, "sigma") ** 2 == pytest.approx(theirs.scale, rel=0.003)
    assert fit.core.sizes(0.95).loc["g", "sd"] ** 2 == pytest.approx(
        theirs.cov_re.iloc[0, 0], 0.003
    )
    with pytest.raises(qb.DataError, match=r"no field needs no coordinates.*Independent"):
        qb.fit_ql("y ~ x + (1|g)", data, family="gaussian")


def test_the_shape_is_what_the_shared_terms_leave():
    rng = np.random.default_rng(0)
    data = pd.DataFrame({"x": rng.normal(size=30_000), "g": np.arange(30_000) % 1500})
    local = np.exp(1 + 0.3 * data["x"] + rng.normal(0, 0.6, 1500)[data["g"]])
    data["y"] = rng.poisson(local * rng.gamma(2, 1 / 2, len(data)))
    fit = qb.fit_ql("y ~ x + (1|g)", data, family="negative-binomial", **PLAIN)
    assert parameter(fit, "shape") == pytest.approx(2, rel=0.08)  # one regression would give 1.1
    assert fit.core.sizes(0.95).loc["g", "sd"] == pytest.approx(0.6, rel=0.08)


@pytest.mark.parametrize(("family", "data"), [("normal", MEASURED), ("nbinom2", COUNTED)])
def test_a_saved_fit_is_the_same(family, data):
    fit = qb.fit_ql("y ~ x", data, coords=XY, family=family)
    fit.save("fit.nc")
    loaded = qb.load("fit.nc")
    assert str(loaded) == str(fit)
    assert_allclose(loaded.predict()["upper"], fit.predict()["upper"])


@pytest.mark.parametrize(
    ("family", "formula", "options", "message"),
    [
        ("negative-binomial", "I(y - 1) ~ x", {}, "cannot be negative"),
        ("negative-binomial", "x ~ y", {}, "cannot be negative"),
        ("negative-binomial", "I(y / 2) ~ x", {}, 'whole numbers.*family="gaussian"'),
        ("negative-binomial", "y ~ x", {"trials": "one"}, "has no trials"),
        ("negative-binomial", "one ~ x", {}, "is constant"),
        ("negative-binomial", "y ~ x + (1|unit)", {}, "shape already measures"),
        ("gaussian", "y ~ x", {"trials": "one"}, "has no trials"),
        ("gaussian", "one ~ x", {}, "is constant"),
        ("gaussian", "word ~ x", {}, "number"),
        ("gaussian", "I(y > 0) ~ x", {}, "is only 0 or 1"),
        ("gaussian", "twice ~ x", {}, "give the response exactly"),
        ("gaussian", "y ~ x + (1|unit)", {}, "sigma already measures"),
    ],
)
def test_bad_responses_are_refused(family, formula, options, message):
    data = COUNTED.assign(one=1, unit=COUNTED.index, twice=2 * COUNTED["x"])
    data["word"] = np.where(data["y"] > 2, "many", "few")
    with pytest.raises(qb.DataError, match=message):
        qb.fit_ql(formula, data, coords=XY, family=family, **options)


def as_in_r(name, data, se_within, **options):
    """The fit and R's record of it, once their coefficients are seen to agree."""
    record = json.loads((SHARED / "reference-terms.json").read_text())[name]
    fit = qb.fit_ql(record["formula"], shared(data), family=record["family"], **options)
    assert np.max(np.abs(fit.params - record["estimate"]) / record["se"]) < 0.01
    assert_allclose(plug_in_se(fit), record["se"], rtol=se_within)
    return fit, record


@external
def test_moose_as_gls_has_them():
    fit, gls = as_in_r("spatial", "moose", 0.01, coords=("x", "y"))
    ours = [fit.correlation.range, fit.correlation.nugget, fit.dispersion]
    assert_allclose(ours, [gls["range"], gls["nugget"], gls["variance"]], rtol=0.01)


@external
def test_moose_as_glm_nb_has_them():
    fit, glm_nb = as_in_r("counts", "moose", 1e-4, **PLAIN)
    assert parameter(fit, "shape") == pytest.approx(glm_nb["shape"], rel=1e-4)


@external
def test_sleep_as_lmer_has_it():
    fit, lmer = as_in_r("slopes", "sleepstudy", 0.01, **PLAIN)
    assert_allclose(fit.core.sizes(0.95)["sd"], lmer["sd"], rtol=0.01)
    correlation = parameter(fit, "correlation[Intercept, Days|Subject]")
    assert correlation == pytest.approx(lmer["correlation"], rel=0.01)
    assert parameter(fit, "sigma") == pytest.approx(lmer["residual_sd"], rel=0.01)


def test_heavy_tails_lower_the_degrees_of_freedom_of_a_negative_binomial_test():
    fit = qb.fit_ql("y ~ x", COUNTED, coords=XY, family="negative-binomial")
    mean = np.exp(with_intercept(COUNTED["x"]) @ fit.params)
    squares = (COUNTED["y"] - mean) ** 2 / (mean + mean**2 / fit.core.design.family.shape)
    excess = np.mean(squares**2) / np.mean(squares) ** 2 - 3
    assert excess > 1
    assert fit.summary().loc["x", "df"] == pytest.approx(2 / (2 / 79 + excess / 81))


def test_the_plain_regression_converges_on_very_skewed_counts():
    for seed in range(40):
        rng = np.random.default_rng(seed)
        x = rng.normal(size=40)
        y = rng.poisson(np.exp(2 + x + 1.5 * rng.normal(size=40)) * rng.gamma(0.3, 1 / 0.3, 40))
        design = make_design(
            "y ~ x", pd.DataFrame({"x": x, "y": y}), None, Roles(family="nb", located=False)
        )
        plain = fit_glm(design)
        mean = np.exp(design.eta(plain.gamma))
        score = design.X.T @ ((design.y - mean) / (1 + mean / plain.family.shape))
        assert_allclose(score, 0, atol=1e-6)
