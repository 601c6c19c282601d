import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose, assert_array_equal

import qlbayes as qb

TREES = qb.datasets.points("lansing")


def test_counts_are_a_histogram_and_presence_is_their_sign():
    points = pd.DataFrame(np.random.default_rng(0).random((300, 2)) * [6, 2], columns=["e", "n"])
    grid = {"coords": ("e", "n"), "shape": (12, 8), "bounds": (0, 0, 6, 2)}
    counted = qb.from_points(points, **grid, counts=True, area=True)
    expected = np.histogram2d(points["n"], points["e"], bins=(8, 12), range=[(0, 2), (0, 6)])[0]
    assert_array_equal(counted["count"], expected)
    assert_array_equal(qb.from_points(points, **grid)["presence"], expected > 0)
    assert_allclose(counted["area"], 0.5 * 0.25)
    assert_allclose(counted["log_area"], np.log(0.125))


def test_cells_in_degrees_add_up_to_the_globe():
    grid = {"coords": ("x", "y"), "shape": (6, 5), "bounds": (-180, -90, 180, 90)}
    area = qb.from_points(TREES, **grid, degrees=True, area=True)["area"]
    assert float(area.sum()) == pytest.approx(510.07e6, rel=1e-4)
    assert area[0, 0] < area[2, 0] / 3


def test_the_gridding_attribute_makes_the_same_maps():
    options = {"mark": "species", "numbered": True, "counts": True, "area": True}
    maps = qb.from_points(TREES, coords=("x", "y"), shape=(8, 6), **options)
    xr.testing.assert_identical(qb.from_points(TREES, **json.loads(maps.gridding)), maps)
    assert maps["maple"].sum() == (TREES["species"] == "maple").sum()
