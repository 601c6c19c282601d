"""The posterior by expectation propagation (EP), integrated over the hyperparameters.

EP gives, at one value of the hyperparameters, their likelihood and a normal posterior of all else.
`ep.integrate` chooses those values. Each draw then takes its hyperparameters from their posterior,
its coefficients from the normal that is kriged to that point, and its latent terms given those.
"""

from collections.abc import Callable
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import xarray as xr
from tqdm import tqdm

from qlbayes._version import __version__
from qlbayes.bayes.normal_prior import CoefficientSites
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.sampled import Sampled
from qlbayes.bayes.settings import Settings
from qlbayes.bayes.standard import Uniform
from qlbayes.bayes.unconstrained import Unconstrained
from qlbayes.ep import Approximation, Normals, Problem, propagate
from qlbayes.ep.integrate import integrate
from qlbayes.ep.mode import Evaluation, Mode, find_mode
from qlbayes.ep.propagate import log_likelihood_near
from qlbayes.errors import FitError
from qlbayes.model.model import Model
from qlbayes.model.parameters import Values
from qlbayes.model.terms.term import FIELD

TOLERANCE = 0.04  # of each run of EP, in posterior SDs
LOG_TOLERANCE = 0.05  # and in its log marginal likelihood
SITE_ROUNDS = 5  # of matching the stand-ins for priors that are not normal
METROPOLIS_STEPS = 40  # by which those priors are put back
MOST_SETS = 16  # of kept draws, whose latent terms share one value of the hyperparameters
DRAWS_A_SET = 10  # at least, on average
# A family's own parameter, such as a residual SD, must suit the residuals that the latent terms
# leave. So it counts this many times as much in forming the sets, of which there are more.
FAMILY_WEIGHT = 8
MOST_SETS_WITH_FAMILY = 48
LEFT_OUT_DRAWS = 1_000  # of the hyperparameters, over which leaving a row out is averaged
VALUES_AT_ONCE = 4_000_000  # draws times rows


def sample_by_ep(model: Model, priors: Priors, settings: Settings, progress: bool) -> Sampled:
    """A fit that takes more than a moment counts its runs, whose number is not known ahead."""
    with tqdm(desc="Expectation propagation", unit=" runs", delay=2, disable=not progress) as bar:
        return Integrated(model, priors, settings.seed, bar.update).sample(settings)


class _Run(NamedTuple):
    """What is kept of EP at one value of the hyperparameters. All of it can be kriged."""

    beta: np.ndarray  # this and the next are in the units of `Integrated._units`
    beta_root: np.ndarray  # triangular, so that it changes smoothly
    cavity_mean: np.ndarray
    cavity_log_variance: np.ndarray
    log_predictive: np.ndarray


class Search:
    """EP at any value of the hyperparameters, and their posterior mode."""

    def __init__(self, model: Model, priors: Priors, on_run: Callable[[], Any] = tuple) -> None:
        self.model = model
        self._on_run = on_run
        self.problem = Problem.of(model)
        self.coefficients = CoefficientSites.of(model, priors)
        self.scale = Unconstrained(priors.parameters)
        self._cavity: Normals | None = None  # where the next run starts
        self._start = np.zeros(len(priors.parameters))
        if priors.any_direction:
            self._centre_angle(priors)

    def run(self, values: Values, start: Normals | None = None) -> Approximation:
        self._on_run()
        try:
            return propagate(
                self.problem,
                self.model.family.at(values),
                self.model.priors(values),
                self.coefficients.at(values),
                start=start or self._cavity,
                tolerance=TOLERANCE,
                log_tolerance=LOG_TOLERANCE,
            )
        except np.linalg.LinAlgError as error:
            at = ", ".join(f"{name} = {value:.3g}" for name, value in values.items())
            raise FitError(
                f"Expectation propagation lost its precision at {at or 'these priors'}. Give "
                f'narrower priors, or use method="nuts".'
            ) from error

    @cached_property
    def mode(self) -> Mode:
        """On the unconstrained `scale`."""
        self._match_coefficients(self._start)
        mode = find_mode(self._evaluate, self.scale.log_prior, self._start)
        if self.model.field and len(self.model.field.parameters) > 1:  # so its shape has changed
            self.problem.forget_solver()
            self.problem.solver(self.model.priors(self.scale.values(mode.point)))
        self._match_coefficients(mode.point)
        return mode

    def _evaluate(self, point: np.ndarray) -> Evaluation:
        fit = self.run(self.scale.values(point))
        self._cavity = fit.cavity
        value = fit.log_marginal_likelihood
        return Evaluation(value, lambda p: value if (p == point).all() else self._near(fit, p))

    def _near(self, fit: Approximation, point: np.ndarray) -> float:
        values, model = self.scale.values(point), self.model
        changed = model.family.at(values), model.priors(values), self.coefficients.at(values)
        return log_likelihood_near(fit, self.problem, *changed)

    def _match_coefficients(self, point: np.ndarray) -> None:
        for _ in range(SITE_ROUNDS if self.coefficients.own else 0):
            fit = self.run(self.scale.values(point))
            self._cavity = fit.cavity
            self.coefficients = self.coefficients.matched_to(fit.beta, fit.beta_covariance)

    def _centre_angle(self, priors: Priors) -> None:
        """Give a periodic angle the one period that is centred on the likeliest direction.

        If the ranges can be swapped, a quarter turn holds every field once.
        """
        middle = self.scale.values(self._start)
        if priors.longer_range_first:
            first, second = priors.ranges
            middle |= {first: middle[first] * 1.5, second: middle[second] / 1.5}
        angles = np.arange(0, 180, 45)
        heights = []
        for angle in angles:
            fit = self.run(middle | {"angle": float(angle)})
            self._cavity = fit.cavity
            heights.append(fit.log_marginal_likelihood)
        likeliest = float(np.angle(heights @ np.exp(2j * np.radians(angles)), deg=True)) / 2
        half = 45 if priors.longer_range_first else 90
        window = Uniform(likeliest - half, likeliest + half)
        self.scale = Unconstrained(priors.parameters | {"angle": window})


class Integrated:
    """The whole posterior."""

    def __init__(
        self, model: Model, priors: Priors, seed: int, on_run: Callable[[], Any] = tuple
    ) -> None:
        self._model = model
        self._search = search = Search(model, priors, on_run)
        self._rng = np.random.default_rng([seed, 2])
        self._runs: list[_Run] = []
        self._errors: list[float] = []
        self._hyperparameters = None
        if priors.parameters:
            mode = search.mode
            self._hyperparameters = integrate(self._keep, search.scale.log_prior, mode, self._rng)
        else:
            self._log_likelihood = self._keep(search.mode.point, None)

    def sample(self, settings: Settings) -> Sampled:
        """Independent draws, laid out as chains."""
        shape = settings.chains, settings.draws
        points, log_evidence = self._draw_points(settings.chains * settings.draws)
        beta = self._draw_beta(points)
        kept = np.arange(len(points)).reshape(shape)[:, settings.kept]
        latent = self._draw_terms(points[kept.ravel()], beta[kept.ravel()])
        by_chain = {
            name: u.reshape(*kept.shape, *(u.shape[1:] if u.shape[2] > 1 else u.shape[1:2]))
            for name, u in latent.items()
        }
        values = self._search.scale.values(points)
        solver = self._search.problem.solver(self._model.priors(self._typical(points)))
        return Sampled(
            beta=beta.reshape(*shape, -1),
            parameters={name: draws.reshape(shape) for name, draws in values.items()},
            field=by_chain.pop(FIELD, None),
            effects=by_chain,
            statistics=None,
            solver=solver.name if self._model.field else "no spatial field",
            field_error=solver.error(self._model.priors(self._typical(points))),
            sampler="qlbayes (expectation propagation)",
            sampler_version=__version__,
            approximation=self.summary(log_evidence),
        )

    def _keep(self, point: np.ndarray, weights: np.ndarray | None) -> float:
        """Run EP at a point of the integration, and return its log likelihood."""
        fit = self._run(point, weights)
        by_row = fit.cavity.mean, np.log(fit.cavity.variance), fit.log_predictive
        if not self._runs:
            self._sd_at_mode = np.sqrt(fit.beta_covariance.diagonal())
        units = self._units(point[None])[0]
        self._runs.append(_Run(fit.beta / units, fit.gaussian.beta_root / units[:, None], *by_row))
        correction = self._search.coefficients.log_correction(fit.beta, fit.beta_covariance)
        return fit.log_marginal_likelihood + correction

    def _units(self, points: np.ndarray) -> np.ndarray:
        """By point and coefficient. As a smooth's SD goes to 0, its curves shrink in proportion."""
        values = self._search.scale.values(points)
        units = np.ones((len(points), len(self._sd_at_mode)))
        for smooth in self._model.smooths:
            ratio = self._sd_at_mode[smooth.columns] / values[smooth.sd.name][:, None]
            units[:, smooth.columns] = 1 / np.hypot(1, ratio)
        return units

    def _run(self, point: np.ndarray, weights: np.ndarray | None) -> Approximation:
        start = None if weights is None else self._cavities(weights)
        fit = self._search.run(self._search.scale.values(point), start)
        self._errors.append(fit.error)
        return fit

    def _kriged(self, name: str, weights: np.ndarray) -> np.ndarray:
        return weights @ np.array([getattr(run, name) for run in self._runs[: weights.shape[-1]]])

    def _cavities(self, weights: np.ndarray) -> Normals:
        log_variance = self._kriged("cavity_log_variance", weights)
        return Normals(self._kriged("cavity_mean", weights), np.exp(log_variance))

    def _weights(self, points: np.ndarray) -> np.ndarray:
        if self._hyperparameters is None:
            return np.ones((len(points), 1))
        return self._hyperparameters.emulator.weights(points)

    def _typical(self, points: np.ndarray) -> Values:
        return self._search.scale.values(points.mean(axis=0))

    def _draw_points(self, count: int) -> tuple[np.ndarray, float]:
        if self._hyperparameters is None:
            return np.empty((count, 0)), self._log_likelihood
        return self._hyperparameters.sample(count, self._rng)

    def _draw_beta(self, points: np.ndarray) -> np.ndarray:
        """From the kriged normals. Metropolis steps then put back any prior that is not normal."""
        rng, coefficients = self._rng, self._search.coefficients
        weights, units = self._weights(points), self._units(points)
        mean = self._kriged("beta", weights)

        def propose() -> np.ndarray:
            z = rng.normal(size=mean.shape)
            parts = (w[:, None] * (z @ run.beta_root.T) for w, run in zip(weights.T, self._runs))
            return units * (mean + sum(parts))

        beta = propose()
        if not coefficients.own:
            return beta
        log_ratio = coefficients.log_ratio(beta)
        for _ in range(METROPOLIS_STEPS):
            log_proposed = coefficients.log_ratio(proposed := propose())
            moves = log_proposed > log_ratio + np.log(rng.random(len(beta)))
            beta[moves], log_ratio[moves] = proposed[moves], log_proposed[moves]
        if np.isinf(log_ratio).any():
            raise FitError(
                "So many coefficients lie at the bounds of their priors that expectation "
                'propagation cannot draw them. Use method="nuts".'
            )
        return beta

    def _sets(self, points: np.ndarray) -> list[np.ndarray]:
        of_family = [parameter.name for parameter in self._model.family.parameters]
        weights = np.where(np.isin(list(self._search.scale.priors), of_family), FAMILY_WEIGHT, 1)
        most = MOST_SETS_WITH_FAMILY if of_family else MOST_SETS
        return _clusters(points * weights, min(most, len(points) // DRAWS_A_SET))

    def _draw_terms(self, points: np.ndarray, beta: np.ndarray) -> dict[str, np.ndarray]:
        """Given each draw's coefficients, and hyperparameters that are typical of its set."""
        terms = self._model.terms
        latent = {t.name: np.empty((len(beta), t.count, t.Z.width), np.float32) for t in terms}
        for some in self._sets(points) if terms else []:
            centre = points[some].mean(axis=0)
            fit = self._run(centre, self._weights(centre[None])[0])
            for part in _pieces(some, self._model.design.n_obs):
                for name, u in fit.draw_terms(beta[part], self._rng).items():
                    latent[name][part] = u
        return latent

    def summary(self, log_evidence: float | None = None) -> xr.Dataset:
        """Each row's prediction from all the others, the marginal likelihood, and the errors.

        Leaving a row out divides the hyperparameters' posterior by that row's predictive density.
        """
        design = self._model.design
        points, mass = np.empty((1, 0)), np.ones(1)
        if self._hyperparameters is not None:
            points, mass = self._hyperparameters.weighted(LEFT_OUT_DRAWS, self._rng)
        weights = self._weights(points)
        usual = self._kriged("log_predictive", mass @ weights)
        inverse, first, second = np.zeros((3, design.n_obs))
        for some in _pieces(np.arange(len(points)), design.n_obs):
            ratio = mass[some, None] * np.exp(usual - self._kriged("log_predictive", weights[some]))
            cavity = self._cavities(weights[some])
            inverse += ratio.sum(axis=0)
            first += np.sum(ratio * cavity.mean, axis=0)
            second += np.sum(ratio * (cavity.variance + cavity.mean**2), axis=0)
        eta = first / inverse
        by_row = {
            "log_density": usual - np.log(inverse),
            "eta": eta,
            "eta_sd": np.sqrt(np.maximum(second / inverse - eta**2, 0)),
        }
        about = {
            "log_marginal_likelihood": log_evidence or self._draw_points(1)[1],
            "points": len(self._runs),
            "site_error": max(self._errors),
            "change": 0.0 if self._hyperparameters is None else self._hyperparameters.change,
        }
        return xr.Dataset({k: ("obs", v) for k, v in by_row.items()}, {"obs": design.rows}, about)


def _pieces(draws: np.ndarray, rows: int) -> list[np.ndarray]:
    return np.array_split(draws, min(len(draws) * rows // VALUES_AT_ONCE + 1, len(draws)))


def _clusters(points: np.ndarray, count: int) -> list[np.ndarray]:
    """The cluster and the coordinate with the largest sum of squares are split, again and again."""
    clusters = [np.arange(len(points))]
    squares = [len(points) * points.var(axis=0)]
    while points.size and len(clusters) < count:
        worst, axis = np.unravel_index(np.argmax(squares), np.shape(squares))
        members, _ = clusters.pop(worst), squares.pop(worst)
        is_low = points[members, axis] < points[members, axis].mean()
        for half in (members[is_low], members[~is_low]):
            clusters.append(half)
            squares.append(len(half) * points[half].var(axis=0))
    return clusters
