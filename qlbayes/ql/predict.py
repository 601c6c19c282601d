"""Predictions from a QL fit."""

from typing import Any

import numpy as np
from scipy import special

from qlbayes.model.design import Design
from qlbayes.model.targets import Targets
from qlbayes.ql.estimate import Estimate
from qlbayes.ql.working import row_columns, site_noise
from qlbayes.spatial.correlation import kernel_of
from qlbayes.spatial.kriging import Points, krige


def predict(
    design: Design, fit: Estimate, targets: Targets, local: bool, level: float
) -> tuple[dict[str, np.ndarray], dict[str, Any]]:
    inference, model = fit.inference, fit.correlation
    eta = targets.X @ inference.beta + targets.offset
    p = special.expit(eta)
    if not local or model.nugget == 1:
        half = inference.half_width(targets.X, level)
        columns = {"probability": p, "sd": p * (1 - p) * inference.se(targets.X)}
        columns |= {"lower": special.expit(eta - half), "upper": special.expit(eta + half)}
        return columns, {"description": "the population average, which ignores the neighbours"}

    assert model.nugget is not None
    spread = np.sqrt(p * (1 - p))
    residual = row_columns(design, fit.gamma_on(design), capped=True)[0][:, -1]
    mean = fit.mean(design)
    values = np.column_stack([design.X * np.sqrt(mean * (1 - mean))[:, None], residual])
    noise = site_noise(design, model)
    kriged, left = krige(
        design.visits,
        kernel_of(model),
        1 - model.nugget,
        noise,
        design.site_mean(values),
        Points(targets.xy, targets.group, targets.steps),
    )
    # Universal kriging: the coefficients' error counts as far as the neighbours do not cancel it.
    from_beta = inference.se(targets.X * spread[:, None] - kriged[:, :-1])
    shared = model.nugget * (model.site_share or 0)
    sd = spread * np.sqrt(fit.dispersion * (left + shared) + from_beta**2)
    raw, half = p + spread * kriged[:, -1], special.ndtri((1 + level) / 2) * sd
    # A linear predictor can leave (0, 1). It may go nine tenths of the way to either end.
    held = np.clip(raw, p / 10, 1 - (1 - p) / 10)
    columns = {"probability": held, "sd": sd}
    columns |= {"lower": np.clip(held - half, 0, 1), "upper": np.clip(held + half, 0, 1)}
    description = "the local value: the population average plus the kriged residual"
    return columns, {"description": description, "clipped": int(np.count_nonzero(held != raw))}
