"""Rebuild the bundled CSV files from Debian's R packages, without R.

pip install rdata geopandas
apt-get download r-cran-spatstat.data r-cran-sp r-cran-gstat r-cran-spdata
for deb in r-cran-*.deb; do dpkg-deb -x "$deb" unpacked; done
python data/rebuild.py unpacked/usr/lib/R/site-library
"""

import lzma
import sys
import warnings
import zlib
from pathlib import Path
from typing import Any

import geopandas
import numpy as np
import pandas as pd
import rdata

HERE = Path(__file__).parent


def lazy_object(folder: Path, name: str) -> Any:
    """Read one object from an R package's lazy-load database."""
    start, length = map(int, rdata.read_rds(folder / "Rdata.rdx")["variables"][name])
    # A record is its unpacked length (4 bytes), then zlib data or a tag and raw LZMA2.
    record = (folder / "Rdata.rdb").read_bytes()[start + 4 : start + length]
    if record[:1] == b"Z":
        filters = [{"id": lzma.FILTER_LZMA2, "preset": 9}]
        raw = lzma.LZMADecompressor(lzma.FORMAT_RAW, filters=filters).decompress(record[1:])
    else:
        raw = zlib.decompress(record)
    return rdata.conversion.convert(rdata.parser.parse_data(raw, extension=".rds"))


def lansing(folder: Path) -> pd.DataFrame:
    """One row a tree, on the unit square."""
    trees = lazy_object(folder, "lansing")
    return pd.DataFrame({"x": trees["x"], "y": trees["y"], "species": trees["marks"]})


def bei(folder: Path) -> pd.DataFrame:
    """Cells of 5 m; each covariate is the mean of the surveyed values at the four corners."""
    trees, extra = lazy_object(folder, "bei"), lazy_object(folder, "bei.extra")
    xs, ys = np.arange(0, 1001, 5), np.arange(0, 501, 5)
    counts = np.histogram2d(trees["y"], trees["x"], bins=(ys, xs))[0]
    x, y = np.meshgrid(xs[:-1] + 2.5, ys[:-1] + 2.5)
    cells = {"x": x, "y": y, "presence": (counts > 0).astype(int)}
    for name, source, digits in [("elev", "elev", 2), ("slope", "grad", 4)]:
        v = np.asarray(extra[source]["v"])
        cells[name] = ((v[:-1, :-1] + v[1:, :-1] + v[:-1, 1:] + v[1:, 1:]) / 4).round(digits)
    return pd.DataFrame({name: values.ravel() for name, values in cells.items()})


def meuse(folder: Path) -> pd.DataFrame:
    """One row a soil sample."""
    table = rdata.read_rda(folder / "meuse.rda")["meuse"]
    table = table[["x", "y", "lime", "elev", "dist", "om", "zinc", "ffreq", "soil"]].copy()
    table["ffreq"] = table["ffreq"].map({"1": "1 in 2", "2": "1 in 10", "3": "1 in 50"})
    table["soil"] = table["soil"].map({"1": "Rd10A", "2": "Rd90C", "3": "Bkd26"})
    return table


def fulmar(folder: Path) -> pd.DataFrame:
    """One row a stretch of a survey flight."""
    table = rdata.read_rda(folder / "fulmar.rda")["fulmar"].rename(columns={"fulmar": "density"})
    table["presence"] = (table["density"] > 0).astype(int)
    table = table.round({"coast": 2, "density": 3})
    return table[["x", "y", "year", "presence", "density", "depth", "coast"]]


def sids(folder: Path) -> pd.DataFrame:
    """One row a county, for 1974 to 1978, with its polygon as well-known text."""
    counties = geopandas.read_file(folder.parent / "shapes" / "sids.shp")
    deaths, births = counties["SID74"], counties["BIR74"]
    columns = {
        "county": counties["NAME"],
        "deaths": deaths.astype(int),
        "births": births.astype(int),
        "expected": (births * deaths.sum() / births.sum()).round(4),
        "nonwhite": (counties["NWBIR74"] / births).round(4),
        "geometry": counties.geometry.to_wkt(rounding_precision=5),
    }
    return pd.DataFrame(columns)


if __name__ == "__main__":
    warnings.simplefilter("ignore")  # rdata reports each R class that it leaves as a dict
    library = Path(sys.argv[1])
    packages = {lansing: "spatstat.data", bei: "spatstat.data", meuse: "sp", fulmar: "gstat"}
    packages[sids] = "spData"
    for build, package in packages.items():
        frame = build(library / package / "data")
        frame.to_csv(HERE / f"{build.__name__}.csv", index=False, float_format="%.10g")
