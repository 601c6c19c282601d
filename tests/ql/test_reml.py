"""The default fit, from the formulas of docs/models.md in dense NumPy."""

import json

import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from helpers import SHARED, XY, expanded, exponential, external, shared, table, with_intercept
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import qlbayes as qb
from qlbayes.model.terms.term import FIELD, RESIDUAL


def working(fit, frame, x, y, counts=False):
    """D, r and the loadings."""
    X = with_intercept(frame[x])
    eta = X @ fit.summary()["estimate"].to_numpy()
    mean = np.exp(eta) if counts else special.expit(eta)
    sd = np.sqrt(mean if counts else mean * (1 - mean))
    w = sd if counts else stats.norm.pdf(stats.norm.ppf(mean)) / sd
    return X * sd[:, None], (frame[y].to_numpy() - mean) / sd, w / w.max()


def lansing(woods):
    return qb.fit_ql("maple ~ hickory", woods), table(woods), "hickory", "maple"


def blocks(family):
    options = {
        "family": family,
        "covariate": "smooth",
        "effect": 0.6,
        "field_sd": 2 if family == "binomial" else 1,
    }
    frame = table(qb.simulate(size=15, random_sd={"block": 1}, seed=3, **options))
    return qb.fit_ql("y ~ x + (1|block)", frame, coords=XY, family=family), frame, "x", "y"


@pytest.mark.parametrize("case", ["lansing", "binomial", "poisson"])
def test_estimates_and_corrections_match_a_dense_computation(case, woods):
    fit, frame, x, y = lansing(woods) if case == "lansing" else blocks(case)
    D, r, w = working(fit, frame, x, y, counts=case == "poisson")
    names = [FIELD, RESIDUAL] + ["block"] * ("block" in frame)

    def parts(theta):
        reach, field, own, *block = np.exp(theta)
        common = field * exponential(frame, reach, 0)
        if block:
            common += block[0] * np.equal.outer(*[frame["block"].to_numpy()] * 2)
        R = common * np.outer(w, w) + np.diag(1 + w**2 * (own - 1))
        inverse = np.linalg.inv(R)
        phi = np.linalg.inv(D.T @ inverse @ D)
        gls = phi @ D.T @ inverse
        return R, phi, gls, inverse - inverse @ D @ gls

    def loss(theta):
        R, phi, _, P = parts(theta)
        return (np.linalg.slogdet(R)[1] - np.linalg.slogdet(phi)[1] + r @ P @ r) / 2

    variances = fit.core.estimate.variances
    ours = np.log([fit.correlation.range, *(variances[name] for name in names)])
    R, phi, gls, P = here = parts(ours)
    assert np.abs(gls @ r / np.sqrt(np.diag(phi))).max() < 0.01  # the quasi-score is zero

    steps = 1e-6 * np.eye(len(ours))
    dR, dphi, dgls, _ = zip(
        *([(b - a) / 1e-6 for a, b in zip(here, parts(ours + h))] for h in steps)
    )
    moved = np.array([d @ P @ r for d in dR])
    information = moved @ P @ moved.T / 2
    gradient = optimize.approx_fprime(ours, loss, 1e-6)
    free = slice(int(fit.correlation.range > 0.99 * fit.core.model.field.range_bounds[1]), None)
    step = np.linalg.solve(information[free, free], gradient[free])
    assert gradient[free] @ step < 0.05**2  # in squared SEs

    W = np.linalg.inv(information + np.diag([0.5] + [0.1] * len(names)))
    added = sum(W[i, j] * dgls[i] @ R @ dgls[j].T for i, j in np.ndindex(W.shape))
    se = np.sqrt(np.diag(phi + added))
    if case == "poisson":  # w^2 is proportional to the mean, and r / sqrt(mean) is y / mean - 1
        se /= np.average(1 + r / D[:, 0], weights=w**2 / np.diag(R))
    assert_allclose(fit.core.inference.null_se(np.eye(2)), se, rtol=3e-3)
    slopes = np.array([np.diag(d) for d in dphi])
    df = np.clip(2 * np.diag(phi) ** 2 / np.diag(slopes.T @ W @ slopes), 1, len(r) - 2)
    assert_allclose(fit.summary()["df"], df, rtol=2e-2)


def test_a_balanced_trial_has_the_t_test_of_its_block_means():
    rng = np.random.default_rng(0)
    block = np.repeat(np.arange(10), 30)
    frame = pd.DataFrame({"col": np.arange(300), "row": 0, "block": block, "x": block % 2})
    effects = np.repeat(
        2 * rng.normal(size=5), 2
    )  # the same in both arms, so that the means are too
    frame["y"] = np.concatenate([np.arange(30) < 30 * special.expit(e) for e in effects]) * 1
    fit = qb.fit_ql("y ~ x + (1|block)", frame, coords=XY, correlation=qb.Independent())
    means, share = frame.groupby("block")["y"].mean(), frame["y"].mean()
    expected = sm.OLS(means, with_intercept(means.index % 2)).fit().bse.iloc[1]
    row = fit.summary().loc["x"]
    assert row["se"] == pytest.approx(expected / (share * (1 - share)), rel=0.01)
    assert row["df"] == pytest.approx(8, rel=0.05)


@pytest.mark.parametrize("family", [qb.Exponential, qb.Matern, qb.Spherical])
def test_the_answer_does_not_change_as_the_map_turns(family):
    truth = qb.Exponential(range=(8, 1.5), angle=30)
    frame = table(
        qb.simulate(size=15, scattered=True, correlation=truth, field_sd=3, effect=1, seed=4)
    )
    place = (frame["col"] + 1j * frame["row"]) * np.exp(1j * np.radians(70))
    turned = frame.assign(col=np.real(place), row=np.imag(place))
    model = family(range=(None, None), angle=None)
    first, second = (qb.fit_ql("y ~ x", f, coords=XY, correlation=model) for f in (frame, turned))
    assert_allclose(second.summary()[["estimate", "se"]], first.summary()[["estimate", "se"]], 1e-3)
    assert (second.correlation.angle - first.correlation.angle) % 180 == pytest.approx(70, abs=0.5)
    assert first.correlation.range[0] > 2 * first.correlation.range[1]
    assert first.correlation.angle == pytest.approx(30, abs=15)


def test_trials_and_their_rows_agree_with_every_component():
    options = {"time": 4, "random_sd": {"observer": 0.7}, "trials": (1, 4), "effect": 1}
    frame = table(qb.simulate(size=6, seed=5, **options))
    call = {"coords": XY, "time": "time"}
    counted = qb.fit_ql("y ~ x + (1|observer)", frame, trials="n", **call)
    rows = qb.fit_ql("y ~ x + (1|observer)", expanded(frame), **call)
    assert_allclose(counted.summary(), rows.summary(), rtol=1e-3)


def test_the_units_and_the_form_of_time_do_not_matter():
    frame = table(qb.simulate(size=7, time=(0, 1, 2, 4, 5), effect=1, seed=6))
    dated = frame.assign(time=pd.Timestamp("2020-03-01") + pd.to_timedelta(frame["time"] * 14, "D"))
    first, second = (qb.fit_ql("y ~ x", f, coords=XY, time="time") for f in (frame, dated))
    assert_allclose(second.summary(), first.summary(), rtol=1e-6)
    assert {"lasting", "carryover", "share[time]"} <= set(first.correlation_summary().index)
    few = qb.fit_ql("y ~ x", frame.query("time < 3"), coords=XY, time="time")
    assert "carryover" not in few.correlation_summary().index and "simpler model" in repr(few)


@pytest.mark.parametrize("structure", [{"time": 4}, {"random_sd": {"block": 1}, "block_size": 2}])
def test_many_times_and_levels_stay_near_the_dense_fit(structure):
    data = qb.simulate(size=12 if "time" in structure else 24, effect=0.5, seed=7, **structure)
    call = {"time": "time"} if "time" in structure else {}
    exact = qb.fit_ql(data.formula, data, **call).summary()
    large = qb.fit_ql(data.formula, data, solver="approximate", **call)
    assert "FFT" in large.solver and ("Lanczos" in large.solver) == ("time" not in structure)
    assert (abs(large.summary()["estimate"] - exact["estimate"]) < 0.1 * exact["se"]).all()
    assert_allclose(large.summary()["se"], exact["se"], rtol=0.05)


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ x + (1|nothing)", {}, "no column 'nothing'"),
        ("y ~ x + (1|one)", {}, "single level"),
        ("y ~ C(block) + (1|block)", {}, r"confounded with C\(block\)"),
        ("y ~ x + (1|block) + (1|again)", {}, "same way"),
        ("y ~ x + (1|col:row)", {}, "a level for each row"),
        ("y ~ x", {"time": "season"}, "cannot be put in order"),
        ("y ~ x", {"time": "one"}, "single value"),
        ("y ~ x + (1|block)", {"method": "lin-clayton"}, "cannot take random intercepts"),
        ("y ~ x", {"time": "block", "method": "lin-clayton"}, "cannot take time="),
        ("y ~ x + (1|block)", {"correlation": qb.Exponential(nugget=0)}, "leaves none"),
        ("y ~ x", {"link": "log"}, "does not take the link.*poisson"),
        ("count ~ x", {}, 'family="poisson".*trials='),
        ("I(count - 1) ~ x", {"family": "poisson"}, "negative"),
        ("I(count / 2) ~ x", {"family": "poisson"}, "whole numbers"),
        ("count ~ x", {"family": "poisson", "trials": "block"}, "no trials"),
        ("I(count * x) ~ x", {"family": "poisson"}, "only zeros"),
    ],
)
def test_what_cannot_be_fitted_is_named(formula, options, message):
    frame = table(qb.simulate(size=9, random_sd={"block": 1}, seed=1))
    frame = frame.assign(one=1, again=frame["block"], season=np.resize(["wet", "dry"], 81))
    frame["count"] = np.arange(81) % 5
    with pytest.raises(qb.DataError, match=message):
        qb.fit_ql(formula, frame, coords=XY, **options)


@pytest.mark.parametrize(
    ("family", "link", "theirs"),
    [
        ("poisson", "log", sm.families.Poisson()),
        ("binomial", "probit", sm.families.Binomial(sm.families.links.Probit())),
        ("binomial", "cloglog", sm.families.Binomial(sm.families.links.CLogLog())),
    ],
)
def test_independence_is_each_familys_glm(family, link, theirs):
    frame = table(qb.simulate(size=12, family=family, link=link, effect=1, field_sd=0.5, seed=2))
    frame["shift"] = frame["row"] / 20
    options = {"family": family, "link": link, "offset": "shift", "method": "lin-clayton"}
    fit = qb.fit_ql("y ~ x", frame, coords=XY, correlation=qb.Independent(), **options)
    glm = sm.GLM(frame.y, with_intercept(frame.x), theirs, offset=frame["shift"]).fit(tol=1e-12)
    assert_allclose(fit.summary()[["estimate", "se"]].T, [glm.params, glm.bse], rtol=1e-5)
    with pytest.raises(qb.DataError, match="no odds ratios"):
        fit.odds_ratios()


@pytest.mark.parametrize("label", ["block", "row"])
def test_a_latent_sd_is_recovered_when_the_means_differ_tenfold(label):
    rng, count = np.random.default_rng(0), 6000
    frame = pd.DataFrame({"col": 0, "row": np.arange(count), "block": np.arange(count) // 10})
    frame["x"] = 1.0 * (rng.random(count) < 0.4)
    noise = 0.5 * rng.normal(size=count)[frame[label]]
    frame["y"] = rng.poisson(10 ** frame["x"] * np.exp(noise))
    options = {"family": "poisson", "correlation": qb.Independent()}
    fit = qb.fit_ql(f"y ~ x + (1|{label})", frame, coords=XY, **options)
    assert fit.core.sizes(0.95).loc[label, "sd"] == pytest.approx(0.5, abs=0.05)


@external
@pytest.mark.parametrize("number", range(3))
def test_reference_fits_of_other_families(number):
    case = json.loads((SHARED / "reference-ql-families.json").read_text())[number]
    model = qb.Exponential(range=case["range"], nugget=case["nugget"])
    options = {name: case[name] for name in ("coords", "family", "link")}
    frame = pd.read_csv(SHARED / case["file"])
    fit = qb.fit_ql(case["formula"], frame, correlation=model, method="lin-clayton", **options)
    for column in ("estimate", "se"):
        assert (abs(fit.summary()[column] - case[column]) / case["se"]).max() < 1e-5


@external
def test_random_intercepts_are_near_glmmtmb():
    apart = {"correlation": qb.Independent()}
    formula = "det ~ I(year - 2014) + (1|year) + (1|X:Y)"
    vireo = qb.fit_ql(formula, shared("vireo"), coords=("X", "Y"), trials="visits", **apart)
    assert 0.07 < vireo.summary()["p"].iloc[1] < 0.15
    assert_allclose(vireo.core.sizes(0.95)["sd"], [0.69, 1.31], rtol=0.1)
    formula = "count ~ pforest + (1|route)"
    birds = qb.fit_ql(
        formula, shared("ovenbird"), coords=("long", "lat"), family="poisson", **apart
    )
    assert_allclose(birds.summary().loc["pforest", ["estimate", "se"]], [2.525, 0.225], atol=0.06)


@external
@pytest.mark.parametrize(
    ("name", "formula", "coords", "slope"),
    [
        ("pcod", "present ~ depth_scaled + I(depth_scaled**2)", ("X", "Y"), -1.62),
        ("ovenbird", "I(count > 0) ~ pforest", ("long", "lat"), None),
    ],
)
def test_strong_effects_converge(name, formula, coords, slope):
    fit = qb.fit_ql(formula, shared(name), coords=coords)
    assert fit.check().loc["range", "passed"]
    assert slope is None or fit.summary()["estimate"].iloc[1] == pytest.approx(slope, abs=0.1)
