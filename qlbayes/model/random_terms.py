"""The terms such as ``(1|block)``, taken out of a formula before formulaic reads the rest."""

import re

from qlbayes.errors import DataError

_QUOTED = r"`[^`]*`|'[^']*'|\"[^\"]*\""
_NAME = r"`[^`]+`|[^\W\d][\w.]*"


def split_random_terms(text: str) -> tuple[str, list[tuple[str, ...]]]:
    """The formula without them, and for each random intercept the columns that label it."""
    hidden = re.sub(_QUOTED, lambda match: "_" * len(match[0]), text)
    intercepts: list[tuple[str, ...]] = []
    for start, stop in reversed(_bracketed_bars(hidden)):
        before, after = hidden[:start].rstrip(), hidden[stop:].lstrip()
        if "~" not in before or before[-1] not in "~+" or after[:1] not in ("", "+", "-"):
            raise DataError(
                f"Add {text[start:stop]} to the other terms with +, as in y ~ x + (1|a)."
            )
        bar = hidden.index("|", start)
        intercepts[:0] = _columns(text[start:stop], text[start + 1 : bar], text[bar + 1 : stop - 1])
        if before[-1] == "+":
            start = len(before) - 1
        filler = "1" if before[-1] == "~" else ""
        text = text[:start] + filler + text[stop:]
        hidden = hidden[:start] + filler + hidden[stop:]
    return text, list(dict.fromkeys(intercepts))


def _bracketed_bars(text: str) -> list[tuple[int, int]]:
    """The spans of the outermost brackets that hold a | and are no function's call."""
    spans, depth, start, has_bar = [], 0, 0, False
    for position, character in enumerate(text):
        if character in "([{":
            if depth == 0:
                start, has_bar = position, False
            depth += 1
        elif character == "|" and depth == 1:
            has_bar = True
        elif character in ")]}":
            depth -= 1
            is_call = re.search(r"\w\s*$", text[:start])
            if depth == 0 and has_bar and text[start] == "(" and not is_call:
                spans.append((start, position + 1))
    return spans


def _columns(term: str, varying: str, labels: str) -> list[tuple[str, ...]]:
    """``a:b`` is one intercept for each combination; ``a/b`` is ``a`` and ``a:b``."""
    if varying.strip() != "1":
        raise DataError(
            f"{term} asks for a random slope, and only random intercepts are fitted. Write "
            f"(1|{labels.strip('| ')}); for slopes that differ by level, use a fixed interaction."
        )
    if not re.fullmatch(rf"\s*(?:{_NAME})(?:\s*[:/]\s*(?:{_NAME}))*\s*", labels):
        raise DataError(
            f"Cannot read {term}. After the | name columns, as in (1|a), (1|a:b) or (1|a/b), with "
            f"`backticks` round odd names. For crossed labels write (1|a) + (1|b)."
        )
    intercepts, columns = [], []
    for name, separator in re.findall(rf"({_NAME})\s*([:/]?)", labels):
        columns.append(name.strip("`"))
        if separator != ":":
            intercepts.append(tuple(dict.fromkeys(columns)))
    return intercepts
