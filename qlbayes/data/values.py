"""What the cells of one column mean: numbers, yes and no, levels, or missing."""

import re
import unicodedata
from collections.abc import Callable, Iterable
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.errors import DataError, unknown

Locate = Callable[[np.ndarray], str]  # a mask of rows to words that point at the first of them

# Missing in any column; the looser spellings could be real levels of a text column.
MISSING = {"", "na", "n/a", "n.a.", "nan", "<na>", "#n/a", "#na", "null", "\\n", "."}
MISSING_IF_NOT_TEXT = MISSING | {"-", "--", "–", "—", "?", "*", "none", "missing", "nil"}
YES = {"1", "yes", "y", "true", "t", "present", "presence"}
NO = {"0", "no", "n", "false", "f", "absent", "absence"}
NO_DATA_CODES = (-99.0, -999.0, -9999.0, -99999.0, -999.9, -32768.0, 9999.0, 99999.0)


def tidy(text: object) -> str:
    """Text without stray or invisible spaces, with accents in one Unicode form."""
    visible = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", str(text)))
    return " ".join(visible.split())


def fold(text: object) -> str:
    """The form in which two spellings of one name are equal."""
    return unicodedata.normalize("NFKC", tidy(text)).casefold()


def find_name(name: object, columns: Iterable[Any]) -> Any:
    """The column called `name`; letter case counts only where it tells columns apart."""
    columns = list(columns)
    if name in columns:
        return name
    matches = [column for column in columns if fold(column) == fold(name)]
    if len(matches) != 1:
        raise unknown("column", name, columns)
    return matches[0]


def is_numeric(column: pd.Series) -> bool:
    return column.dtype.kind in "biuf"


def clean(column: pd.Series) -> pd.Series:
    """A column as plain numbers where all of it is numbers; else as tidy text. Missing is NaN."""
    if isinstance(column.dtype, pd.CategoricalDtype) or column.dtype.kind in "mMc":
        return column
    if is_numeric(column):
        if isinstance(column.dtype, np.dtype):
            return column
        return pd.Series(column.to_numpy(dtype=float, na_value=np.nan), column.index)
    try:
        codes, levels = pd.factorize(column)
    except TypeError:  # cells such as lists
        codes, levels = pd.factorize(column.map(str, na_action="ignore"))
    words = pd.Series([tidy(level) for level in levels], dtype=object)
    lower = pd.Series([word.casefold() for word in words], dtype=object)
    absent = lower.isin(MISSING_IF_NOT_TEXT)
    if all(isinstance(level, bool | np.bool_) for level in levels):
        values = np.asarray(levels, dtype=float)
    elif (numbers := pd.to_numeric(words[~absent], errors="coerce")).notna().all():
        values = np.full(len(words), np.nan)
        values[~absent] = [float(word) for word in words[numbers.index]]
    else:
        yes_no = lower[~absent].isin(YES | NO).all() and lower[~absent].nunique() > 1
        values = words.mask(absent if yes_no else lower.isin(MISSING)).to_numpy()
    return pd.Series(np.append(values, np.nan)[codes], column.index, dtype=values.dtype)


def as_numbers(column: pd.Series, name: str, locate: Locate) -> np.ndarray:
    """The column as finite floats, or an error that points at the cells that are not."""
    if column.dtype.kind in "mMc":
        raise DataError(
            f"Column {name!r} holds {column.dtype} values. Convert them to plain numbers "
            f"(for dates, such as days since the first) or to text."
        )
    values = np.asarray(pd.to_numeric(_plain(column), errors="coerce"), dtype=float)
    if (bad := np.isnan(values) & column.notna().to_numpy()).any():
        raise DataError(
            f"Column {name!r} should hold numbers, but has {quote(column[bad])} at {locate(bad)}. "
            f"Correct those cells, or leave them empty if the value is unknown."
        )
    if (bad := np.isinf(values)).any():
        raise DataError(
            f"Column {name!r} is infinite at {locate(bad)}. "
            f"Correct those cells, or leave them empty if the value is unknown."
        )
    return values


def as_covariate(column: pd.Series, name: str, locate: Locate, *, factor: bool | None) -> pd.Series:
    """A covariate as floats or as a factor.

    `factor` says whether the formula wraps it in C(); None is for labels outside a formula.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if is_numeric(column) or column.dtype.kind in "mMc":
        values = as_numbers(column, name, locate)
        _refuse_no_data_codes(values, name, locate)
        whole = factor and np.array_equal(values, np.rint(values))
        return pd.Series(values.astype(np.int64) if whole else values, column.index)
    wrapped = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
    if not factor:
        counts = column.value_counts()
        numeric = counts.index.str.fullmatch(r"[-+−]?[\d.,' ]*\d(e[-+]?\d+)? ?%?", case=False)
        if factor is not None and counts[numeric].sum() >= 0.5 * counts.sum():
            try:
                as_numbers(column, name, locate)
            except DataError as error:
                raise DataError(f"{error} If it is a factor, write {wrapped}.") from None
        lower = counts.index.map(lambda level: fold(level).rstrip(".,;"))
        if lower.isin(YES | NO).all() and lower.duplicated().any():
            # Mixed-case answers: each takes its commonest spelling.
            column = column.map(dict(zip(counts.index, lower))).map(
                dict(zip(lower[::-1], counts.index[::-1]))
            )
        elif lower.duplicated().any():
            rare = column.isin(counts.index[lower.duplicated()]).to_numpy()
            raise DataError(
                f"Column {name!r} has levels that differ only in letter case or a final stop: "
                f"{quote(counts.index[lower.duplicated(keep=False)])} (see {locate(rare)}). "
                "Spell them alike"
                + ("." if factor is None else f", or write {wrapped} to keep them apart.")
            )
    return column.astype(pd.CategoricalDtype(sorted(column.unique(), key=lambda v: (fold(v), v))))


def as_response(
    column: pd.Series, name: str, locate: Locate, event: object
) -> tuple[np.ndarray, str]:
    """A yes/no column as 0 and 1, with the value that counts as 1."""
    codes, levels = pd.factorize(_plain(column), sort=is_numeric(column))
    labels = [label(level) for level in levels]
    keys = np.array([fold(text) for text in labels])
    known = np.isin(keys, list(YES | NO))
    if len(set(keys)) > 2 and not (known.all() and event is None):
        sizes = pd.Series(keys[codes]).value_counts()
        odd = (~known if known.any() else ~np.isin(keys, sizes.index[:2]))[codes]
        numbers = is_numeric(column) and (column[odd] > 0).all()
        raise DataError(
            f"The response {name!r} must have two values, but also has "
            f"{quote(np.array(labels)[codes][odd])} at {locate(odd)}. "
            + (
                f'For counts, give family="poisson"; for successes out of a total, name the totals '
                f"with trials=; for presence, write I({name} > 0) ~ ..."
                if numbers
                else "Correct those cells, or leave them empty if the outcome is unknown."
            )
        )
    if event is not None:
        wanted = fold(label(event))
        if wanted in YES | NO and known.all():
            hit = np.isin(keys, list(YES if wanted in YES else NO))
        elif not (hit := keys == wanted).any():
            raise unknown(f"value of {name!r} called", event, labels)
    elif known.all() or len(set(keys)) == 1:
        hit = np.isin(keys, list(YES))
    else:
        example = labels[-1] if is_numeric(column) else repr(labels[-1])
        raise DataError(
            f"The response {name!r} has the values {quote(labels)}, and either could be the "
            f"event. Name it: event={example} (on the command line, --event {example})."
        )
    return hit[codes].astype(float), labels[int(hit.argmax())]


def as_counts(column: pd.Series, name: str, locate: Locate) -> np.ndarray:
    """Whole numbers of at least 0."""
    values = as_numbers(column, name, locate)
    if (bad := (values < 0) | (np.abs(values - np.rint(values)) > 1e-8)).any():
        raise DataError(
            f"Column {name!r} must hold counts, but has {quote(values[bad])} at {locate(bad)}. "
            f"Give whole numbers of successes and of trials, not proportions."
        )
    return np.rint(values)


def label(value: object) -> str:
    """A cell's value as people write it: 1, not 1.0."""
    if isinstance(value, float | np.floating):
        return f"{value:.12g}"
    return str(value)


def quote(values: Iterable[object]) -> str:
    """The first few distinct values."""
    distinct = pd.unique(np.asarray(values, dtype=object))
    return ", ".join(repr(label(v)) for v in distinct[:5]) + (", ..." if len(distinct) > 5 else "")


def _plain(column: pd.Series) -> pd.Series:
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column


def _refuse_no_data_codes(values: np.ndarray, name: str, locate: Locate) -> None:
    for extreme in {values.min(), values.max()}:
        if extreme in NO_DATA_CODES or abs(extreme) > 1e36:
            coded = values == extreme
            rest = values[~coded]
            if len(rest) and np.abs(rest - extreme).min() > 0.5 * np.ptp(rest):
                raise DataError(
                    f"Column {name!r} has {extreme:g} at {locate(coded)}, far from its other "
                    f"values: it looks like a code for missing. Replace it with NaN, or use "
                    f"qb.read(..., missing=[{extreme:g}]). If it is real, rescale the column."
                )
