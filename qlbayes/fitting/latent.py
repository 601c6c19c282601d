"""From draws of the latent terms at the fitted levels to the linear predictor of any rows.

Both fits predict this way. A level that the fit saw keeps its value, a new level of a random
effect is drawn from its prior, and the field is kriged.
"""

from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from qlbayes.linalg.graph_prior import GraphPrior
from qlbayes.linalg.graph_solver import AreaPoints, GraphPosterior
from qlbayes.linalg.priors import KernelPrior, TermDesign
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import Term
from qlbayes.spatial.conditional import Simulator, conditional_simulator
from qlbayes.spatial.kriging import Kriged, Points, krige

CHUNK_VALUES = 4_000_000  # rows times draws at a time, so that memory is not draws times cells

Designs = Mapping[str, TermDesign]  # by term, for the rows that are wanted
FieldPrior = KernelPrior | GraphPrior


class Normal(NamedTuple):
    """What each draw says of some rows. Both arrays are (draw, row)."""

    mean: np.ndarray
    variance: np.ndarray  # 0 where the draw has the value itself


@dataclass(frozen=True, eq=False)
class EffectDraws:
    """A term whose levels are independent."""

    term: Term
    values: np.ndarray  # (draw, level, width)
    factor: np.ndarray  # (draw, width, width): the Cholesky factor of a level's prior covariance

    def take(self, draws: slice) -> "EffectDraws":
        return replace(self, values=self.values[draws], factor=self.factor[draws])

    def given(self, Z: TermDesign) -> Normal:
        known = Z._replace(codes=np.where(Z.seen, Z.codes, 0)).times(self.values)
        variance = np.sum((Z.columns @ self.factor) ** 2, axis=-1)
        return Normal(known * Z.seen, variance * ~Z.seen)

    def draw(self, Z: TermDesign, rng: np.random.Generator) -> np.ndarray:
        new_levels = max(Z.codes.max() + 1 - Z.count, 0)
        normals = rng.normal(size=(len(self.values), new_levels, Z.width))
        return Z.times(np.hstack([self.values, normals @ self.factor.transpose(0, 2, 1)]))


@dataclass(frozen=True, eq=False)
class FieldDraws:
    """A correlated term plus any noise of its visits. The draws differ only in their SD."""

    term: Term
    values: np.ndarray  # (draw, visit)
    sd: np.ndarray  # of each draw's prior
    prior: FieldPrior  # of the values over their SD; the rest of a variance of 1 is the noise
    error: np.ndarray | None = None  # if the values are only observations: their variance over SD^2

    @property
    def nugget(self) -> float:
        return 1 - self.prior.variance

    def take(self, draws: slice) -> "FieldDraws":
        return replace(self, values=self.values[draws], sd=self.sd[draws])

    def given(self, Z: TermDesign, points: Points) -> Normal:
        visit = np.where(Z.seen, Z.codes, 0)
        error = np.zeros(Z.count) if self.error is None else self.error
        # At a visit, the share of (value - smooth field) that is the visit's noise and not error.
        inexact = error[visit] > 0
        kept = Z.seen * np.where(inexact, self.nugget / (self.nugget + error[visit] + ~inexact), 1)
        mean = kept * self.values[:, visit]
        variance = np.where(Z.seen, kept * error[visit], self.nugget)
        if len(rows := np.flatnonzero(kept < 1)):
            smooth = _krige(self.prior, self.nugget + error, self.values.T, points.take(rows))
            mean[:, rows] += (1 - kept[rows]) * smooth.mean.T
            variance[rows] += (1 - kept[rows]) ** 2 * smooth.variance
        return Normal(mean, np.outer(self.sd**2, variance))

    def simulator(self, Z: TermDesign, points: Points) -> Simulator:
        """For the new levels of Z."""
        codes, first_row = np.unique(Z.codes, return_index=True)
        if not len(new := first_row[codes >= Z.count]):
            return lambda values, rng: values[:0]
        return _simulator(self.prior, self.nugget, points.take(new))

    def draw(self, Z: TermDesign, simulate: Simulator, rng: np.random.Generator) -> np.ndarray:
        new = self.sd * simulate(self.values.T / self.sd, rng)
        return np.hstack([self.values, new.T])[:, Z.codes]


@dataclass(frozen=True, eq=False)
class LatentDraws:
    """Joint draws of the conditional coefficients and of every term, under one correlation."""

    beta: np.ndarray  # (draw, coefficient)
    effects: list[EffectDraws]
    field: FieldDraws | None

    def __len__(self) -> int:
        return len(self.beta)

    @property
    def terms(self) -> list[Term]:
        return [part.term for part in [*self.effects, self.field] if part is not None]

    def batches(self, rows: int) -> Iterator["LatentDraws"]:
        """In parts that are small enough to be evaluated at so many rows."""
        for draws in chunks(len(self), rows):
            effects = [effect.take(draws) for effect in self.effects]
            yield LatentDraws(self.beta[draws], effects, self.field and self.field.take(draws))

    def given(
        self, targets: Targets, designs: Designs, rows: np.ndarray | slice
    ) -> tuple[Normal, dict[str, Normal]]:
        """At some of the targets: the linear predictor less the offset, and each term in it."""
        parts = {}
        for effect in self.effects:
            parts[effect.term.name] = effect.given(designs[effect.term.name].at(rows))
        if self.field is not None:
            name = self.field.term.name
            parts[name] = self.field.given(designs[name].at(rows), _points(targets).take(rows))
        fixed = self.beta @ targets.X[rows].T
        mean = sum((part.mean for part in parts.values()), fixed)
        variance = sum((part.variance for part in parts.values()), np.zeros_like(fixed))
        return Normal(mean, variance), parts

    def at_fitted(self, designs: Designs) -> np.ndarray:
        """The sum of the terms as (draw, row), for designs that have only the fit's levels."""
        parts = [designs[effect.term.name].times(effect.values) for effect in self.effects]
        if self.field is not None:
            parts.append(self.field.values[:, designs[self.field.term.name].codes])
        return sum(parts, np.zeros((len(self), 1)))


def joint_draws(
    sets: Iterable[LatentDraws], targets: Targets, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    """The linear predictor of all targets, in batches of the shape (draw, row)."""
    designs: dict[str, TermDesign] = {}
    prepared_for = None
    for draws in sets:
        designs = designs or {term.name: term.Z_at(targets) for term in draws.terms}
        if draws.field is not None and draws.field.prior is not prepared_for:
            prepared_for = draws.field.prior
            simulate = draws.field.simulator(designs[draws.field.term.name], _points(targets))
        for batch in draws.batches(len(targets.rows)):
            eta = batch.beta @ targets.X.T + targets.offset
            for effect in batch.effects:
                eta += effect.draw(designs[effect.term.name], rng)
            if batch.field is not None:
                eta += batch.field.draw(designs[batch.field.term.name], simulate, rng)
            yield eta


def chunks(count: int, values_each: int) -> list[slice]:
    """Of `count` rows or draws, each of which takes so many values."""
    size = max(CHUNK_VALUES // values_each, 1)
    return [slice(start, start + size) for start in range(0, count, size)]


def _points(targets: Targets) -> Points:
    return Points(targets.xy, targets.group, targets.steps, targets.area)


def _on_graph(prior: GraphPrior, noise: np.ndarray, points: Points) -> GraphPosterior:
    assert points.area is not None
    return GraphPosterior(prior, noise, points=AreaPoints(points.area, points.group, points.steps))


def _krige(prior: FieldPrior, noise: np.ndarray, values: np.ndarray, points: Points) -> Kriged:
    if isinstance(prior, GraphPrior):
        return _on_graph(prior, noise, points).krige(values)
    return krige(prior.visits, prior.kernel, prior.variance, noise, values, points)


def _simulator(prior: FieldPrior, nugget: float, points: Points) -> Simulator:
    if isinstance(prior, KernelPrior):
        return conditional_simulator(prior.visits, prior.kernel, nugget, points)
    posterior = _on_graph(prior, np.full(len(prior.visits), nugget), points)

    def simulate(values: np.ndarray, rng: np.random.Generator) -> np.ndarray:
        smooth = posterior.mean(values) + posterior.draw(values.shape[1], rng)
        return smooth + np.sqrt(nugget) * rng.normal(size=smooth.shape)

    return simulate
