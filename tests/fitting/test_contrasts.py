import json

import numpy as np
import pandas as pd
import pytest
from helpers import SHARED, XY, external, shared, table
from numpy.testing import assert_allclose
from scipy import stats
from statsmodels.stats.multitest import multipletests

import qlbayes as qb
from qlbayes.fitting.multiplicity import posterior_table, t_table


@pytest.fixture(scope="module")
def trial():
    frame = table(qb.simulate(size=9, trials=6, effect=1, covariate="smooth", seed=2))
    rng = np.random.default_rng(2)
    frame["variety"] = rng.choice(list("ABC"), len(frame))
    frame["soil"] = rng.choice(["clay", "sand"], len(frame), p=[0.7, 0.3])
    return qb.fit_ql("y ~ variety * soil + x", frame, coords=XY, trials="n")


def test_contrasts_are_wald_tests_with_equal_weights(trial):
    plain = trial.contrasts("variety", adjust=None)
    assert list(plain.index) == ["B - A", "C - A", "C - B"]
    columns = ["estimate", "se", "lower", "upper", "p"]
    averaged = trial.wald("variety[T.B] + 0.5 * variety[T.B]:soil[T.sand] = 0")
    assert_allclose(plain.loc["B - A", columns], averaged[columns])
    within = trial.contrasts("variety", by="soil", against="B", adjust=None)
    in_clay = trial.wald("variety[T.C] - variety[T.B] = 0")
    assert_allclose(within.loc[("clay", "C - B"), columns], in_clay[columns])
    assert_allclose(plain["odds_ratio_upper"], np.exp(plain["upper"]))
    holm = trial.contrasts("variety", adjust="holm")
    assert_allclose(holm["p"], multipletests(plain["p"], method="holm")[1])


def test_a_balanced_design_gives_tukey_and_dunnett():
    samples = np.random.default_rng(0).normal(size=(5, 4)) + np.arange(5)[:, None]
    se = np.sqrt(samples.var(axis=1, ddof=1).mean() / 4)
    first, second = np.triu_indices(5, 1)
    rows = np.eye(5)[second] - np.eye(5)[first]
    ours = t_table(rows @ samples.mean(axis=1), se * rows, np.full(10, 15), "simultaneous", 0.95)
    tukey = stats.tukey_hsd(*samples)
    assert_allclose(ours["p"], tukey.pvalue[second, first], rtol=0.01)
    assert_allclose(ours["upper"], tukey.confidence_interval().high[second, first], atol=0.003)
    rows = rows[:4]
    ours = t_table(rows @ samples.mean(axis=1), se * rows, np.full(4, 15), "simultaneous", 0.95)
    dunnett = stats.dunnett(*samples[1:], control=samples[0], random_state=0)
    assert_allclose(ours["p"], dunnett.pvalue, atol=0.002)


def test_a_simultaneous_posterior_band_holds_its_share_of_fresh_draws():
    draws, fresh = np.random.default_rng(0).gamma(4, size=(2, 8000, 12))
    band = posterior_table(draws, "simultaneous", 0.9)
    inside = (fresh > band["lower"].to_numpy()) & (fresh < band["upper"].to_numpy())
    assert inside.all(axis=1).mean() == pytest.approx(0.9, abs=0.015)


@external
def test_against_emmeans():
    reference = json.loads((SHARED / "reference-terms.json").read_text())["contrasts"]
    frame = shared("warpbreaks")
    fit = qb.fit_ql(reference["formula"], frame, family="gaussian", correlation=qb.Independent())
    ours = fit.contrasts("tension").loc[reference["contrasts"]]
    for column in ("estimate", "se", "lower", "upper", "p"):
        assert_allclose(ours[column], reference[column], rtol=0.005)


@pytest.mark.parametrize(
    ("factor", "options", "message"),
    [
        ("x", {}, "fitted as a number"),
        ("variety", {"against": "D"}, "'D'"),
        ("variety", {"by": "variety"}, "another covariate"),
        ("variety", {"adjust": "tukey"}, "simultaneous"),
    ],
)
def test_bad_requests(trial, factor, options, message):
    with pytest.raises(qb.DataError, match=message):
        trial.contrasts(factor, **options)


def test_a_table_draws_its_intervals(trial):
    within = trial.contrasts("variety", by="soil")
    clay, sand = within.qb.plot().axes
    assert clay.get_title() == "variety, at soil = clay"
    ends = np.array(sand.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, within.loc["sand", ["lower", "upper"]])
    assert len(within.loc["sand"].head(2).qb.plot().axes[0].get_yticks()) == 2
    with pytest.raises(qb.DataError, match="Only a table from contrasts"):
        pd.DataFrame({"a": [1]}).qb.plot()


def test_both_fits_side_by_side(both):
    row = both.contrasts("hickory").iloc[0]
    summary = both.summary().loc["hickory"]
    single = both.wald("hickory = -1")
    for column in ("ql_estimate", "ql_lower", "bayes_mean", "bayes_upper"):
        assert row[column] == pytest.approx(summary[column])
        assert single[column] == pytest.approx(summary[column] + 1)
    assert row["verdict"] == summary["verdict"]
    assert row["bayes_probability_negative"] == pytest.approx(summary["bayes_pd"])


def test_maketables_sets_both_fits_in_one_table(ql, bayes, tmp_path):
    maketables = pytest.importorskip("maketables")
    made = maketables.ETable([ql, bayes])
    latex = made.make("tex")
    for fit, centre, spread in [(ql, "estimate", "se"), (bayes, "mean", "sd")]:
        row = fit.summary().loc["hickory"]
        assert f"{row[centre]:.3f}" in latex and f"({row[spread]:.3f})" in latex
    assert "576" in latex
    cells = [cell.text for row in made.make("docx").tables[0].rows for cell in row.cells]
    assert any(f"{ql.params['hickory']:.3f}" in cell for cell in cells)
