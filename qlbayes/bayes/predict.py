"""What follows from the draws: predictions."""

from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.bayes.draws import Draws, effect_name
from qlbayes.fitting.core import Prediction
from qlbayes.model.parameters import LOGIT
from qlbayes.model.targets import Targets
from qlbayes.spatial.kriging import Points, krige

CHUNK_VALUES = 4_000_000  # rows times draws at a time, so that memory is not draws times cells
HALVINGS = 5  # of the draws, into 32 sets that each share their kriging weights
SMALL_NUGGET = 0.05  # nuggets well below this give much the same kriging weights
GOLDEN_RATIO = (np.sqrt(5) - 1) / 2  # its multiples fill the unit interval most evenly


class Normal(NamedTuple):
    """What a draw says of a component at some rows. Both arrays are (draw, row)."""

    mean: np.ndarray
    variance: np.ndarray  # 0 where the fit has the value itself

    def values(self) -> np.ndarray:
        """One value a draw. Normal quantiles, scattered, stand in for random numbers."""
        count = len(self.mean)
        order = np.argsort(np.arange(count) * GOLDEN_RATIO % 1)
        return self.mean + np.sqrt(self.variance) * special.ndtri((order[:, None] + 0.5) / count)


def predict_population(draws: Draws, targets: Targets, level: float) -> Prediction:
    """The mean response with every component integrated out."""
    parts = [
        _summarise(draws, draws.population(targets, rows), level)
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
        mean = draws.beta @ targets.X[rows].T + targets.offset[rows]
        variance = np.zeros_like(mean)
        for effect, codes in zip(draws.model.effects, levels):
            part = _by_level(
                draws.latent[effect_name(effect)], draws.variances[effect.name], codes[rows]
            )
            mean += part.mean
            variance += part.variance
        about_field = {}
        if draws.field is not None:
            part = _field_at(draws, draws.field, targets, rows)
            mean += part.mean
            variance += part.variance
            field = part.values()
            about_field = {"field": field.mean(axis=0), "field_sd": field.std(axis=0)}
        response = draws.model.family.mean(Normal(mean, variance).values())
        parts.append(_summarise(draws, response, level) | about_field)
    included = ["the posterior field"] if draws.field is not None else []
    if draws.model.effects:
        included.append(f"the effects ({', '.join(effect.name for effect in draws.model.effects)})")
    description = f"the local value, which includes {' and '.join(included)}"
    return Prediction(_joined(parts), {"description": description})


def _by_level(fitted: np.ndarray, variance: np.ndarray, codes: np.ndarray) -> Normal:
    """A known level has its `fitted` value. A new one, coded -1, has the component's variance."""
    known = codes >= 0
    return Normal(np.where(known, fitted[:, codes].astype(float), 0), np.outer(variance, ~known))


def _field_at(draws: Draws, fitted: np.ndarray, targets: Targets, rows: slice) -> Normal:
    """The field with the site's noise: as `fitted` where it was visited, and elsewhere kriged."""
    variance = draws.parameters["field_sd"] ** 2
    if draws.model.field is None:
        return _by_level(fitted, variance, targets.site[rows])
    field = _by_level(fitted, variance, targets.visit[rows])
    new = np.flatnonzero(targets.visit[rows] < 0)
    points = Points(targets.xy[rows][new], targets.group[rows][new], targets.steps[rows][new])
    for some in _alike(draws) if len(new) else []:
        mean, share_left = _conditional(draws, some, fitted[some], points, targets.site[rows][new])
        field.mean[np.ix_(some, new)] = mean
        field.variance[np.ix_(some, new)] *= share_left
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
        keys.append(values if parameter.scale is LOGIT else parameter.scale.unconstrain(values))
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
