"""Coordinate systems are kept and honoured, and slips in coordinates are caught."""

import geopandas
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.model.design import Roles, restore_design

RNG = np.random.default_rng(1)
SITES = pd.DataFrame(RNG.uniform(0, 2000, (80, 2)), columns=["x", "y"])
SITES = SITES.assign(a=RNG.normal(size=80), z=RNG.integers(0, 2, 80))
GPS = SITES.assign(lon=10 + SITES["x"] / 500, lat=60 + SITES["y"] / 1000)
UTM = geopandas.GeoDataFrame(
    SITES[["a", "z"]],
    geometry=geopandas.points_from_xy(SITES["x"] + 430_000, SITES["y"] + 4_580_000),
    crs=32631,
)
no_warning = pytest.mark.filterwarnings("error::qlbayes.FitWarning", "ignore:The fit failed")


def fit(data, formula="z ~ a", reach=300, **options):
    return qb.fit_ql(formula, data, correlation=qb.Exponential(range=reach, nugget=0.3), **options)


def with_columns(frame):
    return frame.assign(x=frame.geometry.x, y=frame.geometry.y)


@no_warning
@pytest.mark.parametrize("formula", ["z ~ a", "z ~ a + center(x)"])
@pytest.mark.parametrize("crs", [23031, 4326, 3035])
def test_the_same_places_get_the_same_predictions(crs, formula):
    fit(with_columns(UTM), formula, coords=("x", "y")).save("fit.nc")
    fitted = qb.load("fit.nc")
    assert "UTM zone 31N (EPSG:32631)" in repr(fitted)
    moved = UTM.to_crs(crs)
    table = pd.DataFrame(with_columns(moved).drop(columns="geometry"))
    stale_columns = with_columns(UTM).to_crs(crs)
    for new in (moved, stale_columns, qb.from_frame(table, coords=("x", "y"), crs=crs)):
        prediction = fitted.predict(new)
        assert_allclose(prediction["probability"], fitted.predict()["probability"], atol=1e-6)
        assert prediction.attrs["crs"] == f"EPSG:{crs}"


def test_columns_take_the_crs_only_if_they_are_the_geometry():
    degrees = with_columns(UTM.to_crs(4326)).assign(col=SITES["x"], row=SITES["y"])
    by_columns = fit(degrees.round({"x": 7, "y": 7}), reach=0.3, coords=("x", "y"))
    assert_allclose(by_columns.summary(), fit(degrees, reach=0.3).summary(), rtol=1e-3)
    assert_allclose(fit(degrees, coords=("col", "row")).summary(), fit(UTM).summary())
    with pytest.raises(qb.DataError, match=r"'e' is the latitude"):
        fit(degrees.rename(columns={"y": "e", "x": "n"}), coords=("e", "n"))


def test_systems_that_cannot_be_reconciled_are_named():
    with pytest.raises(qb.DataError, match="EPSG:32631.*EPSG:23031"):
        qb.from_frame(UTM, crs=23031)
    with pytest.raises(qb.DataError, match="not a known coordinate system"):
        qb.from_frame(SITES, coords=("x", "y"), crs="UTM please")
    planar = qb.from_frame(SITES, coords=("x", "y"))
    with pytest.raises(qb.DataError, match="EPSG:4326.*no stated CRS"):
        fit(planar).predict(UTM.to_crs(4326))

    def labelled(unit):
        return planar.assign_coords({k: planar[k].assign_attrs(units=unit) for k in "xy"})

    with pytest.raises(qb.DataError, match="in km, but the fit's coordinates are in m"):
        fit(labelled("m")).predict(labelled("km"))
    with pytest.raises(qb.DataError, match="wrong order"):
        fit(planar).predict(SITES, coords=("y", "x"))


@pytest.mark.parametrize(
    "names", [("lon", "lat"), ("decimalLongitude", "decimalLatitude"), ("GPS.X", "GPS.Y")]
)
@pytest.mark.parametrize("declared", [{"degrees": True}, {"crs": 4326}], ids=str)
def test_latitude_first_is_refused(names, declared):
    frame = GPS.rename(columns=dict(zip(("lon", "lat"), names)))
    assert qb.from_frame(frame, coords=names, **declared)[names[1]].units == "degrees_north"
    with pytest.raises(qb.DataError, match="longitude, latitude"):
        qb.from_frame(frame, coords=names[::-1], **declared)


@pytest.mark.parametrize(
    ("lost", "message"),
    [
        ({"lon": -9999, "lat": -9999}, "'lon' has -9999 at rows 0, 1"),
        ({"lat": -999}, "'lat' has -999 at rows 0, 1"),
        ({"lon": 0, "lat": 0}, r"\(0, 0\) at rows 0, 1"),
    ],
)
@pytest.mark.parametrize("degrees", [True, False])
def test_codes_for_no_position_are_refused(lost, message, degrees):
    frame = GPS.copy()
    frame.loc[:1, list(lost)] = list(lost.values())
    with pytest.raises(qb.DataError, match=message):
        fit(qb.from_frame(frame, coords=("lon", "lat"), degrees=degrees))


@no_warning
def test_sound_coordinates_raise_no_alarm():
    corner = SITES.copy()
    corner.loc[0, ["x", "y"]] = 0
    fitted = fit(corner, coords=("x", "y"))
    fit(SITES.assign(long=6e5 + SITES["x"], lat=5.9e6 + SITES["y"]), coords=("long", "lat"))
    fitted.predict(SITES.assign(x=900 + SITES["x"] / 1000, y=900 + SITES["y"] / 1000))


@pytest.mark.parametrize("response", ["z", "I(z > 0)"])
def test_the_response_is_no_coordinate(response):
    with pytest.raises(qb.DataError, match="'z' is both the response and a coordinate"):
        fit(SITES, f"{response} ~ a", coords=("z", "x"))


def test_rows_with_no_position_are_left_out_and_counted():
    frame = SITES.assign(x=SITES["x"].mask(SITES.index < 2))
    shapeless = UTM.set_geometry(UTM.geometry.mask(SITES.index < 2))
    expected = fit(SITES[2:], coords=("x", "y"))
    for data in (qb.from_frame(frame, coords=("x", "y")), shapeless):
        with pytest.warns(qb.FitWarning, match="2 of the 80 rows have no position.*rows 0, 1"):
            fitted = fit(data)
        assert "2 rows (no position: 2)" in repr(fitted)
        assert_allclose(fitted.summary(), expected.summary())
        fitted.save("fit.nc")
        assert qb.load("fit.nc").predict()["probability"].isnull().sum() == 2
        population = fitted.predict(kind="population")
        assert population["probability"].notnull().all()
    assert len(population[["probability"]].qb.plot().axes[0].collections[0].get_offsets()) == 78
    with pytest.warns(qb.FitWarning, match="no position"):
        assert (
            qb.from_points(frame, coords=("x", "y"), shape=(2, 2), counts=True)["count"].sum() == 78
        )


@pytest.mark.parametrize("factor", [1e-3, 1e-2, 1e3])
def test_new_sites_in_other_units_warn(factor):
    with pytest.warns(qb.FitWarning, match="same units"):
        fit(SITES, coords=("x", "y")).predict(SITES.assign(**SITES[["x", "y"]] * factor))


@no_warning
def test_a_population_prediction_needs_no_coordinates():
    fitted = fit(SITES, "z ~ a + x", coords=("x", "y"))
    expected = fitted.predict(SITES, kind="population")["probability"].values
    assert_allclose(fitted.predict(SITES[["a", "x"]], kind="population")["probability"], expected)
    grid = xr.Dataset(coords={"a": SITES["a"].values[:3], "x": SITES["x"].values[:4]})
    surface = fitted.predict(grid, kind="population")["probability"]
    assert_allclose(np.diag(surface), expected[:3])
    with pytest.raises(qb.DataError, match='needs the coordinates.*kind="population"'):
        fitted.predict(SITES[["a", "x"]])


def test_a_code_in_new_rows_is_refused():
    with pytest.raises(qb.DataError, match="'a' has -9999 at row 0"):
        fit(SITES, coords=("x", "y")).predict(SITES[:1].assign(a=-9999))


@pytest.mark.parametrize("name", ["x (m/s)", "/", "%east", "probability"])
def test_predictions_can_be_written_whatever_the_names(name):
    frame = SITES.rename(columns={"x": name}).assign(**{"field/strip": ["a/1", "b/2"] * 40})
    prediction = fit(frame, coords=(name, "y"), groups="field/strip").predict()
    prediction.to_netcdf("out.nc")
    assert_allclose(qb.read("out.nc")["probability"], prediction["probability"])
    curve = fit(frame, f"z ~ `{name}`", coords=(name, "y")).effects(name)
    curve.to_netcdf("curve.nc")
    assert_allclose(xr.load_dataset("curve.nc")["mean"], curve["mean"])


def test_a_saved_fit_is_not_judged_or_decoded_again():
    """Saved data can hold what is now refused, and a scale that their fit never applied."""
    data = qb.from_frame(GPS, coords=("lon", "lat"), degrees=True)
    fitted = fit(data)
    stored = fitted.core.design.data
    stored["a"].attrs["scale_factor"] = 0.01
    fitted.save("fit.nc")
    loaded = qb.load("fit.nc")
    assert_allclose(loaded.predict()["probability"], fitted.predict()["probability"])
    assert_allclose(loaded.predict(stored)["probability"], fitted.predict()["probability"])
    swapped = stored.rename(lon="lat", lat="lon")
    assert restore_design("z ~ a", swapped, Roles()).n_obs == 80
