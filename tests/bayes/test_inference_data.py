"""`bayes.idata` in the hands of an ArviZ user."""

import arviz
import arviz_plots
import arviz_stats
import numpy as np
import preliz as pz
import pytest
import xarray as xr
from bayes.made_up import describe, made_up_fit, survey
from helpers import FIXTURES, QUICK
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb


def test_stored_draws_do_not_grow_with_draws_times_cells(bayes):
    sizes = [v.size for node in bayes.idata.children.values() for v in node.data_vars.values()]
    assert max(sizes) == 1000 * 576 < 4000 * 576
    one = bayes.idata["posterior"].to_dataset().isel(chain=2, draw=7)
    eta = bayes.core.design.X @ one["beta"].values + one["field"].values
    expected = stats.bernoulli.logpmf(bayes.idata["observed_data"]["y"], special.expit(eta))
    assert_allclose(bayes.idata["log_likelihood"]["y"][2, 7], expected, atol=1e-5)


def test_summary_and_loo_are_the_fits_own(bayes):
    ours = bayes.summary().loc["hickory"]
    for draws, error in [("all", 0.005), ("kept", 3 * ours["sd"] / np.sqrt(400))]:
        table = arviz.summary(bayes.to_arviz(draws=draws), var_names=["beta_marginal"], round_to=4)
        row = table.loc["beta_marginal[hickory]", ["mean", "sd"]].astype(float)
        assert_allclose(row, ours[["mean", "sd"]], atol=error)
    assert arviz_stats.loo(bayes.idata).elpd == pytest.approx(bayes.loo().elpd, abs=1)


def test_compare_prefers_the_field_on_a_patchy_map(bayes, woods):
    plain = qb.fit_bayes("maple ~ hickory", woods, correlation=qb.Independent(), **QUICK)
    ranked = arviz.compare({"plain": plain.to_arviz(), "field": bayes.to_arviz()})
    assert list(ranked.index) == ["field", "plain"]


def test_power_scaling_finds_a_prior_in_conflict_with_the_data():
    data = qb.simulate(size=10, effect=3, field_sd=0.5, seed=1)
    run = QUICK | {"draws": 1200, "priors": {"x": pz.Normal(0, 0.3)}}
    usual, whole = (
        qb.fit_bayes("y ~ x", data, field_draws=kept, **run).idata for kept in (None, 2400)
    )
    kept = usual["posterior"]["draw"].values
    groups = ("posterior", "log_prior", "log_likelihood")
    thinned = xr.DataTree.from_dict({g: whole[g].to_dataset().sel(draw=kept) for g in groups})
    tables = [
        arviz_stats.psense_summary(idata, var_names=["beta"]).loc["beta[x]"]
        for idata in (usual, thinned, whole)
    ]
    assert all("conflict" in table["diagnosis"] for table in tables)
    assert tables[0]["likelihood"] == pytest.approx(tables[1]["likelihood"])


def test_arviz_draws_the_kept_draws(bayes):
    drawn = arviz_plots.plot_trace(bayes.idata, var_names=["range"], backend="matplotlib")
    line = drawn.viz["figure"].item().axes[0].lines[0]
    assert_allclose(line.get_ydata(), bayes.idata["posterior"]["range"][0])
    drawn = arviz_plots.plot_ppc_dist(bayes.idata, kind="ecdf", backend="matplotlib")
    assert drawn.viz["figure"].item().axes[0].lines


def test_thinning_hides_no_divergence():
    fit, _ = made_up_fit(describe("yes ~ x", survey()), draws=100, kept=10, spread=0.1)
    fit.core.record["sample_stats"]["diverging"][1, 37] = True
    diverging = fit.idata["sample_stats"]["diverging"]
    assert diverging.sum() == 1 and diverging.sel(chain=1, draw=30)


def test_the_sampler_is_recorded_and_saved(bayes):
    bayes.save("f.nc")
    for idata in (bayes.idata, qb.load("f.nc").idata):
        for attrs in (idata.attrs, idata["posterior"].attrs):
            assert attrs["inference_library"] == "nutpie" and attrs["inference_library_version"]


def test_a_first_release_file_lines_up_too():
    idata = qb.load(FIXTURES / "format1-bayes.nc").idata
    assert "beta_z" not in idata["posterior"]
    assert idata["posterior"]["field"].shape[:2] == idata["log_likelihood"]["y"].shape[:2]
    assert np.isfinite(arviz_stats.psense_summary(idata, var_names=["beta"])["likelihood"]).all()


def test_a_label_may_hold_a_slash():
    frame = survey().rename(columns={"block": "a/b"})
    model = describe("y ~ x + (1|`a/b`)", frame, trials="n")
    fit, _ = made_up_fit(model, 20, 10, 0.1)
    assert {variable.name for variable in fit.model.free_RVs} <= set(fit.idata["posterior"])
    fit.save("f.nc")
    assert qb.load("f.nc").correlation_summary().equals(fit.correlation_summary())
