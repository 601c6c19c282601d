"""The verbs that both fits share."""

from collections.abc import Sequence
from numbers import Real
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes import storage
from qlbayes.data.dataset import Coords, Data
from qlbayes.display import Block, Shown
from qlbayes.errors import DataError, as_seed, check_choice, check_count, warn
from qlbayes.fitting.checks import check_table
from qlbayes.fitting.core import Core, with_limits_in_words
from qlbayes.fitting.covariate import By, Values
from qlbayes.fitting.curves import effect_curves, warned
from qlbayes.fitting.prediction import find_targets
from qlbayes.fitting.reporting import Reporting
from qlbayes.fitting.risks import relative_risks
from qlbayes.fitting.totals import total
from qlbayes.model.families import Family
from qlbayes.model.model import Model
from qlbayes.model.targets import Targets
from qlbayes.model.terms.grouped import Grouped
from qlbayes.model.terms.term import component_name

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure


class Fit(Shown, Reporting):
    """A fitted model. Its ``core`` holds the numbers, for the package's own use."""

    def __init__(self, core: Core) -> None:
        self.core = core

    @property
    def formula(self) -> str:
        """The formula as it was given."""
        return self.core.design.formula.text

    @property
    def n_obs(self) -> int:
        """The number of rows used."""
        return self.core.design.n_obs

    def check(self) -> pd.DataFrame:
        """Check whether the fit can be trusted.

        Returns
        -------
        pandas.DataFrame
            By check: ``passed``, and ``detail`` with the figure and, on a failure, the remedy.

        Examples
        --------
        >>> ql.check().query("not passed").index.tolist()
        ['scale_dependence']
        """
        return check_table(self.core.checks())

    def predict(
        self,
        data: Data | None = None,
        *,
        kind: Literal["local", "population"] = "local",
        coords: Coords = None,
        level: float | None = None,
        draws: int | None = None,
        seed: int | None = None,
        exceeds: float | None = None,
    ) -> xr.Dataset:
        """Predict the probability of the event, or the expected count.

        Parameters
        ----------
        data : xarray.Dataset or pandas.DataFrame, optional
            Coordinates and covariates; no response is needed. By default the fit's own data,
            unobserved cells included.
        kind : {"local", "population"}
            "local" uses the outcomes nearby, and those of the same random levels. "population" is
            the average over all places with those covariates.
        coords : pair of str, optional
            The coordinate columns, if they are not named as in the fit.
        level : float, optional
            Of the intervals. By default the fit's.
        draws : int, optional
            Add ``draws``: so many maps of the mean, each a joint draw of all rows.
        seed : int, optional
            Of the draws. By default a fresh one, which is kept in the result's ``attrs``.
        exceeds : float, optional
            Add ``exceedance``: the probability that the mean is above this value.

        Returns
        -------
        xarray.Dataset
            ``probability`` (for counts, ``expected_count``), ``sd``, ``lower`` and ``upper``,
            laid out like `data` (a frame keeps its row order), and NaN where a covariate is
            missing. They describe the mean, not a new outcome. The attribute ``prediction`` says
            which kind it is. A Bayesian local prediction adds ``field`` and ``field_sd``. A
            coordinate or group column with one of these names gets the suffix ``_coord``.
            ``.qb.plot()`` draws the result.

        Examples
        --------
        >>> ql.predict(kind="population")["probability"].shape
        (24, 24)
        >>> local = ql.predict(exceeds=0.5, draws=100, seed=1)
        >>> local["exceedance"].shape, local["draws"].shape
        ((24, 24), (100, 24, 24))
        """
        check_choice("kind of prediction", kind, ["local", "population"])
        core, design, local = self.core, self.core.design, kind == "local"
        level = core.chosen_level(level)
        if draws is not None:
            check_count("draws", draws)
        if exceeds is not None:
            _check_threshold(design.family, exceeds)
        targets = find_targets(design, data, coords, local=local)
        prediction = core.predict(targets, local, level, exceeds)
        attrs = prediction.attrs | {"kind": "prediction", "prediction": kind, "level": level}
        attrs |= {"event": design.event, "fit": core.kind}
        attrs |= {"scale": design.family.words.scale, "mean_name": design.family.words.mean}
        attrs |= {"rows_without_covariates": len(targets.source.table) - len(targets.rows)}
        if local:
            attrs |= _what_was_known(core.model, targets)
            for labels in design.labels:
                labels.warn_of_new(targets.table)
        elif core.doubt_of_population:
            warn(f'{core.doubt_of_population} For this map, ask for kind="local".')
        if exceeds is not None:
            attrs["exceeds"] = float(exceeds)
        reserved = ["draws", "draw"] if draws else []
        result = targets.source.to_dataset(
            prediction.columns, targets.rows, design.roles.groups, reserved, design.roles.time
        )
        if draws:
            attrs["seed"] = seed = as_seed(seed)
            maps = _drawn_maps(core, targets, local, draws, np.random.default_rng(seed))
            result["draws"] = ("draw", *result["sd"].dims), maps
        return result.assign_attrs(attrs)

    def relative_risks(
        self,
        data: Data | None = None,
        *,
        exceeds: float = 1.0,
        coords: Coords = None,
        level: float | None = None,
    ) -> xr.Dataset:
        """The smoothed risk in each area or row, relative to its offset, as on a disease map.

        It is the local mean over ``exp(offset)``. With the log of the expected count as the
        offset it is a smoothed standardised ratio; with that of the population, it is a rate.

        Parameters
        ----------
        data, coords, level
            As in `predict`. An area of the graph needs no outcome to get a risk.
        exceeds : float
            The relative risk for ``exceedance``, which is the probability of lying above it.

        Returns
        -------
        xarray.Dataset
            ``relative_risk``, ``sd``, ``lower``, ``upper`` and ``exceedance``, with each area's
            name and any polygon. See ``.qb.summary()``, ``.qb.plot()`` and ``.qb.to_geopackage()``.

        Examples
        --------
        >>> sids = qb.datasets.load("sids")
        >>> counties = qb.BYM2(area="county")
        >>> fit = qb.fit_ql(sids.attrs["formula"], sids, family="poisson", correlation=counties)
        >>> fit.relative_risks().qb.summary()["relative_risk"].idxmax()
        'Anson'
        """
        return relative_risks(self.core, data, coords, exceeds, self.core.chosen_level(level))

    def total(
        self,
        new: Data | None = None,
        *,
        weights: Any = None,
        by: str | Sequence[str] | None = None,
        coords: Coords = None,
        level: float | None = None,
        seed: int | None = None,
    ) -> xr.Dataset:
        """The weighted sum of the local means, such as an abundance index or the people at risk.

        Its interval allows for the correlation between rows. It is for the expected total, and
        leaves out the chance variation of the outcomes themselves.

        Parameters
        ----------
        new : xarray.Dataset or pandas.DataFrame, optional
            The rows to sum over, as for `predict`. By default the fit's own data.
        weights : str, number or array, optional
            A column of `new`, or values laid out like it, such as areas or populations. By default
            1. A probability is that of one trial, so for a number of events give the trials.
        by : str or list of str, optional
            Columns of `new`, such as the year or the district: each value gets its own total.
        coords, level
            As in `predict`.
        seed : int, optional
            Of the draws behind the interval. By default a fresh one, which is kept in ``attrs``.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper``, along any `by`. ``.qb.plot()`` draws them.

        Examples
        --------
        >>> ql.total(by="hickory", seed=1)["mean"].values.round()
        array([136., 125.])
        """
        core = self.core
        return total(core, new, weights, by, coords, core.chosen_level(level), as_seed(seed))

    def effects(
        self,
        covariate: str,
        *,
        values: Values = None,
        by: By = None,
        level: float | None = None,
        kind: Literal["population", "local"] = "population",
    ) -> xr.Dataset:
        """The average response along a covariate.

        The covariate is set to one value in every row, and followed through each transform, spline
        and interaction that holds it. The rows' other covariates and offsets stay as they are, and
        their responses are averaged, each row counting by its trials.

        Parameters
        ----------
        covariate : str
            A column that the formula reads: "depth", not "log(depth)".
        values : sequence, optional
            By default a factor's levels, or even steps over a number's range.
        by : str or dict, optional
            A second covariate, with a curve for each level; for a number, for its 10%, 50% and 90%
            quantiles. Choose its values as in ``{"depth": [50, 100]}``.
        level : float, optional
            Of the intervals. By default the fit's.
        kind : {"population", "local"}
            "population" averages over all maps that could have been. "local" keeps the field and
            the random effects as they are on this map, which the data determine far better.

        Returns
        -------
        xarray.Dataset
            ``mean``, ``sd``, ``lower`` and ``upper`` of the probability or the expected count,
            along the covariate and any `by`. ``.qb.plot()`` draws them over the data. If the
            population's level is barely determined, there is a warning, the local average is added
            as ``local_mean`` and so on, and the plot shows that.

        Examples
        --------
        >>> ql.effects("hickory")["mean"].values.round(2)
        array([0.43, 0.36])
        """
        core, level = self.core, self.core.chosen_level(level)
        return warned(effect_curves(covariate, values, by, level, [core], kind))

    def smooth_summary(self) -> pd.DataFrame:
        """The test of each term ``s(z)`` as a whole. `effects` gives its curve.

        Returns
        -------
        pandas.DataFrame
            By term: its effective degrees of freedom ``edf``, which are 1 for a straight line,
            and the ``p`` of Wood's (2013) test that it is flat. For Bayes, that is the posterior's
            tail probability. If z is a term too, as in ``z + s(z)``, both are for the curvature.

        Examples
        --------
        >>> fit = qb.fit_ql("maple ~ hickory + s(col)", woods)
        >>> list(fit.smooth_summary().columns)
        ['edf', 'p']
        """
        core = self.core
        rows = {
            name: [edf, core.joint_p(core.smooth_rows(name))] for name, edf in core.edf().items()
        }
        return pd.DataFrame.from_dict(rows, "index", float, ["edf", "p"]).rename_axis("term")

    def save(self, path: storage.PathLike) -> None:
        """Write the fit and its data as NetCDF, for `qb.load`.

        Parameters
        ----------
        path : path
            A file that is already there is replaced only once the new one is whole.

        Examples
        --------
        >>> ql.save("maple.nc")
        >>> qb.load("maple.nc").n_obs
        576
        """
        storage.write(path, self.core.kind, getattr(self, "seed", None), self.core.stored())

    def summary(self, *, level: float | None = None) -> pd.DataFrame:
        raise NotImplementedError

    def plot(
        self,
        kind: str = "summary",
        *,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        raise NotImplementedError

    def _component_blocks(self) -> list[Block]:
        """Each component's size, for a model with more than the field."""
        model = self.core.model
        if not model.effects and model.design.times is None:
            return []
        level = self.core.level
        heading = (
            f"Components: SD in {model.family.words.scale} with its {100 * level:g}% interval, "
            f"and share of the variance:"
        )
        return [heading, with_limits_in_words(self.core.sizes(level)), *model.notes]

    def _without_smooths(self, by_coefficient: pd.DataFrame) -> pd.DataFrame:
        """A smooth's coefficients mean nothing one by one."""
        return by_coefficient[~self.core.design.in_smooth]

    def _smooth_blocks(self) -> list[Block]:
        if not self.core.model.smooths:
            return []
        heading = "Smooths, with effective degrees of freedom; draw them with effects():"
        return [heading, self.smooth_summary()]


def _check_threshold(family: Family, exceeds: Any) -> None:
    lowest, highest = family.mean_range
    if not (isinstance(exceeds, Real) and lowest < float(exceeds) < highest):
        raise DataError(
            f"exceeds is one value of the {family.words.mean}, so it must be a number between "
            f"{lowest:g} and {highest:g}; got {exceeds!r}."
        )


def _drawn_maps(
    core: Core, targets: Targets, local: bool, count: int, rng: np.random.Generator
) -> np.ndarray:
    """Joint draws of the mean in the data's layout, in a random order."""
    maps = np.full((count, len(targets.source.table)), np.nan)
    positions = iter(rng.permutation(count))
    for batch in core.mean_draws(targets, local, count, rng):
        for means in batch:
            maps[next(positions), targets.rows] = means
    return maps.reshape(count, *targets.source.shape)


def _what_was_known(model: Model, targets: Targets) -> dict[str, Any]:
    """How many rows have a level, or a time, that the fit did not see."""
    counts = {
        f"rows_with_new_{component_name(effect.labels.name)}": int(np.sum(effect.find(targets) < 0))
        for effect in model.effects
        if isinstance(effect, Grouped)
    }
    sentences = [
        f"{count:,} rows have a new or unstated level of {name.removeprefix('rows_with_new_')}, "
        f"and are averaged over its levels; {len(targets.rows) - count:,} use a known level."
        for name, count in counts.items()
    ]
    if (times := model.design.times) is not None:
        future = int(np.sum(targets.steps > times.steps[-1]))
        surveyed = int(np.sum(targets.time >= 0))
        other = len(targets.rows) - future - surveyed
        counts |= {"rows_at_future_times": future, "rows_at_unsurveyed_past_times": other}
        sentences.append(
            f"{surveyed:,} rows are at a surveyed time, {other:,} at another past time and "
            f"{future:,} at a future time. A time that was not surveyed is averaged over good and "
            f"bad times, and keeps only what lasts or carries over of the field."
        )
    return {**counts, "levels_and_times": " ".join(sentences)} if sentences else {}
