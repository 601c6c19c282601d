import json
import os
import shutil
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import ROOT, XY, table
from numpy.testing import assert_allclose

import qlbayes as qb

FIXTURES = ROOT / "tests" / "fixtures"


def test_a_loaded_result_is_as_before(ql, bayes, both):
    for name, result in [("ql", ql), ("bayes", bayes), ("both", both)]:
        result.save(f"{name}.nc")
        loaded = qb.load(f"{name}.nc")
        assert loaded.summary().equals(result.summary()) and loaded.check().equals(result.check())
        assert repr(loaded) == repr(result) and loaded.plot().axes
        if name != "both":
            xr.testing.assert_identical(loaded.predict(), result.predict())
    assert qb.compare(qb.load("ql.nc"), qb.load("bayes.nc")).summary().equals(both.summary())
    assert qb.load("bayes.nc").model.named_vars.keys() == bayes.model.named_vars.keys()
    with h5py.File("both.nc") as file:
        assert (file.attrs["qlbayes_format"], file.attrs["seed"]) == (2, "1")
        assert "pymc" in json.loads(file.attrs["versions"])


def test_awkward_data_survive():
    frame = table(qb.simulate(size=9, seed=1)).drop([3, 4])
    frame["y"] = frame["y"].map({0: "alive", 1: "dead"})
    frame["a.b/c"] = pd.Categorical(np.resize(["z", "é", "a"], 79), ["z", "é", "a"])
    data = qb.from_frame(frame, coords=XY).expand_dims(day=pd.date_range("2020", periods=2))
    model = qb.Exponential(range=(2, None), p=np.inf)
    fit = qb.fit_ql(
        "y ~ `a.b/c` + bs(col, df=3)", data, event="dead", groups="day", correlation=model
    )
    fit.save("f.nc")
    assert repr(qb.load("f.nc")) == repr(fit)
    xr.testing.assert_equal(qb.load("f.nc").predict(), fit.predict())


@pytest.mark.parametrize("name", ["ql", "bayes", "comparison"])
@pytest.mark.parametrize("version", [1, 2])
def test_files_of_every_format_still_open(version, name):
    """These files and figures were written by the release of each. Never write them again."""
    result = qb.load(FIXTURES / f"format{version}-{name}.nc")
    expected = json.loads((FIXTURES / f"format{version}.json").read_text())[name]
    for column, values in expected["summary"].items():
        assert_allclose(result.summary()[column], values, rtol=1e-9)
    if name != "comparison":
        now = {key: map.values.ravel()[:10] for key, map in result.predict().items()}
        # A file holds no predictions, and QL's local ones have been corrected since.
        allowed = 2 * now["sd"] if name == "ql" else 1e-6 * now["probability"]
        assert (np.abs(now["probability"] - expected["predict"]) < allowed).all()
    assert result.plot().axes and len(result.check()) and repr(result)


@pytest.mark.parametrize("name", ["terms", "areas"])
def test_files_with_smooths_slopes_areas_and_an_approximate_posterior_still_open(name):
    both = qb.load(FIXTURES / f"format2-{name}.nc")
    record = json.loads((FIXTURES / "format2-terms-and-areas.json").read_text())[name]
    for fit, expected in [(both.ql, record["ql"]), (both.bayes, record["bayes"])]:
        for column, values in expected["summary"].items():
            assert_allclose(fit.summary()[column], values, rtol=1e-9)
        means = fit.predict(kind="population")["expected_count"].values.ravel()
        assert_allclose(means[:10], expected["population"], rtol=1e-4)
    assert len(both.check()) and repr(both)


def test_format_1_checkpoints_still_resume(monkeypatch):
    shutil.copytree(FIXTURES / "format1-checkpoint", "c")
    monkeypatch.setattr("qlbayes.studies.study._Job.__call__", lambda *_: pytest.fail("ran again"))
    result = qb.study(size=8, effect=[0, 1], methods=["logistic"], replicates=2, checkpoint="c")
    assert result.attrs["seed"] == 1 and result["estimate"].notnull().all()


@pytest.mark.parametrize("error", [OSError(28, "No space left on device"), KeyboardInterrupt()])
def test_a_failed_write_leaves_the_old_file(ql, monkeypatch, error):
    Path("f.nc").write_text("old")

    def fail(_):
        raise error

    monkeypatch.setattr(os, "fsync", fail)
    with pytest.raises(type(error)):
        ql.save("f.nc")
    assert os.listdir() == ["f.nc"] and Path("f.nc").read_text() == "old"


def test_bad_files(ql, woods):
    ql.save("good.nc")
    Path("cut.nc").write_bytes(Path("good.nc").read_bytes()[:5000])
    Path("text.nc").write_text("a,b")
    woods.to_netcdf("data.nc", engine="h5netcdf")
    ql.save("new.nc")
    with h5py.File("new.nc", "a") as file:
        file.attrs["qlbayes_format"] = 3
    for name, message in [
        ("cut", "truncated"),
        ("text", "not a result"),
        ("data", "not a result"),
        ("new", "newer"),
        ("none", "Cannot read"),
    ]:
        with pytest.raises(qb.DataError, match=message):
            qb.load(f"{name}.nc")


@pytest.mark.parametrize(
    "formula",
    [
        "maple ~ I(open('ran', 'w') and hickory)",
        "maple ~ {__import__('os').mkdir('ran')}",
        "maple ~ np.savetxt('ran', hickory)",
        "maple ~ I(hickory.to_csv('ran'))",
        "maple ~ C(hickory, levels=[open('ran', 'w') for _ in 'a'])",
        "maple ~ I(['`', open('ran', 'w'), '`'][0] + hickory)",
        'maple ~ I(hickory + f\'{open("ran", "w")}\')',
        "I(open('ran', 'w')) ~ hickory",
        "maple ~ I(hickory + 9**9**9)",
    ],
)
def test_a_stored_formula_cannot_run_code(ql, formula):
    ql.save("f.nc")
    with h5py.File("f.nc", "a") as file:
        stored = json.loads(file["call"].attrs["json"])
        stored["attrs"]["formula"] = formula
        file["call"].attrs["json"] = json.dumps(stored)
    with pytest.raises(qb.DataError, match="formula"):
        qb.load("f.nc")
    assert not Path("ran").exists()
