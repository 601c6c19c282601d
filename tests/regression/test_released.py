"""Today's results against those of release 2c34aa1."""

import json

import numpy as np
import pytest
from helpers import FIXTURES
from numpy.testing import assert_allclose
from regression import released

RECORD = json.loads((FIXTURES / "released.json").read_text())


def is_corrected(name):
    """Where the nugget is estimated, the correlation now follows the mean."""
    options = released.ql_cases()[name][1]
    return "method" not in options and getattr(options.get("correlation"), "nugget", None) is None


@pytest.mark.parametrize("name", [name for name in RECORD["ql"] if not is_corrected(name)])
def test_ql_is_as_released(name):
    then, now = RECORD["ql"][name], released.ql_record(name)
    assert now["solver"] == then["solver"]
    for column in ("estimate", "se"):
        assert np.abs(np.subtract(now[column], then[column]) / then["se"]).max() < 1e-6
    for column in ("population", "population sd"):
        assert_allclose(now[column], then[column], atol=1e-6)
    # Corrected: the released local prediction was linear in the outcomes, and clipped.
    assert (np.abs(np.subtract(now["local"], then["local"])) < then["local sd"]).all()


@pytest.mark.parametrize("name", [name for name in RECORD["ql"] if is_corrected(name)])
def test_the_corrected_default_is_near_the_released(name):
    then, now = RECORD["ql"][name], released.ql_record(name)
    assert np.abs(np.subtract(now["estimate"], then["estimate"]) / then["se"]).max() < 0.25
    assert now["se"][1] == pytest.approx(then["se"][1], rel=0.1)


def test_lansing_stays_within_a_hundredth(ql):
    assert_allclose(ql.summary().loc["hickory", ["estimate", "se"]], [-0.297, 0.164], atol=0.01)


@pytest.mark.parametrize("kind", RECORD["bayes"])
def test_bayes_is_as_released_within_sampling_error(kind):
    then, now = RECORD["bayes"][kind], released.bayes_record(kind)
    error = then["sd"] * np.sqrt(1 / np.array(then["ess_bulk"]) + 1 / np.array(now["ess_bulk"]))
    assert (np.abs(np.subtract(now["mean"], then["mean"])) < 4 * error).all()
    assert_allclose(now["local"], then["local"], atol=0.04)
