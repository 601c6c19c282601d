"""The working covariance R of the Pearson residuals (docs/models.md, "The working covariance").

For two different trials in rows i and j, and for a trial with itself,

    cov = w_i w_j (the covariance that the latent terms give the two rows)
    var = the same, plus the residual variance 1 + w_i^2 (residual - 1)

where w are the rows' loadings. A vector here has three parts, which are independent:

1. each row's mean over its trials, whose covariance is that of `linalg.woodbury`;
2. for each row with several trials, one value that stands for the contrasts among them;
3. for each curve of a smooth, a pseudo-observation that its coefficient is 0. Its variance is the
   smooth's, so generalised least squares on all three parts is the penalised fit.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Self

import numpy as np

from qlbayes.linalg.layout import Layout
from qlbayes.linalg.plan import Plan, RowSolver
from qlbayes.linalg.priors import BlockPrior, TermDesign
from qlbayes.linalg.woodbury import Latent, Woodbury
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL
from qlbayes.spatial.kernel import Kernel
from qlbayes.spatial.sampling import even_tiles


@dataclass(frozen=True, eq=False, kw_only=True)
class Structure(Layout):
    """The covariance structure: a design, and the terms that QL can tell from residual variance."""

    design: Design

    @classmethod
    def of(cls, model: Model) -> Self:
        design, request = model.design, model.correlation
        effects = list(model.effects)
        estimated = request.nugget is None and request.site_share is None
        if (estimated and not model.sites_have_an_effect) or request.site_share:
            effects.insert(0, model.site_noise)
        designs = {e.name: e.Z for e in effects if e.count < design.trials.sum()}
        has_field = model.field is not None
        return cls(
            design=design,
            visits=design.visits,
            visit=design.visit,
            has_field=has_field,
            effects=designs,
        )

    def at_sites(self, chosen: np.ndarray) -> tuple[Self, np.ndarray]:
        """The same for a mask of sites, and the map from coefficients on our basis to its."""
        design, to_part = self.design.at_sites(chosen)
        effects = {name: Z.take(chosen[self.design.site]) for name, Z in self.effects.items()}
        where = {"visits": design.visits, "visit": design.visit}
        return replace(self, design=design, effects=effects, **where), to_part  # type: ignore[arg-type]

    def sample(self, visits: int | None) -> tuple[Self, np.ndarray]:
        """`at_sites`, for tiles that are spread over the map and hold about so many visits."""
        design = self.design
        if visits is None or len(design.visits) <= visits:
            return self, np.eye(design.basis.columns.shape[1])
        count = max(visits * len(design.sites) // len(design.visits), 2)
        return self.at_sites(even_tiles(design.sites, count))

    def with_effect(self, name: str, Z: TermDesign) -> Self:
        return replace(self, effects=self.effects | {name: Z})

    @cached_property
    def pooled(self) -> np.ndarray:
        """The rows with several trials."""
        return np.flatnonzero(self.design.trials > 1)

    @cached_property
    def curves(self) -> list[str]:
        """For each penalised column, the name of its smooth."""
        design = self.design
        smooth_of = {k: name for name in design.formula.smooths for k in design.term_columns[name]}
        return [smooth_of[k] for k in np.flatnonzero(design.penalised).tolist()]


@dataclass(frozen=True)
class Variances:
    """Every parameter of the working covariance."""

    kernel: Kernel | None
    of: Mapping[str, float]  # by term, the variance that it gives a typical row of loading 1
    # For random slopes, the Cholesky factor of a level's covariance when that variance is 1.
    shapes: Mapping[str, np.ndarray] = field(default_factory=dict)
    smooths: Mapping[str, float] = field(default_factory=dict)  # of their curves' coefficients

    def block(self, name: str, variance: float | None = None) -> BlockPrior:
        """The prior of a random effect: as fitted, or scaled to another typical variance."""
        sd = np.sqrt(self.of[name] if variance is None else variance)
        return BlockPrior(sd * self.shapes.get(name, np.ones((1, 1))))

    def latent(self, structure: Layout) -> Latent:
        effects = {name: self.block(name) for name in structure.effects}
        return Latent(self.kernel, self.of.get(FIELD, 0.0), effects)


def residual_variance(at_peak: float, squared_loadings: np.ndarray) -> np.ndarray:
    """What no other trial shares: ``1 + w^2 (at_peak - 1)``."""
    # A loading passes 1 only outside a sample of the map. There, too, this must stay above 0.
    squares = squared_loadings if at_peak >= 1 else np.minimum(squared_loadings, 1)
    return 1 - squares + squares * at_peak


class WorkingCovariance:
    """R, for vectors of all three parts."""

    def __init__(
        self, structure: Structure, solver: RowSolver, loadings: np.ndarray, variances: Variances
    ) -> None:
        self.structure = structure
        self.solver = solver
        self.loadings = loadings
        self.variances = variances
        self.residual = residual_variance(variances.of[RESIDUAL], loadings**2)
        self.of_curves = np.array([variances.smooths[name] for name in structure.curves])
        self._diagonal = np.append(self.residual[structure.pooled], self.of_curves)[:, None]

    @classmethod
    def solved_best(
        cls,
        structure: Structure,
        plan: Plan,
        loadings: np.ndarray,
        variances: Variances,
        *,
        estimated: bool = False,
    ) -> Self:
        """Under the most accurate solver, now that its parameters are known.

        `estimated` says that they come from an approximate solver, or from a sample.
        """
        unsolved = cls(structure, plan.without_field(structure), loadings, variances)
        noise = unsolved.of_rows.node_noise
        solver = plan.for_solving(structure, variances.kernel, noise, estimated=estimated)
        return cls(structure, solver, loadings, variances)

    def at(self, variances: Variances) -> Self:
        """The same with other parameters."""
        return type(self)(self.structure, self.solver, self.loadings, variances)

    @cached_property
    def of_rows(self) -> Woodbury:
        """The covariance of the rows' means."""
        structure = self.structure
        noise = self.residual / structure.design.trials
        return self.solver.at(structure, self.variances.latent(structure), self.loadings, noise)

    def multiply(self, b: np.ndarray) -> np.ndarray:
        """R b, for each column of b."""
        rows, rest = np.split(b, [len(self.loadings)])
        return _joined(self.of_rows.multiply(rows), rest * self._diagonal)

    def solve(self, b: np.ndarray, rough: bool = False) -> np.ndarray:
        """inv(R) b. A `rough` one is good only for quadratic forms."""
        rows, rest = np.split(b, [len(self.loadings)])
        return _joined(self.of_rows.solve(rows, rough), rest / self._diagonal)

    @cached_property
    def logdet(self) -> float:
        """Of the covariance of all single trials, and of the pseudo-observations."""
        return self.of_rows.logdet + self._logdet_of_contrasts() + np.log(self.of_curves).sum()

    def logdet_near(self, base: "WorkingCovariance") -> float:
        """`logdet` to first order, from the factors that a covariance very like it has made."""
        of_curves = np.sum(np.log(base.of_curves) + self.of_curves / base.of_curves - 1)
        return self.of_rows.logdet_near(base.of_rows) + self._logdet_of_contrasts() + of_curves

    def _logdet_of_contrasts(self) -> float:
        """A row of n trials has n - 1 contrasts, each with the residual variance.

        Its mean, times sqrt(n), completes an orthonormal basis of its trials; that adds log n.
        """
        pooled = self.structure.pooled
        trials = self.structure.design.trials[pooled]
        return (trials - 1) @ np.log(self.residual[pooled]) + np.log(trials).sum()

    def steepness(self, gamma: np.ndarray) -> float:
        """The family's `steepness` at these coefficients."""
        design = self.structure.design
        shared = sum(value for name, value in self.variances.of.items() if name != RESIDUAL)
        variance = self.residual + self.loadings**2 * shared
        return design.family.steepness(design.y, design.eta(gamma), variance)


def _joined(rows: np.ndarray, rest: np.ndarray) -> np.ndarray:
    return np.vstack([rows, rest]) if len(rest) else rows
