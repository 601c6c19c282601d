"""The parametric bootstrap-t, for intervals that the t distribution makes too short.

A small map shows only part of a strong field's variance, and how much differs from map to map.
That scales every coefficient by an unknown factor, for which `large_effects` can allow only as far
as the fitted field shows it. Maps drawn from the fit share the fault, so their ``t* = (estimate* -
estimate) / se*`` measures it. Just where the fault is worst the fitted field is too weak, so each
map has its own plausible field.

The interval is ``estimate +- c * se``, where c is a quantile of |t*|. This symmetric form has a
smaller error in its coverage than that with equal tails (Hall 1988). Where a level has few events,
the standard error grows with the estimate (Hauck and Donner 1977). Then t* has lighter tails at
the estimate than at the truth, so c is never taken below the t distribution's.
"""

import math
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from qlbayes.errors import DataError, FitError, check_count, warn
from qlbayes.fitting.glm import SeparationError
from qlbayes.model.design import Design
from qlbayes.model.terms.term import FIELD
from qlbayes.ql.core import QLCore
from qlbayes.ql.resampling import Resampler
from qlbayes.running import Failure, Runner, child_seed
from qlbayes.spatial.kernel import Kernel

MOST_DRAWS = 10  # for one replicate; if none of them can be fitted, few maps of this kind can
MANY_REDRAWN = 0.1  # of the maps; fewer cannot move a quantile of |t*| far

# When the printed fit points here. Both were chosen on other maps than docs/measurements.md has.
LARGE_T = 4  # |estimate| over the SE that a small effect would have
LEAST_SCALE_ERROR = 0.05  # in standard errors


class Replicate(NamedTuple):
    estimate: np.ndarray  # by term
    se: np.ndarray
    separated: bool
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
    usual = (fitted["upper"].to_numpy() - estimate) / se
    critical = np.maximum(np.sort(sizes, axis=0)[rank - 1], usual)
    as_extreme = np.sum(sizes >= np.abs(estimate / se), axis=0)
    table = fitted[["estimate", "se"]].assign(
        bias=errors.mean(axis=0),
        critical=critical,
        p=np.maximum((as_extreme + 1) / (replicates + 1), fitted["p"]),
        lower=estimate - critical * se,
        upper=estimate + critical * se,
    )
    table = table[~core.design.in_smooth]  # the columns of a smooth have no meaning one by one
    table.attrs = {"replicates": replicates, "redrawn": redrawn, "seed": seed, "level": level}
    table.attrs["separated"] = sum(result.separated for result in results)
    return table


def advice(core: QLCore) -> list[str]:
    """A note for the printed fit, if some term's usual interval may be too short.

    The unknown factor differs from 1 by about ``field's share * range / map's extent``. That
    times |t| is the error which it makes, in standard errors. Under the log link a field moves
    only the intercept, so there is no such factor. A graph's field sums to zero, so the map shows
    all of its variance.
    """
    design = core.design
    kernel = core.kernel
    if not isinstance(kernel, Kernel) or core.method != "reml" or design.family.collapsible:
        return []
    share = core.shared()[FIELD] / core.variance()
    relative_error = share * max(kernel.ranges) / design.sites.extent
    se = core.inference.null_se(np.eye(len(design.terms)))
    t = pd.Series(np.abs(core.inference.beta) / se, design.terms)[~design.in_smooth]
    t = t.drop("Intercept", errors="ignore")
    terms = t.index[(t > LARGE_T) & (t * relative_error > LEAST_SCALE_ERROR)]
    if terms.empty:
        return []
    return [
        f"Note: for a large effect under a field ({', '.join(terms)}), the interval above can be "
        f"too short and the estimate too far from zero. To report its size, use .bootstrap()."
    ]


@dataclass(frozen=True)
class _Refit:
    """Draws a map and fits it.

    The maps that separate have the largest errors, so they must count. Only a map whose score
    has no root is drawn again.
    """

    core: QLCore
    seed: int

    def __call__(self, replicate: int) -> Replicate:
        rng = np.random.default_rng(child_seed(self.seed, replicate))
        for redrawn in range(MOST_DRAWS):
            y = Resampler.plausible(self.core, rng).draw(self.core.eta(), rng)
            try:
                refitted, separated = self._refitted(y)
            except (FitError, np.linalg.LinAlgError) as error:
                reason = str(error)
                continue
            inference = refitted.inference
            se = inference.se(np.eye(len(inference.beta)))
            return Replicate(inference.beta, se, separated, redrawn)
        raise FitError(f"None of {MOST_DRAWS} maps in a row had a fit. The last: {reason}")

    def _refitted(self, y: np.ndarray) -> tuple[QLCore, bool]:
        design = self.core.design
        if not design.family.all_at_one_end(y, design.trials):
            with suppress(SeparationError):
                return self.core.refit(y), False
        return self.core.refit(_flattened(design, y)), True


def _flattened(design: Design, y: np.ndarray) -> np.ndarray:
    """Outcomes that cannot separate: one trial for each coefficient is added at the overall mean.

    Those trials are spread evenly over the rows (Clogg et al. 1991).
    """
    family, trials = design.family, design.trials
    flat = trials * family.mean(family.flat_eta(design.y, trials, design.offset))
    added = len(design.terms) / trials.sum()
    return (y + added * flat) / (1 + added)
