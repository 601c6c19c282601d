"""Ranking models by how well each predicts a row from all the others."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd
from scipy import special

from qlbayes.comparison.same_rows import common_order
from qlbayes.errors import DataError, warn
from qlbayes.fitting.core import Core
from qlbayes.fitting.fit import Fit
from qlbayes.fitting.methods import in_a_list
from qlbayes.fitting.residuals import quantile_residuals

CLEAR_SES = 2
# A smaller difference in elpd is of no consequence, and its SE is too small to be trusted
# (Sivula et al. 2025).
LEAST_DIFFERENCE = 4
OVERDISPERSED_P = 0.001  # so that a sound baseline is hardly ever called unfair
ROW_NOISE_REMEDY = '(1|row), where "row" numbers the rows'


def compare_models(fits: Mapping[str, Fit] | Sequence[Fit]) -> pd.DataFrame:
    """Rank fits of the same rows by their leave-one-out predictive density.

    This stands in for AIC, which QL cannot have: it specifies only means and covariances, so there
    is no likelihood, and its pseudo-likelihood is of residuals that change with the model. Each
    row is predicted from all the others by expectation propagation, with no refit. A QL fit is
    scored by the latent model that gives its local predictions.

    A row that is left out keeps its neighbours, so the score rewards *interpolation*: a field can
    stand in for a smooth covariate, and make it look useless. To reward *transfer* to unsurveyed
    ground, leave blocks out with `cross_validate`.

    Parameters
    ----------
    fits : dict or list
        Results of `fit_ql` or `fit_bayes`, by name; in a list they go by their formulas. They may
        differ in formula, correlation, link and family, but a model of measurements cannot be
        compared with one of counts or events.

    Returns
    -------
    pandas.DataFrame
        By model, best first: ``elpd``, the sum of the rows' log predictive densities; its
        ``difference`` from the best; the paired ``se`` of that difference; and a ``verdict``.
        A model is "worse" if it lies over 2 SE and over 4 below the best, and otherwise "within
        noise of the best". ``.qb.plot()`` draws the table.

    Warns
    -----
    FitWarning
        If a field wins, but the data are overdispersed under every model that lacks one.

    Examples
    --------
    >>> plain = qb.fit_ql("maple ~ hickory", woods, correlation=qb.Independent())
    >>> qb.compare_models({"no field": plain, "field": ql})["verdict"].to_dict()
    {'field': 'best', 'no field': 'worse'}
    """
    cores = {name: fit.core for name, fit in _named(fits).items()}
    designs = {name: core.design for name, core in cores.items()}
    continuous = [name for name, design in designs.items() if not design.family.discrete]
    if 0 < len(continuous) < len(designs):
        discrete = next(name for name in designs if name not in continuous)
        raise DataError(
            f"{continuous[0]!r} gives its outcomes a density and {discrete!r} a probability, and "
            f"those cannot be compared. Compare their squared errors from qb.cross_validate."
        )
    orders = common_order(designs)
    by_row = pd.DataFrame(
        {name: core.leave_one_out().log_density[orders[name]] for name, core in cores.items()}
    )

    elpd = by_row.sum()
    gaps = by_row.sub(by_row[elpd.idxmax()], axis=0)
    table = pd.DataFrame(
        {"elpd": elpd, "difference": gaps.sum(), "se": np.sqrt(len(gaps)) * gaps.std()}
    )
    worse = -table["difference"] > np.maximum(CLEAR_SES * table["se"], LEAST_DIFFERENCE)
    table["verdict"] = np.where(worse, "worse", "within noise of the best")
    table.loc[elpd.idxmax(), "verdict"] = "best"
    table = table.sort_values("elpd", ascending=False, kind="stable").rename_axis("model")
    _warn_of_unfair_baselines(cores, table.index[0])
    table.attrs = {"kind": "models"}
    return table


def _warn_of_unfair_baselines(cores: dict[str, Core], best: str) -> None:
    """A field brings noise at each site, so it wins on overdispersed data that have no pattern."""
    baselines = {name: core for name, core in cores.items() if core.model.field is None}
    if best in baselines or not baselines or not all(map(_overdispersed, baselines.values())):
        return
    family = next(iter(baselines.values())).design.family
    other = f'family="{family.overdispersed}"' if family.overdispersed else ROW_NOISE_REMEDY
    warn(
        f"The outcomes vary more than {in_a_list(map(repr, baselines))} can explain; QL's "
        f"dispersion does not count in this score. A field brings noise at each site, so "
        f"{best!r} could win with no spatial pattern at all. To see whether the field is needed, "
        f"add a model with no field and {other}."
    )


def _overdispersed(core: Core) -> bool:
    """By the quantile residuals, whose sum of squares is chi-square under the model."""
    if core.design.family.parameters:  # a shape or a sigma takes up any noise
        return False
    z = quantile_residuals(core, np.random.default_rng(0)).values
    return bool(special.chdtrc(len(z), z @ z) < OVERDISPERSED_P)


def _named(fits: Mapping[str, Fit] | Sequence[Fit]) -> dict[str, Fit]:
    example = 'as in qb.compare_models({"with depth": first, "without": second})'
    given = list(fits.values()) if isinstance(fits, Mapping) else fits
    if not isinstance(given, list | tuple) or len(given) < 2:
        raise DataError(f"Give two or more fits, {example}.")
    if not all(isinstance(fit, Fit) for fit in given):
        raise DataError(
            f"Each model must be a result of qb.fit_ql or qb.fit_bayes, {example}. Of a "
            f"comparison, give .ql or .bayes."
        )
    names = list(fits) if isinstance(fits, Mapping) else [fit.formula for fit in given]
    if len(set(names)) < len(names):
        raise DataError(f"Two fits have the same formula, so give them names, {example}.")
    return dict(zip(names, given))
