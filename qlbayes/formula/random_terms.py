"""The terms such as ``(1|block)``, taken out of a formula before formulaic reads the rest."""

import re
from typing import NamedTuple

from qlbayes.errors import DataError
from qlbayes.formula.quoting import Masked

_NAME = r"[\w.]+"
# Levels are labels whatever their type, so R's (1|factor(a)) is (1|a).
_AS_FACTOR = rf"(?<![\w.])(?:as\.factor|factor|C)\(\s*({_NAME})\s*\)"


class RandomTerm(NamedTuple):
    """``(varying|labels)``. A double bar makes the things that vary independent."""

    varying: str  # masked, such as "1" or "1 + x"
    labels: tuple[str, ...]  # the columns whose combinations are the levels
    correlated: bool


def split_random_terms(masked: Masked) -> tuple[str, list[RandomTerm]]:
    """The masked formula without them, and the terms themselves."""
    text = masked.text
    found: list[RandomTerm] = []
    for span in reversed(_bracketed_bars(text)):
        before = text[: span.start].rstrip()
        after = text[span.stop :].lstrip()
        if "~" not in before or before[-1] not in "~+" or after[:1] not in ("", "+", "-"):
            raise DataError(
                f"Add {masked.restore(text[span])} to the other terms with +, as in y ~ x + (1|a)."
            )
        varying, _, labels = text[span][1:-1].rpartition("|")
        found[:0] = [
            RandomTerm(varying.strip("| "), columns, correlated=not varying.endswith("|"))
            for columns in _label_columns(labels, text[span], masked)
        ]
        text = f"{before[:-1]} {after}" if before[-1] == "+" else f"{before} 1 {after}"
    return text, list(dict.fromkeys(found))


def wrapped_columns(formula: str) -> set[str]:
    """The columns that are written alone in C() or factor(), anywhere in a formula."""
    masked = Masked.of(formula)
    return {masked.names.get(name, name) for name in re.findall(_AS_FACTOR, masked.text)}


def _bracketed_bars(text: str) -> list[slice]:
    """The outermost brackets that hold a | and are no function's call."""
    spans = []
    depth = start = 0
    has_bar = False
    for position, character in enumerate(text):
        if character in "([{":
            if depth == 0:
                start = position
                has_bar = False
            depth += 1
        elif character == "|" and depth == 1:
            has_bar = True
        elif character in ")]}":
            depth -= 1
            is_call = re.search(r"\w\s*$", text[:start])
            if depth == 0 and has_bar and text[start] == "(" and not is_call:
                spans.append(slice(start, position + 1))
    return spans


def _label_columns(labels: str, term: str, masked: Masked) -> list[tuple[str, ...]]:
    """``a:b`` has a level for each combination; ``a/b`` is ``a`` and ``a:b``."""
    labels = re.sub(_AS_FACTOR, r"\1", labels).strip()
    names = re.findall(rf"({_NAME})\s*([:/]?)", labels)
    well_formed = re.fullmatch(rf"{_NAME}(?:\s*[:/]\s*{_NAME})*", labels)
    if not well_formed or any(name in masked.strings or name.isdigit() for name, _ in names):
        raise DataError(
            f"Cannot read {masked.restore(term)}. After the | name columns, as in (1|a), (1|a:b) "
            f"or (1|a/b), with `backticks` round odd names. For crossed labels write (1|a) + (1|b)."
        )
    groupings, columns = [], []
    for name, separator in names:
        columns.append(masked.names.get(name, name))
        if separator != ":":
            groupings.append(tuple(dict.fromkeys(columns)))
    return groupings
