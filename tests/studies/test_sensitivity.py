import preliz as pz
import pytest
from helpers import QUICK
from numpy.testing import assert_allclose

import qlbayes as qb

HERE = {"progress": False, "workers": 1}


def test_ql_sensitivity_is_refitting(woods, ql, threads):
    result = qb.sensitivity(ql, range=[1, 2, 4], nugget=[0, 0.5], client=threads, progress=False)
    cell = result.sel(term="hickory", nugget=0)

    def refit(reach):
        model = qb.Exponential(range=reach, nugget=0)
        return qb.fit_ql("maple ~ hickory", woods, correlation=model).summary().loc["hickory"]

    assert cell["estimate"].sel(range=2) == pytest.approx(refit(2)["estimate"])
    assert refit(float(cell["tipping_range"]))["p"] == pytest.approx(0.05, abs=1e-3)
    assert "nugget = 0.0" in set(result.qb.tipping_points()["given"]) and result.qb.plot().axes


def test_invalid_combinations_are_recorded_and_bad_values_refused(ql):
    with pytest.warns(qb.FitWarning, match="positive definite"):
        result = qb.sensitivity(
            ql, p=[1, 2], family=["exponential", "matern"], method=["lin-clayton"], **HERE
        )
    assert (result["failure"] != "").values.ravel().tolist() == [False, True, False, False]
    assert result["p"].dims == ("term", "metric", "family", "method")
    for bad in ({"range": [-1]}, {"rnage": [1]}, {"family": ["gauss"]}, {"nugget": []}):
        with pytest.raises(qb.DataError):
            qb.sensitivity(ql, **bad)


def test_grid_resolution(woods):
    options = {"correlation": qb.Exponential(range=1.091), "method": "lin-clayton"}
    result = qb.sensitivity(
        qb.fit_ql("maple ~ hickory", woods, **options), shape=[16, 24, 32], **HERE
    )
    wald = (result["estimate"] / result["se"]).sel(term="hickory") ** 2
    assert_allclose(wald, [0.05, 5.4, 10.0], atol=0.06)
    with pytest.raises(qb.DataError, match="unchanged"):
        qb.sensitivity(qb.fit_ql("maple ~ hickory", woods.isel(col=slice(12))), shape=[16])


@pytest.mark.slow
def test_power_scaling_agrees_with_a_refit():
    data = qb.simulate(size=9, effect=2, seed=3)
    fit = qb.fit_bayes("y ~ x", data, priors={"x": pz.Normal(0, 0.7)}, **QUICK | {"draws": 2000})
    scaled = qb.sensitivity(fit, power=[0.02, 1, 2, 200]).sel(term="x", prior="beta[x]")
    refit = qb.sensitivity(fit, x=[pz.Normal(0, 0.7 / 2**0.5)], progress=False).sel(term="x")
    assert scaled["estimate"].sel(power=2) == pytest.approx(refit["estimate"].item(), abs=0.04)
    assert scaled["estimate"].sel(power=1) == pytest.approx(fit.summary().loc["x", "mean"])
    assert scaled["estimate"].sel(power=1) > refit["estimate"].item() + 0.1
    assert scaled["reliable"].values.tolist()[1:] == [True, True, False]


def test_angle_link_and_formula_are_refits():
    data = qb.simulate(size=10, effect=1, random_sd={"block": 1}, seed=1)
    fit = qb.fit_ql(data.formula, data)
    result = qb.sensitivity(fit, angle=[30], link=["logit", "probit"], formula=["y ~ x"], **HERE)
    turned = qb.Exponential(range=(None, None), angle=30)
    expected = qb.fit_ql("y ~ x", data, link="probit", correlation=turned).summary()
    assert_allclose(result["se"].sel(link="probit").squeeze(), expected["se"])
    with pytest.raises(qb.DataError, match="does not take the link"):
        qb.sensitivity(fit, link=["log"])
