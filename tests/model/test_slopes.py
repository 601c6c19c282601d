"""Random slopes. tests/ql/test_families.py holds them to lme4 on the sleep study."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.formula.api import mixedlm

import qlbayes as qb
from qlbayes.linalg.plan import Plan
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import Model

GAUSSIAN = {"correlation": qb.Independent(), "family": "gaussian"}
COLUMNS = ["estimate", "se", "df"]


def survey(levels=25, size=10, seed=0):
    rng = np.random.default_rng(seed)
    g = np.repeat(np.arange(levels), size)
    x, z = rng.normal(1, 1, (2, len(g)))
    u = rng.normal(size=(levels, 3)) @ [[1, 0.4, 0], [0, 0.6, -0.2], [0, 0, 0.5]]
    y = 1 + u[g, 0] + (0.5 + u[g, 1]) * x + u[g, 2] * z + rng.normal(0, 0.7, len(g))
    return pd.DataFrame({"g": g, "x": x, "z": z, "y": y, "level_mean": np.sin(g)})


def test_three_correlated_coefficients_as_statsmodels_has_them():
    frame = survey()
    fit = qb.fit_ql("y ~ x + z + (x + z|g)", frame, **GAUSSIAN)
    theirs = mixedlm("y ~ x + z", frame, groups="g", re_formula="~x + z").fit()
    sds = np.sqrt(np.diag(theirs.cov_re))
    assert_allclose(fit.params, theirs.fe_params, atol=1e-3)
    assert_allclose(fit.core.sizes(0.95)["sd"], sds, rtol=0.01)
    ours = fit.correlation_summary().filter(like="correlation[", axis=0)["estimate"]
    correlations = theirs.cov_re.to_numpy() / np.outer(sds, sds)
    assert_allclose(ours, correlations[np.tril_indices(3, -1)], atol=0.01)


def test_the_covariates_origin_and_units_do_not_matter():
    frame = survey()
    first = qb.fit_ql("y ~ x + (x|g)", frame, **GAUSSIAN)
    second = qb.fit_ql("y ~ x + (x|g)", frame.assign(x=2020 + 10 * frame["x"]), **GAUSSIAN)
    expected = first.summary().loc["x", COLUMNS] / [10, 10, 1]
    assert_allclose(second.summary().loc["x", COLUMNS], expected, rtol=1e-4)
    assert "taken at the mean" in repr(second) and "taken at" not in repr(first)


def test_a_double_bar_is_separate_terms():
    first, second = (
        qb.fit_ql(f"y ~ x + {terms}", survey(), **GAUSSIAN)
        for terms in ("(x||g)", "(1|g) + (0 + x|g)")
    )
    assert_allclose(first.summary(), second.summary())
    assert list(first.core.sizes(0.95).index) == ["g", "x|g"]


def test_thousands_of_levels_take_a_sparse_factor_with_the_same_answer():
    frame = survey(levels=200, size=4)
    sparse = qb.fit_ql("y ~ x + (x|g)", frame, **GAUSSIAN)
    dense = qb.fit_ql("y ~ x + (x|g)", frame, solver=Plan(dense_rank=10**6), **GAUSSIAN)
    assert_allclose(sparse.summary()[COLUMNS], dense.summary()[COLUMNS], rtol=1e-4)


def test_the_prior_of_the_correlations_is_lkj():
    """Under LKJ(2), each correlation of three variables is a stretched Beta(5/2, 5/2)."""
    roles = Roles(family="gaussian").under(qb.Independent(), survey(), None)
    (term,) = Model(make_design("y ~ (x + z|g)", survey(), None, roles), qb.Independent()).effects
    rng = np.random.default_rng(0)
    values = {p.name: 2 * rng.beta(*p.prior.arguments[:2], 20_000) - 1 for p in term.parameters}
    _, second, third = term.correlation_factor(values)
    for correlation in (second[0], second[0] * third[0] + second[1] * third[1]):
        assert stats.kstest(correlation, stats.beta(2.5, 2.5, -1, 2).cdf).pvalue > 0.001


def test_a_slope_of_counts_bends_the_marginal_mean():
    """Each row has its own latent variance v, and its mean is exp(eta + v / 2)."""
    frame = survey().assign(y=lambda d: np.random.default_rng(1).poisson(np.exp(d["y"] / 4)))
    options = {"correlation": qb.Independent(), "family": "poisson", "method": "ep", "seed": 1}
    fit = qb.fit_bayes("y ~ x + (0 + x|g)", frame, **options)
    draws = fit.to_arviz(draws="all")["posterior"]
    beta, sd = draws["beta"].values.reshape(-1, 2), draws["sd[x|g]"].values.ravel()
    at = np.array([0.0, 3.0])
    expected = np.exp(beta[:, :1] + beta[:, 1:] * at + (sd[:, None] * at) ** 2 / 2).mean(axis=0)
    predicted = fit.predict(pd.DataFrame({"x": at}), kind="population")["expected_count"]
    assert_allclose(predicted, expected, rtol=0.01)


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        ("(level_mean|g)", "one value in each level"),
        ("(x|g) + (1|g)", "cannot be told apart"),
        ("(x + I(2 * x)|g)", "collinear"),
        ("(s(x)|g)", "cannot vary by level"),
        ("C(g) + (x|g)", r"confounded with C\(g\)"),
        ("(poly(x, 9)|g)", "250 random coefficients for 250"),
    ],
)
def test_slopes_that_the_data_cannot_show_are_refused(terms, message):
    with pytest.raises(qb.DataError, match=message):
        qb.fit_ql(f"y ~ x + {terms}", survey(), **GAUSSIAN)
