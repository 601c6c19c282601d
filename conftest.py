"""Fixtures for the tests, and for the examples in the docstrings."""

import matplotlib
import numpy as np
import pandas as pd
import pytest

import qlbayes as qb

matplotlib.use("agg")


@pytest.fixture(scope="session")
def woods():
    return qb.datasets.load("lansing")


@pytest.fixture(scope="session")
def ql(woods):
    return qb.fit_ql("maple ~ hickory", woods)


@pytest.fixture(scope="session")
def bayes(woods):
    return qb.fit_bayes("maple ~ hickory", woods, seed=1, progress=False)


@pytest.fixture(scope="session")
def both(ql, bayes):
    return qb.compare(ql, bayes)


@pytest.fixture(autouse=True)
def scratch(request, tmp_path, monkeypatch):
    """Everything runs in an empty folder; examples get the names that they use."""
    monkeypatch.chdir(tmp_path)
    if isinstance(request.node, pytest.DoctestItem):
        example = request.node.dtest
        used = "".join(line.source for line in example.examples)
        names = request.getfixturevalue("doctest_namespace")
        names.update(qb=qb, np=np, pd=pd)
        for name in ("woods", "ql", "bayes", "both"):
            if name in used:
                names[name] = request.getfixturevalue(name)
    yield
    import matplotlib.pyplot as plt

    plt.close("all")
