"""The latent terms by a dense Cholesky factor of ``B = I + W K W``, where W is the root of T.

Rasmussen and Williams (2006, section 3.6) give the algebra. K need not be invertible.
"""

from dataclasses import dataclass
from functools import cached_property, partial

import numpy as np
from scipy import linalg
from scipy.linalg import lapack

from qlbayes.ep.latent import Conditioning, Designs, TermPriors
from qlbayes.errors import FitError
from qlbayes.linalg.dense import Dense
from qlbayes.linalg.graph_prior import GraphPrior
from qlbayes.linalg.priors import BlockPrior, KernelPrior, TermDesign, TermPrior
from qlbayes.spatial.fields import JITTER


class DenseSolver:
    name = "dense Cholesky"

    def __init__(self, designs: Designs, like: TermPriors) -> None:
        self._designs = designs
        self._cells = max((len(Z.codes) for Z in designs.values()), default=1)
        self._kernels = {
            name: Dense(prior.visits, prior.kernel)
            for name, prior in like.items()
            if isinstance(prior, KernelPrior | GraphPrior)
        }
        self._sharing = {  # the pairs of cells that share a level
            name: np.nonzero(Z.codes[:, None] == Z.codes)
            for name, Z in designs.items()
            if isinstance(like[name], BlockPrior)
        }

    def at(self, priors: TermPriors) -> Conditioning:
        K = np.zeros((self._cells, self._cells))
        terms: dict[str, _Blocks | _Correlated] = {}
        for name, Z in self._designs.items():
            prior = priors[name]
            if isinstance(prior, BlockPrior):
                terms[name] = _Blocks(Z, prior, self._sharing[name])
            else:
                terms[name] = _Correlated(Z, self._covariance(name, prior))
            terms[name].add_to(K)
        return partial(_Posterior, terms, K)

    def error(self, priors: TermPriors) -> float:
        return 0.0

    def _covariance(self, name: str, prior: TermPrior) -> np.ndarray:
        if isinstance(prior, KernelPrior | GraphPrior):
            groups = self._kernels[name].correlations(prior.kernel)
            return prior.variance * (linalg.block_diag(*groups) if groups[1:] else groups[0])
        raise FitError(f"Expectation propagation cannot use a {type(prior).__name__}.")


@dataclass(frozen=True)
class _Blocks:
    """A term with independent levels. Its values have the shape (column, level, width)."""

    Z: TermDesign
    prior: BlockPrior
    sharing: tuple[np.ndarray, ...]

    def add_to(self, K: np.ndarray) -> None:
        loadings = self.Z.columns @ self.prior.factor
        if self.Z.count == 1:
            K += loadings @ loadings.T
        else:
            first, second = self.sharing
            K[first, second] += np.einsum("ij,ij->i", loadings[first], loadings[second])

    def times_covariance(self, u: np.ndarray) -> np.ndarray:
        return u @ self.prior.covariance

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        return self.prior.draw(count * self.Z.count, rng).reshape(count, self.Z.count, -1)


@dataclass(frozen=True)
class _Correlated:
    """A term with one value a level, and a full covariance between its levels."""

    Z: TermDesign
    covariance: np.ndarray

    def add_to(self, K: np.ndarray) -> None:
        codes, column = self.Z.codes, self.Z.columns[:, 0]
        between_cells = self.covariance
        if not np.array_equal(codes, np.arange(self.Z.count)):
            between_cells = between_cells.take(codes, axis=0).take(codes, axis=1)
        K += between_cells if (column == 1).all() else np.outer(column, column) * between_cells

    def times_covariance(self, u: np.ndarray) -> np.ndarray:
        return (u[..., 0] @ self.covariance)[..., None]

    def draw(self, count: int, rng: np.random.Generator) -> np.ndarray:
        jittered = self.covariance.copy()
        jittered.flat[:: len(jittered) + 1] += JITTER * jittered.max() + np.finfo(float).tiny
        root = linalg.cholesky(jittered.T, overwrite_a=True, check_finite=False)
        return (rng.normal(size=(count, self.Z.count)) @ root)[..., None]


class _Posterior:
    def __init__(
        self, terms: dict[str, _Blocks | _Correlated], K: np.ndarray, precision: np.ndarray
    ) -> None:
        self._terms = terms
        self._K = K
        self._W = np.sqrt(precision)[:, None]
        B = self._W * K
        B *= self._W.T
        B.flat[:: len(B) + 1] += 1
        self._factor, failed = lapack.dpotrf(B.T, lower=True, overwrite_a=True)
        if failed:
            raise np.linalg.LinAlgError("The latent terms' covariance is not positive definite.")

    @cached_property
    def logdet(self) -> float:
        return 2 * float(np.log(self._factor.diagonal()).sum())

    def variances(self) -> np.ndarray:
        """S is ``inv(W) (I - inv(B)) inv(W)``."""
        inverse = lapack.dtrtri(self._factor, lower=True)[0]
        return (1 - np.einsum("ij,ij->j", inverse, inverse)) / self._W[:, 0] ** 2

    def means(self, shifts: np.ndarray) -> np.ndarray:
        return self._K @ self._weights(shifts / self._W)

    def terms(self, shifts: np.ndarray, rng: np.random.Generator | None) -> dict[str, np.ndarray]:
        """By Matheron's rule: a draw of the prior, plus the kriging of what it leaves."""
        count = shifts.shape[1]
        left = shifts / self._W
        drawn = dict.fromkeys(self._terms, np.zeros(1))
        if rng is not None:
            left -= rng.normal(size=left.shape)
            for name, term in self._terms.items():
                drawn[name] = term.draw(count, rng)
                left -= self._W * term.Z.times(drawn[name]).T
        weights = self._weights(left)
        for name, term in self._terms.items():
            by_level = (term.Z.matrix().T @ weights).T.reshape(count, term.Z.count, -1)
            drawn[name] = drawn[name] + term.times_covariance(by_level)
        return drawn

    def _weights(self, standardised: np.ndarray) -> np.ndarray:
        """inv(K + inv(T)) times observations that are given in units of their SDs."""
        return self._W * lapack.dpotrs(self._factor, standardised, lower=True)[0]
