"""The check `scale_dependence`: whether a covariate has one effect at all spatial scales."""

from dataclasses import replace

import numpy as np

from qlbayes.fitting.checks import Check
from qlbayes.formula.editing import adding
from qlbayes.model.broad import varies_within
from qlbayes.model.design import Design
from qlbayes.model.main_effects import MainEffect, broad_terms_of, main_effects, smoother_for
from qlbayes.ql.checks.remedies import CLEAR, Answers, Call, p_words
from qlbayes.ql.working_fit import WorkingFit

NAME = "scale_dependence"
SCREEN = 0.1  # the level of the score tests, shared among the covariates; a hit costs a refit
LEVEL = 0.02  # of the refit's test that the two scales have one effect
DECISIVE_LEVEL = 0.05  # the same, for an effect that would cease to be clear
MOST_BANDWIDTHS = 3  # with more, every other one is tested
MOST_LEVELS = 6  # of a factor; each but the first needs a broad() of its own


def scale_check(fit: WorkingFit, answers: Answers, call: Call) -> Check:
    """Score tests of each covariate's local means; on a hit, a refit with its ``broad()``."""
    design = fit.design
    effects = [effect for effect in main_effects(design) if _is_open(design, effect)]
    if not effects:
        return Check(NAME, True, "No covariate is left to test.", withholds=False)
    smoother = smoother_for(design)
    if smoother is None:
        note = "With no map, nothing has looked for a hidden cause that varies smoothly in space."
        return Check(NAME, True, "It could not be tested.", note=note, withholds=False)

    many = [effect for effect in effects if len(effect.levels) > _most_levels(effect)]
    means = {}
    if few := [effect for effect in effects if effect not in many]:
        together = smoother.local_means(np.hstack([effect.values for effect in few]))
        together = together[:: 1 + (len(together) > MOST_BANDWIDTHS)]
        ends = np.cumsum([effect.values.shape[1] for effect in few])
        means = dict(zip(few, np.split(together, ends[:-1], axis=2)))
    smooth = [effect for effect in means if not _varies_finely(effect, means[effect][0])]
    tested = {effect: means[effect] for effect in means if effect not in smooth}

    hits = _screened(fit, tested)
    if hits and (failure := _confirmed(hits, answers, call)):
        return failure
    figure = "It could not be tested."
    if tested:
        figure = f"No change with scale moves the estimate of {_names(list(tested), 'or')}."
    note = ""
    if smooth:
        note = (
            f"It cannot be tested for {_names(smooth, 'or')}, with next to no variation between "
            f"neighbouring sites. Such an effect could be that of any cause with the same pattern."
        )
    if many:
        figure += f" Not tested, for having too many levels: {_names(many, 'and')}."
    return Check(NAME, True, figure, note=note, withholds=False)


def _is_open(design: Design, effect: MainEffect) -> bool:
    """Whether the model gives it one effect at all scales. Places and times have but one scale."""
    frame = {*design.source.coords, *design.roles.layers}
    return not (set(effect.expression.columns) <= frame or broad_terms_of(design, effect))


def _most_levels(effect: MainEffect) -> int:
    return MOST_LEVELS if effect.is_plain_factor else 2  # no remedy could name the others


def _varies_finely(effect: MainEffect, finest: np.ndarray) -> bool:
    return all(varies_within(values, mean) for values, mean in zip(effect.values.T, finest.T))


def _screened(fit: WorkingFit, means: dict[MainEffect, np.ndarray]) -> list[MainEffect]:
    """The covariates whose local mean, at some bandwidth, would move their estimate."""
    tests = iter(fit.score_tests([mean for stack in means.values() for mean in stack]))
    least_p, count = {}, 0
    for effect, stack in means.items():
        columns = [k for k in effect.columns if not fit.design.penalised[k]]
        by_bandwidth = [next(tests) for _ in stack]
        least_p[effect] = min(test.shift_p[columns].min(initial=1) for test in by_bandwidth)
        count += max(test.could_bias(columns) for test in by_bandwidth)
    return [effect for effect, p in least_p.items() if p * max(count, 1) < SCREEN]


def _confirmed(hits: list[MainEffect], answers: Answers, call: Call) -> Check | None:
    """The failure, if the fit with the hits' broad parts bears them out."""
    added = [term for effect in hits for term in effect.broad_terms]
    remedy = replace(call, formula=adding(call.formula, *dict.fromkeys(added)))
    refit = remedy.fitted()
    if refit is None:
        return None
    terms = answers.design.terms
    sentences, affected, shown = [], [], []
    for effect in hits:
        broad = broad_terms_of(refit.design, effect)
        own = [terms[k] for k in effect.columns if terms[k] in answers.design.slopes]
        shifted = answers.shifted_in(refit, own)
        if not shifted:
            continue
        is_decisive = answers.p(*own) < CLEAR <= refit.p(*own)
        if (p := refit.p(*broad)) >= (DECISIVE_LEVEL if is_decisive else LEVEL):
            continue
        term = shifted[0]
        sentence = f"The effect of {effect.term} depends on the scale ({p_words(p)}). "
        if len(effect.columns) == len(broad) == 1:
            sentence += (
                f"It is {refit.words(term)} between neighbouring sites and "
                f"{refit.words(term, *broad)} between broad patches; the estimate "
                f"{answers.estimate(term):.3g} is a blend of the two."
            )
        else:
            sentence += (
                f"Between neighbouring sites {term} is {refit.words(term)}, and not "
                f"{answers.estimate(term):.3g}."
            )
        sentences.append(sentence)
        affected += own
        shown.append(effect)
    if not shown:
        return None
    name = shown[0].term
    picture = f' To see it, plot by_scale("{name}").' * (len(shown[0].columns) == 1)
    return Check(
        NAME,
        False,
        " ".join(sentences),
        f"That can mean a hidden cause that varies smoothly and drives both {name} and the "
        f"response; then the effect between neighbours is the nearer to the truth. It can also "
        f"mean an effect of the neighbours' {name}, or noise in measuring it.{picture} "
        f"{remedy.advice}",
        terms=tuple(affected),
        withholds=False,
    )


def _names(effects: list[MainEffect], conjunction: str) -> str:
    *first, last = [effect.term for effect in effects]
    return f"{', '.join(first)} {conjunction} {last}" if first else last
