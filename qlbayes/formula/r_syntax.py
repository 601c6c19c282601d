"""Ways of writing a formula that come from R or from algebra, and would not do what was meant."""

import re

from formulaic.errors import FormulaicError
from formulaic.parser.algos.tokenize import tokenize

from qlbayes.errors import DataError
from qlbayes.formula.expressions import refusal
from qlbayes.formula.quoting import Masked
from qlbayes.formula.transforms import R_EQUIVALENTS

MAX_PRODUCTS = 10**6  # that expanding (a + b + ...)**k may form
_HANDLED = ("cbind", "offset")
# A pattern in the masked formula, and what to write for it.
_OPERATORS = {
    r"(?<![\w.])\.(?![\w.])": "Name each covariate: the dot would take in the coordinates too.",
    r"\$": "Name each column alone, without its table.",
    r"::": "Name the function alone, without its package.",
    r"&&|\|\|": "Combine tests with & and |, as in I((a > 0) & (b > 0)).",
    r"!(?!=)": "Negate a test with ~, as in I(~(a > 0)).",
    r"%%": "Write I(a % b).",
    r"%in% ?c\(": "Write I(x in ['a', 'b']).",
    r"- ?offset\(": "To subtract an offset, write + offset(-x).",
    r"\b(?:exp|mat|gau)\([^()]*\+ ?0 ?\|": R_EQUIVALENTS["Matern"],
}


def refuse_r_habits(fixed: str, masked: Masked) -> None:
    """Refuse R's functions and operators by naming ours, and a power too large to expand."""
    for function in re.findall(r"(?<![\w.])([\w.]+)\(", fixed):
        if function in R_EQUIVALENTS and function not in _HANDLED:
            raise refusal(f"{function}()", R_EQUIVALENTS[function])
    for pattern, remedy in _OPERATORS.items():
        habit = re.search(pattern, fixed)
        if habit:
            raise refusal(repr(masked.restore(habit[0])), remedy)
    tokens = _tokens(fixed)
    for token in tokens:
        if re.fullmatch(r"(?:[<>]=?|[=!]=)[-+]?", token):
            raise refusal(f"a bare {token}", "Wrap a test in I(), as in I(count > 0).")
    products = 1.0
    for position, token in enumerate(tokens[:-1]):
        if token in ("**", "^") and tokens[position + 1].isdigit():
            terms = max(2, _operand(tokens, position).count("+") + 1)
            products *= float(terms) ** min(int(tokens[position + 1]), 64)
    if products > MAX_PRODUCTS:
        raise DataError(
            "The formula raises terms to too high a power. (a + b + c)**2 gives the interactions "
            "of pairs; for a power of a column, write I(a**2)."
        )


def idle_powers(fixed: str, masked: Masked) -> list[str]:
    """A warning for each ``a**2``, ``a^2`` or ``a*a``, which as terms are just ``a``."""
    tokens = _tokens(fixed)
    cautions = []
    for position, token in enumerate(tokens[1:-1], start=1):
        operand = [part for part in _operand(tokens, position) if part not in "()"]
        following = tokens[position + 1]
        is_power = token in ("**", "^") and following != "1"
        is_own_product = token in ("*", ":") and operand == [following]
        if len(operand) == 1 and (is_power or is_own_product):
            term = masked.restore(operand[0])
            cautions.append(
                f"In a formula, {term}{token}{masked.restore(following)} is just {term}, as in R, "
                f"so no curve is fitted. For the power, write "
                f"I({term}**{following if is_power else 2})."
            )
    return cautions


def _tokens(fixed: str) -> list[str]:
    """The operators, brackets and pieces of a formula; none if it cannot be read."""
    try:
        return [token.token for token in tokenize(fixed)]
    except FormulaicError:
        return []


def _operand(tokens: list[str], position: int) -> list[str]:
    """The token or the bracketed group to the left of an operator."""
    depth = 0
    for start in reversed(range(position)):
        depth += (tokens[start] == ")") - (tokens[start] == "(")
        if depth <= 0:
            return tokens[start:position]
    return []
