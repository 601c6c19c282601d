"""GAL files, as GeoDa, spdep and libpysal write them. INLA's graph files have the same words."""

import re
from pathlib import Path

from qlbayes.data.graph import Graph, area_names
from qlbayes.data.values import quote
from qlbayes.errors import DataError
from qlbayes.reading.encoding import decode
from qlbayes.reading.formats import HEAD_BYTES, identify

# The number of areas; or GeoDa's 0, that number, the layer and its key.
_HEADER = r"\s*(?:0[ \t]+(\d+)[ \t][^\r\n]*|(\d+)[ \t]*)[\r\n]"


def is_gal(path: Path) -> bool:
    if identify(path, str(path)) != "text":
        return False
    with path.open("rb") as file:
        head = file.read(HEAD_BYTES).decode("utf-8-sig", "replace")
    return path.suffix.lower() == ".gal" or re.match(_HEADER, head) is not None


def read_gal(path: Path) -> Graph:
    """A header line; then for each area its name, its number of neighbours, and their names."""
    entries = _entries(decode(path.read_bytes(), None))
    if entries is None:
        raise DataError(
            f"{path} is not a whole GAL file. It needs the number of areas, and then for each a "
            f"line with its name and its number of neighbours, and a line with their names. Put a "
            f"name that holds a space in double quotes. A table of pairs needs a header instead."
        )
    first = [name for name, others in entries.items() for _ in others]
    second = [other for others in entries.values() for other in others]
    if strangers := sorted(set(second) - set(entries)):
        raise DataError(
            f"{path} gives {quote(strangers)} as a neighbour, but has no entry for that area. "
            f"Correct the name, or add the entry."
        )
    return Graph.of(entries, first, second)


def _entries(text: str) -> dict[str, list[str]] | None:
    """Each area's neighbours; None unless they are as many as the file says."""
    if (header := re.match(_HEADER, text)) is None:
        return None
    written = re.findall(r'"[^"\r\n]+"|\S+', text[header.end() :])
    words = area_names([word.strip('"') for word in written]).tolist()
    entries: dict[str, list[str]] = {}
    position = 0
    while position + 1 < len(words):
        name, degree = words[position : position + 2]
        if name in entries or None in (name, degree) or not degree.isdecimal():
            return None
        start = position + 2
        position = start + int(degree)
        entries[name] = words[start:position]
    is_whole = position == len(words) and len(entries) == int(header[1] or header[2])
    return entries if is_whole else None
