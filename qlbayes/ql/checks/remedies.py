"""What a failed check advises: a change to the user's call, which can be printed or fitted."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlbayes.errors import DataError, FitError, silenced
from qlbayes.linalg.plan import Plan
from qlbayes.model.design import Design, Roles
from qlbayes.model.main_effects import redesigned
from qlbayes.model.model import Model
from qlbayes.ql.algorithm import estimate
from qlbayes.ql.inference import Inference
from qlbayes.spatial.correlation import Correlation, Exponential

CLEAR = 0.05  # the p-value below which an effect is clear
MOST_SHIFT = 0.5  # of an estimate, in its SEs; a test at 5% then rejects a true null 8% of the time
MOST_WIDENING = 1.1  # of an SE; a test at 5% then rejects a true null 7.5% of the time


class Answers(NamedTuple):
    """A fit's coefficients, by name."""

    design: Design
    inference: Inference

    def rows(self, *terms: str) -> np.ndarray:
        """One for each coefficient, which picks it out."""
        return np.array([np.equal(self.design.terms, term) for term in terms], dtype=float)

    def estimate(self, term: str) -> float:
        return float(self.inference.beta[self.design.terms.index(term)])

    def se(self, term: str) -> float:
        return float(self.inference.se(self.rows(term))[0])

    def p(self, *terms: str) -> float:
        """Of the joint test that these coefficients are 0."""
        return self.inference.test(self.rows(*terms), np.zeros(len(terms))).p

    def words(self, *terms: str) -> str:
        """The sum of some coefficients, with its standard error."""
        row = self.rows(*terms).sum(axis=0, keepdims=True)
        return f"{(row @ self.inference.beta)[0]:.3g} (SE {self.inference.se(row)[0]:.2g})"

    def shifted_in(self, other: "Answers", terms: list[str]) -> list[str]:
        """Those of `terms` whose estimates the other fit moves, from the furthest on."""
        shared = [term for term in terms if term in other.design.terms]
        shifts = {t: abs(other.estimate(t) - self.estimate(t)) / self.se(t) for t in shared}
        return sorted((t for t in shared if shifts[t] > MOST_SHIFT), key=lambda t: -shifts[t])


@dataclass(frozen=True)
class Call:
    """A call of `fit_ql` on a model's data. A remedy is the user's own, with a field replaced."""

    design: Design
    formula: str
    roles: Roles
    correlation: Correlation
    plan: Plan
    se: str

    @classmethod
    def of(cls, model: Model, plan: Plan, se: str) -> "Call":
        design = model.design
        return cls(design, design.formula.text, design.roles, model.correlation, plan, se)

    def with_room(self) -> "Call":
        """With no nugget of 0, which would leave no variance for a new random effect."""
        if self.correlation.nugget != 0:
            return self
        return replace(self, correlation=self.correlation.replace(nugget=None))

    def fitted(self, columns: Mapping[str, np.ndarray] | None = None) -> Answers | None:
        """With any further `columns` as terms. None if there is no such fit."""
        try:
            with silenced():
                design = redesigned(self.design, self.formula, self.roles, columns or {})
                fitted = estimate(Model(design, self.correlation), "reml", self.plan)
        except (DataError, FitError):
            return None
        return Answers(design, fitted.estimate.inference)

    @property
    def advice(self) -> str:
        """The sentence that ends a remedy."""
        parts = [_literal(self.formula), "data"]
        if coords := self.design.source.coords:
            parts.append(f"coords=({', '.join(map(_literal, coords))}{',' * (len(coords) == 1)})")
        roles = vars(self.roles) | {"areas": None, "located": True}  # which are no arguments
        if self.design.formula.total_name is not None:  # cbind() gives the trials
            roles["trials"] = None
        parts += [f"{k}={_literal(v)}" for k, v in roles.items() if v != vars(Roles())[k]]
        if self.correlation != Exponential():
            parts.append(f"correlation=qb.{self.correlation!r}".replace("p=inf", 'p=float("inf")'))
        if self.se != "model":
            parts.append(f"se={_literal(self.se)}")
        return f"Try next: qb.fit_ql({', '.join(parts)})"


def p_words(p: float) -> str:
    return "p < 0.0001" if p < 1e-4 else f"p = {p:.2g}"


def _literal(value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)
