"""The methods section of a paper: the data and the model here, and each fit's part in its core."""

from collections.abc import Iterable, Iterator, Sequence

from qlbayes._version import __version__
from qlbayes.fitting.core import Core
from qlbayes.fitting.references import REFERENCES
from qlbayes.model.design import Design
from qlbayes.model.model import Model
from qlbayes.model.terms.grouped import RandomIntercept, RandomSlopes
from qlbayes.model.terms.noise import TimeIntercept, VisitNoise
from qlbayes.spatial.correlation import BYM2, Correlation, Independent, Matern, ranges_of


def methods_text(cores: Sequence[Core], level: float) -> str:
    """For one fit, or for two of the same data. The references are those that the text cites."""
    first = cores[0]
    about_model = [*_data(first.design), *_terms(first.model)]
    if all(core.model.correlation == first.model.correlation for core in cores):
        about_model += _correlation(first.model)
        of_fits = [[*core.methods(), *_failures(core)] for core in cores]
    else:
        of_fits = [[*core.methods(), *_correlation(core.model), *_failures(core)] for core in cores]
    about_model.append(f"We used the Python package qlbayes {__version__}.")
    intervals = {"ql": "confidence", "bayes": "equal-tailed credible"}
    of_fits[-1].append(
        f"We report population-averaged (marginal) effects{' from both fits' * (len(cores) > 1)}, "
        f"with {100 * level:g}% {' and '.join(intervals[core.kind] for core in cores)} intervals."
    )
    text = "\n\n".join(" ".join(sentences) for sentences in [about_model, *of_fits])
    cited = [reference for citation, reference in REFERENCES.items() if citation in text]
    return "\n\n".join([text, "References", *cited])


def in_a_list(items: Iterable[str]) -> str:
    """As in "a, b and c"."""
    *others, last = items
    return f"{', '.join(others)} and {last}" if others else last


def on_solver(solver: str) -> str:
    """A sentence on an approximate solver, with the citation of any that has one."""
    cited = solver.replace("Vecchia's approximation", "Vecchia's approximation (Vecchia 1988)", 1)
    return f"The spatial covariance was computed by {cited}."


def _data(design: Design) -> Iterator[str]:
    sites, family = design.sites, design.family
    where = ""
    if sites.graph is not None:
        where = f" in {len(set(sites.area)):,} areas"
    elif sites.lattice is not None:
        where = f" on a grid of {' x '.join(map(str, sites.lattice.shape))} cells"
    elif sites.located:
        where = f" at {len(sites):,} sites"
    if design.times is not None:
        where += f", over {len(design.times.values)} values of {design.times.column}"
    name = family.name.replace("-", " ").replace("poisson", "Poisson").replace("gauss", "Gauss")
    trials = f", with {design.trials.sum():,.0f} trials in all" if design.roles.trials else ""
    terms = [term for term, columns in design.term_columns.items() if columns]
    mean = f"as a function of {in_a_list(terms)}" if terms else "with an intercept alone"
    offset = f" and {design.offset_words} as an offset" if design.offset_words else ""
    yield (
        f"We modelled {design.event} ({design.n_obs:,} observations{where}{trials}) {mean}, with "
        f"the {name} family{',' if offset else ' and'} the {family.link} link{offset}."
    )
    if design.n_left_out:
        yield (
            f"We left out {design.n_left_out:,} row{'s' * (design.n_left_out > 1)} with a missing "
            f"value of {' or '.join(design.left_out)}."
        )
    if design.projection and sites.graph is None:
        yield "Longitude and latitude were projected (azimuthal equidistant) to kilometres."


def _terms(model: Model) -> Iterator[str]:
    design = model.design
    for smooth in model.smooths:
        yield (
            f"{smooth.name} was a penalised thin plate regression spline (Wood 2003) with at most "
            f"{len(design.term_columns[smooth.name])} degrees of freedom, tested as a whole "
            f"(Wood 2013)."
        )
    for part in design.formula.broad:
        where = "the map" if design.sites.graph is None else "the graph of neighbours"
        yield (
            f"{part.text} was {part.covariate.name} smoothed over {where} by kriging with a Matérn "
            f"correlation, so that the coefficient of {part.covariate.name} is its effect at fine "
            f"scales."
        )
    effects = []
    for effect in model.effects:
        levels = f"({effect.count:,} levels)"
        if isinstance(effect, RandomSlopes):
            slopes = [name for name in effect.encoding.columns if name != "Intercept"]
            kind = "a random intercept and " * effect.has_intercept
            kind += f"a random slope on {in_a_list(slopes)}"
            joint = ", with their correlation estimated" * bool(effect.parameters)
            effects.append(f"{kind} for {effect.labels.name} {levels}{joint}")
        elif isinstance(effect, RandomIntercept):
            effects.append(f"a random intercept for {effect.labels.name} {levels}")
        elif isinstance(effect, TimeIntercept):
            effects.append(f"a random intercept for {design.roles.time} {levels}")
        elif isinstance(effect, VisitNoise):
            effects.append("independent noise at each site and time")
        else:
            effects.append(f"the random effect {effect.name} {levels}")
    if effects:
        yield f"The model had {in_a_list(effects)}."


def _correlation(model: Model) -> Iterator[str]:
    correlation, design = model.correlation, model.design
    if model.field is None:
        if design.sites.located or not isinstance(correlation, Independent):
            yield "No spatial correlation was modelled."
        return
    if isinstance(correlation, BYM2):
        assert design.sites.graph is not None
        yield (
            f"Spatial correlation followed an intrinsic conditional autoregression (Besag et al. "
            f"1991) on {len(design.sites.graph.pairs):,} pairs of neighbouring areas, scaled as in "
            f"the BYM2 model (Riebler et al. 2016)."
        )
    else:
        yield from _kernel(correlation, design.units)
    if correlation.nugget is not None:
        yield f"The nugget (the variance's non-spatial share) was fixed at {correlation.nugget:g}."
    if design.roles.groups:
        yield f"Each level of {design.roles.groups} had its own, independent field."
    if design.times is not None:
        fades = "carryover" in [parameter.name for parameter in model.field.parameters]
        rest = (
            "whose correlation decayed exponentially over time"
            if fades
            else "that was new each time"
        )
        yield f"The spatial field had a lasting part, and a part {rest}."


def _kernel(correlation: Correlation, units: str) -> Iterator[str]:
    name = type(correlation).__name__.lower()
    if isinstance(correlation, Matern):
        name = f"Matérn (smoothness {correlation.nu:g})"
    metric = "" if correlation.p == 2 else f"L{correlation.p:g} "
    yield f"Spatial correlation followed the {name} function of {metric}distance."
    ranges = ranges_of(correlation)
    if len(ranges) > 1:
        turned = f", turned by {correlation.angle:g} degrees" if correlation.angle else ""
        turned = ", turned by an estimated angle" if correlation.angle is None else turned
        yield f"It was anisotropic, with a range along each of two axes{turned}."
    if any(value is not None for value in ranges):
        values = ["estimated" if r is None else f"fixed at {r:g} {units}".strip() for r in ranges]
        yield f"The {'ranges were' if len(ranges) > 1 else 'range was'} {in_a_list(values)}."


def _failures(core: Core) -> Iterator[str]:
    """Left for the author to finish: a paper should say what was done about a failed check."""
    if failed := [check.name for check in core.checks() if not check.passed]:
        yield (
            f"[This fit failed the check{'s' * (len(failed) > 1)} {in_a_list(failed)}. Mend the "
            f"model, or say here why the result stands.]"
        )
