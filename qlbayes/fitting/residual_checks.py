"""Tests and pictures of a fit's quantile residuals."""

from collections.abc import Sequence
from functools import cached_property
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd

from qlbayes.data.dataset import Data, select
from qlbayes.data.values import find_name, fold
from qlbayes.display import Block, Shown
from qlbayes.errors import DataError, check_choice
from qlbayes.fitting.core import Core
from qlbayes.fitting.covariate import Covariate
from qlbayes.fitting.envelopes import Envelope, EnvelopeTests, is_continuous
from qlbayes.fitting.multiplicity import holm
from qlbayes.fitting.residuals import laid_out, quantile_residuals
from qlbayes.model.design import Design

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

KINDS = ["summary", "qq", "fitted", "columns", "map", "correlogram", "calibration"]


class Finding(NamedTuple):
    name: str
    kind: str  # of its plot
    envelope: Envelope
    advice: str  # if it fails
    column: pd.Series | None = None  # what a trend is taken against


class ResidualChecks(Shown):
    """The tests of one draw of quantile ``residuals``, which ``seed`` reproduces."""

    def __init__(self, core: Core, columns: pd.DataFrame, seed: int, level: float) -> None:
        self._core = core
        self._level = level
        self.seed = seed
        design = core.design
        rng = np.random.default_rng(seed)
        self._z, mean = quantile_residuals(core, rng)
        self.residuals = laid_out(design, self._z, "quantile").assign_attrs(seed=seed)
        tests = EnvelopeTests(self._z, level, rng)

        advice = "are not standard normal. Try another family, and look for outliers."
        self._tests = [Finding("distribution", "qq", tests.normality(), advice)]
        if np.ptp(mean) > 0:
            fitted = pd.Series(mean, name=f"fitted {design.family.words.mean}")
            advice = "change with the fitted value. Try another link or family, or a curve."
            self._tests.append(
                Finding("fitted values", "fitted", tests.trend(fitted), advice, fitted)
            )
        for name, column in columns.items():
            advice = f"change with {name}. {_remedy(design, column)}"
            self._tests.append(
                Finding(f"against {name}", "columns", tests.trend(column), advice, column)
            )
        if design.has_lags:
            remedy = "another correlation" if core.model.field else "a model with a field"
            advice = f"are spatially correlated. Try {remedy}."
            self._tests.append(
                Finding("correlogram", "correlogram", tests.correlogram(design), advice)
            )

    def summary(self) -> pd.DataFrame:
        """The tests.

        Returns
        -------
        pandas.DataFrame
            By test: its own ``p``; ``p_holm``, which allows for their number; and whether it
            ``passed`` by the second. A true model passes them all at least `level` of the time.

        Examples
        --------
        >>> list(ql.check_residuals(seed=1).summary().index)
        ['distribution', 'fitted values', 'against hickory', 'correlogram']
        """
        p = np.array([test.envelope.p for test in self._tests])
        index = pd.Index([test.name for test in self._tests], name="test")
        table = pd.DataFrame({"p": p, "p_holm": holm(p)}, index)
        return table.assign(passed=table["p_holm"] > 1 - self._level)

    def plot(
        self,
        kind: str = "summary",
        *,
        terms: str | Sequence[str] | None = None,
        ax: "Axes | Sequence[Axes] | None" = None,
    ) -> "Figure":
        """Draw the residuals. Under the model, a whole curve stays in its band `level` of the time.

        Parameters
        ----------
        kind : {"summary", "qq", "fitted", "columns", "map", "correlogram", "calibration"}
            "summary" has all that apply, but a map only if there is just one. "calibration", for
            yes/no outcomes, sets the share of events against probabilities that were predicted
            with each row left out.
        terms : str or list of str, optional
            For "summary" and "columns", the columns to draw against. By default all.
        ax : matplotlib.axes.Axes or list of them, optional
            Where to draw: one for each panel.

        Returns
        -------
        matplotlib.figure.Figure

        Examples
        --------
        >>> figure = ql.check_residuals(seed=1).plot("qq")
        """
        from qlbayes.fitting.figures import refuse_terms
        from qlbayes.plots import residuals as plots
        from qlbayes.plots.layers import layers
        from qlbayes.plots.maps import plot_maps
        from qlbayes.plots.style import choose_terms, with_units

        check_choice("kind of plot", kind, KINDS)
        refuse_terms(terms, kind, ["summary", "columns"])
        design = self._core.design
        maps = self.residuals.to_dataset(name="residual").assign_attrs(self.residuals.attrs)
        if kind == "map":
            return plot_maps(maps, ax=ax)
        names = [
            str(t.column.name) for t in self._tests if t.kind == "columns" and t.column is not None
        ]
        chosen = names if terms is None else choose_terms(names, terms)
        lag = with_units("distance", design.units)
        lag = lag if design.sites.graph is None else "steps between areas"

        panels = []
        for test in self._tests:
            curve, p = test.envelope
            if kind not in ("summary", test.kind):
                continue
            if test.kind == "qq":
                panels.append(plots.quantiles(curve, p, self._z))
            elif test.column is None:
                panels.append(plots.correlogram(curve, p, lag))
            elif test.kind == "fitted" or test.column.name in chosen:
                panels.append(plots.trend(curve, p, test.column, self._z))
        if kind in ("summary", "calibration") and _is_yes_or_no(design):
            panels.append(plots.calibration(self._calibration.curve))
        if kind == "summary" and design.has_map and len(found := layers(maps)) == 1:
            panels.append(plots.on_map(found[0]))
        if not panels:
            raise DataError(f"This fit has no plot {kind!r}: {_WHY_NONE[kind]}")
        return plots.plot_panels(panels, self._level, ax=ax)

    @cached_property
    def _calibration(self) -> Envelope:
        tests = EnvelopeTests(self._z, self._level, np.random.default_rng(self.seed))
        return tests.calibration(self._core.design.y, self._core.leave_one_out().mean)

    def _blocks(self) -> list[Block]:
        table = self.summary()
        failed = [test for test, passed in zip(self._tests, table["passed"]) if not passed]
        findings = [f"The residuals {test.advice}" for test in failed]
        return [
            f"Quantile residuals of {self._core.design.formula.text}",
            table,
            "\n".join(findings) or "No test finds a misfit. That does not show the model is right.",
            f"The residuals are a random draw (seed {self.seed}). Another seed gives other "
            f"p-values, so choose it before looking.",
        ]


_WHY_NONE = {
    "fitted": "all its fitted values are the same.",
    "columns": "it has no covariate. Name a column in check_residuals(against=).",
    "correlogram": "the data have no coordinates.",
    "calibration": 'it is for single yes/no outcomes. See plot("fitted").',
}


def _is_yes_or_no(design: Design) -> bool:
    return design.family.takes_trials and design.trials.max() == 1


def _remedy(design: Design, column: pd.Series) -> str:
    name = column.name
    if name in design.formula.covariates:
        if any(design.formula.expressions[s].columns[0] == name for s in design.formula.smooths):
            return "Give its smooth a larger k=, or try an interaction."
        if is_continuous(column):
            return f"Try s({name})."
        if Covariate.find(design, str(name)).discrete:
            return "Its levels have their own means already, so see whether their spreads differ."
        return "Try it as a factor, or an interaction."
    if is_continuous(column):
        return f"Add {name} or s({name}) to the formula."
    return f"Add C({name}) or (1|{name}) to the formula."


def columns_to_check(
    design: Design, against: str | Sequence[str] | None, data: Data | None
) -> pd.DataFrame:
    """At the fitted rows, the formula's covariates and the columns that the user named."""
    columns = {name: design.covariates[name] for name in design.formula.covariates}
    names = [against] if isinstance(against, str) else [] if against is None else list(against)
    if not all(isinstance(name, str) for name in names):
        raise DataError('against takes names of columns, as in against="depth", data=survey.')
    kept = {fold(name) for name in design.source.table}
    table = design.source.table
    if others := [name for name in names if fold(name) not in kept]:
        if data is None:
            raise DataError(
                f"The fit keeps only the columns that it uses, and {others[0]!r} is not among "
                f"them. Give the data that it was fitted to, as data=."
            )
        table = _with_columns(design, data, others)
    for name in [find_name(name, table) for name in names]:
        columns.setdefault(name, table[name].iloc[design.rows])
        if columns[name].nunique() < 2:
            raise DataError(
                f"{name!r} does not vary over the fitted rows, so it can show no trend."
            )
    return pd.DataFrame({name: column.reset_index(drop=True) for name, column in columns.items()})


def _with_columns(design: Design, data: Data, names: list[str]) -> pd.DataFrame:
    """The fit's source table, read again with more columns."""
    source = design.source
    layers = [*design.roles.layers, *design.formula.label_columns]
    wanted = [*source.table, *names]
    table = select(data, source.coords or None, wanted, layers, located=bool(source.coords)).table
    numbers = source.table.select_dtypes("number")
    if len(table) != len(numbers) or not np.allclose(
        table[list(numbers)].to_numpy(float), numbers.to_numpy(float), equal_nan=True
    ):
        raise DataError("data= must hold the rows that were fitted, in the same order.")
    return table
