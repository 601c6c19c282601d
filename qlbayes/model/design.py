"""The one validated design that both fits use."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.census import Limit
from qlbayes.data.dataset import (
    Coords,
    Data,
    Rows,
    as_dataset,
    declared_degrees,
    find_coords,
    to_lattice,
    warn_if_named_like_degrees,
)
from qlbayes.data.sites import Projection, Sites, find_sites
from qlbayes.data.values import (
    Locate,
    as_covariate,
    as_numbers,
    find_name,
    is_numeric,
    label,
)
from qlbayes.data.visits import Visits
from qlbayes.errors import DataError
from qlbayes.model.basis import Basis, centre_of, find_basis
from qlbayes.model.families import Family, find_family
from qlbayes.model.families.base import Outcome
from qlbayes.model.formula import Formula
from qlbayes.model.labels import Labels
from qlbayes.model.times import Times


@dataclass(frozen=True)
class Roles:
    """The arguments that say how the data are read: special columns, the event and the family."""

    trials: str | None = None
    offset: str | None = None
    groups: str | None = None
    event: Any = None
    time: str | None = None
    family: str = "binomial"
    link: str | None = None

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.trials, self.offset, *self.layers) if name is not None]

    @property
    def layers(self) -> list[str]:
        """The columns that can make several maps of one Dataset."""
        return [name for name in (self.groups, self.time) if name is not None]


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
    labels: tuple[Labels, ...]  # of each random intercept
    times: Times | None
    terms: list[str]
    spec: Any  # formulaic's memory of transforms and levels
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
    def units(self) -> str:
        """The unit of distances, or an empty string if the data do not say."""
        units = str(self.data[self.source.coords[0]].attrs.get("units", "1"))
        return "km" if self.projection else "" if units == "1" else units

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
        return [term for term in self.terms if term != "Intercept"] or self.terms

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
        low, high = self.X.min(axis=0), self.X.max(axis=0)
        weights = self.trials / self.trials.sum()
        spread = np.sqrt(weights @ (self.X - weights @ self.X) ** 2)
        two_valued = ((low == self.X) | (high == self.X)).all(axis=0)
        return np.where(low == high, np.abs(high), np.where(two_valued, high - low, spread))

    @cached_property
    def term_columns(self) -> dict[str, list[int]]:
        """The columns of X for each term of the formula: a factor has several."""
        return {str(t): list(k) for t, k in self.spec.term_indices.items() if str(t) != "1"}

    def site_mean(self, values: np.ndarray) -> np.ndarray:
        """The mean over each site's trials, along the first axis."""
        if len(self.sites) == self.n_obs:
            return values
        starts = np.searchsorted(self.site, np.arange(len(self.sites)))
        return (np.add.reduceat(values.T * self.trials, starts, axis=-1) / self.site_trials).T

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

    def encode(self, table: pd.DataFrame, locate: Locate) -> tuple[np.ndarray, np.ndarray]:
        """The model matrix and offset for complete new rows."""
        covariates = table[[]].copy()
        for name in self.formula.covariates:
            trained = self.covariates[name]
            if isinstance(trained.dtype, pd.CategoricalDtype):
                known = {label(level): level for level in trained.cat.categories}
                column = table[name].astype(object).map(lambda v, k=known: k.get(label(v), v))
            else:
                column = pd.Series(as_numbers(table[name], name, locate), table.index)
                if trained.dtype.kind == "i" and (column % 1 == 0).all():
                    column = column.astype(np.int64)
            covariates[name] = column
        X = self.formula.matrix(covariates, locate, self.spec).to_numpy(dtype=float)
        return X, _offset(table, self.roles, locate)

    @cached_property
    def table(self) -> pd.DataFrame:
        """The rows that are used, under the formula's names."""
        return named(self.source.table, _names(self.formula, self.roles)).iloc[self.rows]

    @cached_property
    def covariates(self) -> pd.DataFrame:
        return _covariates(self.formula, self.table, lambda bad: self.source.locate(self.rows[bad]))

    def differs_from(self, other: "Design") -> str | None:
        """What two designs disagree on, if anything. The order of rows and terms is free."""
        if self.response != other.response or set(self.terms) != set(other.terms):
            return f"formulas ({self.formula.text!r} and {other.formula.text!r})"
        if self.family != other.family:
            return f"families ({self.family}; and {other.family})"
        if {one.name for one in self.labels} != {one.name for one in other.labels}:
            return f"random intercepts ({self.formula.text!r} and {other.formula.text!r})"
        if self.roles.time != other.roles.time:
            return f"times (time={self.roles.time!r} and time={other.roles.time!r})"
        if self.n_obs != other.n_obs:
            return f"data ({self.n_obs} and {other.n_obs} rows)"
        columns = [other.terms.index(term) for term in self.terms]
        for what, mine, theirs in [
            ("coordinates or groups", self.site, other.site),
            ("groups", self.sites.group, other.sites.group),
            ("coordinates", np.sort(self.sites.xy, axis=0), np.sort(other.sites.xy, axis=0)),
            ("coordinates", self.sites.xy - self.sites.xy[0], other.sites.xy - other.sites.xy[0]),
            ("times", self.visits.steps[self.visits.time], other.visits.steps[other.visits.time]),
            ("labels", self._label_codes(), other._label_codes()),
            ("responses", self.y, other.y),
            ("trials", self.trials, other.trials),
            ("offsets", self.offset, other.offset),
            ("covariates", self.X, other.X[:, columns]),
        ]:
            tolerance = 1e-9 * np.ptp(mine, axis=0) + 1e-14 * np.abs(mine).max(axis=0)
            if mine.shape != theirs.shape or (np.abs(mine - theirs) > tolerance).any():
                return f"data (the {what} differ)"
        return None

    def _label_codes(self) -> np.ndarray:
        in_order = sorted(self.labels, key=lambda labels: labels.name)
        return np.column_stack([self.site, *(labels.codes for labels in in_order)])


def make_design(
    formula: str, data: Data, coords: Coords, roles: Roles, limit: Limit | None = None
) -> Design:
    """Check `data` against `formula`, and build the arrays that the fits need."""
    parsed = Formula.parse(formula)
    for role in ("trials", "offset", "groups", "time"):
        if not isinstance(getattr(roles, role), str | None):
            raise DataError(f"{role}= takes the name of a column. Add the values to the data.")
    family = find_family(roles.family, roles.link)
    names = _names(parsed, roles)
    if limit:
        limit.check(data, coords, names, roles.trials, roles.groups)
    source = select(data, coords, names, [*roles.layers, *parsed.label_columns])
    warn_if_named_like_degrees(source.data, source.coords)
    table = named(source.table, names)
    faults = table.isna()
    own = [name for name in names if find_name(name, source.table) not in source.dims]
    unobserved = faults[own].all(axis=1) & (len(source.dims) > 1)
    if roles.trials:
        faults["no trials"] = (table[roles.trials] == 0) & (table[parsed.response_columns[0]] == 0)
    counts = faults[~unobserved].sum()
    rows = np.flatnonzero(~faults.any(axis=1))
    if not len(rows):
        raise DataError(
            f"No row is complete: values are missing in {', '.join(faults.columns[faults.any()])}."
            f" Fill them in, or leave those columns out of the formula."
        )
    table = table.iloc[rows]

    def locate(bad: np.ndarray) -> str:
        return source.locate(rows[bad])

    y, trials, event = _outcome(parsed, table, roles, family, locate)
    matrix = parsed.matrix(_covariates(parsed, table, locate), locate)
    X, offset = matrix.to_numpy(dtype=float), _offset(table, roles, locate)
    group, group_names = np.zeros(len(rows), dtype=np.int64), []
    if roles.groups:
        column = table[roles.groups]
        if not is_numeric(column) and column.dtype.kind not in "mM":
            column = as_covariate(column, roles.groups, locate, factor=None)
        group, group_names = pd.factorize(column, sort=True)
    points, projection = source.points[rows], None
    if declared_degrees(source.data, source.coords):
        projection = Projection.around(np.unique(points, axis=0))
        points = projection(points)
    sites, site = find_sites(points, group)
    if sites.extent == 0:
        raise DataError(
            f"There is only one distinct site{' in each group' * bool(roles.groups)}, so there "
            f"is no map. Check that coords={source.coords} are the right columns."
        )
    if X.shape[1] >= min(len(y) + 1, trials.sum()):
        raise DataError(
            f"The formula has {X.shape[1]} coefficients but there are only {len(y)} rows. Use "
            f"fewer terms; a text column with a level for each row is a common cause."
        )
    times = Times.read(table[roles.time], roles.time, locate) if roles.time else None
    labels = [Labels.read(table, columns, locate) for columns in parsed.intercepts]
    keys = [site]
    if len(sites) < len(rows):  # rows at one site are put in order by everything else
        by_name = sorted(labels, key=lambda one: one.name)
        covariates = X.T[np.argsort(list(matrix.columns))]
        keys = [*(one.codes for one in by_name), offset, *covariates, trials, y]
        keys += [times.codes, site] if times else [site]
    order = np.lexsort(keys)
    design = Design(
        formula=parsed,
        roles=roles,
        family=family,
        source=source,
        rows=rows[order],
        y=y[order],
        trials=trials[order],
        offset=offset[order],
        X=X[order],
        site=site[order],
        sites=replace(sites, tilt=tuple((y - trials * y.sum() / trials.sum()) @ sites.xy[site])),
        basis=find_basis(X[order], trials[order], list(matrix.columns)),
        labels=tuple(one.take(order) for one in labels),
        times=times and replace(times, codes=times.codes[order]),
        terms=list(matrix.columns),
        spec=matrix.model_spec,
        event=event,
        group_names=[label(name) for name in group_names],
        projection=projection,
        left_out={str(name): int(count) for name, count in counts.items() if count},
        n_left_out=len(faults) - len(rows) - int(unobserved.sum()),
        n_unobserved=int(unobserved.sum()),
    )
    return design


def select(
    data: Data,
    coords: Coords,
    names: Sequence[str],
    layers: Sequence[str] = (),
    *,
    gridded: bool = True,
) -> Rows:
    """A private copy of the named columns. A frame is laid on its lattice if `gridded`."""
    full = as_dataset(data, coords)
    layers = [find_name(name, [*full.variables, *full.dims]) for name in layers]
    for name in layers:
        if name not in full.variables:
            full = full.assign_coords({name: np.arange(full.sizes[name])})
    keep = [*(find_name(name, full.variables) for name in names), *find_coords(full, None)]
    part = full.drop_vars([n for n in full.variables if n not in keep and n not in full.dims])
    part = part.drop_dims([d for d in part.dims if not any(d in part[n].dims for n in keep)])
    part = part.compute().copy(deep=True)
    part.encoding = dict(full.encoding)
    if gridded and isinstance(data, pd.DataFrame):
        part = to_lattice(part)
    return Rows.of(part, keep, layers)


def named(table: pd.DataFrame, names: Sequence[str]) -> pd.DataFrame:
    """Columns under the spelling that the formula uses."""
    return pd.DataFrame({name: table[find_name(name, table)] for name in names}, table.index)


def _names(formula: Formula, roles: Roles) -> list[str]:
    return list(
        dict.fromkeys(
            [*formula.response_columns, *formula.covariates, *formula.label_columns, *roles.columns]
        )
    )


def _covariates(formula: Formula, table: pd.DataFrame, locate: Locate) -> pd.DataFrame:
    columns = {
        name: as_covariate(table[name], name, locate, factor=name in formula.factors)
        for name in formula.covariates
    }
    for name, column in columns.items():
        if column.dtype.kind != "f" and column.nunique() == 1:
            raise DataError(
                f"The factor {name!r} is constant: {label(column.iloc[0])!r} in every row used. "
                f"Remove it from the formula."
            )
    return pd.DataFrame(columns, table.index)


def _offset(table: pd.DataFrame, roles: Roles, locate: Locate) -> np.ndarray:
    name = roles.offset
    return np.zeros(len(table)) if name is None else as_numbers(table[name], name, locate)


def _outcome(
    formula: Formula, table: pd.DataFrame, roles: Roles, family: Family, locate: Locate
) -> Outcome:
    name, column = formula.response_name, formula.response(table)
    if (bad := column.isna().to_numpy()).any():
        raise DataError(f"The response {name} is undefined at {locate(bad)}. Correct those rows.")
    trials = None if roles.trials is None else table[roles.trials]
    return family.read(column.rename(name), trials, roles.event, locate)
