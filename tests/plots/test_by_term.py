"""Plots of coefficients, variograms and studies, read back from the figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.plots import coefficients
from qlbayes.plots.style import choose_terms, method_looks, series_looks

NINE = [f"x{k}" for k in range(9)]


def intervals(ax):
    """The ends of each horizontal interval, from the top."""
    return [segment[:, 0] for lines in ax.collections for segment in lines.get_segments()]


def test_a_forest_plot_shows_the_tables_intervals(both):
    ax = both.plot("forest").axes[0]
    row = both.summary().loc["hickory"]
    expected = [
        row[[f"{fit}_lower", f"{fit}_upper"]].tolist() for fit in ("logistic", "ql", "bayes")
    ]
    assert_allclose(intervals(ax)[:3], expected)
    assert [label.get_text() for label in ax.get_yticklabels()][:3] == [
        "plain logistic",
        "QL",
        "Bayes",
    ]


def test_nine_terms_fit_a_screen():
    numbers = {"estimate": 0.0, "se": 1.0, "df": np.inf, "lower": -2.0, "upper": 2.0}
    estimates = coefficients.Estimates({"QL": pd.DataFrame(numbers, NINE)}, 0.95, "log odds")
    draws = pd.DataFrame(np.random.default_rng(0).normal(size=(200, 9)), columns=NINE)
    figure = coefficients.plot_contrast(estimates, draws, forest=True)
    assert [ax.get_title() for ax in figure.axes] == NINE
    assert figure.get_figheight() < 9 and figure.get_figwidth() <= 13
    wald = figure.axes[0].lines[0]  # with infinite df, the normal density
    assert wald.get_ydata().max() == pytest.approx((2 * np.pi) ** -0.5, rel=1e-3)


@pytest.mark.parametrize("count", [3, 7, 8, 20])
def test_no_colour_is_repeated(count):
    methods = ["logistic", "ql", *(f"mine {k}" for k in range(count - 2))]
    for looks in (series_looks(count), method_looks(methods)):
        assert len({to_hex(look["color"]) for look in looks}) == count


def test_a_term_stands_for_its_columns():
    columns = ["Intercept", "soil[T.a]", "soil[T.b]", "x", "soil[T.a]:x", "soil[T.b]:x"]
    assert choose_terms(columns, "soil") == ["soil[T.a]", "soil[T.b]"]
    assert choose_terms(columns, ["soil:x", "Intercept"]) == [*columns[4:], "Intercept"]
    with pytest.raises(qb.DataError, match="Did you mean 'soil'"):
        choose_terms(columns, "soils")


def test_terms_and_axes_are_obeyed_or_refused(ql, bayes, both):
    assert [ax.get_title() for ax in both.plot(terms="Intercept").axes] == ["Intercept"]
    (trace,) = bayes.plot("trace", terms="range").axes
    assert_allclose(trace.lines[0].get_ydata(), bayes.core.record["posterior"]["range"][0])
    for result, kind in [
        (ql, "variogram"),
        (bayes, "field"),
        (both, "correlogram"),
        (both, "density"),
    ]:
        figure, ax = plt.subplots()
        assert result.plot(kind, ax=ax) is figure and ax.has_data()
    with pytest.raises(qb.DataError, match="3 panels"):
        ql.plot(ax=ax)
    with pytest.raises(qb.DataError, match="Matplotlib axes"):
        ql.plot("variogram", ax=figure)
    with pytest.raises(qb.DataError, match="not drawn by term"):
        ql.plot("residuals", terms="hickory")


def test_each_direction_is_a_joined_line(woods):
    variogram = qb.variogram(woods, "maple", directions=(0, 90))
    lines = variogram.qb.plot().axes[0].lines
    assert len(lines) == 2
    for line, expected in zip(lines, variogram["semivariance"]):
        assert_allclose(line.get_ydata(), expected.dropna("lag"))


def test_cross_validation_shows_the_paired_differences(woods):
    scores = qb.cross_validate(
        "maple ~ hickory",
        woods.isel(row=slice(12), col=slice(12)),
        methods=["logistic", "ql"],
        folds=2,
        seed=1,
        progress=False,
    )
    gap, se = scores[["brier_difference", "brier_difference_se"]].sel(estimator="ql").to_dataarray()
    assert_allclose(intervals(scores.qb.plot().axes[1])[1], [gap - 2 * se, gap + 2 * se])


def test_a_sensitivity_plot_draws_the_chosen_terms():
    p = xr.DataArray(np.linspace(0.01, 0.5, 27).reshape(9, 3), {"term": NINE, "range": [4, 1, 2]})
    columns = {"estimate": -p, "lower": -p - 1, "upper": 1 - p, "p": p, "checks_passed": p > 0}
    attrs = {"kind": "sensitivity", "fit": "ql", "level": 0.95, "range_units": "m"}
    result = xr.Dataset(columns, attrs=attrs)
    assert result.qb.plot().get_figheight() < 9
    _, right = result.qb.plot(terms="x3").axes
    assert_allclose(right.lines[0].get_xydata().T, [[1, 2, 4], p.sel(term="x3").sortby("range")])
