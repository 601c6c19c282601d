import re
import warnings

import numpy as np
import pytest
import statsmodels.formula.api as smf
from helpers import XY, table
from scipy import stats
from scipy.special import expit

import qlbayes as qb
from qlbayes.fitting.references import REFERENCES

PLAIN = {"coords": XY, "correlation": qb.Independent()}


@pytest.fixture(scope="module")
def frame():
    frame = table(qb.simulate(size=9, family="poisson", intercept=1, effect=1, field_sd=0, seed=1))
    rng = np.random.default_rng(1)
    return frame.assign(z=rng.normal(size=81), height=frame["x"] + rng.normal(size=81))


def test_gaussian_scores_are_those_of_least_squares(frame):
    densities = {}
    for formula in ("height ~ x", "height ~ z"):
        ols = smf.ols(formula, frame).fit()
        influence = ols.get_influence()
        kept = 1 - influence.hat_matrix_diag
        densities[formula], refitted = (
            stats.norm.logpdf(ols.resid / kept, 0, np.sqrt(variance / kept))
            for variance in (ols.scale, influence.sigma2_not_obsi)
        )
    fits = [qb.fit_ql(formula, frame, family="gaussian", **PLAIN) for formula in densities]
    ranked = qb.compare_models(fits)
    gaps = densities["height ~ z"] - densities["height ~ x"]
    expected = [densities["height ~ z"].sum() - 1, gaps.sum(), 9 * gaps.std(ddof=1)]
    assert list(ranked.index) == list(densities)
    assert ranked.iloc[1, :3].tolist() == pytest.approx(expected, rel=1e-3)
    assert ranked.loc["height ~ z", "elpd"] == pytest.approx(refitted.sum(), abs=0.4)


def test_verdicts_whatever_the_order_of_the_rows(frame):
    def fits(other):
        data = {"y ~ 1": other, "y ~ x": frame, "y ~ x + z": other}
        return [qb.fit_ql(f, rows, family="poisson", **PLAIN) for f, rows in data.items()]

    ranked = qb.compare_models(fits(frame))
    assert ranked["verdict"].tolist() == ["best", "within noise of the best", "worse"]
    assert ranked.index[-1] == "y ~ 1" and ranked.qb.plot().axes
    moved = frame.sample(frac=1, random_state=0).assign(col=lambda rows: 1000 * rows["col"])
    assert qb.compare_models(fits(moved))["se"].tolist() == pytest.approx(ranked["se"].tolist())


def test_what_cannot_be_compared_is_refused(frame):
    def fit(formula="y ~ x", rows=frame, family="poisson"):
        return qb.fit_ql(formula, rows, family=family, **PLAIN)

    gap = frame.assign(z=frame["z"].mask(frame.index == 3))
    for first, second, message in [
        (fit(), fit("y ~ z", gap), "different rows .*missing values in z"),
        (fit(rows=frame[1:]), fit(rows=frame[:-1]), "different rows, though equally many"),
        (fit(), fit("x ~ y", family="binomial"), "different outcomes"),
        (fit(), fit(family="gaussian"), "a density and 'a' a probability"),
        (fit(), frame, "a result of qb.fit_ql"),
    ]:
        with pytest.raises(qb.DataError, match=message):
            qb.compare_models({"a": first, "b": second})
    with pytest.raises(qb.DataError, match="give them names"):
        qb.compare_models([fit(), fit()])


def test_methods_text_cites_what_it_uses_and_no_more(ql, both, frame):
    plain = qb.fit_bayes("y ~ s(z)", frame, family="poisson", method="ep", seed=1, **PLAIN)
    for result, used, unused in [
        (ql, ["exponential", "Satterthwaite", "576"], ["Hoffman", "Zeger", "Bayes"]),
        (both, ["4 chains", "HalfNormal(sigma=2) for field_sd", "Kackar"], ["Minka", "Wood"]),
        (plain, ["No spatial correlation", "Minka", "Wood 2003"], ["Clayton", "Hedeker", "chain"]),
    ]:
        text = result.methods_text()
        assert all(words in text for words in used) and not any(words in text for words in unused)
        prose, references = text.split("\n\nReferences\n\n")
        cited = set(re.findall(r"\(([A-Z][^()]* \d{4})\)", prose))
        assert references.split("\n\n") == [REFERENCES[citation] for citation in sorted(cited)]


@pytest.mark.parametrize("family", ["poisson", "binomial"])
def test_a_field_that_wins_by_noise_alone_is_pointed_out(frame, family):
    rng = np.random.default_rng(0)
    noise = rng.normal(size=81)
    y = rng.poisson(np.exp(2 + noise)) if family == "poisson" else rng.binomial(30, expit(noise))
    noisy = frame.assign(y=y, n=30, plot=np.arange(81))
    model = {"family": family, "trials": "n" if family == "binomial" else None}
    fits = {
        "field": qb.fit_ql("y ~ x", noisy, coords=XY, **model),
        "plain": qb.fit_ql("y ~ x", noisy, **PLAIN, **model),
    }
    with pytest.warns(qb.FitWarning, match="'field' could win with no spatial pattern"):
        assert qb.compare_models(fits).loc["plain", "verdict"] == "worse"
    fits["noise"] = qb.fit_ql("y ~ x + (1|plot)", noisy, **PLAIN, **model)
    with warnings.catch_warnings(action="error", category=qb.FitWarning):
        assert qb.compare_models(fits).loc["noise", "verdict"] != "worse"


def test_methods_text_says_how_a_shape_was_found(frame):
    plain = qb.fit_ql("y ~ x", frame, family="negbin", **PLAIN).methods_text()
    assert "shape was estimated by maximum likelihood" in plain and "dispersion" not in plain
    spatial = qb.fit_ql("y ~ x", frame, family="negbin", coords=XY).methods_text()
    assert "shape was matched" in spatial and "nugget" not in spatial
