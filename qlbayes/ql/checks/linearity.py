"""The check `linearity`: whether a number acts along a curve that the formula lacks."""

from dataclasses import replace

import numpy as np

from qlbayes.fitting.checks import Check
from qlbayes.formula.editing import adding, replacing
from qlbayes.model.design import Design
from qlbayes.model.main_effects import MainEffect, main_effects
from qlbayes.ql.checks.candidates import FEW_VALUES
from qlbayes.ql.checks.remedies import Answers, Call, p_words
from qlbayes.ql.working_fit import ScoreTest, WorkingFit

NAME = "linearity"
KNOTS = (0.05, 0.35, 0.65, 0.95)  # quantiles, for a restricted cubic spline (Harrell 2015)
BIAS_LEVEL = 0.1  # of the tests that a curve biases other terms, shared among them
CURVE_LEVEL = 0.005  # of the tests of the curves themselves, shared among the covariates
CONFIRMING_LEVEL = 0.01
MOST_MISSED = 0.25  # of a covariate's chi-square: with more in the bends, its terms misdescribe it


def linearity_check(fit: WorkingFit, answers: Answers, call: Call) -> Check:
    """Score tests of a spline in each number; on a hit, a refit with a smooth."""
    design = fit.design
    splines = {effect: _spline(effect.values[:, 0]) for effect in _numbers(design)}
    splines = {effect: columns for effect, columns in splines.items() if columns.size}
    if not splines:
        return Check(NAME, True, "The formula has no number that could act along a further curve.")
    tests = dict(zip(splines, fit.score_tests(list(splines.values()))))
    others = {effect: _other_slopes(design, effect) for effect in tests}
    count = max(sum(test.could_bias(others[effect]) for effect, test in tests.items()), 1)

    with_random_slopes = {term for coded in design.slope_encodings for term in coded.term_columns}
    curved: dict[MainEffect, float] = {}  # with the p-value of the refit
    biasing, bent = [], []
    for effect, test in sorted(tests.items(), key=lambda item: item[1].p):
        # A random slope bends the marginal mean by itself, though each level's line is straight.
        if test.p * len(tests) < CURVE_LEVEL and effect.term not in with_random_slopes:
            if _missed(fit, effect, test) <= MOST_MISSED:
                bent.append(effect)
            elif (p := _refitted_p(effect.term, call)) < CONFIRMING_LEVEL:
                curved[effect] = p
        if test.shift_p[others[effect]].min(initial=1) * count < BIAS_LEVEL:
            biasing.append(effect)

    shifted: list[str] = []
    hits = list(dict.fromkeys([*biasing, *curved]))
    remedy = replace(call, formula=_with_curves(design, hits))
    if biasing and (refit := remedy.fitted()):
        exposed = {design.terms[k] for effect in biasing for k in others[effect]}
        straight = {design.terms[k] for effect in hits for k in _own_columns(design, effect)}
        shifted = answers.shifted_in(refit, sorted(exposed - straight))
    if not (curved or shifted):
        names = ", ".join(effect.term for effect in tests)
        note = " ".join(
            f"The effect of {effect.term} may bend ({p_words(tests[effect].p)}), but too little to "
            f"change an answer. {_curve_term(effect)} would show how."
            for effect in bent
        )
        return Check(NAME, True, f"No answer depends on a curve in {names}.", note=note)

    sentences = [
        f"The effect of {effect.term} is curved ({p_words(p)}), and the formula misses about "
        f"{_missed(fit, effect, tests[effect]):.0%} of it."
        for effect, p in curved.items()
    ]
    if shifted:
        assert refit is not None
        sentences.append(
            f"With a curve in {' and '.join(effect.term for effect in hits)}, {shifted[0]} moves "
            f"from {answers.estimate(shifted[0]):.3g} to {refit.words(shifted[0])}."
        )
    own = [design.terms[k] for effect in curved for k in _own_columns(design, effect)]
    return Check(NAME, False, " ".join(sentences), remedy.advice, terms=(*shifted, *own))


def _numbers(design: Design) -> list[MainEffect]:
    """A main effect for each number, unless the formula already gives it a spline or a smooth."""
    by_column: dict[tuple[str, ...], list[MainEffect]] = {}
    for effect in main_effects(design):
        by_column.setdefault(tuple(effect.expression.columns), []).append(effect)
    return [
        effects[0]
        for effects in by_column.values()
        if not any(effect.levels or effect.expression.is_smooth for effect in effects)
        and sum(len(effect.columns) for effect in effects) < len(KNOTS) - 1
    ]


def _spline(z: np.ndarray) -> np.ndarray:
    """The curves of a restricted cubic spline, whose straight tails curb outlying values."""
    distinct = np.unique(z)
    if len(distinct) < 3:
        return np.empty((len(z), 0))
    knots = np.quantile(distinct, KNOTS)
    cubes = (np.maximum(z[:, None] - knots, 0) / np.ptp(knots)) ** 3
    beyond = (cubes[:, :-1] - cubes[:, -1:]) / (knots[-1] - knots[:-1])
    return beyond[:, :-1] - beyond[:, -1:]


def _refitted_p(term: str, call: Call) -> float:
    """The Wald test of the spline. One very unlikely outcome can mislead the score test."""
    (effect,) = (one for one in main_effects(call.design) if one.term == term)
    spline = _spline(effect.values[:, 0])[:, : len(np.unique(effect.values)) - 2]
    columns = {f"curve {k} of the check": column for k, column in enumerate(spline.T)}
    refit = call.fitted(columns)
    return refit.p(*columns) if refit and columns else 1.0


def _own_columns(design: Design, effect: MainEffect) -> list[int]:
    """Those of every term that reads the covariate, such as its square or an interaction."""
    formula, names = design.formula, set(effect.expression.columns)
    reading = [str(term) for term in formula.terms if names & set(formula.covariates_of(term))]
    return [k for term in reading for k in design.term_columns[term]]


def _other_slopes(design: Design, effect: MainEffect) -> list[int]:
    own = _own_columns(design, effect)
    return [k for k, term in enumerate(design.terms) if term in design.slopes and k not in own]


def _missed(fit: WorkingFit, effect: MainEffect, test: ScoreTest) -> float:
    """The curve's share of the chi-square of the covariate as a whole."""
    back = fit.design.basis.back[_own_columns(fit.design, effect)]
    beta = back @ fit.gamma
    wald = beta @ np.linalg.pinv(back @ fit.step.covariance @ back.T, 0) @ beta / fit.dispersion
    return float(test.statistic / (test.statistic + wald))


def _curve_term(effect: MainEffect) -> str:
    is_few = len(np.unique(effect.values)) <= FEW_VALUES
    return f"{'C' if is_few else 's'}({effect.text})"


def _with_curves(design: Design, effects: list[MainEffect]) -> str:
    formula = design.formula.text
    for effect in effects:
        written = effect.text if effect.expression.is_column else effect.term
        curve = _curve_term(effect)
        if _own_columns(design, effect) == effect.columns or curve.startswith("C("):
            formula = replacing(formula, written, curve)
        else:
            formula = adding(formula, curve)
    return formula
