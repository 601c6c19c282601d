"""Open a saved result."""

from typing import Any

from qlbayes import storage
from qlbayes.comparison.compare import Comparison
from qlbayes.errors import DataError
from qlbayes.ql.core import QLCore
from qlbayes.ql.result import QLFit


def load(path: storage.PathLike) -> Any:
    """Open a fit or a comparison that was written by its ``save`` method.

    No code in the file is run: its formula may hold only arithmetic and known transforms.

    Parameters
    ----------
    path : path
        The NetCDF file.

    Returns
    -------
    QLFit, BayesFit or Comparison

    Raises
    ------
    DataError
        If the file is damaged, is not from qlbayes, or is from a newer release.

    Examples
    --------
    >>> ql.save("maple.nc")
    >>> qb.load("maple.nc").summary().equals(ql.summary())
    True
    """
    kind, groups = storage.read(path)
    try:
        if kind == "bayes":
            from qlbayes.bayes.core import BayesCore
            from qlbayes.bayes.result import BayesFit

            return BayesFit(BayesCore.restore(groups))
        return Comparison.restore(groups) if kind == "comparison" else QLFit(QLCore.restore(groups))
    except DataError as error:
        raise DataError(f"{path} cannot be opened. {error}") from error
    except (KeyError, TypeError, ValueError, AttributeError) as error:
        raise storage.damaged(path, error) from error
