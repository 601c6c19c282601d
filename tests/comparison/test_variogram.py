import numpy as np
import pytest
from helpers import XY, expanded, table
from numpy.testing import assert_allclose
from scipy import stats

import qlbayes as qb


def test_gstat_figures(woods):
    found = qb.variogram(woods, "maple").isel(lag=slice(3))
    assert_allclose(found["lag"], [1, 2**0.5, 2])
    assert_allclose(found["semivariance"], [0.1644022, 0.1819471, 0.1837121], atol=1e-7)
    assert found["pairs"].values.tolist() == [1104, 1058, 1056]


@pytest.mark.parametrize("options", [{"missing": 0.3}, {"scattered": True}, {"trials": (1, 3)}])
def test_against_every_pair(options):
    data = qb.simulate(size=(11, 8), seed=1, **options)
    edges, trials = [0, 1.2, 2.5, 4], "n" if "n" in data else None
    found = qb.variogram(data, "y", trials=trials, bins=edges, directions=[0, 60], tolerance=25)
    rows = expanded(table(data)) if trials else table(data)
    i, j = np.triu_indices(len(rows), 1)
    dx, dy, dz = (rows[name].to_numpy()[i] - rows[name].to_numpy()[j] for name in (*XY, "y"))
    for angle in (0, 60):
        along = abs(dx * np.cos(np.radians(angle)) + dy * np.sin(np.radians(angle)))
        for k in range(3):
            d = np.hypot(dx, dy)
            chosen = (d > edges[k]) & (d <= edges[k + 1]) & (along >= d * np.cos(np.radians(25)))
            cell = found.sel(direction=angle).isel(lag=k - 3)
            assert cell["pairs"] == chosen.sum()
            if chosen.any():
                assert cell["semivariance"] == pytest.approx(np.mean(dz[chosen] ** 2) / 2)


def test_a_fitted_model_finds_the_long_axis():
    data = qb.simulate(size=90, correlation=qb.Spherical(range=(12, 4)), field_sd=4, seed=2)
    found = qb.variogram(data, "y", correlation=qb.Spherical(range=(None, None))).attrs
    assert found["range[col]"] == pytest.approx(12, rel=0.3)
    assert found["range[row]"] == pytest.approx(4, rel=0.3)


def test_the_papers_method_takes_its_range_from_the_semivariogram(woods):
    fit = qb.fit_ql("maple ~ hickory", woods, method="lin-clayton")
    curve = qb.variogram(woods, "maple", correlation=qb.Exponential(nugget=0))
    assert (fit.correlation.range, fit.correlation.nugget, fit.dispersion) == (
        curve.attrs["range"],
        0,
        1,
    )
    assert curve.attrs["sill"] == pytest.approx(0.248, abs=0.03)


def test_residual_variogram_follows_its_fit(ql):
    found = qb.variogram(ql)
    assert_allclose(found["semivariance"], found["fitted"], atol=0.06)


@pytest.mark.parametrize("scattered", [False, True])
def test_association_against_dense_formulas(scattered):
    frame = table(qb.simulate(size=12, effect=-1, missing=0.1, scattered=scattered, seed=3))
    frame["x"] = frame["x"].map({0: "absent", 1: "present"})
    edges, n = np.linspace(0, 18, 10), len(frame)
    result = qb.association(frame, "y", "x", coords=XY, bins=edges)
    xy, x, y = frame[list(XY)].to_numpy(), (frame["x"] == "present") * 1.0, frame["y"]
    kind = np.searchsorted(edges + 1e-9, np.linalg.norm(xy[:, None] - xy, axis=-1))

    def centred_morans(values):
        z = stats.zscore(values.to_numpy())
        R = np.array(
            [np.outer(z, z)[kind == k].mean() if (kind == k).any() else 0 for k in range(10)]
        )[kind]
        return (np.eye(n) - 1 / n) @ R

    a, b, r2 = centred_morans(x), centred_morans(y), np.corrcoef(x, y)[0, 1] ** 2
    M = 1 + np.trace(a) * np.trace(b) / np.trace(a @ b)
    tests = result.summary()
    assert result.effective_n == pytest.approx(M)
    assert tests.loc["dutilleul", "p"] == pytest.approx(
        stats.f.sf((M - 2) * r2 / (1 - r2), 1, M - 2)
    )
    assert tests.loc["pearson", "p"] == pytest.approx(
        stats.chi2_contingency(result.table, correction=False).pvalue
    )
    assert tests.loc["reml", "p"] == pytest.approx(
        qb.fit_ql("y ~ x", frame, coords=XY).summary()["p"].iloc[1]
    )


def test_lansing_association(woods):
    result = qb.association(woods, "maple", "hickory")
    assert result.summary().loc["pearson", "chi2"] == pytest.approx(32.22, abs=0.005)
    assert "negative" in repr(result) and "<table" in result._repr_html_()
