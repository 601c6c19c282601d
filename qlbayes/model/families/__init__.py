"""The families of outcomes. Each is a subclass of `Family`, and is found by its ``name``."""

import pkgutil
from importlib import import_module

from qlbayes.errors import DataError, check_choice
from qlbayes.model.families.base import Family

__all__ = ["Family", "families", "find_family"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")


def families(parent: type = Family) -> dict[str, type[Family]]:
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
    check_choice("family", name, known)
    family = known[name]
    if link is not None and link not in family.links:
        takers = [other.name for other in known.values() if link in other.links]
        raise DataError(
            f"The {name} family does not take the link {link!r}. Choose from: "
            f"{', '.join(family.links)}" + (f"; or give family={takers[0]!r}." if takers else ".")
        )
    return family(link or family.links[0])
