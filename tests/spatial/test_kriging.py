import numpy as np
import pytest
from numpy.testing import assert_allclose

import qlbayes as qb
from qlbayes.data.sites import find_sites
from qlbayes.data.visits import Visits
from qlbayes.spatial import kriging
from qlbayes.spatial.correlation import kernel_of
from qlbayes.spatial.kriging import Points, krige
from qlbayes.spatial.vecchia import nearby
from qlbayes.spatial.vecchia.regressions import packed_gaps, regress

SIGNAL = 0.4


@pytest.mark.parametrize("neighbours", [1, 3, 4, 9])
def test_regressions_against_one_solve_each(neighbours):
    rng = np.random.default_rng(neighbours)
    x = rng.normal(size=(neighbours + 1, 5))
    diagonal = 1 + rng.random(x.shape)
    weights, variance = regress(np.exp(-np.abs(packed_gaps(x))), diagonal)
    for s in range(5):
        C = np.exp(-np.abs(x[:, s, None] - x[:, s]))
        np.fill_diagonal(C, diagonal[:, s])
        assert_allclose(weights[s], np.linalg.solve(C[:-1, :-1], C[:-1, -1]))
        assert variance[s] == pytest.approx(1 / np.linalg.inv(C)[-1, -1])


def map_and_points(shape, missing, jitter):
    """Two groups on cells of 2 x 1.5; points at cells, between them, and off the map."""
    rng = np.random.default_rng(0)
    group, i, j = np.indices((2, *shape)).reshape(3, -1)
    cells = np.column_stack([2.0 * i + 500 * group, 1.5 * j])
    keep = rng.random(len(i)) >= missing
    sites = find_sites((cells + jitter * rng.random(cells.shape))[keep], group[keep])[0]
    some = rng.choice(len(cells), 60)
    xy = cells[some] + np.repeat([[0, 0], [0, 0], [0.7, 0.2], [-20, 0]], 15, axis=0)
    return sites, Points(xy, group[some], np.zeros(60))


@pytest.mark.parametrize(
    "model", [qb.Exponential(range=6), qb.Matern(nu=1.5, range=(9, 3), angle=30)], ids=str
)
@pytest.mark.parametrize(
    ("shape", "missing", "jitter"),
    [((30, 20), 0.1, 0), ((40, 30), 0.7, 0), ((200, 1), 0, 0), ((60, 3), 0, 0), ((20, 20), 0, 1)],
)
def test_a_large_map_is_kriged_from_each_points_nearest(model, shape, missing, jitter, monkeypatch):
    monkeypatch.setattr(kriging, "ALL_SITES", 0)
    sites, points = map_and_points(shape, missing, jitter)
    kernel = kernel_of(model)
    rng = np.random.default_rng(1)
    noise = 0.2 + rng.random(len(sites))
    values = rng.normal(size=(len(sites), 2))
    kriged = krige(Visits.once(sites), kernel, SIGNAL, noise, values, points)

    units = np.eye(len(sites))  # as values, they make the means the weights
    for k in range(0, 60, 5):
        xy = points.xy[k]
        group = points.group[k]
        alone = Points(xy[None], np.array([group]), np.zeros(1))
        weights = krige(Visits.once(sites), kernel, SIGNAL, noise, units, alone).mean[0]
        used = weights != 0
        cross = SIGNAL * kernel.matrix(xy[None], sites.xy)[0] * (sites.group == group)
        assert used.sum() == nearby.NEAREST
        assert cross[used].min() >= cross[~used].max() * (1 - 1e-3)
        C = SIGNAL * kernel.matrix(sites.xy[used], sites.xy[used]) + np.diag(noise[used])
        expected = np.linalg.solve(C, cross[used])
        assert_allclose(kriged.mean[k], expected @ values[used], atol=1e-7)
        assert kriged.variance[k] == pytest.approx(SIGNAL - expected @ cross[used], abs=1e-7)
