"""BYM2's spatial share in a QL fit: the field's part of the variance between areas.

QL's nugget is not its complement, since that also holds the outcomes' own chance variation.
"""

import numpy as np
from scipy import special

from qlbayes.model.design import Design
from qlbayes.model.terms.term import FIELD, OWN, SITE_NOISE

SHARES = np.linspace(0, 1, 1001)  # that are tested, for the interval


def area_figures(design: Design, typical: dict[str, float]) -> dict[str, float]:
    """The variance of an area's independent part, and that plus the field's, if it shows."""
    if design.sites.graph is None or FIELD not in typical:
        return {}
    if SITE_NOISE in typical:
        noise = typical[SITE_NOISE]
    elif design.family.one_trial_shows_noise and len(design.sites) == design.n_obs:
        noise = typical[OWN] - 1  # what a count has beyond its mean; by chance it may be negative
    else:
        return {}
    return {"variance[area noise]": noise, "variance[area]": noise + typical[FIELD]}


def spatial_share(figures: dict[str, float], errors: dict[str, float], level: float) -> list[float]:
    """The estimate, its standard error, and the ends of Fieller's (1954) interval.

    That holds each share s at which ``(1 - s) field - s noise`` does not differ from 0. It is
    the whole of 0 to 1 if the areas hardly differ.
    """
    names = [f"variance[{name}]" for name in (FIELD, "area noise", "area")]
    field, noise = figures[names[0]], max(figures[names[1]], 0)
    of_field, of_noise, of_sum = (errors.get(name, np.nan) ** 2 for name in names)
    if field + noise == 0:
        return [np.nan, np.nan, 0.0, 1.0]
    share, covariance = field / (field + noise), (of_sum - of_field - of_noise) / 2

    def variance(s: np.ndarray | float) -> np.ndarray:
        return np.abs((1 - s) ** 2 * of_field - 2 * s * (1 - s) * covariance + s**2 * of_noise)

    if np.isnan(covariance):
        return [share, np.nan, np.nan, np.nan]
    gap = np.abs((1 - SHARES) * field - SHARES * noise)
    allowed = [share, *SHARES[gap <= special.ndtri((1 + level) / 2) * np.sqrt(variance(SHARES))]]
    return [share, float(np.sqrt(variance(share))) / (field + noise), min(allowed), max(allowed)]
