import os
import re
import shutil
import subprocess
from pathlib import Path

import numpy as np
import preliz as pz
import pytest
from helpers import QUICK, XY, table
from matplotlib.figure import Figure
from numpy.testing import assert_allclose
from scipy import special, stats

import qlbayes as qb
from qlbayes.bayes.figures import KINDS
from qlbayes.comparison.verdict import Evidence, verdict
from qlbayes.fitting.multiplicity import tail_probability


def test_summary_is_built_from_the_marginal_draws(both, ql, bayes):
    row, draws = (
        both.summary().loc["hickory"],
        bayes.to_arviz(draws="all")["posterior"]["beta_marginal"].sel(term="hickory"),
    )
    assert row["bayes_p"] == pytest.approx(2 * (draws > 0).mean())
    assert row["bayes_negligible"] == pytest.approx((abs(draws) < 0.18).mean())
    assert row["shift"] == pytest.approx((draws.mean() - row["ql_estimate"]) / row["ql_se"])
    assert row["logistic_estimate"] == pytest.approx(np.log(91 * 125 / 224 / 136))
    assert row["conditional_mean"] < 1.5 * row["bayes_mean"] < 0
    assert both.wald("hickory")["bayes_p"] == pytest.approx(row["bayes_p"])


@pytest.mark.parametrize(
    ("ql_p", "bayes_p", "shift", "mean", "start"),
    [
        (0.04, 0.06, 0.1, 1, "borderline: near-equal answers on either side"),
        (0.06, 0.07, 0.1, 1, "borderline: near-equal answers, both"),
        (0.001, 0.3, 0.1, 1, "conflict: only QL"),
        (0.06, 0.04, 1.5, 1, "conflict: only Bayes"),
        (0.01, 0.01, -5, -1, "conflict: effects of opposite"),
        (0.001, 0.002, 0.1, 1, "agree: a positive effect"),
        (0.4, 0.9, 0.8, 1, "agree: no clear effect, but"),
    ],
)
def test_verdicts(ql_p, bayes_p, shift, mean, start):
    assert str(verdict(Evidence(ql_p, bayes_p, 1, mean, shift, 1), 0.05)).startswith(start)


def test_a_strong_prior_is_named_and_a_failed_fit_withheld(woods, ql):
    fit = qb.fit_bayes("maple ~ hickory", woods, priors={"hickory": pz.Normal(0.5, 0.1)}, **QUICK)
    row = qb.compare(ql, fit).summary().loc["hickory"]
    assert "the prior" in row["reason"] and row["verdict"].startswith("withheld")


def test_other_data_or_formulas_are_refused(woods, ql, bayes):
    flipped = woods.copy(deep=True)
    flipped["maple"][0, 0] = 1 - flipped["maple"][0, 0]
    for formula, data in [
        ("maple ~ redoak", woods),
        ("maple ~ hickory", flipped),
        ("maple ~ hickory", woods.isel(col=slice(1, None))),
        ("maple ~ hickory", woods.assign_coords(col=2 * woods["col"])),
    ]:
        with pytest.raises(qb.DataError, match="different"):
            qb.compare(qb.fit_ql(formula, data), bayes)
    with pytest.raises(qb.DataError, match="fit_ql, then"):
        qb.compare(bayes, ql)
    same = qb.fit_ql("maple~1+hickory", table(woods).sample(frac=1, random_state=0), coords=XY)
    assert (
        qb.compare(same, bayes)
        .summary()["verdict"]
        .equals(qb.compare(ql, bayes).summary()["verdict"])
    )


def test_risk_differences(both, ql, bayes):
    p = special.expit(np.cumsum(ql.summary()["estimate"].to_numpy()))
    gradient = np.array([np.diff(p * (1 - p))[0], p[1] * (1 - p[1])])
    draws = special.expit(
        bayes.to_arviz(draws="all")["posterior"]["beta_marginal"].cumsum("term")
    ).diff("term")
    row = both.risk_differences().loc["hickory", "0 to 1"]
    assert_allclose(
        row[["ql_estimate", "ql_se"]], [p[1] - p[0], np.sqrt(gradient @ ql.covariance @ gradient)]
    )
    assert_allclose(row[["bayes_mean", "bayes_sd"]], [draws.mean(), draws.std()], atol=0.004)


def test_joint_tail_probability_is_chi_square_for_normal_draws():
    mean, covariance = np.array([1, -0.5]), np.array([[1, 0.6], [0.6, 1]])
    draws = np.random.default_rng(0).multivariate_normal(mean, covariance, 100_000)
    expected = stats.chi2.sf(mean @ np.linalg.solve(covariance, mean), 2)
    assert tail_probability(draws) == pytest.approx(expected, abs=0.005)


def test_every_plot_is_a_labelled_figure(ql, bayes, both):
    figures = [bayes.plot(kind) for kind in KINDS] + [bayes.prior_predictive(draws=2).qb.plot()]
    figures += [ql.plot(kind) for kind in ("summary", "residuals", "prediction")]
    figures += [both.plot(kind) for kind in ("summary", "correlogram", "maps")]
    for figure in figures:
        assert isinstance(figure, Figure) and any(ax.get_xlabel() for ax in figure.axes)
        assert all(ax.get_aspect() == 1 for ax in figure.axes if ax.images)


@pytest.fixture(scope="module")
def awkward():
    """Labels that look like markup, mathematics and paths."""
    frame = table(qb.simulate(size=8, seed=1)).rename(columns={"col": "<i>a/b$^$"})
    frame["kind"] = np.resize(["a", "<script>document.title='x'</script>", "$\\bad{$ [/b]"], 64)
    options = {"coords": ("<i>a/b$^$", "row")}
    return qb.compare(
        qb.fit_ql("y ~ kind", frame, **options), qb.fit_bayes("y ~ kind", frame, **options, **QUICK)
    )


def test_labels_stay_text(awkward):
    for html in (
        awkward.to_html(),
        awkward._repr_html_(),
        awkward.ql._repr_html_(),
        awkward.bayes._repr_html_(),
    ):
        assert "<script" not in html and "<i>" not in html and "&lt;script&gt;" in html
    assert "[/b]" in repr(awkward)
    awkward.save("f.nc")
    assert repr(qb.load("f.nc")) == repr(awkward)


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_report_in_a_browser(awkward):
    awkward.to_html("report.html")
    flags = "headless disable-gpu disable-quic no-first-run disable-background-networking "
    flags += "disable-component-update disable-sync user-data-dir=profile dump-dom"
    flags += " no-sandbox" * (hasattr(os, "geteuid") and os.geteuid() == 0)
    command = [
        "chromium",
        *(f"--{flag}" for flag in flags.split()),
        Path("report.html").resolve().as_uri(),
    ]
    page = subprocess.run(command, capture_output=True, text=True, timeout=120, check=True).stdout
    assert "<title>y ~ kind" in page and "<script" not in page
    assert page.count("<img") == page.count('src="data:image/png') > 7
    order = [
        page.index(f"<h2>{title}")
        for title in ("The answer", "Maps", "Spatial", "Wald", "Diagnostics")
    ]
    assert order == sorted(order)
    descriptions = re.findall(r'<img [^>]*?alt="([^"]+)"', page)
    assert len(descriptions) == page.count("<img")
    assert descriptions[0].startswith("The Wald density over the marginal posterior of kind")
