"""A comparison in sentences and small tables, for the screen and for the report."""

import numpy as np
import pandas as pd

from qlbayes.comparison import meaning
from qlbayes.comparison.pair import Pair
from qlbayes.comparison.verdict import Evidence, Verdict
from qlbayes.display import Block, Headed, number
from qlbayes.fitting.checks import Check
from qlbayes.fitting.describe import describe
from qlbayes.fitting.multiplicity import least_tail
from qlbayes.ql import bootstrap

MOST_SENTENCES = 4  # on the levels of one factor
FAR = 2  # QL's standard errors: a plain estimate further off than this calls for a word


def terms(pair: Pair) -> list[str]:
    """The terms that are worth a paragraph: the intercept only when it is alone."""
    return [term for term in pair.columns_of if term != "Intercept"] or ["Intercept"]


def answer(pair: Pair, term: str) -> list[str]:
    """The verdict on one term of the formula, then what lies behind it."""
    columns = pair.columns_of[term]
    if term == "Intercept":
        return [_headline(term, pair.verdict(term)), *_gap(pair, term)]
    if term in pair.design.formula.smooths:
        return _smooth(pair, term)
    changes = meaning.changes_for(pair.design, term)
    baseline = meaning.baseline_for(pair.design, term)
    if changes and baseline and baseline.extrapolated:
        return _within_the_data(pair, term, changes, baseline)
    headline = _headline(term, pair.verdict(term))
    effects = _effects(pair, changes) if changes else [meaning.without_a_change(pair.design, term)]
    if len(columns) > 1:
        joint = _joint_test(pair, pair.evidence[term], len(columns))
        return [headline, joint, *effects, *_gaps(pair, term)]
    (column,) = columns
    signs = _probabilities(pair, term, changes[0] if changes else None)
    return [headline, f"{effects[0]} {signs}", *_gap(pair, column), *_plain(pair, column)]


def caveats(pair: Pair, term: str) -> list[str]:
    """What stands right beside a term's verdict."""
    return [f"But both fits fail {check.name}. {check.figure}" for check in pair.caveats(term)]


def _smooth(pair: Pair, term: str) -> list[str]:
    """The answer for a smooth, which is judged as one curve."""
    evidence = pair.evidence[term]
    covariate = meaning.covariates_by_term(pair.design)[term][0]
    return [
        _headline(term, pair.verdict(term)),
        f"The two curves lie about {evidence.shift:.2f} SE apart, and Bayes's band is "
        f'{evidence.width_ratio:.2f} times as wide. See them with both.effects("{covariate}").',
    ]


def _within_the_data(
    pair: Pair, term: str, changes: list[meaning.Change], baseline: meaning.Baseline
) -> list[str]:
    """The answer for a term of an interaction, whose coefficients are extrapolations."""
    rows = np.array([change.weights for change in changes])
    evidence = pair.evidence_on(rows)
    used = np.array(pair.design.terms)[rows.any(axis=0)]
    subject = f"{term}, where {' and '.join(baseline.conditions)}"
    lines = [_headline(subject, pair.judge(evidence, used, pair.level)), *_effects(pair, changes)]
    if len(changes) == 1:
        lines[1] += f" {_probabilities(pair, term, changes[0])}"
    else:
        lines.insert(1, _joint_test(pair, evidence, len(changes)))
    return [
        *lines,
        f"The table and summary() extrapolate this effect to zero "
        f"{' and '.join(baseline.extrapolated)}, which lies outside the data. There the verdict is "
        f'"{pair.verdict(term)}". Centre it in the formula to get coefficients within the data.',
    ]


def _headline(subject: str, verdict: Verdict) -> str:
    return f"{subject}. {verdict.outcome.capitalize()}: {verdict.detail}."


def _joint_test(pair: Pair, evidence: Evidence, count: int) -> str:
    return (
        f"Testing its {count} coefficients together, p is {number(evidence.ql_p)} (QL) or "
        f"{tail(evidence.bayes_p, len(pair.draws), count)} (Bayes)."
    )


def _effects(pair: Pair, changes: list[meaning.Change]) -> list[str]:
    """A sentence on each change; of many, on the lowest and the highest."""
    answers = pair.combinations(np.array([change.weights for change in changes]))
    numbers = answers[["ql_estimate", "bayes_mean", "ql_se"]].to_numpy()
    lines = [meaning.effect_of(pair.design, change, *row) for change, row in zip(changes, numbers)]
    if len(lines) <= MOST_SENTENCES:
        return lines
    return [
        f"Compare its {len(lines) + 1} levels with both.contrasts(). The lowest and the highest "
        f"against the reference follow.",
        lines[numbers[:, 0].argmin()],
        lines[numbers[:, 0].argmax()],
    ]


def _probabilities(pair: Pair, term: str, change: meaning.Change | None) -> str:
    """For a term of one coefficient, the probabilities of its sign and of a negligible size."""
    design = pair.design
    words = design.family.words
    (column,) = design.term_columns[term]
    draws = pair.draws.to_numpy()
    draws = draws[:, column] if change is None else draws @ change.weights
    upward = np.mean(draws > 0) > 0.5
    direction = f"a {'positive' if upward else 'negative'} coefficient"
    if change is not None:
        direction = f"a {'rise' if upward else 'fall'} in the {words.multiplied or words.mean}"
    likely = percent(np.mean(draws > 0 if upward else draws < 0), len(draws), 1)
    step = design.typical_step[column]
    negligible = percent(np.mean(np.abs(draws) * step < pair.negligible), len(draws), 0)
    threshold = f"under {pair.negligible:.3g} in {words.scale}"
    if len(np.unique(design.X[:, column])) > 2:
        threshold += f" for one SD of {term}, {number(step)}"
    return (
        f"The posterior probability of {direction} is {likely}, and of a negligible effect "
        f"({threshold}) {negligible}."
    )


def _gaps(pair: Pair, term: str) -> list[str]:
    """How far apart the fits lie on a term of several coefficients, and why."""
    evidence = pair.evidence[term]
    lines = [
        f"The fits lie about {evidence.shift:.2f} SE apart, and Bayes's intervals are "
        f"{evidence.width_ratio:.2f} times as wide."
    ]
    columns_by_cause: dict[str, list[str]] = {}
    for column in [] if evidence.near_equal else pair.columns_of[term]:
        if causes := pair.causes.get(column):
            columns_by_cause.setdefault("; ".join(causes), []).append(column)
    for words, columns in list(columns_by_cause.items())[:MOST_SENTENCES]:
        lines.append(f"Likely reason for the difference in {', '.join(columns)}: {words}.")
    if len(columns_by_cause) > MOST_SENTENCES:
        lines.append("summary() has the reasons for the other coefficients.")
    return lines


def _gap(pair: Pair, column: str) -> list[str]:
    row = pair.summary.loc[column]
    lines = [
        f"Bayes lies {abs(row['shift']):.2f} SE {'above' if row['shift'] > 0 else 'below'} QL, and "
        f"its interval is {row['width_ratio']:.2f} times as wide."
    ]
    if column in pair.causes:
        lines.append(f"Likely reason for the difference: {row['reason']}.")
    return lines


def _plain(pair: Pair, column: str) -> list[str]:
    """A word on the plain regression, where it is far off. A cause is named only if it is shown."""
    plain = pair.baseline.loc[column, "estimate"]
    ql = pair.wald_table.loc[column]
    if abs(plain - ql["estimate"]) <= FAR * ql["se"]:
        return []
    glm = pair.design.family.words.glm
    gives = f"Plain {glm} regression gives a coefficient of {number(plain)}"
    if pair.confounded(column):
        return [
            f"{gives}, because it credits {column} with broad patterns that the spatial fits "
            f"assign to location (spatial confounding). They lean on contrasts between neighbours."
        ]
    alike = "near neighbours" if pair.ql.core.model.field else "those of one group"
    return [
        f"{gives}. It takes all rows to be independent, whereas the two fits give more weight to "
        f"contrasts between rows that are otherwise alike, such as {alike}."
    ]


def percent(share: float, draws: int, decimals: int) -> str:
    """A share of draws, which is never said to be nearer to 0 or 1 than they can show."""
    unit = 10.0 ** -(decimals + 2)
    least = np.ceil(round(1 / draws / unit, 9)) * unit
    if share < least:
        return f"under {least:.{decimals}%}"
    if share > 1 - least:
        return f"over {1 - least:.{decimals}%}"
    return f"{share:.{decimals}%}"


def tail(p: float, draws: int, constraints: int = 1) -> str:
    """A posterior tail probability, or the bound on one that is too small for the draws to show."""
    least = least_tail(draws, constraints)
    if p > 1.5 * least:  # two draws or more
        return number(p)
    unit = 10 ** np.floor(np.log10(2 * least))
    return f"<{np.ceil(round(2 * least / unit, 9)) * unit:.1g}"  # two draws' worth, rounded up


def coefficient_table(pair: Pair, column: str) -> pd.DataFrame:
    """One coefficient, with a row for each method."""
    wald = ["estimate", "se", "lower", "upper", "p"]
    rows = {
        _baseline_label(pair): pair.baseline.loc[column, wald].tolist(),
        "QL, marginal": pair.wald_table.loc[column, wald].tolist(),
    }
    posteriors = {"Bayes, marginal": pair.marginal}
    if pair.scales_differ([column]):
        posteriors[f"Bayes, conditional on {_held_fixed(pair)}"] = pair.conditional
    for name, table in posteriors.items():
        *estimates, p = table.loc[column, ["mean", "sd", "lower", "upper", "p"]]
        rows[name] = [*estimates, tail(p, len(pair.draws))]
    headings = [pair.design.family.words.scale, "SE or SD", "lower", "upper", "p"]
    return pd.DataFrame.from_dict(rows, orient="index", columns=headings)


def term_table(pair: Pair, term: str) -> pd.DataFrame:
    """A term's one coefficient by method; or each of several, with its SE or SD in brackets."""
    columns = pair.columns_of[term]
    if term in pair.design.formula.smooths:
        table = pair.smooths.loc[term]
        edf = table.loc["Bayes", "edf"]
        p = [
            number(table.loc["QL", "p"]),
            tail(table.loc["Bayes", "p"], len(pair.draws), round(edf)),
        ]
        return pd.DataFrame({"effective df": table["edf"], "p for the whole curve": p})
    if len(columns) == 1:
        return coefficient_table(pair, columns[0])
    methods = {
        pair.baseline_name: pair.baseline[["estimate", "se"]],
        "QL": pair.wald_table[["estimate", "se"]],
        "Bayes": pair.marginal[["mean", "sd"]],
    }
    cells = {
        method: [f"{number(value)} ({number(se)})" for value, se in table.loc[columns].to_numpy()]
        for method, table in methods.items()
    }
    return pd.DataFrame(cells, pd.Index(columns, name=f"{pair.design.family.words.scale} (SE)"))


def _baseline_label(pair: Pair) -> str:
    """The plain regression's name, with what it leaves out."""
    model = pair.ql.core.model
    if model.field is not None or pair.bayes.core.model.field is not None:
        return f"{pair.baseline_name} (ignores space)"
    return pair.baseline_name + " (ignores the groups)" * bool(model.effects)


def _held_fixed(pair: Pair) -> str:
    return "components" if pair.bayes.core.model.effects else "field"


def legend(pair: Pair) -> str:
    """How to read the tables of the terms."""
    text = (
        f"Intervals are {100 * pair.level:g}%. For Bayes, p is the two-sided posterior tail "
        f"probability."
    )
    if pair.bayes.core.is_approximate:
        text += " The posterior is approximate, by expectation propagation."
    single = [pair.columns_of[t][0] for t in terms(pair) if len(pair.columns_of[t]) == 1]
    if single and pair.scales_differ(single):
        larger = "" if pair.design.family.collapsible else ", so it is usually larger,"
        text += (
            f" The conditional coefficient holds the {_held_fixed(pair)} fixed{larger} and is not "
            f"comparable with QL."
        )
    return text


def components(pair: Pair) -> pd.DataFrame:
    """Each component's SD with its interval, and its share, by fit."""
    rows = {}
    for fit, core in [("QL", pair.ql.core), ("Bayes", pair.bayes.core)]:
        for name, size in core.sizes(pair.level).iterrows():
            share = f"{size['share']:.0%}" if np.isfinite(size["share"]) else ""
            sd = "cannot be estimated" if np.isinf(size["sd"]) else size["sd"]
            rows[name, fit] = [sd, span(size["lower"], size["upper"]), share]
    order = list(dict.fromkeys(name for name, _ in rows))
    keys = sorted(rows, key=lambda key: order.index(key[0]))
    index = pd.MultiIndex.from_tuples(keys, names=["component", "fit"])
    headings = ["SD", f"{100 * pair.level:g}% interval", "share"]
    return pd.DataFrame([rows[key] for key in keys], index, headings)


def about_components(pair: Pair) -> str:
    """The heading of the table of components."""
    return (
        f"Each component's SD in {pair.design.family.words.scale}, and its share of the "
        f"variance. QL's shares are of the outcomes' variance, which includes sampling noise; "
        f"Bayes's are of the components' alone, and add up to 100%."
    )


def span(lower: float, upper: float) -> str:
    """An interval in one cell."""
    if not np.isfinite(lower):
        return ""
    return f"{number(lower)} or more" if np.isinf(upper) else f"{number(lower)} to {number(upper)}"


def named_checks(pair: Pair) -> dict[str, Check]:
    """Every check once, under a name such as "QL range"."""
    return {
        f"{'QL and Bayes' if check.name in pair.shared_checks else fit} {check.name}": check
        for fit, checks in pair.checks.items()
        for check in checks
    }


def failures(pair: Pair) -> list[str]:
    checks = named_checks(pair).items()
    return [f"FAILED CHECK, {name}: {check.detail}" for name, check in checks if not check.passed]


def notes(pair: Pair) -> list[str]:
    """Caveats that put no verdict in doubt."""
    names_of: dict[str, list[str]] = {}  # several checks may make the same note
    for name, check in named_checks(pair).items():
        if check.passed and check.note:
            names_of.setdefault(check.note, []).append(name)
    of_checks = [f"Note, {', '.join(names)}: {note}" for note, names in names_of.items()]
    of_model = [f"Note: {note}" for note in pair.ql.core.model.notes]
    of_size = [note.replace("Note", "Note, QL", 1) for note in bootstrap.advice(pair.ql.core)]
    return [*of_model, *of_checks, *of_size]


def blocks(pair: Pair) -> list[Block]:
    """The comparison as it is printed."""
    result: list[Block] = [f"QL against Bayes: {pair.ql.formula}", describe(pair.design)]
    for term in terms(pair):
        headline, *lines = answer(pair, term)
        paragraph = Headed("\n".join([headline, *caveats(pair, term), *lines]))
        result += [paragraph, term_table(pair, term)]
    result.append(legend(pair))
    if pair.ql.core.model.effects or pair.design.times is not None:
        result += [about_components(pair), components(pair)]
    outcome = failures(pair) or ["Both fits passed all their checks."]
    return [*result, "\n".join(outcome + notes(pair))]
