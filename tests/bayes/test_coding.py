"""Codings of one model give one prior, one test and one set of means."""

import numpy as np
import pandas as pd
import preliz as pz
import pytest
from bayes.made_up import describe
from helpers import XY
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.bayes.priors import Priors, make_priors

CODINGS = [
    ["f + x", "C(f, Treatment('c')) + x", "C(f, Sum) + I(3 * x + 2000)", "0 + x + f"],
    ["f + g", "0 + f + g", "0 + g + C(f, Helmert)", "C(f, Poly) + flag"],
    ["f * x", "f / x", "0 + f + f:x", "C(f, Treatment('b')) * I(x + 1e5)"],
    ["f * g", "0 + f:g", "g / f", "f * flag", "C(f, Sum) * I(1 - flag)"],
    ["g * bs(x, df=4)", "0 + g + g:bs(x, df=4)"],
    ["f:x", "x + C(f, Sum):x"],
]


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(3)
    table = pd.DataFrame(rng.uniform(0, 10, (90, 2)), columns=XY)
    table["f"] = rng.choice(list("abcd"), 90, p=[0.4, 0.2, 0.2, 0.2])
    table["flag"] = rng.binomial(1, 0.6, 90)
    table["g"] = np.where(table.flag, "wet", "dry")
    return table.assign(x=rng.normal(5, 2, 90), o=rng.normal(9, 1, 90), y=rng.poisson(6, 90))


def normal_prior(model, given=None):
    """The mean of the coefficients, and a root of their covariance."""
    priors = make_priors(model, given)
    to_beta = np.linalg.inv(priors.to_stated(model.design))
    assert np.linalg.det(to_beta) == pytest.approx(1)
    mean, sd = np.array([[p.mu, p.sigma] for p in priors.coefficients.values()], dtype=float).T
    return to_beta @ mean, to_beta * sd


@pytest.mark.parametrize("codings", CODINGS, ids=lambda codings: codings[0])
def test_codings_give_the_linear_predictor_one_prior(frame, codings):
    moments = []
    for terms in codings:
        model = describe(f"y ~ {terms}", frame, family="poisson", offset="o")
        mean, root = (model.design.X @ part for part in normal_prior(model))
        moments.append(np.column_stack([mean, root @ root.T]))
    assert_allclose(moments[0][:, 0], -frame.o.mean())
    for other in moments[1:]:
        assert_allclose(other, moments[0], atol=1e-5)


def test_numbers_and_two_levels_have_independent_priors_scaled_to_a_step(frame):
    model = describe("y ~ g + x", frame, family="poisson")
    priors = make_priors(model, None)
    assert_allclose(
        [p.sigma for p in priors.coefficients.values()], [4, 1.5, 1.5 / frame.x.std(ddof=0)]
    )
    centring = [[1, frame.flag.mean(), frame.x.mean()], [0, 1, 0], [0, 0, 1]]
    assert_allclose(priors.to_stated(model.design), centring)


def test_any_two_levels_differ_alike_and_a_given_prior_leaves_the_others(frame):
    model = describe("y ~ f", frame, family="poisson")
    root = normal_prior(model)[1][1:]
    assert_allclose(root @ root.T, 1.5**2 * (np.eye(3) + 1) / 2)
    table = make_priors(model, None).table("")
    assert list(table.loc["f[T.d]", ["prior", "note"]]) == ["Normal(mu=0, sigma=1.5)", "correlated"]
    root = normal_prior(model, {"f[T.b]": pz.Normal(1, 0.1)})[1][1:]
    assert_allclose(root @ root.T, [[0.01, 0, 0], [0, 2.25, 1.125], [0, 1.125, 2.25]], atol=1e-12)


def test_a_file_with_independent_priors_keeps_them(frame):
    model = describe("y ~ f", frame, family="poisson")
    stored = make_priors(model, None).to_dict()
    assert "correlated" in set(Priors.from_dict(stored, model).table("")["note"])
    del stored["centring"], stored["decorrelating"]
    matrix = Priors.from_dict(stored, model).to_stated(model.design)
    assert_allclose(matrix, np.vstack([model.design.X.mean(axis=0), np.eye(4)[1:]]))


@pytest.mark.parametrize("factor", ["f", "g"])
def test_without_an_intercept_the_joint_test_asks_whether_the_levels_differ(frame, factor):
    options = {"coords": XY, "family": "poisson", "correlation": qb.Independent()}
    usual, cells = (qb.fit_ql(f"y ~ {k} + {factor} + x", frame, **options) for k in (1, 0))
    assert_allclose(cells.wald(factor), usual.wald(factor), rtol=1e-4)
    assert cells.wald(f"{factor} = 0")["df_num"] == frame[factor].nunique()
    assert cells.wald("x")["p"] == pytest.approx(usual.wald("x")["p"], rel=1e-4)
