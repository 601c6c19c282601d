"""Linear hypotheses about the coefficients, from words to a matrix."""

import re
from collections.abc import Sequence

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from qlbayes.errors import DataError, unknown
from qlbayes.model.design import Design

Hypothesis = str | Sequence[str] | np.ndarray


def parse_hypothesis(design: Design, hypothesis: Hypothesis) -> tuple[np.ndarray, np.ndarray]:
    """Rows and values of ``rows @ beta = values``."""
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if len(hypothesis) and all(isinstance(part, str) for part in hypothesis):
        parts = [_from_text(design, str(part)) for part in hypothesis]
        rows, values = (np.concatenate(part) for part in zip(*parts))
    else:
        rows = np.atleast_2d(np.asarray(hypothesis, dtype=float))
        values = np.zeros(len(rows))
        if rows.shape[1] != len(design.terms) or not np.isfinite(rows).all():
            raise DataError(f"Each row needs a number for each of: {', '.join(design.terms)}.")
    if np.linalg.matrix_rank(rows) < len(rows):
        raise DataError(
            "The hypothesis has a part that is empty, or repeats or contradicts the others. "
            "Remove that part."
        )
    return rows, values


def _from_text(design: Design, text: str) -> tuple[np.ndarray, np.ndarray]:
    whole = re.sub(r"\s*=\s*0\s*$", "", text).strip().strip("`")
    if whole in design.term_columns:
        rows = np.eye(len(design.terms))[design.term_columns[whole]]
        return rows, np.zeros(len(rows))
    # Term names hold brackets, colons and spaces, so stand-ins go to the parser.
    names = "|".join(map(re.escape, sorted(design.terms, key=len, reverse=True)))
    plain = re.sub(
        rf"(?<![\w.])`?({names})`?(?![\w\[:])", lambda m: f" _{design.terms.index(m[1])}_ ", text
    )
    plain = re.sub(r"(?<![\w.])\d*\.?\d+[eE][-+]?\d+", lambda m: f"{float(m[0]):.30f}", plain)
    for word in re.findall(r"[^\s,=+*/()-]+", plain):
        if not re.fullmatch(r"_\d+_|[\d.]+", word):
            raise unknown("term", word, dict.fromkeys([*design.terms, *design.term_columns]))
    # The parser reads "= -1" as a single operator.
    plain = re.sub(r"([=,(])\s*-", r"\1 0 -", plain).replace("==", "=")
    try:
        found = LinearConstraints.from_spec(plain, [f"_{k}_" for k in range(len(design.terms))])
    except (FormulaicError, RuntimeError, ValueError, KeyError, IndexError, ZeroDivisionError):
        raise DataError(
            f"Cannot read {text!r} as a linear hypothesis. Write it like 'a = 0' or "
            f"'a - 2 * b = 1, c = 0'."
        ) from None
    return np.asarray(found.constraint_matrix, float), np.asarray(found.constraint_values, float)
