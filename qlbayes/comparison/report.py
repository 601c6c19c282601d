"""The comparison as one self-contained HTML page.

Each picture has a single panel, so that the page can set them side by side on a wide screen and
one under another on a phone.
"""

import base64
import io
from collections.abc import Iterator
from importlib import resources
from typing import NamedTuple

import jinja2
import matplotlib.pyplot as plt
import pandas as pd
from matplotlib.figure import Figure

from qlbayes import storage
from qlbayes.comparison import differences, figures, wording
from qlbayes.comparison.pair import Pair
from qlbayes.display import formatted, number
from qlbayes.errors import DataError, FitError
from qlbayes.fitting.describe import describe
from qlbayes.fitting.figures import observed_maps
from qlbayes.fitting.methods import methods_text
from qlbayes.plots import effects, maps
from qlbayes.plots.layers import Layer, layers

DPI = 130  # sharp on a phone, at a tolerable size of file
CSS_DPI = 96
MOST_DENSITIES = 4  # of one term's coefficients
MOST_MAPS = 12  # of one variable, so that the page stays short
HEADINGS = {
    "se": "SE",
    "sd": "SD",
    "statistic": "estimate / SE",
    "df": "degrees of freedom",
    "ess_bulk": "effective draws",
    "ess_tail": "effective draws (tails)",
    "r_hat": "R-hat",
}


class Picture(NamedTuple):
    description: str
    width: int  # in CSS pixels
    png: str  # in base 64


def render(pair: Pair) -> str:
    """The page. Every name and label from the data is escaped."""
    source = resources.files("qlbayes.comparison").joinpath("report.html").read_text("utf-8")
    environment = jinja2.Environment(autoescape=True, undefined=jinja2.StrictUndefined)
    environment.globals |= {"wording": wording, "pair": pair}
    with plt.ioff():
        return environment.from_string(source).render(
            data=describe(pair.design).split("\n"),
            words=pair.design.family.words,
            terms={
                term: _plain(pair, wording.term_table(pair, term)) for term in wording.terms(pair)
            },
            tables=_tables(pair),
            wald_pictures={term: _first_pictures(pair, term) for term in wording.terms(pair)},
            pictures=_pictures(pair),
            methods=methods_text([pair.ql.core, pair.bayes.core], pair.level).split("\n\n"),
            versions=storage.versions(),
        )


def _tables(pair: Pair) -> dict[str, pd.DataFrame]:
    level = pair.level
    wald, posterior = (table[~pair.design.in_smooth] for table in (pair.wald_table, pair.marginal))
    posterior = posterior.assign(p=[wording.tail(p, len(pair.draws)) for p in posterior["p"]])
    sampling = ["ess_bulk", "ess_tail", "r_hat"]
    parameters = pair.bayes.correlation_summary(level=level)
    tables = {
        "differences": _differences(pair),
        "components": wording.components(pair),
        "ql_correlation": pair.ql.correlation_summary(level=level),
        "bayes_correlation": parameters.drop(columns=sampling),
        "ql": wald[["estimate", "se", "lower", "upper", "p"]],
        "ql_tests": wald[["statistic", "df"]],
        "bayes": posterior.drop(columns=["pd", *sampling]),
        "sampling": pd.concat([posterior[sampling], parameters[sampling]]),
    }
    return {name: _plain(pair, table) for name, table in tables.items()} | {
        "priors": _plain(pair, pair.bayes.priors)
    }


def _plain(pair: Pair, table: pd.DataFrame) -> pd.DataFrame:
    """A table as text, with words for headings and each interval in one cell."""
    text = formatted(table)
    if "lower" in table:
        text["lower"] = list(map(wording.span, table["lower"], table["upper"]))
        text = text.drop(columns="upper")
    return text.rename(columns=HEADINGS | {"lower": f"{100 * pair.level:g}% interval"})


def _differences(pair: Pair) -> pd.DataFrame:
    """Over this map, as the curves are, if the population's level is in doubt."""
    kind = "local" if pair.doubt_of_differences else "population"
    rows = {}
    for (covariate, change), row in pair.risk_differences(kind).iterrows():
        name = f"{covariate}, {change}" + ", over this map" * (kind == "local")
        rows[name, "QL"] = row[["ql_estimate", "ql_lower", "ql_upper"]].tolist()
        rows[name, "Bayes"] = row[["bayes_mean", "bayes_lower", "bayes_upper"]].tolist()
    index = pd.MultiIndex.from_tuples(list(rows), names=["change", "fit"])
    return pd.DataFrame(list(rows.values()), index, ["difference", "lower", "upper"])


def _pictures(pair: Pair) -> dict[str, list[Picture | str]]:
    """For each part of the page its pictures, and words for any that are left out."""
    bayes = pair.bayes
    terms = [term for term in wording.terms(pair) if term not in pair.design.formula.smooths]
    columns = [column for term in terms for column in pair.columns_of[term]]
    traced = [] if bayes.core.is_approximate else [*columns, *bayes.core.draws.parameters]
    pictures: dict[str, list[Picture | str]] = {
        "scales": list(_effects_by_scale(pair)),
        "effects": list(_effect_curves(pair)),
        "maps": list(_maps(_layers(pair))),
        "traces": [
            _picture(bayes.plot("trace", terms=name), f"The draws of {name} in order, by chain.")
            for name in traced
        ],
    }
    if not pair.design.has_lags:
        return pictures | {"correlation": [], "replicates": []}
    return pictures | {
        "correlation": [
            _picture(
                pair.ql.plot("variogram"),
                "The semivariance of QL's residuals against distance, with the fitted curve.",
            ),
            _picture(
                figures.draw(pair, "correlogram"),
                "The correlation of the outcomes against distance: points for the residuals, and "
                "a curve for each fit.",
            ),
        ],
        "replicates": [
            _picture(
                bayes.plot("variogram"),
                "The semivariance of the outcomes against distance, over the band of maps that "
                "were replicated from the posterior.",
            )
        ],
    }


def _effects_by_scale(pair: Pair) -> Iterator[Picture | str]:
    """For each term that fails the check of scale. A second Bayesian fit could take too long."""
    for term in filter(pair.caveats, wording.terms(pair)):
        try:
            figure = pair.ql.by_scale(term, level=pair.level).qb.plot()
        except (DataError, FitError) as error:
            yield f"{term} has no curve. {error}"
        else:
            yield _picture(figure, f"The effect of {term} against the width of its patches.")


def _layers(pair: Pair) -> list[Layer]:
    """The data, the Bayesian field, and for areas the Bayesian relative risks."""
    from qlbayes.bayes.figures import field_maps

    design, bayes = pair.design, pair.bayes
    if not design.has_map:
        return []
    drawn = layers(observed_maps(design, covariates=True))
    if bayes.core.model.field is not None:
        drawn += layers(field_maps(bayes.core))
    if design.sites.graph is not None and design.has_relative_risk:
        drawn += layers(maps.risk_maps(bayes.relative_risks()))
    return drawn


def _first_pictures(pair: Pair, term: str) -> list[Picture | str]:
    """Wald against posterior, for each coefficient. A smooth has its curve among the effects."""
    if term in pair.design.formula.smooths:
        return []
    columns = pair.columns_of[term]
    pictures: list[Picture | str] = [_wald_picture(pair, name) for name in columns[:MOST_DENSITIES]]
    if len(columns) > MOST_DENSITIES:
        pictures.append(f"These are the first {MOST_DENSITIES} of {len(columns)} coefficients.")
    return pictures


def _wald_picture(pair: Pair, column: str) -> Picture:
    row = pair.numbers.loc[column]
    ql = f"{number(row['ql_estimate'])} ({wording.span(row['ql_lower'], row['ql_upper'])})"
    bayes = f"{number(row['bayes_mean'])} ({wording.span(row['bayes_lower'], row['bayes_upper'])})"
    description = (
        f"The Wald density over the marginal posterior of {column}, in "
        f"{pair.design.family.words.scale}. QL gives {ql}, and Bayes {bayes}."
    )
    return _picture(figures.draw(pair, "summary", terms=column), description)


def _effect_curves(pair: Pair) -> Iterator[Picture | str]:
    for name, by in figures.effects_worth_drawing(pair.design):
        try:
            curves = differences.effects(pair.ql.core, pair.bayes.core, name, None, by, pair.level)
        except DataError as error:  # such as log(a - b), which some rows lack at some values of a
            yield f"{name} has no curve. {error}"
        else:
            drawn = effects.as_drawn(curves)
            description = (
                f"The {pair.design.family.words.mean} against {name}{f', by {by}' * bool(by)}, "
                f"with each fit's interval: the {effects.averaged_over(drawn)}. It runs from "
                f"{number(float(drawn['mean'].min()))} to {number(float(drawn['mean'].max()))}."
            )
            yield _picture(effects.plot_effects(curves), description)


def _maps(all_maps: list[Layer]) -> Iterator[Picture | str]:
    for name in dict.fromkeys(layer.name for layer in all_maps):
        of_variable = [layer for layer in all_maps if layer.name == name]
        for layer in of_variable[:MOST_MAPS]:
            yield _picture(maps.plot_layers([layer]), f"A map of {' '.join(layer.title.split())}.")
        if len(of_variable) > MOST_MAPS:
            yield f"These are the first {MOST_MAPS} of {len(of_variable)} maps of {name}."


def _picture(figure: Figure, description: str) -> Picture:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=DPI, metadata={"Software": None})
    plt.close(figure)
    width = round(CSS_DPI * figure.get_figwidth())
    return Picture(description, width, base64.b64encode(buffer.getvalue()).decode())
