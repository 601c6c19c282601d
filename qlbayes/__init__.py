"""Does a covariate matter for a yes/no outcome on a map? Quasi-likelihood and Bayes, on one scale."""

from qlbayes import datasets
from qlbayes._version import __version__
from qlbayes.bayes.fit import fit_bayes
from qlbayes.comparison.association import association
from qlbayes.comparison.compare import compare
from qlbayes.comparison.variogram import variogram
from qlbayes.data.dataset import from_frame
from qlbayes.data.files import read
from qlbayes.data.points import from_points
from qlbayes.errors import DataError, FitError, FitWarning
from qlbayes.ql.fit import fit_ql
from qlbayes.saved import load
from qlbayes.spatial.correlation import Exponential, Independent, Matern, Spherical
