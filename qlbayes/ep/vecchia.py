"""A field on a large map, with any random effects, at a cost that is linear in the sites.

The field has Vecchia's approximation as its prior. An incomplete Cholesky factor of the posterior
precision gives the log determinant and the variances, and preconditions exact solves for the means.

A random effect is a set of independent standard normals. One that touches few visits, such as a
site's noise or a household, joins the field's unknowns in that factor. One that touches many, such
as a year, is added afterwards as a column, as the coefficients are.
"""

from dataclasses import dataclass
from functools import cached_property, lru_cache, partial
from itertools import combinations

import numpy as np
from scipy import linalg, sparse

from qlbayes.ep.latent import Conditioning, Designs, TermPriors
from qlbayes.errors import DataError, FitError
from qlbayes.linalg.base import conjugate_gradients
from qlbayes.linalg.priors import BlockPrior, KernelPrior
from qlbayes.spatial.vecchia.factors import Pattern, sweep
from qlbayes.spatial.vecchia.neighbours import Conditionals, Neighbours

SMOOTH_NEIGHBOURS = 20
NEIGHBOURS_OVER_TIME = 30
FILL_SHARE = 0.5  # further entries in each row of the factor, as a share of the neighbours
FILL_OVER_TIME = 35
SMOOTH_FILL = 40  # a smooth kernel's weights are large and of both signs, so fewer can be dropped
FEW_VISITS = 20  # up to which a level joins the factor, whose rows it widens by as many entries
WIDEST_ROW = 150
MOST_COLUMN_VALUES = 50_000_000  # cells times the levels that are columns; several copies are kept
SOLVE_TOLERANCE = 1e-6
DRAW_TOLERANCE = 1e-3
PROBES = 6  # visits at which the approximation's correlations are compared with the kernel's


class VecchiaSolver:
    """The unknowns are the field in Vecchia's order, and then the levels that join it.

    Each cell has one entry for each column of each term: an unknown's index, and its loading.
    """

    def __init__(self, designs: Designs, like: TermPriors, field: str, count: int) -> None:
        """`count` is the number of neighbours for a rough field at one time."""
        prior = like[field]
        assert isinstance(prior, KernelPrior)
        self.field, self.designs = field, designs
        self.effects = {name: Z for name, Z in designs.items() if name != field}
        if others := [name for name in self.effects if not isinstance(like[name], BlockPrior)]:
            raise FitError(f"On a large map, {others[0]} must have independent levels.")
        visits, kernel = prior.visits, prior.kernel
        extra = round(FILL_SHARE * count)
        if visits.repeated:
            count, extra = NEIGHBOURS_OVER_TIME, 0
        elif kernel.form.smooth:
            count, extra = SMOOTH_NEIGHBOURS, SMOOTH_FILL
        anisotropic = len(set(kernel.ranges)) > 1
        self.graph = Neighbours(visits, kernel, count, extra, anisotropic=anisotropic)
        self.name = f"Vecchia's approximation with {count} neighbours"
        self._conditionals = lru_cache(2)(self.graph.conditionals)
        self._wider = self.graph.wider
        if visits.repeated:
            self._wider = _largest_fill(self.graph, self._conditionals(kernel), FILL_OVER_TIME)
        self._number_unknowns(np.argsort(self.graph.order)[designs[field].codes])
        self._make_pattern()

    def _number_unknowns(self, at_field: np.ndarray) -> None:
        """The effects' normals follow the field: first those that join it, then the columns."""
        visits = len(self.graph)
        normals, touched = [at_field], [np.zeros(visits, int)]
        for Z in self.effects.values():
            first = sum(map(len, touched))
            normals += [first + Z.codes * Z.width + k for k in range(Z.width)]
            levels = np.unique(Z.codes * visits + at_field) // visits
            touched.append(np.repeat(np.bincount(levels, minlength=Z.count), Z.width))
        reach = np.concatenate(touched)
        # The last are eliminated first, so those that link the fewest visits go last.
        rank = np.where(reach > FEW_VISITS, 1, -reach)
        rank[:visits] = -FEW_VISITS - 1
        self.position = np.argsort(np.argsort(rank, kind="stable"))
        self.index = self.position[np.column_stack(normals)]
        self.size = int(np.sum(reach <= FEW_VISITS))
        columns = len(reach) - self.size
        if columns * len(at_field) > MOST_COLUMN_VALUES:
            raise DataError(
                f"Expectation propagation takes at most {MOST_COLUMN_VALUES // len(at_field):,} "
                f"random levels that each span over {FEW_VISITS} sites on a map of this size; "
                f"this model has {columns:,}. Use NUTS or qb.fit_ql, or a coarser label."
            )

    def _make_pattern(self) -> None:
        """Each unknown's row holds its neighbours, and all that the data link it to."""
        graph, size = self.graph, self.size
        self.pairs = list(combinations(range(self.index.shape[1]), 2))
        ends = self.index[:, np.array(self.pairs, int).reshape(-1, 2)]
        later, earlier = ends.max(axis=-1), ends.min(axis=-1)
        is_joint = later < size
        conditioning, wider = graph.conditioning, self._wider
        if size > len(graph):
            links = _ones(later[is_joint], earlier[is_joint], size)
            of_visits = links[:, : len(graph)]  # eliminating a level links all of its visits
            fill = sparse.tril(of_visits.T @ of_visits, -1).tocoo()
            row, place = np.nonzero(wider < len(graph))
            wider = _padded(
                links + _ones(fill.row, fill.col, size) + _ones(row, wider[row, place], size)
            )
            conditioning = np.full((size, conditioning.shape[1]), size, wider.dtype)
            conditioning[: len(graph)] = np.where(
                graph.conditioning < len(graph), graph.conditioning, size
            )
        self.pattern = Pattern(conditioning, wider)
        # Where each pair's entry lies in an array of the shape (size, width + 1).
        width = wider.shape[1]
        self.pair_entry = np.full(later.shape, width)
        place = np.argmax(wider[later[is_joint]] == earlier[is_joint, None], axis=1)
        self.pair_entry[is_joint] = later[is_joint] * (width + 1) + place

    def at(self, priors: TermPriors) -> Conditioning:
        field = priors[self.field]
        assert isinstance(field, KernelPrior)
        factors = {self.field: np.sqrt([[field.variance]])}
        factors |= {name: p.factor for name, p in priors.items() if isinstance(p, BlockPrior)}
        terms = [self.field, *self.effects]
        loadings = np.hstack([self.designs[name].columns @ factors[name] for name in terms])
        prior = _Prior(self, self._conditionals(field.kernel), factors, loadings)
        return partial(_Posterior, prior)

    def error(self, priors: TermPriors) -> float:
        field, graph = priors[self.field], self.graph
        assert isinstance(field, KernelPrior)
        probes = np.linspace(0, len(graph) - 1, PROBES + 1).astype(int)[1:]
        units = np.arange(len(graph))[:, None] == probes
        used = self._conditionals(field.kernel).times_covariance(graph.conditioning, units)
        dx, dy, steps = np.moveaxis(graph.points[:, None] - graph.points[probes], -1, 0)
        stated = field.kernel(dx, dy) * field.kernel.over_time(steps)
        return float(np.abs(used - stated * (graph.group[:, None] == graph.group[probes])).max())


@dataclass(frozen=True, eq=False)
class _Prior:
    """The unknowns at one value of the hyperparameters. In the cells, ``g = A w + V c``."""

    solver: VecchiaSolver
    field: Conditionals
    factors: dict[str, np.ndarray]  # by term, from its normals to its values
    loadings: np.ndarray  # as `solver.index`

    @cached_property
    def designs(self) -> tuple[sparse.csr_array, np.ndarray]:
        """A and V."""
        index, size = self.solver.index, self.solver.size
        starts = np.arange(len(index) + 1) * index.shape[1]
        shape = len(index), len(self.solver.position)
        both = sparse.csr_array((self.loadings.ravel(), index.ravel(), starts), shape)
        return both[:, :size], both[:, size:].toarray()

    @cached_property
    def conditionals(self) -> Conditionals:
        """Of w. A level depends on nothing."""
        levels = self.solver.size - len(self.field.variance)
        if not levels:
            return self.field
        weights = np.pad(self.field.weights, [(0, levels), (0, 0)])
        return Conditionals(weights, np.append(self.field.variance, np.ones(levels)))

    def root_times(self, w: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        """``R w`` or ``R' w``, where ``R' R`` is the precision of w."""
        weights, variance = self.field
        count, sd = len(variance), np.sqrt(variance)[:, None]
        of_field = w[:count] / sd if transpose else w[:count]
        of_field = sweep(self.solver.graph.conditioning, weights, of_field, transpose=transpose)
        return np.vstack([of_field if transpose else of_field / sd, w[count:]])


class _Posterior:
    def __init__(self, prior: _Prior, precision: np.ndarray) -> None:
        self._prior, self._T = prior, precision[:, None]
        self._solver = solver = prior.solver
        self._A, V = prior.designs
        shape = solver.size, solver.pattern.conditioning.shape[1] + 1
        cross = None
        if solver.size > len(solver.graph):
            linked = (self._T * self._pair_loadings).ravel()
            cross = np.bincount(solver.pair_entry.ravel(), linked, shape[0] * shape[1])
            cross = cross.reshape(shape)
        self._squares = self._A.multiply(self._A)
        absorbed = solver.pattern.absorb(*prior.conditionals, self._squares.T @ precision, cross)
        self._factor = Conditionals(*solver.pattern.posterior(*prior.conditionals, *absorbed))
        self.logdet = float(np.log1p(prior.conditionals.variance * absorbed.diagonal).sum())

        self._V = V
        self._adjusted = V - self._A @ self._solve(self._A.T @ (self._T * V))
        upper = linalg.cholesky(np.eye(V.shape[1]) + (self._T * V).T @ self._adjusted)
        self._root = linalg.solve_triangular(upper, np.eye(len(upper)))  # of the covariance of c
        self.logdet += 2 * float(np.log(upper.diagonal()).sum())

    @cached_property
    def _pair_loadings(self) -> np.ndarray:
        first, second = np.array(self._solver.pairs, int).reshape(-1, 2).T
        return self._prior.loadings[:, first] * self._prior.loadings[:, second]

    def variances(self) -> np.ndarray:
        variance, covariance = self._solver.pattern.covariances(*self._factor)
        of_pairs = self._pair_loadings * covariance.ravel()[self._solver.pair_entry]
        of_columns = (self._adjusted @ self._root) ** 2
        return self._squares @ variance + 2 * of_pairs.sum(axis=1) + of_columns.sum(axis=1)

    def means(self, shifts: np.ndarray) -> np.ndarray:
        c = self._root @ (self._root.T @ (self._adjusted.T @ shifts))
        return self._A @ self._solve(self._A.T @ shifts) + self._adjusted @ c

    def terms(self, shifts: np.ndarray, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        """A draw is the mean for data and a prior that were each perturbed by their own noise."""
        solver, count = self._solver, shifts.shape[1]
        c = self._root.T @ (self._adjusted.T @ shifts)
        c = self._root @ (c if rng is None else c + rng.normal(size=c.shape))
        right = self._A.T @ (shifts - self._T * (self._V @ c))
        # Draws differ from the first by about their SD, which a loose tolerance is relative to.
        w = self._solve(right[:, :1])
        right = right - right[:, :1]
        if rng is not None:
            right += self._A.T @ (np.sqrt(self._T) * rng.normal(size=shifts.shape))
            right += self._prior.root_times(rng.normal(size=right.shape), transpose=True)
        normals = np.vstack([w + self._solve(right, DRAW_TOLERANCE), c])[solver.position].T

        start = len(solver.graph)
        by_term = {solver.field: normals[:, np.argsort(solver.graph.order), None]}
        for name, Z in solver.effects.items():
            stop = start + Z.count * Z.width
            by_term[name], start = normals[:, start:stop].reshape(count, Z.count, -1), stop
        return {name: z @ self._prior.factors[name].T for name, z in by_term.items()}

    def _solve(self, right: np.ndarray, tolerance: float = SOLVE_TOLERANCE) -> np.ndarray:
        """For w, with c held at 0."""
        if not right.size:
            return right
        root_times, A = self._prior.root_times, self._A
        return conjugate_gradients(
            lambda w: root_times(root_times(w), transpose=True) + A.T @ (self._T * (A @ w)),
            partial(self._factor.times_covariance, self._solver.pattern.conditioning),
            right,
            tolerance,
        )


def _largest_fill(graph: Neighbours, field: Conditionals, extra: int) -> np.ndarray:
    """Each conditioning set, with the earlier points that the prior precision links most to it.

    Over time those are not the nearest points. With the nearest, the log determinant is off by
    about 0.01 a visit, and the estimate of the carryover with it.
    """
    size, count = graph.conditioning.shape
    row, place = np.nonzero(graph.conditioning < size)
    where = row, graph.conditioning[row, place]
    W = sparse.csr_array((np.abs(field.weights[row, place]), where), (size, size))
    fill = sparse.tril(W.T @ W, -1, format="csr")
    fill = sparse.coo_array(fill / (2 * fill.max()) + _ones(*where, size))  # the sets come first
    row, column = fill.coords
    order = np.argsort(2 * row - fill.data)
    kept = order[np.arange(len(row)) - np.searchsorted(row, row) < count + extra]
    return _padded(_ones(row[kept], column[kept], size))


def _ones(rows: np.ndarray, columns: np.ndarray, size: int) -> sparse.csr_array:
    return sparse.csr_array((np.ones(len(rows)), (rows, columns)), (size, size))


def _padded(entries: sparse.csr_array) -> np.ndarray:
    """Each row's columns in ascending order, padded as `Pattern` wants them."""
    entries.sort_indices()
    lengths, size = np.diff(entries.indptr), entries.shape[0]
    if lengths.max() >= WIDEST_ROW:
        raise DataError(
            "These random effects link each site to too many others for expectation propagation "
            "on a large map. Use NUTS or qb.fit_ql, or remove one of them."
        )
    padded = np.full((size, lengths.max()), size, np.uint32)
    padded[np.arange(lengths.max()) < lengths[:, None]] = entries.indices
    return padded
