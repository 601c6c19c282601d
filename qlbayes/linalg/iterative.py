"""The covariance of `woodbury` where a field meets many levels, so that T cannot be formed.

Everything here uses conjugate gradients, at a cost that is linear in the rows and the levels.
"""

from dataclasses import replace
from functools import cached_property
from typing import NamedTuple, Self

import numpy as np
from scipy import linalg

from qlbayes.linalg.base import ROUGH, Diagonal, conjugate_gradients
from qlbayes.linalg.woodbury import Latent, SparseWoodbury, Woodbury

PROBES = 8  # for each effect; docs/measurements.md has the error that they leave


class _Probed(NamedTuple):
    """For probes z, what the slopes of log det T need."""

    by_R: np.ndarray  # inv(R) U z
    by_B: np.ndarray  # inv(B) U F F' z


class Lanczos(Woodbury):
    """For a likelihood: log det T by Lanczos quadrature on a few probing vectors z.

    The trace of any matrix A is about the sum of z' A z. Each value of an effect is in one probe,
    with a random sign, so A's diagonal counts exactly and only the far entries add error (Bekas,
    Kokiopoulou and Saad 2007). The probes are fixed, so a fit is repeatable.
    """

    TOLERANCE = 1e-4  # of the solves with T; far below the probes' error

    def _solve_B_U(self, values: np.ndarray, rough: bool) -> np.ndarray:
        return self.solve_B(self.times_U(values), rough)

    def _solve_T(self, values: np.ndarray, rough: bool) -> np.ndarray:
        return conjugate_gradients(
            lambda x: self._times_T(x, rough),
            self._by_diagonal,
            values,
            ROUGH if rough else self.TOLERANCE,
        )

    def _times_T(self, values: np.ndarray, rough: bool = True) -> np.ndarray:
        solved = self._solve_B_U(self.times_F(values), rough)
        return values + self.times_F(self.times_Ut(solved), transpose=True)

    def _by_diagonal(self, values: np.ndarray) -> np.ndarray:
        return values / self._diagonal

    @cached_property
    def _diagonal(self) -> np.ndarray:
        """T's, as it would be if the field and each node's intercept were noise of the rows."""
        layout = self.layout
        weights = self.loadings**2 / self.noise * (self.M / self.node_noise)[layout.node]
        parts = []
        for name in layout.low_rank:
            Z = layout.effects[name]
            squares = (Z.columns @ self.latent.effects[name].factor) ** 2
            parts.append([np.bincount(Z.codes, weights * column) for column in squares.T])
        return 1 + np.concatenate([np.transpose(part).ravel() for part in parts])[:, None]

    @cached_property
    def _probes(self) -> np.ndarray:
        """Neighbours in an effect's order, such as successive times, are in different probes."""
        rng = np.random.default_rng(0)
        blocks = []
        for size in self.layout.low_rank.values():
            count = size if size <= 2 * PROBES else PROBES  # a small effect is then exact
            is_in = np.arange(size)[:, None] % count == np.arange(count)
            blocks.append(is_in * rng.choice([-1.0, 1.0], (size, 1)))
        return linalg.block_diag(*blocks)

    @cached_property
    def _logdet_T(self) -> float:
        """The diagonal's, plus the trace of the logarithm of T scaled by that diagonal.

        The steps of conjugate gradients give the Lanczos matrix, whose eigenvalues are the nodes
        of a Gaussian quadrature rule for z' log(T) z (Saad 2003, section 6.7.3).
        """
        history: list[tuple[np.ndarray, np.ndarray]] = []
        z = self._probes
        conjugate_gradients(
            self._times_T, self._by_diagonal, np.sqrt(self._diagonal) * z, ROUGH, history=history
        )
        total = np.log(self._diagonal).sum()
        for length, (steps, ratios) in zip(np.sum(z**2, axis=0), np.transpose(history)):
            taken = np.count_nonzero(np.cumprod(steps > 0))
            steps, ratios = steps[:taken], ratios[: taken - 1]
            main = 1 / steps + np.append(0, ratios / steps[:-1])
            nodes, vectors = linalg.eigh_tridiagonal(main, np.sqrt(ratios) / steps[:-1])
            total += length * vectors[0] ** 2 @ np.log(nodes)
        return float(total)

    @cached_property
    def _probed(self) -> _Probed:
        z = self._probes
        return _Probed(
            by_R=self.solve(self.times_U(z), rough=True),
            by_B=self._solve_B_U(self._times_prior(z), rough=True),
        )

    def _times_prior(self, values: np.ndarray) -> np.ndarray:
        """F F' values."""
        return self.times_F(self.times_F(values, transpose=True))

    def _logdet_T_near(self, base: Self) -> float:
        """With G = F F', the change is ``tr(U' inv(R) (U dG - dB inv(B) U G))``."""
        z, (by_R, by_B) = base._probes, base._probed
        change = self.times_U(self._times_prior(z) - base._times_prior(z))
        if not (self._has_nodes_of(base) and np.array_equal(self.noise, base.noise)):
            change -= self.times_B(by_B) - base._B_times_probed
        return base._logdet_T + float(np.sum(by_R * change))

    @cached_property
    def _B_times_probed(self) -> np.ndarray:
        return self.times_B(self._probed.by_B)


class Iterated(Woodbury):
    """For known parameters: conjugate gradients on R itself, and no log-determinant."""

    TOLERANCE = 1e-7  # leaves the SEs right to about as many digits

    def solve(self, b: np.ndarray, rough: bool = False) -> np.ndarray:
        precondition = self._field_alone if self.nodes.precondition else self._without_field.solve
        if rough:
            return conjugate_gradients(self.multiply, precondition, b, ROUGH)
        # Scoring solves nearly the same columns again and again, so solve only for their change.
        start = getattr(self, "_last", None)
        start = start if start is not None and start.shape == b.shape else None
        self._last: np.ndarray = conjugate_gradients(
            self.multiply, precondition, b, self.TOLERANCE, start=start
        )
        return self._last.copy()

    def _field_alone(self, b: np.ndarray) -> np.ndarray:
        """A preconditioner: roughly inv(B) b. The effects that it leaves out cost few steps."""
        assert self.nodes.precondition is not None
        means = self.node_means(b)
        return self._from_nodes(b, means, self.nodes.precondition(means))

    @cached_property
    def _without_field(self) -> Woodbury:
        """Another preconditioner: the effects of low rank exactly, and the field as noise."""
        layout, latent = self.layout, self.latent
        kept = [*layout.at_site, *layout.low_rank]
        if layout.at_site and len(kept) > 2:  # else two large effects could meet in one matrix
            kept = list(layout.low_rank)
        effects = {name: layout.effects[name] for name in kept}
        return SparseWoodbury(
            replace(layout, has_field=False, effects=effects),
            Diagonal(),
            Latent(None, 0.0, latent.effects),
            self.loadings,
            self.noise + latent.field_variance * self.loadings**2,
        )
