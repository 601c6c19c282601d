"""Data that are too large are refused early, and nothing else is."""

from contextlib import nullcontext

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import XY, table

import qlbayes as qb
from qlbayes.data.size_guard import Limit
from qlbayes.linalg import limits
from qlbayes.model.design import Roles, make_design


def test_far_flung_points_do_not_make_a_lattice(woods):
    frame = table(woods)
    frame.loc[0, ["col", "row"]] = 10**7
    data = qb.from_frame(frame, coords=XY)
    assert dict(data.sizes) == {"site": 576}
    assert qb.fit_ql("maple ~ hickory", data).summary().loc["hickory", "estimate"] == pytest.approx(
        -0.3, abs=0.03
    )


def test_size_limits_name_the_memory(woods, monkeypatch):
    monkeypatch.setattr(limits, "MAX_CELLS", 100)
    with pytest.raises(qb.DataError, match="GB of memory.*coarser cells"):
        qb.fit_ql("maple ~ hickory", woods)
    with pytest.raises(qb.DataError, match="GB of memory.*field_draws"):
        qb.fit_bayes("maple ~ hickory", woods, draws=10**6, field_draws=10**7)


def test_large_tables_are_refused_before_any_fitting(monkeypatch):
    monkeypatch.setattr("qlbayes.bayes.nuts.sampler.find_coordinates", None)
    xy = np.random.default_rng(0).random((40_000, 2))
    frame = pd.DataFrame(xy, columns=XY).assign(y=np.arange(len(xy)) % 2)
    with pytest.raises(qb.DataError, match="GB.*one range for both axes"):
        qb.fit_bayes("y ~ 1", frame, coords=XY, correlation=qb.Exponential(range=(None, None)))


@pytest.mark.parametrize("fit", [qb.fit_ql, qb.fit_bayes])
def test_a_huge_raster_is_refused_before_it_is_flattened(fit, monkeypatch):
    monkeypatch.setattr("qlbayes.model.survey.select", None)
    cells = (("row", "col"), np.broadcast_to(np.int8(1), (4000, 4000)))
    raster = xr.Dataset({"y": cells, "x": cells}, dict.fromkeys(XY, np.arange(4000)))
    with pytest.raises(qb.DataError, match=r"16,000,000 sites.*\d+ GB of memory.*coarser cells"):
        fit("y ~ x", raster)


def layouts():
    """Data with more rows or cells than sites."""
    full = qb.simulate(size=30, trials=(1, 3), seed=1)
    frame, hole = table(full), (full["col"] + full["row"]) % 3 == 0
    yield full.where(~hole), Roles("n")
    yield full.where(~hole, 0), Roles("n")
    yield full.assign(x=full["x"].where(~hole, -9).assign_attrs(nodata=-9)), Roles("n")
    yield full.assign(x=xr.where(hole, "NA", xr.where(full["x"], "a", "b"))), Roles("n")
    yield full.expand_dims("year"), Roles("n", groups="year")
    yield frame.assign(x=frame["x"].where(frame["col"] > 9)), Roles("n")
    yield frame.assign(x=pd.Categorical(frame["x"].where(frame["col"] > 9))), Roles("n")
    spellings = frame.assign(col=frame["col"] * 0.1), frame.assign(col=frame["col"] / 10)
    yield pd.concat(spellings), Roles("n")
    yield table(qb.simulate(size=30, scattered=True, missing=0.3, seed=1)), Roles()


@pytest.mark.parametrize(("data", "roles"), list(layouts()))
def test_the_early_count_is_close_and_never_too_high(data, roles):
    def design(most):
        return make_design("y ~ x", data, XY, roles, Limit(most, qb.DataError))

    sites = len(design(10**9).sites)
    assert len(design(sites).sites) == sites
    with pytest.raises(qb.DataError) as caught:
        design(int(0.95 * sites))
    assert 0.95 * sites < caught.value.args[0] <= sites


def test_too_many_scattered_sites_are_refused_before_they_are_flattened(monkeypatch):
    monkeypatch.setattr("qlbayes.model.survey.select", None)
    frame = pd.DataFrame(np.random.default_rng(0).random((600_000, 2)), columns=XY).assign(y=1)
    with pytest.raises(qb.DataError, match=r"scattered sites or more would need about 6 GB"):
        qb.fit_ql("y ~ 1", frame, coords=XY)


def in_degrees(data):
    return data.assign_coords(
        col=(data["col"] / 10).assign_attrs(units="degrees_east"),
        row=(data["row"] / 10).assign_attrs(units="degrees_north"),
    )


def geometries():
    """Data, their roles, and whether their sites are scattered."""
    for data, roles in layouts():
        yield data, roles, roles.trials is None
    grid, loose = qb.simulate(size=30, seed=1), table(qb.simulate(size=30, scattered=True, seed=1))
    frame = table(grid)
    yield in_degrees(grid), Roles(), True
    yield pd.concat([frame, loose.assign(y=np.nan)]), Roles(), False
    yield frame.assign(col=np.arange(len(frame)), row=0), Roles(), False
    plot = frame["col"] // 3 * 100 + frame["row"] // 3
    apart = frame.assign(col=frame["col"] + plot * np.pi, row=frame["row"] + plot * np.e)
    for plots in (plot, plot.astype(str) + "a", pd.Categorical(plot)):
        yield apart.assign(plot=plots), Roles(groups="plot"), False
    yield apart, Roles(), True
    yield loose.assign(year=np.arange(len(loose)) % 2), Roles(groups="year"), True


@pytest.mark.parametrize(("data", "roles", "scattered"), list(geometries()))
def test_the_lower_limit_stops_scattered_sites_and_no_lattice(data, roles, scattered):
    assert (make_design("y ~ x", data, XY, roles).sites.lattice is None) == scattered
    limit = Limit(10**9, qb.DataError, scattered=Limit(100, OverflowError))
    with pytest.raises(OverflowError) if scattered else nullcontext():
        make_design("y ~ x", data, XY, roles, limit)


def test_simulated_and_gridded_maps_name_their_memory():
    with pytest.raises(qb.DataError, match="GB of memory.*smaller size"):
        qb.simulate(size=10**4)
    with pytest.raises(qb.DataError, match="GB of memory.*coarser shape"):
        qb.from_points(qb.datasets.points("lansing"), coords=("x", "y"), shape=(10**4, 10**4))
