import numpy as np
import preliz as pz
import pymc as pm
import pytest
from bayes.made_up import describe, survey
from helpers import QUICK
from scipy import stats

import qlbayes as qb
from qlbayes.bayes import distributions
from qlbayes.bayes.priors import make_priors

EVERYTHING = describe(
    "y ~ x + (1|block)",
    survey(),
    qb.Exponential(range=(None, None), angle=None),
    trials="n",
    time="year",
)


def test_every_parameter_takes_a_prior_and_its_own_name_wins():
    given = {
        "range[across]": pz.LogNormal(0, 1),
        "range": pz.LogNormal(2, 1),
        "sd[block]": pz.HalfNormal(0.1),
        "carryover": pz.Beta(9, 1),
        "angle": pz.Normal(45, 10),
    }
    table = make_priors(EVERYTHING, given).table("m")
    assert table.loc["range[along]", "prior"] == "LogNormal(mu=2, sigma=1)"
    assert table.loc["range[across]", "prior"] == "LogNormal(mu=0, sigma=1)"
    assert table.loc["sd[block]", "97.5%"] == pytest.approx(stats.halfnorm(0, 0.1).ppf(0.975))
    assert list(table.loc[["range[along]", "angle"], "note"]) == ["m", "degrees"]


@pytest.mark.parametrize(
    ("given", "message"),
    [
        ({"lasting": pz.HalfNormal(1)}, "outside 0 to 1"),
        ({"sd[block]": pz.Normal(0, 1)}, "outside 0"),
        ({"sd[blok]": pz.HalfNormal(1)}, r"sd\[block\]"),
        ({"x": pz.LogLogistic(2, 3)}, "'x'.*PyMC has no LogLogistic"),
        ({"x": pz.Normal(0, -1)}, "do not describe a distribution"),
    ],
)
def test_a_prior_that_cannot_be_used_is_refused(given, message):
    with pytest.raises(qb.DataError, match=message):
        make_priors(EVERYTHING, given)


def test_a_prior_that_pymc_reads_differently_is_refused(monkeypatch):
    monkeypatch.setattr(distributions, "to_pymc", lambda prior: pm.Normal.dist(0, 2))
    with pytest.raises(qb.DataError, match="different densities"):
        make_priors(EVERYTHING, {"x": pz.Logistic(0, 0.1234)})


def test_the_printed_prior_is_the_one_sampled():
    """With kappa = 1 this is Laplace(0, 0.1). The oracle integrates the posterior on a grid."""
    frame = survey()
    frame = frame.assign(yes=frame.yes.where(frame.x < 2.5, 1), x=frame.x - 2)
    priors = {"x": pz.AsymmetricLaplace(kappa=1, mu=0, b=0.1)}
    run = QUICK | {"draws": 1000, "coords": ("col", "row"), "correlation": qb.Independent()}
    slope = qb.fit_bayes("yes ~ 0 + x", frame, priors=priors, **run).summary().loc["x"]
    grid = np.linspace(-2, 2, 2001)
    likelihood = stats.logistic.cdf(np.outer(grid, frame.x * (2 * frame.yes - 1))).prod(axis=1)
    mean = np.average(grid, weights=likelihood * stats.laplace.pdf(grid, 0, 0.1))
    assert slope["mean"] == pytest.approx(mean, abs=0.2 * slope["sd"])
