"""How large each component of a QL fit is: on the outcomes' scale, and on the link's."""

from functools import cached_property

import numpy as np
import pandas as pd
from scipy import optimize, special

from qlbayes.fitting.core import SIZES
from qlbayes.model.marginal import latent_sd_for
from qlbayes.model.model import Model
from qlbayes.model.terms.term import FIELD, RESIDUAL, SITE_NOISE, RandomEffect
from qlbayes.ql.covariance import Structure
from qlbayes.ql.record import Estimate, describe, describe_slopes, mean_square, typical_variances
from qlbayes.ql.spatial_share import area_figures, spatial_share
from qlbayes.spatial.correlation import BYM2, Correlation, Independent, ranges_of

ROW_NOISE = "row noise"  # of counts, where no effect has a level for each row
SHARES = ("nugget", "site_share", "lasting", "carryover")
ENDLESS = 20  # a half-width on the log scale, from which an interval is shown as 0 to infinity


class VarianceComponents:
    """Everything here is for a typical trial: one with the mean squared loading."""

    def __init__(self, model: Model, estimate: Estimate) -> None:
        self._model = model
        self._estimate = estimate
        loadings = estimate.loadings(model.design)
        self.squared_loading = mean_square(model.design, loadings)
        self.variances = typical_variances(estimate.variances, self.squared_loading)
        self.figures = describe(estimate.field, self.variances)

    @property
    def dispersion(self) -> float:
        return self.figures["dispersion"]

    @cached_property
    def correlation(self) -> Correlation:
        """The request, with its estimates filled in."""
        request, kernel = self._model.correlation, self._estimate.parameters(self._model).kernel
        site_share = self.figures.get("site_share", request.site_share)
        if kernel is None:
            return request.replace(range=1.0) if request.site_share else Independent()
        filled = request.replace(
            nugget=self.figures["nugget"] if request.nugget is None else request.nugget,
            site_share=site_share if request.site_share is None else request.site_share,
        )
        if isinstance(filled, BYM2):
            return filled
        ranges = kernel.ranges if len(kernel.ranges) == 2 else kernel.ranges[0]
        return filled.replace(range=ranges, angle=kernel.angle)

    @cached_property
    def row_noise_name(self) -> str | None:
        """For counts, the component that their own variance beyond the mean belongs to."""
        model = self._model
        if not model.family.one_trial_shows_noise:
            return None
        effects = list(model.effects)
        if model.field is not None:
            effects.append(model.site_noise)
        return next((e.name for e in effects if e.count == model.design.n_obs), ROW_NOISE)

    @cached_property
    def shared(self) -> dict[str, float]:
        """By latent component, the covariance that it gives two Pearson residuals at lag 0."""
        shared = {
            name: self.variances[name]
            for name in [FIELD, *Structure.of(self._model).effects]
            if name in self.variances
        }
        if self.row_noise_name:
            shared[self.row_noise_name] = max(self.variances[RESIDUAL] - 1, 0.0)
        return shared

    @cached_property
    def typical_eta(self) -> float:
        """The linear predictor at which the squared loading is the mean of the rows'."""
        design, loadings = self._model.design, self._model.family.loadings
        eta = design.eta(self._estimate.gamma_on(design))
        squares = loadings(eta) ** 2
        mean = design.trials @ squares / design.trials.sum()
        if not squares.min() * (1 + 1e-9) < mean < squares.max() * (1 - 1e-9):  # all are alike
            return float(eta[0])
        ends = eta[squares.argmin()], eta[squares.argmax()]
        return float(optimize.brentq(lambda at: loadings(np.array(at)) ** 2 - mean, *ends))

    def latent_sd(self, covariance: float) -> float:
        """The SD on the link's scale of components that together give this covariance."""
        return latent_sd_for(self._model.family, self.typical_eta, covariance)

    def error(self, name: str) -> float:
        """The standard error of a component's covariance."""
        errors = self._estimate.errors
        return errors.get(f"variance[{RESIDUAL if name == self.row_noise_name else name}]", np.nan)

    def table(self, level: float) -> pd.DataFrame:
        """By component, the columns `SIZES`. The share is of the outcomes' variance."""
        total = sum(self.shared.values())
        rows: dict[str, list[float]] = {}
        for name, covariance in self.shared.items():
            if name in self._slopes:
                rows |= self._slope_rows(self._slopes[name], level)
                continue
            values = [covariance, *variance_interval(name, covariance, self.error(name), level)]
            # The latent variance of all components together, divided as the covariance is.
            others = total - covariance
            sds = [self._part_sd(v, others + v) if v > 0 else v for v in values]
            rows[name] = [*sds, covariance / self.dispersion]
        return pd.DataFrame.from_dict(rows, "index", float, SIZES).rename_axis("component")

    @cached_property
    def _slopes(self) -> dict[str, RandomEffect]:
        return {
            term.name: term for term in self._model.effects if term.name in self._estimate.shapes
        }

    def _slope_figures(self, term: RandomEffect) -> dict[str, float]:
        factor = np.array(self._estimate.shapes[term.name])
        return describe_slopes(term, factor, self.variances[term.name])

    def _slope_rows(self, term: RandomEffect, level: float) -> dict[str, list[float]]:
        """The SD of each coefficient. The term's share is divided as their variances are."""
        figures, total = self._slope_figures(term), sum(self.shared.values())
        variances = {name: figures[f"variance[{name}]"] for name in term.components}
        squares = (
            pd.Series(np.mean(term.Z.columns**2, axis=0)).groupby(term.column_components).sum()
        )
        alone = sum(variances[name] * squares[name] for name in variances) or np.inf
        rows = {}
        for name, variance in variances.items():
            error = self.error(name)
            values = [variance, *_between_levels_interval(variance, error, term.count - 1, level)]
            totals = [total + max(value - variance, 0) * squares[name] for value in values]
            sds = [self._part_sd(v, whole) if v > 0 else v for v, whole in zip(values, totals)]
            if 0 < sds[0] < np.inf:
                sds[1:] = self._widened_for_others(term.name, sds, level)
            share = variance * squares[name] / alone * self.shared[term.name] / self.dispersion
            rows[name] = [*sds, share]
        return rows

    def _widened_for_others(self, name: str, sds: list[float], level: float) -> list[float]:
        """The ends of an SD's interval, allowing for the uncertain size of the other terms.

        With yes/no outcomes, the larger they are, the larger the latent SD behind any covariance.
        The two uncertainties are added in quadrature, on the log scale.
        """
        total = sum(self.shared.values())
        errors = [self.error(other) for other in self.shared if other != name]
        half = special.ndtri((1 + level) / 2) * np.sqrt(np.nansum(np.square(errors)))
        totals = [total, max(total - half, self.shared[name]), total + half]
        scales = np.array([self._part_sd(1, whole) for whole in totals])
        with np.errstate(divide="ignore"):
            own = np.log(np.divide(sds[1:], sds[0]))
        by_others = np.log([scales.min(), scales.max()] / scales[0])
        return list(sds[0] * np.exp([-1, 1] * np.hypot(own, by_others)))

    def _part_sd(self, part: float, total: float) -> float:
        """It is infinite if no latent SD could give so large a covariance."""
        sd = self.latent_sd(total)
        return np.inf if sd >= self._model.family.largest_latent_sd else sd * np.sqrt(part / total)

    def parameter_table(self, level: float) -> pd.DataFrame:
        """By parameter: ``estimate, se, lower, upper``; the last three NaN if it was not fitted."""
        model, correlation = self._model, self.correlation
        values: dict[str, float | None] = {}
        if model.field is not None:
            values |= dict(zip(model.field.range_names, ranges_of(correlation)))
            values |= {"angle": correlation.angle} if model.correlation.angle != 0 else {}
            values |= {k: v for k, v in self._estimate.field.items() if k not in values}
        if not isinstance(correlation, Independent):
            values |= {"nugget": correlation.nugget, "site_share": correlation.site_share}
        others = self.variances.keys() - {FIELD, RESIDUAL, SITE_NOISE}
        for name in sorted(f"share[{other}]" for other in others):
            values[name] = self.figures[name]
        for term in self._slopes.values():
            values |= {name: self._slope_figures(term)[name] for name in term.correlation_names}
        values["dispersion"] = self.dispersion
        rows = {
            name: [value, *_error_and_ends(name, value, self._estimate.errors.get(name), level)]
            for name, value in values.items()
            if value is not None
        }
        if self.variances.get(FIELD) == 0:  # then the data say nothing of the field's shape
            for name in self._estimate.field:
                rows[name][1] = np.nan
        if of_areas := area_figures(model.design, self.variances):
            share = spatial_share(self.figures | of_areas, self._estimate.errors, level)
            rows = {"spatial_share": share} | rows
        columns = ["estimate", "se", "lower", "upper"]
        return pd.DataFrame.from_dict(rows, "index", float, columns).rename_axis("parameter")


def _error_and_ends(name: str, value: float, error: float | None, level: float) -> list[float]:
    """A parameter's standard error, and the ends of its Wald interval."""
    if error is None:
        return [np.nan] * 3
    half = special.ndtri((1 + level) / 2) * error
    if name == "angle":
        return [error, value - min(half, 90), value + min(half, 90)]
    if name.startswith("correlation["):
        if not abs(value) < 1 - 1e-9:  # a singular fit, which says little of the correlation
            return [np.nan, -1, 1]
        return [error, *np.tanh(np.arctanh(value) + np.array([-half, half]) / (1 - value**2))]
    if name in SHARES or name.startswith("share["):  # on its own scale, as it may be at a bound
        return [error, max(value - half, 0), min(value + half, 1)]
    factor = np.exp(half / value) if half / value < ENDLESS else np.inf  # on the log scale
    return [error, value / factor, value * factor]


def _between_levels_interval(value: float, error: float, df: int, level: float) -> list[float]:
    """As in a balanced design, where the variance plus a level's noise is a scaled chi-square."""
    with_noise = error * np.sqrt(df / 2)
    factors = df / special.chdtri(df, [(1 - level) / 2, (1 + level) / 2])
    return list(np.maximum(value + with_noise * (factors - 1), 0))


def variance_interval(name: str, value: float, error: float, level: float) -> list[float]:
    """Satterthwaite's, which is skewed as a variance is; Wald's, from 0, if 0 is within reach."""
    half = special.ndtri((1 + level) / 2) * error
    # A field can trade its variance for the nugget's, so for it 0 is sooner within reach.
    if not value > (half if name == FIELD else error):
        return [0.0 if np.isfinite(error) else np.nan, value + half]
    df = 2 * (value / error) ** 2
    return list(value * df / special.chdtri(df, [(1 - level) / 2, (1 + level) / 2]))
