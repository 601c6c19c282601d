"""The ways to get posterior draws. Only the one that is asked for is imported."""

from collections.abc import Callable
from dataclasses import replace

from joblib import cpu_count

from qlbayes.bayes.draws import one_direction
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.sampled import Sampled
from qlbayes.bayes.settings import Settings
from qlbayes.model.model import Model

Sampling = Callable[[Settings], Sampled]


def sampling(
    model: Model, priors: Priors, settings: Settings, progress: bool, cores: int | None
) -> Sampling:
    """The method of `settings`, as a function that can be run again with longer chains."""
    cores = cores or min(settings.chains, cpu_count())
    sample = _method(settings.method, model, priors, progress, cores)

    def run(settings: Settings) -> Sampled:
        sampled = sample(settings)
        return replace(sampled, parameters=one_direction(sampled.parameters, priors))

    return run


def _method(method: str, model: Model, priors: Priors, progress: bool, cores: int) -> Sampling:
    if method == "ep":
        from qlbayes.bayes.approximate import sample_by_ep

        return lambda settings: sample_by_ep(model, priors, settings, progress)
    if method == "pymc":
        from qlbayes.bayes.pymc_sampling import sample_with_pymc

        return lambda settings: sample_with_pymc(model, priors, settings, progress)
    from qlbayes.bayes.nuts.sampler import make_sampling

    return make_sampling(model, priors, progress=progress, cores=cores)
