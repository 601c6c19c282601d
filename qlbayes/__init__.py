"""Does a covariate matter for a yes/no outcome or a count on a map? QL against Bayes."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from qlbayes import accessor as _accessor  # noqa: F401  (registers Dataset.qb)
from qlbayes._version import __version__
from qlbayes.errors import DataError, FitError, FitWarning

if TYPE_CHECKING:
    from qlbayes import datasets
    from qlbayes.bayesian import fit_bayes
    from qlbayes.comparison.association import association
    from qlbayes.comparison.compare import compare
    from qlbayes.comparison.models import compare_models
    from qlbayes.comparison.variogram import variogram
    from qlbayes.data.dataset import from_frame
    from qlbayes.ql.fit import fit_ql
    from qlbayes.reading.files import read
    from qlbayes.reading.points import from_points
    from qlbayes.saved import load
    from qlbayes.spatial.correlation import BYM2, Exponential, Independent, Matern, Spherical
    from qlbayes.studies.cross_validation import cross_validate
    from qlbayes.studies.sensitivity import sensitivity
    from qlbayes.studies.simulate import simulate
    from qlbayes.studies.study import study

# Each is imported when it is first used (PEP 562), so that a script pays only for what it calls.
_HOMES = {
    "fit_bayes": "bayesian",
    "association": "comparison.association",
    "compare": "comparison.compare",
    "compare_models": "comparison.models",
    "variogram": "comparison.variogram",
    "from_frame": "data.dataset",
    "fit_ql": "ql.fit",
    "read": "reading.files",
    "from_points": "reading.points",
    "load": "saved",
    "BYM2": "spatial.correlation",
    "Exponential": "spatial.correlation",
    "Independent": "spatial.correlation",
    "Matern": "spatial.correlation",
    "Spherical": "spatial.correlation",
    "cross_validate": "studies.cross_validation",
    "sensitivity": "studies.sensitivity",
    "simulate": "studies.simulate",
    "study": "studies.study",
}

__all__ = [
    "BYM2",
    "DataError",
    "Exponential",
    "FitError",
    "FitWarning",
    "Independent",
    "Matern",
    "Spherical",
    "__version__",
    "association",
    "compare",
    "compare_models",
    "cross_validate",
    "datasets",
    "fit_bayes",
    "fit_ql",
    "from_frame",
    "from_points",
    "load",
    "read",
    "sensitivity",
    "simulate",
    "study",
    "variogram",
]


def __getattr__(name: str) -> Any:
    if name == "datasets":
        return import_module("qlbayes.datasets")
    if name not in _HOMES:
        raise AttributeError(f"module 'qlbayes' has no attribute {name!r}")
    globals()[name] = value = getattr(import_module(f"qlbayes.{_HOMES[name]}"), name)
    return value


def __dir__() -> list[str]:
    return list(__all__)
