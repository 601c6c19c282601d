"""The one style of all plots. Colours are Okabe and Ito's, which are colour-blind safe."""

import re
from collections.abc import Callable
from functools import wraps
from typing import Any, ParamSpec

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.text import Text

BLUE, RED, GREY = "#0072B2", "#D55E00", "#6E6E6E"
COLOURS = [BLUE, RED, "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000"]
MARKERS = "osD^vPX"
_METHODS = {
    "plain logistic": (GREY, "s"),
    "logistic": (GREY, "s"),
    "QL": (BLUE, "o"),
    "ql": (BLUE, "o"),
    "lin-clayton": ("#009E73", "^"),
    "Bayes": (RED, "D"),
    "bayes": (RED, "D"),
    "Bayes, conditional": ("#E69F00", "v"),
}
_STYLE: Any = {
    "axes.prop_cycle": cycler(color=COLOURS),
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.titlesize": 10,
    "axes.formatter.useoffset": False,
    "axes.formatter.limits": (-4, 8),
    "font.size": 9,
    "legend.frameon": False,
}
P = ParamSpec("P")


def styled(draw: Callable[P, Figure]) -> Callable[P, Figure]:
    """Draw in our style, without touching the user's settings."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        # Not rc_context: it would also undo the settings with which a notebook shows figures.
        before = {key: mpl.rcParams[key] for key in _STYLE}
        mpl.rcParams.update(_STYLE)
        try:
            figure = draw(*args, **kwargs)
            for text in figure.findobj():
                if isinstance(text, Text) and re.match(r"(?!\$\\mathdefault).*\$", text.get_text()):
                    text.set_parse_math(False)  # a $ in a column's name is only a $
        finally:
            mpl.rcParams.update(before)
        return figure

    return wrapper


def panels(
    count: int, width: float = 3.6, height: float = 3.0, most: int = 3
) -> tuple[Figure, list[Any]]:
    """A figure with `count` axes, in rows of at most `most`."""
    columns = 2 if count == 4 and most == 3 else min(count, most)
    rows = -(-count // columns)
    size = (width * columns, height * rows)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in axes.flat[count:]:
        spare.remove()
    return figure, list(axes.flat[:count])


def look(name: object, position: int = 0) -> dict[str, Any]:
    """The colour and marker of a method, or else of the series at `position`."""
    k = position % len(COLOURS)
    colour, marker = _METHODS.get(str(name), (COLOURS[k], MARKERS[k]))
    return {"color": colour, "marker": marker}


def with_units(name: object, units: object) -> str:
    return f"{name} ({units})" if units and units != "1" else str(name)


def interval(ax: Any, position: Any, middle: Any, lower: Any, upper: Any, **style: Any) -> None:
    """Points with horizontal intervals."""
    ax.hlines(np.atleast_1d(position), lower, upper, color=style["color"], linewidth=1.6)
    ax.plot(middle, position, linestyle="", markersize=5, **style)
