"""The maps that both fits and their comparison draw."""

from collections.abc import Sequence

import numpy as np
import xarray as xr

from qlbayes.data.values import fold, label
from qlbayes.errors import DataError
from qlbayes.fitting.covariate import Covariate
from qlbayes.model.design import Design


def observed_maps(design: Design, *, covariates: bool = False) -> xr.Dataset:
    """The mean outcome at each visit; with `covariates`, also each of them as the data have it.

    A covariate that is a coordinate, the group or the time is already plain on every map.
    """
    outcome = design.visit_mean(design.y / design.trials)[design.visit]
    columns = {design.event: outcome}
    attrs: dict[str, dict[str, object]] = {}
    if design.sites.graph is not None and design.has_relative_risk:  # counts would map population
        ratio = outcome / design.visit_mean(np.exp(design.offset))[design.visit]
        name = f"{design.event} / expected"
        columns, attrs = {name: ratio}, {name: {"colours": "ratio"}}
    elif design.family.mean_range == (0, np.inf):
        attrs[design.event] = {"colours": "counts"}
    elif design.family.mean_range == (0, 1) and not np.isin(outcome, (0, 1)).all():
        attrs[design.event] = {"colours": "probability"}
    plain = {fold(name) for name in (*design.source.coords, *design.roles.layers)}
    for name in design.formula.covariates if covariates else []:
        if fold(name) in plain:
            continue
        covariate = Covariate.find(design, name)
        attrs[name] = {"may_repeat": 1}
        if covariate.is_factor:
            codes = {level: code for code, level in enumerate(covariate.distinct)}
            columns[name] = covariate.column.astype(object).map(codes).to_numpy(float)
            attrs[name]["categories"] = [label(level) for level in codes]
        else:
            columns[name] = covariate.column.to_numpy(float)
    roles = design.roles
    maps = design.source.to_dataset(columns, design.rows, roles.groups, time=roles.time)
    return maps.assign({name: maps[name].assign_attrs(attrs[name]) for name in attrs})


def residual_maps(design: Design, eta: np.ndarray) -> xr.Dataset:
    """Each visit's Pearson residual, ``sum (y - mean) / SD`` over the root of its trials.

    No cap is applied, so that an outlier shows as what it is.
    """
    residuals = design.family.pearson_residuals(design.y, design.trials, eta).mean
    by_visit = design.visit_mean(residuals) * np.sqrt(design.visit_trials)
    maps = design.visit_map({"Pearson residual": by_visit})
    maps["Pearson residual"].attrs["colours"] = "residual"
    return maps


def refuse_terms(terms: object, kind: str, by_term: Sequence[str]) -> None:
    """Refuse `terms` for a kind of plot that would ignore it."""
    if terms is not None and kind not in by_term:
        raise DataError(
            f"The plot {kind!r} is not drawn by term, so leave out terms. These are: "
            f"{', '.join(by_term)}."
        )
