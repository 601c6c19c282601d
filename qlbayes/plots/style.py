"""The one style of all plots. Colours are Okabe and Ito's, which are colour-blind safe."""

import math
import re
from collections.abc import Callable, Iterable, Sequence
from functools import wraps
from typing import Any, ParamSpec, TypeAlias

import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
from cycler import cycler
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

from qlbayes.errors import DataError, unknown

Where: TypeAlias = Axes | Sequence[Axes] | np.ndarray | None  # the user's axes, one for each panel
Terms: TypeAlias = str | Sequence[str] | None
Look: TypeAlias = dict[str, Any]  # a colour and a marker, as Matplotlib's keywords

BLUE = "#0072B2"
RED = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
GREY = "#6E6E6E"
COLOURS = [BLUE, RED, GREEN, "#CC79A7", ORANGE, "#56B4E9", "#000000"]
MARKERS = "osD^vPX"
WIDEST = 13  # inches: a figure that still fits a laptop's screen

_BASELINE = {"color": GREY, "marker": "s"}
_METHODS = {
    "logistic": _BASELINE,
    "glm": _BASELINE,
    "ql": {"color": BLUE, "marker": "o"},
    "lin-clayton": {"color": GREEN, "marker": "^"},
    "bayes": {"color": RED, "marker": "D"},
    "bayes-ep": {"color": "#CC79A7", "marker": "P"},
    "bayes, conditional": {"color": ORANGE, "marker": "v"},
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
    """Make `draw` use our style, without touching the user's settings or their own labels."""

    @wraps(draw)
    def wrapper(*args: P.args, **kwargs: P.kwargs) -> Figure:
        given = _as_list(kwargs.get("ax"))
        users_labels = _with_dollars(_figure_of(given[0])) if given else set()
        # Not rc_context: it would also undo the settings with which a notebook shows figures.
        before = {key: mpl.rcParams[key] for key in _STYLE}
        mpl.rcParams.update(_STYLE)
        try:
            figure = draw(*args, **kwargs)
            for text in _with_dollars(figure) - users_labels:
                text.set_parse_math(False)  # a $ in a column's name is only a $
        finally:
            mpl.rcParams.update(before)
        return figure

    return wrapper


def _with_dollars(figure: Figure) -> set[Text]:
    """The texts that Matplotlib would read as mathematics, other than its own tick labels."""
    texts = (item for item in figure.findobj() if isinstance(item, Text))
    return {text for text in texts if re.match(r"(?s)(?!\$\\mathdefault).*\$", text.get_text())}


def _as_list(ax: Any) -> list[Axes]:
    axes = [] if ax is None else list(np.ravel(ax))
    if not all(isinstance(item, Axes) for item in axes):
        raise DataError(f"ax takes Matplotlib axes, as from plt.subplots(); got {ax!r}.")
    return axes


def _figure_of(ax: Any) -> Figure:
    return ax.figure.figure  # the second step leads from a subfigure to the whole


def panels(
    count: int,
    width: float = 3.6,
    height: float = 3.0,
    *,
    columns: int | None = None,
    ax: Where = None,
) -> tuple[Figure, list[Any]]:
    """A figure and `count` axes: the user's `ax`, or new ones of `width` by `height` inches.

    New panels fill a grid of about a screen's shape, and shrink if it would be too wide.
    """
    if ax is not None:
        axes = _as_list(ax)
        if len(axes) != count:
            raise DataError(
                f"This plot has {count} panel{'s' * (count > 1)}, but ax has {len(axes)}. Give "
                f"one axes for each, or draw less: choose a kind, terms= or one variable."
            )
        return _figure_of(axes[0]), axes
    columns = columns or grid_columns(count, width, height)
    rows = math.ceil(count / columns)
    shrink = min(1, WIDEST / (width * columns))
    size = (shrink * width * columns, max(shrink, 0.7) * height * rows)
    figure, grid = plt.subplots(rows, columns, figsize=size, layout="constrained", squeeze=False)
    for spare in grid.flat[count:]:
        spare.remove()
    return figure, list(grid.flat[:count])


def grid_columns(count: int, width: float, height: float) -> int:
    """The columns of a grid of `count` panels that is nearly full, and about 3 wide by 2 high."""
    if count * width <= WIDEST:
        return count

    def awkwardness(columns: int) -> float:
        rows = math.ceil(count / columns)
        shape = columns * width / (rows * height)
        return abs(math.log(shape / 1.5)) + 2 * (1 - count / (rows * columns))

    return min(range(1, count + 1), key=awkwardness)


def series_looks(count: int) -> list[Look]:
    """A different colour for each of `count` series."""
    colours: Any = COLOURS
    if count > len(COLOURS):
        colours = [tuple(rgba) for rgba in mpl.colormaps["turbo"](np.linspace(0.03, 0.97, count))]
    return [{"color": colours[k], "marker": MARKERS[k % len(MARKERS)]} for k in range(count)]


def method_looks(methods: Iterable[object]) -> list[Look]:
    """Each built-in method's own look, and for a user's methods looks that those do not have."""
    names = [str(method).lower() for method in methods]
    known = [_BASELINE if name.startswith("plain ") else _METHODS.get(name) for name in names]
    taken = [look["color"] for look in known if look]
    spare = (look for look in series_looks(len(names)) if look["color"] not in taken)
    return [look or next(spare) for look in known]


def choose_terms(available: Iterable[str], terms: Terms) -> list[str]:
    """The coefficients to draw. The name of a factor or a spline stands for all of its columns.

    By default they are all but a smooth's, which mean nothing one by one, and the intercept, which
    is drawn only when it is alone.
    """
    term_of = {str(name): re.sub(r"\[.*?\](?=:|$)", "", name) for name in available}
    if terms is None:
        plain = [name for name, term in term_of.items() if not term.startswith("s(")]
        return [name for name in plain if name != "Intercept"] or plain or list(term_of)
    chosen = []
    for wanted in [terms] if isinstance(terms, str) else terms:
        matches = [name for name, term in term_of.items() if wanted in (name, term)]
        if not matches:
            raise unknown("term", wanted, dict.fromkeys([*term_of.values(), *term_of]))
        chosen += matches
    if not chosen:
        raise DataError("terms is empty. Name at least one term, or leave it out.")
    return list(dict.fromkeys(chosen))


def with_units(name: object, units: object) -> str:
    """An axis label."""
    return f"{name} ({units})" if units and units != "1" else str(name)


def interval(ax: Any, position: Any, middle: Any, lower: Any, upper: Any, **style: Any) -> None:
    """Draw points with horizontal intervals."""
    ax.hlines(np.atleast_1d(position), lower, upper, color=style["color"], linewidth=1.6)
    ax.plot(middle, position, linestyle="", markersize=5, **style)


def shared_legend(figure: Figure, axes: Sequence[Any], *, inside: bool) -> None:
    """One legend for all panels: under the figure, or `inside` the first of a user's axes."""
    handles, labels = axes[0].get_legend_handles_labels()
    if inside:
        axes[0].legend(handles, labels, fontsize=8)
        return
    entry_width = 0.6 + 0.07 * max(map(len, labels))  # inches, at our size of type
    columns = max(1, min(len(labels), int(figure.get_figwidth() / entry_width)))
    figure.legend(handles, labels, loc="outside lower center", ncols=columns)
