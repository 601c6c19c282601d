"""Relative risks: each row's local mean, over what its offset alone expects."""

from dataclasses import replace
from numbers import Real

import numpy as np
import xarray as xr

from qlbayes.data.dataset import Coords, Data
from qlbayes.errors import DataError
from qlbayes.fitting.core import Core
from qlbayes.fitting.prediction import find_targets


def relative_risks(
    core: Core, data: Data | None, coords: Coords, exceeds: float, level: float
) -> xr.Dataset:
    """Under the log link they are the local prediction with an offset of 0."""
    design = core.design
    if not design.has_relative_risk:
        raise DataError(
            "A relative risk compares a count with its offset, so it needs the log link and an "
            'offset, as in "cases ~ x + offset(log(expected))" with family="poisson". For other '
            "models, use predict(exceeds=...)."
        )
    if not (isinstance(exceeds, Real) and 0 < exceeds < np.inf):
        raise DataError(f"exceeds is a relative risk, so it must be above 0; got {exceeds!r}.")
    targets = find_targets(design, data, coords, local=True)
    without_offset = replace(targets, offset=np.zeros(len(targets.rows)))
    predicted = core.predict(without_offset, True, level, exceeds).columns
    columns = {"relative_risk": predicted[design.family.words.mean_column]}
    columns |= {name: predicted[name] for name in ("sd", "lower", "upper", "exceedance")}
    roles = design.roles
    result = targets.source.to_dataset(columns, targets.rows, roles.groups, time=roles.time)
    about = {"kind": "relative_risks", "fit": core.kind, "event": design.event, "level": level}
    return result.assign_attrs(about, exceeds=float(exceeds), offset=design.offset_words)
