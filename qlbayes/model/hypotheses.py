"""Linear hypotheses about the coefficients, from words to a matrix."""

import re
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from formulaic.errors import FormulaicError
from formulaic.utils.constraints import LinearConstraints

from qlbayes.errors import DataError, unknown
from qlbayes.model.basis import constant_coefficients
from qlbayes.model.design import Design

Hypothesis = str | Sequence[str] | np.ndarray


class Constraints(NamedTuple):
    """The hypothesis ``rows @ beta = values``."""

    rows: np.ndarray
    values: np.ndarray


def parse_hypothesis(
    design: Design, hypothesis: Hypothesis, of_smooths: dict[str, np.ndarray]
) -> Constraints:
    """A term's name, equations such as "a - 2 * b = 1", or a matrix whose rows are to be 0.

    `of_smooths` has the rows that test each smooth, which depend on the fit.
    """
    if isinstance(hypothesis, str):
        hypothesis = [hypothesis]
    if len(hypothesis) and all(isinstance(part, str) for part in hypothesis):
        parts = [_from_text(design, str(part), of_smooths) for part in hypothesis]
        rows = np.concatenate([part.rows for part in parts])
        values = np.concatenate([part.values for part in parts])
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
    return Constraints(rows, values)


def no_effect(design: Design, term: str) -> np.ndarray:
    """The rows that are 0 if a term has no effect.

    They are its coefficients. Under ``0 + factor`` those hold the intercept too, and the rows are
    then the differences from the first level.
    """
    columns = design.term_columns[term]
    rows = np.eye(len(design.terms))[columns]
    constant = constant_coefficients(design.basis, design.X, design.trials)
    if len(columns) == 1 or not constant.any() or np.delete(constant, columns).any():
        return rows
    first = np.flatnonzero(constant)[0]
    differences = rows - np.outer(constant[columns] / constant[first], np.eye(len(constant))[first])
    return differences[np.array(columns) != first]


def _from_text(design: Design, text: str, of_smooths: dict[str, np.ndarray]) -> Constraints:
    name = re.sub(r"\s*=\s*0\s*$", "", text).strip()
    for term in (name, name.strip("`"), f"`{name}`"):
        if term in of_smooths:
            return Constraints(of_smooths[term], np.zeros(len(of_smooths[term])))
        if term in design.term_columns:
            rows = np.eye(len(design.terms))[design.term_columns[term]]
            if name == text.strip():  # with "= 0", all of its coefficients are 0 whatever they mean
                rows = no_effect(design, term)
            return Constraints(rows, np.zeros(len(rows)))
    stand_ins = [f"_{k}_" for k in range(len(design.terms))]
    equations = _with_stand_ins(design, text)
    try:
        parsed = LinearConstraints.from_spec(equations, stand_ins)
    except (FormulaicError, RuntimeError, ValueError, KeyError, IndexError, ZeroDivisionError):
        raise DataError(
            f"Cannot read {text!r} as a linear hypothesis. Write it like 'a = 0' or "
            f"'a - 2 * b = 1, c = 0'."
        ) from None
    rows = np.asarray(parsed.constraint_matrix, dtype=float)
    return Constraints(rows, np.asarray(parsed.constraint_values, dtype=float))


def _with_stand_ins(design: Design, text: str) -> str:
    """The equations with ``_k_`` for coefficient k, since names hold brackets and spaces."""
    longest_first = "|".join(map(re.escape, sorted(design.terms, key=len, reverse=True)))
    coefficient = rf"(?<![\w.])`?({longest_first})`?(?![\w\[:])"
    text = re.sub(coefficient, lambda match: f" _{design.terms.index(match[1])}_ ", text)
    # The parser knows no exponents, and reads "= -1" as a single operator.
    text = re.sub(r"(?<![\w.])\d*\.?\d+[eE][-+]?\d+", lambda match: f"{float(match[0]):.30f}", text)
    for word in re.findall(r"[^\s,=+*/()-]+", text):
        if not re.fullmatch(r"_\d+_|[\d.]+", word):
            raise unknown("term", word, dict.fromkeys([*design.terms, *design.term_columns]))
    return re.sub(r"([=,(])\s*-", r"\1 0 -", text).replace("==", "=")
