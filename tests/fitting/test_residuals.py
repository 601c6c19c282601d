import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import XY, table
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb
from qlbayes import ep
from qlbayes.ep.skewed_draw import draw_eta
from qlbayes.fitting.envelopes import EnvelopeTests
from qlbayes.fitting.residuals import normal_scores
from qlbayes.model.design import Roles, make_design
from qlbayes.model.families import find_family
from qlbayes.model.model import Model

NO_FIELD = {"correlation": qb.Independent()}


@pytest.mark.parametrize(
    ("name", "trials"),
    [("binomial", 7), ("poisson", 1), ("negative-binomial", 1), ("gaussian", 1)],
)
def test_scores_about_the_truth_are_standard_normal(name, trials):
    rng = np.random.default_rng(0)
    family, eta, trials = find_family(name), rng.normal(size=20_000), np.full(20_000, trials)
    z = normal_scores(family, family.draw(trials, eta, rng), trials, eta, rng)
    assert stats.kstest(z, "norm").statistic < 0.012


def test_an_outlier_keeps_its_size():
    one, rng = np.ones(1), np.random.default_rng(0)
    (z,) = normal_scores(find_family("poisson"), 60 * one, one, 0 * one, rng)
    assert stats.norm.isf(stats.poisson.sf(59, 1)) < z < stats.norm.isf(stats.poisson.sf(60, 1))


def test_a_draw_from_ep_has_the_skewness_of_a_count_of_zero():
    counts = np.append(np.zeros(399), 1)
    frame = pd.DataFrame({"y": counts, "row": np.arange(400), "x": 1.0})
    roles = Roles(family="poisson").under(qb.Independent(), frame, None)
    model = Model(make_design("y ~ (1|row)", frame, None, roles), qb.Independent())
    at_zero = ep.NormalPrior(np.zeros(1), 1e8 * np.eye(1))
    fit = ep.propagate(ep.Problem.of(model), model.family, model.priors({"sd[row]": 3}), at_zero)
    terms, rng = {term.name: term.Z for term in model.terms}, np.random.default_rng(0)
    draws = np.array([draw_eta(model.design, terms, model.family, fit, rng) for _ in range(20)])
    eta = np.linspace(-15, 5, 4001)
    exact = special.softmax(-(eta**2) / 18 - np.exp(eta)).cumsum()
    zeros = draws[:, model.design.y == 0].ravel()
    assert stats.kstest(zeros, lambda x: np.interp(x, eta, exact)).statistic < 0.015


def test_pearson_and_response_residuals_are_those_of_a_glm():
    frame = table(qb.simulate(size=8, scattered=True, trials=(2, 9), covariate="smooth", seed=1))
    frame.loc[5, "x"] = np.nan
    fit = qb.fit_ql("y ~ x", frame, coords=XY, trials="n", **NO_FIELD)
    used = frame.dropna()
    outcomes = np.column_stack([used["y"], used["n"] - used["y"]])
    glm = sm.GLM(outcomes, sm.add_constant(used["x"]), sm.families.Binomial()).fit()
    assert np.isnan(fit.residuals(seed=1)[5])
    assert_allclose(np.delete(fit.residuals("pearson").values, 5), glm.resid_pearson, atol=1e-5)
    response = used["y"] / used["n"] - glm.fittedvalues
    assert_allclose(np.delete(fit.residuals("response").values, 5), response, atol=1e-6)


def test_the_field_is_gone_from_quantile_residuals(ql, bayes, tmp_path):
    def with_neighbour(residuals):
        return np.corrcoef(residuals.values[1:].ravel(), residuals.values[:-1].ravel())[0, 1]

    assert with_neighbour(ql.residuals("pearson")) > 0.25
    for fit in (ql, bayes):
        residuals = fit.residuals(seed=1)
        assert abs(with_neighbour(residuals)) < 0.12 and 0.9 < residuals.std() < 1.1
        assert residuals.equals(fit.check_residuals(seed=1).residuals)
        assert not residuals.equals(fit.residuals(seed=2))
    ql.save(tmp_path / "fit.nc")
    assert_allclose(qb.load(tmp_path / "fit.nc").residuals(seed=1), ql.residuals(seed=1), atol=1e-4)
    assert ql.residuals(seed=1).qb.plot().axes


def test_the_correlogram_is_morans_i():
    frame = table(qb.simulate(size=7, seed=1))
    design = make_design("y ~ 1", frame, XY, Roles())
    rng = np.random.default_rng(0)
    z = rng.normal(size=49)
    curve = EnvelopeTests(z, 0.95, rng).correlogram(design).curve
    xy = design.sites.xy[design.site]
    adjacent = np.abs(xy[:, None] - xy).max(axis=-1) == 1
    assert curve["observed"][0] == pytest.approx(np.outer(*[stats.zscore(z)] * 2)[adjacent].mean())


def test_the_quantile_envelope_has_its_size_and_agrees_with_its_test():
    rng = np.random.default_rng(0)
    tests = [EnvelopeTests(rng.normal(size=60), 0.8, rng).normality() for _ in range(300)]
    rejected = np.array([test.p <= 0.2 for test in tests])
    left = [not c["observed"].between(c["lower"], c["upper"]).all() for c, _ in tests]
    assert rejected.mean() == pytest.approx(0.2, abs=0.06)
    assert np.mean(rejected == left) > 0.99


def failed(checks):
    table = checks.summary()
    return set(table.index[~table["passed"]])


def test_each_misfit_is_named():
    frame = table(qb.simulate(size=14, family="poisson", intercept=1.5, field_sd=0.8, seed=3))
    rng = np.random.default_rng(3)
    frame["z"] = rng.normal(size=len(frame))
    frame["curved"] = rng.poisson(np.exp(2 - 0.4 * frame["z"] ** 2))
    frame["clumped"] = rng.negative_binomial(1, 0.2, len(frame))
    options = {"coords": XY, "family": "poisson"}

    def check(formula, **more):
        return qb.fit_ql(formula, frame, **options, **NO_FIELD).check_residuals(seed=1, **more)

    assert "correlogram" in failed(check("y ~ 1"))
    assert failed(check("clumped ~ 1")) == {"distribution"}
    assert "Try s(z)." in repr(check("curved ~ z"))
    assert "against z" in failed(check("curved ~ 1", against="z", data=frame))
    assert not failed(check("curved ~ z + I(z**2)"))
    assert not failed(qb.fit_ql("y ~ 1", frame, **options).check_residuals(seed=1))
    with pytest.raises(qb.DataError, match="as data="):
        check("curved ~ 1", against="z")
    with pytest.raises(qb.DataError, match="the rows that were fitted"):
        check("curved ~ 1", against="z", data=frame.assign(curved=frame["y"]))
    with pytest.raises(qb.DataError, match="single yes/no outcomes"):
        check("y ~ 1").plot("calibration")


def test_every_plot(ql):
    checks = ql.check_residuals(against="col", seed=1)
    titles = [ax.get_title().split(" (")[0] for ax in checks.plot().axes]
    trends = ["Mean residual"] * 3
    assert titles == ["Quantile-quantile", *trends, "Correlogram", "Calibration", "residual"]
    assert [ax.get_xlabel() for ax in checks.plot("columns", terms="col").axes] == ["col"]
