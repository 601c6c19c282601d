"""The parametric bootstrap-t, for intervals that the t distribution makes too short.

A small map shows only part of a strong field's variance, and how much differs from map to map.
That scales every coefficient by an unknown factor, for which `large_effects` can allow only as far
as the fitted field shows it. Maps drawn from the fit share the fault, so their ``t* = (estimate* -
estimate) / se*`` measures it. Just where the fault is worst the fitted field is too weak, so each
map has its own plausible field.

The interval is ``estimate +- c * se``, where c is a quantile of |t*|. This symmetric form has a
smaller error in its coverage than that with equal tails (Hall 1988).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlbayes.errors import DataError, FitError, check_count, warn
from qlbayes.model.terms.term import FIELD
from qlbayes.ql.core import QLCore
from qlbayes.ql.resampling import Resampler
from qlbayes.running import Failure, Runner, child_seed

MOST_DRAWS = 10  # for one replicate; if none of them can be fitted, few maps of this kind can
MANY_REDRAWN = 0.1  # of the maps; fewer cannot move a quantile of |t*| far

# When the printed fit points here. Both were chosen on other maps than docs/measurements.md has.
LARGE_T = 4  # |estimate| over the SE that a small effect would have
LEAST_SCALE_ERROR = 0.05  # in standard errors


class Replicate(NamedTuple):
    estimate: np.ndarray  # by term
    se: np.ndarray
    redrawn: int  # maps before this one that could not be fitted


def bootstrap(
    core: QLCore, replicates: int, seed: int, level: float, runner: Runner
) -> pd.DataFrame:
    """The table of `QLFit.bootstrap`."""
    check_count("replicates", replicates)
    # The observed |t| is as likely to take any place among B others (Davison and Hinkley 1997).
    rank = math.ceil(round(level * (replicates + 1), 9))
    if rank > replicates:
        needed = math.ceil(round(level / (1 - level), 9))
        raise DataError(f"A {100 * level:g}% interval needs at least {needed} replicates.")
    Resampler.of(core)  # refuses now what cannot be simulated
    results = runner.run(_Refit(core, seed), range(replicates), "Bootstrap")
    if failures := [result for result in results if isinstance(result, Failure)]:
        raise FitError(
            f"{len(failures)} of {replicates} replicates could not be fitted. {failures[0].reason}"
        )
    redrawn = sum(result.redrawn for result in results)
    if redrawn > MANY_REDRAWN * (replicates + redrawn):
        warn(
            f"{redrawn} of {replicates + redrawn} maps drawn from this fit could not be fitted, "
            f"and were drawn again. The data are close to having no answer by QL, so compare "
            f"these intervals with those of qb.fit_bayes."
        )

    fitted = core.answers(level)
    estimate = fitted["estimate"].to_numpy()
    se = fitted["se"].to_numpy()
    errors = np.array([result.estimate for result in results]) - estimate
    sizes = np.abs(errors / np.array([result.se for result in results]))
    critical = np.sort(sizes, axis=0)[rank - 1]
    as_extreme = np.sum(sizes >= np.abs(estimate / se), axis=0)
    table = fitted[["estimate", "se"]].assign(
        bias=errors.mean(axis=0),
        critical=critical,
        p=(as_extreme + 1) / (replicates + 1),
        lower=estimate - critical * se,
        upper=estimate + critical * se,
    )
    table.attrs = {"replicates": replicates, "redrawn": redrawn, "seed": seed, "level": level}
    return table


def advice(core: QLCore) -> list[str]:
    """A note for the printed fit, if some term's usual interval may be too short.

    The unknown factor differs from 1 by about ``field's share * range / map's extent``. That
    times |t| is the error which it makes, in standard errors. Under the log link a field moves
    only the intercept, so there is no such factor.
    """
    design = core.design
    kernel = core.kernel
    if kernel is None or core.method != "reml" or design.family.collapsible:
        return []
    share = core.shared()[FIELD] / core.variance()
    relative_error = share * max(kernel.ranges) / design.sites.extent
    se = core.inference.null_se(np.eye(len(design.terms)))
    t = pd.Series(np.abs(core.inference.beta) / se, design.terms).drop("Intercept", errors="ignore")
    terms = t.index[(t > LARGE_T) & (t * relative_error > LEAST_SCALE_ERROR)]
    if terms.empty:
        return []
    return [
        f"Note: for a large effect under a field ({', '.join(terms)}), the interval above can be "
        f"too short and the estimate too far from zero. To report its size, use .bootstrap()."
    ]


@dataclass(frozen=True)
class _Refit:
    """Draws a map and fits it. The user's map had a fit, so one that has none is drawn again."""

    core: QLCore
    seed: int

    def __call__(self, replicate: int) -> Replicate:
        rng = np.random.default_rng(child_seed(self.seed, replicate))
        design = self.core.design
        reason = "Its outcomes were all the same."
        for redrawn in range(MOST_DRAWS):
            y = Resampler.plausible(self.core, rng).draw(self.core.eta(), rng)
            if design.family.all_at_one_end(y, design.trials):
                continue
            try:
                inference = self.core.refit(y).inference
            except (FitError, np.linalg.LinAlgError) as error:
                reason = str(error)
                continue
            return Replicate(inference.beta, inference.se(np.eye(len(design.terms))), redrawn)
        raise FitError(f"None of {MOST_DRAWS} maps in a row had a fit. The last: {reason}")
