"""Which solver serves which latent terms. Sizes of several groups count as one of the same cost."""

from dataclasses import dataclass

from qlbayes.data.visits import Visits
from qlbayes.ep.dense import DenseSolver
from qlbayes.ep.latent import Designs, LatentSolver, TermPriors
from qlbayes.ep.sparse import SparseSolver, fills_table
from qlbayes.linalg.plan import dense_size
from qlbayes.linalg.priors import KernelPrior, TermPrior


@dataclass(frozen=True)
class Plan:
    always_dense: int = 300  # cells, up to which a dense factor beats any sparse one
    dense_kernel: int = 1_000  # cells, up to which it is worth compiling nothing
    inverted_kernel: int = 300  # visits, up to which a kernel's inverse can join a sparse matrix
    few_stations: int = 40  # sites, up to which it can at each of many times
    neighbours: int = 20  # in Vecchia's approximation of a rough field at one time

    def solver(self, designs: Designs, like: TermPriors) -> LatentSolver:
        """For the cells of these designs, under priors of these kinds."""
        cells = max((len(Z.codes) for Z in designs.values()), default=0)
        sizes = {k: dense_size(p.visits) for k, p in like.items() if isinstance(p, KernelPrior)}
        large = [name for name, size in sizes.items() if size > self.inverted_kernel]
        if cells <= (self.dense_kernel if large else self.always_dense):
            return DenseSolver(designs, like)
        if not large or self._has_few_stations(like[large[0]]):
            return SparseSolver(designs, like)
        from qlbayes.ep.vecchia import VecchiaSolver  # which imports Numba

        return VecchiaSolver(designs, like, large[0], self.neighbours)

    def _has_few_stations(self, prior: TermPrior) -> bool:
        assert isinstance(prior, KernelPrior)
        stations = dense_size(Visits.once(prior.visits.sites))
        return stations <= self.few_stations and fills_table(prior.visits)
