"""From a model and its priors to draws."""

import sys
from collections.abc import Callable
from contextlib import nullcontext
from importlib import metadata

from numba.core import event

from qlbayes.bayes.checks import MOST_FIELD_ERROR
from qlbayes.bayes.nuts import compat
from qlbayes.bayes.nuts.pilot import find_coordinates
from qlbayes.bayes.nuts.posterior import Posterior
from qlbayes.bayes.nuts.reparameterisation import Reparameterisation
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
            with event.install_listener("numba:compile", _Notice()) if progress else nullcontext():
                sampler = sampler or Sampler(model, priors)
            return sampler.run(settings, progress=progress, cores=cores)
        except compat.Changed as change:
            from qlbayes.bayes.pymc_sampling import sample_with_pymc

            warn(
                f"This release of nutpie does not work as qlbayes expects ({change}). PyMC's own "
                f"sampler is used, which is much slower. Upgrade qlbayes, or downgrade nutpie."
            )
            return sample_with_pymc(model, priors, settings, progress)

    return run


class Sampler:
    """A model in coordinates that suit NUTS, ready to be run more than once."""

    def __init__(self, model: Model, priors: Priors) -> None:
        self.coordinates = find_coordinates(Posterior.of(model, priors))
        self.coordinates.density()  # so that it is compiled before the chains' threads want it

    def run(self, settings: Settings, *, progress: bool, cores: int) -> Sampled:
        """Draws by nutpie. They are made again if the field needs more neighbours after all."""
        sampled = self._run(settings, progress, cores)
        if sampled.field_error > MOST_FIELD_ERROR:
            refined = self.coordinates.posterior.refined(sampled.parameters)
            if refined.field_error(sampled.parameters) <= MOST_FIELD_ERROR:
                self.coordinates = Reparameterisation(refined, self.coordinates.pilot)
                return self._run(settings, progress, cores)
        return sampled

    def _run(self, settings: Settings, progress: bool, cores: int) -> Sampled:
        posterior = self.coordinates.posterior
        model = posterior.model
        curves = sum(len(smooth.columns) for smooth in model.smooths)
        run = compat.run_nutpie(
            self.coordinates.density, settings, progress=progress, cores=cores, leading=curves
        )
        theta = posterior.theta(run.x)
        latent = posterior.latent(run.u)
        return Sampled(
            beta=posterior.beta(run.coefficients, run.leading),
            parameters=theta,
            field=latent.pop(model.field.name) if model.field else None,
            effects=latent,
            statistics=run.statistics,
            solver=posterior.solver,
            field_error=posterior.field_error(theta),
            sampler="nutpie",
            sampler_version=metadata.version("nutpie"),
        )


class _Notice(event.Listener):
    """Says once that Numba is compiling. It does not compile what it finds in its cache."""

    said = False

    def on_start(self, _: object) -> None:
        if not self.said:
            self.said = True
            print("Compiling the sampler; this is done once after installing.", file=sys.stderr)

    def on_end(self, _: object) -> None:
        pass
