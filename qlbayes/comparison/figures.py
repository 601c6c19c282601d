"""What each plot of a comparison shows."""

from matplotlib.figure import Figure

from qlbayes.comparison import meaning
from qlbayes.comparison.pair import Pair
from qlbayes.errors import check_choice
from qlbayes.fitting.covariate import Covariate
from qlbayes.fitting.figures import observed_maps, refuse_terms
from qlbayes.model.design import Design
from qlbayes.plots import coefficients, maps, variograms
from qlbayes.plots.style import Terms, Where

BY_TERM = ["summary", "forest", "density"]
KINDS = [*BY_TERM, "correlogram", "maps"]


def draw(pair: Pair, kind: str, *, terms: Terms = None, ax: Where = None) -> Figure:
    """The plot of one `kind`."""
    check_choice("kind of plot", kind, KINDS)
    refuse_terms(terms, kind, BY_TERM)
    if kind == "correlogram":
        return variograms.plot_correlogram(pair.correlogram, ax=ax)
    if kind == "maps":
        return maps.plot_maps(observed_maps(pair.design, covariates=True), ax=ax)
    tables = {pair.baseline_name: pair.baseline, "QL": pair.wald_table, "Bayes": pair.marginal}
    estimates = coefficients.Estimates(tables, pair.level, pair.design.family.words.scale)
    if pair.scales_differ(estimates.chosen(terms)):
        tables["Bayes, conditional"] = pair.conditional
    if kind == "forest":
        return coefficients.plot_forest(estimates, terms=terms, ax=ax)
    forest = kind == "summary"
    return coefficients.plot_contrast(estimates, pair.draws, forest=forest, terms=terms, ax=ax)


def effects_worth_drawing(design: Design) -> list[tuple[str, str | None]]:
    """The `covariate` and `by` of a curve for each covariate, and for each interaction of two."""
    curves: list[tuple[str, str | None]] = [(name, None) for name in design.formula.covariates]
    for names in meaning.covariates_by_term(design).values():
        if len(names) == 2:
            along, by = sorted(names, key=lambda name: Covariate.find(design, name).discrete)
            curves.append((along, by))
    return list(dict.fromkeys(curves))
