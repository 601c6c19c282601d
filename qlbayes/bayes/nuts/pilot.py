"""A quick Gaussian approximation of the posterior.

It shapes the coordinates that NUTS moves in, and sizes the field's approximation. It is no part
of the answer: a poor pilot makes sampling slower, not wrong.

It starts by variational inference, in which two steps take turns. The parameters maximise the log
density averaged over a few fixed draws of z, which is the evidence lower bound. Then each row's
likelihood is replaced by the normal one with the same expected slope and information (Opper and
Archambeau 2009). That underestimates the SDs of yes/no data, so a short chain has the last word.
"""

import numpy as np
from numpy.polynomial.hermite_e import hermegauss
from scipy import linalg, optimize

from qlbayes.bayes.nuts import compat
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.reparameterisation import Pilot, Reparameterisation
from qlbayes.bayes.settings import Settings

ROUNDS = 3
SHORT_CHAIN = Settings(draws=40, tune=50, chains=1, seed=0, target_accept=0.8, field_draws=40)
ITERATIONS = 15  # of L-BFGS in a round; the coordinates are nearly white, so few are needed
ANTITHETIC_PAIRS = 2  # of draws of z in the bound
SETTLED = 0.1  # a gradient this small, in posterior SDs, ends the search
# The means of so many z in each term are fitted. Terms compete there; fitting all would overfit
# the few draws, and inflate the SDs.
COARSE = 24
SPREAD_DRAWS = 24  # from which each row's posterior SD is estimated
NUDGE = 0.05  # in posterior SDs, for the curvature by differences
LEAST_PRECISION = 1e-6  # of a pseudo-observation, so that every level has some


def find_coordinates(posterior: Posterior) -> tuple[Reparameterisation, np.ndarray]:
    """The coordinates, with enough neighbours for the pilot's field; and the mean of the point."""
    rng = np.random.default_rng(0)  # the coordinates do not depend on the user's seed
    pilot = first_guess(posterior)
    count = len(pilot.centre)
    mean = np.zeros(count + posterior.first_nodes[-1])
    for _ in range(ROUNDS):
        pilot, mean[count:] = _improve(posterior, pilot, rng)
    coordinates = Reparameterisation(posterior, pilot)
    if not posterior.terms:
        return coordinates, mean

    run = compat.run_nutpie(coordinates.density, mean, SHORT_CHAIN)
    eta = posterior.eta(run.coefficients[0], run.u[0])
    centre = np.median(run.x[0], axis=0)
    pilot = Pilot(centre, pilot.root, *_as_normal(posterior, centre, eta.mean(0), eta.std(0)))
    posterior = posterior.refined(posterior.theta(run.x[0]))
    bound = _Bound(posterior, pilot, rng)
    mean = bound.maximum(hold_parameters=True)
    pilot = pilot._replace(root=bound.whitening(mean) @ pilot.root)
    return Reparameterisation(posterior, pilot), mean


class _Bound:
    """The evidence lower bound, in the parameters and in the means of the coarsest z."""

    def __init__(self, posterior: Posterior, pilot: Pilot, rng: np.random.Generator) -> None:
        self.density = Reparameterisation(posterior, pilot).density()
        self._count = len(pilot.centre)
        self._prior_root = pilot.root / posterior.prior_widths
        self._rng = rng
        draws = [self.draw() for _ in range(ANTITHETIC_PAIRS)]
        self._draws = [*draws, *np.negative(draws)]
        is_coarse = [np.arange(len(term)) < COARSE for term in posterior.terms]
        self._moving = np.flatnonzero(np.concatenate([np.ones(self._count), *is_coarse]))

    def draw(self) -> np.ndarray:
        """A point whose z are standard normal, and whose other coordinates are 0."""
        z = self._rng.normal(size=self.density.size - self._count)
        return np.concatenate([np.zeros(self._count), z])

    def __call__(self, mean: np.ndarray) -> tuple[float, np.ndarray]:
        """The bound, less a constant, and its gradient, for this mean of NUTS's point."""
        values, gradients = zip(*(self.density.with_gradient(mean + z) for z in self._draws))
        return sum(values) / len(values), np.sum(gradients, axis=0) / len(values)

    @np.errstate(all="ignore")
    def whitening(self, mean: np.ndarray) -> np.ndarray:
        """A root of the inverse curvature in the parameters; nowhere wider than the prior."""
        count = self._count
        nudged = mean + NUDGE * np.eye(count, self.density.size)
        slope = self(mean)[1][:count]
        curvature = np.array([slope - self(point)[1][:count] for point in nudged]) / NUDGE
        if not np.isfinite(curvature).all():
            return np.eye(count)
        precision, directions = np.linalg.eigh((curvature + curvature.T) / 2)
        of_prior = ((directions.T @ self._prior_root) ** 2).sum(axis=1)
        # The symmetric root keeps each coordinate close to one parameter.
        return directions / np.sqrt(np.maximum(np.abs(precision), of_prior)) @ directions.T

    @np.errstate(all="ignore")
    def maximum(self, *, hold_parameters: bool = False) -> np.ndarray:
        """The best mean that a short search finds."""
        moving = self._moving[self._count :] if hold_parameters else self._moving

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
def _improve(
    posterior: Posterior, pilot: Pilot, rng: np.random.Generator
) -> tuple[Pilot, np.ndarray]:
    """One round of both steps. It also gives the mean of z."""
    bound = _Bound(posterior, pilot, rng)
    best = bound.maximum()
    state = bound.density(best)
    squares = np.zeros(len(state.eta))
    for _ in range(SPREAD_DRAWS):
        squares += (bound.density(best + bound.draw()).eta - state.eta) ** 2
    precision, shift = _as_normal(posterior, state.x, state.eta, np.sqrt(squares / SPREAD_DRAWS))
    if np.isfinite(precision @ shift):
        pilot = Pilot(state.x, bound.whitening(best) @ pilot.root, precision, shift)
    return pilot, best[len(state.x) :]


def _as_normal(
    posterior: Posterior, x: np.ndarray, eta: np.ndarray, sd: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Each row's precision and shift at the parameters x, if its `eta` has this posterior SD."""
    design = posterior.model.design
    family = design.family.at(posterior.theta(x))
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
    precision = np.maximum(information, LEAST_PRECISION / family.unit**2)
    return precision, precision * (eta - design.offset) + score


def first_guess(posterior: Posterior) -> Pilot:
    """The hyperparameters at their priors' medians, and one step of Fisher scoring."""
    design = posterior.model.design
    family = design.family
    transforms = posterior.coefficients
    centre = np.append([t.median for t in transforms], posterior.hyperparameters.median)
    typical = family.mean(family.flat_eta(design.y, design.trials, design.offset))
    eta = family.eta((design.y + typical) / (design.trials + 1))  # as if with one more trial
    eta = np.where(np.isfinite(eta), eta, family.eta(design.y.sum() / design.trials.sum()))
    precision, shift = _as_normal(posterior, centre, eta, np.zeros(design.n_obs))

    # Least squares in the unconstrained coefficients, with each prior as one more row.
    count = len(transforms)
    medians = np.array([t.constrain(t.median) for t in transforms])
    slopes = np.exp([t.log_jacobian(np.array(t.median)) for t in transforms])
    root_precision = np.sqrt(precision)
    of_data = root_precision[:, None] * posterior.X * slopes
    Q, R = np.linalg.qr(np.vstack([of_data, np.diag(1 / posterior.prior_widths[:count])]))
    left = (shift - precision * (posterior.X @ medians)) / root_precision
    step = linalg.solve_triangular(R, Q[: design.n_obs].T @ left)
    centre[:count] += np.where([bool(t.bounds) for t in transforms], 0, step)
    root = np.diag(posterior.prior_widths / 2)
    root[:count, :count] = linalg.solve_triangular(R, np.eye(count)).T
    return Pilot(centre, root, precision, shift)
