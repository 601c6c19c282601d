"""Labels that look like numbers, such as the plots 1.1 and 1.10, keep their text.

A table is read before anyone knows which columns are labels. So text becomes numbers only where it
can be had back: the variable's encoding remembers each spelling that is not the plain one.
"""

import re
from collections.abc import Collection, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dates import dates_or_nat, holds_dates
from qlbayes.data.values import (
    EXACT_INTEGERS,
    MISSING,
    clean,
    find_name,
    is_numeric,
    label,
    quote,
    tidy,
)
from qlbayes.errors import DataError

SPELLINGS = "spellings"  # in the encoding of numbers that were text: {1.0: "01"}
VERBATIM = "verbatim"  # the attribute of a variable whose values are labels, and are not parsed


def without_loss(column: pd.Series, dim: str) -> xr.Variable:
    """A cleaned column. It stays text if numbers would merge two spellings or drop a digit."""
    cleaned = clean(column)
    if not is_numeric(cleaned) or cleaned is column or column.dtype.kind in "bf":
        return xr.Variable(dim, cleaned.to_numpy())
    cells = column.astype(object)
    first = ~cells.duplicated().to_numpy()
    words = [tidy(cell) for cell in cells[first].dropna()]
    numbers = cleaned[first & cells.notna().to_numpy()].tolist()
    spellings: dict[float, str] = {}
    lossy = False
    for number, word in zip(numbers, words):
        if np.isnan(number):
            continue
        word = word.removeprefix("-") if number == 0 else word  # rounding leaves -0.0 beside 0.0
        lossy |= spellings.setdefault(number, word) != word
        lossy |= abs(number) >= EXACT_INTEGERS and word.lstrip("+-").isdigit()
    only_words = not spellings and any(word.casefold() not in MISSING for word in words)
    if lossy or only_words:  # a lone "none" may be a level
        return xr.Variable(dim, as_text(column).to_numpy())
    if not any(isinstance(cell, str) for cell in cells[first]):
        return xr.Variable(dim, cleaned.to_numpy())
    odd = {number: word for number, word in spellings.items() if word != _plain(number)}
    return xr.Variable(dim, cleaned.to_numpy(), encoding={SPELLINGS: odd})


def as_text(column: pd.Series, spellings: Mapping[float, str] | None = None) -> pd.Series:
    """Each cell as tidy text, or NaN if it is missing in any column's terms."""
    codes, cells = pd.factorize(column)
    words = [(spellings or {}).get(cell) or tidy(_plain(cell)) for cell in cells]
    known = [np.nan if word.casefold() in MISSING else word for word in words]
    return pd.Series(np.array([*known, np.nan], dtype=object)[codes], column.index, dtype=object)


def keep_labels(data: xr.Dataset, levels: Mapping[str, Collection[str]]) -> xr.Dataset:
    """`data` with these variables as they were written, and marked `VERBATIM`.

    Among numbers, a word such as "none" is missing, unless it is one of the variable's `levels`.
    """
    data = data.copy()
    for given, known in levels.items():
        name = find_name(given, data.variables)
        variable = data.variables[name]
        is_text = variable.dtype.kind in "OUT" and "levels" not in variable.attrs
        if isinstance(variable.dtype, pd.CategoricalDtype) or "axis" in variable.attrs:
            continue
        if not is_text and SPELLINGS not in variable.encoding:
            continue
        variable.attrs[VERBATIM] = 1
        if name not in data.indexes and (is_text or variable.encoding[SPELLINGS]):
            column = pd.Series(variable.values.ravel())
            text = as_text(column, variable.encoding.pop(SPELLINGS, None))
            text = text.where(clean(column).notna() | text.isin(known))
            variable.values = text.to_numpy().reshape(variable.shape)
    return data


def zero_padded(data: xr.Dataset) -> list[str]:
    """The variables that are shown as numbers, but were written as codes such as 01001."""
    return [
        str(name)
        for name, variable in data.variables.items()
        if any(
            re.fullmatch(r"0\d+", word) for word in variable.encoding.get(SPELLINGS, {}).values()
        )
    ]


def numbers_if_plain(column: pd.Series) -> pd.Series:
    """Labels as numbers, if a coefficient's name would then spell each of them as it is spelt."""
    numbers = clean(column)
    if numbers is column or not is_numeric(numbers):
        return column
    pairs = list(zip(column.unique(), numbers[~column.duplicated()].tolist()))
    whole = all(number.is_integer() for _, number in pairs)
    plain = all(word == _plain(number) for word, number in pairs)
    with_point = not whole and all(word == repr(number) for word, number in pairs)
    return numbers if (plain or with_point) and numbers.abs().max() < EXACT_INTEGERS else column


def find_levels(column: pd.Series, levels: pd.Series) -> np.ndarray:
    """For each cell, its position among the distinct `levels`, or -1. No cell affects another.

    Text finds the same text. Dates are compared as dates, and a true number finds its value.
    """
    codes, distinct = pd.factorize(column)
    cells = pd.Series(np.asarray(distinct), name=column.name)
    levels = pd.Series(np.asarray(levels))
    by_value = np.array([is_numeric(levels) or not isinstance(cell, str) for cell in cells], bool)
    found = np.full(len(cells), -1)
    for which, key in ((by_value, _value), (~by_value, label)):
        if which.any():
            found[which] = _by_key(cells[which], cells[which].map(key), levels, levels.map(key))
    if (found < 0).any() and holds_dates(levels):
        dates = dates_or_nat(levels, like=levels).drop_duplicates(keep=False).dropna()
        position = pd.Index(dates).get_indexer(dates_or_nat(cells, like=levels))
        found = np.where(found < 0, np.append(dates.index, -1)[position], found)
    return np.append(found, -1)[codes]


def _by_key(
    cells: pd.Series, keys: pd.Series, levels: pd.Series, level_keys: pd.Series
) -> np.ndarray:
    shared = level_keys.duplicated(keep=False)
    doubtful = keys.isin(level_keys[shared])
    if doubtful.any():
        raise DataError(
            f"Column {cells.name!r} holds numbers, so {quote(cells[doubtful])} could be any of the "
            f"fit's levels {quote(levels[shared & level_keys.isin(keys)])}. Give the labels as "
            f"text: use qb.read, or dtype=str in pandas."
        )
    position = dict(zip(level_keys, range(len(levels))))
    return np.array([position.get(key, -1) for key in keys], dtype=np.int64)


def _value(cell: object) -> str:
    """One spelling for all cells of the same numeric value."""
    text = {"True": "1", "False": "0"}.get(str(cell), str(cell))
    if text.isdecimal():
        return text.lstrip("0") or "0"
    try:
        number = float(text)
    except ValueError:
        return text
    # A float32 is the number that it prints as.
    return label(float(str(np.float32(number))) if _is_single(number) else number)


def _is_single(number: float) -> bool:
    return not number.is_integer() and float(np.float32(number)) == number


def _plain(cell: object) -> str:
    """A number with all of its digits and no others."""
    return repr(float(cell)).removesuffix(".0") if isinstance(cell, float) else str(cell)
