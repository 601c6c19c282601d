"""Whether the residuals, whitened by the fitted covariance, still show a pattern."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from qlbayes.fitting.checks import Check
from qlbayes.fitting.graph_pairs import pairs_of
from qlbayes.linalg.icar import icar_of
from qlbayes.linalg.layout import indicators
from qlbayes.linalg.plan import Plan
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD
from qlbayes.ql.covariance import Structure, WorkingCovariance
from qlbayes.ql.record import Estimate
from qlbayes.spatial.sampling import even_ranks, even_tiles

WHITENED_VISITS = 1_000  # in each of two samples of a large map
FALSE_ALARM = 1e-3  # the level of each of the two tests
LEAST_PAIRS = 30  # in a distance class, for its correlation to be near normal
NEGLIGIBLE = 0.03  # a correlation that matters little, however clearly a large map shows it
MOST_EXCESS = 1.25  # of the variance; the SEs are then 12% too small


class LagCorrelation(NamedTuple):
    z: float
    correlation: float
    distance: float


def residual_check(model: Model, estimate: Estimate) -> Check:
    """Whitened means of visits should be uncorrelated, and of unit variance."""
    design = model.design
    if not design.has_lags:
        return Check("residual_correlation", True, "With no coordinates, it cannot be tested.")
    structure, loadings = Structure.of(model), estimate.loadings(design)
    eta = design.eta(estimate.gamma_on(design))
    residuals = design.family.pearson_residuals(design.y, design.trials, eta, capped=True).mean
    by_lag = []
    for chosen in _samples(model):
        rows = chosen[design.site]
        part = structure if chosen.all() else structure.at_sites(chosen)[0]
        solver = Plan().without_field(part)  # nothing is solved
        covariance = WorkingCovariance(part, solver, loadings[rows], estimate.parameters(model))
        white = _whitened(covariance, residuals[rows])
        excess = float(np.mean(white**2))
        can_show = design.replicated or design.family.one_trial_shows_noise
        if can_show and excess > MOST_EXCESS and _p_of_excess(white) < FALSE_ALARM:
            figure = f"Sites vary {excess:.1f} times as much as the model allows."
            remedy = "Use the default correlation and method, which allow for noise of the site."
            return Check("residual_correlation", False, figure, remedy)
        by_lag += _lag_correlations(part, white)
    clearest = max(by_lag, key=lambda lag: lag.z * (abs(lag.correlation) > NEGLIGIBLE))
    limit = -special.ndtri(FALSE_ALARM / len(by_lag))
    where = f"at distance {clearest.distance:.3g}"
    remedy = (
        "Estimate the range and nugget, try a range for each axis or qb.Matern(), or add a trend."
    )
    if design.sites.graph is not None:
        where = f"between areas at a distance of {clearest.distance:g} on the graph"
        remedy = "Check the neighbours, estimate the nugget, or add a term for the regions."
    return Check(
        "residual_correlation",
        bool(clearest.z <= limit or abs(clearest.correlation) <= NEGLIGIBLE),
        f"The clearest correlation left in the whitened residuals is {clearest.correlation:.2f}, "
        f"{where} (z = {clearest.z:.2f}; at most {limit:.2f} wanted).",
        f"The correlation model misses part of the pattern. {remedy}",
    )


def _samples(model: Model) -> list[np.ndarray]:
    """Masks of sites: all of a small map; of a large one, a compact patch and an even sample."""
    sites, visits = model.design.sites, model.design.visits
    if len(visits) <= 1.5 * WHITENED_VISITS:
        return [np.ones(len(sites), dtype=bool)]
    count = max(WHITENED_VISITS * len(sites) // len(visits), 2)
    if sites.graph is not None:  # an even sample would hold no neighbours
        return [even_tiles(sites, count)]
    xy = sites.oriented()
    central_first = np.lexsort((np.hypot(*(xy - np.median(xy, axis=0)).T), sites.group))
    evenly = np.argsort(even_ranks(xy, sites.group))
    return [np.isin(np.arange(len(sites)), order[:count]) for order in (central_first, evenly)]


def _whitened(covariance: WorkingCovariance, residuals: np.ndarray) -> np.ndarray:
    """The visits' mean residuals times the symmetric root of their inverse covariance.

    That root keeps each whitened value near its own place, as a Cholesky factor would not.
    """
    structure, variances = covariance.structure, covariance.variances
    design, visits = structure.design, structure.design.visits
    means = design.visit_mean(residuals)
    loadings = design.visit_mean(covariance.loadings)
    own = design.visit_mean(covariance.residual) / design.visit_trials
    weights = design.trials * covariance.loadings / design.visit_trials[design.visit]
    averaging = indicators(design.visit).T.multiply(weights).tocsr()
    roots = [  # of each effect's covariance
        averaging @ Z._replace(columns=Z.columns @ variances.block(name).factor).matrix()
        for name, Z in structure.effects.items()
    ]
    white = np.empty(len(visits))
    for block in [slice(None)] if structure.low_rank else visits.blocks:
        matrix = np.diag(own[block])
        for root in roots:
            matrix += (root[block] @ root[block].T).toarray()
        if variances.kernel is not None:
            site, steps = visits.site[block], visits.steps[visits.time[block]]
            if visits.sites.graph is None:
                field = variances.kernel.matrix(visits.sites.xy[site], visits.sites.xy[site])
            else:
                field = icar_of(visits.sites.graph).between(visits.sites.area[site])
            if visits.repeated:
                field *= variances.kernel.over_time(steps[:, None] - steps)
            field *= visits.sites.group[site, None] == visits.sites.group[site]
            matrix += variances.of[FIELD] * field * np.outer(loadings[block], loadings[block])
        values, vectors = np.linalg.eigh(matrix)
        white[block] = vectors @ (means[block] @ vectors / np.sqrt(np.abs(values)))
    return white


def _p_of_excess(white: np.ndarray) -> float:
    """Of so large a mean square, by a chi-square whose df allow for the values' heavy tails."""
    squares = white**2
    df = len(white) * min(1.0, 2 * squares.mean() ** 2 / squares.var())
    return float(special.chdtrc(df, df * squares.mean()))


def _lag_correlations(structure: Structure, white: np.ndarray) -> list[LagCorrelation]:
    """The correlation in each distance class, among visits at one time."""
    visits = structure.design.visits
    survey = visits.sites.group[visits.site] * len(visits.steps) + visits.time
    order = np.argsort(survey, kind="stable")
    group = np.unique(survey[order], return_inverse=True)[1]
    places = replace(visits.sites.take(visits.site[order]), group=group)
    if places.graph is None and places.extent == 0:
        return [LagCorrelation(0.0, 0.0, 0.0)]
    pairs, white = pairs_of(places, np.ones(len(white))), white[order]
    count = np.maximum(pairs.count, 1)  # of ordered pairs
    correlation = pairs.total(white, white, white**2) / count / np.mean(white**2)
    z = np.abs(correlation) * np.sqrt(count / 2) * (count / 2 >= LEAST_PAIRS)
    return [LagCorrelation(*values) for values in zip(z, correlation, pairs.distance)]
