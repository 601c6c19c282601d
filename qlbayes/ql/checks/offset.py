"""The check `offset`: whether the data agree that the offset's coefficient is 1."""

import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from qlbayes.errors import DataError, FitError
from qlbayes.fitting.checks import Check
from qlbayes.formula.editing import adding, replacing
from qlbayes.formula.quoting import backticked
from qlbayes.model.design import Design
from qlbayes.ql.checks.remedies import MOST_WIDENING, Answers, Call, p_words
from qlbayes.ql.working_fit import WorkingFit

NAME = "offset"
SCREEN = 0.02  # the level of the score test; a hit costs a refit
LEVEL = 0.01  # of the refit's test


class OffsetError(FitError):
    """There is no estimate, and the offset is why. `check` says so for a fit that has one."""

    check: Check


class Misfit(NamedTuple):
    """An offset that the data reject."""

    figure: str
    remedy: str
    refit: Answers


def offset_check(fit: WorkingFit, answers: Answers, call: Call) -> Check:
    """A score test of the offset as a covariate; on a hit, a refit with it."""
    design = answers.design
    if np.ptp(design.offset) == 0:
        return Check(NAME, True, "The model has no offset that varies.")
    (test,) = fit.score_tests([fit.design.offset[:, None]])
    misfit = _misfit(call) if test.p < SCREEN else None
    if misfit is None:
        return Check(NAME, True, f"Nothing shows that the offset {design.offset_words} is wrong.")
    # The intercept counts too, since the predictions and their total rest on it.
    refit, terms = misfit.refit, np.array(design.terms)[~design.penalised].tolist()
    widened = [t for t in terms if abs(np.log(refit.se(t) / answers.se(t))) > np.log(MOST_WIDENING)]
    affected = tuple(dict.fromkeys([*answers.shifted_in(refit, terms), *widened]))
    if not affected:
        return Check(
            NAME, True, misfit.figure, note="The offset is not exact, but no answer moves."
        )
    term = min(affected, key=lambda term: term not in design.slopes)
    moved = f"Mended, {term} moves from {answers.words(term)} to {refit.words(term)}."
    return Check(NAME, False, f"{misfit.figure} {moved}", misfit.remedy, terms=affected)


@contextmanager
def naming_a_wrong_offset(call: Call) -> Iterator[None]:
    """Turn a failure to converge into an error about the offset, if that is its cause."""
    try:
        yield
    except (FitError, np.linalg.LinAlgError) as error:
        could_be = np.ptp(call.design.offset) > 0 and not isinstance(error, DataError)
        if could_be and (misfit := _misfit(call)):
            check = Check(NAME, False, misfit.figure, misfit.remedy)
            named = OffsetError(f"The fit did not converge, because of its offset. {check.detail}")
            named.check = check
            raise named from None
        raise


def _misfit(call: Call) -> Misfit | None:
    """Free the offset's coefficient, and then see whether it only lacked a logarithm."""
    design = call.design
    parts = [backticked(name) for name in filter(None, [design.roles.offset])]
    parts += [offset.name for offset in design.formula.offsets]
    whole = " + ".join(parts)
    is_term = re.fullmatch(r"\w+|`[^`]+`|[\w.]+\([^()]*\)", whole)  # a column, or one call
    free = _in_place_of_offset(call, whole if is_term else f"I({whole})")
    if (refit := free.fitted()) is None:
        return None
    (term,) = set(refit.design.terms) - set(design.terms) or [None]
    if term is None or (p := _p_of_one(refit, term)) >= LEVEL:
        return None
    figure = (
        f"An offset has the coefficient 1, but the data give {design.offset_words} the "
        f"coefficient {refit.words(term)}, with {p_words(p)}."
    )
    if _could_lack_a_logarithm(design):
        with_log = _in_place_of_offset(call, f"log({whole})").fitted()
        logged = _in_place_of_offset(call, f"offset(log({whole}))")
        if (
            with_log
            and _p_of_one(with_log, f"log({whole})") >= LEVEL
            and (mended := logged.fitted())
        ):
            remedy = "It seems not to be logged: an offset is the logarithm of the effort or area."
            return Misfit(figure, f"{remedy} {logged.advice}", mended)
    remedy = "The response is not in proportion to it, so let the data set its coefficient."
    return Misfit(figure, f"{remedy} {free.advice}", refit)


def _in_place_of_offset(call: Call, term: str) -> Call:
    offsets = [f"offset({offset.name})" for offset in call.design.formula.offsets]
    formula = replacing(call.formula, offsets[0], term) if offsets else adding(call.formula, term)
    formula = " - ".join([formula, *offsets[1:]])
    return replace(call, formula=formula, roles=replace(call.roles, offset=None))


def _p_of_one(answers: Answers, term: str) -> float:
    return answers.inference.test(answers.rows(term), np.ones(1)).p


def _could_lack_a_logarithm(design: Design) -> bool:
    is_logged = "log" in design.offset_words.lower()
    return bool(design.offset.min() > 0 and not is_logged and design.family.mean_range[0] == 0)
