"""What follows from the draws: predictions, and the correlation of the outcomes."""

import numpy as np
from scipy import special

from qlbayes.bayes.draws import Draws, effect_name
from qlbayes.fitting.core import Prediction
from qlbayes.model.parameters import LOGIT
from qlbayes.model.targets import Targets
from qlbayes.spatial.kriging import Points, krige

CHUNK_VALUES = 8_000_000  # rows times draws at a time, so that memory is not draws times cells
HALVINGS = 5  # of the draws, into 32 sets that each share their kriging weights
SMALL_NUGGET = 0.05  # nuggets well below this give much the same kriging weights
# Multiples of these fill the unit interval evenly, and independently of each other.
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2
SILVER_RATIO = np.sqrt(2) - 1


def predict_population(draws: Draws, targets: Targets, level: float) -> Prediction:
    """The mean response with every component integrated out."""
    parts = [
        _summarise(draws, draws.population(targets.X[rows], targets.offset[rows]), level)
        for rows in _chunks(draws, targets)
    ]
    description = "the population average, which ignores the neighbours"
    return Prediction(_joined(parts), {"description": description})


def predict_local(draws: Draws, targets: Targets, level: float) -> Prediction:
    """The mean response given the field and the effects, which `draws` must hold.

    Its distribution is right for one row at a time, not for several jointly.
    """
    levels = [effect.find(targets) for effect in draws.model.effects]
    parts = []
    for rows in _chunks(draws, targets):
        eta = draws.beta @ targets.X[rows].T + targets.offset[rows]
        eta += _effects_at(draws, [codes[rows] for codes in levels])
        about_field = {}
        if draws.field is not None:
            field = _field_at(draws, draws.field, targets, rows)
            eta += field
            about_field = {"field": field.mean(axis=0), "field_sd": field.std(axis=0)}
        parts.append(_summarise(draws, draws.model.family.mean(eta), level) | about_field)
    included = ["the posterior field"] if draws.field is not None else []
    included += [f"the effect of {effect.name}" for effect in draws.model.effects]
    description = f"the local value, which includes {' and '.join(included)}"
    return Prediction(_joined(parts), {"description": description})


def _effects_at(draws: Draws, levels: list[np.ndarray]) -> np.ndarray | float:
    """The sum of the effects, as (draw, row). A new level, -1, gets a fresh normal value."""
    if not levels:
        return 0.0
    total = np.zeros((len(draws), len(levels[0])))
    unseen_variance = np.zeros_like(total)
    for effect, codes in zip(draws.model.effects, levels):
        total += np.where(codes >= 0, draws.latent[effect_name(effect)][:, codes], 0)
        unseen_variance += np.outer(draws.variances[effect.name], codes < 0)
    return total + np.sqrt(unseen_variance) * _even_normals(len(draws), SILVER_RATIO)[:, None]


def _field_at(draws: Draws, fitted: np.ndarray, targets: Targets, rows: slice) -> np.ndarray:
    """The field with the site's noise, as (draw, row): as `fitted`, or else kriged."""
    known = (targets.site if draws.model.field is None else targets.visit)[rows]
    field = fitted[:, known].astype(float)
    new = np.flatnonzero(known < 0)
    if not len(new):
        return field
    spread = draws.parameters["field_sd"] * _even_normals(len(draws), GOLDEN_RATIO)
    if draws.model.field is None:
        field[:, new] = spread[:, None]
        return field
    points = Points(targets.xy[rows][new], targets.group[rows][new], targets.steps[rows][new])
    for some in _alike(draws):
        mean, share_left = _conditional(draws, some, fitted[some], points, targets.site[rows][new])
        field[np.ix_(some, new)] = mean + np.outer(spread[some], np.sqrt(share_left))
    return field


def _conditional(
    draws: Draws, some: np.ndarray, fitted: np.ndarray, points: Points, site: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Given `some` draws of the field: its mean at the points, and its share of variance left."""
    model = draws.model
    assert model.field is not None
    visits = model.design.visits
    values = draws.values(some)
    kernel = model.field.kernel(values)
    nugget = values["nugget"] if model.fixed_nugget is None else model.fixed_nugget
    site_noise = draws.latent.get(effect_name(model.site_noise))
    if site_noise is None:  # there is none, or each site was visited once
        kriged = krige(visits, kernel, 1 - nugget, np.full(len(visits), nugget), fitted.T, points)
        return kriged.mean.T, kriged.variance + nugget
    # The noise of a site lasts, so at a known site it is known at every time.
    smooth = fitted - site_noise[some][:, visits.site]
    kriged = krige(visits, kernel, 1 - nugget, np.zeros(len(visits)), smooth.T, points)
    mean = kriged.mean.T + np.where(site >= 0, site_noise[some][:, site], 0)
    return mean, kriged.variance + nugget * (site < 0)


def _alike(draws: Draws) -> list[np.ndarray]:
    """Sets of draws with similar correlations. Each set is halved where it varies most."""
    assert draws.model.field is not None
    keys = []
    for parameter in draws.model.field.parameters:
        values = draws.parameters[parameter.name]
        keys.append(values if parameter.scale is LOGIT else parameter.scale.free(values))
    if "nugget" in draws.parameters:
        keys.append(np.log(draws.parameters["nugget"] + SMALL_NUGGET))
    sets = [np.arange(len(draws))]
    for _ in range(HALVINGS if keys else 0):
        halves = []
        for some in sets:
            widest = max((key[some] for key in keys), key=np.std)
            halves += np.array_split(some[np.argsort(widest, kind="stable")], 2)
        sets = [half for half in halves if len(half)]
    return sets


def _even_normals(count: int, ratio: float) -> np.ndarray:
    """Normal quantiles in a scattered order. They stand in for random numbers, and need no seed."""
    return special.ndtri(_midpoints(count))[np.argsort(np.arange(count) * ratio % 1)]


def _midpoints(count: int) -> np.ndarray:
    """Of this many equal parts of the unit interval."""
    return (np.arange(count) + 0.5) / count


def _chunks(draws: Draws, targets: Targets) -> list[slice]:
    size = max(CHUNK_VALUES // len(draws), 1)
    return [slice(start, start + size) for start in range(0, len(targets.rows), size)]


def _summarise(draws: Draws, means: np.ndarray, level: float) -> dict[str, np.ndarray]:
    """The columns of a prediction, from the mean response as (draw, row)."""
    lower, upper = np.quantile(means, [(1 - level) / 2, (1 + level) / 2], axis=0)
    name = draws.model.family.words.mean_column
    return {name: means.mean(axis=0), "sd": means.std(axis=0), "lower": lower, "upper": upper}


def _joined(parts: list[dict[str, np.ndarray]]) -> dict[str, np.ndarray]:
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]}
