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
EXACT_INTEGERS = 2**53  # from here on, a float cannot hold every whole number
MOST_LISTED = 5  # rows or values in a message

# What stands in a workbook's cell that has no value of its own, with the cause and the remedy.
UNCALCULATED = "#UNCALCULATED"
MERGED = "#MERGED"
UNREAD_CELLS = {
    UNCALCULATED: "formulas whose results the workbook does not store. Open it in Excel or "
    "LibreOffice, recalculate, and save it.",
    MERGED: "merged cells. Unmerge them, and give each row its own value.",
}
UNREAD_CLASS = "#R "  # and the class: what fills a column of an R file that is not understood
_ACCOUNTANTS_NEGATIVE = r"\( ?[\d.,' ]*\d ?\)|[\d.,' ]*\d ?[-−]"  # (1.17) or 1.17-
_LIKE_A_NUMBER = rf"(?:[-+−]?[\d.,' ]*\d(?:e[-+]?\d+)? ?%?|{_ACCOUNTANTS_NEGATIVE})"


def tidy(text: object) -> str:
    """Text without stray or invisible spaces, with accents in one Unicode form."""
    visible = str(text)
    if not visible.isascii():
        visible = re.sub("[\ufeff\u200b]", "", unicodedata.normalize("NFC", visible))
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
        codes, cells = pd.factorize(column)
    except TypeError:  # cells such as lists
        codes, cells = pd.factorize(column.map(str, na_action="ignore"))
    values = _meanings(cells)
    return pd.Series(np.append(values, np.nan)[codes], column.index, dtype=values.dtype)


def _meanings(cells: pd.Index) -> np.ndarray:
    """What the distinct cells of one column stand for."""
    if all(isinstance(cell, bool | np.bool_) for cell in cells):
        return np.asarray(cells, dtype=float)
    words = pd.Series([tidy(cell) for cell in cells], dtype=object)
    lower = pd.Series([word.casefold() for word in words], dtype=object)
    absent = lower.isin(MISSING_IF_NOT_TEXT)
    if pd.to_numeric(words[~absent], errors="coerce").notna().all():
        numbers = np.full(len(words), np.nan)
        numbers[~absent] = [float(word) for word in words[~absent]]  # exact, as pandas is not
        return numbers
    is_yes_no = lower[~absent].isin(YES | NO).all() and lower[~absent].nunique() > 1
    return words.mask(absent if is_yes_no else lower.isin(MISSING)).to_numpy()


def refuse_unread_cells(column: pd.Series, name: str, locate: Locate) -> None:
    """Refuse a column from a workbook in which some cells have no value of their own.

    A column of an R class that is not understood has none at all.
    """
    first = next((cell for cell in column if pd.notna(cell)), "") if column.dtype == object else ""
    if isinstance(first, str) and first.startswith(UNREAD_CLASS):
        raise DataError(
            f"Column {name!r} is an R {first.removeprefix(UNREAD_CLASS)}, which qlbayes does not "
            f"read. In R, make it a plain vector of numbers or text, or a factor."
        )
    for marker, cause in UNREAD_CELLS.items() if column.dtype == object else ():
        unread = (column == marker).to_numpy()
        if unread.any():
            raise DataError(f"Column {name!r} has no value at {locate(unread)}, because of {cause}")


def as_numbers(column: pd.Series, name: str, locate: Locate) -> np.ndarray:
    """The column as finite floats or NaN, or an error that points at the cells that are not."""
    if column.dtype.kind in "mMc":
        raise DataError(
            f"Column {name!r} holds {column.dtype} values. Convert them to plain numbers "
            f"(for dates, such as days since the first) or to text."
        )
    remedy = "Correct those cells, or leave them empty if the value is unknown."
    if is_numeric(column) and isinstance(column.dtype, np.dtype):
        values = np.array(column.values, dtype=float)
    else:
        refuse_unread_cells(column, name, locate)
        values = np.asarray(pd.to_numeric(_plain(column), errors="coerce"), dtype=float)
        text = np.isnan(values) & column.notna().to_numpy()
        if text.any():
            if re.fullmatch(_ACCOUNTANTS_NEGATIVE, str(column[text].iloc[0])):
                remedy = "If those are negative numbers, write them with a minus sign in front."
            raise DataError(
                f"Column {name!r} should hold numbers, but has {quote(column[text])} at "
                f"{locate(text)}. {remedy}"
            )
    if np.isinf(values).any():
        raise DataError(f"Column {name!r} is infinite at {locate(np.isinf(values))}. {remedy}")
    return values


def as_covariate(column: pd.Series, name: str, locate: Locate, *, factor: bool | None) -> pd.Series:
    """A covariate as floats or as a factor.

    `factor` says whether the formula wraps it in C(); None is for labels outside a formula.
    """
    if isinstance(column.dtype, pd.CategoricalDtype):
        return column.cat.remove_unused_categories()
    if is_numeric(column) or column.dtype.kind in "mMc":
        if factor and column.dtype.kind in "iu":
            return column.astype(np.int64)
        values = as_numbers(column, name, locate)
        whole = factor and np.array_equal(values, np.rint(values))
        return pd.Series(values.astype(np.int64) if whole else values, column.index)
    if not factor:
        wrapped = f"C({name})" if name.isidentifier() else f"C(`{name}`)"
        if factor is not None:
            _refuse_mostly_numbers(column, name, locate, wrapped)
        remedy = "." if factor is None else f", or write {wrapped} to keep them apart."
        column = yes_no_alike(column)
        if trouble := near_duplicates(column, name, locate):
            raise DataError(f"{trouble} Spell them alike{remedy}")
    return as_factor(column)


def as_factor(column: pd.Series) -> pd.Series:
    """Text as a factor, with its levels in alphabetical order, or by value if all are numbers."""
    levels = sorted(column.unique(), key=lambda level: (fold(level), level))
    if pd.to_numeric(pd.Series(levels, dtype=object), errors="coerce").notna().all():
        levels.sort(key=float)
    return column.astype(pd.CategoricalDtype(levels))


def _refuse_mostly_numbers(column: pd.Series, name: str, locate: Locate, wrapped: str) -> None:
    """A slip in a column of numbers must not turn it into a factor."""
    counts = column.value_counts()
    numeric = counts.index.str.fullmatch(_LIKE_A_NUMBER, case=False)
    if counts[numeric].sum() >= 0.5 * counts.sum():
        try:
            as_numbers(column, name, locate)
        except DataError as error:
            raise DataError(f"{error} If it is a factor, write {wrapped}.") from None


def _spelling_keys(column: pd.Series) -> pd.Series:
    """For each spelling, the commonest first, what is left without case and a final stop."""
    spellings = column.value_counts().index
    return pd.Series([fold(level).rstrip(".,;") for level in spellings], spellings, dtype=object)


def yes_no_alike(column: pd.Series) -> pd.Series:
    """A column of yes and no in their commonest spellings; any other text as it is."""
    keys = _spelling_keys(column)
    if not keys.isin(YES | NO).all() or keys.isin(["0", "1"]).all():
        return column
    commonest = dict(zip(keys[::-1], keys.index[::-1]))
    return column.map(keys.map(commonest))


def near_duplicates(column: pd.Series, name: str, locate: Locate) -> str | None:
    """A sentence on the levels that look like spellings of one, if there are any."""
    keys = _spelling_keys(column)
    if not keys.duplicated().any():
        return None
    rare = column.isin(keys.index[keys.duplicated()]).to_numpy()
    return (
        f"Column {name!r} has levels that differ only in letter case or a final stop: "
        f"{quote(keys.index[keys.duplicated(keep=False)])} (see {locate(rare)})."
    )


def as_response(
    column: pd.Series, name: str, locate: Locate, event: object
) -> tuple[np.ndarray, str]:
    """A yes/no column as 0 and 1, with the value that counts as 1."""
    codes, levels = pd.factorize(_plain(column), sort=is_numeric(column))
    labels = [label(level) for level in levels]
    keys = np.array([fold(text) for text in labels])
    all_yes_no = set(keys) <= YES | NO
    if len(set(keys)) > 2 and not (all_yes_no and event is None):
        raise _not_two_values(column, name, locate, keys[codes])
    if event is None:
        if not all_yes_no and len(set(keys)) > 1:
            example = labels[-1] if is_numeric(column) else repr(labels[-1])
            raise DataError(
                f"The response {name!r} has the values {quote(labels)}, and either could be the "
                f"event. Name it: event={example} (on the command line, --event {example})."
            )
        is_event = np.isin(keys, list(YES))
    else:
        wanted = fold(label(event))
        if all_yes_no and wanted in YES | NO:
            is_event = np.isin(keys, list(YES if wanted in YES else NO))
        elif wanted in keys:
            is_event = keys == wanted
        else:
            raise unknown(f"value of {name!r} called", event, labels)
    return is_event[codes].astype(float), labels[int(is_event.argmax())]


def _not_two_values(column: pd.Series, name: str, locate: Locate, keys: np.ndarray) -> DataError:
    """The error for a response with a third value. `keys` has each row's folded spelling."""
    expected = np.isin(keys, list(YES | NO))
    if not expected.any():
        expected = np.isin(keys, pd.Series(keys).value_counts().index[:2])
    odd = ~expected
    remedy = "Correct those cells, or leave them empty if the outcome is unknown."
    if is_numeric(column) and column.nunique() > 3 and ((column % 1 != 0) | (column < 0)).any():
        remedy = (
            'For a measurement, give family="gaussian"; for a share, give the successes, and name '
            "the totals with trials=."
        )
    elif is_numeric(column) and (column[odd] > 0).all():
        remedy = (
            f'For counts, give family="poisson"; for successes out of a total, name the totals '
            f"with trials=; for presence, write I({name} > 0) ~ ..."
        )
    return DataError(
        f"The response {name!r} must have two values, but also has {quote(column[odd])} at "
        f"{locate(odd)}. {remedy}"
    )


def as_counts(column: pd.Series, name: str, locate: Locate) -> np.ndarray:
    """Whole numbers of at least 0."""
    values = as_numbers(column, name, locate)
    bad = (values < 0) | (np.abs(values - np.rint(values)) > 1e-8)
    if bad.any():
        raise DataError(
            f"Column {name!r} must hold counts, but has {quote(values[bad])} at {locate(bad)}. "
            f"Give whole numbers of successes and of trials, not proportions."
        )
    return np.rint(values)


def label(value: object) -> str:
    """A cell's value as people write it: 1, not 1.0."""
    if isinstance(value, float | np.floating):
        whole = float(value).is_integer() and abs(float(value)) <= EXACT_INTEGERS
        return f"{value:.0f}" if whole else f"{value:.12g}"
    return str(value)


def quote(values: Iterable[object]) -> str:
    """The first few distinct values."""
    distinct = pd.unique(np.asarray(values, dtype=object))
    first = ", ".join(repr(label(value)) for value in distinct[:MOST_LISTED])
    return f"{first}, ..." if len(distinct) > MOST_LISTED else first


def listed(word: object, numbers: np.ndarray) -> str:
    """Rows or lines by number, as in "rows 2, 3, 5, 8, 13 and 4 more"."""
    first = ", ".join(map(label, numbers[:MOST_LISTED]))
    more = f" and {len(numbers) - MOST_LISTED} more" if len(numbers) > MOST_LISTED else ""
    return f"{word}{'s' * (len(numbers) > 1)} {first}{more}"


def _plain(column: pd.Series) -> pd.Series:
    return column.astype(object) if isinstance(column.dtype, pd.CategoricalDtype) else column
