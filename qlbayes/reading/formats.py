"""Tell a file's format from its first bytes, since extensions are often wrong."""

import re
import zipfile
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path

from qlbayes.errors import DataError, unknown

HEAD_BYTES = 4096

# Patterns for the start of a file. What matches none is text.
_READ = {
    "zip": rb"PK\x03\x04",
    "gzip": rb"\x1f\x8b",
    "bzip2": rb"BZh[1-9]1AY&SY",
    "xz": rb"\xfd7zXZ\x00",
    "xls": rb"\xd0\xcf\x11\xe0",
    "Parquet": rb"PAR1",
    "Feather": rb"ARROW1",
    "NetCDF": rb"\x89HDF|CDF[\x01\x02]",
    "GeoTIFF": rb"II[*+]\x00|MM\x00[*+]",
    "ASCII grid": rb"(?i:\s*ncols\s+\d+\s+nrows\s)",
    "GeoPackage": rb"SQLite format 3\x00.{52}GP",
    "shapefile": rb"\x00\x00\x27\x0a",
    "GeoJSON": rb'(?:\xef\xbb\xbf)?\s*\{.*"(?:FeatureCollection|Feature|features)"',
    "rda": rb"RD[XA][23]\r?\n",
    "rds": rb"X\n\x00\x00\x00[\x02\x03]|A\r?\n[23]\r?\n\d{6}\r?\n",
    "Stata": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "SPSS": rb"\$FL[23]",
}
_AS_CSV = "Export the table as CSV."
_AS_GEOPACKAGE = "Export it as GeoPackage, with QGIS or ogr2ogr."
_AS_GEOTIFF = "Convert it to GeoTIFF, with QGIS or gdal_translate."
_UNPACK = "Unpack it first."
# Formats that are only named: the pattern, what it is, and the remedy.
_NAMED = [
    (rb"%PDF", "a PDF document", _AS_CSV),
    (rb"\{\\rtf", "an RTF document", "Save it as plain text."),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a", "a picture (PNG, JPEG or GIF)", _AS_GEOTIFF),
    (rb"\x00\x00\x00\x0cjP  ", "a JPEG 2000 raster", _AS_GEOTIFF),
    (rb"EHFA_HEADER", "an Erdas Imagine raster", _AS_GEOTIFF),
    (rb"\x0e\x03\x13\x01", "an HDF4 file", _AS_GEOTIFF),
    (rb"GRIB...[\x01\x02]", "a GRIB file", _AS_GEOTIFF),
    (rb"CDF\x05", "a NetCDF file in the CDF-5 format", "Convert it with nccopy -k nc4."),
    (rb"SQLite format 3\x00", "an SQLite database", _AS_CSV),
    (rb"\x00\x01\x00\x00Standard (?:Jet|ACE)", "an Access database", _AS_CSV),
    (rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", "a SAS data set", _AS_CSV),
    (rb"MATLAB \d", "a MATLAB file", _AS_CSV),
    (rb"\x93NUMPY", "a NumPy array", "Load it with numpy, and make a DataFrame of it."),
    (rb"\x80[\x02-\x05]", "a Python pickle, which could run code when opened", _AS_CSV),
    (rb"fgb\x03", "a FlatGeobuf file", _AS_GEOPACKAGE),
    (rb"7z\xbc\xaf", "a 7-Zip archive", _UNPACK),
    (rb"Rar!\x1a", "a RAR archive", _UNPACK),
    (rb"\x28\xb5\x2f\xfd", "a Zstandard archive", _UNPACK),
    (rb".{257}ustar[\x00 ]", "a tar archive", _UNPACK),
    (rb"(?:PROJCS|GEOGCS|PROJCRS|GEOGCRS)\[", "a projection (.prj)", "Give the .shp beside it."),
    (rb"version https://git-lfs", "a Git LFS pointer", "Fetch the data with git lfs pull."),
    (rb"\W*<(?:\?xml.*<)?kml", "a KML file", _AS_GEOPACKAGE),
    (rb"\W*<(?:\?xml.*<)?gpx", "a GPX file", _AS_GEOPACKAGE),
    (rb"(?i:\W*<(?:!doctype html|html|table))", "a web page (HTML)", "Save the raw table as CSV."),
    (rb"\W*<\?xml", "an XML file", _AS_CSV),
    (rb'(?:\xef\xbb\xbf)?\s*(?:\{\s*"|\[\s*[\[{])', "JSON, but not GeoJSON", _AS_CSV),
]
# Zip files by a member that only they have.
_ZIPPED = {"xl/workbook.xml": "xlsx", "xl/workbook.bin": "xlsb"}
_ZIPPED_NAMED = {
    "word/document.xml": ("a Word document", _AS_CSV),
    "ppt/presentation.xml": ("a PowerPoint presentation", _AS_CSV),
    "Index/Document.iwa": ("an Apple Numbers document", _AS_CSV),
    "doc.kml": ("a KMZ file", _AS_GEOPACKAGE),
}


def identify(path: Path, shown: str) -> str:
    """The name of the file's format. One that cannot be read is refused, by its name."""
    if path.is_dir():
        raise DataError(f"{shown} is a folder. Give one file; for a shapefile, the .shp.")
    try:
        with path.open("rb") as file:
            head = file.read(HEAD_BYTES)
    except OSError as error:
        raise DataError(f"Cannot read {shown}: {error.strerror}. Check the path.") from None
    if path.suffix.lower() == ".dbf" and head[:1] in (b"\x03", b"\x30", b"\x83"):
        return "shapefile"
    for kind, pattern in _READ.items():
        if re.match(pattern, head, re.DOTALL):
            return _identify_zip(path, shown) if kind == "zip" else kind
    for pattern, what, remedy in _NAMED:
        if re.match(pattern, head, re.DOTALL):
            raise _unsupported(shown, what, remedy)
    return "text"


def _identify_zip(path: Path, shown: str) -> str:
    with damage(shown, "zip or xlsx"), zipfile.ZipFile(path) as archive:
        members = set(archive.namelist())
        if {"mimetype", "content.xml"} <= members:
            if b"spreadsheet" in archive.read("mimetype"):
                return "ods"
            raise _unsupported(shown, "an OpenDocument file that is no spreadsheet", _AS_CSV)
    for member, (what, remedy) in _ZIPPED_NAMED.items():
        if member in members:
            raise _unsupported(shown, what, remedy)
    return next((kind for member, kind in _ZIPPED.items() if member in members), "zip")


def _unsupported(shown: str, what: str, remedy: str) -> DataError:
    return DataError(f"{shown} is {what}. qlbayes does not read that format. {remedy}")


@contextmanager
def damage(shown: str, kind: str) -> Iterator[None]:
    """Turn a library's error for a broken file into ours."""
    try:
        yield
    except DataError:
        raise
    except Exception as error:  # each library has its own
        raise DataError(
            f"{shown} starts like a file of the kind {kind}, but cannot be read ({error}). "
            f"Export it again."
        ) from error


def choose(shown: str, what: str, names: Sequence[str], chosen: str | None) -> str:
    """The one sheet, layer or table of a file that is meant."""
    if chosen is not None:
        if chosen not in names:
            raise unknown(what, chosen, names)
        return chosen
    if not names:
        raise DataError(f"{shown} is empty: it has no {what}. Check that it was saved whole.")
    if len(names) > 1:
        raise DataError(
            f"{shown} has several {what}s: {', '.join(names)}. "
            f"Choose one with sheet= (on the command line, --sheet)."
        )
    return names[0]
