import numpy as np
import pytest

import qlbayes as qb
from qlbayes.comparison.random_shift import random_shift_test
from qlbayes.data.sites import find_sites


def on_sites(points, x, y, group=None):
    group = np.zeros(len(x), int) if group is None else group
    return random_shift_test(*find_sites(points, group), x, y)


def test_against_sliding_the_maps():
    x, y = np.random.default_rng(1).integers(0, 2, (2, 9, 12)).astype(float)
    shifts = {}
    for i, j in np.ndindex(9, 13):
        i, j = i - 4, j - 6
        moved = np.pad(x, 6, constant_values=np.nan)[6 + i : 15 + i, 6 + j : 18 + j]
        inside = np.isfinite(moved)
        if (i / 4.5) ** 2 + (j / 6) ** 2 <= 1:
            shifts[i, j] = np.cov(moved[inside], y[inside])[0, 1], inside.sum()
    covariance, rows = np.transpose(list(shifts.values()))
    corrected = dict(zip(shifts, (covariance - covariance.mean()) * np.sqrt(rows)))
    values = np.array(list(corrected.values()))
    test = on_sites(np.indices(x.shape).reshape(2, -1).T * 1.0, x.ravel(), y.ravel())
    assert test.shifts == len(shifts)
    assert test.p == pytest.approx(np.mean(np.abs(values) >= abs(corrected[0, 0])))
    assert test.z == pytest.approx(corrected[0, 0] / np.sqrt(np.mean(values**2)))


def test_a_difference_between_groups_is_no_association():
    rng = np.random.default_rng(2)
    points = np.tile(rng.uniform(0, 10, (80, 2)), (2, 1))
    group = np.repeat([0, 1], 80)
    x, y = rng.normal(size=(2, 160))
    apart = on_sites(points, x + 5 * group, y + 5 * group, group)
    assert apart == pytest.approx(on_sites(points, x, y, group))
    assert on_sites(points, x, x + y, group).p < 0.01


def test_a_small_map_says_how_small_p_can_be():
    result = qb.association(qb.simulate(size=8, seed=1), "y", "x")
    assert "only 49 shifts" in repr(result)
    assert result.summary().loc["random-shift", "p"] >= 1 / 49
