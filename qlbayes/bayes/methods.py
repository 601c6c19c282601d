"""How a Bayesian fit was made, in sentences for a paper."""

from collections.abc import Iterator

import pandas as pd
import xarray as xr

from qlbayes.bayes.priors import Priors
from qlbayes.bayes.settings import Settings
from qlbayes.fitting.methods import in_a_list, on_solver
from qlbayes.model.model import Model


def sentences(
    model: Model,
    priors: Priors,
    settings: Settings,
    solver: str | None,
    mixing: pd.DataFrame,
    sampling: xr.Dataset | None,
) -> Iterator[str]:
    """The `solver` is named if it is approximate. EP has no `sampling` statistics."""
    latent = ["a latent Gaussian field"] if model.field else []
    where = "at each site" if model.design.sites.graph is None else "in each area"
    latent += [f"independent noise {where}"] if model.site_noise in model.terms else []
    latent += ["normal random effects"] if model.effects else []
    yield f"We fitted a Bayesian model{f' with {in_a_list(latent)}' if latent else ''}."
    if solver is not None:
        yield on_solver(solver)
    yield f"The priors were {_priors(model, priors)}."
    if sampling is None:
        yield (
            f"The posterior was approximated by expectation propagation (Minka 2001), integrated "
            f"numerically over the hyperparameters, and summarised by "
            f"{settings.chains * settings.draws:,} independent draws (seed {settings.seed})."
        )
    else:
        divergences = int(sampling["diverging"].sum())
        yield (
            f"We ran {settings.chains} chain{'s' * (settings.chains > 1)} of the No-U-Turn sampler "
            f"(Hoffman and Gelman 2014), each with {settings.draws:,} draws after "
            f"{settings.tune:,} of warm-up (seed {settings.seed}). The largest R-hat was "
            f"{mixing['r_hat'].max():.3f}, the smallest effective sample size was "
            f"{mixing[['ess_bulk', 'ess_tail']].min(axis=None):,.0f}, and "
            f"{divergences or 'no'} transition{'s' * (divergences != 1)} diverged."
        )
    if latent and not model.family.is_linear:
        yield "The latent terms were integrated out of each draw (Hedeker et al. 2018)."


def _priors(model: Model, priors: Priors) -> str:
    """A factor's levels that share a prior are named once."""
    design = model.design
    table = priors.table(design.units)
    prior = table["prior"]
    for term, columns in design.term_columns.items():
        names = [design.terms[k] for k in columns if design.terms[k] in prior]
        if len(names) > 1 and prior[names].nunique() == 1:
            table = table.drop(names[1:]).rename({names[0]: f"each coefficient of {term}"})
    return "; ".join(
        f"{prior} for {name}{f' ({note})' * bool(note)}"
        for name, prior, note in table[["prior", "note"]].itertuples()
    )
