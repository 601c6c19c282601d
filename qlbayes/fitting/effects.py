"""Effect curves: the average response when a covariate is set to one value everywhere.

For a value v it is the mean over all trials of ``E(y | x = v, the row's other covariates)``,
which is known as marginal standardisation (Lane and Nelder 1982). The *population* average
integrates the latent terms out. The *local* one leaves them as they are on this map.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import repeat
from typing import Any, ClassVar, NamedTuple, Protocol, TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dates import as_dates, date_labels
from qlbayes.data.rows import writable
from qlbayes.data.spelling import find_levels
from qlbayes.data.values import find_name, label, quote
from qlbayes.errors import DataError, check_choice, unknown, warn
from qlbayes.fitting.latent import Designs, LatentDraws
from qlbayes.model.design import Design
from qlbayes.model.families import Family
from qlbayes.model.families.links import Spread
from qlbayes.model.terms.grouped import RandomSlopes
from qlbayes.model.terms.term import Term

Values: TypeAlias = Sequence[Any] | np.ndarray | None
By: TypeAlias = str | Mapping[str, Values] | None
Setting: TypeAlias = dict[str, Any]  # the value that each of some covariates is given in every row

COLUMNS = ["mean", "sd", "lower", "upper"]
CURVE_POINTS = 41  # enough for a spline to look smooth
FEW_VALUES = 5  # a number with no more values than this is shown at each of them
BY_QUANTILES = (0.1, 0.5, 0.9)
BINS = 10  # of the raw data beneath a curve
ROWS_AT_A_TIME = 100_000  # each evaluation of the formula has a fixed cost
RUG = 200  # marks along the foot of a plot
# A draw's marginal link is nearly straight, so it is computed at this many points and joined by
# lines; and rows that share one of this many bins of the linear predictor are pooled. Each
# changes an average probability by under 1e-4.
GRID = 128
# A level is barely determined if its interval is this wide on the link's scale: a factor of 50 in a
# count or in the odds. The latent terms must be to blame, and not a mere lack of events.
WIDE_LEVEL = np.log(50)
WIDER_THAN_INDEPENDENT = 3


class Averaging(Protocol):
    """What effect curves need of a fit's core."""

    kind: ClassVar[str]

    @property
    def has_latent_terms(self) -> bool: ...

    @property
    def doubt_of_population(self) -> str: ...

    def average_response(self, settings: Sequence[Setting], level: float) -> np.ndarray: ...

    def affordable_draws(self, rows: int) -> int: ...

    def latent_draws(self, count: int, rng: np.random.Generator) -> Iterator[LatentDraws]: ...


def effect_curves(
    design: Design,
    name: str,
    values: Values,
    by: By,
    level: float,
    cores: Sequence[Averaging],
    kind: str = "population",
) -> xr.Dataset:
    """The result of ``effects``, from its arguments. Several fits lie along ``estimator``."""
    check_choice("kind of average", kind, ["population", "local"])
    curves = Curves.of(design, name, values, by)
    lines = list(curves.settings())
    fits = [core.kind for core in cores]

    def averages(local: bool) -> np.ndarray:
        return np.array([_averages(design, core, lines, local, level) for core in cores])

    result = curves.dataset(averages(kind == "local"), fits, level).assign_attrs(average=kind)
    doubts = [core.doubt_of_population for core in cores] if kind == "population" else []
    if any(doubts):
        local = curves.dataset(averages(True), fits, level)
        result = result.assign({f"local_{name}": local[name] for name in COLUMNS})
        result.attrs["doubt"] = next(filter(None, doubts))
    return result


def warned(curves: xr.Dataset) -> xr.Dataset:
    """The same, after a warning if the population's level is in doubt."""
    if "doubt" in curves.attrs:
        warn(
            f"{curves.attrs['doubt']} The average over this map is better known: ask for "
            f'kind="local". It is added here as local_mean, and the plot shows it.'
        )
    return curves


def doubt_of_population(design: Design, core: Averaging) -> str:
    """Two sentences if a fit barely determines the population's level, or else an empty string."""
    family = design.family
    lower, upper = core.average_response([{}], 0.95)[0, 2:]
    with np.errstate(divide="ignore"):
        width = np.ptp(family.eta(np.array([lower, upper])))
    observed = family.eta(design.y.sum() / design.trials.sum())
    information = design.trials.sum() * family.working_weights(observed) ** 2
    if_independent = 2 * 1.96 / np.sqrt(information)
    if width <= max(WIDE_LEVEL * family.unit, WIDER_THAN_INDEPENDENT * if_independent):
        return ""
    return (
        f"The population's average {family.words.mean} is barely determined: its 95% interval is "
        f"{lower:.3g} to {upper:.3g}. It is an average over all maps that could have been, and "
        f"these data hold too few independent patches or levels."
    )


def _averages(
    design: Design, core: Averaging, lines: list[list[Setting]], local: bool, level: float
) -> list[np.ndarray]:
    """For each curve, the `COLUMNS` as (setting, column)."""
    if local and core.has_latent_terms:
        return [summarise_curve(draws, level) for draws in local_average_draws(design, core, lines)]
    return [core.average_response(line, level) for line in lines]


class Rows(NamedTuple):
    """The fit's rows under one setting."""

    X: np.ndarray
    offset: np.ndarray


def rows_under(design: Design, settings: Sequence[Setting]) -> Iterator[Rows]:
    """The model matrix for each setting, through the fit's own transforms, splines and levels."""
    step = max(ROWS_AT_A_TIME // design.n_obs, 1)
    for start in range(0, len(settings), step):
        batch = settings[start : start + step]
        table = pd.concat([design.table.assign(**setting) for setting in batch], ignore_index=True)
        X, offset = design.encode(table, partial(_first_faulty, batch))
        yield from map(Rows, np.split(X, len(batch)), np.split(offset, len(batch)))


def designs_under(design: Design, terms: Sequence[Term], settings: Sequence[Setting]) -> Designs:
    """Each term's design for the fit's rows; with random slopes, under each setting in turn."""
    if not design.formula.slopes:
        return {term.name: term.Z for term in terms}
    rows = np.tile(np.arange(design.n_obs), len(settings))
    designs = {term.name: term.Z.at(rows) for term in terms}
    table = pd.concat([design.table.assign(**setting) for setting in settings], ignore_index=True)
    for term in terms:
        if isinstance(term, RandomSlopes):
            columns = term.columns_of(table, partial(_first_faulty, settings))
            designs[term.name] = designs[term.name]._replace(columns=columns)
    return designs


def _first_faulty(settings: Sequence[Setting], faulty: np.ndarray) -> str:
    """In words, the first setting with a fault, from a mask of all their rows."""
    setting = settings[int(faulty.reshape(len(settings), -1).any(axis=1).argmax())]
    return ", ".join(f"{name} = {label(value)}" for name, value in setting.items())


def row_weights(design: Design) -> np.ndarray:
    """Each row's share of the trials, so that it cannot matter how trials are put into rows."""
    return design.trials / design.trials.sum()


class Average(NamedTuple):
    """An average response at estimated coefficients, and its derivative in each."""

    value: float
    gradient: np.ndarray


def average_at(design: Design, rows: Rows, beta: np.ndarray) -> Average:
    """The average response under marginal coefficients `beta`."""
    eta = rows.X @ beta + rows.offset
    weights = row_weights(design)
    return Average(weights @ design.family.mean(eta), (weights * design.family.slope(eta)) @ rows.X)


def average_draws(
    design: Design,
    settings: Sequence[Rows],
    beta: np.ndarray,
    sd: Iterable[Spread],
    latent: Iterable[Spread] | None = None,
) -> np.ndarray:
    """The average response as (draw, setting), for draws of the conditional coefficients.

    Each draw has the `sd` of the terms that are integrated out, and the sum of those that are
    kept as `latent`. Each is a number, or has the shape (1, row) or (setting, row).
    """
    X = np.stack([rows.X for rows in settings])
    offset = np.stack([rows.offset for rows in settings])
    weights = row_weights(design)
    # Without an interaction, a change of setting moves every row's linear predictor alike.
    moves = X[:, 0] - X[0, 0]
    alike = np.allclose(X - X[0], moves[:, None], rtol=1e-9, atol=0) and (offset == offset[0]).all()
    result = np.empty((len(beta), len(settings)))
    kept_by_draw = repeat(0.0) if latent is None else latent
    for k, (coefficients, spread, kept) in enumerate(zip(beta, sd, kept_by_draw)):
        if alike and np.ndim(spread) == 0 and np.size(kept) <= design.n_obs:
            first, shares = _pooled(X[0] @ coefficients + offset[0] + np.ravel(kept), weights)
            eta = first + (moves @ coefficients)[:, None]
        else:
            eta = X @ coefficients + offset + kept
            shares = weights
        result[k] = _marginal_mean(design.family, eta, spread) @ shares
    return result


def local_average_draws(
    design: Design, core: Averaging, lines: Sequence[Sequence[Setting]]
) -> list[np.ndarray]:
    """For each list of settings, the average over this map as (draw, setting)."""
    rng = np.random.default_rng(0)  # so that a fit has one curve
    sets = core.latent_draws(core.affordable_draws(design.n_obs), rng)
    settings = [setting for line in lines for setting in line]
    rows = list(rows_under(design, settings))
    designs: Designs = {}
    averages = []
    for draws in sets:
        designs = designs or designs_under(design, draws.terms, settings)
        for batch in draws.batches(design.n_obs * (len(settings) if design.formula.slopes else 1)):
            latent = None
            if designs:
                latent = batch.at_fitted(designs).reshape(len(batch), -1, design.n_obs)
            averages.append(average_draws(design, rows, batch.beta, repeat(0.0), latent))
    return np.split(np.vstack(averages), len(lines), axis=1)


def _pooled(eta: np.ndarray, weights: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The mean of `eta` in each of `GRID` equal bins that holds any, and the bin's weight."""
    bins = ((eta - eta.min()) * (GRID / (np.ptp(eta) or 1))).astype(int)
    shares = np.bincount(bins, weights)
    used = shares > 0
    return np.bincount(bins, weights * eta)[used] / shares[used], shares[used]


def _marginal_mean(family: Family, eta: np.ndarray, sd: Spread) -> np.ndarray:
    """``E mean(eta + sd * Z)`` for a standard normal Z."""
    if np.ndim(sd) > 0:
        return family.mean(family.marginal(*np.broadcast_arrays(eta, sd)))
    if sd == 0:
        return family.mean(eta)
    if eta.size <= GRID:
        return family.mean(family.marginal(eta, sd))
    grid = np.linspace(eta.min(), eta.max(), GRID)
    return family.mean(np.interp(eta, grid, family.marginal(grid, sd)))


def delta_method_curve(
    design: Design, settings: Sequence[Setting], inference: Any, level: float
) -> np.ndarray:
    """QL's `COLUMNS` as (setting, column). Intervals are symmetric on the link's scale."""
    averages = [average_at(design, rows, inference.beta) for rows in rows_under(design, settings)]
    mean = np.array([average.value for average in averages])
    gradients = np.array([average.gradient for average in averages])
    family = design.family
    eta = family.eta(mean)
    half = inference.half_width(gradients, level) / family.slope(eta)
    ends = family.mean(eta - half), family.mean(eta + half)
    return np.column_stack([mean, inference.se(gradients), *ends])


def summarise_curve(draws: np.ndarray, level: float) -> np.ndarray:
    """The `COLUMNS` as (setting, column), from averages as (draw, setting)."""
    ends = np.quantile(draws, [(1 - level) / 2, (1 + level) / 2], axis=0)
    return np.column_stack([draws.mean(axis=0), draws.std(axis=0, ddof=1), *ends])


@dataclass(frozen=True)
class Covariate:
    """A column that the formula reads."""

    name: str
    column: pd.Series
    is_factor: bool
    is_trend: bool = False  # dates in days()

    @classmethod
    def find(cls, design: Design, name: str) -> "Covariate":
        """The covariate that the user named."""
        names = design.formula.covariates
        if not names:
            raise DataError("The formula has no covariate, so there is no effect to show.")
        try:
            name = find_name(str(name).strip("`"), names)
        except DataError:
            raise unknown("covariate", name, names) from None
        column = design.covariates[name]
        is_factor = name in design.formula.factors or column.dtype.kind not in "iuf"
        is_trend = name in design.formula.trends
        return cls(name, column, is_factor or is_trend, is_trend)

    @property
    def distinct(self) -> list[Any]:
        """Its levels, or its distinct values in order."""
        values = self.column.drop_duplicates()
        return values.sort_values(key=self._dates if self.is_trend else None).tolist()

    @property
    def discrete(self) -> bool:
        """Whether nothing lies between its values."""
        return self.is_factor or self.column.nunique() <= 2

    def checked(self, values: Any) -> list[Any]:
        """The user's values, as the column holds them."""
        if np.asarray(values, dtype=None if hasattr(values, "dtype") else object).dtype.kind == "M":
            values = pd.to_datetime(np.ravel(values))  # as objects they would be nanoseconds
        values = np.atleast_1d(np.asarray(values, dtype=object))
        if values.ndim > 1 or not len(values):
            raise DataError(f"Give the values of {self.name!r} as a list of at least one.")
        if self.is_factor:
            levels = self.distinct
            cells = pd.Series(values.tolist(), name=self.name)
            found = find_levels(cells, pd.Series(levels))
            others = self._other_dates(cells[found < 0]) if self.is_trend else {}
            if (found < 0).any() and not others:
                raise unknown(
                    f"level of {self.name} named", values[found < 0][0], map(label, levels)
                )
            return [
                others[k] if position < 0 else levels[position] for k, position in enumerate(found)
            ]
        numbers = pd.to_numeric(values, errors="coerce").astype(float)
        if not np.isfinite(numbers).all():
            bad = quote(values[~np.isfinite(numbers)])
            raise DataError(f"{self.name!r} is a number, so its values must be too; got {bad}.")
        low, high = self.column.min(), self.column.max()
        if numbers.min() < low or numbers.max() > high:
            warn(
                f"The data have {self.name} from {low:.4g} to {high:.4g}. Beyond that the effect "
                f"is an extrapolation."
            )
        return numbers.tolist()

    def _dates(self, cells: pd.Series) -> pd.Series:
        return as_dates(cells, self.name, lambda _: "the values given", like=self.column)

    def _other_dates(self, cells: pd.Series) -> dict[int, str]:
        """Dates on which there was no survey, as text, by their position."""
        dates, fitted = self._dates(cells), self._dates(self.column)
        if dates.isna().any():
            raise DataError(f"A value of {self.name!r} is missing. Give dates such as 2024-05-31.")
        if not dates.between(fitted.min(), fitted.max()).all():
            warn(
                f"The data have {self.name} from {fitted.min():%Y-%m-%d} to "
                f"{fitted.max():%Y-%m-%d}. Beyond that the effect is an extrapolation."
            )
        return date_labels(dates).to_dict()

    def curve_values(self) -> list[Any]:
        """Where a curve is computed by default."""
        if self.discrete:
            return self.distinct
        return np.linspace(self.column.min(), self.column.max(), CURVE_POINTS).tolist()

    def typical_values(self) -> list[Any]:
        """The values that get a curve each by default."""
        if self.is_factor or self.column.nunique() <= FEW_VALUES:
            return self.distinct
        return np.unique(np.quantile(self.column, BY_QUANTILES, method="inverted_cdf")).tolist()

    def dimension(self) -> str:
        """Its name in the result, where some names are taken."""
        name = writable(self.name)
        return f"{name}_coord" if name in (*COLUMNS, "estimator") else name


@dataclass(frozen=True)
class Curves:
    """A checked request for effect curves: along one covariate, for each value of another."""

    design: Design
    along: Covariate
    values: list[Any]
    by: Covariate | None
    strata: list[Any]  # the values of `by`

    @classmethod
    def of(cls, design: Design, name: str, values: Values, by: By) -> "Curves":
        """From the arguments of ``effects``."""
        along = Covariate.find(design, name)
        points = along.curve_values() if values is None else along.checked(values)
        if by is None:
            return cls(design, along, points, None, [None])
        wanted = {by: None} if isinstance(by, str) else by
        if not isinstance(wanted, Mapping) or len(wanted) != 1:
            raise DataError('by takes one covariate, as "soil", or with values, as {"z": [0, 1]}.')
        ((other_name, given),) = wanted.items()
        other = Covariate.find(design, other_name)
        if other.name == along.name:
            raise DataError(f"by must name another covariate than {along.name!r}.")
        strata = other.typical_values() if given is None else other.checked(given)
        return cls(design, along, points, other, strata)

    def settings(self) -> Iterator[list[Setting]]:
        """For each curve, the setting at each of its points."""
        for stratum in self.strata:
            fixed = {self.by.name: stratum} if self.by else {}
            yield [{self.along.name: value, **fixed} for value in self.values]

    def dataset(self, numbers: np.ndarray, fits: list[str], level: float) -> xr.Dataset:
        """The result, from `numbers` as (fit, curve, setting, column)."""
        along = self.along.dimension()
        variable = self.design.data[find_name(self.along.name, self.design.data.variables)]
        units = {"units": variable.attrs["units"]} if "units" in variable.attrs else {}
        coords: dict[str, Any] = {"estimator": fits}
        attrs = {"kind": "effects", "fit": fits[0], "level": level, "along": along}
        if self.by:
            coords[self.by.dimension()] = self.strata
            attrs["by"] = self.by.dimension()
        else:
            numbers = numbers[:, 0]
        coords[along] = (along, self.values, units)
        columns = {name: (list(coords), numbers[..., k]) for k, name in enumerate(COLUMNS)}
        attrs |= {"event": self.design.event, "mean_name": self.design.family.words.mean}
        attrs["discrete"] = int(self._at_levels())  # NetCDF has no booleans
        result = xr.Dataset(columns, coords, attrs | self._raw_data())
        return result if len(fits) > 1 else result.isel(estimator=0, drop=True)

    def _at_levels(self) -> bool:
        along = self.along
        return along.is_factor or (along.discrete and set(self.values) <= set(along.distinct))

    def _raw_data(self) -> dict[str, Any]:
        """For the plot: the observed mean in bins of the covariate, and a rug of its values."""
        design = self.design
        x = self.along.column
        exposure = design.family.exposure(design.trials, design.offset)
        rows = pd.DataFrame({"y": design.y, "exposure": exposure, "by": self._stratum_of_rows()})
        if self._at_levels():
            as_given = {value: str(value) for value in self.values}
            rows["at"] = rows["bin"] = x.astype(object).map(as_given).to_numpy()
            rug = {}
        else:
            rows["at"] = x.to_numpy(float)
            bins = max(3, BINS // len(self.strata))
            rows["bin"] = np.ceil(bins * rows.groupby("by")["at"].rank(pct=True))
            rug = {"rug": np.unique(np.quantile(x, np.linspace(0, 1, RUG), method="inverted_cdf"))}
        groups = rows.groupby(["by", "bin"])
        at = groups["at"].first() if self._at_levels() else groups["at"].mean()
        return rug | {
            "observed_at": at.tolist(),
            "observed_mean": (groups["y"].sum() / groups["exposure"].sum()).to_numpy(),
            "observed_rows": groups.size().to_numpy(),
            "observed_by": at.index.get_level_values("by").tolist(),
        }

    def _stratum_of_rows(self) -> Any:
        """The curve that each row is drawn with: that of its level, or of the nearest value."""
        if self.by is None:
            return "all"
        names = [str(stratum) for stratum in self.strata]
        if self.by.is_factor:
            return self.by.column.astype(object).map(dict(zip(self.strata, names))).to_numpy()
        gaps = np.abs(self.by.column.to_numpy(float)[:, None] - self.strata)
        return np.array(names)[gaps.argmin(axis=1)]
