import os
import subprocess
import sys
from pathlib import Path

import numpy as np
import preliz as pz
import pytest
import xarray as xr
from helpers import QUICK, XY, table
from numpy.testing import assert_allclose
from scipy import special

import qlbayes as qb
from qlbayes.bayes import density

HERE = {"progress": False, "workers": 1}
SMALL = {"size": 8, "seed": 1, "progress": False}


@pytest.fixture(scope="module")
def client():
    from distributed import Client, LocalCluster

    options = {"n_workers": 2, "threads_per_worker": 1, "host": "127.0.0.1"}
    with (
        LocalCluster(**options, dashboard_address="127.0.0.1:0") as cluster,
        Client(cluster) as found,
    ):
        yield found


@pytest.mark.parametrize("options", [{"field_sd": 3}, {"mechanism": "threshold"}])
def test_simulated_maps_have_the_recorded_marginal_truth(options):
    model = qb.Exponential(range=1, nugget=0.2)
    data = qb.simulate(size=500, correlation=model, intercept=-1, effect=1.5, seed=1, **options)
    low, high = special.logit(data["y"].groupby(data["x"]).mean().values)
    assert_allclose([low, high - low], [data.marginal_intercept, data.marginal_effect], atol=0.04)


@pytest.mark.parametrize("layout", [{"size": (200, 150)}, {"size": 90, "scattered": True}])
def test_simulated_field_has_its_correlation(layout):
    data = qb.simulate(correlation=qb.Exponential(range=2), mechanism="threshold", seed=2, **layout)
    found = qb.variogram(data, "y", max_distance=4)
    expected = np.arccos(np.exp(-found["lag"] / 2)) / (2 * np.pi)  # the arcsine law
    assert_allclose(found["semivariance"], expected, atol=0.012)


def test_own_covariate(woods):
    data = qb.simulate(covariate=woods["hickory"], seed=1)
    assert (data["x"] == woods["hickory"]).all() and data.marginal_effect == 0
    meuse = qb.datasets.load("meuse")
    data = qb.simulate(covariate=meuse["elev"], correlation=qb.Exponential(range=300), seed=1)
    assert qb.fit_ql("y ~ x", data).n_obs == 155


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


def test_default_test_holds_its_size_where_the_others_do_not():
    result = qb.study(size=12, covariate="gradient", field_sd=2, replicates=150, seed=0, **HERE)
    plain, paper, default = result["rejection"].values
    assert plain > 0.3 and paper > 0.15 and default < 0.1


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


def test_bayes_is_compiled_once(bayes, monkeypatch):
    monkeypatch.setattr(density, "_compile", lambda _: pytest.fail("compiled again"))
    short = {
        "methods": ["bayes"],
        "bayes": {"draws": 30, "tune": 60},
        "replicates": 2,
        "seed": 1,
        **HERE,
    }
    assert qb.study(size=[7, 9], missing=0.1, **short)["estimate"].notnull().all()
    assert_allclose(qb.study(bayes, effect=0, **short)["truth"], 0, atol=1e-9)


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


def test_local_processes_work_from_an_unguarded_script():
    Path("s.py").write_text(
        "import os, qlbayes as qb\n"
        "def pid(data): return {'estimate': os.getpid()}\n"
        "options = dict(size=8, methods=['ql', pid], replicates=6, seed=1)\n"
        "a, b = (qb.study(workers=w, **options) for w in (1, 2))\n"
        "assert a.estimate[0].equals(b.estimate[0]) and (b.estimate[1] != os.getpid()).all()\n"
    )
    subprocess.run([sys.executable, "s.py"], check=True, capture_output=True)


def test_ql_sensitivity_is_refitting(woods, ql, client):
    result = qb.sensitivity(ql, range=[1, 2, 4], nugget=[0, 0.5], client=client, progress=False)
    cell = result.sel(term="hickory", nugget=0)

    def refit(reach):
        model = qb.Exponential(range=reach, nugget=0)
        return qb.fit_ql("maple ~ hickory", woods, correlation=model).summary().loc["hickory"]

    assert cell["estimate"].sel(range=2) == pytest.approx(refit(2)["estimate"])
    assert refit(float(cell["tipping_range"]))["p"] == pytest.approx(0.05, abs=1e-3)
    assert "nugget = 0.0" in set(result.qb.tipping_points()["given"]) and result.qb.plot().axes


def test_invalid_combinations_are_recorded_and_bad_values_refused(ql):
    with pytest.warns(qb.FitWarning, match="positive definite"):
        result = qb.sensitivity(
            ql, p=[1, 2], family=["exponential", "matern"], method=["lin-clayton"], **HERE
        )
    assert (result["failure"] != "").values.ravel().tolist() == [False, True, False, False]
    assert result["p"].dims == ("term", "metric", "family", "method")
    for bad in ({"range": [-1]}, {"rnage": [1]}, {"family": ["gauss"]}, {"nugget": []}):
        with pytest.raises(qb.DataError):
            qb.sensitivity(ql, **bad)


def test_grid_resolution(woods):
    options = {"correlation": qb.Exponential(range=1.091), "method": "lin-clayton"}
    result = qb.sensitivity(
        qb.fit_ql("maple ~ hickory", woods, **options), shape=[16, 24, 32], **HERE
    )
    wald = (result["estimate"] / result["se"]).sel(term="hickory") ** 2
    assert_allclose(wald, [0.05, 5.4, 10.0], atol=0.06)
    with pytest.raises(qb.DataError, match="unchanged"):
        qb.sensitivity(qb.fit_ql("maple ~ hickory", woods.isel(col=slice(12))), shape=[16])


def test_power_scaling_agrees_with_a_refit():
    data = qb.simulate(size=9, effect=2, seed=3)
    fit = qb.fit_bayes("y ~ x", data, priors={"x": pz.Normal(0, 0.7)}, **QUICK | {"draws": 2000})
    scaled = qb.sensitivity(fit, power=[0.02, 1, 2, 200]).sel(term="x", prior="beta[x]")
    refit = qb.sensitivity(fit, x=[pz.Normal(0, 0.7 / 2**0.5)], progress=False).sel(term="x")
    assert scaled["estimate"].sel(power=2) == pytest.approx(refit["estimate"].item(), abs=0.04)
    assert scaled["estimate"].sel(power=1) == pytest.approx(fit.summary().loc["x", "mean"])
    assert scaled["estimate"].sel(power=1) > refit["estimate"].item() + 0.1
    assert scaled["reliable"].values.tolist()[1:] == [True, True, False]


def test_cross_validation(woods, client):
    options = {"methods": ["logistic", "ql"], "folds": 3, "seed": 1, "progress": False}
    result = qb.cross_validate("maple ~ hickory", woods, **options)
    xr.testing.assert_allclose(
        result, qb.cross_validate("maple ~ hickory", woods, client=client, **options)
    )
    frame = table(
        woods.assign(
            fold=result["fold"], p=result["probability"].sel(estimator="logistic", drop=True)
        )
    )
    for k in range(3):  # with one 0/1 covariate the fit is the training shares
        shares, held = (
            frame[frame.fold != k].groupby("hickory")["maple"].mean(),
            frame[frame.fold == k],
        )
        assert_allclose(held["p"], shares[held["hickory"]])
    assert result["brier"][0] == pytest.approx(np.mean((frame.maple - frame.p) ** 2))
    assert result["log_score"][0] == pytest.approx(
        -np.log(np.where(frame.maple, frame.p, 1 - frame.p)).mean()
    )
    assert np.mean(np.diff(result["fold"]) == 0) > 0.8  # folds are blocks
    assert (
        0 < result["brier_difference_se"][1] < -result["brier_difference"][1]
        and result.qb.plot().axes
    )


def test_cross_validation_with_bayes():
    frame = table(qb.simulate(size=10, trials=5, field_sd=2, seed=4))
    options = {
        "coords": XY,
        "trials": "n",
        "folds": 2,
        "block": 2,
        "bayes": {"draws": 100, "tune": 100},
    }
    scores = qb.cross_validate("y ~ x", frame, seed=1, **options, **HERE)["log_score"]
    assert scores.sel(estimator="bayes") < scores.sel(estimator="logistic")


def test_cross_validation_keeps_groups_that_are_named_like_its_output():
    maps = xr.concat([qb.simulate(size=8, seed=k)[["y", "x"]] for k in (1, 2)], "g")
    options = {"methods": ["logistic"], "seed": 1, "progress": False, "workers": 1}
    expected = qb.cross_validate("y ~ x", maps, groups="g", **options)
    found = qb.cross_validate("y ~ x", maps.rename(g="split"), groups="split", **options)
    xr.testing.assert_equal(found, expected.rename(g="split_coord"))
