"""The functions that a formula may call, and what to write for those of R."""

from collections.abc import Callable
from typing import Any

import numpy as np
import pandas as pd
from formulaic.materializers import FactorValues
from formulaic.transforms import TRANSFORMS

from qlbayes.data.dates import FAR_DAYS, as_dates, days_since
from qlbayes.data.values import Locate, quote
from qlbayes.errors import DataError, warn
from qlbayes.formula.smooths import smooth

State = dict[str, Any]  # what a transform learned from the fit's rows

MAX_DEGREE = 30  # beyond it, powers are collinear in double precision
MAX_DF = 200  # far more than an unpenalised spline can use

_MATHS = "abs sqrt exp log log2 log10 log1p sin cos tan arcsin arctan tanh floor ceil sign"
_NUMPY = f"{_MATHS} square power minimum maximum clip where radians"
# Functions of each row alone.
ROW_WISE: dict[str, Callable] = {
    "I": lambda values: values,
    **{name: getattr(np, name) for name in _MATHS.split()},
    **{f"np.{name}": getattr(np, name) for name in _NUMPY.split()},
}
FACTORS = ("C", "factor")
_CONTRAST_NAMES = ("Treatment", "Sum", "Helmert", "Diff", "Poly")
CONTRASTS = {
    **{name: TRANSFORMS[name] for name in _CONTRAST_NAMES},
    **{f"contr.{n.lower()}": getattr(TRANSFORMS["contr"], n.lower()) for n in _CONTRAST_NAMES},
}


def _check_size(what: str, value: Any, most: int) -> None:
    if value is not None and not (isinstance(value, int) and 0 <= value <= most):
        raise DataError(
            f"In the formula, {what} must be a whole number of at most {most}; got {value!r}. "
            f"From 2 to 6 is usual."
        )


def _poly(x: Any, degree: int = 1, raw: bool = False, *, _state: State) -> Any:
    _check_size("the degree of poly()", degree, MAX_DEGREE)
    return TRANSFORMS["poly"](x, degree, raw, _state=_state)


def _bs(
    x: Any, df: Any = None, knots: Any = None, degree: int = 3, *more: Any, **options: Any
) -> Any:
    """B-splines. Beyond the data the end polynomials go on, as in R."""
    _check_size("the df of bs()", df, MAX_DF)
    _check_size("the degree of bs()", degree, MAX_DEGREE)
    options.setdefault("extrapolation", "extend")
    return TRANSFORMS["bs"](x, df, knots, degree, *more, **options)


def _cubic(name: str) -> Callable:
    """Natural ("cr") or cyclic ("cc") cubic splines that can stand beside an intercept.

    Their columns sum to 1, as a factor's do, so the first is dropped in the same cases.
    """

    def spline(x: Any, df: Any = None, *more: Any, **options: Any) -> Any:
        _check_size(f"the df of {name}()", df, MAX_DF)
        basis = TRANSFORMS[name](x, df, *more, **options)
        unconstrained = options["_state"]["constraints"] is None
        sums_to_one = unconstrained and options.get("extrapolation") != "zero"
        return FactorValues(basis, spans_intercept=sums_to_one, drop_field=1)

    return spline


# Functions that learn from the fit's rows. Each keeps that in its argument `_state`.
STATEFUL: dict[str, Callable] = {
    **{name: TRANSFORMS[name] for name in ("center", "scale", "standardize")},
    "poly": _poly,
    "bs": _bs,
    "cr": _cubic("cr"),
    "cc": _cubic("cc"),
    "s": smooth,
}
FUNCTIONS = {*ROW_WISE, *STATEFUL, *FACTORS, *CONTRASTS, "days", "broad"}


def days(column: pd.Series, name: str, locate: Locate, state: State) -> np.ndarray:
    """Dates as days since the first date of the fit."""
    dates = as_dates(column, name, locate, like=state.get("spellings"))
    state.setdefault("spellings", column.drop_duplicates())
    since = days_since(dates, state.setdefault("first", dates.min()))
    state.setdefault("span", since.max())
    span = state["span"]
    far = np.maximum(-since, since - span) > max(FAR_DAYS, span)
    if far.any():
        warn(
            f"{name!r} is {quote(column[far])} at {locate(far)}, far from the fit's dates, which "
            f"begin on {state['first'].date()}. The trend is extrapolated there. Check the year."
        )
    return since


def warn_beyond_knots(call: str, x: Any, state: State) -> None:
    """Say so when a spline that has been fitted is asked about values outside its range."""
    low = state["lower_bound"]
    high = state["upper_bound"]
    beyond = np.count_nonzero((x < low) | (x > high))
    if beyond:
        warn(
            f"{beyond:,} of the rows lie beyond the range on which {call} was fitted, {low:.4g} "
            f"to {high:.4g}. The curve is extrapolated there, and soon becomes unreliable."
        )


_SMOOTH = "For a smooth of one covariate, write s(x)."
_FIELD = "The spatial field is not a term: give coords= and correlation=qb.Exponential()."
_AS_IS = "A numeric column needs no conversion; for a comparison, write I(x > 0)."
R_EQUIVALENTS = {
    **dict.fromkeys(["te", "ti", "t2", "lo", "pspline"], _SMOOTH),
    **dict.fromkeys(["ns", "rcs"], "For a natural spline, write cr(x, df=4)."),
    **dict.fromkeys(["Matern", "gp", "f", "mat", "gau", "corExp"], _FIELD),
    **dict.fromkeys(["as.numeric", "as.integer", "as.double"], _AS_IS),
    **dict.fromkeys(["mean", "sd"], "Write center(x) or scale(x)."),
    **dict.fromkeys(["as.character", "strata"], "Write C(x)."),
    **dict.fromkeys(["ordered", "as.ordered"], "For polynomial contrasts, write C(x, Poly)."),
    **dict.fromkeys(["as.Date", "julian"], "For a trend in dates, write days(date)."),
    **dict.fromkeys(["trials", "weights"], "Write cbind(yes, no) ~ ..., or give trials=."),
    **dict.fromkeys(["ar1", "ar"], "For repeated surveys, give time=."),
    **dict.fromkeys(["Error", "re"], "For a random intercept, write (1|block)."),
    "relevel": "To choose the reference level, write C(x, Treatment('level')).",
    "interaction": "Write a:b.",
    "ifelse": "Write np.where(test, yes, no).",
    "pmin": "Write np.minimum(a, b).",
    "pmax": "Write np.maximum(a, b).",
    "asin": "Write arcsin(x).",
    "atan": "Write arctan(x).",
    "ceiling": "Write ceil(x).",
    "ln": "Write log(x).",
    "c": "Write a list as [1, 2, 3].",
    "cut": "Make the classes a column first, with pd.cut.",
    "is.na": "Rows with a missing value are left out. Make a column with .isna() first.",
    "cbind": "cbind(yes, no) can only be the whole response.",
    "offset": "offset(x) can only be added, as a term of its own.",
}
