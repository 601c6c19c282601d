"""A formula with terms added or replaced, and otherwise as its author wrote it."""

import re


def adding(formula: str, *terms: str) -> str:
    return " + ".join([formula, *terms])


def replacing(formula: str, old: str, new: str) -> str:
    """With the term `new` for `old`. A term that is not written by itself is subtracted."""
    spaced = r"\s*".join(map(re.escape, old.replace(" ", "")))
    for match in re.finditer(rf"(?<=[~+])(\s*){spaced}(?=\s*(?:\+|$))", formula):
        before = formula[: match.start()]
        if before.count("(") == before.count(")") and before.count("`") % 2 == 0:
            return f"{before}{match[1]}{new}{formula[match.end() :]}"
    return f"{formula} - {old} + {new}"
