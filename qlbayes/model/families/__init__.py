"""The families of outcomes. Each is one file here, and is found by its ``name``."""

import pkgutil
from importlib import import_module

from qlbayes.errors import DataError, check_choice
from qlbayes.model.families.base import Family

__all__ = ["FAMILIES", "Family", "find_family"]

for _module in pkgutil.iter_modules(__path__):
    import_module(f"{__name__}.{_module.name}")
FAMILIES = {family.name: family for family in Family.__subclasses__()}


def find_family(name: str, link: str | None = None) -> Family:
    """The user's ``family=`` and ``link=``; no link means the family's usual one."""
    check_choice("family", name, FAMILIES)
    family = FAMILIES[name]
    if link is not None and link not in family.links:
        takers = [other.name for other in FAMILIES.values() if link in other.links]
        raise DataError(
            f"The {name} family does not take the link {link!r}. Choose from: "
            f"{', '.join(family.links)}" + (f"; or give family={takers[0]!r}." if takers else ".")
        )
    return family(link or family.links[0])  # type: ignore[abstract]
