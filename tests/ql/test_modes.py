"""The spherical model's likelihood has many modes. The fit must be at the best of them."""

import numpy as np
import pytest
from helpers import XY, expanded, table, with_intercept
from scipy import optimize, special

import qlbayes as qb

pytestmark = pytest.mark.filterwarnings("ignore::qlbayes.FitWarning")

TRUTH = {"correlation": qb.Exponential(range=6), "field_sd": 2.5, "effect": 0.5}


def dense_loss(frame, fit):
    """Minus the restricted log likelihood of the fit's residuals, by range and nugget."""
    X = with_intercept(frame.x)
    mean = special.expit(X @ fit.summary()["estimate"])
    sd, share = np.sqrt(mean * (1 - mean)), frame.y.mean()
    cap = 3 / np.sqrt(min(share, 1 - share))
    D, r = X * sd[:, None], np.clip((frame.y.to_numpy() - mean) / sd, -cap, cap)
    xy = frame[list(XY)].to_numpy(float)

    def at_range(reach):
        h = np.minimum(np.linalg.norm((xy[:, None] - xy) / reach, axis=-1), 1)
        values, vectors = np.linalg.eigh(1 - 1.5 * h + 0.5 * h**3)
        E, e = vectors.T @ D, vectors.T @ r

        def loss(nugget):
            v = (1 - nugget) * values + nugget
            information, score = E.T @ (E / v[:, None]), E.T @ (e / v)
            squares = e @ (e / v) - score @ np.linalg.solve(information, score)
            logdets = np.log(v).sum() + np.linalg.slogdet(information)[1]
            return (logdets + (len(r) - 2) * np.log(squares)) / 2

        return loss

    return at_range


def least(loss):
    return optimize.minimize_scalar(loss, bounds=(0.01, 1), method="bounded").fun


@pytest.mark.parametrize("nugget", [None, 0.6])
@pytest.mark.parametrize("size", [16, [200, 1]], ids=["map", "transect"])
@pytest.mark.parametrize("seed", range(6))
def test_no_other_range_is_more_likely(seed, size, nugget):
    data = qb.simulate(size=size, seed=seed, **TRUTH)
    fit = qb.fit_ql("y ~ x", data, correlation=qb.Spherical(nugget=nugget))
    at_range, found = dense_loss(table(data), fit), fit.correlation
    profile = [at_range(reach) for reach in np.geomspace(1.5, 60, 60)]
    best = min(loss(nugget) if nugget else least(loss) for loss in profile)
    assert at_range(found.range)(found.nugget) < best + 0.05


@pytest.mark.parametrize("ranges", [(None, None), (None, 8)])
@pytest.mark.parametrize("seed", range(3))
def test_nor_is_any_multiple_of_the_estimated_ranges(seed, ranges):
    data = qb.simulate(size=16, seed=seed, **TRUTH)
    fit = qb.fit_ql("y ~ x", data, correlation=qb.Spherical(range=ranges))
    at_range, found = dense_loss(table(data), fit), fit.correlation
    free = np.array([value is None for value in ranges])
    others = [found.range * times**free for times in np.geomspace(1 / 3, 3, 30)]
    best = min(least(at_range(reach)) for reach in others if reach.max() < 60)
    assert at_range(np.array(found.range))(found.nugget) < best + 0.05


def test_trials_and_their_rows_reach_the_same_mode():
    frame = table(qb.simulate(size=14, trials=(1, 6), seed=0, **TRUTH))
    options = {"coords": XY, "correlation": qb.Spherical()}
    counts = qb.fit_ql("y ~ x", frame, trials="n", **options)
    rows = qb.fit_ql("y ~ x", expanded(frame), **options)
    assert rows.correlation.range == pytest.approx(counts.correlation.range, rel=1e-3)


def test_a_peak_is_not_marked_down_for_moving_the_coefficients():
    """Here the best peak's variances, once refitted, suit the first peak's residuals badly."""
    truth = {"correlation": qb.Exponential(range=10), "field_sd": 3, "covariate": "gradient"}
    data = qb.simulate(size=36, missing=0.05, effect=0.5, seed=17, **truth)
    fit = qb.fit_ql("y ~ x", data, correlation=qb.Spherical())
    assert fit.correlation.range > 100  # as by a dense search; a lower peak is at 31
