"""A small, awkward map: two components, two islands, and areas with no data."""

import numpy as np
import pandas as pd
import pytest

from tests.areal.maps import awkward_pairs, survey_on


@pytest.fixture(scope="session")
def pairs() -> pd.DataFrame:
    return awkward_pairs()


@pytest.fixture(scope="session")
def districts(pairs: pd.DataFrame) -> pd.DataFrame:
    return survey_on(pairs, np.random.default_rng(1))
