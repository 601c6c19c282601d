"""What each plot of a QL fit shows."""

from matplotlib.figure import Figure

from qlbayes.fitting.figures import observed_maps, refuse_terms, residual_maps
from qlbayes.fitting.glm import glm_table
from qlbayes.plots import coefficients, maps, variograms
from qlbayes.plots.style import Terms, Where
from qlbayes.ql.core import QLCore
from qlbayes.ql.variogram import residual_variogram

BY_TERM = ["summary", "forest"]
KINDS = [*BY_TERM, "variogram", "residuals", "prediction"]


def draw(core: QLCore, kind: str, *, terms: Terms = None, ax: Where = None) -> Figure:
    """The plot of one `kind`, other than the prediction, which draws itself."""
    refuse_terms(terms, kind, BY_TERM)
    design = core.design
    if kind == "variogram":
        return variograms.plot_variogram(residual_variogram(core), ax=ax)
    if kind == "residuals":
        return maps.plot_maps(residual_maps(design, core.eta()), ax=ax)
    words = design.family.words
    tables = {f"plain {words.glm}": glm_table(design, core.level), "QL": core.answers(core.level)}
    estimates = coefficients.Estimates(tables, core.level, words.scale)
    if kind == "forest":
        return coefficients.plot_forest(estimates, terms=terms, ax=ax)
    observed = observed_maps(design) if design.has_map else None
    variogram = residual_variogram(core) if design.has_lags else None
    return coefficients.plot_fit(observed, variogram, estimates, terms=terms, ax=ax)
