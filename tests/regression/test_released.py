"""Today's results against those of release 2c34aa1."""

import json

import numpy as np
import pytest
from helpers import FIXTURES
from numpy.testing import assert_allclose
from regression import released

RECORD = json.loads((FIXTURES / "released.json").read_text())


@pytest.mark.parametrize("name", RECORD["ql"])
def test_ql_is_as_released(name):
    then, now = RECORD["ql"][name], released.ql_record(name)
    assert now["solver"] == then["solver"]
    for column in ("estimate", "se"):
        assert np.abs(np.subtract(now[column], then[column]) / then["se"]).max() < 1e-6
    for column in ("local", "local sd", "population", "population sd"):
        assert_allclose(now[column], then[column], atol=1e-6)


@pytest.mark.parametrize("kind", RECORD["bayes"])
def test_bayes_is_as_released_within_sampling_error(kind):
    then, now = RECORD["bayes"][kind], released.bayes_record(kind)
    error = then["sd"] * np.sqrt(1 / np.array(then["ess_bulk"]) + 1 / np.array(now["ess_bulk"]))
    assert (np.abs(np.subtract(now["mean"], then["mean"])) < 4 * error).all()
    assert_allclose(now["local"], then["local"], atol=0.04)
