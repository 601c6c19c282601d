"""The sentences of a comparison say only what is so."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from helpers import XY, table

import qlbayes as qb
from qlbayes.comparison import meaning, wording
from qlbayes.comparison.reasons import Diagnostics, explain
from qlbayes.comparison.verdict import Evidence, verdict
from qlbayes.fitting.checks import Check
from qlbayes.model.design import Roles, make_design


@pytest.fixture(scope="module")
def frame():
    rng = np.random.default_rng(0)
    return table(qb.simulate(size=10, seed=1)).assign(
        share=rng.uniform(0.2, 0.6, 100),
        height=rng.normal(900, 200, 100),
        dose=rng.choice([0, 5], 100),
        soil=rng.choice(["clay", "peat", "sand"], 100),
    )


def sentence(frame, right, term, **roles):
    """What is said of a term's last coefficient, if both fits put it at 0.2."""
    design = make_design(f"y ~ {right}", frame, XY, Roles(**roles))
    changes = meaning.changes_for(design, term)
    if changes is None:
        return meaning.without_a_change(design, term)
    return meaning.effect_of(design, changes[-1], 0.2, 0.2, 0.2)


@pytest.mark.parametrize(
    ("right", "term", "start"),
    [
        ("share", "share", "An increase of 0.1 in share multiplies the odds of y = 1 by 1.020"),
        ("height", "height", "An increase of 100 in height multiplies"),
        ("dose", "dose", "Going from dose = 0 to 5 multiplies the odds of y = 1 by 2.7 "),
        ("soil", "soil", "Level sand rather than clay multiplies the odds of y = 1 by 1.22 "),
        ("C(soil, Sum)", "C(soil, Sum)", "Its coefficients describe the effect together"),
        ("soil * share", "share", "An increase of 0.1 in share, where soil is clay, multiplies"),
        ("soil * dose", "soil", "Level sand rather than clay, where dose is 0, multiplies"),
        ("soil * share", "soil", "Level sand rather than clay, where share is 0.4"),
        ("soil * bs(height, df=4)", "soil", "Level sand rather than clay, where height is 8"),
        ("0 + soil", "soil", "Its coefficients describe the effect together"),
        ("soil * share", "soil:share", "This is an interaction: how the effect of soil changes"),
        ("bs(share, df=4)", "bs(share, df=4)", "Its coefficients describe the effect together"),
        ("share + I(share**2)", "share", "This term cannot change without I(share ** 2)"),
    ],
)
def test_each_kind_of_term_has_its_words(frame, right, term, start):
    assert sentence(frame, right, term).startswith(start)


@pytest.mark.parametrize(
    ("roles", "words"),
    [
        ({"family": "poisson"}, "multiplies the expected count of y by 2.7 "),
        ({"link": "cloglog"}, "multiplies the underlying rate of y = 1 by 2.7 "),
        ({"link": "probit"}, "changes the probit of y = 1 by +1.0 "),
    ],
)
def test_each_family_has_its_words(frame, roles, words):
    assert words in sentence(frame, "dose", "dose", **roles)


def test_an_effect_in_an_interaction_is_stated_within_the_data(frame):
    design = make_design("y ~ soil * log(height) * share", frame, XY, Roles())
    height, share = (np.sort(frame[name])[49] for name in ("height", "share"))
    weights = pd.Series(meaning.changes_for(design, "soil")[0].weights, design.terms)
    expected = {
        "soil[T.peat]": 1,
        "soil[T.peat]:log(height)": np.log(height),
        "soil[T.peat]:share": share,
        "soil[T.peat]:log(height):share": np.log(height) * share,
    }
    assert weights[weights != 0].to_dict() == pytest.approx(expected)
    weights = pd.Series(meaning.changes_for(design, "log(height)")[0].weights, design.terms)
    expected = {"log(height)": 1, "log(height):share": share}
    assert weights[weights != 0].to_dict() == pytest.approx(expected)


def test_a_negligible_effect_is_printed_with_its_threshold(ql, bayes):
    text = " ".join(repr(qb.compare(ql, bayes, negligible=0.25)).split())
    assert "a negligible effect (under 0.25 in log odds)" in text


def test_no_probability_is_finer_than_the_draws():
    assert wording.tail(0, 4000) == wording.tail(2 / 4000, 4000) == "<0.001"
    assert wording.tail(0, 300) == "<0.02"
    assert wording.tail(4 / 4000, 4000) == "0.00100"
    assert wording.percent(1, 4000, 1) == "over 99.9%"
    assert wording.percent(1, 200, 1) == "over 99.5%"
    assert wording.percent(0, 4000, 0) == "under 1%"


def test_a_hypothesis_that_no_draw_meets_has_the_tail_of_one_draw(both):
    assert both.wald("hickory = 9")["bayes_p"] == 2 / len(both.bayes.core.draws)


def test_a_reason_has_the_direction_of_the_gap():
    draws = np.random.default_rng(0).normal(size=4000)
    nothing = Diagnostics(draws, np.zeros(4000), 0, 0, confounded=False, df=50, lin_clayton=False)
    above = Evidence(0.01, 0.01, 1, 1, shift=1, width_ratio=1)
    below = replace(above, shift=-1)
    wider = replace(above, shift=0, width_ratio=2)
    narrower = replace(wider, width_ratio=0.5)
    for diagnostics, explained, opposite, words in [
        (replace(nothing, log_prior=-draws / 2), below, above, "the prior pulls down"),
        (replace(nothing, log_prior=-(draws**2) / 2), narrower, wider, "the prior narrows"),
        (replace(nothing, draws=np.exp(draws)), above, below, "a skewed posterior"),
        (replace(nothing, correlation_gap=0.1), wider, narrower, "different fitted"),
        (
            replace(nothing, correlation_gap=0.1, shift_from_glm=-3),
            below,
            above,
            "different fitted",
        ),
        (replace(nothing, df=4), narrower, wider, "few effective"),
        (replace(nothing, lin_clayton=True), wider, above, "the paper's recipe"),
    ]:
        assert explain(explained, diagnostics)[0].startswith(words)
        assert explain(opposite, diagnostics) == []


def test_a_joint_verdict_does_not_depend_on_the_coding():
    covariance = np.array([[1, 0.5], [0.5, 2]])
    test = pd.Series({"ql_p": 0.001, "bayes_p": 0.002})
    for coding in (np.eye(2), np.array([[1, -1], [0, -3]])):
        estimates = {"ql_estimate": coding @ [3, 4], "bayes_mean": coding @ [3.3, 4.15]}
        rows = pd.DataFrame(estimates | {"width_ratio": 1})
        evidence = Evidence.of_several(rows, coding @ covariance @ coding.T, test)
        assert evidence.shift == pytest.approx(0.3 / np.sqrt(2))
        assert str(verdict(evidence, 0.05)) == "agree: an effect (joint test)"


def with_check(monkeypatch, ql, bayes, check):
    others = [other for other in ql.core.checks() if other.name != check.name]
    monkeypatch.setattr(ql.core, "checks", lambda: [*others, check])
    return qb.compare(ql, bayes)


def test_only_the_affected_terms_are_withheld(monkeypatch, ql, bayes):
    failed = Check("effective_df", False, "Too few.", "Survey more.", terms=("Intercept",))
    verdicts = with_check(monkeypatch, ql, bayes, failed).summary()["verdict"]
    assert verdicts["Intercept"] == "withheld: failed checks (QL effective_df)"
    assert verdicts["hickory"].startswith("borderline")


def test_a_note_is_shown_and_withholds_nothing(monkeypatch, ql, bayes):
    text = repr(
        with_check(monkeypatch, ql, bayes, Check("range", True, "Long.", note="It is vague."))
    )
    assert "Note, QL range: It is vague." in text
    assert "FAILED CHECK, QL range" not in text and "Withheld" not in text


def test_unmodelled_dependence_counts_for_both_fits(monkeypatch, ql, bayes):
    failed = Check("unmodelled_dependence", False, "Rows differ.", "Add (1|row).")
    both = with_check(monkeypatch, ql, bayes, failed)
    assert (
        not both.check().xs("unmodelled_dependence", level="check")["passed"][["QL", "Bayes"]].any()
    )
    assert repr(both).count("Add (1|row).") == 1


def test_confounding_is_named_only_when_its_check_fails(monkeypatch, ql, bayes, both):
    assert "Plain logistic regression gives a coefficient of -0.985" in repr(both)
    assert "confounding" not in repr(both)
    failed = Check("spatial_confounding", False, "Large.", terms=("hickory",))
    assert "because it credits hickory" in repr(with_check(monkeypatch, ql, bayes, failed))


def test_the_risk_difference_and_the_log_odds_tell_one_story(ql, bayes, both):
    p = both.summary().loc["hickory", "bayes_p"]
    for level, includes_zero in [(1 - p + 0.002, True), (1 - p - 0.002, False)]:
        at_level = qb.compare(ql, bayes, level=level)
        assert (at_level.summary().loc["hickory", "bayes_upper"] > 0) == includes_zero
        assert (at_level.risk_differences()["bayes_upper"].item() > 0) == includes_zero


def test_a_smooth_is_judged_as_one_curve(frame):
    rng = np.random.default_rng(1)
    frame = frame.assign(y=np.sin(6 * frame["share"]) + rng.normal(0, 0.3, len(frame)))
    options = {"coords": XY, "family": "gaussian", "correlation": qb.Independent()}
    ql = qb.fit_ql("y ~ s(share) + dose", frame, **options)
    both = qb.compare(
        ql, qb.fit_bayes("y ~ dose + s(share)", frame, method="ep", seed=1, **options)
    )
    verdicts = both.summary()["verdict"].filter(like="s(share)")
    assert set(verdicts) == {"agree: an effect (joint test)"}
    assert both.wald("s(share)")["bayes_p"] == both.bayes.smooth_summary().loc["s(share)", "p"]
    text = " ".join(repr(both).split())
    assert "s(share)[" not in text and "changes the mean of y by" in text
    assert "The two curves lie about 0.0" in text or "The two curves lie about 0.1" in text


def test_a_covariate_beside_its_broad_part(frame):
    assert "where broad(share) stays the same," in sentence(frame, "share + broad(share)", "share")
    assert "over broad patches" in sentence(frame, "share + broad(share)", "broad(share)")


def test_doubt_about_the_size_of_an_effect_reaches_the_comparison(monkeypatch, both):
    monkeypatch.setattr("qlbayes.ql.bootstrap.advice", lambda _: ["Note: use .bootstrap()."])
    assert "Note, QL: use .bootstrap()." in str(both)
