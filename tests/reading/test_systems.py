"""Coordinate systems and rasters, as other programs write them."""

import os
import warnings
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import rasterio
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import CRS, Transformer

import qlbayes as qb
from qlbayes.data.crs import same_crs

VALUES = np.linspace(5, 25, 16, dtype="f4").reshape(4, 4)
SITES = pd.DataFrame({"lon": [6.0, 10, 14], "lat": [48, 50, 52.5]})
pytestmark = pytest.mark.filterwarnings("ignore:'crs' was not provided", "ignore:Dropping of")


def write(path, values=VALUES, driver="GTiff", crs=32631, **tags):
    place = {"crs": crs, "transform": rasterio.Affine(5, 0, 5e5, 0, -5, 5e6)}
    with rasterio.open(path, "w", driver, 4, 4, 1, dtype=values.dtype, **place) as raster:
        raster.write(values, 1)
        raster.update_tags(1, **tags)
    return path


def in_degrees():
    return qb.from_frame(SITES, coords=("lon", "lat"), crs=4326)


def along(centres, places):
    """The centre of the cell that each place gets."""
    grid = xr.Dataset({"v": (("y", "x"), np.tile(centres, (2, 1)))}, {"x": centres, "y": [0, 1]})
    sites = xr.Dataset(coords={"x": ("site", places, {"axis": "X"})})
    sites.coords["y"] = ("site", np.zeros(len(places)), {"axis": "Y"})
    return sites.qb.sample(grid)["v"].values


@pytest.mark.parametrize("origin", ["in WKT", "in km", "in m", "by crs="])
def test_a_grid_in_km(origin):
    crs = CRS("+proj=lcc +lat_1=45 +lat_2=55 +lat_0=50 +lon_0=10 +x_0=100000 +ellps=WGS84")
    mapping = crs.to_cf()
    if origin != "in WKT":
        del mapping["crs_wkt"]
        mapping["false_easting"] = 100 if origin == "in km" else 100_000
    km = np.arange(-500, 500.0, 10)
    axes = {axis: (axis, km, {"units": "km"}) for axis in "xy"}
    grid = xr.Dataset({"east": (("y", "x"), np.tile(km, (100, 1)))}, axes)
    if origin == "by crs=":
        grid.to_netcdf("f.nc")
        with pytest.raises(qb.DataError, match="in degrees, but the raster's axes.*crs="):
            in_degrees().qb.sample("f.nc")
    else:
        grid.assign(lcc=((), 0, mapping)).to_netcdf("f.nc")
    raster = qb.read("f.nc", crs=crs if origin in ("by crs=", "in WKT") else None)
    east = Transformer.from_crs(4326, crs, always_xy=True).transform(*SITES.values.T)[0]
    assert_allclose(in_degrees().qb.sample(raster)["east"], east / 1000, atol=5)


def test_a_rotated_pole():
    pole = {
        "grid_mapping_name": "rotated_latitude_longitude",
        "grid_north_pole_latitude": 40.0,
        "grid_north_pole_longitude": -170.0,
    }
    steps = np.arange(-5, 5, 0.1)
    names = {"b": "grid_longitude", "a": "grid_latitude"}
    axes = {k: (k, steps, {"units": "degrees", "standard_name": v}) for k, v in names.items()}
    grid = xr.Dataset({"north": (("b", "a"), np.tile(steps, (100, 1)))}, axes)
    grid.assign(pole=((), 0, pole)).to_netcdf("f.nc")
    lon, lat = np.radians(SITES.values.T + [[170], [0]])
    sine = np.sin(lat) * np.sin(np.radians(40)) + np.cos(lat) * np.cos(np.radians(40)) * np.cos(lon)
    assert_allclose(in_degrees().qb.sample("f.nc")["f"], np.degrees(np.arcsin(sine)), atol=0.05)
    with pytest.raises(qb.DataError, match="rotated pole"):
        in_degrees().qb.sample(grid)


def test_a_site_in_no_cell_gets_no_value():
    nan = np.nan
    assert_array_equal(along([9.0, 8, 2, 1, 0], [2.4, 2.6, 5, 7.6, 9.6]), [2, nan, nan, 8, nan])
    assert_array_equal(along([0.0, 1, 10, 20], [4, 10.4, 21]), [nan, 10, nan])
    assert_array_equal(along([0, 1, 2.1, 3.4, 5], [1.5, 1.6, 4.3]), [1, 2.1, 5])
    assert_array_equal(along([0, 1, 2.1, 30.5, 31.7], [2.5, 15, 30]), [2.1, nan, 30.5])


@pytest.mark.parametrize("code", [3035, 31467, 2193, 27700, 4326, 2263, 3857, 4269])
def test_spellings_of_one_system_are_equal(code):
    crs = CRS(code)
    with warnings.catch_warnings(action="ignore"):
        spellings = [crs.to_wkt("WKT1_ESRI"), crs.to_wkt("WKT1_GDAL"), crs.to_proj4()]
    assert all(same_crs(code, text) and same_crs(text, code) for text in spellings)


@pytest.mark.parametrize("pair", [(32631, 32632), (32631, 23031), (4326, 4267), (28355, 7855)])
def test_other_systems_differ(pair):
    assert not same_crs(*pair)


@pytest.mark.parametrize("name", ["f.geojson", "f.gpkg", "f.shp", "f.tif"])
def test_a_placeholder_does_not_block_crs(name):
    local = 'LOCAL_CS["Unknown",UNIT["metre",1]]'
    points = geopandas.points_from_xy([1.0, 50, 7], [2.0, 9, 30])
    if name == "f.tif":
        write(name, crs=local)
    else:
        crs = None if name == "f.geojson" else local
        geopandas.GeoDataFrame({"a": [1, 2, 3]}, geometry=points, crs=crs).to_file(name)
    assert qb.read(name, crs=27700)["x"].crs == "EPSG:27700"


def test_a_distorting_projection_is_said():
    rng = np.random.default_rng(0)
    lon, lat = rng.uniform([10, 59.9], [10.1, 60], (30, 2)).T

    def fit(crs):
        x, y = Transformer.from_crs(4326, crs, always_xy=True).transform(lon, lat)
        frame = pd.DataFrame({"x": x, "y": y, "seen": np.arange(30) % 2})
        qb.fit_ql("seen ~ 1", qb.from_frame(frame, coords=("x", "y"), crs=crs))

    with pytest.warns(qb.FitWarning, match="factor of up to 2.00"):
        fit(3857)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*distorts")
        fit(32632)
        fit(3035)


@pytest.mark.parametrize("tags", [{"scale_factor": "0.01"}, {"valid_range": "[0 10]"}])
def test_leftover_tags_change_no_value(tags):
    with pytest.warns(qb.FitWarning, match="ignored"):
        assert_array_equal(qb.read(write("f.tif", **tags))["band1"], VALUES)


def test_whole_names_and_a_raster_geopackage():
    files = [write("wc2.1_30s_bio_1.tif"), write("wc2.1_30s_bio_12.gpkg", driver="GPKG")]
    data = qb.read(files)
    assert list(data) == ["wc2.1_30s_bio_1", "wc2.1_30s_bio_12"]
    assert_array_equal(data["wc2.1_30s_bio_12"], VALUES)


CATEGORIES = """<CategoryNames>
<Category/><Category>wood</Category><Category>wet heath</Category>
</CategoryNames>"""
ATTRIBUTE_TABLE = """<GDALRasterAttributeTable>
<FieldDefn index="0"><Name>value</Name><Type>0</Type><Usage>5</Usage></FieldDefn>
<FieldDefn index="1"><Name>cover</Name><Type>2</Type><Usage>2</Usage></FieldDefn>
<Row index="0"><F>1</F><F>wood</F></Row><Row index="1"><F>2</F><F>wet heath</F></Row>
</GDALRasterAttributeTable>"""


@pytest.mark.parametrize("about", [CATEGORIES, ATTRIBUTE_TABLE], ids=["names", "table"])
def test_categories_keep_their_labels(about):
    write("cover.tif", (1 + (VALUES > 15)).astype("u1"))
    band = f'<PAMDataset><PAMRasterBand band="1">{about}</PAMRasterBand></PAMDataset>'
    Path("cover.tif.aux.xml").write_text(band)
    sites = pd.DataFrame({"x": 5e5 + np.array([1, 7, 90]), "y": 5e6 - np.array([1, 19, 3])})
    cover = qb.from_frame(sites, coords=("x", "y")).qb.sample("cover.tif")["cover"]
    assert cover.levels == cover.values[:2].tolist() == ["wood", "wet heath"]
    assert cover.count() == 2


def test_cf_flags_are_a_factor():
    flags = {"flag_values": np.int8([20, 10]), "flag_meanings": "wood heath"}
    cover = (("y", "x"), np.int8([[10, 20], [20, 20]]), flags)
    xr.Dataset({"cover": cover}, {"x": [0, 1], "y": [0, 1]}).to_netcdf("f.nc")
    assert qb.read("f.nc")["cover"].values[0].tolist() == ["heath", "wood"]


@pytest.mark.parametrize("part", ["shp", "shx", "dbf"])
def test_a_cut_off_shapefile_is_damaged(part):
    points = geopandas.points_from_xy(range(40), range(40))
    geopandas.GeoDataFrame({"a": range(40)}, geometry=points, crs=32631).to_file("f.shp")
    os.truncate(f"f.{part}", os.path.getsize(f"f.{part}") // 2)
    with pytest.raises(qb.DataError, match=f"damaged: its .{part} file is cut off"):
        qb.read("f.shp")


@pytest.mark.parametrize(
    ("unit", "metres"), [("100 km", 1e5), ("1000m", 1e3), ("US_survey_foot", 1200 / 3937)]
)
def test_axes_in_any_stated_length(unit, metres):
    east, north = 5e5 + 10 * np.arange(4), 5e6 - 10 * np.arange(4)
    axes = {"x": ("x", east / metres, {"units": unit}), "y": ("y", north / metres, {"units": unit})}
    grid = xr.Dataset({"v": (("y", "x"), VALUES), "utm": ((), 0, CRS(32631).to_cf())}, axes)
    sites = pd.DataFrame({"x": east[[0, 3, 2]] + 1, "y": north[[0, 1, 3]]})
    found = qb.from_frame(sites, coords=("x", "y"), crs=32631).qb.sample(grid)["v"]
    assert sorted(found.values[found.notnull()]) == VALUES[[0, 1, 3], [0, 3, 2]].tolist()
