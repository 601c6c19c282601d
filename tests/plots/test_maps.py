"""What maps show, read back from the figures."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import XY, table
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import qlbayes as qb
from qlbayes.fitting.figures import observed_maps
from qlbayes.model.design import Roles, make_design
from qlbayes.plots.maps import MOST_MAPS


def titles(figure):
    return [ax.get_title() for ax in figure.axes]


def key_labels(ax):
    return [label.get_text() for label in ax.child_axes[0].get_yticklabels()]


def stack(count, dim):
    rng = np.random.default_rng(0)
    coords = {dim: 2000 + np.arange(count), "row": [1, 2, 3], "col": [1, 2, 3, 4]}
    return xr.Dataset({"y": (list(coords), rng.integers(2, size=(count, 3, 4)))}, coords)


def test_each_cell_is_drawn_at_its_place(woods):
    image = woods[["maple"]].qb.plot().axes[0].images[0]
    assert_array_equal(image.get_array(), woods["maple"].transpose("row", "col"))
    assert image.origin == "lower"
    assert_allclose(image.get_extent(), [0.5, 24.5, 0.5, 24.5])


def test_every_covariate_is_mapped_and_a_factor_once_by_name():
    frame = table(qb.simulate(size=8, seed=1))
    numbers = [f"x{k}" for k in range(7)]
    frame[numbers] = np.random.default_rng(0).normal(size=(64, 7))
    frame["soil"] = np.where(frame["col"] < 3, "sand", np.where(frame["col"] < 6, "clay", "peat"))
    design = make_design(f"y ~ soil + I(x0**2) + {' + '.join(numbers)}", frame, XY, Roles())
    figure = observed_maps(design, covariates=True).qb.plot()
    assert titles(figure) == ["y = 1", "soil", *numbers]
    soil = figure.axes[1]
    drawn = np.array(key_labels(soil))[soil.images[0].get_array()[0].astype(int)]
    assert list(drawn) == ["sand"] * 2 + ["clay"] * 3 + ["peat"] * 3


@pytest.mark.parametrize("role", ["groups", "time"])
def test_each_group_or_time_has_its_own_map(role):
    data = stack(9, "year")
    figure = observed_maps(make_design("y ~ 1", data, XY, Roles(**{role: "year"}))).qb.plot()
    assert titles(figure) == [f"y = 1, year {year}" for year in range(2000, 2009)]
    for ax, expected in zip(figure.axes, data["y"].values):
        assert_array_equal(ax.images[0].get_array(), expected)


def test_a_covariate_that_never_changes_is_mapped_once():
    data = stack(3, "year")
    data["depth"] = data["row"] * data["col"]
    design = make_design("y ~ depth", data, XY, Roles(time="year"))
    assert titles(observed_maps(design, covariates=True).qb.plot())[3:] == ["depth, every year"]


def test_maps_that_are_left_out_are_counted(monkeypatch):
    assert MOST_MAPS >= 30
    monkeypatch.setattr("qlbayes.plots.maps.MOST_MAPS", 2)
    with pytest.warns(qb.FitWarning, match="first 2 of 5"):
        figure = stack(5, "year").qb.plot()
    assert len(figure.axes) == 2 and "first 2 of 5" in figure.get_suptitle()


def test_rows_at_one_site_are_averaged_and_said_to_be():
    frame = pd.DataFrame({"col": [0, 0, 1.3, 5], "row": [0, 0, 2, 0.7], "v": [1.0, 3, 5, 7]})
    ax = qb.from_frame(frame, coords=XY).qb.plot().axes[0]
    assert_array_equal(ax.collections[0].get_array(), [2, 5, 7])
    assert "mean at each site" in ax.get_title()


@pytest.mark.parametrize(("size", "along"), [((60, 1), "col"), ((1, 60), "row")])
def test_a_transect_is_a_profile(size, along):
    line = qb.simulate(size=size, seed=1)
    ax = line[["y"]].qb.plot().axes[0]
    assert not ax.images and ax.get_xlabel() == along
    assert_array_equal(ax.lines[0].get_xydata().T, [line[along], line["y"].values.ravel()])


def test_nearly_equal_probabilities_look_nearly_equal(ql):
    prediction = ql.predict(kind="population")
    assert prediction.qb.plot().axes[0].images[0].get_clim() == (0, 1)
    rare = prediction.assign(probability=prediction["probability"] / 100)
    assert rare.qb.plot().axes[0].images[0].get_clim() == (0, rare["probability"].max())


def test_an_outlier_is_shown_at_its_size():
    frame = table(qb.simulate(size=20, seed=1))
    rng = np.random.default_rng(0)
    frame["x"] = rng.normal(size=400)
    frame["y"] = rng.binomial(1, special.expit(3 * frame["x"]))
    frame.loc[frame.index[7], ["x", "y"]] = -3.5, 1
    fit = qb.fit_ql("y ~ x", frame, coords=XY, correlation=qb.Independent())
    residual = np.exp(-fit.summary()["estimate"] @ [1, -3.5] / 2)
    ax = fit.plot("residuals").axes[0]
    assert residual > 30
    assert ax.images[0].get_array().max() == pytest.approx(residual)
    assert ax.images[0].get_clim()[1] == pytest.approx(residual)
    assert ax.texts[0].get_text() == f"{residual:.1f}"
    assert_allclose(ax.texts[0].xy, frame[list(XY)].iloc[7])


def test_a_prediction_draws_its_mean_on_the_users_axes(ql):
    figure, (left, right) = plt.subplots(1, 2)
    left.set_title("$x^2$")
    assert ql.plot("prediction", ax=right) is figure
    assert right.get_title() == "probability" and plt.get_fignums() == [figure.number]
    assert left.title.get_parse_math()
