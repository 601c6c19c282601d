"""Dependence that a model may have left out: which columns are labels, and what a test found."""

import re
from dataclasses import dataclass, replace
from enum import Enum, auto

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.data.sites import Sites, area_sites, find_sites
from qlbayes.data.values import clean, find_name, is_numeric
from qlbayes.formula.editing import adding
from qlbayes.formula.quoting import backticked
from qlbayes.linalg.layout import same_partition
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.times import Times
from qlbayes.model.unused_columns import LEAST_LEVELS, could_be_label
from qlbayes.ql.checks.remedies import MOST_WIDENING, Call
from qlbayes.ql.working_fit import WorkingFit

_TIMES = "year|yr|time|date|day|week|month|season|visit|round"
_UNITS = (
    "block|blk|rep|replicate|plot|subplot|quadrat|site|station|transect|route|field|farm|village|"
    "region|district|observer|subject|unit|group|cluster|batch|tray|bench|location|trial"
)
_NAMED_LIKE_TIME = re.compile(rf"{_TIMES}|^t$", re.I)
_NAMED_LIKE_LABEL = re.compile(
    rf"(.*[_. ])?({_TIMES}|{_UNITS})[_. ]?(id|no|nr|num|number|code)?|(.*[_. ])?(id|code)", re.I
)
FEW_VALUES = 5  # a covariate with no more is a dose or a class, and no unit of the survey
UNEVEN = 3  # the ratio of sizes at which a column's levels are not those of a design
TREND_LEVEL = 0.01  # of the test that the levels' effects follow the order of their numbers


@dataclass(frozen=True)
class Finding:
    """What adding one candidate term showed."""

    evidence: str  # as a sentence
    p: float
    is_shown: bool  # whether the evidence suffices
    widening: dict[str, float]  # by term, its estimate's true SE over the reported one
    remedy: Call

    @property
    def terms(self) -> tuple[str, ...]:
        """Those whose SE it shows to be too small."""
        wide = tuple(term for term, ratio in self.widening.items() if ratio > MOST_WIDENING)
        return wide if self.is_shown else ()


class Source(Enum):
    """Where a label comes from."""

    RANDOM_EFFECT = auto()
    GROUPS = auto()
    TIMES = auto()
    UNUSED_COLUMN = auto()
    COVARIATE = auto()
    AXIS = auto()  # of a lattice


@dataclass(frozen=True, eq=False)
class Label:
    """A grouping of the rows whose levels may differ."""

    columns: tuple[str, ...]
    source: Source
    codes: np.ndarray  # each row's level
    numbers: np.ndarray | None = None  # each row's value, if it could as well be a measurement
    is_time: bool = False

    @property
    def name(self) -> str:
        return ":".join(self.columns)

    @property
    def text(self) -> str:
        """As it is written in a formula."""
        return ":".join(map(backticked, self.columns))

    @property
    def is_unit(self) -> bool:
        """Whether the survey records it as a label, and not as a covariate or a coordinate."""
        return self.source not in (Source.COVARIATE, Source.AXIS)

    def with_intercept(self, call: Call) -> Call:
        call = call.with_room()
        if self.is_time and call.roles.time is None:
            return replace(call, roles=replace(call.roles, time=self.name))
        return replace(call, formula=adding(call.formula, f"(1|{self.text})"))


def find_labels(design: Design, unused: pd.DataFrame, with_axes: bool) -> list[Label]:
    """The model's groupings, unused columns, covariates with few values, and a lattice's axes."""
    labels = [Label(one.columns, Source.RANDOM_EFFECT, one.codes) for one in design.labels]
    if design.times is not None:
        labels.append(Label((design.times.column,), Source.TIMES, design.times.codes))
    sources = dict.fromkeys(design.formula.covariates, Source.COVARIATE)
    if design.roles.groups:
        sources[design.roles.groups] = Source.GROUPS
    if with_axes and design.sites.lattice is not None:
        sources |= dict.fromkeys(design.source.coords, Source.AXIS)
    table = design.source.table
    for name, source in (dict.fromkeys(unused, Source.UNUSED_COLUMN) | sources).items():
        if source is Source.UNUSED_COLUMN:
            column = unused[name]
        else:
            column = table[find_name(name, table)].take(design.rows)
        if source is not Source.AXIS and not could_be_label(column):
            continue
        codes = pd.factorize(column, use_na_sentinel=False)[0]
        is_declared = source in (Source.GROUPS, Source.AXIS) or name in design.formula.factors
        numbers = None
        if is_numeric(column) and not (is_declared or is_named_like_a_label(name)):
            numbers = column.to_numpy(float, na_value=np.nan)
            if _is_distributed_like_a_measurement(numbers, source):
                continue
        labels.append(Label((name,), source, codes, numbers, _is_time(name, column)))
    return labels


def is_named_like_a_label(name: str) -> bool:
    return bool(_NAMED_LIKE_LABEL.fullmatch(name))


def _is_distributed_like_a_measurement(numbers: np.ndarray, source: Source) -> bool:
    """Codes are whole and about equally common, whereas counts and measurements thin out.

    A covariate with one value for each year or block may be a fraction, but its levels are even.
    """
    values, sizes = np.unique(numbers[np.isfinite(numbers)], return_counts=True)
    if source is Source.COVARIATE:
        return bool(len(values) <= FEW_VALUES or sizes.max() >= UNEVEN * sizes.min())
    quarter = max(len(values) // 4, 1)
    thins_out = np.sort(sizes)[-quarter:].sum() >= UNEVEN * sizes[-quarter:].sum()
    return bool((values % 1).any() or thins_out)


def acts_like_a_measurement(label: Label, fit: WorkingFit, rows: np.ndarray) -> bool:
    """Whether its levels' residuals follow a curve in its numbers, as those of codes would not."""
    if label.numbers is None:
        return False
    known = np.isfinite(label.numbers[rows])
    values, codes = np.unique(label.numbers[rows][known], return_inverse=True)
    degree = min(len(values) // 4 + 1, 4)
    if (df := len(values) - degree - 1) < 1:
        return False
    loadings = fit.covariance.loadings[known]
    size = np.sqrt(np.bincount(codes, fit.design.trials[known] * loadings**2))
    scores = np.bincount(codes, loadings * fit.step.weighted[: len(rows)][known]) / size
    powers = size[:, None] * np.vander(np.linspace(-1, 1, len(values)), degree + 1, increasing=True)
    explained = (scores @ np.linalg.qr(powers)[0]) ** 2
    left = max(float(scores @ scores - explained.sum()), 1e-300)
    return bool(special.fdtrc(degree, df, explained[1:].mean() / (left / df)) < TREND_LEVEL)


def positions(sample: Design, whole: Design) -> np.ndarray:
    """Where the rows of a sample are in the whole design."""
    if sample.n_obs == whole.n_obs:
        return np.arange(whole.n_obs)
    return np.flatnonzero(np.isin(whole.rows, sample.rows))


def is_new(model: Model, codes: np.ndarray) -> bool:
    """Whether an intercept for these levels could be fitted, and is not there already."""
    design = model.design
    present = [effect.codes for effect in model.effects if (effect.Z.columns[:, 0] == 1).all()]
    present += [design.site] * (model.field is not None)
    share = design.y / design.trials
    # A column that settles every outcome is the response again, in another form.
    settles = (share == share[np.unique(codes, return_index=True)[1]][codes]).all()
    return not (
        codes.max() + 1 < LEAST_LEVELS
        or settles
        or any(same_partition(codes, other) for other in present)
        or design.terms_that_fix(codes)
    )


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
    return bool(np.count_nonzero(((lows <= centre) & (centre <= highs)).all(axis=1)) >= 2)


def with_revisits(call: Call) -> Call:
    """With the groups as times; or, if they have no order, as intercepts over one field."""
    call, name = call.with_room(), str(call.roles.groups)
    column = clean(call.design.table[name])
    if is_numeric(column) or column.dtype.kind in "mM":
        return replace(call, roles=replace(call.roles, groups=None, time=name))
    formula = adding(call.formula, f"(1|{backticked(name)})")
    return replace(call, formula=formula, roles=replace(call.roles, groups=None))


def _is_time(name: str, column: pd.Series) -> bool:
    named = bool(_NAMED_LIKE_TIME.search(name)) and is_numeric(column)
    return (named or column.dtype.kind in "mM") and bool(column.notna().all())
