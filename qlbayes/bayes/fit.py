"""A Bayesian fit of a design, and its limits. The sampler is imported only once it is needed."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any

from qlbayes.bayes.settings import Settings
from qlbayes.data.size_guard import Limit
from qlbayes.errors import DataError
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.running import one_thread
from qlbayes.spatial.correlation import Correlation

if TYPE_CHECKING:
    from qlbayes.bayes.core import BayesCore
    from qlbayes.bayes.result import BayesFit

MAX_SITES = 100_000  # of a field; with time=, of visits
MAX_BYTES = 8e9
BYTES_PER_SITE = 25_000
BYTES_PER_VALUE = 14  # a value is one row in one kept draw
BYTES_PER_DRAW = 1_000  # of a chain: the sampler's statistics, and the hyperparameters
BYTES_PER_TERM = 100  # in each draw

DRAWS = 1000
MAX_WORK = 2.5e7  # draws times visits, for a longer run that was not asked for
MOST_LENGTHENING = 8
SAFE_ESS = 1200  # R-hat is reliably below 1.01 only well above the ESS that the check asks for
CAREFUL_ACCEPT = (0.97, 0.995)  # for a second and a third run, after divergences


def default_field_draws(design: Design) -> int:
    """How many draws of the field are kept, unless the user says."""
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
    persist: bool = False,
) -> "BayesFit":
    """`fit_bayes` on a design that is already made. With `persist`, a poor run is repeated."""
    _refuse_oversize(design, correlation, settings)
    from qlbayes.bayes.core import BayesCore
    from qlbayes.bayes.priors import make_priors
    from qlbayes.bayes.result import BayesFit
    from qlbayes.bayes.sampling import sampling

    model = Model(design, correlation)
    _refuse_noise_twice(model)
    chosen = make_priors(model, priors)
    with one_thread():
        sample = sampling(model, chosen, settings, progress, cores)
        while True:
            core = BayesCore.of(model, level, chosen, settings, sample(settings))
            if not persist or (better := _better_settings(core)) == settings:
                return BayesFit(core)
            settings = better


def _refuse_noise_twice(model: Model) -> None:
    """With one row a site and no field, site noise is what the family's parameter measures."""
    own, only_noise = model.family.parameters, model.field is None and model.fixed_nugget == 1
    if own and only_noise and model.site_noise in model.terms and not model.design.replicated:
        raise DataError(
            f"With one row a site and nugget=1, the noise of the sites cannot be told from the "
            f"family's {own[0].name}. Give correlation=qb.Independent()."
        )


def _better_settings(core: "BayesCore") -> Settings:
    """Settings under which the sampler's checks should pass; the same if there are none to try."""
    settings = core.settings
    failed = {check.name for check in core.sampler_checks() if not check.passed}
    higher = [accept for accept in CAREFUL_ACCEPT if accept > settings.target_accept]
    if "divergences" in failed and higher:
        settings = replace(settings, target_accept=higher[0])
    too_short = failed & {"r_hat", "ess_bulk", "ess_tail"}
    if too_short and settings.chains > 1 and settings.draws == DRAWS:
        ess = core.parameter_table()[["ess_bulk", "ess_tail"]].fillna(1).min(axis=None)
        wanted = DRAWS * max(2, SAFE_ESS / ess)
        most = min(MOST_LENGTHENING * DRAWS, MAX_WORK / len(core.design.visits))
        rounded = 500 * int(min(wanted + 499, most) // 500)
        settings = replace(settings, draws=max(rounded, DRAWS))
    return settings


def _refuse_oversize(design: Design, correlation: Correlation, settings: Settings) -> None:
    visits = len(design.visits)
    steps = settings.chains * (settings.draws + settings.tune)
    of_draws = steps * (BYTES_PER_DRAW + BYTES_PER_TERM * len(design.terms))
    if of_draws > MAX_BYTES:
        raise DataError(
            f"{settings.chains} x ({settings.draws:,} draws + {settings.tune:,} to tune) would "
            f"need about {of_draws / 1e9:,.0f} GB of memory; the limit is {MAX_BYTES / 1e9:.0f} "
            f"GB. Lower draws, tune or chains: a few thousand draws are nearly always enough."
        )
    kept = len(settings.kept) * settings.chains
    needed = BYTES_PER_SITE * visits + BYTES_PER_VALUE * kept * design.n_obs
    if visits > site_limit(correlation).sites or needed > MAX_BYTES:
        what = "visits to sites" if design.visits.repeated else "sites"
        raise _too_large(f"{visits:,} {what}, keeping {kept:,} draws of the field,", needed)


def site_limit(correlation: Correlation) -> Limit:
    most = MAX_SITES if correlation.nugget != 1 else int(MAX_BYTES / BYTES_PER_SITE)
    return Limit(most, lambda n: _too_large(f"{n:,} sites or more", n * BYTES_PER_SITE))


def _too_large(what: str, needed: float) -> DataError:
    return DataError(
        f"Bayes on {what} would need about {needed / 1e9:.0f} GB of memory; the limits are "
        f"{MAX_SITES:,} sites and {MAX_BYTES / 1e9:.0f} GB. Use qb.fit_ql, or pool the data into "
        f"coarser cells and pass the counts with trials=. Within {MAX_SITES:,} sites, lowering "
        f"field_draws may be enough."
    )
