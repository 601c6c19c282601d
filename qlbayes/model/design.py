"""The one validated design that both fits use."""

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.coordinates import Coords, declared_degrees
from qlbayes.data.dataset import Data
from qlbayes.data.polygons import polygon_name
from qlbayes.data.rows import Rows
from qlbayes.data.sites import Projection, Sites, area_sites, find_sites
from qlbayes.data.size_guard import Limit
from qlbayes.data.values import Locate, as_numbers
from qlbayes.data.visits import Visits
from qlbayes.errors import DataError, silenced
from qlbayes.formula.covariates import read_covariates, read_like
from qlbayes.formula.matrix import Encoding
from qlbayes.formula.parse import Formula
from qlbayes.formula.smooths import LINEAR
from qlbayes.model.basis import Basis, centre_of, find_basis, typical_steps
from qlbayes.model.broad import BroadParts, smoother_of
from qlbayes.model.families import Family, find_family
from qlbayes.model.families.base import Outcome
from qlbayes.model.labels import Coded, Labels, code_labels
from qlbayes.model.roles import Roles
from qlbayes.model.survey import Survey, used_columns
from qlbayes.model.times import Times

WIDEST_OFFSET = 100  # between two rows; no logarithms of real efforts are so far apart


@dataclass(frozen=True, eq=False, repr=False)
class Design:
    """Complete rows, sorted by site and time so that the user's row order cannot matter."""

    formula: Formula
    roles: Roles
    family: Family
    source: Rows  # every row of the columns that are used
    rows: np.ndarray  # the positions in `source` of the rows below
    y: np.ndarray  # events
    trials: np.ndarray
    offset: np.ndarray
    X: np.ndarray
    site: np.ndarray  # each row's site
    sites: Sites
    basis: Basis
    labels: tuple[Labels, ...]  # of each grouping of the random effects
    times: Times | None
    terms: list[str]
    encoding: Encoding
    slope_encodings: tuple[Encoding, ...]  # of each of the formula's random slopes
    broad: BroadParts
    event: str
    group_names: list[str]
    projection: Projection | None
    left_out: dict[str, int]  # for each cause, the rows that have it
    n_left_out: int
    n_unobserved: int

    @property
    def n_obs(self) -> int:
        return len(self.y)

    @property
    def response(self) -> str:
        return self.formula.response_name

    @property
    def data(self) -> xr.Dataset:
        return self.source.data

    @property
    def spec(self) -> Any:
        """formulaic's record of the terms, levels and contrasts."""
        return self.encoding.spec

    @property
    def offset_words(self) -> str:
        """The offset as the user gave it; empty if there is none."""
        parts = [self.roles.offset, *(offset.name for offset in self.formula.offsets)]
        return " + ".join(filter(None, parts))

    @property
    def units(self) -> str:
        """The unit of distances, or an empty string if the data do not say."""
        if self.sites.graph is not None:
            return "steps between neighbours"
        if not self.source.coords:
            return ""
        units = str(self.data[self.source.coords[0]].attrs.get("units", "1"))
        return "km" if self.projection else "" if units == "1" else units

    @property
    def has_relative_risk(self) -> bool:
        """Whether the mean is a multiple of what an offset expects."""
        return self.family.link == "log" and bool(self.offset_words)

    @property
    def has_map(self) -> bool:
        """Whether the rows can be drawn: they have polygons or coordinates."""
        return bool(self.source.coords or polygon_name(self.data))

    @property
    def has_lags(self) -> bool:
        """Whether pairs of rows are some distance, or some steps on a graph, apart."""
        return self.sites.located or self.sites.graph is not None

    @cached_property
    def site_trials(self) -> np.ndarray:
        return np.bincount(self.site, self.trials)

    @cached_property
    def replicated(self) -> bool:
        """Whether any site has more than one trial."""
        return bool(self.site_trials.max() > 1)

    @cached_property
    def intercept(self) -> int | None:
        return self.terms.index("Intercept") if "Intercept" in self.terms else None

    @cached_property
    def centre(self) -> np.ndarray:
        """What centring subtracts from each column: nothing, without an intercept."""
        return centre_of(self.X, self.trials, self.terms)

    @cached_property
    def slopes(self) -> list[str]:
        """The terms worth reporting: the intercept only when it is alone."""
        unpenalised = compress(self.terms, ~self.penalised)
        return [term for term in unpenalised if term != "Intercept"] or self.terms

    @cached_property
    def penalised(self) -> np.ndarray:
        """Whether each column is one of a smooth's curves, as against its linear part."""
        return self.in_smooth & [not term.endswith(f"[{LINEAR}]") for term in self.terms]

    @cached_property
    def in_smooth(self) -> np.ndarray:
        """Whether each column belongs to a smooth."""
        columns = [k for name in self.formula.smooths for k in self.term_columns[name]]
        return np.isin(np.arange(len(self.terms)), columns)

    @property
    def intercept_labels(self) -> list[Labels]:
        """The groupings that have a random intercept, alone or with slopes."""
        with_slopes = zip(self.formula.slopes, self.slope_encodings)
        groupings = [slopes.labels for slopes, coded in with_slopes if "Intercept" in coded.columns]
        return [one for one in self.labels if one.columns in self.formula.intercepts + groupings]

    def eta(self, gamma: np.ndarray) -> np.ndarray:
        """The linear predictor of each row, for coefficients on the basis."""
        return self.basis.columns @ gamma + self.offset

    @cached_property
    def visit(self) -> np.ndarray:
        """Each row's visit: its site at its time."""
        if self.times is None:
            return self.site
        is_new = (np.diff(self.site) != 0) | (np.diff(self.times.codes) != 0)
        return np.append(0, np.cumsum(is_new))

    @cached_property
    def visits(self) -> Visits:
        if self.times is None:
            return Visits.once(self.sites)
        first = np.flatnonzero(np.diff(self.visit, prepend=-1))
        return Visits(self.sites, self.site[first], self.times.codes[first], self.times.steps)

    @cached_property
    def visit_trials(self) -> np.ndarray:
        return np.bincount(self.visit, self.trials)

    def visit_mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over each visit's trials, along the first axis."""
        if len(self.visits) == self.n_obs:
            return values
        starts = np.flatnonzero(np.diff(self.visit, prepend=-1))
        return (np.add.reduceat(values.T * self.trials, starts, axis=-1) / self.visit_trials).T

    def terms_that_fix(self, codes: np.ndarray) -> list[str]:
        """The terms that give each of these levels a mean of its own; none if some is left free."""
        count = codes.max() + 1
        if count > len(self.terms):
            return []
        columns = self.basis.columns
        means = np.column_stack([np.bincount(codes, c) / np.bincount(codes) for c in columns.T])
        within = columns - means[codes]
        variances, directions = np.linalg.eigh(within.T @ within / self.n_obs)
        constant = directions[:, variances < 1e-12]  # within every level
        if constant.shape[1] < count:
            return []
        used = np.abs(self.basis.back @ constant).max(axis=1) * self.typical_step > 1e-6
        return [term for term, which in self.term_columns.items() if used[which].any()]

    @cached_property
    def typical_step(self) -> np.ndarray:
        """A usual change in each column: the gap if it has two values, else its SD."""
        return typical_steps(self.X, self.trials)

    @cached_property
    def term_columns(self) -> dict[str, list[int]]:
        """The columns of X for each term of the formula: a factor has several."""
        return self.encoding.term_columns

    def at_sites(self, chosen: np.ndarray) -> tuple["Design", np.ndarray]:
        """The rows at a mask of sites, and the map from coefficients on our basis to its."""
        keep = chosen[self.site]
        arrays = {
            name: getattr(self, name)[keep] for name in ("rows", "y", "trials", "offset", "X")
        }
        site = (np.cumsum(chosen) - 1)[self.site[keep]]
        columns = self.basis.columns[keep]
        values, vectors = np.linalg.eigh(columns.T @ columns)
        vectors = vectors[:, values > 1e-8 * values[-1]]  # a rare level may be absent
        part = replace(
            self,
            site=site,
            sites=self.sites.take(chosen),
            basis=Basis(columns @ vectors, self.basis.back @ vectors),
            labels=tuple(labels.take(keep) for labels in self.labels),
            times=self.times and replace(self.times, codes=self.times.codes[keep]),
            **arrays,
        )
        return part, vectors.T

    def site_map(self, columns: dict[str, np.ndarray]) -> xr.Dataset:
        """Values for each site, in the layout of the data, for drawing."""
        by_row = {name: values[self.site] for name, values in columns.items()}
        return self.source.to_dataset(by_row, self.rows, self.roles.groups, time=self.roles.time)

    def visit_map(self, columns: dict[str, np.ndarray]) -> xr.Dataset:
        """The same for values at each visit."""
        by_row = {name: values[self.visit] for name, values in columns.items()}
        return self.source.to_dataset(by_row, self.rows, self.roles.groups, time=self.roles.time)

    def covariates_like(self, table: pd.DataFrame, locate: Locate) -> pd.DataFrame:
        """The `covariates` of complete new rows."""
        return read_like(self.formula, self.covariates, self.table, table, locate)

    def encode(self, table: pd.DataFrame, locate: Locate) -> tuple[np.ndarray, np.ndarray]:
        """The model matrix and offset for complete new rows. `table` has any broad parts."""
        broad = {text: table[text] for text in self.broad.surfaces}
        covariates = self.covariates_like(table, locate)
        X = self.encoding.matrix(covariates.assign(**broad), locate)
        return X, _offset(self.encoding, self.roles, table, locate)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The rows that are used, under the formula's names, and the values of any ``broad()``."""
        named = self.source.named(used_columns(self.formula, self.roles))
        return self.broad.beside(named.iloc[self.rows])

    @cached_property
    def covariates(self) -> pd.DataFrame:
        """The columns that the terms read, as floats and factors."""
        return read_covariates(self.formula, self.table, self.locate)

    def locate(self, which: np.ndarray) -> str:
        """Point at some of the rows, in the user's own numbering."""
        return self.source.locate(self.rows[which])


def make_design(
    formula: str, data: Data, coords: Coords, roles: Roles, limit: Limit | None = None
) -> Design:
    """Check `data` against `formula`, and build the arrays that the fits need."""
    parsed = Formula.parse(formula)
    family = find_family(roles.family, roles.link)
    return _build(Survey.read(parsed, data, coords, roles, limit), family, limited=True)


def restore_design(formula: str, data: xr.Dataset, roles: Roles) -> Design:
    """The design of a saved fit. Checks that came after it was saved cannot refuse it."""
    with silenced():
        survey = Survey.restore(Formula.parse(formula), data, roles)
        return _build(survey, find_family(roles.family, roles.link), limited=False)


def _build(survey: Survey, family: Family, *, limited: bool) -> Design:
    formula = survey.formula
    roles = survey.roles
    table = survey.table
    locate = survey.locate
    y, trials, event = _outcome(survey, family)
    covariates = read_covariates(formula, table, locate)
    groups = Coded(np.zeros(len(y), dtype=np.int64), pd.Series())
    if roles.groups:
        groups = code_labels(table[roles.groups], locate)
    sites, site, projection = _place(survey, groups.codes)
    times = survey.times()
    broad = BroadParts.learn(formula, covariates, smoother_of(sites, site, times, trials), locate)
    encoding, X = Encoding.learn(formula, broad.beside(covariates), locate, limited=limited)
    offset = _offset(encoding, roles, table, locate)
    if limited and family.mean_range[0] == 0 and np.ptp(offset) > WIDEST_OFFSET:
        raise DataError(
            f"The offset runs from {offset.min():.4g} to {offset.max():.4g}, so it cannot be on "
            f"the scale of the {family.link} link. Give the logarithm of the effort or area, as in "
            f"offset(log(area))."
        )
    family = family.scaled_to(y, offset)
    if X.shape[1] >= min(len(y) + 1, trials.sum()):
        raise DataError(
            f"The formula has {X.shape[1]} coefficients but there are only {len(y)} rows. Use "
            f"fewer terms; a text column with a level for each row is a common cause."
        )
    labels = [Labels.read(table, columns, locate) for columns in formula.groupings]

    placeless = not sites.located and sites.graph is None
    keys = [groups.codes if placeless else site]  # the last key counts first
    if placeless or len(sites) < len(y):  # rows at one site are put in order by everything else
        label_codes = [one.codes for one in sorted(labels, key=lambda one: one.name)]
        others = [*label_codes, offset, *X.T[np.argsort(encoding.columns)], trials, y]
        keys = [*others, *([times.codes] if times else []), *keys]
    order = np.lexsort(keys)
    if placeless:
        site = np.argsort(order)
    excess = y - trials * y.sum() / trials.sum()
    return Design(
        formula=formula,
        roles=roles,
        family=family,
        source=survey.source,
        rows=survey.rows[order],
        y=y[order],
        trials=trials[order],
        offset=offset[order],
        X=X[order],
        site=site[order],
        sites=replace(sites, tilt=tuple(excess @ sites.xy[site])),
        basis=find_basis(X[order], trials[order], encoding.columns),
        labels=tuple(one.take(order) for one in labels),
        times=times and replace(times, codes=times.codes[order]),
        terms=encoding.columns,
        encoding=encoding,
        slope_encodings=tuple(
            Encoding.learn(slopes.varying, covariates, locate)[0] for slopes in formula.slopes
        ),
        broad=broad,
        event=event,
        group_names=groups.words,
        projection=projection,
        left_out=survey.left_out,
        n_left_out=survey.n_left_out,
        n_unobserved=survey.n_unobserved,
    )


def _place(survey: Survey, group: np.ndarray) -> tuple[Sites, np.ndarray, Projection | None]:
    """The distinct sites, each row's site, and the projection if they were given in degrees."""
    source = survey.source
    points = source.points[survey.rows]
    projection = None
    if not (source.coords and np.isfinite(points).all()):
        points = np.full_like(points, np.nan)
    elif declared_degrees(source.data, source.coords):
        projection = Projection.around(np.unique(points, axis=0))
        points = projection(points)
    if (areas := survey.roles.areas) and areas.graph:
        return *area_sites(areas.graph, areas.find(survey.table), group, points), projection
    if not source.coords:  # each row is a site, in an order that is settled with that of the rows
        return Sites(points, np.sort(group)), np.arange(len(group)), None
    sites, site = find_sites(points, group)
    if sites.extent == 0:
        raise DataError(
            f"There is only one distinct site{' in each group' * bool(survey.roles.groups)}, so "
            f"there is no map. Check that coords={source.coords} are the right columns."
        )
    return sites, site, projection


def _offset(encoding: Encoding, roles: Roles, table: pd.DataFrame, locate: Locate) -> np.ndarray:
    """The formula's ``offset()`` terms, plus the column ``offset=``."""
    offset = encoding.offset(table, locate)
    return (
        offset + as_numbers(table[roles.offset], roles.offset, locate) if roles.offset else offset
    )


def _outcome(survey: Survey, family: Family) -> Outcome:
    name = survey.formula.response_name
    column = survey.formula.response(survey.table, survey.locate)
    undefined = column.isna().to_numpy()
    if undefined.any():
        raise DataError(
            f"The response {name} is undefined at {survey.locate(undefined)}. Correct those rows."
        )
    trials = None if survey.roles.trials is None else survey.table[survey.roles.trials]
    return family.read(column.rename(name), trials, survey.roles.event, survey.locate)
