"""A fit made again with some of its choices changed."""

import json
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy import optimize

from qlbayes import datasets
from qlbayes.comparison.same_rows import difference_between
from qlbayes.errors import DataError, check_choice
from qlbayes.model.design import Design, make_design
from qlbayes.model.families import find_family
from qlbayes.reading.points import from_points
from qlbayes.spatial.correlation import BYM2, FAMILIES, Correlation, Exponential, Independent
from qlbayes.studies.estimators import (
    BAYESIAN,
    ESTIMATORS,
    FEW_FIELD_DRAWS,
    Estimated,
    Request,
    SpatialFit,
)

CONTINUOUS = ("range", "nugget", "p", "angle")  # of QL's correlation
OF_DESIGN = ("shape", "link", "formula")
ESTIMATOR_OF_METHOD = {"reml": "ql", "lin-clayton": "lin-clayton"}
CORRELATIONS = {name.lower(): family for name, family in FAMILIES.items()}
LARGEST_P = 1e3  # by then the L_p metric is all but L-infinity

Cell = dict[str, Any]  # one value for each varied option


class Refit(NamedTuple):
    answers: pd.DataFrame
    passed: bool


class Bracket(NamedTuple):
    """Two values of an option, between which the decision about a term changes."""

    cell: Cell  # the other options
    option: str
    term: str
    low: float
    high: float


@dataclass(frozen=True)
class Refitter:
    """The original fit's choices. Call it with the changes."""

    design: Design
    estimator: str
    request: Request
    points: pd.DataFrame | None

    @classmethod
    def of(cls, fit: Any, varied: dict[str, list[Any]], points: Any, level: float) -> "Refitter":
        """Bad values are refused here; a bad combination fails on its own later."""
        core = fit.core
        request = Request(core.model.correlation, level)
        if core.kind == "ql":
            estimator = ESTIMATOR_OF_METHOD[core.method]
            request = replace(request, se=core.estimate.se, solver=core.estimate.plan)
        else:
            estimator = BAYESIAN[core.settings.method]
            settings = replace(core.settings, field_draws=FEW_FIELD_DRAWS)
            request = replace(request, priors=core.priors.given, settings=settings)
        if "shape" in varied and points is None:
            if "points" not in core.design.data.attrs:
                raise DataError("To vary shape, give the point pattern behind the grid as points=.")
            points = datasets.points(core.design.data.attrs["points"])
        refitter = cls(core.design, estimator, request, points)
        for name, values in varied.items():
            for value in values:
                refitter.check(core, name, value)
        if "shape" in varied and difference_between(
            refitter.design_with({"shape": None}), core.design
        ):
            raise DataError(
                "On the fit's own grid these points do not give the fit's data. Vary shape only "
                "for a fit to the unchanged result of qb.from_points."
            )
        return refitter

    @property
    def terms(self) -> list[str]:
        """The fit's coefficients, but each smooth as a whole."""
        design = self.design
        plain = [term for term, in_smooth in zip(design.terms, design.in_smooth) if not in_smooth]
        return [*plain, *design.formula.smooths]

    def __call__(self, cell: Cell) -> Refit:
        fit = self.fit(cell)
        return Refit(_by_term(fit, self.request.level), bool(fit.passed()))

    def tipping_point(self, bracket: Bracket) -> float:
        """The value of the option at which the term's p-value is 1 - level."""
        level = self.request.level
        unchecked = replace(self, request=replace(self.request, checked=False))

        def margin(value: float) -> float:
            answers = _by_term(unchecked.fit(bracket.cell | {bracket.option: value}), level)
            p = max(answers.loc[bracket.term, "p"], np.finfo(float).tiny)
            return float(np.log(p / (1 - level)))

        high = min(bracket.high, LARGEST_P) if bracket.option == "p" else bracket.high
        return optimize.brentq(margin, bracket.low, high, xtol=1e-6, rtol=1e-3)

    def check(self, core: Any, name: str, value: Any) -> None:
        """Refuse a value that could not work in any combination."""
        if _changes_design(name, value):
            if name == "link":
                find_family(self.design.family.name, value)
            elif name == "formula":
                self.design_with({name: value})
        elif self.estimator in BAYESIAN.values():
            from qlbayes.bayes.priors import make_priors

            make_priors(core.model, core.priors.given | {name: value})
        else:
            check_choice("option", name, [*CONTINUOUS, "family", "method", *OF_DESIGN])
            if name in CONTINUOUS and isinstance(self.request.correlation, BYM2):
                self.request.correlation.replace(**{name: value})
            elif name == "angle":
                Exponential(range=(None, None), angle=value)
            elif name in CONTINUOUS:
                Exponential(**{name: value})
            elif name == "method":
                check_choice(name, value, ESTIMATOR_OF_METHOD)
            elif not isinstance(value, Correlation):
                check_choice("family of correlation", str(value).lower(), CORRELATIONS)

    def fit(self, cell: Cell) -> Estimated:
        """The fit with these changes."""
        of_design = {name: value for name, value in cell.items() if _changes_design(name, value)}
        others = {name: value for name, value in cell.items() if name not in of_design}
        design = self.design_with(of_design)
        if self.estimator in BAYESIAN.values():
            priors = {**(self.request.priors or {}), **others}
            return ESTIMATORS[self.estimator](design, replace(self.request, priors=priors))
        estimator = ESTIMATOR_OF_METHOD[cell["method"]] if "method" in cell else self.estimator
        request = replace(self.request, correlation=self._correlation(others))
        if "family" in others and (design.roles.areas or isinstance(request.correlation, BYM2)):
            roles = design.roles.under(request.correlation, design.data, None)
            design = make_design(design.formula.text, design.data, None, roles)
        return ESTIMATORS[estimator](design, request)

    def design_with(self, changes: Cell) -> Design:
        """The design with another shape, link or formula."""
        design = self.design
        if not changes:
            return design
        data = self._regridded(changes["shape"]) if "shape" in changes else design.data
        roles = replace(design.roles, link=changes.get("link", design.roles.link))
        return make_design(changes.get("formula", design.formula.text), data, None, roles)

    def _regridded(self, shape: Any) -> xr.Dataset:
        """The points on a grid of this shape; None is the fit's own."""
        if "gridding" not in self.design.data.attrs:
            raise DataError("shape can be varied only for data made by qb.from_points.")
        gridding = json.loads(self.design.data.attrs["gridding"])
        if shape is not None:
            gridding["shape"] = (shape, shape) if np.ndim(shape) == 0 else shape
        return from_points(self.points, **gridding)

    def _correlation(self, cell: Cell) -> Correlation:
        original = self.request.correlation
        correlation = cell.get("family", original)
        if isinstance(correlation, str):
            family = CORRELATIONS[correlation.lower()]
            if family is type(original):
                correlation = original
            elif {Independent, BYM2} & {family, type(original)}:
                correlation = family()
            else:
                kept = {name: getattr(original, name) for name in CONTINUOUS}
                correlation = family(**kept | {"p": cell.get("p", original.p)})
        if isinstance(correlation, Independent):
            return correlation
        changes = {name: cell[name] for name in CONTINUOUS if name in cell}
        ranges = changes.get("range", correlation.range)
        if "angle" in changes and ranges is None:  # an angle means nothing without two ranges
            changes["range"] = (None, None)
        elif "angle" in changes and np.ndim(ranges) == 0:
            raise DataError("An angle needs a range for each axis, as in range=[(6, 1)].")
        return correlation.replace(**changes)


def _by_term(result: Estimated, level: float) -> pd.DataFrame:
    """Its answers, and for each smooth the p-value of the whole curve."""
    assert isinstance(result, SpatialFit)
    answers = result.answers(level).copy()
    for smooth, p in result.fit.smooth_summary()["p"].items():
        answers.loc[smooth, "p"] = p
    return answers


def _changes_design(name: str, value: Any) -> bool:
    """A prior does not, even for a term that is called "link"."""
    return name in OF_DESIGN and not hasattr(value, "to_pymc")
