"""Does a covariate matter for a yes/no outcome on a map? Quasi-likelihood against Bayes."""

from qlbayes import accessor as _accessor  # noqa: F401  (registers Dataset.qb)
from qlbayes import datasets
from qlbayes._version import __version__
from qlbayes.bayesian import fit_bayes
from qlbayes.comparison.association import association
from qlbayes.comparison.compare import compare
from qlbayes.comparison.models import compare_models
from qlbayes.comparison.variogram import variogram
from qlbayes.data.dataset import from_frame
from qlbayes.errors import DataError, FitError, FitWarning
from qlbayes.ql.fit import fit_ql
from qlbayes.reading.files import read
from qlbayes.reading.points import from_points
from qlbayes.saved import load
from qlbayes.spatial.correlation import BYM2, Exponential, Independent, Matern, Spherical
from qlbayes.studies.cross_validation import cross_validate
from qlbayes.studies.sensitivity import sensitivity
from qlbayes.studies.simulate import simulate
from qlbayes.studies.study import study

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
