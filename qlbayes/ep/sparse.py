"""The latent terms by an exact sparse Cholesky factor of their joint posterior precision.

Each term is a matrix times unknowns w of a unit scale, so a variance may be 0. With Q the
prior precision of all w, and ``g = A w`` in the cells, the posterior precision is ``Q + A' T A``.
"""

from collections.abc import Sequence
from functools import cached_property, partial
from typing import Any, NamedTuple

import numpy as np
from scipy import linalg, sparse

from qlbayes.data.visits import Visits
from qlbayes.ep.latent import Conditioning, Designs, TermPriors
from qlbayes.errors import DataError, FitError
from qlbayes.linalg.constrained import ConstrainedCholesky
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.graph_prior import GraphPrior
from qlbayes.linalg.priors import BlockPrior, KernelPrior, TermPrior

LEAST_FILL = 0.25  # of the table of sites by times
ENTRIES_AN_AREA = 20  # in the Cholesky factor of a planar graph
MOST_ENTRIES = 1e7  # of a factor, of which a fit needs some hundreds
JITTER = 1e-8  # on a kernel's diagonal, so that a smooth one has an inverse


class _Unknowns(NamedTuple):
    """Those of one term."""

    to_levels: sparse.sparray
    precision: sparse.sparray
    logdet: float  # of the precision, within the constraints
    constraints: sparse.sparray


class SparseSolver:
    """For random effects, graphs, and a kernel on groups of few sites."""

    name = "sparse Cholesky"

    def __init__(self, designs: Designs, like: TermPriors) -> None:
        self._designs = designs
        self._Z = sparse.hstack([Z.matrix() for Z in designs.values()], format="csr")
        self._kernels = {
            name: Dense(
                prior.visits.sites if fills_table(prior.visits) else prior.visits, prior.kernel
            )
            for name, prior in like.items()
            if isinstance(prior, KernelPrior)
        }
        for prior in like.values():
            if isinstance(prior, GraphPrior):
                _refuse_oversize(prior)
        self.order: np.ndarray | None = None  # of elimination; it is found once

    def at(self, priors: TermPriors) -> Conditioning:
        terms = [self._unknowns(name, priors[name]) for name in self._designs]
        to_levels, precisions, logdets, constraints = zip(*terms)
        to_u, Q, C = map(_joined, (to_levels, precisions, constraints))
        return partial(_Posterior, self, _Unknowns(to_u, Q, sum(logdets), C), self._Z @ to_u)

    def error(self, priors: TermPriors) -> float:
        return 0.0

    def by_term(self, u: np.ndarray) -> dict[str, np.ndarray]:
        """Columns of all terms' values, as (column, level, width) for each."""
        ends = np.cumsum([Z.count * Z.width for Z in self._designs.values()])
        parts = zip(self._designs.items(), np.split(u.T, ends[:-1], axis=1))
        return {name: part.reshape(-1, Z.count, Z.width) for (name, Z), part in parts}

    def _unknowns(self, name: str, prior: TermPrior) -> _Unknowns:
        Z = self._designs[name]
        if isinstance(prior, BlockPrior):
            to_levels = sparse.kron(sparse.eye_array(Z.count), prior.factor, format="csr")
            return _unconstrained(to_levels, sparse.eye_array(Z.count * Z.width), 0.0)
        if isinstance(prior, KernelPrior):
            by_site = fills_table(prior.visits)
            groups = self._kernels[name].correlations(prior.kernel)
            factors = [linalg.cho_factor(K + JITTER * np.eye(len(K))) for K in groups]
            Q = _joined([linalg.cho_solve(f, np.eye(len(f[0]))) for f in factors])
            logdet = -2 * sum(np.log(factor.diagonal()).sum() for factor, _ in factors)
            to_points = np.sqrt(prior.variance) * sparse.eye_array(Q.shape[0], format="csr")
            in_space = _unconstrained(to_points, Q, logdet)
            return _over_time(in_space, prior) if by_site else in_space
        if isinstance(prior, GraphPrior):
            icar, sites = prior.icar, prior.visits.sites
            groups = sites.group.max() + 1
            Q, C = _joined([icar.precision] * groups), _joined([icar.constraints] * groups)
            nodes = sites.group * len(icar.graph) + sites.area
            to_sites = np.sqrt(prior.variance) * sparse.eye_array(Q.shape[0], format="csr")[nodes]
            return _over_time(_Unknowns(to_sites, Q, groups * icar.logdet, C), prior)
        raise FitError(f"Expectation propagation cannot use a {type(prior).__name__}.")


def _refuse_oversize(prior: GraphPrior) -> None:
    """The factor is eliminated a time at a time, or an area at a time, whichever fills less."""
    areas, times = len(prior.icar.graph), len(prior.visits.steps) + prior.visits.repeated
    entries = areas * times * min(areas, times * ENTRIES_AN_AREA)
    if entries > MOST_ENTRIES:
        raise DataError(
            f"Expectation propagation on {areas:,} areas at {len(prior.visits.steps):,} times "
            f"needs a factor of about {entries:.1g} entries, and its limit is {MOST_ENTRIES:.0g}. "
            f"Use NUTS or qb.fit_ql, or pool some times."
        )


def fills_table(visits: Visits) -> bool:
    """Whether the sites were visited at enough of the times to be modelled at all of them."""
    return len(visits) >= LEAST_FILL * len(visits.sites) * len(visits.steps)


def _over_time(in_space: _Unknowns, prior: KernelPrior | GraphPrior) -> _Unknowns:
    """A lasting map, and an autoregression of maps, which is Markov in time."""
    visits, kernel = prior.visits, prior.kernel
    if not visits.repeated:
        return in_space
    maps = 1 + len(visits.steps)
    kept = np.append([0, 0], kernel.carryover ** np.diff(visits.steps))  # of the map before
    sd = np.sqrt(1 - kept**2)
    root = sparse.diags_array([1 / sd, -(kept / sd)[1:]], offsets=[0, -1])
    each_map = sparse.eye_array(maps, format="csr")
    to_maps = sparse.kron(in_space.to_levels, each_map, format="csr")
    lasting, fading = to_maps[visits.site * maps], to_maps[visits.site * maps + 1 + visits.time]
    rank = in_space.precision.shape[0] - in_space.constraints.shape[0]
    return _Unknowns(
        np.sqrt(kernel.lasting) * lasting + np.sqrt(1 - kernel.lasting) * fading,
        sparse.kron(in_space.precision, root.T @ root, format="csr"),
        maps * in_space.logdet - 2 * rank * np.log(sd).sum(),
        sparse.kron(in_space.constraints, each_map, format="csr"),
    )


def _unconstrained(to_levels: sparse.sparray, Q: sparse.sparray, logdet: float) -> _Unknowns:
    return _Unknowns(to_levels, Q, logdet, sparse.csr_array((0, Q.shape[0])))


def _joined(blocks: Sequence[Any]) -> sparse.csr_array:
    return sparse.csr_array(sparse.block_diag([sparse.coo_array(block) for block in blocks]))


class _Posterior:
    def __init__(
        self, solver: SparseSolver, prior: _Unknowns, A: sparse.csr_array, precision: np.ndarray
    ) -> None:
        self._solver, self._prior, self._A = solver, prior, A
        of_data = A.T @ sparse.diags_array(precision) @ A
        self._factor = ConstrainedCholesky(
            prior.precision + of_data, prior.constraints, solver.order
        )
        solver.order = self._factor.order

    @cached_property
    def logdet(self) -> float:
        return self._factor.logdet - self._prior.logdet

    def variances(self) -> np.ndarray:
        return self._factor.variances(self._A)

    def means(self, shifts: np.ndarray) -> np.ndarray:
        return self._A @ self._factor.solve(self._A.T @ shifts)

    def terms(self, shifts: np.ndarray, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        w = self._factor.solve(self._A.T @ shifts)
        if rng is not None:
            w += self._factor.draw(shifts.shape[1], rng)
        return self._solver.by_term(self._prior.to_levels @ w)
