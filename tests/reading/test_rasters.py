"""Stored values become real ones by every route, and rasters serve a survey of points."""

import numpy as np
import pandas as pd
import pytest
import rasterio
import rioxarray
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal
from pyproj import Transformer

import qlbayes as qb

RNG = np.random.default_rng(0)
HEIGHT = RNG.normal(size=(12, 14)).round(2)
SICK = (RNG.random(HEIGHT.shape) < 1 / (1 + np.exp(-2 * HEIGHT))) * 1
CODED = np.arange(HEIGHT.size).reshape(HEIGHT.shape) < 5
UTM = {"crs": "EPSG:32631", "transform": rasterio.Affine(30, 0, 430_000, 0, -20, 4_580_000)}
DEGREES = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.1, 0, 10, 0, -0.1, 66)}
FIXED = qb.Exponential(range=50, nugget=0.6)


def write(path, bands, scale=1, offset=0, tags=None, **profile):
    """The last band gets the scale, the offset and the tags."""
    values = list(bands.values())
    shape = {"height": 12, "width": 14, "count": len(bands), "dtype": values[-1].dtype}
    with rasterio.open(path, "w", driver="GTiff", **shape, **(UTM | profile)) as raster:
        raster.write(np.stack(values).astype(values[-1].dtype))
        raster.descriptions = tuple(bands)
        raster.scales = (*[1] * (len(bands) - 1), scale)
        raster.offsets = (*[0] * (len(bands) - 1), offset)
        raster.update_tags(len(bands), **(tags or {}))
    return path


def packed(code):
    """HEIGHT with a scale of 0.01 and an offset of -1."""
    return np.where(CODED, code, np.rint(100 * (HEIGHT + 1))).astype("i2")


@pytest.mark.parametrize(
    ("band", "packing", "code"),
    [
        (np.where(CODED, -999.9, HEIGHT).astype("f4"), {}, -999.9),
        (np.where(CODED, np.finfo("f4").min, HEIGHT).astype("f4"), {}, -3.40282e38),
        (np.where(CODED, np.finfo("f4").min, HEIGHT).astype("f4"), {}, "-3.4e38"),
        (packed(-9999), {"scale": 0.01, "offset": -1}, -9999),
        (packed(-9999), {"scale": 0.01, "offset": -1}, -100.99),
    ],
)
def test_codes_are_compared_as_they_are_stored(band, packing, code):
    path = write("f.tif", {"sick": SICK, "a": band}, **packing)
    expected = np.where(CODED, np.nan, HEIGHT)
    assert_allclose(qb.read(path, missing=[code])["a"], expected, atol=1e-6)
    with pytest.raises(qb.DataError, match="code for missing") as caught:
        qb.fit_ql("sick ~ a", qb.read(path))
    printed = float(str(caught.value).split("missing=[")[1].split("]")[0])
    assert_allclose(qb.read(path, missing=[printed])["a"], expected, atol=1e-6)


@pytest.mark.parametrize(
    "declared", [{"nodata": 3000}, {"tags": {"valid_range": "{-1000,1000}"}}], ids=str
)
def test_one_geotiff_gives_one_fit_by_every_route(declared):
    path = write("f.tif", {"sick": SICK, "a": packed(3000)}, 0.01, -1, **DEGREES, **declared)
    plain = qb.read(path).assign(a=(("y", "x"), np.where(CODED, np.nan, HEIGHT)))
    expected = qb.fit_ql("sick ~ a", plain, correlation=FIXED)
    routes = [qb.read(path)]
    for options in ({}, {"masked": True}, {"mask_and_scale": True}):
        with rioxarray.open_rasterio(path, band_as_variable=True, **options) as opened:
            routes.append(opened.rename(band_1="sick", band_2="a").load())
    if "nodata" in declared:
        with rioxarray.open_rasterio(path) as bands:
            routes.append(bands.load().to_dataset("band").rename({1: "sick", 2: "a"}))
        routes.append(
            xr.Dataset({"a": bands.sel(band=2, drop=True), "sick": plain["sick"].variable})
        )
        with pytest.raises(qb.DataError, match="not clear which one is that of 'b'"):
            qb.fit_ql("sick ~ b", routes[-1].rename(a="b"))
    for data in routes:
        fit = qb.fit_ql("sick ~ a", data, correlation=FIXED)
        assert fit.n_obs == 163 and "projected" in repr(fit)
        assert_allclose(fit.summary()["estimate"], expected.summary()["estimate"], rtol=1e-5)
        assert_allclose(fit.predict(data)["lower"], expected.predict()["lower"], rtol=1e-4)


@pytest.mark.parametrize(
    "declared",
    [
        {"_FillValue": np.int16(3000)},
        {"valid_range": np.int16([-1000, 1000])},
        {"valid_max": np.int16(1000)},
        {"valid_range": np.float32([-9.5, 9.5])},
    ],
    ids=str,
)
def test_one_netcdf_file_gives_one_fit_by_every_route(declared):
    attrs = {"scale_factor": np.float32(0.01), "add_offset": np.float32(-1), **declared}
    variables = {"sick": (("y", "x"), SICK), "a": (("y", "x"), packed(3000), attrs)}
    stored = xr.Dataset(variables, {"x": np.arange(14), "y": np.arange(12)})
    stored.to_netcdf("f.nc")
    for data in (stored, xr.load_dataset("f.nc"), qb.read("f.nc")):
        design = qb.fit_ql("sick ~ a", data, correlation=qb.Independent()).core.design
        assert_allclose(design.X[np.argsort(design.rows), 1], HEIGHT[~CODED], atol=1e-6)
    qb.read("f.nc").to_netcdf("again.nc")
    assert_allclose(qb.read("again.nc")["a"], np.where(CODED, np.nan, HEIGHT), atol=1e-6)


def test_attributes_left_over_from_arithmetic_are_applied_with_a_warning():
    data = qb.read(write("f.tif", {"sick": SICK, "a": HEIGHT}))
    data["a"] = (("y", "x"), HEIGHT, {"scale_factor": 0.01})
    with pytest.warns(qb.FitWarning, match="already converted"):
        qb.fit_ql("sick ~ a", data, correlation=qb.Independent())


def test_from_a_survey_in_degrees_to_a_geotiff():
    files = [write("elev.tif", {"": packed(-1)}, 0.01, -1, nodata=-1), write("b.tif", {"": SICK})]
    east, north = RNG.uniform([430_000, 4_579_760], [430_420, 4_580_000], (150, 2)).T
    lon, lat = Transformer.from_crs(32631, 4326, always_xy=True).transform(east, north)
    frame = pd.DataFrame({"lon": lon, "lat": lat, "seen": RNG.integers(0, 2, 150)})
    survey = qb.from_frame(frame, coords=("lon", "lat"), degrees=True).qb.sample(files)
    with rasterio.open("elev.tif") as raster:
        stored = np.ravel(list(raster.sample(zip(east, north))))
    assert_allclose(survey["elev"], np.where(stored == -1, np.nan, stored / 100 - 1), atol=1e-9)

    fit = qb.fit_ql("seen ~ elev + b", survey, correlation=qb.Exponential(range=0.05, nugget=0.5))
    prediction = fit.predict(qb.read(files))
    prediction.transpose().sortby("y").qb.to_geotiff("out.tif")
    assert prediction.rio.crs == UTM["crs"]
    with rasterio.open("out.tif") as raster:
        assert raster.crs == UTM["crs"] and raster.transform.almost_equals(UTM["transform"])
        assert raster.descriptions == ("probability", "sd", "lower", "upper")
        written = raster.read(1)
        centre = raster.xy(7, 3)
    assert_array_equal(written, prediction["probability"])
    lon, lat = Transformer.from_crs(32631, 4326, always_xy=True).transform(*centre)
    one = pd.DataFrame({"lon": [lon], "lat": [lat], "elev": HEIGHT[7, 3], "b": SICK[7, 3]})
    assert written[7, 3] == pytest.approx(fit.predict(one)["probability"].item())


def test_sites_off_the_raster_and_rasters_on_other_grids():
    utm, degrees = write("a.tif", {"": HEIGHT}), write("b.tif", {"": HEIGHT}, **DEGREES)
    frame = pd.DataFrame({"x": [430_001, 430_100, 429_000], "y": [4_579_999, 4_579_950, 4_579_900]})
    survey = qb.from_frame(frame, coords=("x", "y"))
    with pytest.warns(qb.FitWarning, match="1 of the 3 sites lie outside"):
        assert_array_equal(survey.qb.sample({"h": utm})["h"], [HEIGHT[0, 0], HEIGHT[2, 3], np.nan])
    with pytest.raises(qb.DataError, match="no stated CRS.*EPSG:4326.*crs="):
        survey.qb.sample(degrees)
    with pytest.raises(qb.DataError, match="'b' is not on the same grid"):
        qb.read([utm, degrees])
    with pytest.raises(qb.DataError, match="not on a grid"):
        survey.qb.to_geotiff("out.tif")
