"""``pm.sample`` on the PyMC model: slow, but sharing no numerical code with the other methods."""

import numpy as np
import pymc as pm

from qlbayes.bayes.draws import effect_name, plain_name
from qlbayes.bayes.priors import Priors
from qlbayes.bayes.pymc_model import pymc_model_of
from qlbayes.bayes.sampled import STATISTICS, Sampled, as_tree
from qlbayes.bayes.settings import Settings
from qlbayes.errors import FitError
from qlbayes.model.model import Model

MAX_VISITS = 2_000  # its field is dense, and is factorised at every gradient
_IN_PYMC = {"logp": "lp", "depth": "tree_depth", "mean_tree_accept": "acceptance_rate"}


def sample_with_pymc(model: Model, priors: Priors, settings: Settings, progress: bool) -> Sampled:
    """Draws by PyMC's own NUTS."""
    if model.field is not None and len(model.design.visits) > MAX_VISITS:
        raise FitError(
            f"PyMC's own sampler takes a field of at most {MAX_VISITS:,} sites or visits; this has "
            f'{len(model.design.visits):,}. Use method="ep", or NUTS with a release of nutpie that '
            f"qlbayes lists as a requirement."
        )
    with pymc_model_of(model, priors):
        trace = pm.sample(
            settings.draws,
            tune=settings.tune,
            chains=settings.chains,
            cores=1,  # this may be a worker, which cannot start processes
            target_accept=settings.target_accept,
            random_seed=settings.seed,
            progressbar=progress,
            nuts_sampler="pymc",
            compute_convergence_checks=False,
        )
    trace = as_tree(trace)
    posterior = trace["posterior"].dataset
    statistics = trace["sample_stats"].to_dataset()
    statistics = statistics.rename({theirs: ours for ours, theirs in _IN_PYMC.items()})

    def kept(name: str) -> np.ndarray:
        return posterior[plain_name(name)].values[:, settings.kept].astype(np.float32)

    # That model's field includes the noise of the sites.
    field = kept("field") if "field" in posterior else None
    effects = {effect.name: kept(effect_name(effect)) for effect in model.effects}
    if field is not None and model.field is None:
        effects[model.site_noise.name] = field
        field = None
    return Sampled(
        beta=posterior["beta"].values,
        parameters={name: posterior[plain_name(name)].values for name in priors.parameters},
        field=field,
        effects=effects,
        statistics=statistics[STATISTICS],
        solver="full Cholesky factor" if model.field else "no spatial field",
        field_error=0.0,
        sampler="pymc",
        sampler_version=pm.__version__,
    )
