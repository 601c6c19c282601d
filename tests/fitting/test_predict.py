from functools import partial

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import QUICK, XY, exponential, table, with_intercept
from numpy.testing import assert_allclose
from scipy import special

import qlbayes as qb
from qlbayes.spatial import kriging

NEW = pd.DataFrame({"col": [7.5, 3.2, 20.1], "row": [2.5, 11.0, 17.7], "hickory": [1, 0, 1]})


def test_ql_population_is_the_inverse_logit(ql):
    found, X = ql.predict(NEW, kind="population"), with_intercept(NEW.hickory)
    assert_allclose(found["probability"], special.expit(X @ ql.summary()["estimate"]))
    assert_allclose(found["upper"][1], special.expit(ql.summary().loc["Intercept", "upper"]))
    assert found.attrs["prediction"] == "population"


def test_ql_local_from_the_nearest_sites_is_close_to_that_from_all(ql, monkeypatch):
    from_all = ql.predict(NEW)
    monkeypatch.setattr(kriging, "ALL_SITES", 0)
    gaps = abs(ql.predict(NEW) - from_all)
    assert gaps["probability"].max() < 0.015
    assert (gaps / from_all["sd"]).to_dataarray().max() < 1 / 3


def test_bayes_local_is_dense_conditioning(bayes):
    sites = pd.DataFrame(bayes.idata["constant_data"]["location"].values, columns=XY)
    distance = -np.log(exponential(pd.concat([sites, NEW]), 1, 0))
    draws, (z, w), found = bayes.core.kept, np.polynomial.hermite_e.hermegauss(20), []
    for k in range(0, 1000, 4):
        K = np.exp(-distance / draws.parameters["range"][k])
        weights = np.linalg.solve(K[:576, :576], K[:576, 576:])
        sd = draws.sd[k] * np.sqrt(1 - np.sum(weights * K[:576, 576:], axis=0))
        eta = with_intercept(NEW.hickory) @ draws.beta[k] + draws.field[k] @ weights
        found.append(special.expit(eta[:, None] + sd[:, None] * z) @ w / w.sum())
    assert_allclose(bayes.predict(NEW)["probability"], np.mean(found, axis=0), atol=0.03)


@pytest.mark.parametrize("fitter", [qb.fit_ql, partial(qb.fit_bayes, **QUICK)], ids=["ql", "bayes"])
@pytest.mark.slow
def test_unobserved_cells_are_predicted_with_honest_intervals(fitter):
    """Pooled over maps, since the cells of one map share the error in its fitted correlation."""
    found = []
    for seed in range(5):
        data = qb.simulate(size=24, missing=0.3, effect=1, field_sd=2, seed=seed)
        fit, true = fitter("y ~ x", data), data["probability"]
        local, average = fit.predict(), fit.predict(kind="population")
        covered = (local["lower"] <= true) & (true <= local["upper"])
        maps = [abs(local["probability"] - true), abs(average["probability"] - true), covered]
        found.append([values.where(data["y"].isnull()).mean() for values in maps])
    local_error, average_error, coverage = np.mean(found, axis=0)
    assert local_error < 0.8 * average_error and coverage > 0.85


def test_transforms_and_levels_remember_the_training_data():
    meuse = table(qb.datasets.load("meuse").drop_vars("om"))
    meuse["zone"] = np.resize([1, 2, 3], 155)
    fit = qb.fit_ql("lime ~ scale(elev) + poly(dist, 2) + C(zone)", meuse, coords=("x", "y"))
    some = meuse[meuse["zone"] == 2].drop(columns="lime").astype({"zone": float})
    assert_allclose(fit.predict(some)["probability"], fit.predict()["probability"][some.index])
    with pytest.raises(qb.DataError, match="'zone' has the level '7' at row"):
        fit.predict(some.assign(zone=7))


def test_far_sites_warn_and_fall_back_to_the_population(ql, bayes):
    far = NEW.assign(col=NEW["col"] + 1000)
    for fit in (ql, bayes):
        with pytest.warns(qb.FitWarning, match="far outside"):
            local = fit.predict(far)["probability"]
        assert_allclose(local, fit.predict(far, kind="population")["probability"], atol=0.02)


def test_a_row_without_its_covariate_is_nan(ql):
    found = ql.predict(NEW.assign(hickory=[1, np.nan, 0]))
    assert found["probability"].isnull().values.tolist() == [False, True, False]
    assert found.attrs["rows_without_covariates"] == 1


@pytest.mark.parametrize("as_dimension", [False, True])
def test_a_group_or_coordinate_may_have_the_name_of_an_output(as_dimension):
    maps = xr.concat([qb.simulate(size=6, seed=k)[["y", "x"]] for k in (1, 2)], "g")
    maps = maps.assign_coords(g=[10, 20])
    plain = maps if as_dimension else qb.from_frame(table(maps), coords=XY)
    clashing = plain.rename(g="field", col="lower")
    for fit, options, labels in [(qb.fit_ql, {}, "field"), (qb.fit_bayes, QUICK, "field_coord")]:
        expected = fit("y ~ x", plain, groups="g", **options).predict()
        found = fit("y ~ x", clashing, groups="field", **options).predict()
        xr.testing.assert_allclose(found, expected.rename(g=labels, col="lower_coord"))
        for ax, group in zip(found.qb.plot().axes, (10, 20)):
            assert ax.get_title() == f"probability, {labels} {group}"
            assert ax.images[0].get_clim() == (0, 1)
