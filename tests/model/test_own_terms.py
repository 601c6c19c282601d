"""A term and a correlation that are defined outside the package, held to dense algebra.

The outcome is Gaussian, so QL is generalised least squares and a local prediction is kriging.
"""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from helpers import XY, with_intercept
from numpy.testing import assert_allclose
from scipy import optimize, stats

from qlbayes.bayes.priors import make_priors
from qlbayes.bayes.pymc_model import pymc_model_of
from qlbayes.model.design import Roles, make_design
from qlbayes.model.model import EFFECT_KINDS, Model
from qlbayes.model.terms.term import RandomEffect
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit
from qlbayes.spatial.correlation import Correlation


@dataclass(frozen=True, repr=False)
class Cauchy(Correlation):
    def _shape(self):
        return cauchy


def cauchy(h):
    return 1 / (1 + h**2)


def waves(row):
    return np.column_stack([np.sin(row), 2 * np.cos(row)])


@dataclass(frozen=True, eq=False)
class Furrows(RandomEffect):
    """Each column of the lattice has its own wave along the rows, with one SD for both parts."""

    @classmethod
    def wanted_by(cls, design, has_field):
        return [cls("furrow", design.sites.xy[design.site, 0].astype(int), design)]

    def columns(self, targets=None):
        xy = self.design.sites.xy[self.design.site] if targets is None else targets.xy
        return waves(xy[:, 1])

    @property
    def column_components(self):
        return [self.name] * 2

    def find(self, targets):
        return np.where(targets.xy[:, 0] < self.count, targets.xy[:, 0], -1).astype(int)


def covariance(a, b, reach, field, furrow):
    distance = np.hypot(*(a[list(XY)].to_numpy()[:, None] - b[list(XY)].to_numpy()).T).T
    same = a["col"].to_numpy()[:, None] == b["col"].to_numpy()
    return field * cauchy(distance / reach) + furrow * same * (waves(a["row"]) @ waves(b["row"]).T)


def survey():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(np.indices((10, 10)).reshape(2, -1).T * 1.0, columns=XY)
    frame["x"] = rng.normal(size=100)
    total = covariance(frame, frame, 2.5, 1, 0.2) + 0.3 * np.eye(100)
    return frame.assign(y=3 + frame["x"] + np.linalg.cholesky(total) @ rng.normal(size=100))


DATA = survey()
X, Y = with_intercept(DATA["x"]), DATA["y"].to_numpy()
DESIGN = make_design("y ~ x", DATA, XY, Roles(family="gaussian"))
MODEL = Model(DESIGN, Cauchy(), (*EFFECT_KINDS, Furrows))


def gls(reach, field, furrow, noise):
    """Twice the negative restricted log likelihood, the estimate, its covariance, and V."""
    V = covariance(DATA, DATA, reach, field, furrow) + noise * np.eye(100)
    information = X.T @ np.linalg.solve(V, X)
    beta = np.linalg.solve(information, X.T @ np.linalg.solve(V, Y))
    left = Y - X @ beta
    loss = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
    return loss + left @ np.linalg.solve(V, left), beta, np.linalg.inv(information), V


@pytest.fixture(scope="module")
def fit():
    return QLFit(QLCore.fit(MODEL, "reml", 0.95))


@pytest.fixture(scope="module")
def best():
    return np.exp(optimize.minimize(lambda t: gls(*np.exp(t))[0], np.log([2.5, 1, 0.2, 0.3])).x)


def test_ql_is_restricted_maximum_likelihood(fit, best):
    _, beta, variance, _ = gls(*best)
    inference = fit.core.inference
    assert_allclose(fit.params, beta, atol=0.01 * np.sqrt(variance.diagonal().min()))
    assert_allclose(inference.back @ inference.plug_in @ inference.back.T, variance, rtol=0.02)
    assert fit.correlation.range == pytest.approx(best[0], rel=0.01)
    assert_allclose(fit.core.sizes(0.95).loc[["field", "furrow"], "sd"] ** 2, best[1:3], rtol=0.01)


def test_a_local_prediction_is_kriging(fit, best):
    new = pd.DataFrame({"col": [2.0, 7, 12], "row": [3.5, 11, 4], "x": [0, 1, -1]})
    _, beta, variance, V = gls(*best)
    between = covariance(new, DATA, *best[:3])
    weights = np.linalg.solve(V, between.T).T
    unexplained = with_intercept(new["x"]) - weights @ X
    errors = covariance(new, new, *best[:3]) - weights @ between.T
    errors += unexplained @ variance @ unexplained.T
    predicted = fit.predict(new)
    mean = predicted[DESIGN.family.words.mean_column]
    assert_allclose(mean, with_intercept(new["x"]) @ beta + weights @ (Y - X @ beta), atol=0.005)
    assert_allclose(predicted["sd"], np.sqrt(errors.diagonal()), rtol=0.01)


def test_the_pymc_model_has_the_same_covariance():
    rng = np.random.default_rng(1)
    field, furrows = rng.normal(size=100), rng.normal(size=(10, 2))
    model = pymc_model_of(MODEL, make_priors(MODEL, None))
    given = {"field_sd": 1.2, "range": 0.8, "sd[furrow]": 0.5, "sigma": 0.6}
    given |= {"beta": np.array([3.0, 1.0]), "field": field, "effect[furrow]": furrows}
    values = {model[name]: value for name, value in given.items()}

    def log_density(name, value):
        expression = pm.logp(model[name], value).sum()
        return expression.eval(values, on_unused_input="ignore", mode="FAST_COMPILE")

    rows = DATA.sort_values(list(XY))  # as the design has them
    of_field = stats.multivariate_normal(cov=covariance(rows, rows, 0.8, 1.2**2, 0))
    assert log_density("field", field) == pytest.approx(of_field.logpdf(field), rel=1e-5)
    of_furrows = stats.norm.logpdf(furrows, scale=0.5).sum()
    assert log_density("effect[furrow]", furrows) == pytest.approx(of_furrows)
    eta = 3 + rows["x"] + field + np.sum(waves(rows["row"]) * furrows[rows["col"].astype(int)], 1)
    of_outcomes = stats.norm.logpdf(rows["y"], eta, 0.6).sum()
    assert log_density("y", rows["y"].to_numpy()) == pytest.approx(of_outcomes)
