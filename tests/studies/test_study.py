import os
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pytest
import xarray as xr
from numpy.testing import assert_allclose
from scipy import special
from threadpoolctl import threadpool_info

import qlbayes as qb
from qlbayes.running import child_seed

HERE = {"progress": False, "workers": 1}
SHORT = {"draws": 30, "tune": 60}
SMALL = {"size": 8, "seed": 1, "progress": False}


def test_measures_follow_their_definitions():
    def own(data):
        if data["y"].mean() > 0.6:
            raise RuntimeError("too many")
        return qb.fit_ql("y ~ x", data, correlation=qb.Independent(), method="lin-clayton")

    with pytest.warns(qb.FitWarning, match="too many"):
        result = qb.study(
            methods=["logistic", own], effect=[0, 1], replicates=30, workers=1, **SMALL
        )
    cell = result.sel(effect=1, estimator="own")
    ok = (cell["failure"] == "").values
    error, rejects = (cell["estimate"] - cell["truth"]).values[ok], cell["p"].values[ok] < 0.05
    assert 0 < ok.sum() < 30 and cell["failure_rate"] == pytest.approx(1 - ok.mean())
    assert_allclose(
        [cell["bias"], cell["bias_mcse"]], [error.mean(), error.std(ddof=1) / ok.sum() ** 0.5]
    )
    assert_allclose([cell["rmse"], cell["rejection"]], [np.sqrt(np.mean(error**2)), rejects.mean()])
    assert cell["coverage"] == pytest.approx(np.mean(abs(error) < 1.959964 * cell["se"].values[ok]))
    assert cell["agreement"].sel(other_estimator="logistic") == 1
    assert result.qb.summary().shape == (4, 12) and result.qb.plot().axes
    result.to_netcdf("r.nc", engine="h5netcdf")
    assert xr.load_dataset("r.nc").qb.summary().equals(result.qb.summary())


@pytest.mark.slow
def test_default_test_holds_its_size_where_the_others_do_not():
    result = qb.study(size=12, covariate="gradient", field_sd=2, replicates=150, seed=0, **HERE)
    plain, paper, default = result["rejection"].values
    assert plain > 0.3 and paper > 0.15 and default < 0.1


@pytest.mark.slow
def test_a_scenario_from_a_fit_has_its_correlation_and_effect(ql):
    def moments(data):
        shares = data["maple"].groupby(data["hickory"]).mean().values
        nearest = qb.variogram(data, "maple")["semivariance"][0]
        return {"estimate": shares[1] - shares[0], "se": nearest}

    result = qb.study(ql, effect=[0, -1.5], methods=[moments], replicates=100, seed=1, **HERE)
    assert result["truth"].values[:, 0].tolist() == [0, -1.5]
    b0, b1 = ql.summary()["estimate"]
    share = 349 / 576  # of cells with hickory; the mean log odds stay as fitted
    p, low, high = special.expit(b0 + b1 * share + np.array([0, 1.5 * share, 1.5 * (share - 1)]))
    assert_allclose(result["estimate"].mean("replicate").squeeze(), [0, high - low], atol=0.025)
    expected = p * (1 - p) * (1 - ql.correlation(1))
    assert result["se"].sel(effect=0).mean() == pytest.approx(expected, rel=0.06)


@pytest.mark.parametrize("cluster", ["threads", "client"])
def test_bayes_on_dask_gives_the_same_result_and_changes_nothing(cluster, request):
    options = {"methods": ["bayes"], "bayes": SHORT, "replicates": 3, "missing": 0.1, **SMALL}
    here = qb.study(workers=1, **options)
    client = request.getfixturevalue(cluster)
    filters, limits = list(warnings.filters), threadpool_info()
    remote = qb.study(client=client, **options)
    assert here["estimate"].notnull().all()
    xr.testing.assert_allclose(remote, here)
    assert (warnings.filters, threadpool_info()) == (filters, limits)


def test_a_scenario_from_a_bayesian_fit(bayes):
    result = qb.study(bayes, effect=[0, 1], field_sd=[0, 2], methods=["glm"], replicates=2, **HERE)
    truth = result["truth"].isel(replicate=0)
    assert_allclose(truth.sel(field_sd=0), [0, 1], atol=1e-9)
    # Zeger, Liang and Albert's approximation to the shrinkage of a logit.
    assert_allclose(truth.sel(field_sd=2), [0, (1 + 0.346 * 4) ** -0.5], atol=0.05)


@pytest.mark.slow
def test_a_dead_local_worker_is_a_failure_that_resuming_tries_again(tmp_path):
    fatal = tmp_path / "fatal"

    def fragile(data):
        if data.seed == child_seed(1, 2) and fatal.exists():
            os._exit(1)
        return {"estimate": 0.0}

    options = {"methods": [fragile], "replicates": 4, "checkpoint": tmp_path / "c", **SMALL}
    fatal.touch()
    with pytest.warns(qb.FitWarning, match="1 of 4 fits failed.*worker process died"):
        assert qb.study(workers=2, **options)["failure_rate"] == 0.25
    fatal.unlink()
    assert qb.study(workers=1, **options)["failure_rate"] == 0


def test_an_interrupted_study_resumes():
    calls, stop = [], [5]

    def own(data):
        calls.append(data.seed)
        if len(calls) in stop:
            raise KeyboardInterrupt
        return {"estimate": float(data["y"].mean())}

    options = {"methods": [own], "replicates": 8, "workers": 1, **SMALL}
    with pytest.raises(KeyboardInterrupt):
        qb.study(checkpoint="c", **options)
    with open("c/results.jsonl", "a") as file:
        file.write("[0, 4, [0.0, [[0.")  # a line cut short
    resumed = qb.study(checkpoint="c", **options)
    assert len(calls) == 9
    xr.testing.assert_identical(resumed, qb.study(checkpoint="c", **options))
    assert len(calls) == 9
    xr.testing.assert_identical(resumed, qb.study(**options))
    for change in ({"seed": 2}, {"size": 9}, {"methods": {"own": lambda data: {"estimate": 1}}}):
        with pytest.raises(qb.DataError, match="different settings"):
            qb.study(checkpoint="c", **options | change)


@pytest.mark.slow
def test_a_cluster_that_loses_a_worker_gives_the_same_result(client, tmp_path):
    parent, flag = os.getpid(), tmp_path / "died"

    def fragile(data):
        if os.getpid() != parent and data.seed % 3 == 0 and not flag.exists():
            flag.touch()
            os._exit(1)
        return {"estimate": float(data["y"].mean())}

    options = {"methods": ["ql", fragile], "replicates": 16, **SMALL}
    remote = qb.study(client=client, **options)
    assert flag.exists()
    xr.testing.assert_allclose(remote, qb.study(workers=1, **options))


@pytest.mark.slow
def test_local_processes_work_from_an_unguarded_script():
    Path("s.py").write_text(
        "import os, qlbayes as qb\n"
        "def pid(data): return {'estimate': os.getpid()}\n"
        "options = dict(size=8, methods=['ql', pid], replicates=6, seed=1)\n"
        "a, b = (qb.study(workers=w, **options) for w in (1, 2))\n"
        "assert a.estimate[0].equals(b.estimate[0]) and (b.estimate[1] != os.getpid()).all()\n"
    )
    subprocess.run([sys.executable, "s.py"], check=True, capture_output=True)


def test_named_methods_are_told_the_true_structure():
    def told(data):
        options = {"family": "poisson", "offset": "log_exposure", "time": "time"}
        return qb.fit_ql("y ~ x + (1|observer)", data, **options)

    scenario = {"family": "poisson", "exposure": (1, 4), "time": 2, "random_sd": {"observer": 0.5}}
    options = {"replicates": 2, "workers": 1, **scenario, **SMALL}
    result = qb.study(**options)
    assert result["estimator"].values.tolist() == ["glm", "ql"]
    assert_allclose(result["se"].sel(estimator=["ql"]), qb.study(methods=[told], **options)["se"])


@pytest.mark.slow
def test_a_checkpoint_from_a_fit_knows_its_random_intercepts():
    data = qb.simulate(size=9, family="poisson", random_sd={"block": 0.5}, seed=1)
    fit = qb.fit_ql(data.formula, data, family="poisson")
    result = qb.study(fit, effect=0.5, replicates=2, seed=1, checkpoint="c", **HERE)
    assert (result["truth"] == 0.5).all() and result["estimate"].notnull().all()
    other = qb.fit_ql("y ~ x", data, family="poisson")
    with pytest.raises(qb.DataError, match="random intercepts"):
        qb.study(other, effect=0.5, replicates=2, checkpoint="c", **HERE)
