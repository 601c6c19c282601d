"""The site and the course keep up with the package. CI builds the one and runs the other."""

import json
import re

import pytest
from helpers import ROOT

import qlbayes as qb
from qlbayes.bayes import figures as bayes_figures
from qlbayes.comparison import figures as comparison_figures
from qlbayes.ql import figures as ql_figures

GALLERY = ROOT / "docs" / "gallery.ipynb"
COURSE = sorted((ROOT / "notebooks").glob("*.ipynb"))


def code_cells(path):
    cells = json.loads(path.read_text("utf-8"))["cells"]
    return [cell for cell in cells if cell["cell_type"] == "code" and cell["source"]]


@pytest.mark.parametrize(
    ("fits", "figures"),
    [
        ("ql|lime", ql_figures),
        ("bayes|lime_bayes|count_bayes", bayes_figures),
        ("both", comparison_figures),
    ],
)
def test_the_gallery_shows_every_kind_of_plot(fits, figures):
    code = "\n".join("".join(cell["source"]) for cell in code_cells(GALLERY))
    assert set(re.findall(rf'\b(?:{fits})\.plot\("(\w+)"', code)) == set(figures.KINDS)


def test_the_reference_has_every_public_name():
    pages = "".join(page.read_text("utf-8") for page in (ROOT / "docs/reference").glob("*.rst"))
    documented = set(re.findall(r"\.\. auto\w+:: (?:qlbayes\.)?(\w+)", pages))
    assert documented >= set(qb.__all__) - {"__version__"}


@pytest.mark.parametrize("path", [*COURSE, GALLERY], ids=lambda path: path.stem)
def test_a_notebook_is_stored_from_one_clean_run(path):
    cells = code_cells(path)
    assert [cell["execution_count"] for cell in cells] == list(range(1, len(cells) + 1))
    assert "error" not in {output["output_type"] for cell in cells for output in cell["outputs"]}


def test_the_citation_is_of_this_version():
    assert f"\nversion: {qb.__version__}\n" in (ROOT / "CITATION.cff").read_text("utf-8")
