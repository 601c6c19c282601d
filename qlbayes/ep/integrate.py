"""Integration over the hyperparameters, whose likelihood is too dear to evaluate often.

A grid will not do beyond two or three of them. So the likelihood is evaluated at some dozens of
points and kriged between them (Rasmussen 2003; Bliznyuk et al. 2008). Points are added where the
posterior is uncertain until it stops changing. The prior is always used exactly.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.ep.emulator import Emulator
from qlbayes.ep.mode import Mode

LogDensity = Callable[[np.ndarray], np.ndarray]  # of points as rows
# From a point, and its kriging weights on the points before it if there are any yet.
LogLikelihood = Callable[[np.ndarray, np.ndarray | None], float]

SETTLED = 0.05  # the total variation distance between the posteriors of two rounds
MOST_ROUNDS = 10
CANDIDATES = 2_000  # importance draws in a round
PROPOSAL_DF = 4  # of their t distribution; a log SD has an exponential tail
METROPOLIS_STEPS = 5  # after resampling, so that few draws are copies
TEMPER = 0.5  # the power of the posterior by which a new point matters; tails count for SDs


class Proposal(NamedTuple):
    """A multivariate t distribution."""

    centre: np.ndarray
    root: np.ndarray

    def draw(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points, and their log densities."""
        size, df = len(self.centre), PROPOSAL_DF
        z = rng.normal(size=(count, size)) / np.sqrt(rng.chisquare(df, (count, 1)) / df)
        constant = special.gammaln((df + size) / 2) - special.gammaln(df / 2)
        constant -= size / 2 * np.log(df * np.pi) + np.log(self.root.diagonal()).sum()
        log_density = constant - (df + size) / 2 * np.log1p(np.sum(z**2, axis=1) / df)
        return self.centre + z @ self.root.T, log_density

    def refitted(self, points: np.ndarray, weights: np.ndarray) -> "Proposal":
        """To weighted points. A few heavy ones cannot collapse it, as it counts as some itself."""
        own = len(self.centre) + 2
        share = own / (own + 1 / np.sum(weights**2))
        centre = weights @ points
        covariance = (points - centre).T * weights @ (points - centre)
        blended = (1 - share) * covariance + share * self.root @ self.root.T
        return Proposal(centre, np.linalg.cholesky(blended))


@dataclass(frozen=True)
class Posterior:
    """Of the hyperparameters."""

    emulator: Emulator
    log_prior: LogDensity
    proposal: Proposal
    change: float  # in the last round, as a total variation distance

    def log_density(self, points: np.ndarray) -> np.ndarray:
        """Prior times likelihood."""
        return self.emulator.log_likelihood(points) + self.log_prior(points)

    def sample(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, float]:
        """Draws, and the log of the density's integral."""
        points, log_ratio = self._propose(max(2 * count, 2 * CANDIDATES), rng)
        log_integral = special.logsumexp(log_ratio) - np.log(len(points))
        chosen = rng.choice(len(points), count, p=special.softmax(log_ratio))
        points, log_ratio = points[chosen], log_ratio[chosen]
        for _ in range(METROPOLIS_STEPS):
            proposed, log_proposed = self._propose(count, rng)
            moves = log_proposed - log_ratio > np.log(rng.random(count))
            points[moves], log_ratio[moves] = proposed[moves], log_proposed[moves]
        return points, float(log_integral)

    def weighted(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        """Points that reach far into the tails, and their importance weights."""
        points, log_ratio = self._propose(count, rng)
        return points, special.softmax(log_ratio)

    def _propose(self, count: int, rng: np.random.Generator) -> tuple[np.ndarray, np.ndarray]:
        points, log_proposal = self.proposal.draw(count, rng)
        return points, self.log_density(points) - log_proposal


def integrate(
    log_likelihood: LogLikelihood, log_prior: LogDensity, mode: Mode, rng: np.random.Generator
) -> Posterior:
    """Start from the mode and a point on each side of it along each principal axis."""
    size = len(mode.point)
    variances, axes = np.linalg.eigh(mode.covariance)
    sides = 1.5 * (axes * np.sqrt(variances)).T
    points = mode.point + np.vstack([np.zeros(size), sides, -sides])
    values = [log_likelihood(point, None) for point in points]
    proposal = Proposal(mode.point, np.linalg.cholesky(mode.covariance))

    def emulate() -> Emulator:
        return Emulator(points, np.array(values), log_prior(points), mode.log_likelihood, *proposal)

    emulator, changes = emulate(), [1.0]
    for _ in range(MOST_ROUNDS):
        candidates, log_proposal = proposal.draw(CANDIDATES, rng)
        of_prior = log_prior(candidates)
        before = emulator.log_likelihood(candidates) + of_prior
        importance = np.exp(TEMPER * (before - before.max()))
        added = emulator.most_useful(candidates, importance, size * (size + 3) // 4 + 3)
        values += [log_likelihood(*pair) for pair in zip(added, emulator.weights(added))]
        points = np.vstack([points, added])

        weights = special.softmax(emulate().log_likelihood(candidates) + of_prior - log_proposal)
        changes.append(np.abs(weights - special.softmax(before - log_proposal)).sum() / 2)
        proposal = proposal.refitted(candidates, weights)
        emulator = emulate()
        if changes[-1] < SETTLED and changes[-2] < 3 * SETTLED:
            break
    return Posterior(emulator, log_prior, proposal, float(changes[-1]))
