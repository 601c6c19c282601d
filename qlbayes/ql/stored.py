"""A QL estimate and its checks, written in format 2 and read in either format."""

from dataclasses import asdict, fields
from typing import Any

import numpy as np
import xarray as xr

from qlbayes.fitting.checks import Check
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE
from qlbayes.ql.inference import Inference
from qlbayes.ql.record import Estimate
from qlbayes.spatial import correlation as correlations


def pack(estimate: Estimate, method: str, checks: list[Check]) -> xr.Dataset:
    """Arrays are variables, and everything else is an attribute."""
    values = asdict(estimate)
    values |= values.pop("inference")
    arrays = {name: value for name, value in values.items() if isinstance(value, np.ndarray)}
    attrs = {name: value for name, value in values.items() if name not in arrays}
    return xr.Dataset(
        {name: ([f"{name}_{k}" for k in range(a.ndim)], a) for name, a in arrays.items()},
        attrs=attrs | {"method": method, "checks": [asdict(check) for check in checks]},
    )


def unpack(stored: xr.Dataset, model: Model) -> tuple[Estimate, str, list[Check]]:
    """The inverse of `pack`. Format 1 stored no checks."""
    values: dict[str, Any] = {str(name): array.values for name, array in stored.items()}
    values |= stored.attrs
    values.setdefault("of_size", None)
    inference = Inference(**{field.name: values.pop(field.name) for field in fields(Inference)})
    method = values.pop("method")
    if "variances" not in values:
        return _from_format_1(model, inference, values), method, []
    checks = [
        Check(**check | {"terms": None if check["terms"] is None else tuple(check["terms"])})
        for check in values.pop("checks")
    ]
    return Estimate(inference, **values), method, checks


def _from_format_1(model: Model, inference: Inference, values: dict[str, Any]) -> Estimate:
    """It held one correlation for all means, and the information on its logs and logits."""
    fitted = correlations.from_dict(values["correlation"])
    request, dispersion = model.correlation, values["dispersion"]
    nugget, site_share = fitted.nugget or 0.0, fitted.site_share or 0.0
    variances = {RESIDUAL: dispersion * nugget * (1 - site_share)}
    if fitted.site_share is not None:
        variances[SITE_NOISE] = dispersion * nugget * site_share
    field = {}
    if model.field is not None:
        variances[FIELD] = dispersion * (1 - nugget)
        ranges = dict(zip(model.field.range_names, correlations.ranges_of(fitted)))
        field = {parameter.name: ranges[parameter.name] for parameter in model.field.parameters}

    information = values["information"]
    errors = {}
    if len(information):
        # The slope of each estimate in its log or logit, in the order of the information.
        slopes = dict(field) if len(information) > 1 else {}
        if request.nugget is None:
            slopes["nugget"] = nugget * (1 - nugget)
            if model.design.replicated and request.site_share is None:
                slopes["site_share"] = site_share * (1 - site_share)
        slopes["dispersion"] = dispersion
        # Scaled to a unit diagonal, since an unidentified parameter has almost no information.
        size = np.sqrt(np.maximum(np.diag(information), 1e-300))
        scaled = information / np.outer(size, size) + 1e-12 * np.eye(len(size))
        sds = np.sqrt(np.abs(np.diag(np.linalg.inv(scaled)))) / size
        errors = {name: float(slope * sd) for (name, slope), sd in zip(slopes.items(), sds)}
    # It stored the upper bound of the range, and not whether the estimate ended on a lowered one.
    longest = values["longest_range"]
    lowered = model.field is not None and longest < 0.9 * model.field.range_bounds[1]
    cut_short = lowered and max(field.values(), default=0) > 0.95 * longest
    return Estimate(
        inference, field, variances, None, errors, values["solver"], values["steps"], cut_short
    )
