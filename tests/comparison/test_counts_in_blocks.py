"""A comparison of counts with a random intercept, from its numbers to its report."""

import re

import numpy as np
import pytest
from helpers import QUICK, XY, table
from numpy.testing import assert_allclose

import qlbayes as qb


@pytest.fixture(scope="module")
def frame():
    data = qb.simulate(size=9, family="poisson", random_sd={"block": 0.6}, intercept=1, seed=1)
    return table(data).assign(soil=np.random.default_rng(0).choice(["clay", "peat", "sand"], 81))


@pytest.fixture(scope="module")
def counts(frame):
    options = {"coords": XY, "family": "poisson", "correlation": qb.Independent()}
    formula = "y ~ x + soil + (1|block)"
    ql = qb.fit_ql(formula, frame, **options)
    return qb.compare(ql, qb.fit_bayes(formula, frame, **options, **QUICK))


def test_the_baseline_is_the_plain_poisson_regression(counts):
    design = counts.ql.core.design
    fitted = np.exp(design.X @ counts.summary()["glm_estimate"])
    assert_allclose(design.X.T @ (design.y - fitted), 0, atol=1e-6)


def test_nothing_speaks_of_odds(counts):
    page = re.sub(r"base64,[^\"]*", "", counts.to_html())
    for text in (repr(counts), page):
        assert "multiplies the expected count of y" in text and "plain Poisson" in text
        assert "odds" not in text and "logistic" not in text
    assert 'alt="The expected count against soil, with each' in page
    assert not [heading for heading in re.findall(r'"col">(.*?)<', page) if "_" in heading]
    assert counts.plot(terms="x").axes[0].get_xlabel().startswith("log rate")
    assert counts.bayes.predict().qb.plot().axes[0].get_title() == "expected count"


def test_each_component_is_shown_with_its_size_and_share(counts):
    for name, fit in [("QL", counts.ql), ("Bayes", counts.bayes)]:
        size = fit.core.sizes(0.95).loc["block"]
        row = rf"block +{name} +{size['sd']:#.3g} .* to .* {size['share']:.0%}"
        assert re.search(row, repr(counts))


def test_a_factor_has_one_verdict(counts, monkeypatch):
    for fit in (counts.ql, counts.bayes):  # the chains are too short to pass
        monkeypatch.setattr(fit.core, "checks", list)
    passed = qb.compare(counts.ql, counts.bayes)
    peat, sand = passed.summary().loc[["soil[T.peat]", "soil[T.sand]"], "verdict"]
    assert peat == sand and peat.endswith("(joint test)")
    assert repr(passed).count("(joint test)") == 1


def test_negligible_is_the_familys_unless_it_is_given(counts):
    size = np.abs(counts.bayes.core.coefficient_draws()[:, 1])
    given = qb.compare(counts.ql, counts.bayes, negligible=0.18)
    assert counts.summary().loc["x", "bayes_negligible"] == np.mean(size < 0.1)
    assert given.summary().loc["x", "bayes_negligible"] == np.mean(size < 0.18)


def test_the_correlogram_counts_the_blocks(counts):
    """Of the 144 pairs of neighbours, 108 share a block. Lognormal means give a closed form."""
    draws = counts.bayes.core.draws
    variance = draws.variances["block"][:, None]
    mean = np.exp(draws.beta @ counts.bayes.core.design.X.T + variance / 2)
    extra = mean**2 * np.expm1(variance)
    in_one_block = np.sqrt(extra / (mean + extra)).mean(axis=1) ** 2
    nearest = counts.correlogram().sel(lag=1)
    assert nearest["bayes"] == pytest.approx(108 / 144 * in_one_block.mean(), rel=0.01)
    assert nearest["ql"] == pytest.approx(108 / 144 * counts.ql.core.sizes(0.95)["share"]["block"])
