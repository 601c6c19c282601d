"""The scaled intrinsic autoregression, against a dense pseudo-inverse."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.fitting.prediction import find_targets
from qlbayes.linalg.constrained import ConstrainedCholesky
from qlbayes.linalg.icar import ICAR
from tests.areal.maps import dense_covariance, model_of, survey_on

VALUES = {"field_sd": 0.8, "nugget": 0.25, "lasting": 0.4, "carryover": 0.6}


@pytest.mark.parametrize("seed", range(5))
def test_the_covariance_is_the_scaled_pseudo_inverse(seed):
    ends = np.random.default_rng(seed).integers(40, size=(30, 2))  # with islands and components
    alone = [(area, None) for area in range(40)]
    pairs = pd.DataFrame([*ends[ends[:, 0] != ends[:, 1]], *alone], dtype=object)
    pairs = pairs.map(lambda area: None if area is None else f"a{area}")
    expected = dense_covariance(pairs).to_numpy()
    icar = ICAR(qb.BYM2(pairs, area="a").neighbours)
    assert icar.constraints.shape[0] > 1 and (icar.graph.degree == 0).any()
    assert_allclose(icar.covariance, expected, atol=1e-10)
    assert_allclose(icar.variances, expected.diagonal())
    root = icar.draw(np.eye(40))
    assert_allclose(root @ root.T, expected, atol=1e-10)
    eigenvalues = np.linalg.eigvalsh(expected)
    assert icar.logdet == pytest.approx(-np.log(eigenvalues[eigenvalues > 1e-9]).sum())

    factor = ConstrainedCholesky(icar.precision, icar.constraints)  # of a singular matrix
    assert_allclose(factor.solve(np.eye(40)), expected, atol=1e-10)
    assert_allclose(factor.variances(), expected.diagonal())
    assert factor.logdet == pytest.approx(icar.logdet)


def test_the_prior_over_times_and_groups(pairs):
    rng = np.random.default_rng(2)
    data = pd.concat([survey_on(pairs, rng, 4).assign(sex=sex) for sex in "fm"], ignore_index=True)
    model = model_of(data, pairs, time="year", groups="sex")
    prior = model.field.prior({"field": 0.5}, VALUES)
    rows = model.design.table
    sex, year = rows["sex"].to_numpy(dtype=str), rows["year"].to_numpy()
    in_time = (sex[:, None] == sex) * (0.4 + 0.6 * 0.6 ** abs(year[:, None] - year))
    in_space = dense_covariance(pairs).loc[rows["district"], rows["district"]].to_numpy()
    expected = 0.5 * in_space * in_time
    assert_allclose(prior.multiply(np.eye(len(rows))), expected, atol=1e-10)
    assert_allclose(prior.row_variance(model.field.Z), expected.diagonal())


def test_each_area_has_its_own_variance_with_or_without_data(pairs, districts):
    model = model_of(districts, pairs)
    new = pd.DataFrame({"district": ["main000", "main008", "Foula", None], "x": 0, "expected": 1})
    targets = find_targets(model.design, new, None, local=False)
    spatial = np.diag(dense_covariance(pairs).loc[new["district"][:3], new["district"][:3]])
    expected = 0.64 * (0.75 * np.append(spatial, 1) + 0.25)
    assert_allclose(model.row_variance(VALUES, targets), expected)
