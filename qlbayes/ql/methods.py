"""How a QL fit was made, in sentences for a paper."""

from collections.abc import Iterator

from qlbayes.fitting.methods import on_solver
from qlbayes.model.model import Model
from qlbayes.model.terms.term import SITE_NOISE
from qlbayes.ql.record import Estimate


def sentences(model: Model, estimate: Estimate, method: str) -> Iterator[str]:
    same = ", which here are those of generalised least squares" * model.family.is_linear
    yield f"We solved quasi-likelihood estimating equations (Lin and Clayton 2005){same}."
    if method == "lin-clayton":
        if estimate.field:
            yield "The range was fitted to the outcome's semivariogram by weighted least squares."
        yield "Wald χ² tests took the correlation as known and the dispersion as 1."
    else:
        yield from _of_reml(model, estimate)
    if estimate.se == "robust":
        yield (
            "The standard errors were robust to unequal variances of the rows, in the manner of "
            "the HC2 estimator (MacKinnon and White 1985), and kept the fitted correlation."
        )
    if estimate.approximate:
        yield on_solver(estimate.solver)


def _of_reml(model: Model, estimate: Estimate) -> Iterator[str]:
    design = model.design
    if estimate.peak is not None and model.family.link == "log":
        yield "The covariance was that of counts with latent multiplicative effects (Zeger 1988)."
    if model.field is not None and model.correlation.nugget is None:
        place = "site" if design.sites.graph is None else "area"
        if design.replicated and SITE_NOISE in estimate.variances:
            yield f"Each {place} also had independent noise, which its observations shared."
        elif not model.family.parameters or model.family.is_linear:  # else the shape is that
            yield f"Each {place} also had independent variation (a nugget)."
    if set(estimate.errors) != {"dispersion"}:  # more than the dispersion was estimated
        likelihood = "maximum likelihood" if model.family.is_linear else "pseudo-likelihood"
        yield (
            f"Variance parameters were estimated by restricted {likelihood}, and standard errors "
            f"were adjusted for that estimation (Kackar and Harville 1984). We used t tests with "
            f"approximate degrees of freedom (Satterthwaite 1946)."
        )
        yield from _of_family(model)
        smooths = [smooth.name for smooth in model.smooths]
        if any(len(k) > 1 and term not in smooths for term, k in design.term_columns.items()):
            yield "Terms with several coefficients had F tests (Fai and Cornelius 1996)."
    elif model.family.is_linear:
        yield "The variance was estimated from the residuals, and we used t tests."
    elif model.family.parameters and model.field is None:
        yield from _of_family(model)
        yield "We used t tests."
    else:
        yield "The dispersion was estimated from the Pearson residuals, and we used t tests."
        yield from _of_family(model)
    if estimate.inference.of_size is not None:
        yield (
            "The estimates' variance included the second-order term in the covariance of "
            "thresholded normal variables, as the qlbayes manual describes."
        )


def _of_family(model: Model) -> Iterator[str]:
    """How a shape was found. A measurement's sigma is one of the variance parameters."""
    if model.family.is_linear:
        return
    for parameter in model.family.parameters[:1]:
        if model.field is None and not model.effects:
            yield f"The {parameter.name} was estimated by maximum likelihood."
        else:
            yield f"The {parameter.name} was matched to the variance that no two rows share."
