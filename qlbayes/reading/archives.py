"""Unpack a compressed file, or one file of a zip archive, into a scratch folder."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
from pathlib import Path, PurePosixPath
from typing import IO

from qlbayes.errors import DataError
from qlbayes.reading.formats import choose

COMPRESSED = {"gzip": gzip.GzipFile, "bzip2": bz2.BZ2File, "xz": lzma.LZMAFile}
MAX_BYTES = 2 * 10**9  # more than the largest table that can be fitted
_CHUNK_BYTES = 2**20
_HIDDEN = re.compile(r"/$|(^|/)(__MACOSX/|\.[^./])")  # folders, and what macOS adds
# Files that only accompany another.
_COMPANION = re.compile(r".*\.(shx|prj|cpg|qpj|qmd|qix|sbn|sbx|xml|tfw|ovr|md|pdf|html?)", re.I)
_NOTES = re.compile(r"(read.?me|licen[cs]e|citation|metadata|copying).*", re.I)


def decompress(path: Path, shown: str, kind: str, folder: Path) -> Path:
    """The path of the unpacked content of a gzip, bzip2 or xz file."""
    with COMPRESSED[kind](path) as source:
        return _copy(source, folder / path.stem, shown)


def member_called(path: Path, name: str | None) -> str | None:
    """`name`, if it chooses a file of the archive and not a sheet of its only file."""
    with zipfile.ZipFile(path) as archive:
        names = archive.namelist()
    return name if name in names or len(_data(names)) > 1 else None


def extract(path: Path, shown: str, member: str | None, folder: Path) -> Path:
    """The path of the archive's one data file, or of `member`, unpacked with its companions."""
    with zipfile.ZipFile(path) as archive:
        names = [name for name in archive.namelist() if not _HIDDEN.search(name)]
        main = PurePosixPath(choose(shown, "file", names if member else _data(names), member))
        for name in names:
            entry = PurePosixPath(name)
            if entry == main or name.startswith(f"{main.with_suffix('')}."):
                with archive.open(name) as source:
                    _copy(source, folder / entry.name, shown)
    return folder / main.name


def _data(names: list[str]) -> list[str]:
    """The members that could be the data."""
    shapes = {name[:-4] for name in names if name.lower().endswith(".shp")}
    return [
        name
        for name in names
        if not _HIDDEN.search(name)
        and not _COMPANION.fullmatch(name)
        and not _NOTES.fullmatch(PurePosixPath(name).name)
        and not (name.lower().endswith(".dbf") and name[:-4] in shapes)
    ]


def _copy(source: IO[bytes] | io.BufferedIOBase, target: Path, shown: str) -> Path:
    with target.open("wb") as file:
        while chunk := source.read(_CHUNK_BYTES):
            file.write(chunk)
            if file.tell() > MAX_BYTES:
                raise DataError(
                    f"{shown} unpacks to over {MAX_BYTES / 1e9:.0f} GB. Unpack it yourself, and "
                    f"keep only the rows and columns that you need."
                )
    return target
