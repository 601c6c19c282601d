"""Each format gives the table that the same CSV gives, or is named for what it is."""

import bz2
import gzip
import lzma
import pickle
import sys
import tarfile
import zipfile
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import polars
import pyreadstat
import pytest
import rdata
import shapely
import xarray as xr
from helpers import XY
from numpy.testing import assert_allclose, assert_array_equal
from rdata.conversion import convert_python_to_r_data

import qlbayes as qb
from qlbayes.reading import archives

TABLE = pd.DataFrame(
    {
        "col": [1, 2, 1, 2],
        "row": [1, 1, 2, 2],
        "sick": [1, 0, 0, 1],
        "depth": [2.5, 1250.25, np.nan, -3],
        "sol": pd.Series(["été", "hiver", "été", "hiver"], dtype=object),
    }
)
EXPECTED = qb.from_frame(TABLE, coords=XY)
CSV = TABLE.to_csv(index=False).encode()
POINTS = geopandas.GeoDataFrame(
    TABLE.drop(columns=list(XY)),
    geometry=geopandas.points_from_xy(TABLE["col"], TABLE["row"]),
    crs=32631,
)


def zipped(path, members):
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in members.items():
            archive.writestr(name, content)


def zipped_shapefile(path):
    POINTS.to_file("plots.shp")
    zipped(path, {f"gis/{part.name}": part.read_bytes() for part in Path().glob("plots.*")})


WRITERS = {
    "f.csv.gz": lambda path: Path(path).write_bytes(gzip.compress(CSV, mtime=0)),
    "f.csv.bz2": lambda path: Path(path).write_bytes(bz2.compress(CSV)),
    "f.csv.xz": lambda path: Path(path).write_bytes(lzma.compress(CSV)),
    "f.zip": lambda path: zipped(path, {"a/f.csv": CSV, "README.txt": "", "__MACOSX/._f.csv": ""}),
    "f.rds": lambda path: rdata.write_rds(path, TABLE),
    "f.rda": lambda path: rdata.write_rda(path, {"plots": TABLE, "note": "x"}, compression="xz"),
    "f.dta": lambda path: TABLE.to_stata(path, write_index=False, version=118),
    "old.dta": lambda path: TABLE.to_stata(path, write_index=False, version=114),
    "f.sav": lambda path: pyreadstat.write_sav(TABLE, path),
    "f.feather": TABLE.to_feather,
    "f.gpkg": POINTS.to_file,
    "f.shp": POINTS.to_file,
    "f.geojson": POINTS.to_file,
    "f.parquet": POINTS.to_parquet,
    "shapes.zip": zipped_shapefile,
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_format_gives_the_same_table(name):
    WRITERS[name](name)
    data = qb.read(name, coords=XY)
    xr.testing.assert_equal(data, EXPECTED)
    is_gis = name.endswith((".gpkg", ".shp", ".geojson", ".parquet", "shapes.zip"))
    assert data["col"].attrs.get("crs") == ("EPSG:32631" if is_gis else None)
    assert qb.read(name, coords=XY, missing=[-3])["depth"].count() == 2


def test_polars_frames():
    frame = polars.DataFrame(TABLE.to_dict("list"), nan_to_null=True)
    for table in (frame, frame.lazy()):
        xr.testing.assert_equal(qb.from_frame(table, coords=XY), EXPECTED)
    ordered = frame.with_columns(polars.col("sol").cast(polars.Enum(["hiver", "été"])))
    assert qb.from_frame(ordered, coords=XY)["sol"].levels == ["hiver", "été"]


def test_polygons_are_kept_and_placed_at_their_centroids():
    triangles = [shapely.Polygon([(k, 0), (k + 3, 0), (k, 6)]) for k in (0, 10, 25, 27)]
    POINTS.set_geometry(triangles, crs=32631).to_file("f.gpkg")
    data = qb.read("f.gpkg")
    assert list(shapely.from_wkt(data["geometry"].values)) == triangles
    assert_allclose([data["x"], data["y"]], [[1, 11, 26, 28], [2, 2, 2, 2]])


def test_one_of_several_tables_is_chosen_with_sheet():
    POINTS.to_file("f.gpkg", layer="all")
    POINTS.head(2).to_file("f.gpkg", layer="b")
    rdata.write_rda("f.rda", {"all": TABLE, "b": TABLE.head(2)})
    zipped("f.zip", {"all": CSV, "b": TABLE.head(2).to_csv(index=False)})
    for name in ("f.gpkg", "f.rda", "f.zip"):
        with pytest.raises(qb.DataError, match="several .*: all, b.*sheet="):
            qb.read(name, coords=XY)
        assert qb.read(name, coords=XY, sheet="b")["sick"].size == 2


def test_r_factors_and_dates():
    frame = TABLE.assign(
        soil=pd.Categorical(["wet", None, "dry", "wet"], ["wet", "dry"]),
        day=[19844.0, 19845, np.nan, 0],
    )
    content = convert_python_to_r_data(frame)
    day = content.object.value[-1]
    day.attributes = convert_python_to_r_data({"class": "Date"}, file_type="rda").object
    day.info.object = day.info.attributes = True
    rdata.unparser.unparse_file("f.rds", content)
    data = qb.read("f.rds", coords=XY)
    assert data["soil"].levels == ["wet", "dry"] and data["soil"].count() == 3
    dates = np.array(["2024-05-01", "2024-05-02", "NaT", "1970-01-01"], "M8[D]")
    assert_array_equal(data["day"].values.ravel(), dates)


def test_value_labels_and_missing_codes():
    frame = TABLE.assign(sick=[1, 2, 9, 1], soil=[2, 1, 1, 2], age=[30, 41, 99, 52])
    labels = {
        "sick": {1: "yes", 2: "no", 9: "not asked"},
        "soil": {1: "wet", 2: "dry"},
        "age": {99: "unknown"},
    }
    pyreadstat.write_sav(frame, "f.sav", variable_value_labels=labels, missing_ranges={"sick": [9]})
    tagged = frame.assign(sick=[1, 2, "a", 1])
    pyreadstat.write_dta(
        tagged, "f.dta", variable_value_labels=labels, missing_user_values={"sick": ["a"]}
    )
    for name in ("f.sav", "f.dta"):
        with pytest.warns(qb.FitWarning, match="'age'.*99 = 'unknown'.*missing="):
            data = qb.read(name, coords=XY)
        assert data["sick"].fillna("NA").values.tolist() == [["yes", "no"], ["NA", "yes"]]
        assert data["soil"].levels == ["wet", "dry"]
        assert_array_equal(qb.read(name, coords=XY, missing=99)["age"], [[30, 41], [np.nan, 52]])


def tar(path):
    with tarfile.open(path, "w:gz") as archive:
        archive.addfile(tarfile.TarInfo("f.csv"))


@pytest.mark.parametrize(
    ("content", "name"),
    [
        (b"%PDF-1.7\n", "PDF"),
        (b"\x89PNG\r\n\x1a\n", "picture"),
        (b"SQLite format 3\0" + bytes(100), "SQLite"),
        (pickle.dumps([1]), "pickle"),
        (TABLE.to_json(orient="records").encode(), "JSON, but not GeoJSON"),
        (b"\n<!DOCTYPE html><html>", "web page"),
        (b'<?xml version="1.0"?>\n<kml>', "KML"),
        (lambda path: zipped(path, {"word/document.xml": ""}), "Word"),
        (tar, "tar archive"),
        (gzip.compress(CSV, mtime=0)[:30], "gzip.*cannot be read"),
        (b"\x01\x00\x00\x00\x90\x00\x00\x00" * 40, "not text"),
    ],
)
def test_other_formats_are_named(content, name):
    content("f.csv") if callable(content) else Path("f.csv").write_bytes(content)
    with pytest.raises(qb.DataError, match=name):
        qb.read("f.csv", coords=XY)


def test_a_shapefile_needs_its_companions():
    POINTS.to_file("f.shp")
    Path("f.dbf").unlink()
    with pytest.raises(qb.DataError, match=r"its \.dbf is not beside it"):
        qb.read("f.shp")


def test_an_archive_cannot_fill_the_disk(monkeypatch):
    monkeypatch.setattr(archives, "MAX_BYTES", 50)
    WRITERS["f.zip"]("f.zip")
    with pytest.raises(qb.DataError, match="unpacks to over"):
        qb.read("f.zip", coords=XY)


@pytest.mark.parametrize(
    ("name", "module", "extra"),
    [("f.rds", "rdata", "stats"), ("f.sav", "pyreadstat", "stats"), ("f.gpkg", "geopandas", "geo")],
)
def test_a_missing_reader_is_named(name, module, extra, monkeypatch):
    WRITERS[name](name)
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(qb.DataError, match=rf"pip install {module}.*\[{extra}\]"):
        qb.read(name, coords=XY)


@pytest.mark.parametrize(
    ("code_page", "words"),
    [
        ("cp1252", ["forêt", "Höhe m³ha"]),
        ("cp1251", ["лето", "зима"]),
        ("cp1250", ["żyzna łąka", "świerk i dąb, wilgotność"]),
        ("cp932", ["健全", "発病"]),
        ("gbk", ["贝范核还", "土壤水分"]),
        ("cp1253", ["υγρασία έδαφος", "άμμος"]),
        ("mac_roman", ["été", "forêt de chêne"]),
    ],
)
def test_legacy_code_pages_are_recognised_with_a_warning(code_page, words):
    TABLE.assign(sol=words * 2).to_csv("f.csv", index=False, encoding=code_page)
    with pytest.warns(qb.FitWarning, match="encoding="):
        assert qb.read("f.csv", coords=XY)["sol"].values[0].tolist() == words


@pytest.mark.parametrize("unit", ["days", "months"])
def test_netcdf_with_an_odd_calendar(unit):
    odd = ((), 1, {"units": f"{unit} since 2000-01-01", "calendar": "noleap"})
    EXPECTED.assign_coords(time=odd, seen=np.datetime64("2024-05-01", "ns")).to_netcdf("f.nc")
    data = qb.read("f.nc")
    assert data["time"] == 1 and data["seen"] == np.datetime64("2024-05-01")
    assert_array_equal(data["depth"], EXPECTED["depth"])
