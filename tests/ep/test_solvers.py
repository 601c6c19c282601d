"""The sparse and the approximate solvers of the latent terms, against the dense one."""

import numpy as np
import pandas as pd
import pytest
from areal import maps
from bayes.made_up import describe, survey

import qlbayes as qb
from qlbayes.ep import NormalPrior, Problem, propagate, vecchia
from qlbayes.ep.plan import Plan

DENSE, SPARSE, VECCHIA = Plan(10**6, 10**6), Plan(0, 0, 10**6), Plan(0, 0, 0, 0)
VALUES = {"field_sd": 1.2, "range": 1.5, "nugget": 0.2}


def households():
    rng = np.random.default_rng(0)
    frame = qb.simulate(size=12, scattered=True, seed=1).to_dataframe().reset_index(drop=True)
    return frame.assign(house=rng.permutation(144) // 2, farm=rng.integers(0, 4, 144))


def on_a_graph(years):
    pairs = [(f"main{k:03}", f"main{k + step:03}") for k in range(25) for step in (1, 5)]
    pairs = pd.DataFrame([*pairs, ("p", "q"), ("Rockall", None)])
    data = maps.survey_on(pairs, np.random.default_rng(0), years)
    return maps.model_of(data, pairs, time="year" if years > 1 else None)


MODELS = {
    "households": lambda: describe("y ~ x + (1|house) + (1 + x|farm)", households()),
    "years": lambda: describe("y ~ x", survey(25), trials="n", time="year", groups="farm"),
    "areas": lambda: on_a_graph(1),
    "areas by year": lambda: on_a_graph(4),
}


def fit_by(plan, model):
    problem = Problem.of(model)
    problem.plan = plan
    values = {parameter.name: 0.5 for parameter in model.hyperparameters} | VALUES
    prior = NormalPrior(np.zeros(2), np.eye(2) / 9)
    return propagate(problem, model.family, model.priors(values), prior, tolerance=1e-3)


@pytest.mark.parametrize(
    ("case", "plan", "error"),
    [
        *((case, SPARSE, 1e-5) for case in MODELS),
        *((case, VECCHIA, 0.03) for case in ("households", "years")),
    ],
)
def test_solvers_agree(case, plan, error):
    model = MODELS[case]()
    dense, other = fit_by(DENSE, model), fit_by(plan, model)
    assert type(dense.gaussian.latent) is not type(other.gaussian.latent)
    sd = np.sqrt(np.diag(dense.beta_covariance))
    assert np.abs((other.beta - dense.beta) / sd).max() < error
    assert np.sqrt(np.diag(other.beta_covariance)) == pytest.approx(sd, rel=error)
    assert other.cavity.variance == pytest.approx(dense.cavity.variance, rel=error)
    assert other.log_marginal_likelihood == pytest.approx(
        dense.log_marginal_likelihood, abs=3 * error
    )
    for name, mean in dense.term_means().items():
        assert np.abs(other.term_means()[name] - mean).max() < 2 * error

    rng = np.random.default_rng(0)
    beta = other.draw_beta(1500, rng)
    drawn = other.draw_terms(beta, rng)
    eta = beta @ model.design.X.T + model.design.offset
    eta += sum(term.Z.times(drawn[term.name]) for term in model.terms)
    standard = (eta - dense.posterior.mean) / np.sqrt(dense.posterior.variance)
    assert np.abs(standard.mean(axis=0)).max() < 0.13
    assert np.abs(standard.std(axis=0) - 1).max() < 0.09


def test_too_many_wide_levels_are_refused(monkeypatch):
    monkeypatch.setattr(vecchia, "MOST_COLUMN_VALUES", 1000)
    with pytest.raises(qb.DataError, match="at most 6 random levels .* has 8"):
        fit_by(VECCHIA, MODELS["households"]())
