"""Dependence that a model may have left out, and the call that would put it in."""

import json
import re
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from qlbayes.data.sites import Sites, area_sites, find_sites
from qlbayes.data.values import clean, is_numeric
from qlbayes.formula.quoting import backticked
from qlbayes.linalg.layout import same_partition
from qlbayes.model.design import Design, Roles
from qlbayes.model.model import Model
from qlbayes.model.times import Times
from qlbayes.model.unused_columns import LEAST_LEVELS, could_be_label
from qlbayes.spatial.correlation import Correlation, Exponential

_NAMED_LIKE_TIME = re.compile(r"year|yr|time|date|day|week|month|season|visit|round|^t$", re.I)


@dataclass(frozen=True, eq=False)
class Label:
    """A column whose levels may differ."""

    name: str
    codes: np.ndarray  # each row's level
    is_time: bool
    is_recorded: bool  # as a label in its own right, not as a covariate or a coordinate

    def call(self, model: Model) -> str:
        design = model.design
        if self.is_time and design.times is None:
            return next_call(model, roles=replace(design.roles, time=self.name))
        return next_call(model, intercept=self.name)


def suspect_labels(model: Model, spare: pd.DataFrame, with_axes: bool) -> list[Label]:
    """Unused columns, the groups, covariates with few values, and a lattice's axes."""
    design = model.design
    # Of two columns with the same levels the first is named, so measurements go last.
    measured = [
        name for name in spare if spare[name].dtype.kind == "f" and (spare[name] % 1 > 0).any()
    ]
    columns = {str(name): spare[name] for name in sorted(spare, key=measured.__contains__)}
    if design.roles.groups:
        columns[design.roles.groups] = design.table[design.roles.groups]
    recorded = set(columns) - set(measured)
    columns |= {name: design.table[name] for name in design.formula.covariates}
    if with_axes and design.sites.lattice is not None:
        table = design.source.table.iloc[design.rows]
        columns |= {name: table[name] for name in design.source.coords}
    labels = []
    for name, column in columns.items():
        if could_be_label(column):
            codes = pd.factorize(column, use_na_sentinel=False)[0]
            labels.append(Label(name, codes, _is_time(name, column), name in recorded))
    return labels


def is_new(model: Model, codes: np.ndarray) -> bool:
    """Whether an intercept for these levels could be fitted, and is not there already."""
    design = model.design
    present = [effect.codes for effect in model.effects] + [design.site] * (model.field is not None)
    share = design.y / design.trials
    # A column that settles every outcome is the response again, in another form.
    settles = (share == share[np.unique(codes, return_index=True)[1]][codes]).all()
    return not (
        codes.max() + 1 < LEAST_LEVELS
        or settles
        or _refines_a_presence(design, codes)
        or any(same_partition(codes, other) for other in present)
        or design.terms_that_fix(codes)
    )


def _refines_a_presence(design: Design, codes: np.ndarray) -> bool:
    """Whether one value of a two-valued covariate is exactly one level, as 0 is of a count.

    The column is then that covariate in finer form, and no unit of the survey.
    """
    for column in design.X.T:
        is_low = column == column.min()
        if np.ptp(column) > 0 and (is_low | (column == column.max())).all():
            for side in (is_low, ~is_low):
                if np.array_equal(side, codes == codes[side][0]):
                    return True
    return False


def groups_as_times(design: Design) -> Design | None:
    """The design as one area surveyed once for each group, if the groups cover the same ground."""
    sites = design.sites
    if design.times is not None or len(sites.blocks) < 2:
        return None
    if not _groups_overlap(sites):
        return None
    xy, one_group = sites.xy[design.site], np.zeros(design.n_obs, dtype=np.int64)
    if sites.graph is None:
        places, site = find_sites(xy, one_group)
    else:
        places, site = area_sites(sites.graph, sites.area[design.site], one_group, xy)
    time = sites.group[design.site]
    order = np.lexsort((time, site))
    arrays = {name: getattr(design, name)[order] for name in ("rows", "y", "trials", "offset", "X")}
    return replace(
        design,
        site=site[order],
        sites=replace(places, tilt=sites.tilt),
        basis=design.basis._replace(columns=design.basis.columns[order]),
        labels=tuple(labels.take(order) for labels in design.labels),
        times=Times.read(pd.Series(time[order]), str(design.roles.groups), design.locate),
        **arrays,
    )


def _groups_overlap(sites: Sites) -> bool:
    if sites.graph is not None:
        return len(np.unique(sites.area)) < len(sites)
    lows = np.array([sites.xy[block].min(axis=0) for block in sites.blocks])
    highs = np.array([sites.xy[block].max(axis=0) for block in sites.blocks])
    centre = np.median((lows + highs) / 2, axis=0)
    return np.count_nonzero(((lows <= centre) & (centre <= highs)).all(axis=1)) >= 2


def revisit_call(model: Model) -> str:
    """With the groups as times; or, if they have no order, as intercepts over one field."""
    roles = model.design.roles
    name = str(roles.groups)
    column = clean(model.design.table[name])
    if is_numeric(column) or column.dtype.kind in "mM":
        return next_call(model, roles=replace(roles, groups=None, time=name))
    return next_call(model, roles=replace(roles, groups=None), intercept=name)


def direction_call(model: Model) -> str:
    turned = model.correlation.replace(range=(None, None), angle=None)
    return next_call(model, correlation=turned)


def next_call(
    model: Model,
    *,
    intercept: str | None = None,
    roles: Roles | None = None,
    correlation: Correlation | None = None,
) -> str:
    """The user's own call to `fit_ql`, with these changes."""
    design = model.design
    formula = design.formula.text
    if intercept is not None:
        formula += f" + (1|{backticked(intercept)})"
    coords = ", ".join(map(_literal, design.source.coords)) + "," * (len(design.source.coords) == 1)
    parts = [_literal(formula), "data", *([f"coords=({coords})"] if coords else [])]
    chosen = vars(roles or design.roles) | {"areas": None, "located": True}  # no arguments
    if design.formula.total_name is not None:  # cbind() gives the trials
        chosen["trials"] = None
    parts += [f"{k}={_literal(v)}" for k, v in chosen.items() if v != vars(Roles())[k]]
    correlation = correlation or model.correlation
    if correlation.nugget == 0:  # it would leave no room for the new component
        correlation = correlation.replace(nugget=None)
    if correlation != Exponential():
        parts.append(f"correlation=qb.{correlation!r}".replace("p=inf", 'p=float("inf")'))
    return f"qb.fit_ql({', '.join(parts)})"


def _literal(value: object) -> str:
    value = value.item() if isinstance(value, np.generic) else value
    return json.dumps(value, ensure_ascii=False) if isinstance(value, str) else repr(value)


def _is_time(name: str, column: pd.Series) -> bool:
    named = bool(_NAMED_LIKE_TIME.search(name)) and is_numeric(column)
    return (named or column.dtype.kind in "mM") and bool(column.notna().all())
