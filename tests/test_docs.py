import inspect
import re

import pytest
from helpers import ROOT
from numpy.testing import assert_allclose

import qlbayes as qb


def blocks(page, language):
    return re.findall(rf"(?s)```{language}\n(.*?)```", (ROOT / page).read_text("utf-8"))


def test_readme_example_prints_what_the_readme_shows(capsys):
    exec(blocks("README.md", "python")[0], {})
    printed, shown = capsys.readouterr().out, blocks("README.md", "text")[0]
    assert "hickory. Borderline: near-equal answers" in printed
    for method in ("plain logistic (", "QL, marginal", "Bayes, marginal", "Bayes, conditional"):
        lines = [
            line
            for text in (printed, shown)
            for line in text.splitlines()
            if line.startswith(method)
        ]
        ours, theirs = ([float(word) for word in line.split()[-5:]] for line in lines)
        assert_allclose(ours, theirs, atol=0.07 if "Bayes" in method else 1e-3)  # sampling error


@pytest.mark.parametrize("name", [name for name in qb.__all__ if not name.startswith("_")])
def test_every_public_name_is_documented(name):
    assert f"qb.{name}" in (ROOT / "docs" / "api.md").read_text("utf-8")
    item = getattr(qb, name)
    if inspect.isfunction(item):
        parameters = item.__doc__.split("Returns")[0]
        assert ">>>" in item.__doc__
        assert all(option in parameters for option in inspect.signature(item).parameters)
