"""The checks of the mean and the variance function, their remedies, and the robust SEs."""

import numpy as np
import pandas as pd
import pytest
import statsmodels.formula.api as smf
from helpers import XY, exponential
from numpy.testing import assert_allclose
from scipy.special import expit

import qlbayes as qb
from qlbayes.formula.editing import replacing
from qlbayes.linalg.plan import Plan
from qlbayes.ql import robust
from qlbayes.ql.algorithm import estimate
from qlbayes.ql.working_fit import WorkingFit

N = 240
PLAIN = {"correlation": qb.Independent()}


def survey(seed):
    """A generator, a 12 x 20 lattice with a covariate and 12 blocks, and a field."""
    rng = np.random.default_rng(seed)
    row, col = np.indices((12, 20)).reshape(2, -1)
    frame = pd.DataFrame({"col": col, "row": row, "x": rng.normal(size=N)})
    frame["block"] = [f"B{k}" for k in row // 4 * 4 + col // 5]
    return rng, frame, np.linalg.cholesky(exponential(frame, 3, 0)) @ rng.normal(size=N)


def failed(fit):
    return {check.name: check for check in fit.core.checks() if not check.passed}


def follow(check, data):
    call = check.detail.split("Try next: ")[1]
    return call, eval(call, {"qb": qb, "data": data})


def counts(formula, data, **options):
    return qb.fit_ql(formula, data, coords=XY, family="poisson", **options)


def test_score_tests_are_those_of_least_squares():
    rng, data, _ = survey(0)
    data = data.assign(a=rng.normal(size=N) + data["x"], b=rng.normal(size=N))
    data["y"] = 1e4 * (0.2 * data["a"] + rng.normal(size=N))
    core = qb.fit_ql("y ~ x", data, coords=XY, family="gaussian", **PLAIN).core
    kept, root, _ = estimate(core.model, "reml", Plan())
    fit = WorkingFit.scaled_to(kept, root.covariance, root.step, root.gamma)
    added = data[["a", "b", "x"]].to_numpy()[core.design.rows]  # the last adds nothing
    (test,) = fit.score_tests([added])
    small, large = (smf.ols(formula, data).fit() for formula in ("y ~ x", "y ~ x + a + b"))
    assert test.statistic == pytest.approx((small.ssr - large.ssr) / small.scale)
    assert_allclose(test.shift, (large.params[:2] - small.params) / small.bse)


def test_lansing_depends_on_scale_and_its_remedy_gives_the_same_figures(ql, woods):
    (check,) = failed(ql).values()
    call, mended = follow(check, woods)
    assert check.name == "scale_dependence" and "broad(hickory)" in call and not failed(mended)
    fine = mended.summary().loc["hickory"]
    assert f"{fine['estimate']:.3g} (SE {fine['se']:.2g}) between neighbouring" in check.figure
    assert fine["p"] > 0.5 and "hidden cause" in check.remedy


def test_a_factor_of_three_levels_gets_a_broad_part_for_each():
    rng, data, _ = survey(1)
    cause = 1.5 * np.sin(data["col"] / 2.5) * np.cos(data["row"] / 3)
    data["soil"] = np.array(list("abc"))[np.digitize(cause + rng.normal(0, 0.6, N), [-0.4, 0.4])]
    data["y"] = rng.poisson(np.exp(1 + 0.8 * cause))
    fit = counts("y ~ soil", data)
    call, mended = follow(failed(fit)["scale_dependence"], data)
    assert "broad(soil == 'b') + broad(soil == 'c')" in call
    assert abs(mended.params["soil[T.c]"]) < fit.params["soil[T.c]"] / 2  # the truth is 0


def test_the_checks_take_any_kind_of_term():
    rng, data, _ = survey(14)
    data["date"] = pd.Timestamp("2020-01-01") + pd.to_timedelta(rng.integers(0, 90, N), "D")
    data = data.assign(**{"odd name": rng.normal(size=N)}, k=rng.integers(0, 9, N))
    formula = "y ~ bs(days(date), df=4) + C(k % 3) + I(x > 0) * `odd name`"
    checks = counts(formula, data.assign(y=rng.poisson(3, N)), **PLAIN).check()
    assert "too many levels: C(k % 3)" in checks.loc["scale_dependence", "detail"]
    assert "odd name" in checks.loc["linearity", "detail"]


def test_scale_says_what_it_cannot_test():
    rng, data, field = survey(2)
    data = data.assign(y=rng.binomial(1, expit(field)), height=(data["col"] + data["row"]) ** 1.2)
    assert "cannot be tested for height" in " ".join(
        repr(qb.fit_ql("y ~ x + height", data, coords=XY)).split()
    )
    assert "With no map" in repr(qb.fit_ql("y ~ x", data[["y", "x"]], **PLAIN))


@pytest.mark.parametrize("family", ["binomial", "poisson", "negative-binomial", "gaussian"])
def test_a_curved_confounder_is_found_in_every_family_without_coordinates(family):
    rng = np.random.default_rng(3)
    z = rng.uniform(-2, 2, 400)
    eta = 0.8 * z**2 - 1
    y = {"binomial": rng.binomial(1, expit(eta)), "gaussian": eta + rng.normal(size=400)}
    data = pd.DataFrame({"z": z, "x": eta + rng.normal(size=400)})
    data["y"] = y.get(family, rng.poisson(np.exp(eta)))
    fit = qb.fit_ql("y ~ z + x", data, family=family, **PLAIN)
    check = failed(fit)["linearity"]
    call, mended = follow(check, data)
    assert '"y ~ s(z) + x"' in call and check.affects("x") and "linearity" not in failed(mended)
    assert fit.wald("x")["p"] < 1e-4 < 0.01 < mended.wald("x")["p"]


def test_a_rounded_measurement_gets_a_curve_and_a_dose_a_factor():
    rng, data, _ = survey(4)
    data = data.assign(depth=rng.uniform(0.6, 0.8, N).round(2), dose=rng.choice([0, 1, 2, 8], N))
    data["y"] = rng.poisson(np.exp(2 - 150 * (data["depth"] - 0.72) ** 2))
    data["w"] = rng.poisson(np.where(data["dose"] > 0, 6, 2))
    for formula, term in [("y ~ depth", "y ~ s(depth)"), ("w ~ dose", "w ~ C(dose)")]:
        checks = failed(counts(formula, data))
        assert "unmodelled_dependence" not in checks and term in checks["linearity"].remedy


def test_other_species_are_no_labels():
    rng, data, field = survey(5)
    habitat = data["x"] + field + rng.normal(size=N)
    others = {f"v{k}": rng.poisson(np.exp(k / 3 + habitat / 2)) for k in range(10)}
    others["cover"] = pd.qcut(habitat, 12, labels=False) * 5  # even, but its effect is a trend
    data = data.drop(columns="block").assign(y=rng.binomial(1, expit(habitat)), **others)
    assert "unmodelled_dependence" not in failed(qb.fit_ql("y ~ x", data, coords=XY))


@pytest.mark.parametrize(
    ("formula", "options", "power", "remedy"),
    [
        ("y ~ x", {"offset": "hours"}, 1, '"y ~ x + offset(log(hours))"'),
        ("y ~ offset(hours) + x", {}, 1, '"y ~ offset(log(hours)) + x"'),
        ("y ~ x + offset(log(hours))", {}, 0.3, '"y ~ x + log(hours)"'),
    ],
)
def test_a_wrong_offset_is_named_whether_or_not_the_fit_converges(formula, options, power, remedy):
    rng, data, field = survey(6)
    data["hours"] = rng.uniform(1, 5, N)
    data["y"] = rng.poisson(2 * data["hours"] ** power * np.exp(field / 2))
    try:
        check = failed(counts(formula, data, **options))["offset"]
    except qb.FitError as error:
        check = error.check
    call, mended = follow(check, data)
    assert remedy in call and "offset" not in failed(mended)
    assert 0.8 < mended.predict(kind="population")["expected_count"].sum() / data["y"].sum() < 1.25


def test_an_offset_in_metres_is_refused():
    rng, data, _ = survey(7)
    with pytest.raises(qb.DataError, match="logarithm of the effort"):
        counts("y ~ x", data.assign(y=rng.poisson(3, N), m=rng.uniform(1e3, 5e3, N)), offset="m")


def dispersed():
    rng, data, field = survey(8)
    data["x"] = np.where(rng.random(N) < 0.2, "wet", "dry")
    shape = np.where(data["x"] == "wet", 0.4, 8)
    return data.assign(y=rng.poisson(rng.gamma(shape, 5 * np.exp(field / 4) / shape)))


def test_unequal_dispersion_names_the_level_and_the_robust_fit_lasts():
    data = dispersed()
    fit = counts("y ~ x", data)
    check = failed(fit)["variance_function"]
    call, mended = follow(check, data)
    assert "x = wet" in check.figure and 'se="robust"' in call and not failed(mended)
    assert mended.params.equals(fit.params) and mended.bse.iloc[1] > 1.2 * fit.bse.iloc[1]
    mended.save("fit.nc")
    loaded = qb.load("fit.nc")
    assert loaded.summary().equals(mended.summary()) and "robust SEs" in repr(loaded)
    again = qb.sensitivity(loaded, formula=["y ~ x"], workers=1, progress=False)
    assert again["se"].values.ravel()[1] == pytest.approx(mended.bse.iloc[1])


def test_an_outlier_is_named_and_fails_only_if_it_carries_an_se():
    rng, data, field = survey(9)
    data = data.drop(columns="block").assign(y=rng.poisson(np.exp(1 + field / 2)))
    for x, passes in [(0.0, True), (2.5, False)]:
        data.loc[17, ["x", "y"]] = x, 300
        row = counts("y ~ x", data).check().loc["variance_function"]
        assert row["passed"] == passes and "outliers (300) at row 17" in row["detail"]


def test_many_trials_from_the_model_have_no_outliers():
    rng, data, _ = survey(10)
    data = data.assign(n=500, y=rng.binomial(500, expit(1.5 * data["x"] - 2.5)))
    assert "utliers" not in repr(qb.fit_ql("y ~ x", data, coords=XY, trials="n"))


def test_robust_errors_of_independent_rows_are_hc2():
    rng, data, _ = survey(11)
    data["y"] = data["x"] + np.exp(data["x"]) * rng.normal(size=N)
    fit = qb.fit_ql("y ~ x + block", data, coords=XY, family="gaussian", se="robust", **PLAIN)
    reference = smf.ols("y ~ x + block", data).fit(cov_type="HC2").bse
    assert_allclose(fit.bse, reference[fit.bse.index], rtol=1e-5)
    assert fit.summary().loc["x", "df"] < 60


def test_probing_gives_nearly_the_exact_robust_errors(monkeypatch):
    exact = counts("y ~ x", dispersed(), se="robust").bse
    monkeypatch.setattr(robust, "EXACT_ROWS", 0)
    assert_allclose(counts("y ~ x", dispersed(), se="robust").bse, exact, rtol=0.03)


@pytest.mark.parametrize(
    ("formula", "remedy"),
    [
        ("y ~ x", "y ~ x + (1 + x|block)"),
        ("y ~ (1|block) + x", "y ~ (1 + x|block) + x"),
        ("y ~ x + block", "y ~ x + block + (0 + x|block)"),
    ],
)
def test_slopes_that_vary_by_block_are_found(formula, remedy):
    rng, data, field = survey(12)
    slope = rng.normal(0, 0.4, 12)[pd.factorize(data["block"])[0]]
    data["y"] = rng.poisson(np.exp(1 + slope * data["x"] + field / 3))
    fit = counts(formula, data)
    call, mended = follow(failed(fit)["unmodelled_dependence"], data)
    assert remedy in call and "unmodelled_dependence" not in failed(mended)
    assert mended.bse["x"] > 1.5 * fit.bse["x"] and "linearity" not in failed(mended)


def test_plots_within_blocks_are_found():
    rng, data, _ = survey(13)
    plot = (data["row"] // 2 * 4 + data["col"] // 5).to_numpy()
    data["block"] = data["row"] // 2
    data["treatment"] = np.concatenate([rng.permutation(list("ABCD")) for _ in range(6)])[plot]
    data["y"] = rng.poisson(np.exp(1 + rng.normal(0, 0.4, 24)[plot]))
    fit = counts("y ~ C(block) + treatment", data, **PLAIN)
    call, mended = follow(failed(fit)["unmodelled_dependence"], data)
    assert "(1|block:treatment)" in call and "unmodelled_dependence" not in failed(mended)
    assert mended.wald("treatment")["df_den"] < 25


def test_the_bayesian_fit_and_the_comparison_get_the_checks():
    data = dispersed()
    bayes = qb.fit_bayes("y ~ x", data, coords=XY, family="poisson", method="ep", seed=1)
    assert 'se="robust"' in failed(bayes)["variance_function"].remedy
    both = qb.compare(counts("y ~ x", data, se="robust"), bayes)
    assert "Bayes variance_function" in both.summary()["verdict"].iloc[1]
    assert "QL variance_function" not in both.summary()["verdict"].iloc[1]


@pytest.mark.parametrize(
    ("formula", "expected"),
    [
        ("y ~ z + zz", "y ~ s(z) + zz"),
        ("y~zz+z", "y~zz+s(z)"),
        ("y ~ (1 + z + w|g) + z", "y ~ (1 + z + w|g) + s(z)"),
        ("y ~ (z + w)", "y ~ (z + w) - z + s(z)"),
    ],
)
def test_a_term_is_replaced_only_where_it_stands_alone(formula, expected):
    assert replacing(formula, "z", "s(z)") == expected
