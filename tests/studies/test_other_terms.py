"""Studies of fits with a smooth, random slopes, areas, or no map."""

import numpy as np
import pandas as pd
import pytest

import qlbayes as qb

HERE = {"progress": False, "workers": 1}
NO_MAP = {"family": "poisson", "correlation": qb.Independent()}
CHAIN = pd.DataFrame({"from": range(59), "to": range(1, 60)})


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=60), "z": rng.uniform(0, 6, 60), "area": range(60)})
    return frame.assign(g=frame["area"] % 6, y=rng.poisson(np.exp(1 + np.sin(frame["z"]))))


@pytest.mark.parametrize(
    ("formula", "correlation"),
    [
        ("y ~ x + s(z)", qb.Independent()),
        ("y ~ x + (x|g)", qb.Independent()),
        ("y ~ x", qb.BYM2(CHAIN, area="area")),
    ],
)
def test_the_default_methods_are_those_that_can_fit_the_model(frame, formula, correlation):
    fit = qb.fit_ql(formula, frame, family="poisson", correlation=correlation)
    result = qb.study(fit, term="x", replicates=2, seed=1, **HERE)
    assert list(result["estimator"].values) == ["glm", "ql"]


def test_a_smooth_is_one_term_with_no_ratio(frame):
    fit = qb.fit_ql("y ~ x + s(z)", frame, **NO_MAP)
    assert list(fit.rate_ratios().index) == ["Intercept", "x"]
    result = qb.sensitivity(fit, formula=[fit.formula, "y ~ s(z)"], **HERE)
    assert list(result["term"].values) == ["Intercept", "x", "s(z)"]
    alone = qb.fit_ql("y ~ s(z)", frame, **NO_MAP).wald("s(z)")["p"]
    assert np.log(result["p"].sel(term="s(z)").values[1]) == pytest.approx(np.log(alone))


def test_scores_are_drawn_without_a_map(frame):
    scores = qb.cross_validate("y ~ z", frame, methods=["glm"], leave_out="g", **NO_MAP, **HERE)
    titles = [ax.get_title() for ax in scores.qb.plot().axes]
    assert titles == ["squared error (lower is better)", "log score (lower is better)"]
