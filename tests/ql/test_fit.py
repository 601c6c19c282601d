import json
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
import statsmodels.formula.api as smf
from helpers import (
    SHARED,
    XY,
    dense_ql,
    expanded,
    exponential,
    external,
    shared,
    table,
    with_intercept,
)
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb

PAPER = {"method": "lin-clayton"}


@external
@pytest.mark.parametrize("number", range(7))
def test_reference_fits(number):
    case = json.loads((SHARED / "reference-ql.json").read_text())[number]
    frame = pd.read_csv(SHARED / case["file"])
    frame = frame.query(case["query"]) if case["query"] else frame
    model = qb.Exponential(range=case["range"], nugget=case["nugget"], p=case["p"])
    fit = qb.fit_ql(case["formula"], frame, coords=case["coords"], correlation=model, **PAPER)
    assert fit.n_obs == case["n"]
    for column in ("estimate", "se"):
        assert (abs(fit.summary()[column] - case[column]) / case["se"]).max() < 1e-5


@external
def test_published_pepper_fit():
    rows = "field == 'F2' and 3 <= row <= 18 and 3 <= quadrat <= 18 and not water > 25"
    options = {"coords": ("quadrat", "row"), "correlation": qb.Independent(), **PAPER}
    fit = qb.fit_ql("disease ~ water + leaf", shared("pepper").query(rows), **options)
    assert fit.n_obs == 253
    assert_allclose(fit.summary()["estimate"], [-9.1019623, 0.7059993, 0.4603931], atol=1e-6)


@external
def test_endive_has_a_range_for_each_axis():
    model = qb.Exponential(range=(None, None))
    fit = qb.fit_ql("disease ~ 1", shared("endive"), coords=XY, correlation=model)
    assert list(fit.correlation_summary().index[:2]) == ["range[col]", "range[row]"]
    assert fit.check().loc["range", "passed"]


def test_independence_is_statsmodels_glm():
    frame = table(qb.simulate(size=10, trials=(1, 9), covariate="smooth", effect=1, seed=2))
    frame = frame.assign(kind=np.resize(list("abc"), 100), shift=frame["row"] / 10)
    right = "x * kind + np.log(col) + I(row**2)"
    options = {"trials": "n", "offset": "shift", "correlation": qb.Independent(), **PAPER}
    ours = qb.fit_ql(f"y ~ {right}", frame, coords=XY, **options).summary()
    theirs = smf.glm(
        f"y + I(n - y) ~ {right}", frame, family=sm.families.Binomial(), offset=frame["shift"]
    ).fit(tol=1e-12)
    theirs = pd.DataFrame({"estimate": theirs.params, "se": theirs.bse, "p": theirs.pvalues})
    theirs = theirs.rename(index={"I(row ** 2)": ours.index[ours.index.str.startswith("I(")][0]})
    assert_allclose(ours[["estimate", "se", "p"]], theirs.loc[ours.index], rtol=1e-5)


@pytest.mark.parametrize("p", [1, 1.5, 2, np.inf])
@pytest.mark.parametrize("nugget", [0, 0.4])
def test_fixed_correlation_is_the_dense_iteration(p, nugget):
    frame = table(qb.simulate(size=(12, 9), effect=1, seed=3))
    frame["col"] *= 1.5  # cells that are not square
    model = qb.Exponential(range=(2, 1), nugget=nugget, p=p)
    fit = qb.fit_ql("y ~ x", frame, coords=XY, correlation=model, **PAPER)
    beta, inverse = dense_ql(
        with_intercept(frame.x), frame.y, exponential(frame, [2, 1], nugget, p)
    )
    assert_allclose(fit.summary()["estimate"], beta, atol=1e-7)
    assert_allclose(fit.covariance, inverse, rtol=1e-6)
    assert fit.wald("x = 0")["statistic"] == pytest.approx(beta[1] ** 2 / inverse[1, 1], rel=1e-5)


def test_groups_are_block_diagonal():
    frame = pd.concat([table(qb.simulate(size=8, seed=k)).assign(field=f"F{k}") for k in range(3)])
    R = exponential(frame, 2, 0.3) * (frame.field.to_numpy()[:, None] == frame.field.to_numpy())
    beta = dense_ql(with_intercept(frame.x), frame.y.to_numpy(), R)[0]
    options = {"coords": XY, "groups": "field", "correlation": qb.Exponential(range=2, nugget=0.3)}
    apart = frame.assign(col=frame.col + 1000.37 * frame.field.str[1].astype(int))
    for data in (frame, apart, frame.set_index(["field", "row", "col"]).to_xarray()):
        assert_allclose(qb.fit_ql("y ~ x", data, **options).summary()["estimate"], beta, atol=1e-7)


def test_lansing_is_near_glmmpql(ql):
    row = ql.summary().loc["hickory"]
    assert row["estimate"] == pytest.approx(-0.305, abs=0.02)
    assert row["se"] == pytest.approx(0.162, abs=0.005)
    assert row["p"] == pytest.approx(2 * stats.t.sf(abs(row["statistic"]), row["df"]))


@pytest.mark.parametrize("model", [None, qb.Exponential(range=2, nugget=0.7)])
def test_binomial_rows_are_repeated_rows(model):
    frame = table(qb.simulate(size=7, trials=(1, 8), effect=1, seed=4))
    counted = qb.fit_ql("y ~ x", frame, coords=XY, trials="n", correlation=model)
    rows = expanded(frame)
    repeated = qb.fit_ql("y ~ x", rows, coords=XY, correlation=model)
    assert_allclose(counted.summary(), repeated.summary(), rtol=1e-5)
    assert "Repeated sites" in repr(repeated)
    if model is None:  # an estimated correlation follows the mean; see test_reml.py
        return
    R = repeated.correlation(*(rows[c].to_numpy()[:, None] - rows[c].to_numpy() for c in XY))
    np.fill_diagonal(R, 1)
    beta = dense_ql(with_intercept(rows.x), rows.y, R)[0]
    assert_allclose(counted.summary()["estimate"], beta, atol=1e-6)


def test_site_level_noise_is_told_from_the_field():
    truth = qb.Exponential(range=4, nugget=0.5)
    data = qb.simulate(size=20, correlation=truth, trials=30, field_sd=1, seed=5)
    found = qb.fit_ql("y ~ x", data, trials="n").correlation
    shared_part = found.nugget * found.site_share
    assert 0.3 < shared_part / (shared_part + 1 - found.nugget) < 0.7


def test_one_unlikely_outcome_does_not_set_the_dispersion():
    meuse = qb.datasets.load("meuse")
    fit = qb.fit_ql(meuse.formula, meuse)
    plain = smf.logit(meuse.formula, meuse.to_dataframe()).fit(disp=0)
    assert np.mean(plain.resid_pearson**2) > 5
    assert 0.7 < fit.dispersion < 1.5 and "Outliers" in repr(fit)
    assert_allclose(fit.summary()["se"], plain.bse, rtol=0.5)


def test_wald_hypotheses(woods):
    options = {"correlation": qb.Exponential(range=2, nugget=0.5), **PAPER}
    fit = qb.fit_ql("maple ~ hickory * redoak", woods, **options)
    b, V = fit.summary()["estimate"].to_numpy(), fit.covariance.to_numpy()
    L = np.array([[0, 1, -2, 0], [0, 0, 0, 1]])
    gap = L @ b - [-0.5, 1e-3]
    test = fit.wald("hickory - 2 * redoak = -0.5, hickory:redoak = 1e-3")
    assert test["statistic"] == pytest.approx(gap @ np.linalg.solve(L @ V @ L.T, gap))
    assert test["p"] == pytest.approx(stats.chi2.sf(test["statistic"], 2))
    assert fit.wald("hickory = redoak")["estimate"] == pytest.approx(b[1] - b[2])
    assert fit.odds_ratios().loc["hickory", "odds_ratio"] == pytest.approx(np.exp(b[1]))
    for bad, message in [
        ("hickry = 0", "hickory"),
        ("hickory * redoak = 0", "linear"),
        ("hickory = 0, hickory = 1", "contradicts"),
    ]:
        with pytest.raises(qb.DataError, match=message):
            fit.wald(bad)


def test_joint_test_of_a_factor_ignores_its_reference_level():
    data = qb.simulate(seed=1)
    data["kind"] = data["y"].dims, np.resize(list("abc"), (16, 16))
    first = qb.fit_ql("y ~ kind", data).wald("kind")
    other = qb.fit_ql("y ~ C(kind, contr.treatment('c'))", data)
    second = other.wald(np.eye(3)[1:])
    assert first["df_num"] == 2
    assert_allclose(first, second, rtol=1e-4)
    assert "= c" in repr(other)


def test_subsampling_is_the_bartlett_sandwich(woods):
    fit = qb.fit_ql("maple ~ hickory", woods, correlation=qb.Independent())
    frame = table(woods)
    X = with_intercept(frame.hickory)
    mean = special.expit(X @ fit.summary()["estimate"].to_numpy())
    influence = (
        X
        * (frame.maple.to_numpy() - mean)[:, None]
        @ np.linalg.inv(X.T @ (X * (mean * (1 - mean))[:, None]))
    )
    K = np.prod(
        [
            np.maximum(1 - abs(frame[c].to_numpy()[:, None] - frame[c].to_numpy()) / 6, 0)
            for c in XY
        ],
        0,
    )
    expected = np.sqrt(np.diag(influence.T @ K @ influence) / (1 - K.mean()))
    assert_allclose(fit.subsample(window=6)["se"], expected, rtol=1e-6)
    with pytest.raises(qb.DataError, match="half the study area"):
        fit.subsample(window=20)


def test_separation_names_the_term(woods):
    data = woods.assign(rare=woods["maple"] * woods["misc"])
    with pytest.raises(qb.FitError, match="Separation: rare predicts"):
        qb.fit_ql("maple ~ hickory + rare + redoak", data)


def test_no_root_is_an_error(woods):
    with pytest.raises(qb.FitError, match="did not converge"):
        qb.fit_ql("misc ~ hickory + maple", woods, correlation=qb.Exponential(range=30, nugget=0))


def failed(fit):
    checks = fit.check()
    return set(checks.index[~checks["passed"]])


def test_each_check_can_fail(woods, ql):
    assert failed(ql) == {"scale_dependence"}
    assert failed(qb.fit_ql("maple ~ hickory", woods, correlation=qb.Independent())) == {
        "residual_correlation",
        "scale_dependence",
    }
    with pytest.warns(qb.FitWarning, match="beyond the study area"):
        long = qb.fit_ql("maple ~ hickory", woods, correlation=qb.Exponential(range=50, nugget=0.5))
    assert {"range", "effective_df"} <= failed(long)
    assert "spatial_confounding" in failed(qb.fit_ql("maple ~ col", woods))
    checkered = woods.assign(maple=(woods["col"] + woods["row"]) % 2)
    assert "residual_correlation" in failed(qb.fit_ql("maple ~ hickory", checkered))
    noisy = qb.simulate(correlation=qb.Exponential(range=1, nugget=1), trials=20, seed=1)
    assert "residual_correlation" in failed(
        qb.fit_ql("y ~ x", noisy, trials="n", correlation=qb.Independent())
    )


def test_ql_never_imports_pymc():
    code = (
        "import sys, qlbayes as qb;"
        "fit = qb.fit_ql('maple ~ hickory', qb.datasets.load('lansing'));"
        "print(fit); fit.predict(); fit.save('f.nc'); qb.load('f.nc').plot();"
        "assert not {'pymc', 'pytensor'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)
