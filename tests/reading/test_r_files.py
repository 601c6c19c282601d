"""Files that R wrote, by fixtures/workspace.R and oddities.R."""

from pathlib import Path

import numpy as np
import pytest
from helpers import FIXTURES
from numpy.testing import assert_allclose, assert_array_equal

import qlbayes as qb


@pytest.fixture(scope="module")
def plots():
    return qb.read(FIXTURES / "workspace.RData", coords=("x", "y"))


def test_columns_keep_their_values_beside_models_and_functions(plots):
    z = np.arange(1, 7)
    assert_allclose(plots["scaled"], (z - z.mean()) / z.std(ddof=1))
    assert_array_equal(plots["named"], z)
    assert_array_equal(plots["people"], [10, 20, np.nan, 40, 50, 5e9])
    assert plots["id"].values.tolist() == [f"20240531000000000{k}" for k in z]
    days = [f"2024-05-0{k}T06:30" for k in z[:5]]
    assert_array_equal(plots["day"], np.array([*days, "NaT"], "M8[m]"))
    assert plots["plot"].dropna("site").values.tolist() == ["1.1", "1.10", "01", "1", "2"]
    assert plots["season"].attrs == {"levels": ["wet", "dry"], "ordered": 1}
    assert_array_equal(plots["score"], [1, 2, np.nan, np.nan, 3, 1])
    assert plots["soil"].values[0] == "clay" and plots["soil"].levels == ["sand", "clay"]


@pytest.mark.parametrize("name", ["curve", "nested", "fits", "roman", "bytes"])
def test_a_class_that_is_not_understood_is_refused_if_it_is_used(plots, name):
    for formula in (f"seen ~ {name}", f"seen ~ (1|{name})"):
        with pytest.raises(qb.DataError, match=f"'{name}' is an R "):
            qb.fit_ql(formula, plots)


def test_such_columns_are_harmless_otherwise(plots):
    assert qb.fit_ql("seen ~ z", plots, correlation=qb.Independent()).n_obs == 6


def test_the_table_inside_a_model_can_be_chosen():
    assert list(qb.read(FIXTURES / "workspace.RData", sheet="model$model")) == ["seen", "z"]


def test_sp_keeps_its_datum():
    assert qb.read(FIXTURES / "points.rds")["x"].crs == "EPSG:27700"


@pytest.fixture(scope="module")
def oddities():
    """The only table lies in a list with no names, beside compiled functions."""
    return qb.read(Path(__file__).parent / "oddities.RData")


def test_missing_codes_hold_without_havens_class(oddities):
    assert_array_equal(oddities["score"], [1, 2, np.nan, 4, 3, 1])


@pytest.mark.parametrize("name", ["endless", "zone", "nano"])
def test_a_column_that_cannot_be_converted_spoils_no_other(oddities, name):
    assert_array_equal(oddities["z"], np.arange(1, 7))
    with pytest.raises(qb.DataError, match=f"'{name}' is an R "):
        qb.fit_ql(f"seen ~ {name}", oddities, correlation=qb.Independent())
