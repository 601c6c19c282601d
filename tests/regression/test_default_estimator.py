"""The default estimator against the record of release 73940c8."""

import json
from pathlib import Path

import numpy as np
import pytest
from regression.default_estimator import CASES, record

RECORD = json.loads((Path(__file__).parents[1] / "fixtures" / "reml.json").read_text())
# The search for the variances of these takes another route to the same maximum.
OTHER_ROUTE = {"576 cells", "784 scattered", "large years"}


@pytest.mark.parametrize(
    "name", [pytest.param(name, marks=[pytest.mark.slow] * ("large" in name)) for name in CASES]
)
def test_estimates_and_standard_errors_are_as_released(name):
    released, ours = RECORD[name], record(name)
    shift, change = (0.05, 0.02) if name in OTHER_ROUTE else (1e-6, 1e-6)
    se = np.array(released["se"])
    assert np.abs((np.subtract(ours["estimate"], released["estimate"])) / se).max() < shift
    assert np.abs(ours["se"] / se - 1).max() < change
