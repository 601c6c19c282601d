"""The families of outcomes. Each is a subclass of `Family`, and is found by its ``name``."""

import pkgutil
import re
from importlib import import_module
from typing import Any

from qlbayes.errors import DataError, check_choice
from qlbayes.model.families.base import Family

__all__ = ["Family", "families", "find_family"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")

_SPREAD_OF_TOTALS = (
    'family="binomial" with trials= serves: QL estimates the dispersion, and Bayes the noise of '
    "each site. Where a site has several rows, number the rows and add (1|row) to the formula."
)
_EXCESS_ZEROS = (
    'There is no zero-inflated or hurdle family. For counts with many zeros, try family="negative-'
    'binomial", and see whether the "family" check of the Bayesian fit passes; or fit presence and '
    "absence as a yes/no outcome."
)
# What to tell someone who asks for a family that we lack, by a pattern of its simplified name.
_LACKING = {
    "zeroinfl|hurdle|truncated|^zi(p|nb|b)|^delta": _EXCESS_ZEROS,
    "betabinom|quasibinom": f"There is no such family, but {_SPREAD_OF_TOTALS}",
    "quasipoisson|nbinom1|nb1": (
        'There is no such family, but family="poisson" serves: QL estimates its dispersion. For a '
        'variance of mean + mean^2 / shape, give family="negative-binomial".'
    ),
    "tweedie": (
        "There is no Tweedie family, nor any other for amounts with exact zeros. Fit presence and "
        'absence as a yes/no outcome, and the logarithm of the positive amounts with family="'
        'gaussian".'
    ),
    "^(gamma|lognormal)$": (
        'There is no such family. For positive amounts, fit their logarithm with family="gaussian".'
    ),
}


def families(parent: type[Any] = Family) -> dict[str, type[Family]]:
    """By name, every family that has been defined so far, inside the package or outside it."""
    found: dict[str, type[Family]] = {}
    for child in parent.__subclasses__():
        if "name" in vars(child):
            found[vars(child)["name"]] = child
        found |= families(child)
    return found


def find_family(name: str, link: str | None = None) -> Family:
    """The user's ``family=`` and ``link=``; no link means the family's usual one."""
    known = families()
    family = _named(name, known)
    if link is not None and link not in family.links:
        takers = [other.name for other in known.values() if link in other.links]
        raise DataError(
            f"The {family.name} family does not take the link {link!r}. Choose from: "
            f"{', '.join(family.links)}" + (f"; or give family={takers[0]!r}." if takers else ".")
        )
    return family(link or family.links[0])


def _named(name: str, known: dict[str, type[Family]]) -> type[Family]:
    """Case and punctuation do not matter, and other programs' names will do."""
    simple = _simplified(name)
    for family in known.values():
        if simple in map(_simplified, (family.name, *vars(family).get("aliases", ()))):
            return family
    for pattern, advice in _LACKING.items():
        if re.search(pattern, simple):
            raise DataError(f"family={name!r}: {advice}")
    check_choice("family", name, known)
    return known[name]


def _simplified(name: object) -> str:
    return re.sub(r"[^a-z0-9]", "", str(name).lower())
