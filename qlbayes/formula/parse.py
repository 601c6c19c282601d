"""A formula, read into its response, terms, offsets and random effects.

formulaic expands the terms. Each piece of a term is an `Expression`, which can only do
arithmetic on columns, so a stored formula is safe to evaluate.
"""

import ast
import re
from collections.abc import Iterable
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from formulaic import Formula as Parsed
from formulaic import SimpleFormula
from formulaic.errors import FormulaicError
from formulaic.parser.types import Factor, Term

from qlbayes.data.values import Locate
from qlbayes.errors import DataError
from qlbayes.formula.expressions import Broad, Expression
from qlbayes.formula.quoting import Masked
from qlbayes.formula.r_syntax import idle_powers, refuse_r_habits
from qlbayes.formula.random_terms import RandomTerm, split_random_terms

EXAMPLE = 'Write it like "maple ~ hickory + elev", with `backticks` round odd names.'
_INTERCEPT_NAMES = ("Intercept", "1")  # a column called so keeps its backticks in results


class Slopes(NamedTuple):
    """Coefficients that vary together from level to level, as in ``(1 + x|block)``."""

    varying: "Formula"  # whose terms are those before the bar
    labels: tuple[str, ...]  # the columns after it


@dataclass(frozen=True)
class Formula:
    """A checked formula, and the columns that it reads."""

    text: str
    left: Expression  # the response; of cbind(yes, no), the first part
    failures: Expression | None  # its second part
    terms: SimpleFormula  # whose factors only name `expressions`
    expressions: dict[str, Expression]
    offsets: list[Expression]
    intercepts: list[tuple[str, ...]]  # for each random intercept, the columns that label it
    cautions: list[str]  # warnings about how it is written
    slopes: tuple[Slopes, ...] = ()

    @classmethod
    def parse(cls, text: str) -> "Formula":
        if not isinstance(text, str) or "~" not in text:
            raise DataError(f"The formula needs a response, a ~ and terms; got {text!r}. {EXAMPLE}")
        return cls._parse(text)

    @classmethod
    @lru_cache(maxsize=64)  # a study parses one formula thousands of times
    def _parse(cls, text: str) -> "Formula":
        masked = Masked.of(text)
        fixed, random_terms = split_random_terms(masked)
        formula = cls._of_fixed_terms(fixed, masked, text)
        parts = [part for term in random_terms for part in _parts(term, fixed, masked, text)]
        intercepts = list(dict.fromkeys(p.labels for p in parts if not p.varying.expressions))
        slopes = tuple(part for part in parts if part.varying.expressions)
        return replace(formula, intercepts=intercepts, slopes=slopes)

    @classmethod
    def _of_fixed_terms(cls, fixed: str, masked: Masked, text: str) -> "Formula":
        fixed = re.sub(r"(?<![\w.])as\.factor\(", "factor(", fixed)
        refuse_r_habits(fixed, masked)
        parsed = _expand(fixed, text)
        left, failures = _response(parsed.lhs, masked)

        terms = []
        offsets = []
        expressions: dict[str, Expression] = {}
        for term in parsed.rhs:
            offset = _arguments_of("offset", term)
            if offset is not None and len(offset) == 1:
                offsets.append(Expression.parse(offset[0], masked))
            else:
                terms.append(
                    Term([_lookup(factor, masked, expressions) for factor in term.factors])
                )
        if not terms:
            raise DataError("The formula has no terms. For an intercept alone, write ~ 1.")
        if any(piece and piece.broad for piece in (left, failures, *offsets)):
            raise DataError("broad() can be a term, but no part of the response or of an offset.")
        _refuse_misplaced_smooths(terms, expressions, [left, failures, *offsets])
        main_effects = [piece for name, piece in expressions.items() if name in map(str, terms)]
        expressions = {name: piece.beside(main_effects) for name, piece in expressions.items()}
        cautions = idle_powers(fixed, masked)
        return cls(text, left, failures, SimpleFormula(terms), expressions, offsets, [], cautions)

    @property
    def response_name(self) -> str:
        return self.left.name

    @property
    def plain_response(self) -> bool:
        """Whether the response is a column as it stands."""
        return self.left.is_column

    @property
    def response_columns(self) -> list[str]:
        return _columns([self.left, self.failures] if self.failures else [self.left])

    @property
    def total_name(self) -> str | None:
        """With cbind(yes, no), the name of the number of trials."""
        if self.failures is None:
            return None
        if self.left.is_column:
            total = self.failures.minuend_of(self.left.columns[0])
            if total is not None:
                return total
        failures = self.failures.name if self.failures.is_column else f"({self.failures.name})"
        return f"{self.left.name} + {failures}"

    @property
    def covariates(self) -> list[str]:
        """The columns that the terms read."""
        return _columns(self._pieces)

    @property
    def _pieces(self) -> list[Expression]:
        """Those of the fixed terms, and of the random slopes."""
        formulas = [self, *(slopes.varying for slopes in self.slopes)]
        return [piece for formula in formulas for piece in formula.expressions.values()]

    def covariates_of(self, term: Term) -> list[str]:
        """The columns that one term reads."""
        names = [factor.expr for factor in term.factors]
        return _columns(self.expressions[name] for name in names if name in self.expressions)

    @property
    def factors(self) -> set[str]:
        """The columns that are wrapped in C()."""
        return {name for piece in self._pieces for name in piece.factors}

    @property
    def pure_factors(self) -> set[str]:
        """The covariates that serve only as labels, and that no term reads as numbers."""
        pieces = self._pieces
        others = {name for piece in pieces for name in piece.columns if name not in piece.labels}
        return set(self.covariates) - others

    @property
    def trends(self) -> set[str]:
        """The columns of dates that enter as numbers, through days(), and not as factors."""
        pieces = self._pieces
        bare = {piece.columns[0] for piece in pieces if piece.is_column}
        return {name for piece in pieces for name in piece.dates} - bare - self.factors

    @property
    def broad(self) -> list[Broad]:
        """Each different call of broad()."""
        parts = {part.text: part for piece in self.expressions.values() for part in piece.broad}
        return list(parts.values())

    @property
    def offset_columns(self) -> list[str]:
        return _columns(self.offsets)

    @property
    def label_columns(self) -> list[str]:
        """The columns that label the levels of the random effects."""
        return list(dict.fromkeys(name for columns in self.groupings for name in columns))

    @property
    def groupings(self) -> list[tuple[str, ...]]:
        """Each different set of columns that comes after a bar."""
        return list(dict.fromkeys([*self.intercepts, *(slopes.labels for slopes in self.slopes)]))

    @property
    def smooths(self) -> list[str]:
        """The terms that are calls of s()."""
        return [name for name, piece in self.expressions.items() if piece.is_smooth]

    def response(self, table: pd.DataFrame, locate: Locate) -> pd.Series:
        """The left-hand side: a column, or an expression such as ``I(count > 0)``."""
        if self.left.is_column:
            return table[self.left.columns[0]]
        values = self.left.evaluate(table, {}, locate)
        values = np.asarray(getattr(values, "__wrapped__", values))  # of C(), its column
        if values.shape != (len(table),):
            raise DataError(f"The response {self.response_name} must give one number for each row.")
        return pd.Series(values.astype(int) if values.dtype == bool else values, table.index)


def factor_levels(spec: Any) -> dict[str, list[Any]]:
    """The levels of each factor, from formulaic's record of a model matrix."""
    contrasts = spec.factor_contrasts
    in_order = (factor for term in spec.terms for factor in term.factors if factor in contrasts)
    return {factor.expr: list(contrasts[factor].levels) for factor in in_order}


def reference_levels(spec: Any) -> dict[str, str]:
    """For each factor, the level that the others are compared with."""
    shown = " ".join(spec.column_names)
    references = {}
    for factor, levels in factor_levels(spec).items():
        hidden = [
            str(level)
            for level in levels
            if f"{factor}[T.{level}]" not in shown and f"{factor}[{level}]" not in shown
        ]
        references[factor] = "by contrasts" if len(hidden) > 1 else hidden[0] if hidden else "none"
    return references


def _parts(term: RandomTerm, fixed: str, masked: Masked, text: str) -> list[Slopes]:
    """The independent parts of a random term: one, unless it has a double bar."""
    response = fixed.partition("~")[0]
    varying = Formula._of_fixed_terms(f"{response} ~ {term.varying}", masked, text)  # noqa: SLF001
    if varying.offsets or varying.smooths or varying.broad:
        raise DataError(
            f"In the formula, {masked.restore(term.varying)} cannot vary by level. Before the | "
            f"write 1, columns or their transforms, as in (1 + x|block)."
        )
    if term.correlated:
        return [Slopes(varying, term.labels)]
    parts = []
    for alone in varying.terms:
        used = {k: piece for k, piece in varying.expressions.items() if k in alone.factors}
        parts.append(replace(varying, terms=SimpleFormula([alone]), expressions=used))
    return [Slopes(part, term.labels) for part in parts]


def _refuse_misplaced_smooths(
    terms: list[Term], expressions: dict[str, Expression], others: list[Expression | None]
) -> None:
    crossed = [factor.expr for term in terms if len(term.factors) > 1 for factor in term.factors]
    for piece in [*others, *map(expressions.get, crossed)]:
        if piece is not None and piece.is_smooth:
            raise DataError(
                f"{piece.name} must be a term of its own. For a curve that differs by level, cross "
                f"the factor with a spline of fixed df, as in f * cr(x, df=4)."
            )


def _columns(expressions: Iterable[Expression]) -> list[str]:
    return list(dict.fromkeys(name for expression in expressions for name in expression.columns))


def _expand(fixed: str, text: str) -> Any:
    """formulaic's reading of the masked formula `fixed`, which the user wrote as `text`."""
    try:
        parsed = Parsed(fixed)
    except (FormulaicError, SyntaxError, ValueError, AttributeError, RecursionError) as error:
        reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0].split(". ")[0]
        raise DataError(
            f"Cannot read the formula {text!r}: {reason.rstrip('.')}. {EXAMPLE}"
        ) from None
    if isinstance(getattr(parsed, "rhs", None), tuple):
        raise DataError(
            "A | belongs in brackets: write (1|block) for a random intercept. "
            "For separate fields, use groups=."
        )
    left = getattr(parsed, "lhs", ())
    if isinstance(left, tuple) or len(left) != 1 or len(left[0].factors) != 1:
        raise DataError(
            f"The formula must have one response. {EXAMPLE} For successes out of a total, "
            f"write cbind(yes, no) ~ ..., or give trials=."
        )
    return parsed


def _response(left: SimpleFormula, masked: Masked) -> tuple[Expression, Expression | None]:
    """The response, and the failures if it is ``cbind(yes, no)``."""
    parts = _arguments_of("cbind", left[0])
    if parts is not None:
        if len(parts) != 2:
            raise DataError("In the formula, cbind takes successes and failures: cbind(yes, no).")
        response, failures = (Expression.parse(part, masked).as_term() for part in parts)
    else:
        response = _expression(left[0].factors[0], masked)
        failures = None
    if not response.columns:
        raise DataError(f"The response must be a column. {EXAMPLE}")
    return response, failures


def _arguments_of(function: str, term: Term) -> list[ast.expr] | None:
    """The arguments, if the whole term is one call of `function`."""
    factor = term.factors[0]
    if len(term.factors) > 1 or factor.eval_method.value != "python":
        return None
    match ast.parse(factor.expr, mode="eval").body:
        case ast.Call(ast.Name(name), arguments, keywords) if name == function:
            return [*arguments, *(keyword.value for keyword in keywords)]
    return None


def _expression(factor: Factor, masked: Masked) -> Expression:
    if factor.eval_method.value != "lookup":
        return Expression.parse(factor.expr, masked)
    if factor.expr in masked.strings:
        raise DataError(f"The formula has the string {masked.restore(factor.expr)}. {EXAMPLE}")
    return Expression.column(masked.names.get(factor.expr, factor.expr))


def _lookup(factor: Factor, masked: Masked, expressions: dict[str, Expression]) -> Factor:
    """A factor that only names its expression, which is added to `expressions`."""
    if factor.eval_method.value == "literal":
        return factor
    expression = _expression(factor, masked)
    name = f"`{expression.name}`" if expression.name in _INTERCEPT_NAMES else expression.name
    if expressions.setdefault(name, expression).columns != expression.columns:
        raise DataError(f"In the formula, {name} is both a column and a transform. Rename it.")
    return Factor(name, eval_method="lookup")
