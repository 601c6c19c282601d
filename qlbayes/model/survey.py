"""The rows that a model uses: which are complete, and whether they hold a likely slip."""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.codes import refuse_coded_positions, refuse_codes
from qlbayes.data.coordinates import (
    Coords,
    declared_degrees,
    refuse_latitude_first,
    warn_if_named_like_degrees,
)
from qlbayes.data.crs import crs_of, warn_if_distorted
from qlbayes.data.dataset import Data, rows_of, select
from qlbayes.data.dates import refuse_coded_dates, refuse_doubtful_year
from qlbayes.data.packing import refuse_packed_codes
from qlbayes.data.periods import check_calendar_numbers, holds_packed_months
from qlbayes.data.polygons import polygon_name
from qlbayes.data.rows import Rows
from qlbayes.data.size_guard import Limit
from qlbayes.data.values import (
    as_numbers,
    clean,
    find_name,
    is_numeric,
    near_duplicates,
    yes_no_alike,
)
from qlbayes.errors import DataError, warn
from qlbayes.formula.covariates import warn_of_bare_dates
from qlbayes.formula.parse import Formula
from qlbayes.formula.random_terms import wrapped_columns
from qlbayes.model.roles import Roles
from qlbayes.model.times import PACKED_MONTHS, Times


@dataclass(frozen=True)
class Survey:
    """The complete rows of the columns that a formula and its roles name, in the data's order."""

    formula: Formula
    roles: Roles  # with cbind(), `trials` names the sum of its two parts
    source: Rows  # every row
    rows: np.ndarray  # the positions of the complete ones
    table: pd.DataFrame  # those rows, under the formula's names
    left_out: dict[str, int]  # for each cause, the rows that have it
    n_unobserved: int  # cells of a lattice that hold nothing at all

    @classmethod
    def read(
        cls, formula: Formula, data: Data, coords: Coords, roles: Roles, limit: Limit | None
    ) -> "Survey":
        """From a user's data, with every check."""
        given = _without_derived_trials(formula, roles)
        names = used_columns(formula, given)
        if limit and roles.located and roles.areas is None:
            limit.check(data, coords, names, given.trials, given.groups)
        layers, labels = _layers(formula, roles), label_columns(formula, roles)
        source = select(data, coords, names, layers, labels=labels, located=roles.located)
        if roles.located:
            _check_coordinates(formula, source, roles)
        survey = cls._of(formula, given, source)
        survey.check_values()
        if roles.time and holds_packed_months(survey.table[roles.time]):
            survey.attributes(roles.time)[PACKED_MONTHS] = 1
        return survey

    @classmethod
    def restore(cls, formula: Formula, data: xr.Dataset, roles: Roles) -> "Survey":
        """From the data of a saved fit, exactly as they were used. They are not judged again."""
        given = _without_derived_trials(formula, roles)
        names = used_columns(formula, given)
        source = rows_of(data, names, _layers(formula, roles), located=roles.located)
        return cls._of(formula, given, source)

    @classmethod
    def _of(cls, formula: Formula, roles: Roles, source: Rows) -> "Survey":
        if roles.areas is not None:
            areas, source = roles.areas.settled(source)
            roles = replace(roles, areas=areas)
        names = used_columns(formula, roles)
        table = source.named(names)
        faults = {name: pd.isna(table[name].values) for name in names}
        variables = [name for name in names if find_name(name, source.table) not in source.dims]
        unobserved = np.full(len(table), len(source.dims) > 1)
        for name in variables:
            unobserved &= faults[name]
        if roles.areas is None:  # an area is placed by its name
            faults["no position"] = ~source.placed
        if formula.total_name is not None:
            source = _with_totals(formula, source)
            roles = replace(roles, trials=formula.total_name)
            table = source.named(used_columns(formula, roles))
        if roles.trials:
            no_events = table[formula.response_columns[0]] == 0
            faults["no trials"] = ((table[roles.trials] == 0) & no_events).to_numpy()
        rows = np.flatnonzero(~np.any(list(faults.values()), axis=0))
        if not len(rows):
            culprits = [cause for cause, where in faults.items() if where.all()]
            culprits = culprits or [cause for cause, where in faults.items() if where.any()]
            raise DataError(
                f"No row is complete: values are missing in {', '.join(culprits)}. Fill them in, "
                f"or leave those columns out of the formula."
            )
        counts = {cause: np.sum(where & ~unobserved) for cause, where in faults.items()}
        left_out = {str(cause): int(count) for cause, count in counts.items() if count}
        complete = table if len(rows) == len(table) else table.iloc[rows]
        return cls(formula, roles, source, rows, complete, left_out, int(unobserved.sum()))

    @property
    def n_left_out(self) -> int:
        return len(self.source.table) - len(self.rows) - self.n_unobserved

    def locate(self, which: np.ndarray) -> str:
        """Point at some of the complete rows."""
        return self.source.locate(self.rows[which])

    def attributes(self, name: str) -> dict:
        return self.source.data.variables[find_name(name, self.source.table)].attrs

    def times(self) -> Times | None:
        if (name := self.roles.time) is None:
            return None
        packed = PACKED_MONTHS in self.attributes(name)
        return Times.read(self.table[name], name, self.locate, packed_months=packed)

    def check_values(self) -> None:
        formula = self.formula
        source = self.source
        roles = self.roles
        if roles.located and source.placed[self.rows].all():
            degrees = declared_degrees(source.data, source.coords)
            points = source.points[self.rows]
            refuse_coded_positions(points, source.coords, self.locate, degrees=degrees)
        measured = [*formula.response_columns, *formula.covariates, *formula.offset_columns]
        for name in filter(None, [*measured, roles.trials, roles.offset, roles.time]):
            stored_as = find_name(name, source.table)
            column = clean(self.table[name])
            if is_numeric(column) and stored_as not in source.coords:
                refuse_packed_codes(name, source.data.variables[stored_as])
                refuse_codes(column.to_numpy(dtype=float), name, self.locate)
        for name in set(label_columns(formula, roles)) - wrapped_columns(formula.text):
            if self.table[name].dtype == object and (
                trouble := near_duplicates(yes_no_alike(self.table[name]), name, self.locate)
            ):
                warn(f"{trouble} They are kept apart. If they are one level, spell them alike.")
        for name in filter(None, [roles.time, *sorted(formula.trends)]):
            refuse_doubtful_year(self.table[name], name)
            refuse_coded_dates(self.table[name], name, self.locate)
        if roles.time:
            check_calendar_numbers(clean(self.table[roles.time]), roles.time, self.locate)
        warn_of_bare_dates(formula, self.table)
        for caution in formula.cautions:
            warn(caution)


def used_columns(formula: Formula, roles: Roles) -> list[str]:
    """Every column that a model reads, but its coordinates."""
    in_formula = [*formula.response_columns, *formula.covariates, *formula.offset_columns]
    return list(dict.fromkeys([*in_formula, *formula.label_columns, *roles.columns]))


def label_columns(formula: Formula, roles: Roles) -> list[str]:
    """The columns whose values only name things, and so keep their exact text."""
    layers = [name for name in roles.layers if name != roles.time]
    return list(dict.fromkeys([*sorted(formula.pure_factors), *formula.label_columns, *layers]))


def _layers(formula: Formula, roles: Roles) -> list[str]:
    return [*roles.layers, *formula.label_columns]


def _check_coordinates(formula: Formula, source: Rows, roles: Roles) -> None:
    for name in formula.response_columns:
        if find_name(name, source.table) in source.coords:
            raise DataError(
                f"{name!r} is both the response and a coordinate. coords= names the columns that "
                f"hold each row's position."
            )
    refuse_latitude_first(source.data, source.coords)
    warn_if_named_like_degrees(source.data, source.coords)
    if roles.areas is None and (crs := crs_of(source.data, source.coords)):
        warn_if_distorted(source.points[source.placed], crs)
    if roles.areas is None and polygon_name(source.data):
        warn(
            "The rows are polygons. Each is placed at its centroid, and distances are measured "
            "between centroids. To use their neighbours instead, give correlation=qb.BYM2()."
        )
    if roles.areas is None:
        source.warn_of_unplaced("are left out")


def _without_derived_trials(formula: Formula, roles: Roles) -> Roles:
    """The roles as a user gives them: with cbind(), no `trials`."""
    if formula.total_name is None:
        return roles
    if roles.trials not in (None, formula.total_name):
        raise DataError("cbind(yes, no) already gives the number of trials. Leave out trials=.")
    return replace(roles, trials=None)


def _with_totals(formula: Formula, source: Rows) -> Rows:
    """The rows with the sum of cbind's successes and failures as a column."""
    assert formula.failures is not None and formula.total_name is not None
    if formula.total_name in formula.response_columns:  # cbind(y, n - y)
        return source
    table = source.named(formula.response_columns)
    numbers = pd.DataFrame({name: as_numbers(table[name], name, source.locate) for name in table})
    successes = formula.left.evaluate(numbers, {}, source.locate)
    failures = formula.failures.evaluate(numbers, {}, source.locate)
    return source.with_column(formula.total_name, np.asarray(successes + failures, dtype=float))
