"""Delimited text and spreadsheet cells, as people save them, to a table."""

import codecs
import csv
import io
import itertools
import re
from collections.abc import Iterator, Sequence
from unicodedata import normalize

import numpy as np
import pandas as pd

from qlbayes.data.values import MISSING_IF_NOT_TEXT, fold, tidy
from qlbayes.errors import DataError, unknown, warn

Lines = list[tuple[int, list[str]]]  # the cells of each line that has any, with its number

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
# A number with each decimal mark; the other mark, a space or an apostrophe may group thousands.
_NUMBER = {
    mark: re.compile(
        rf"[-+−]?(?:(?:\d+|[1-9]\d{{0,2}}(?:[{other} '’]\d{{3}})+)(?:[{mark}]\d*)?|[{mark}]\d+)"
        rf"(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}
_HEAD = 100  # lines searched for the header


def decode(raw: bytes, encoding: str | None) -> str:
    """Bytes to text, by the byte-order mark, then UTF-8, then Windows-1252 with a warning."""
    encoding = encoding or next((v for k, v in _MARKS.items() if raw.startswith(k)), None)
    if encoding is None and raw[:200].count(0) > len(raw[:200]) / 4:
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding or "utf-8")
    except (UnicodeDecodeError, LookupError) as error:
        if encoding is not None:
            raise DataError(f"The file is not {encoding} ({error}). Give its encoding=.") from None
        rest = raw.decode("utf-8", errors="replace")
        if "\0" not in rest and len(re.findall("[^\0-\x7f\ufffd]", rest)) > 3 * rest.count(
            "\ufffd"
        ):
            line = rest.count("\n", 0, rest.index("\ufffd")) + 1
            raise DataError(
                f"The file is UTF-8 but for a stray byte on line {line}. Retype that line."
            ) from None
        text = raw.decode("cp1252", errors="replace")
        if "\0" not in text:
            word = re.findall(r"\w*[^\x00-\x7f]\w*", text)[0]
            warn(
                f"The file is not UTF-8, so it was read as Windows-1252. If {word!r} is misspelt, "
                f"give the code page with encoding= (on the command line, --encoding)."
            )
    text = text.rstrip("\x1a\0")
    if "\0" in text:
        raise DataError("The file is not text. Save it as CSV, or give it its proper extension.")
    return text


def split(text: str, coords: Sequence[str] | None) -> tuple[Lines, str]:
    """Cut text into cells at the delimiter that makes a table of it."""
    head = "\n".join(text.splitlines()[:_HEAD])

    def merit(delimiter: str) -> tuple[bool, bool, int]:
        lines = list(_cells(head, delimiter, strict=False))
        widths = [len(cells) for _, cells in lines] or [1]
        usual = max(set(widths), key=widths.count)
        named = bool(coords) and _header(lines, coords or ()) is not None
        return named, usual > 1, widths.count(usual)

    delimiter = max("\t;,| ", key=merit)
    return list(_cells(text, delimiter, strict=True)), delimiter


def _cells(text: str, delimiter: str, *, strict: bool) -> Iterator[tuple[int, list[str]]]:
    text = re.sub(r"\r+\n?", "\n", text)
    if delimiter == " ":
        text = re.sub(r"(?m)^ +| +$", "", text.replace("\t", " "))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield reader.line_num, cells
    except csv.Error as error:
        if strict:
            raise DataError(f"Line {reader.line_num}: {error}. Look for a stray quote.") from None


def _header(lines: Lines, coords: Sequence[str]) -> int | None:
    """The last of the leading lines that names every coordinate and is followed by data."""
    wanted = {fold(name) for name in coords}
    found = (k for k, (_, cells) in enumerate(lines[:_HEAD]) if wanted <= set(map(fold, cells)))
    first = next(found, None)
    if first is None:
        return None
    return first + 1 if next(found, None) == first + 1 else first


def as_matrix(lines: Lines, coords: Sequence[str] | None) -> np.ndarray | None:
    """A field map typed as rows of 0 and 1, perhaps under a title; None if it is a table."""
    if coords and _header(lines, coords) is not None:
        return None
    valid = MISSING_IF_NOT_TEXT | {"0", "1"}
    rows = {number: [fold(cell) for cell in cells] for number, cells in lines}
    if all(len(cells) == 1 for cells in list(rows.values())[-2:]):  # typed without spaces
        rows = {number: list(" ".join(cells)) for number, cells in rows.items()}
    if sum(set(cells) <= valid for cells in rows.values()) < len(rows) / 2:
        return None

    def is_title(number: int) -> bool:
        """Words above the map; a row with one slip in it is not."""
        odd = [cell for cell in rows[number] if cell not in valid]
        return len(odd) > len(rows[number]) / 2 or any(len(cell) > 3 for cell in odd)

    title = list(itertools.takewhile(is_title, rows))
    if any(all(rows[n]) and len(rows[n]) == len(lines[-1][1]) > 1 for n in title):
        return None  # a name for each column: a table after all
    rows = {number: cells for number, cells in rows.items() if number not in title}
    first = next(iter(rows))
    for k, (number, cells) in enumerate(rows.items()):
        if odd := set(cells) - valid:
            raise DataError(f"Line {number} of the map has {min(odd)!r}. Use only 0, 1 and NA.")
        if len(cells) != len(rows[first]):
            raise DataError(
                f"Line {number} of the map has {len(cells)} cells, but the first has "
                f"{len(rows[first])}. Mark each unobserved cell with NA or a dot."
            )
        if number != first + k:
            raise DataError(
                f"The map has an empty line before line {number}. Remove it, or fill it "
                f"with NA if it is a row that was not observed."
            )
    return np.array([[{"0": 0, "1": 1}.get(cell, np.nan) for cell in row] for row in rows.values()])


def as_table(
    lines: Lines, coords: Sequence[str] | None, decimal: str | None, delimiter: str = ""
) -> pd.DataFrame:
    """The table under the header, as text cells, indexed by line number."""
    start = _header(lines, coords) if coords else None
    if start is None:
        widest = max(lines[:_HEAD], key=lambda line: sum(map(bool, line[1])))[1]
        names = [tidy(cell) for cell in widest if cell.strip()]
        if coords:
            raise unknown("column", next(c for c in coords if c not in names), names)
        raise DataError(
            f'Name the coordinate columns, such as coords=("x", "y") (on the command line, '
            f"--coords X Y). The columns are: {', '.join(names)}."
        )
    names = [tidy(cell) for cell in lines[start][1]]
    body = [
        (number, cells)
        for number, cells in lines[start + 1 :]
        if not (cells[0].startswith("#") and sum(map(bool, cells)) < len(names) / 2 + 1)
    ]
    if not body:
        raise DataError("The file has a header but no rows. Check that it was saved whole.")
    if all(len(cells) == len(names) + 1 for _, cells in body) and any(c[-1] for _, c in body):
        if len({cells[0] for _, cells in body}) < len(body):
            raise DataError(
                f"Each line has {len(names) + 1} cells, but the header has {len(names)}. Name "
                f"every column; with decimal commas, separate the cells by semicolons."
            )
        names.insert(0, "")  # R's write.table leaves the row names without a heading
    while not names[-1] and not any("".join(c[len(names) - 1 :]).strip() for _, c in body):
        names.pop()
    for number, cells in body:
        if len(cells) < len(names) or "".join(cells[len(names) :]).strip():
            raise DataError(
                f"Line {number} has {len(cells)} cells, but the header has {len(names)}. "
                f"Look there for a stray delimiter, a cut-off row or a note below the table."
            )
        if delimiter and any(
            cell.count(delimiter) >= len(names) - 1 and "\n" in cell for cell in cells
        ):
            raise DataError(f"A quote before line {number} swallows whole rows. Close it.")
    frame = pd.DataFrame(
        [cells[: len(names)] for _, cells in body],
        pd.Index([number for number, _ in body], name="line"),
        names,
        dtype=object,
    )
    frame = frame.loc[:, frame.columns != ""]
    return _with_decimal_points(frame, decimal, delimiter) if delimiter else frame


def _with_decimal_points(frame: pd.DataFrame, decimal: str | None, delimiter: str) -> pd.DataFrame:
    """Respell numbers the way Python reads them. A lone '1,234' is never guessed."""
    if decimal not in (None, ".", ","):
        raise DataError(f"decimal must be '.' or ','; got {decimal!r}.")
    readings = []  # for each column, its distinct cells that are numbers under each mark
    for k in range(frame.shape[1]):
        cells = {cell: normalize("NFKC", tidy(cell)) for cell in frame.iloc[:, k].unique()}
        readings.append(
            {m: {c: t for c, t in cells.items() if _NUMBER[m].fullmatch(t)} for m in ".,"}
        )
    votes = [{m: len(r[m].keys() - r[other].keys()) for m, other in (".,", ",.")} for r in readings]
    in_file = {mark for vote in votes for mark in ".," if vote[mark]}
    for k, (reading, vote) in enumerate(zip(readings, votes)):
        mark = decimal or ("," if vote[","] > vote["."] else "." if vote["."] else None)
        if mark is None:
            doubtful = [c for c in reading["."] if "," in c or "." in c]
            mark = next(iter(in_file)) if len(in_file) == 1 else "."
            usual = not any("," in c for c in doubtful) and delimiter != ";"
            if usual and delimiter == ",":
                mark = "."
            elif doubtful and len(in_file) != 1 and not usual:
                line = frame.index[frame.iloc[:, k] == doubtful[0]][0]
                raise DataError(
                    f"In column {frame.columns[k]!r}, {doubtful[0]!r} (line {line}) could be a "
                    f"decimal or a number in the thousands. Give the decimal mark: decimal=',' "
                    f"or decimal='.' (on the command line, --decimal)."
                )
        table = str.maketrans(mark + "−", ".-", " '’" + ("," if mark == "." else "."))
        plain = {cell: text.translate(table) for cell, text in reading[mark].items()}
        if any(cell != text for cell, text in plain.items()):
            frame.isetitem(k, pd.Series([plain.get(c, c) for c in frame.iloc[:, k]], frame.index))
    return frame
