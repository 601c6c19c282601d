import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import XY
from numpy.testing import assert_array_equal

import qlbayes as qb

CLEAN = "col,row,sick,depth,sol\n1,1,1,2.5,été\n2,1,0,1250.25,hiver\n1,2,0,,été\n2,2,1,-3,hiver\n"
SEMICOLON = CLEAN.replace(",", ";").replace(".", ",")
LINES = CLEAN.splitlines()


def read(content, **options):
    Path("f.csv").write_bytes(content.encode() if isinstance(content, str) else content)
    return qb.read("f.csv", **{"coords": XY, **options})


@pytest.mark.parametrize(
    "content",
    [
        *(
            CLEAN.encode(name)
            for name in ("utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "cp1252")
        ),
        *(CLEAN.replace("\n", end) for end in ("\r\n", "\r", "\n\n", "\n,,,,\n", ",,\n")),
        *(CLEAN.replace(",", mark) for mark in ("\t", ";", "|", " , ")),
        *(
            CLEAN.replace(",,", f",{word},")
            for word in ("NA", "n/a", "NaN", "#N/A", ".", "-", "?", "None")
        ),
        CLEAN.replace(",,", ",NA,").replace(",", "   "),
        SEMICOLON,
        SEMICOLON.replace("1250,25", "1.250,25"),
        "sep=;\n" + SEMICOLON,
        CLEAN.replace("1250.25", '"1,250.25"').replace("-3", "−3").replace("2.5", "２．５"),
        "Survey 2024, north field\n\n" + CLEAN + "# end\n",
        "\n".join(f'"{k or ""}",{line}' for k, line in enumerate(LINES)),
        "\n".join(f"{k},{line}" if k else line for k, line in enumerate(LINES)),
    ],
)
def test_ordinary_files_give_the_same_values(content):
    data = read(content)
    assert list(data) == ["sick", "depth", "sol"]
    assert_array_equal(data["depth"], [[2.5, 1250.25], [np.nan, -3]])
    assert data["sick"].values.tolist() == [[1, 0], [0, 1]]
    assert data["sol"].values[0].tolist() == ["été", "hiver"]


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("", "empty"),
        (LINES[0], "no rows"),
        (CLEAN + "3,1,1", "Line 6 has 3 cells"),
        (CLEAN.replace("2.5", "2,5"), "Line 2 has 6 cells"),
        (CLEAN + "Total,,2,,\n", "'col'.*'Total' at line 6"),
        (CLEAN.replace("depth", "sick"), "Two columns"),
        (CLEAN.replace("col", "column"), "no column 'col'"),
        (CLEAN.replace("été", '"été', 1), "quote"),
        ("col;row;v\n1;1;1,250\n2;1;3\n", "'1,250' .line 2.*decimal="),
        ("1O01\n0110\n1001\n", "Line 1 of the map has 'o'"),
        ("1 0 1\n0 1\n", "Line 2 of the map"),
        (CLEAN.encode().replace(b"hiver", b"hiv\xe9r", 1), "stray byte on line 3"),
        (bytes(range(256)), "not text"),
        (CLEAN * 9 + "1,\0,1,1,a\n", r"\(NUL\) on line 46"),
        (b"PK\x03\x04 cut short", "xlsx.*cannot be read"),
        (b"\x89HDF cut short", "NetCDF.*cannot be read"),
    ],
)
def test_ambiguous_files_name_the_cause(content, message):
    with pytest.raises(qb.DataError, match=message):
        read(content)


def test_options_settle_doubts():
    assert read("col;row;v\n1;1;1,250\n2;1;3\n", decimal=",")["v"].values.tolist() == [[1.25, 3]]
    assert read(CLEAN, missing=[-3])["depth"].count() == 2
    russian = CLEAN.replace("été", "лето").encode("cp1251")
    assert read(russian, encoding="cp1251")["sol"].values[0, 0] == "лето"
    with pytest.warns(qb.FitWarning, match="Windows-1252"):
        read(russian)


@pytest.mark.parametrize("text", ["1 0 NA\n0 1 1\n", "Field A\n1,0,\n0,1,1\n", "10.\n011\n"])
def test_typed_map(text):
    assert_array_equal(read(text, coords=None)["presence"], [[1, 0, np.nan], [0, 1, 1]])


def test_binary_formats():
    expected = read(CLEAN)
    frame = pd.read_csv("f.csv")
    frame.to_excel("f.xlsx", startrow=2, startcol=1)
    frame.to_parquet("f.parquet")
    expected.to_netcdf("f.nc", engine="h5netcdf")
    for name in ("f.xlsx", "f.parquet", "f.nc"):
        xr.testing.assert_equal(qb.read(name, coords=XY), expected)
    with pd.ExcelWriter("two.xlsx") as book:
        frame.to_excel(book, sheet_name="a")
        frame.head(2).to_excel(book, sheet_name="b")
    with pytest.raises(qb.DataError, match="several sheets"):
        qb.read("two.xlsx", coords=XY)
    assert qb.read("two.xlsx", coords=XY, sheet="b")["sick"].size == 2


def test_geotiff_honours_no_data_and_degrees():
    import rasterio

    shape = {"width": 3, "height": 2, "count": 1, "dtype": "uint8", "nodata": 255}
    place = {"crs": "EPSG:4326", "transform": rasterio.Affine(0.5, 0, 10, 0, -0.25, 50)}
    with rasterio.open("f.tif", "w", **shape, **place) as raster:
        raster.write(np.array([[[1, 255, 0], [0, 1, 1]]], dtype="uint8"))
    data = qb.read("f.tif")
    assert_array_equal(data["band1"], [[1, np.nan, 0], [0, 1, 1]])
    assert data["y"].values.tolist() == [49.875, 49.625] and data["x"].units == "degrees_east"


def test_a_missing_reader_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "rasterio", None)
    with pytest.raises(qb.DataError, match="pip install rasterio"):
        read(b"II*\0")
