"""The columns of an R data frame. One whose class is not understood is never read as numbers."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import zip_longest
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.data.codes import Missing, is_coded_cell
from qlbayes.data.values import UNREAD_CLASS
from qlbayes.reading.labelled import with_labels

_VECTORS = ("LGL", "INT", "REAL", "STR")
# Classes that only annotate values which mean what they say.
_PLAIN_CLASSES = {
    *("AsIs", "numeric", "double", "integer", "logical", "character", "matrix", "array", "table"),
    *("labelled", "avector", "glue", "ts", "units", "difftime", "hms", "yearmon", "yearqtr"),
}


@dataclass(frozen=True)
class RObject:
    """A node of the tree that the library rdata parses, which is converted only when asked."""

    node: Any
    encoding: str

    def _child(self, node: Any) -> "RObject":
        return RObject(node.referenced_object or node, self.encoding)

    @property
    def type(self) -> str:
        return self.node.info.type.name

    @cached_property
    def attributes(self) -> dict[str, "RObject"]:
        return dict(self._child(self.node.attributes).items()) if self.node.attributes else {}

    @property
    def classes(self) -> list[str]:
        return [str(name) for name in self.attribute("class")]

    def attribute(self, name: str) -> Any:
        """A vector; an empty one if there is no such attribute."""
        found = self.attributes.get(name)
        return found.plain() if found and found.type in _VECTORS else []

    def items(self) -> list[tuple[str, "RObject"]]:
        """The parts of a list, by name or else number, or of a pairlist such as a workspace."""
        if self.type == "VEC":
            parts = enumerate(zip_longest(self.attribute("names"), self.node.value), start=1)
            return [(str(name or k), self._child(node)) for k, (name, node) in parts]
        pairs = []
        rest = self
        while rest.type == "LIST":
            first, others = rest.node.value
            if rest.node.tag is not None:
                pairs.append((str(rest._child(rest.node.tag).converted({})), rest._child(first)))
            rest = rest._child(others)
        return pairs

    def plain(self) -> Any:
        """A vector's values, without its attributes. Integers and logicals have NA masked."""
        return replace(self, node=replace(self.node, attributes=None)).converted({})

    def converted(self, constructors: Mapping[str, Callable]) -> Any:
        from rdata.conversion import convert

        return convert(self.node, constructors, default_encoding=self.encoding)


def as_column(column: RObject, name: str, rows: int, missing: Missing) -> Any:
    """The values; if they are not understood, a text in every row that says what they are."""
    classes = column.classes
    what = f"object of the class {classes[0]}" if classes else "list, raw vector or complex vector"
    values = None
    if "POSIXlt" in classes or column.type in _VECTORS:
        try:
            values = _values(column, name, missing)
        except (ValueError, OverflowError, KeyError):  # a date of Inf, or an unknown time zone
            what += " with an invalid value or attribute"
    if values is not None and len(values) != rows:
        values, what = None, "matrix of several columns"
    return pd.Series(UNREAD_CLASS + what, range(rows), dtype=object) if values is None else values


def _values(column: RObject, name: str, missing: Missing) -> Any:
    """What a vector means, or None if its class is not understood."""
    classes = set(column.classes)
    if "POSIXlt" in classes:
        return _from_clock_parts(dict(column.items()))
    values = column.plain()
    if "factor" in classes:
        return _factor(values, column.attribute("levels"), ordered="ordered" in classes)
    if "Date" in classes:
        return pd.to_datetime(_floats(values), unit="D")
    if "POSIXct" in classes:
        zone = next(iter(column.attribute("tzone")), "") or "UTC"
        moments = pd.to_datetime(_floats(values), unit="s", utc=True)
        return moments.tz_convert(str(zone)).tz_localize(None)
    if classes - _PLAIN_CLASSES == {"integer64"}:  # an integer's bits in a double; the least is NA
        integers = np.asarray(values, dtype=np.float64).view(np.int64)
        return pd.arrays.IntegerArray(integers, integers == np.iinfo(np.int64).min)
    is_plain = classes <= _PLAIN_CLASSES
    has_labels = "labelled" in classes and "labels" in column.attributes
    has_codes = bool({"na_values", "na_range"} & set(column.attributes))
    if {"haven_labelled", "labelled_spss"} & classes or has_labels or (is_plain and has_codes):
        return _from_haven(_as_series(values).rename(name), column, missing)
    return _as_series(values) if is_plain else None


def _floats(values: Any) -> np.ndarray:
    numbers = np.ma.filled(np.ma.asarray(values).astype(float), np.nan)
    return np.where(np.isnan(numbers), np.nan, numbers)  # R's NA is a signalling NaN


def _as_series(values: Any) -> pd.Series:
    is_text = values.dtype.kind in "OU"
    return pd.Series(values.tolist(), dtype=object) if is_text else pd.Series(_floats(values))


def _factor(codes: Any, levels: Any, *, ordered: bool) -> pd.Categorical:
    """R numbers levels from 1. Anything else is NA, as is a level that is itself NA."""
    numbers = np.nan_to_num(_floats(codes)).astype(int)
    cells = np.array([None, *levels], dtype=object)[np.maximum(numbers, 0)]
    return pd.Categorical(cells, [level for level in levels if level is not None], ordered)


def _from_clock_parts(parts: Mapping[str, RObject]) -> pd.Series:
    """What strptime gives: years from 1900, months from 0, and the day and the time of day."""
    names = ("year", "mon", "mday", "hour", "min", "sec")
    year, month, day, hour, minute, second = np.broadcast_arrays(
        *(_floats(parts[name].plain()) for name in names)
    )
    firsts = pd.DataFrame({"year": 1900 + year + month // 12, "month": month % 12 + 1, "day": 1})
    seconds = 60 * (60 * (24 * (day - 1) + hour) + minute) + second
    return pd.to_datetime(firsts, errors="coerce") + pd.to_timedelta(seconds, unit="s")


def _from_haven(values: pd.Series, column: RObject, missing: Missing) -> pd.Series:
    """A column that haven read from SPSS or Stata, as it would be read from there."""
    absent = values.isin(list(column.attribute("na_values"))) | is_coded_cell(values, missing)
    if len(limits := column.attribute("na_range")):
        absent |= values.between(*limits)
    labels = column.attributes.get("labels")
    names = (
        dict(zip(labels.plain().tolist(), map(str, labels.attribute("names")))) if labels else {}
    )
    return with_labels(values.mask(absent), names)
