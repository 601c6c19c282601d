"""The effect of a covariate at each spatial scale.

The model is refitted with local means of x beside x itself. A mean with Gaussian weights of SD h
keeps the share ``exp(-(pi h / s)^2 / 2)`` of a wave whose crests and troughs are each s wide. So
with the coefficient b_k on the mean of bandwidth h_k, patches of width s have the effect

    beta(s) = beta_x + sum_k b_k exp(-(pi h_k / s)^2 / 2)

and the effect is the same at all scales if every b_k is 0 (compare Guan et al. 2023).
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.errors import DataError, unknown
from qlbayes.fitting.core import Core
from qlbayes.model.broad import varies_within
from qlbayes.model.design import Design
from qlbayes.model.main_effects import (
    MainEffect,
    broad_terms_of,
    main_effects,
    redesigned,
    smoother_for,
)
from qlbayes.spatial.sampling import even_ranks

BROADEST = 4  # bandwidths: the widest patch, of which the broadest local mean keeps three quarters
STEPS_A_DOUBLING = 2  # of the scales that are reported
MAPPED_SITES = 2_500  # that are kept for the small maps of the plot
COLUMNS = ["estimate", "se", "lower", "upper"]


def effect_by_scale(covariate: str, level: float, cores: Sequence[Core]) -> xr.Dataset:
    """From one fit, or with the dimension ``estimator`` from several fits of one model."""
    design = cores[0].design
    effect = _find(design, covariate)
    term = design.terms[effect.columns[0]]
    bandwidths, means = _local_means(design, effect)
    names = [f"{covariate}, local mean {k + 1}" for k in range(len(means))]
    without_broad = " - ".join([design.formula.text, *broad_terms_of(design, effect)])
    wider = redesigned(design, without_broad, design.roles, dict(zip(names, means)))

    finest, broadest = bandwidths[0], BROADEST * bandwidths[-1]
    count = round(STEPS_A_DOUBLING * np.log2(broadest / finest)) + 1
    scales = np.array([float(f"{scale:.3g}") for scale in np.geomspace(finest, broadest, count)])
    kept = np.exp(-((np.pi * bandwidths / scales[:, None]) ** 2) / 2)
    unit = pd.DataFrame(np.eye(len(wider.terms)), wider.terms)
    of_means = unit.loc[names].to_numpy()
    rows = unit.loc[term].to_numpy() + kept @ of_means

    results = []
    for core in cores:
        refit = core.refit_to(wider)
        table = refit.linear_combinations(rows, None, level)
        variables: dict[str, Any] = {name: ("scale", table[name].to_numpy()) for name in COLUMNS}
        variables["overall"] = core.answers(level).loc[term, "estimate"]
        variables["p_same"] = refit.joint_p(of_means)
        results.append(xr.Dataset(variables))
    result = results[0]
    if len(cores) > 1:
        result = xr.concat(results, "estimator").assign_coords(estimator=[c.kind for c in cores])
    attrs = {"kind": "by_scale", "term": term, "response": design.response, "level": level}
    attrs |= {"fit": cores[0].kind if len(cores) == 1 else "both"}
    attrs |= {"link_scale": design.family.words.scale, "bandwidths": bandwidths}
    attrs |= _maps(design, effect.values[:, 0], means)
    return result.assign_coords(scale=("scale", scales, {"units": design.units})).assign_attrs(
        attrs
    )


def _find(design: Design, covariate: str) -> MainEffect:
    """By the name of the term, or of the one column that it reads."""
    effects = main_effects(design)
    found = [effect for effect in effects if effect.term == covariate]
    found = found or [effect for effect in effects if effect.expression.columns == [covariate]]
    if not found:
        raise unknown("main effect", covariate, [effect.term for effect in effects])
    if len(found) > 1 or len(found[0].columns) > 1:
        raise DataError(
            f"by_scale follows one coefficient, and {covariate} has several. Fit it as a single "
            f"number, or one level of a factor against the rest, as in I(soil == 'clay')."
        )
    return found[0]


def _local_means(design: Design, effect: MainEffect) -> tuple[np.ndarray, np.ndarray]:
    """The bandwidths within which the covariate varies, and its means as (bandwidth, row)."""
    smoother = smoother_for(design)
    if smoother is None:
        raise DataError("by_scale needs a map, and this fit has none. Fit it with coords=.")
    means = smoother.local_means(effect.values)[..., 0]
    varies = np.array([varies_within(effect.values[:, 0], mean) for mean in means])
    if not varies.any():
        raise DataError(
            f"{effect.term} has no fine-scale variation, so its effect cannot be compared between "
            f"scales. A trend, or a value for each time or group, has the broadest scale only."
        )
    return smoother.bandwidths[varies], means[varies]


def _maps(design: Design, values: np.ndarray, means: np.ndarray) -> dict[str, np.ndarray]:
    """The covariate split into parts from fine to broad, in the largest group at one time."""
    sites = design.sites
    if not np.isfinite(sites.xy).all():
        return {}
    time = 0 if design.times is None else design.times.codes
    layer = sites.group[design.site] * len(design.visits.steps) + time
    rows = np.flatnonzero(layer == np.bincount(layer).argmax())
    site, position = np.unique(design.site[rows], return_inverse=True)
    parts = {"map_fine": values - means[0]}
    if len(means) > 1:
        parts["map_middle"] = means[0] - means[-1]
    parts["map_broad"] = means[-1] - means[-1][rows].mean()
    maps = {k: np.bincount(position, v[rows]) / np.bincount(position) for k, v in parts.items()}
    maps |= {"map_x": sites.xy[site, 0], "map_y": sites.xy[site, 1]}
    sample = np.argsort(even_ranks(sites.oriented()[site], sites.group[site]))[:MAPPED_SITES]
    return {name: column[sample] for name, column in maps.items()}
