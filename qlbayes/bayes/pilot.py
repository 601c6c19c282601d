"""A quick Gaussian approximation of the posterior, by variational inference.

It shapes the coordinates that NUTS moves in, and sizes the field's approximation. It is no part
of the answer: a poor pilot makes sampling slower, not wrong.

Two steps take turns. The unknowns maximise the log density averaged over a few fixed draws of z,
which is the evidence lower bound. Then each row's likelihood is replaced by the normal one with
the same expected slope and information (Opper and Archambeau 2009).
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, optimize

from qlbayes.bayes.density import Density
from qlbayes.bayes.layers import Pilot, Stack
from qlbayes.bayes.unknowns import IDENTITY, natural
from qlbayes.model.design import Design

ROUNDS = 5
REFINE_AFTER = 3  # rounds; the range is then near enough to choose the number of neighbours
ITERATIONS = 15  # of L-BFGS in a round; the coordinates are nearly white, so few are needed
MIRRORED_DRAWS = 2  # pairs of draws of z in the bound
SPREAD_DRAWS = 24  # from which each row's posterior SD is estimated
NUDGE = 0.05  # in posterior SDs, for the curvature by differences
LEAST_WEIGHT = 1e-6  # so that every level has some


def find_pilot(stack: Stack) -> tuple[Stack, Pilot]:
    """The pilot, and the stack with enough neighbours for the pilot's field."""
    rng = np.random.default_rng(0)  # the coordinates do not depend on the user's seed
    pilot = _first_guess(stack)
    for finished in range(1, ROUNDS + 1):
        pilot = _improve(stack, pilot, rng)
        if finished == REFINE_AFTER:
            stack = stack.refined(stack.values(pilot.centre))
    bound = _Bound(stack, pilot, rng)
    shift = bound.maximum(np.eye(len(pilot.centre)))[len(pilot.centre) :]
    return stack, pilot._replace(root=bound.whitening() @ pilot.root, shift=shift)


class _Bound:
    """The evidence lower bound, as a function of the mean of NUTS's point."""

    def __init__(self, stack: Stack, pilot: Pilot, rng: np.random.Generator) -> None:
        self.density = Density(*stack.steered(pilot), stack.model.family)
        self._count = len(pilot.centre)
        self._prior_root = pilot.root / stack.unknowns.width
        self._rng = rng
        draws = [self.draw() for _ in range(MIRRORED_DRAWS)]
        self._draws = [*draws, *np.negative(draws)]

    def draw(self) -> np.ndarray:
        """A point whose z are standard normal, and whose unknowns are 0."""
        z = self._rng.normal(size=self.density.size - self._count)
        return np.concatenate([np.zeros(self._count), z])

    def __call__(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        """The bound, less a constant, and its gradient."""
        states = [self.density(mean + draw) for draw in self._draws]
        value = sum(state.log_density for state in states) / len(states)
        return value, np.mean([state.gradient for state in states], axis=0)

    def whitening(self) -> np.ndarray:
        """A root of the inverse curvature in the unknowns, at 0; nowhere wider than the prior."""
        count = self._count
        nudges = NUDGE * np.eye(count, self.density.size)
        with np.errstate(all="ignore"):
            slope = self(np.zeros(self.density.size))[1][:count]
            curvature = np.array([slope - self(nudge)[1][:count] for nudge in nudges]) / NUDGE
        if not np.isfinite(curvature).all():
            return np.eye(count)
        precision, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        of_prior = ((directions.T @ self._prior_root) ** 2).sum(axis=1)
        # The symmetric root keeps each coordinate close to one unknown.
        return directions / np.sqrt(np.maximum(np.abs(precision), of_prior)) @ directions.T

    def maximum(self, whitening: np.ndarray) -> np.ndarray:
        """The best mean that a short search finds."""
        count = self._count

        def mean_at(position: np.ndarray) -> np.ndarray:
            return np.concatenate([position[:count] @ whitening, position[count:]])

        start = np.zeros(self.density.size)
        at_start = self(start)[0]

        def loss(position: np.ndarray) -> tuple[float, np.ndarray]:
            value, gradient = self(mean_at(position))
            if not np.isfinite(value + gradient.sum()):  # a steep bowl sends the search back
                return 1e3 * position @ position, 2e3 * position
            gradient[:count] = whitening @ gradient[:count]
            return at_start - value, -gradient

        options = {"maxiter": ITERATIONS, "gtol": 0.02}
        with np.errstate(all="ignore"):
            result = optimize.minimize(loss, start, jac=True, method="L-BFGS-B", options=options)
        return mean_at(result.x)


def _improve(stack: Stack, pilot: Pilot, rng: np.random.Generator) -> Pilot:
    """One round of both steps."""
    bound = _Bound(stack, pilot, rng)
    whitening = bound.whitening()
    best = bound.maximum(whitening)
    state = bound.density(best)
    squares = sum(
        (bound.density(best + bound.draw()).eta - state.eta) ** 2 for _ in range(SPREAD_DRAWS)
    )
    weights, response = _as_normal(stack.model.design, state.eta, np.sqrt(squares / SPREAD_DRAWS))
    if not np.isfinite(weights @ response):
        return pilot
    centre = pilot.centre + best[: len(pilot.centre)] @ pilot.root
    centre = np.where(
        stack.unknowns.transform == IDENTITY, state.values, centre
    )  # with the stretch
    return Pilot(centre, whitening @ pilot.root, weights, response, pilot.shift)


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
    design, unknowns = stack.model.design, stack.unknowns
    family = design.family
    typical = family.mean(family.flat_eta(design.y, design.trials, design.offset))
    eta = family.eta((design.y + typical) / (design.trials + 1))  # as if with one more trial
    eta = np.where(np.isfinite(eta), eta, family.eta(design.y.sum() / design.trials.sum()))
    weights, response = _as_normal(design, eta, np.zeros(design.n_obs))

    # Least squares in the free coefficients, with each prior as one more row.
    terms = len(design.terms)
    medians, slopes = np.transpose([natural(unknowns, k, unknowns.median[k]) for k in range(terms)])
    root_weights = np.sqrt(weights)
    rows = np.vstack(
        [root_weights[:, None] * stack.X * slopes, np.diag(1 / unknowns.width[:terms])]
    )
    left = (response - weights * (stack.X @ medians)) / root_weights
    Q, R = np.linalg.qr(rows)
    step = linalg.solve_triangular(R, Q[: design.n_obs].T @ left)
    centre = unknowns.median.copy()
    centre[:terms] += np.where(unknowns.transform[:terms] == IDENTITY, step, 0)
    root = np.diag(unknowns.width / 2)
    root[:terms, :terms] = linalg.solve_triangular(R, np.eye(terms)).T
    return Pilot(centre, root, weights, response, np.zeros(sum(map(len, stack.parts))))
