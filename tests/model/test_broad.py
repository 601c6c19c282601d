"""``broad(x)``: the kriged surface of a covariate, as a term."""

import pickle

import numpy as np
import pandas as pd
import pytest
from helpers import XY
from scipy import optimize, stats
from scipy.spatial.distance import cdist
from scipy.special import expit

import qlbayes as qb
from qlbayes.model.design import Roles, make_design


def matern(a, b, reach):
    u = np.sqrt(5) * cdist(a, b) / reach
    return (1 + u + u**2 / 3) * np.exp(-u)


def survey(seed, sites=120):
    """Scattered sites, where a smooth cause drives both x and y."""
    rng = np.random.default_rng(seed)
    xy = rng.uniform(0, 12, (sites, 2))
    cause = np.linalg.cholesky(matern(xy, xy, 3) + 1e-8 * np.eye(sites)) @ rng.normal(size=sites)
    frame = pd.DataFrame(xy, columns=XY).assign(cause=cause)
    return frame.assign(x=cause + 0.6 * rng.normal(size=sites), y=rng.binomial(1, expit(cause)))


def broad_of(frame, call="broad(x)", **roles):
    """The term's column, in the frame's order."""
    design = make_design(f"y ~ {call}", frame, XY, Roles(**roles))
    return design.X[np.argsort(design.rows), 1]


@pytest.fixture(scope="module")
def fit():
    return qb.fit_ql("y ~ x + broad(x)", survey(1), coords=XY)


@pytest.mark.parametrize("reach", [None, 6])
def test_it_is_the_kriged_field_at_the_maximum_likelihood(reach):
    frame = survey(0)
    xy, x = frame[list(XY)].to_numpy(), frame["x"] - frame["x"].mean()

    def parts(logs):
        field = np.exp(logs[0]) * matern(xy, xy, reach or np.exp(logs[2]))
        return field, field + np.exp(logs[1]) * np.eye(len(x))

    best = optimize.minimize(
        lambda logs: -stats.multivariate_normal.logpdf(x, cov=parts(logs)[1]), [0, -1, 1]
    )
    field, total = parts(best.x)
    kriged = frame["x"].mean() + field @ np.linalg.solve(total, x)
    np.testing.assert_allclose(broad_of(frame, f"broad(x, range={reach})"), kriged, atol=0.05)


def test_units_order_and_orientation_do_not_matter():
    frame = survey(2)
    moved = frame.assign(col=5e5 - 100 * frame["row"], row=100 * frame["col"], x=7 + 3 * frame["x"])
    np.testing.assert_allclose(broad_of(moved[::-1])[::-1], 7 + 3 * broad_of(frame), atol=1e-6)


def test_a_prediction_does_not_depend_on_the_other_rows(fit):
    new = pd.concat([survey(1)[:3], survey(3)[:20]], ignore_index=True)
    for kind in ("local", "population"):
        together = fit.predict(new, kind=kind)["probability"].values
        alone = [fit.predict(new[k : k + 1], kind=kind)["probability"].item() for k in (1, 9)]
        np.testing.assert_allclose(alone, together[[1, 9]], rtol=1e-9)
    fitted = expit(fit.core.eta())[np.argsort(fit.core.design.rows)]
    np.testing.assert_allclose(together[:3], fitted[:3], rtol=1e-9)


def test_it_survives_saving_and_cross_validation(fit):
    fit.save("fit.nc")
    new = survey(3)[:5]
    np.testing.assert_allclose(
        qb.load("fit.nc").predict(new)["probability"], fit.predict(new)["probability"]
    )
    assert pickle.loads(pickle.dumps(fit.core.design.broad)).fitted.size == fit.n_obs
    scores = qb.cross_validate(
        fit.formula,
        survey(1),
        coords=XY,
        methods=["ql"],
        folds=2,
        seed=1,
        workers=1,
        progress=False,
    )
    assert np.isfinite(scores.qb.summary()["brier"]).all()


def test_an_effect_curve_holds_the_broad_part_fixed(fit):
    beta = fit.summary()["estimate"]
    expected = expit(beta["Intercept"] + beta["x"] + beta["broad(x)"] * broad_of(survey(1))).mean()
    assert fit.effects("x", values=[1])["mean"].item() == pytest.approx(expected)


def test_groups_are_smoothed_apart():
    frame = survey(4)
    both = pd.concat([frame.assign(g="a"), frame.assign(g="b", x=5 - frame["x"])])
    first, second = np.split(broad_of(both.reset_index(), groups="g"), 2)
    np.testing.assert_allclose(second, 5 - first, atol=1e-8)
    np.testing.assert_allclose(first, broad_of(frame), atol=0.05)


def test_over_time_it_follows_what_lasts_and_what_changes():
    frame = survey(5)
    static = pd.concat([frame.assign(t=1), frame.assign(t=2)], ignore_index=True)
    np.testing.assert_allclose(broad_of(static, time="t"), np.tile(broad_of(frame), 2), atol=0.01)
    changing = pd.concat([survey(seed).assign(t=seed) for seed in (6, 7, 8)], ignore_index=True)
    error = broad_of(changing, time="t") - changing["cause"]
    assert error.std() < 0.35  # x itself is 0.6 off


@pytest.mark.slow
def test_a_large_map_is_smoothed_as_finely_as_a_small_one():
    row, col = np.indices((50, 60)).reshape(2, -1)
    cause = np.sin(col / 2.5) * np.cos(row / 3) * 2
    rng = np.random.default_rng(0)
    x, y = cause + 0.6 * rng.normal(size=len(col)), rng.integers(0, 2, len(col))
    frame = pd.DataFrame({"col": col, "row": row, "x": x, "y": y})
    assert np.std(broad_of(frame) - cause) < 0.25


def test_a_factor_of_two_levels_is_smoothed_as_its_indicator():
    frame = survey(6).assign(soil=lambda d: np.where(d["x"] > 0, "sand", "clay"))
    np.testing.assert_allclose(broad_of(frame, "broad(soil)"), broad_of(frame, "broad(x > 0)"))


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ col + broad(col)", "no fine-scale variation"),
        ("y ~ broad(x, range=0)", "above 0"),
        ("y ~ broad(x, range='far')", "above 0"),
        ("y ~ broad(x, 3)", r"broad\(x, range=10\)"),
        ("y ~ broad(broad(x))", "takes a column"),
        ("y ~ broad(soil)", "soil == 'b'"),
        ("y ~ broad(poly(x, 2))", "one number"),
        ("y ~ broad(log(x))", "undefined"),
        ("y ~ x + offset(broad(x))", "can be a term"),
    ],
)
def test_bad_calls_are_refused(formula, message):
    with pytest.raises(qb.DataError, match=message):
        qb.fit_ql(formula, survey(0).assign(soil=list("abc") * 40), coords=XY)


def test_even_a_population_prediction_needs_the_place(fit):
    with pytest.raises(qb.DataError, match="Add 'col', 'row'"):
        fit.predict(pd.DataFrame({"x": [0.0]}), kind="population")
