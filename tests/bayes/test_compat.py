"""What we assume of nutpie and Numba, and what happens when an assumption fails."""

import os
import shutil
import subprocess
import sys
from importlib import metadata

import numpy as np
import nutpie
import pytensor
import pytest
from helpers import QUICK, ROOT
from scipy import special, stats

import qlbayes as qb
from qlbayes.bayes import pymc_sampling
from qlbayes.bayes.nuts import compat
from qlbayes.bayes.nuts.density import State
from qlbayes.bayes.sampled import STATISTICS
from qlbayes.bayes.settings import Settings


class StandardNormal:
    """A density whose latent values are the point itself."""

    size = 5

    def __call__(self, point):
        return State(*self.with_gradient(point), point[:1], point[:2], point.copy(), point)

    def with_gradient(self, point):
        return -point @ point / 2, -point


def test_nutpie_works_as_compat_assumes():
    settings = Settings(400, 100, 2, seed=1, target_accept=0.8, field_draws=50)
    try:
        run = compat.run_nutpie(StandardNormal, settings, cores=2)
    except compat.Changed as change:
        pytest.fail(f"nutpie {metadata.version('nutpie')} needs a change in compat.py: {change}")
    assert run.x.shape == (2, 400, 2)
    assert run.x.std() == pytest.approx(1, abs=0.15)
    assert list(run.statistics) == STATISTICS
    kept = run.x[:, settings.kept].astype(np.float32)
    assert np.array_equal(run.u[..., :2], kept), "latent values no longer match their draws"


def broken(*_, **__):
    raise TypeError("sample() got an unexpected keyword argument")


@pytest.mark.slow
def test_pymc_samples_if_nutpie_changes(monkeypatch):
    data = qb.simulate(size=4, trials=8, effect=1, random_sd={"block": 1}, block_size=2, seed=1)
    options = QUICK | {"trials": "n", "correlation": qb.Exponential(range=2, nugget=0)}
    usual = qb.fit_bayes("y ~ x + (1|block)", data, **options)
    monkeypatch.setattr(nutpie, "sample", broken)
    short = options | {"chains": 1, "tune": 60, "draws": 100, "target_accept": 0.7}
    uncompiled = pytensor.config.change_flags(mode="FAST_COMPILE")
    with uncompiled, pytest.warns(qb.FitWarning, match="PyMC's own sampler"):
        fit = qb.fit_bayes("y ~ x + (1|block)", data, **short)
    assert usual.idata["posterior"].attrs["inference_library"] == "nutpie"
    assert fit.idata["posterior"].attrs["inference_library"] == "pymc"
    gaps = (fit.summary()["mean"] - usual.summary()["mean"]) / usual.summary()["sd"]
    assert gaps.abs().max() < 0.6
    assert np.abs(fit.predict()["probability"] - usual.predict()["probability"]).max() < 0.08


def test_a_field_too_large_for_pymc_is_refused(monkeypatch):
    monkeypatch.setattr(nutpie, "sample", broken)
    monkeypatch.setattr(pymc_sampling, "MAX_VISITS", 10)
    with pytest.raises(qb.FitError, match="at most 10 sites"):
        qb.fit_bayes("y ~ x", qb.simulate(size=5, seed=1), **QUICK)


@pytest.mark.slow
def test_loops_run_with_no_writable_cache(tmp_path):
    """A file stands where each cache folder would, which stops even root."""
    package = tmp_path / "qlbayes"
    shutil.copytree(ROOT / "qlbayes", package, ignore=shutil.ignore_patterns("__pycache__"))
    for marker in list(package.rglob("__init__.py")):
        (marker.parent / "__pycache__").touch()
    script = (
        "import numpy as np; from qlbayes.bayes.nuts import density; "
        "from qlbayes.spatial.vecchia.regressions import packed_gaps; "
        "print(density.__file__, packed_gaps(np.array([[1.0], [4.0]])).item())"
    )
    environment = {"HOME": os.devnull, "PATH": os.environ["PATH"]}
    done = subprocess.run(
        [sys.executable, "-c", script],
        cwd=tmp_path,
        env=environment,
        capture_output=True,
        text=True,
        check=False,
    )
    assert done.stdout.split() == [str(package / "bayes/nuts/density.py"), "3.0"], done.stderr


class LogGamma(StandardNormal):
    """Skewed: each coordinate is the log of a Gamma(4) variable."""

    size = compat.LEAST_SPLIT

    def with_gradient(self, point):
        return np.sum(4 * point - np.exp(point)), 4 - np.exp(point)


def test_the_integrator_for_large_models_samples_what_is_not_normal():
    settings = Settings(400, 150, 1, seed=1, target_accept=0.9, field_draws=400)
    draws = compat.run_nutpie(LogGamma, settings).u
    assert draws.mean() == pytest.approx(special.digamma(4), abs=0.005)
    assert draws.var() == pytest.approx(special.polygamma(1, 4), rel=0.02)
    skewness = special.polygamma(2, 4) / special.polygamma(1, 4) ** 1.5
    assert stats.skew(draws, axis=None) == pytest.approx(skewness, abs=0.03)
