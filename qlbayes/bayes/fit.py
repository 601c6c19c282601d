"""The entry point of the Bayesian fit. PyMC is imported only once it is called."""

from collections.abc import Mapping
from dataclasses import replace
from importlib import metadata
from typing import TYPE_CHECKING, Any

from joblib import cpu_count
from threadpoolctl import threadpool_limits

from qlbayes.bayes.settings import Settings
from qlbayes.data.census import Limit
from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import DataError, as_seed, check_level
from qlbayes.fitting.checks import warn_of
from qlbayes.model.description import Model
from qlbayes.model.design import Design, Roles, make_design
from qlbayes.spatial.correlation import Correlation, as_correlation

if TYPE_CHECKING:
    from qlbayes.bayes.result import BayesFit

MAX_SITES = 100_000
MAX_BYTES = 8e9
BYTES_PER_SITE, BYTES_PER_VALUE = 25_000, 14  # a value is one row in one kept draw
MAX_WORK = 2.5e7  # draws times sites, for a longer run that was not asked for


def fit_bayes(
    formula: str,
    data: Data,
    *,
    coords: Coords = None,
    correlation: Correlation | None = None,
    trials: str | None = None,
    offset: str | None = None,
    groups: str | None = None,
    event: object = None,
    priors: Mapping[str, Any] | None = None,
    draws: int | None = None,
    tune: int = 400,
    chains: int = 4,
    target_accept: float = 0.9,
    field_draws: int | None = None,
    seed: int | None = None,
    progress: bool = True,
    level: float = 0.95,
) -> "BayesFit":
    """Fit ``logit p = X @ beta + a Gaussian field`` with PyMC, by NUTS.

    Parameters
    ----------
    formula, data, coords, trials, offset, groups, event, level
        As in `fit_ql`.
    correlation : Exponential, Matern, Spherical or Independent, optional
        Of the latent field. With one 0/1 value a site, an unknown nugget is fixed at 0.
    priors : dict of PreliZ distributions, optional
        For any term, ``"field_sd"``, ``"range"`` or ``"nugget"``, in the data's units.
        Coefficients' priors are on the conditional scale. The defaults are printed with the fit.
    draws : int, optional
        Kept in each chain. By default 1,000; if R-hat or ESS then fall short, the chains are run
        once more, up to eight times as long.
    tune, chains : int
        Warm-up draws in each chain, and the number of chains.
    target_accept : float
        Raise it towards 1 if there are divergences.
    field_draws : int, optional
        How many draws of the field to keep, in all; they serve prediction and predictive
        checks. By default 1,000, or 400 above 5,000 rows.
    seed : int, optional
        By default a fresh one, which is kept in ``fit.seed``.
    progress : bool
        Show a progress bar.

    Returns
    -------
    BayesFit
        With `summary`, `check`, `predict`, `plot`, `save`, ``model`` and ``idata``.

    Warns
    -----
    FitWarning
        If a check fails.

    Examples
    --------
    >>> import preliz as pz
    >>> fit = qb.fit_bayes(
    ...     "lime ~ dist", qb.datasets.load("meuse"), priors={"dist": pz.Normal(0, 10)},
    ...     seed=1, progress=False,
    ... )
    >>> bool(fit.summary().loc["dist", "upper"] < 0)
    True
    """
    check_level(level)
    model, roles = as_correlation(correlation), Roles(trials, offset, groups, event)
    design = make_design(formula, data, coords, roles, _site_limit(model))
    if field_draws is None:
        field_draws = default_field_draws(design)
    settings = Settings(
        1000 if draws is None else draws, tune, chains, as_seed(seed), target_accept, field_draws
    )
    fit = fit_design(design, model, priors, settings, level, progress=progress)
    if draws is None and (longer := _enough_draws(fit)) > settings.draws:
        settings = replace(settings, draws=longer)
        fit = fit_design(design, model, priors, settings, level, progress=progress)
    warn_of(fit.core.checks())
    return fit


def _enough_draws(fit: "BayesFit") -> int:
    """The length at which the chains should pass, if length is what they lack."""
    passed, run = fit.check()["passed"], fit.core.settings
    if passed[["r_hat", "ess_bulk", "ess_tail"]].all() or run.chains == 1:
        return run.draws
    ess = fit.core.parameter_table()[["ess_bulk", "ess_tail"]].fillna(1).min(axis=None)
    # R-hat is reliably below 1.01 only well above the ESS that the check asks for.
    wanted = run.draws * max(2, 1200 / ess)
    most = min(8 * run.draws, MAX_WORK / len(fit.core.design.sites))
    return 500 * int(min(wanted + 499, most) // 500)


def default_field_draws(design: Design) -> int:
    return 1000 if design.n_obs <= 5000 else 400


def fit_design(
    design: Design,
    correlation: Correlation,
    priors: Mapping[str, Any] | None,
    settings: Settings,
    level: float,
    *,
    progress: bool = False,
    cores: int | None = None,
) -> "BayesFit":
    """`fit_bayes` on a design that is already made."""
    _refuse_oversize(design, correlation, settings)
    from qlbayes.bayes.core import BayesCore, latent_correlation
    from qlbayes.bayes.model import build_model
    from qlbayes.bayes.priors import make_priors
    from qlbayes.bayes.result import BayesFit
    from qlbayes.bayes.sampled import Sampled
    from qlbayes.bayes.sampler import sample

    model = Model(design, correlation)
    latent = latent_correlation(model)
    chosen, cores = make_priors(model, priors), cores or min(settings.chains, cpu_count())
    with threadpool_limits(1):
        built = build_model(design, latent, chosen)
        draws, statistics = sample(built, settings, progress=progress, cores=cores)
        solver, error = "no spatial field", 0.0
        if built.field is not None:
            solver, error = (
                built.field.name,
                built.field.worst_error([draws[r] for r in chosen.ranges]),
            )
        parameters = {name: draws[name][..., 0] for name in chosen.parameters}
        kept = ["diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept"]
        run = (statistics[kept], solver, error, "nutpie", metadata.version("nutpie"))
        sampled = Sampled(draws["beta"], parameters, draws.get("field"), {}, *run)
        return BayesFit(BayesCore.of(model, level, chosen, settings, sampled))


def _refuse_oversize(design: Design, correlation: Correlation, settings: Settings) -> None:
    sites, kept = len(design.sites), len(settings.kept) * settings.chains
    needed = BYTES_PER_SITE * sites + BYTES_PER_VALUE * kept * design.n_obs
    if sites > _site_limit(correlation).sites or needed > MAX_BYTES:
        raise _too_large(f"{sites:,} sites, keeping {kept:,} draws of the field,", needed)


def _site_limit(correlation: Correlation) -> Limit:
    most = MAX_SITES if correlation.nugget != 1 else int(MAX_BYTES / BYTES_PER_SITE)
    return Limit(most, lambda n: _too_large(f"{n:,} sites or more", n * BYTES_PER_SITE))


def _too_large(what: str, needed: float) -> DataError:
    return DataError(
        f"Bayes on {what} would need about {needed / 1e9:.0f} GB of memory; the limits are "
        f"{MAX_SITES:,} sites and {MAX_BYTES / 1e9:.0f} GB. Use qb.fit_ql, or pool the data into "
        f"coarser cells and pass the counts with trials=. Within {MAX_SITES:,} sites, lowering "
        f"field_draws may be enough."
    )
