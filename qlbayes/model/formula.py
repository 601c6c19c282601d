"""Formulas that can only do arithmetic on columns, so a stored one is safe to evaluate."""

import ast
import re
import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from formulaic import Formula as Parsed
from formulaic import model_matrix
from formulaic.errors import FormulaicError

from qlbayes.data.values import Locate, quote
from qlbayes.errors import DataError
from qlbayes.model.random_terms import split_random_terms

_MATHS = "abs sqrt exp log log2 log10 log1p sin cos tan arcsin arctan tanh floor ceil sign"
_NUMPY = {
    *_MATHS.split(),
    "square",
    "power",
    "minimum",
    "maximum",
    "clip",
    "where",
    "radians",
    "pi",
}
_TRANSFORMS = {"I", "C", "center", "scale", "standardize", "poly", "bs", "cr", "cc"}
_CONTRASTS = {"Treatment", "Sum", "Helmert", "Diff", "Poly"}
_CONTEXT = {name: getattr(np, name) for name in _MATHS.split()}
_FUNCTIONS = {*_CONTEXT, *_TRANSFORMS, *_CONTRASTS}
_ATTRIBUTES = {"np": _NUMPY, "contr": {name.lower() for name in _CONTRASTS}}
_SYNTAX = (
    *(ast.BinOp, ast.UnaryOp, ast.Compare, ast.Constant, ast.List, ast.Tuple, ast.keyword),
    *(ast.Add, ast.Sub, ast.Mult, ast.Div, ast.FloorDiv, ast.Mod, ast.Pow, ast.BitAnd, ast.BitOr),
    *(ast.UAdd, ast.USub, ast.Invert, ast.cmpop, ast.Load),
)


@dataclass(frozen=True)
class Formula:
    """A checked formula, and the columns that it reads."""

    text: str
    left: Any  # formulaic's parsed sides; they are evaluated as checked, never parsed again
    right: Any
    response_columns: list[str]
    covariates: list[str]
    factors: set[str]  # columns wrapped in C()
    intercepts: list[tuple[str, ...]]  # for each random intercept, the columns that label it

    @classmethod
    def parse(cls, text: str) -> "Formula":
        example = 'Write it like "maple ~ hickory + elev", with `backticks` round odd names.'
        if not isinstance(text, str) or "~" not in text:
            raise DataError(f"The formula needs a response, a ~ and terms; got {text!r}. {example}")
        fixed, intercepts = split_random_terms(text)
        try:
            parsed = Parsed(fixed)
        except (FormulaicError, SyntaxError, ValueError, AttributeError) as error:
            reason = re.sub(r"\x1b\[[\d;]*m", "", str(error)).splitlines()[0].split(". ")[0]
            raise DataError(
                f"Cannot read the formula {text!r}: {reason.rstrip('.')}. {example}"
            ) from None
        if isinstance(getattr(parsed, "rhs", None), tuple):
            raise DataError(
                "A | belongs in brackets: write (1|block) for a random intercept. "
                "For separate fields, use groups=."
            )
        left = getattr(parsed, "lhs", ())
        if len(left) != 1 or len(next(iter(left)).factors) != 1:
            raise DataError(f"The formula must have one response. {example}")
        if not len(parsed.rhs):
            raise DataError("The formula has no terms. For an intercept alone, write ~ 1.")
        factors: set[str] = set()
        response, covariates = _columns(left, factors), _columns(parsed.rhs, factors)
        if not response:
            raise DataError(f"The response must be a column. {example}")
        return cls(text, left, parsed.rhs, response, covariates, factors, intercepts)

    @property
    def label_columns(self) -> list[str]:
        """The columns of the random intercepts."""
        return list(dict.fromkeys(name for columns in self.intercepts for name in columns))

    @property
    def response_name(self) -> str:
        return str(self.left[0].factors[0].expr)

    @property
    def plain_response(self) -> bool:
        """Whether the response is a column as it stands."""
        return self.response_columns == [self.response_name]

    def response(self, table: pd.DataFrame) -> pd.Series:
        """The left-hand side: a column, or an expression such as ``I(count > 0)``."""
        if self.plain_response:
            return table[self.response_name]
        values = _evaluate(self.left, table)
        if values.shape[1] != 1:
            raise DataError(f"The response {self.response_name} must give one number for each row.")
        return values.iloc[:, 0]

    def matrix(self, table: pd.DataFrame, locate: Locate, spec: Any = None) -> Any:
        """The model matrix. With a training `spec`, transforms and levels are the same as then."""
        for name, levels in factor_levels(spec).items() if spec is not None else ():
            for column in (c for c in self.covariates if _is_factor_of(name, c)):
                if (new := ~table[column].isin(levels).to_numpy()).any():
                    raise DataError(
                        f"Column {column!r} has the level {quote(table[column][new])} at "
                        f"{locate(new)}, which the fit never saw. It knows {quote(levels)}."
                    )
        matrix = _evaluate(self.right if spec is None else spec, table)
        for term in matrix.columns:
            if (bad := ~np.isfinite(matrix[term].to_numpy(dtype=float))).any():
                raise DataError(
                    f"The term {term} is infinite or undefined at {locate(bad)}. Change the "
                    f"transform (log needs values above 0), or correct those rows."
                )
        return matrix


def factor_levels(spec: Any) -> dict[str, list[Any]]:
    """The levels of each factor of a fitted formula."""
    return {str(factor): list(state.levels) for factor, state in spec.factor_contrasts.items()}


def reference_levels(spec: Any) -> dict[str, str]:
    """For each factor, the level that the others are compared with."""
    found = {}
    for factor, levels in factor_levels(spec).items():
        shown = [name for name in spec.column_names if f"{factor}[" in name]
        rest = [
            str(level)
            for level in levels
            if not any(f"{factor}[T.{level}]" in n or f"{factor}[{level}]" in n for n in shown)
        ]
        found[factor] = rest[0] if len(rest) == 1 else "none" if not rest else "by contrasts"
    return found


def _is_factor_of(factor: str, column: str) -> bool:
    return factor == column or bool(re.match(rf"C\(`?{re.escape(column)}`?[,)]", factor))


def _evaluate(spec: Any, table: pd.DataFrame) -> Any:
    try:
        with np.errstate(all="ignore"), warnings.catch_warnings():
            warnings.filterwarnings("error", message=".*categories outside of the nominated.*")
            return model_matrix(spec, table, context=_CONTEXT, na_action="ignore")
    except Exception as error:  # a transform may raise anything
        raise DataError(f"Cannot evaluate the formula: {error}") from error


def _columns(terms: Any, factors: set[str]) -> list[str]:
    names = []
    for factor in (factor for term in terms for factor in term.factors):
        if factor.eval_method.value == "lookup":
            names.append(factor.expr)
        elif factor.eval_method.value == "python":
            names += _checked_names(factor.expr, factors)
    return list(dict.fromkeys(names))


def _checked_names(code: str, factors: set[str]) -> list[str]:
    """The columns in an expression. Anything but arithmetic and known transforms is refused."""
    refusal = DataError(
        f"The formula may not contain {code}. It can use arithmetic, comparisons and: "
        f"{', '.join(sorted(_FUNCTIONS - _CONTRASTS))}. Compute anything else as a column first."
    )
    quoted: dict[str, str] = {}

    def placeholder(match: re.Match[str]) -> str:
        quoted[key := f"quoted_{len(quoted)}_"] = match[1]
        return f" {key} "

    # With quotes inside backticks, or the reverse, two parsers could disagree on what is code.
    bare = re.sub(r"`([^`'\"\\#\n]*)`", placeholder, code).strip()
    if "`" in bare or "\\" in bare:
        raise refusal
    names: list[str] = []

    def visit(node: ast.AST) -> None:
        if isinstance(node, ast.Name):
            names.append(quoted.get(node.id, node.id))
        elif isinstance(node, ast.Attribute):
            if node.attr not in _ATTRIBUTES.get(getattr(node.value, "id", ""), ()):
                raise refusal
        elif isinstance(node, ast.Call):
            if isinstance(node.func, ast.Attribute):
                visit(node.func)
            elif getattr(node.func, "id", "") not in _FUNCTIONS:
                raise refusal
            first = len(names)
            for k, argument in enumerate([*node.args, *node.keywords]):
                if not (k and getattr(argument, "id", "") in _CONTRASTS):
                    visit(argument)
            if getattr(node.func, "id", "") == "C" and node.args:
                factors.update(names[first : first + isinstance(node.args[0], ast.Name)])
        elif isinstance(node, _SYNTAX):
            first = len(names)
            for child in ast.iter_child_nodes(node):
                visit(child)
            if isinstance(node, ast.Constant) and "quoted_" in str(node.value):
                raise refusal
            if isinstance(node, ast.BinOp) and len(names) == first and _may_explode(node):
                raise refusal
        else:
            raise refusal

    try:
        visit(ast.parse(bare, mode="eval").body)
    except SyntaxError:
        raise refusal from None
    return names


def _may_explode(node: ast.BinOp) -> bool:
    """Constants such as 9**9**9 or [0] * 10**10 would take all time or memory."""
    parts = list(ast.walk(node))
    powers = [p for p in parts if isinstance(p, ast.BinOp) and isinstance(p.op, ast.Pow)]
    values = [p.value for p in parts if isinstance(p, ast.Constant)]
    return (
        any(isinstance(p, ast.List | ast.Tuple) for p in parts)
        or not all(isinstance(v, int | float) for v in values)
        or len(powers) > 1
        or (bool(powers) and max(abs(v) for v in values if isinstance(v, int | float)) > 1000)
    )
