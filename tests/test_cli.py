import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from helpers import table

import qlbayes as qb
from qlbayes.cli import main


def test_compare_prints_and_writes_the_report(capsys):
    assert (
        main(
            [
                "compare",
                "lansing",
                "--draws",
                "50",
                "--tune",
                "100",
                "--seed",
                "1",
                "--out",
                "r.html",
            ]
        )
        == 0
    )
    assert "QL against Bayes" in capsys.readouterr().out
    assert "The answer" in Path("r.html").read_text()


def test_json_is_strict_and_matches_python(ql, capsys):
    assert main(["ql", "lansing", "--json", "--out", "f.nc"]) == 0
    found = json.loads(capsys.readouterr().out)
    assert (
        found["summary"][1]["p"]
        == ql.summary().loc["hickory", "p"]
        == qb.load("f.nc").summary()["p"].iloc[1]
    )
    main(["ql", "lansing", "--json", "--method", "lin-clayton"])
    assert json.loads(capsys.readouterr().out)["summary"][1]["df"] is None
    main(["datasets", "--json"])
    assert json.loads(capsys.readouterr().out)["meuse"]["formula"].startswith("lime")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("compare lansing --out nowhere/r.html", "folder does not exist"),
        ("bayes lansing --out r.html", "must end in"),
        ("compare lansing --formula maple~hikory", "Did you mean"),
        ("compare lansing --draws 0", "draws must be"),
        ("ql lansing --angle 30 --range 2", "needs two ranges"),
        ("ql lansing --family independent --angle 30", "has no --range"),
        ("ql lansin", "no file lansin"),
        ("ql f.csv --formula y~1", "--coords"),
        ("ql f.csv --coords col row", "--formula"),
        ("ql f.csv --coords col row --out f.csv", "input file"),
    ],
)
def test_bad_input_is_one_message_before_sampling(arguments, message, capsys, monkeypatch):
    monkeypatch.setattr("nutpie.sample", lambda *a, **k: pytest.fail("sampling started"))
    Path("f.csv").write_text("col,row,y\n1,1,0\n2,1,1\n")
    assert main(arguments.split()) == 2
    out, err = capsys.readouterr()
    assert out == "" and message in err and err.count("\n") == 1


def test_exported_text_cannot_be_a_spreadsheet_formula(woods, ql):
    table(woods).rename(columns={"hickory": "=1+1;@A1"}).to_csv("f.csv")
    assert (
        main(
            [
                "ql",
                "f.csv",
                "--coords",
                "col",
                "row",
                "--formula",
                "maple ~ `=1+1;@A1`",
                "--out",
                "o.csv",
            ]
        )
        == 0
    )
    found = pd.read_csv("o.csv")
    assert found["term"][1] == "'=1+1;'@A1"
    assert found["estimate"][1] == pytest.approx(ql.summary().loc["hickory", "estimate"])


def test_every_model_option_reaches_the_fit(capsys):
    data = qb.simulate(size=7, family="poisson", time=2, random_sd={"observer": 0.5}, seed=1)
    table(data).to_csv("f.csv", index=False)
    command = ["ql", "f.csv", "--coords", "col", "row", "--json", "--formula", data.formula]
    options = "--time time --family poisson --family matern --link log --range 3:1 --angle 30"
    assert main([*command, *options.split()]) == 0
    printed = json.loads(capsys.readouterr().out)
    correlation = qb.Matern(range=(3, 1), angle=30)
    fit = qb.fit_ql(data.formula, data, family="poisson", time="time", correlation=correlation)
    assert printed["summary"][1]["se"] == pytest.approx(fit.summary().loc["x", "se"])
    assert "observer" in [row["component"] for row in printed["components"]["ql"]]


def test_bootstrap_is_printed_and_written(capsys):
    options = "--family independent --bootstrap 19 --seed 1 --out o.csv"
    assert main(["ql", "lansing", *options.split()]) == 0
    assert "Bootstrap intervals, from 19 replicates" in capsys.readouterr().out
    written = pd.read_csv("o.csv")
    assert np.allclose(
        written["bootstrap_lower"] + written["bootstrap_upper"], 2 * written.estimate
    )
