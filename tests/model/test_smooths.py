"""Penalised smooths, against mgcv and against dense algebra."""

import json

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, XY, external, shared
from numpy.testing import assert_allclose
from scipy import optimize

import qlbayes as qb
from qlbayes.formula.smooths import smooth

PLAIN = {"correlation": qb.Independent()}
GAUSSIAN = PLAIN | {"family": "gaussian"}


def curve(count=150, seed=0, height=1.0):
    rng = np.random.default_rng(seed)
    frame = pd.DataFrame({"z": rng.gamma(3, size=count), "x": rng.normal(size=count)})
    return frame.assign(y=height * np.sin(frame["z"]) + frame["x"] + rng.normal(0, 0.5, count))


@external
@pytest.mark.parametrize(
    "fit", [qb.fit_ql, lambda *a, **k: qb.fit_bayes(*a, method="ep", seed=1, **k)]
)
def test_cod_by_depth_as_mgcv_has_it(fit):
    mgcv = json.loads((SHARED / "reference-terms.json").read_text())["smooth"]
    fitted = fit(mgcv["formula"], shared("pcod"), **PLAIN)
    ours = fitted.effects("depth", values=mgcv["at"])
    assert (abs(ours["mean"] - mgcv["mean"]) < 0.5 * np.array(mgcv["sd"])).all()
    assert_allclose(ours["sd"], mgcv["sd"], rtol=0.1)
    assert fitted.smooth_summary().loc["s(depth)", "edf"] == pytest.approx(mgcv["edf"], abs=0.7)
    assert fitted.smooth_summary().loc["s(depth)", "p"] < 0.001
    assert "s(depth)[1]" not in repr(fitted) and "edf" in repr(fitted)


def test_the_squared_coefficients_are_the_roughness():
    state, grid = {}, np.linspace(0.2, 9, 20_001)
    smooth(pd.Series(np.geomspace(0.2, 9, 80)), _state=state)
    curves = np.column_stack(list(smooth(pd.Series(grid), _state=state).values())[1:])
    bending = np.diff(curves, 2, axis=0)
    roughness = bending.T @ bending
    assert_allclose(roughness / roughness[0, 0], np.eye(8), atol=1e-3)


def test_a_gaussian_smooth_is_the_mixed_models_reml():
    fit = qb.fit_ql("y ~ x + s(z)", curve(), **GAUSSIAN)
    design = fit.core.design
    X, Z, y = design.X[:, ~design.penalised], design.X[:, design.penalised], design.y

    def loss(logs):
        V = np.exp(logs[0]) * Z @ Z.T + np.exp(logs[1]) * np.eye(len(y))
        information = X.T @ np.linalg.solve(V, X)
        left = y - X @ np.linalg.solve(information, X.T @ np.linalg.solve(V, y))
        logdets = np.linalg.slogdet(V)[1] + np.linalg.slogdet(information)[1]
        return logdets + left @ np.linalg.solve(V, left)

    of_curves, residual = np.exp(optimize.minimize(loss, [0, -1]).x)
    gram = design.X.T @ design.X
    penalised = gram + np.diag(design.penalised * residual / of_curves)
    assert_allclose(fit.params, np.linalg.solve(penalised, design.X.T @ y), atol=2e-3)
    edf = np.trace(np.linalg.solve(penalised, gram)) - 2
    assert fit.wald("s(z)")["edf"] == pytest.approx(edf, abs=0.01)


def test_with_no_curve_the_smooth_is_a_line_and_has_its_test():
    frame = curve(seed=1, height=0)
    line, bent = (qb.fit_ql(f, frame, **GAUSSIAN) for f in ("y ~ x + z", "y ~ x + s(z)"))
    assert bent.smooth_summary().loc["s(z)", "edf"] < 1.05
    assert bent.wald("s(z)")["p"] == pytest.approx(line.wald("z")["p"], abs=0.01)


def test_units_order_and_a_separate_line_change_no_curve():
    frame = curve()
    first = qb.fit_ql("y ~ x + s(z)", frame, **GAUSSIAN).predict(frame[:5])
    moved = frame.assign(z=2000 - 50 * frame["z"])
    for formula in ("y ~ s(z) + x", "y ~ x + z + s(z)"):
        second = qb.fit_ql(formula, moved[::-1], **GAUSSIAN).predict(moved[:5])
        assert_allclose(second["sd"], first["sd"], rtol=1e-4)
        assert_allclose(second["lower"], first["lower"], atol=1e-4)


def test_a_smooth_with_a_field_is_saved_and_warns_beyond_its_data(tmp_path):
    data = qb.simulate(size=12, covariate="smooth", effect=1, seed=2)
    fit = qb.fit_ql("y ~ s(x, k=6)", data, coords=XY)
    fit.save(tmp_path / "fit.nc")
    loaded = qb.load(tmp_path / "fit.nc")
    assert repr(loaded) == repr(fit)
    assert_allclose(loaded.predict()["probability"], fit.predict()["probability"])
    with pytest.warns(qb.FitWarning, match="beyond the range"):
        fit.effects("x", values=[0, 50])


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("y ~ s(z):x", "term of its own"),
        ("y ~ I(2 * s(z))", "term of its own"),
        ("y ~ s(z, x)", "one covariate"),
        ("y ~ s(z, k=2)", "from 3 to"),
        ("y ~ s(I(x > 0))", "takes numbers"),
        ("y ~ s(sign(x))", "3 different values"),
        ("y ~ s(log(x))", "infinite or undefined"),
    ],
)
def test_a_smooth_that_cannot_be_made_is_refused(formula, message):
    with pytest.raises(qb.DataError, match=message):
        qb.fit_ql(formula, curve(), **GAUSSIAN)
