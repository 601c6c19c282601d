"""Released calls keep working: no argument is removed, moved or given another default."""

import inspect
import json

from helpers import ROOT

import qlbayes as qb
from qlbayes.bayes.result import BayesFit
from qlbayes.comparison.association import Association
from qlbayes.comparison.compare import Comparison
from qlbayes.ql.result import QLFit

RELEASED = ROOT / "tests" / "fixtures" / "interface.json"  # only ever add to it


def arguments(item):
    if not inspect.isfunction(item):
        return []
    found = inspect.signature(item).parameters.values()
    return [
        "*" * (p.kind == p.KEYWORD_ONLY) + str(p.replace(annotation=p.empty))
        for p in found
        if p.name != "self"
    ]


def interface():
    """Each public name's arguments; a star marks those that are keyword-only."""
    found = {name: getattr(qb, name) for name in qb.__all__}
    found |= {f"datasets.{k}": getattr(qb.datasets, k) for k in ("load", "points", "catalog")}
    families = qb.Exponential, qb.Matern, qb.Spherical, qb.Independent, qb.BYM2
    for kind in (QLFit, BayesFit, Comparison, Association, *families):
        members = [item for item in inspect.getmembers(kind) if not item[0].startswith("_")]
        found |= {f"{kind.__name__}.{name}": member for name, member in members}
    found |= {kind.__name__: kind.__init__ for kind in families}
    return {name: arguments(item) for name, item in found.items()}


def test_released_names_and_arguments_are_kept():
    now = interface()
    for name, released in json.loads(RELEASED.read_text("utf-8")).items():
        positional = [argument for argument in released if not argument.startswith("*")]
        assert now[name][: len(positional)] == positional, name
        assert set(released) <= set(now[name]), name
