"""Whether a QL fit can be trusted."""

import numpy as np
from scipy import special

from qlbayes.fitting.checks import Check
from qlbayes.fitting.variogram import range_bounds
from qlbayes.model.design import Design
from qlbayes.ql.estimate import Estimate
from qlbayes.ql.working import row_columns, site_noise
from qlbayes.spatial.correlation import Correlation, kernel_of, ranges_of
from qlbayes.spatial.pairs import Pairs

LEAST_DF = 4
MOST_INFLATION = 5
WHITENED_SITES = 1_000


def quick_checks(design: Design, requested: Correlation, fit: Estimate) -> list[Check]:
    """Those that cost nothing, and so are made with every fit."""
    terms = [k for k in range(len(design.terms)) if k != design.intercept]
    df, inflation = effective_df(design, fit), variance_inflation(design, fit)
    converged = f"The quasi-score iteration converged in {fit.steps} steps."
    checks = [Check("convergence", True, converged, ""), _range(design, requested, fit)]
    k = min(terms or [0], key=lambda k: df[k])
    checks.append(
        Check(
            "effective_df",
            df[k] >= LEAST_DF,
            f"The fewest effective degrees of freedom are {df[k]:.1f}, for {design.terms[k]} "
            f"(at least {LEAST_DF} wanted).",
            "The map holds few independent patches, so its test is rough. Survey a larger area, "
            "or see whether the answer holds up in qb.sensitivity.",
        )
    )
    if terms:
        k = max(terms, key=lambda k: inflation[k])
        checks.append(
            Check(
                "spatial_confounding",
                inflation[k] <= MOST_INFLATION,
                f"Spatial correlation multiplies the variance of {design.terms[k]} by "
                f"{inflation[k]:.1f} (at most {MOST_INFLATION} wanted).",
                "The covariate is confounded with space: it varies as smoothly as the residuals, "
                "so the answer leans on the correlation model. Report it beside plain logistic "
                "regression, and run qb.sensitivity.",
            )
        )
    return checks


def effective_df(design: Design, fit: Estimate) -> np.ndarray:
    """Satterthwaite's df where REML gives them; else the effective sample size less the terms."""
    if len(fit.information) > 1:
        return fit.inference.df(np.eye(len(design.terms)))
    total, mean = design.trials.sum(), fit.mean(design)
    size = total
    if design.intercept is not None:  # the independent trials that fix the mean log odds as well
        overall = fit.inference.se(design.trials @ design.X / total) ** 2 / fit.dispersion
        size = min(total, total / (overall * design.trials @ (mean * (1 - mean))))
    return np.full(len(design.terms), max(size - len(design.terms), 0))


def variance_inflation(design: Design, fit: Estimate) -> np.ndarray:
    """Each coefficient's variance, over what it would be with independent sites."""
    model, back = fit.correlation, design.basis[1]
    assert model.nugget is not None
    columns = row_columns(design, fit.gamma_on(design), capped=True)[0][:, :-1]
    means, n = design.site_mean(columns), design.trials
    information = means.T @ (means / (1 - model.nugget + site_noise(design, model))[:, None])
    if design.replicated:
        within = columns - means[design.site]
        information += (
            within.T @ (within * n[:, None]) / (model.nugget * (1 - (model.site_share or 0)))
        )
    apart = np.diag(back @ np.linalg.solve(information, back.T))
    return fit.inference.se(np.eye(len(back))) ** 2 / apart


def _range(design: Design, requested: Correlation, fit: Estimate) -> Check:
    model, extent = fit.correlation, design.sites.extent
    if model.nugget == 1:
        return Check("range", True, "The model has no spatial part.")
    ranges, wanted = np.array(ranges_of(model)), ranges_of(requested)
    shown = " and ".join(f"{value:.4g}" for value in ranges)
    text = f"The range is {shown}; the study area is {extent:.4g} across."
    free = ranges[[value is None for value in wanted]]
    assert model.nugget is not None
    if len(free) and (model.nugget > 0.995 or free.min() < 1.05 * range_bounds(design)[0]):
        cure = (
            "It is at its lower bound or not identified, as the residuals show almost no spatial "
            "correlation. Try correlation=qb.Independent()."
        )
        return Check("range", False, text, cure)
    cure = (
        "It is at its upper bound or beyond the study area, where the data cannot pin it down. "
        "Add a trend in the coordinates, or try fixed ranges with qb.sensitivity."
    )
    return Check(
        "range",
        bool(ranges.max() <= extent and (free < 0.95 * fit.longest_range).all()),
        text,
        cure,
    )


def residual_check(design: Design, fit: Estimate) -> Check:
    """Whitened site residuals should be uncorrelated, and with several trials of unit variance."""
    residual = design.site_mean(row_columns(design, fit.gamma_on(design), capped=True)[0][:, -1])
    model, noise, sites = fit.correlation, site_noise(design, fit.correlation), design.sites
    assert model.nugget is not None
    samples = [np.arange(len(sites))]
    if len(sites) > 1.5 * WHITENED_SITES:  # a compact patch, and a sample of the whole map
        xy = sites.upright()
        near = np.lexsort((np.hypot(*(xy - np.median(xy, axis=0)).T), sites.group))
        spread = np.argsort((xy @ [0.7548776662, 0.5698402910] + 0.618 * sites.group) % 1)
        samples = [np.sort(near[:WHITENED_SITES]), np.sort(spread[:WHITENED_SITES])]
    found = []  # (z, correlation, distance)
    for sample in samples:
        part, white = sites.take(sample), np.empty(len(sample))
        for block in part.blocks:
            matrix = (1 - model.nugget) * kernel_of(model).matrix(part.xy[block], part.xy[block])
            values, vectors = np.linalg.eigh(matrix + np.diag(noise[sample[block]]))
            white[block] = vectors @ (residual[sample[block]] @ vectors / np.sqrt(np.abs(values)))
        excess = np.mean(white**2) / fit.dispersion
        if (
            design.replicated
            and excess > 1.25
            and special.chdtrc(len(white), excess * len(white)) < 1e-3
        ):
            text = f"Sites vary {excess:.1f} times as much as the model allows."
            return Check(
                "residual_correlation", False, text, "Use the default correlation and method."
            )
        pairs = Pairs(part, np.ones(len(white)))
        count = np.maximum(pairs.count, 1)
        r = pairs.total(white, white, white**2) / count / np.mean(white**2)
        found += list(zip(np.abs(r) * np.sqrt(count / 2) * (pairs.count >= 60), r, pairs.distance))
    z, r, distance = max(found, key=lambda item: item[0] * (abs(item[1]) > 0.03))
    limit = -special.ndtri(0.001 / len(found))
    return Check(
        "residual_correlation",
        z <= limit or abs(r) <= 0.03,
        f"The clearest correlation left in the whitened residuals is {r:.2f}, at distance "
        f"{distance:.3g} (z = {z:.1f}; at most {limit:.1f} wanted).",
        "The correlation model misses part of the pattern. Estimate the range and nugget, try a "
        "range for each axis or qb.Matern(), or add a trend.",
    )
