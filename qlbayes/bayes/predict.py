"""What follows from the draws: predictions."""

from collections.abc import Iterator, Sequence

import numpy as np
from scipy import special

from qlbayes.bayes.draws import Draws, effect_name
from qlbayes.errors import warn
from qlbayes.fitting import effects
from qlbayes.fitting.core import Prediction
from qlbayes.fitting.effects import Setting
from qlbayes.fitting.latent import EffectDraws, FieldDraws, LatentDraws, Normal, chunks
from qlbayes.linalg.priors import BlockPrior
from qlbayes.model.families import Family
from qlbayes.model.parameters import LOGIT
from qlbayes.model.targets import Targets
from qlbayes.model.terms.term import FIELD, SITE_NOISE, Term

HALVINGS = 5  # of the draws, into 32 sets that each share their kriging weights
MOST_SIMULATED = 4_000_000  # sets times rows for which joint draws are prepared: about a minute
SMALL_NUGGET = 0.05  # nuggets well below this give much the same kriging weights
UNEVEN_DRAWS = 500  # for a curve whose rows each need an integral of their own
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # its multiples fill the unit interval most evenly


def population(draws: Draws, targets: Targets, level: float, exceeds: float | None) -> Prediction:
    """The mean response with every component integrated out."""
    parts = [
        _summarise(draws.model.family, draws.population(targets, rows), level, exceeds)
        for rows in chunks(len(targets.rows), len(draws))
    ]
    description = "the population average, which ignores the neighbours"
    return Prediction(_joined(parts), {"description": description})


def population_draws(
    draws: Draws, targets: Targets, count: int, rng: np.random.Generator
) -> Iterator[np.ndarray]:
    chosen = _choose(len(draws), count, rng, "draws")
    for some in chunks(count, len(targets.rows)):
        yield _take(draws, chosen[some]).population(targets)


def average_draws(draws: Draws, settings: Sequence[Setting]) -> np.ndarray:
    """The population's average response, as (draw, setting)."""
    model = draws.model
    rows = list(effects.rows_under(model.design, settings))
    if draws.rows_share_sd:
        return effects.average_draws(model.design, rows, draws.beta, draws.sd)
    draws = _take(draws, np.arange(0, len(draws), max(len(draws) // UNEVEN_DRAWS, 1)))
    designs = effects.designs_under(model.design, model.terms, settings)
    by_setting = (
        draws.row_sd(designs, [draw]).reshape(-1, model.design.n_obs) for draw in range(len(draws))
    )
    return effects.average_draws(model.design, rows, draws.beta, by_setting)


def local(draws: Draws, targets: Targets, level: float, exceeds: float | None) -> Prediction:
    """The mean response given the field and the effects, which `draws` must hold."""
    model = draws.model
    alike = _alike(draws, HALVINGS)
    sets = [_latent(draws, some) for some in alike]
    in_order = np.argsort(np.concatenate(alike))
    designs = {term.name: term.Z_at(targets) for term in sets[0].terms}

    def values(by_set: list[Normal]) -> np.ndarray:
        """One value a draw. Normal quantiles, scattered, stand in for random numbers."""
        mean, variance = (np.concatenate(part)[in_order] for part in zip(*by_set))
        rank = np.argsort(np.arange(len(draws)) * GOLDEN_RATIO % 1)
        return mean + np.sqrt(variance) * special.ndtri((rank[:, None] + 0.5) / len(draws))

    parts = []
    for rows in chunks(len(targets.rows), len(draws)):
        given = [latent.given(targets, designs, rows) for latent in sets]
        eta = values([eta for eta, _ in given]) + targets.offset[rows]
        parts.append(_summarise(model.family, model.family.mean(eta), level, exceeds))
        if draws.field is not None:
            field = values([_sum_of(terms, FIELD, SITE_NOISE) for _, terms in given])
            parts[-1] |= {"field": field.mean(axis=0), "field_sd": field.std(axis=0)}
    included = ["the posterior field"] if draws.field is not None else []
    if model.effects:
        included.append(f"the effects ({', '.join(effect.name for effect in model.effects)})")
    description = f"the local value, which includes {' and '.join(included)}"
    return Prediction(_joined(parts), {"description": description})


def latent_draws(
    draws: Draws, count: int, rng: np.random.Generator, rows: int
) -> Iterator[LatentDraws]:
    """So many of the draws, in as many sets as can be afforded for so many new rows."""
    draws = _take(draws, _choose(len(draws), count, rng, "field_draws"))
    halvings = int(np.clip(np.log2(MOST_SIMULATED / max(rows, 1)), 0, HALVINGS))
    return (_latent(draws, some) for some in _alike(draws, halvings))


def _latent(draws: Draws, some: np.ndarray) -> LatentDraws:
    """Some draws, with the field's correlation at values that are typical of them."""
    model = draws.model
    priors = [model.priors(draws.values(draw)) for draw in some]

    def effect(term: Term, values: np.ndarray) -> EffectDraws:
        blocks = [of_draw[term.name] for of_draw in priors]
        factor = np.array([block.factor for block in blocks if isinstance(block, BlockPrior)])
        return EffectDraws(term, values[some].reshape(len(some), term.count, -1), factor)

    parts = [effect(term, draws.latent[effect_name(term)]) for term in model.effects]
    if draws.field is None:
        return LatentDraws(draws.beta[some], parts, None)
    if model.field is None:  # the record of the field then holds only the site noise
        return LatentDraws(draws.beta[some], [effect(model.site_noise, draws.field), *parts], None)

    typical = draws.values(some)
    variances = model.latent_variances({**typical, "field_sd": 1.0})
    values, sd = draws.field[some].astype(float), draws.parameters["field_sd"][some]
    site_noise = draws.latent.get(effect_name(model.site_noise))
    if site_noise is not None:  # it lasts, so at a known site it is known at every time
        parts.insert(0, effect(model.site_noise, site_noise))
        values -= site_noise[some][:, model.design.visits.site]
        sd, variances[FIELD] = np.sqrt(draws.variances[FIELD][some]), 1.0
    field = FieldDraws(model.field, values, sd, model.field.prior(variances, typical))
    return LatentDraws(draws.beta[some], parts, field)


def _alike(draws: Draws, halvings: int) -> list[np.ndarray]:
    """Sets of draws with similar correlations. Each set is halved where it varies most."""
    keys = []
    if draws.model.field is not None:
        for parameter in draws.model.field.parameters:
            values = draws.parameters[parameter.name]
            keys.append(values if parameter.scale is LOGIT else parameter.scale.unconstrain(values))
        if "nugget" in draws.parameters:
            keys.append(np.log(draws.parameters["nugget"] + SMALL_NUGGET))
    sets = [np.arange(len(draws))]
    for _ in range(halvings if keys else 0):
        halves = []
        for some in sets:
            widest = max((key[some] for key in keys), key=np.std)
            halves += np.array_split(some[np.argsort(widest, kind="stable")], 2)
        sets = [half for half in halves if len(half)]
    return sets


def _choose(stored: int, count: int, rng: np.random.Generator, option: str) -> np.ndarray:
    if count > stored:
        warn(
            f"The fit keeps {stored:,} draws, so some are used again to give {count:,}. For "
            f"distinct ones, refit with a larger {option}=."
        )
    return np.resize(rng.permutation(stored), count)


def _take(draws: Draws, which: np.ndarray) -> Draws:
    parameters = {name: values[which] for name, values in draws.parameters.items()}
    latent = {name: values[which] for name, values in draws.latent.items()}
    return Draws(draws.model, draws.beta[which], parameters, latent)


def _sum_of(terms: dict[str, Normal], *names: str) -> Normal:
    return Normal(*np.sum([terms[name] for name in names if name in terms], axis=0))


def _summarise(
    family: Family, means: np.ndarray, level: float, exceeds: float | None
) -> dict[str, np.ndarray]:
    """The columns of a prediction, from the mean response as (draw, row)."""
    lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2], axis=0)
    columns = {family.words.mean_column: means.mean(axis=0), "sd": means.std(axis=0)}
    columns |= {"lower": lower, "upper": upper}
    return columns if exceeds is None else columns | {"exceedance": (means > exceeds).mean(axis=0)}


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
