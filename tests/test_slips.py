"""Slips that must not end in a raw traceback."""

import numpy as np
import pytest
import xarray as xr

import qlbayes as qb


def test_a_selected_row_has_a_summary_and_can_be_written():
    data = qb.simulate(size=(8, 7), seed=1)
    fit = qb.fit_ql("y ~ x", data, correlation=qb.Exponential(range=2))
    for result in (fit.predict(), fit.effects("x"), qb.variogram(data, "y")):
        row = result.isel(dict.fromkeys(result.dims, 0))
        np.testing.assert_array_equal(row.qb.summary(), result.qb.summary().head(1))
    assert row.qb.plot().axes
    fit.predict().isel(row=1, col=2).qb.to_geopackage("one.gpkg")
    assert qb.read("one.gpkg")["probability"].item() == fit.predict()["probability"][1, 2]


@pytest.mark.slow
def test_a_rank_plot_needs_two_chains():
    from qlbayes.plots.diagnostics import plot_ranks

    with pytest.raises(qb.DataError, match="compares chains"):
        plot_ranks({"x": xr.DataArray(np.zeros((1, 50)), dims=("chain", "draw"))})


def test_a_closed_client_is_named():
    from distributed import Client

    with Client(processes=False, n_workers=0, dashboard_address=None) as client:
        pass
    with pytest.raises(qb.DataError, match="client is closed"):
        qb.cross_validate("y ~ x", qb.simulate(size=(8, 7), seed=1), client=client)
