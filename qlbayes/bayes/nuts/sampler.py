"""From a model and its priors to draws."""

from collections.abc import Callable
from dataclasses import replace
from importlib import metadata

import numpy as np
from scipy import stats

from qlbayes.bayes.nuts import compat
from qlbayes.bayes.nuts.density import Density
from qlbayes.bayes.nuts.field import bulk_kernels
from qlbayes.bayes.nuts.pilot import find_pilot
from qlbayes.bayes.nuts.stack import Stack
from qlbayes.bayes.nuts.steering import steer
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.sampled import Sampled
from qlbayes.bayes.settings import Settings
from qlbayes.errors import warn
from qlbayes.model.model import Model


def make_sampling(
    model: Model, priors: Priors, *, progress: bool, cores: int
) -> Callable[[Settings], Sampled]:
    """A function from settings to draws: by nutpie, or by PyMC if nutpie has changed."""
    sampler = None

    def run(settings: Settings) -> Sampled:
        nonlocal sampler
        try:
            sampler = sampler or Sampler(model, priors)
            sampled = sampler.run(settings, progress=progress, cores=cores)
        except compat.Changed as change:
            from qlbayes.bayes.pymc_sampling import sample_with_pymc

            warn(
                f"This release of nutpie does not work as qlbayes expects ({change}). PyMC's own "
                f"sampler is used, which is much slower. Upgrade qlbayes, or downgrade nutpie."
            )
            sampled = sample_with_pymc(model, priors, settings, progress)
        return replace(sampled, parameters=_one_direction(sampled.parameters, priors))

    return run


class Sampler:
    """A model in coordinates that suit NUTS, ready to be run more than once."""

    def __init__(self, model: Model, priors: Priors) -> None:
        self.model = model
        self.priors = priors
        self.stack, self.pilot = find_pilot(Stack.of(model, priors))
        self._problem, self._layers = steer(self.stack, self.pilot)

    def density(self) -> Density:
        """The log density that NUTS sees."""
        return Density(self._problem, self._layers, self.model.family)

    def run(self, settings: Settings, *, progress: bool, cores: int) -> Sampled:
        """Draws by nutpie."""
        stack = self.stack
        run = compat.run_nutpie(
            self.density, self.pilot.mean, settings, progress=progress, cores=cores
        )
        terms = len(stack.to_beta)
        parameters = stack.parameters(run.values)
        field, effects = stack.split(run.latent)
        names = dict.fromkeys(part.name for part in stack.approximations)
        return Sampled(
            beta=run.values[..., :terms] @ stack.to_beta.T,
            parameters=parameters,
            field=field,
            effects=effects,
            statistics=run.statistics,
            solver="; over time, ".join(names) or "no spatial field",
            field_error=self._field_error(parameters),
            sampler="nutpie",
            sampler_version=metadata.version("nutpie"),
        )

    def _field_error(self, parameters: dict[str, np.ndarray]) -> float:
        """The largest error in the field's correlation over the bulk of the posterior."""
        field = self.model.field
        if field is None:
            return 0.0
        kernels = bulk_kernels(field, parameters)
        return max(sum(part.error(k) for part in self.stack.approximations) for k in kernels)


def _one_direction(parameters: dict[str, np.ndarray], priors: Priors) -> dict[str, np.ndarray]:
    """The same fields, with angles within 90 degrees of their mean, so that they can be averaged.

    A half turn changes nothing. Nor does a quarter turn with the ranges swapped.
    """
    if not priors.any_direction:
        return parameters
    parameters = dict(parameters)
    angle = parameters["angle"]
    if priors.longer_range_first:
        first, second = (parameters[name] for name in priors.ranges)
        angle = angle + 90 * (second > first)
        parameters[priors.ranges[0]] = np.maximum(first, second)
        parameters[priors.ranges[1]] = np.minimum(first, second)
    lowest = stats.circmean(angle, high=180) - 90
    parameters["angle"] = lowest + (angle - lowest) % 180
    return parameters
