"""A quick Gaussian approximation of the posterior.

It shapes the coordinates that NUTS moves in, and sizes the field's approximation. It is no part
of the answer: a poor pilot makes sampling slower, not wrong.

It starts by variational inference, in which two steps take turns. The unknowns maximise the log
density averaged over a few fixed draws of z, which is the evidence lower bound. Then each row's
likelihood is replaced by the normal one with the same expected slope and information (Opper and
Archambeau 2009). That underestimates the SDs of yes/no data, so a short chain has the last word.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, optimize

from qlbayes.bayes.nuts import compat
from qlbayes.bayes.nuts.density import Density
from qlbayes.bayes.nuts.stack import Stack
from qlbayes.bayes.nuts.steering import Pilot, steer
from qlbayes.bayes.nuts.unknowns import IDENTITY, natural, to_free
from qlbayes.bayes.settings import Settings
from qlbayes.model.design import Design

ROUNDS = 3
SCOUT = Settings(draws=40, tune=50, chains=1, seed=0, target_accept=0.8, field_draws=40)
ITERATIONS = 15  # of L-BFGS in a round; the coordinates are nearly white, so few are needed
MIRRORED_DRAWS = 2  # pairs of draws of z in the bound
SETTLED = 0.1  # a gradient this small, in posterior SDs, ends the search
# The means of so many z in each layer are fitted. Layers compete there; fitting all would overfit
# the few draws, and inflate the SDs.
COARSE = 24
SPREAD_DRAWS = 24  # from which each row's posterior SD is estimated
NUDGE = 0.05  # in posterior SDs, for the curvature by differences
SLANT_DRAWS = 8  # pairs; their noise is then a small part of the slant
LEAST_SLANTED = 1_000  # nodes; with fewer the parameters range too widely for one slope to serve
MOST_DOUBT = 0.25  # of the field's SD, as a share of it; nearer to 0, the range is unknown
LEAST_WEIGHT = 1e-6  # so that every level has some


def find_pilot(stack: Stack) -> tuple[Stack, Pilot]:
    """The pilot, and the stack with enough neighbours for the pilot's field."""
    rng = np.random.default_rng(0)  # the coordinates do not depend on the user's seed
    pilot = _first_guess(stack)
    for _ in range(ROUNDS):
        pilot = _improve(stack, pilot, rng)
    if not stack.parts:  # nothing is latent
        return stack, pilot

    problem, layers = steer(stack, pilot)
    run = compat.run_nutpie(lambda: Density(problem, layers, stack.model.family), pilot.mean, SCOUT)
    values = run.values[0]
    eta = stack.eta(values, run.latent[0])
    weights, response = _as_normal(stack.model.design, eta.mean(axis=0), eta.std(axis=0))
    centre = to_free(stack.unknowns, np.median(values, axis=0))
    scouted = pilot._replace(centre=centre, weights=weights, response=response)
    draws = stack.parameters(values)
    refined = stack.refined(draws)
    bound = _Bound(refined, scouted, rng)
    best = bound.maximum(hold_unknowns=True)
    if _gains_by_a_slant(refined, draws):
        scouted = scouted._replace(slant=bound.slant(best))
        bound = _Bound(refined, scouted, rng)
    root = bound.whitening(best) @ scouted.root
    return refined, scouted._replace(root=root, shift=best[len(centre) :])


def _gains_by_a_slant(stack: Stack, draws: dict[str, np.ndarray]) -> bool:
    """A lone field does, if it is large and plainly there. Else z moves in no straight line."""
    if not len(stack.parts) == len(stack.approximations) == 1:
        return False
    is_plain = draws["field_sd"].std() < MOST_DOUBT * draws["field_sd"].mean()
    return bool(is_plain and len(stack.parts[0]) >= LEAST_SLANTED)


class _Bound:
    """The evidence lower bound, in the unknowns and in the means of the coarsest z."""

    def __init__(self, stack: Stack, pilot: Pilot, rng: np.random.Generator) -> None:
        self.density = Density(*steer(stack, pilot), stack.model.family)
        self._count = len(pilot.centre)
        self._terms = len(stack.to_beta)
        self._root = pilot.root
        self._prior_root = pilot.root / stack.unknowns.width
        self._rng = rng
        draws = [self.draw() for _ in range(MIRRORED_DRAWS)]
        self._draws = [*draws, *np.negative(draws)]
        is_coarse = [np.arange(len(part)) < COARSE for part in stack.parts]
        self._moving = np.flatnonzero(np.concatenate([np.ones(self._count), *is_coarse]))

    def draw(self) -> np.ndarray:
        """A point whose z are standard normal, and whose unknowns are 0."""
        z = self._rng.normal(size=self.density.size - self._count)
        return np.concatenate([np.zeros(self._count), z])

    def __call__(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        """The bound, less a constant, and its gradient, for this mean of NUTS's point."""
        values, gradients = zip(*(self.density.with_gradient(mean + z) for z in self._draws))
        return sum(values) / len(values), np.sum(gradients, axis=0) / len(values)

    @np.errstate(all="ignore")
    def whitening(self, mean: np.ndarray) -> np.ndarray:
        """A root of the inverse curvature in the unknowns; nowhere wider than the prior."""
        count = self._count
        nudged = mean + NUDGE * np.eye(count, self.density.size)
        slope = self(mean)[1][:count]
        curvature = np.array([slope - self(point)[1][:count] for point in nudged]) / NUDGE
        if not np.isfinite(curvature).all():
            return np.eye(count)
        precision, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        of_prior = ((directions.T @ self._prior_root) ** 2).sum(axis=1)
        # The symmetric root keeps each coordinate close to one unknown.
        return directions / np.sqrt(np.maximum(np.abs(precision), of_prior)) @ directions.T

    @np.errstate(all="ignore")
    def slant(self, mean: np.ndarray) -> np.ndarray:
        """By free parameter, the slope of each z's posterior mean; no rows if that is not finite.

        As z has a variance near 1, that is the slope of the log density's gradient in z.
        """
        count = self._count
        steps = NUDGE * np.linalg.norm(self._root, axis=0)[self._terms :, None]
        nudges = np.zeros((len(steps), self.density.size))
        nudges[:, :count] = steps * np.linalg.inv(self._root)[self._terms :]
        slopes = np.zeros((len(steps), self.density.size - count))
        for _ in range(SLANT_DRAWS):
            z = self.draw()
            for point in (mean + z, mean - z):
                here = self.density.with_gradient(point)[1]
                for k, nudge in enumerate(nudges):
                    slopes[k] += (self.density.with_gradient(point + nudge)[1] - here)[count:]
        slopes /= 2 * SLANT_DRAWS * steps
        return slopes if np.isfinite(slopes).all() else slopes[:0]

    @np.errstate(all="ignore")
    def maximum(self, *, hold_unknowns: bool = False) -> np.ndarray:
        """The best mean that a short search finds."""
        moving = self._moving[self._count :] if hold_unknowns else self._moving

        def mean_at(position: np.ndarray) -> np.ndarray:
            mean = np.zeros(self.density.size)
            mean[moving] = position
            return mean

        start = np.zeros(len(moving))
        at_start = self(mean_at(start))[0]

        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(mean_at(position))
            if not np.isfinite(value + gradient.sum()):  # a steep bowl sends the search back
                return 1e3 * position @ position, 2e3 * position
            return at_start - value, -gradient[moving]

        options = {"maxiter": ITERATIONS, "gtol": SETTLED}
        best = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return mean_at(best.x)


@np.errstate(all="ignore")
def _improve(stack: Stack, pilot: Pilot, rng: np.random.Generator) -> Pilot:
    """One round of both steps."""
    bound = _Bound(stack, pilot, rng)
    best = bound.maximum()
    state = bound.density(best)
    squares = np.zeros(len(state.eta))
    for _ in range(SPREAD_DRAWS):
        squares += (bound.density(best + bound.draw()).eta - state.eta) ** 2
    weights, response = _as_normal(stack.model.design, state.eta, np.sqrt(squares / SPREAD_DRAWS))
    if not np.isfinite(weights @ response):
        return pilot
    count = len(pilot.centre)
    stretched = stack.unknowns.transform == IDENTITY
    centre = np.where(stretched, state.values, pilot.centre + best[:count] @ pilot.root)
    return Pilot(centre, bound.whitening(best) @ pilot.root, weights, response, best[count:])


def _as_normal(design: Design, eta: np.ndarray, sd: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Each row's weight and weighted working response, if its `eta` has this posterior SD."""
    family = design.family
    nodes, shares = hermegauss(7)
    information = np.zeros(design.n_obs)
    score = np.zeros(design.n_obs)
    with np.errstate(all="ignore"):
        for node, share in zip(nodes, shares / shares.sum()):
            at = eta + node * sd
            slope = family.working_weights(at)
            residuals = family.pearson_residuals(design.y, design.trials, at).mean
            information += share * design.trials * slope**2
            score += share * design.trials * slope * residuals
    weights = np.maximum(information, LEAST_WEIGHT)
    return weights, weights * (eta - design.offset) + score


def _first_guess(stack: Stack) -> Pilot:
    """The parameters at their priors' medians, and the coefficients of one step of scoring."""
    design = stack.model.design
    unknowns = stack.unknowns
    family = design.family
    typical = family.mean(family.flat_eta(design.y, design.trials, design.offset))
    eta = family.eta((design.y + typical) / (design.trials + 1))  # as if with one more trial
    eta = np.where(np.isfinite(eta), eta, family.eta(design.y.sum() / design.trials.sum()))
    weights, response = _as_normal(design, eta, np.zeros(design.n_obs))

    # Least squares in the free coefficients, with each prior as one more row.
    terms = len(design.terms)
    medians, slopes = np.transpose([natural(unknowns, k, unknowns.median[k]) for k in range(terms)])
    root_weights = np.sqrt(weights)
    of_data = root_weights[:, None] * stack.X * slopes
    rows = np.vstack([of_data, np.diag(1 / unknowns.width[:terms])])
    left = (response - weights * (stack.X @ medians)) / root_weights
    Q, R = np.linalg.qr(rows)
    step = linalg.solve_triangular(R, Q[: design.n_obs].T @ left)
    centre = unknowns.median.copy()
    centre[:terms] += np.where(unknowns.transform[:terms] == IDENTITY, step, 0)
    root = np.diag(unknowns.width / 2)
    root[:terms, :terms] = linalg.solve_triangular(R, np.eye(terms)).T
    return Pilot(centre, root, weights, response, np.zeros(sum(map(len, stack.parts))))
