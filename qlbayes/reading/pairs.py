"""A table of pairs of neighbours, told apart from the other tables that look like one."""

import re

import numpy as np
import pandas as pd

from qlbayes.data.graph import Graph, area_names
from qlbayes.data.values import clean, fold, is_numeric, quote
from qlbayes.errors import DataError, warn

_ROW_NAMES = re.compile(r"Unnamed: \d+|\.\.\.1|")  # what pandas and readr call an unheaded column
_WEIGHTS = ("weight", "weights", "w", "wij")  # as libpysal and spdep call them
_ONE_PAIR_A_ROW = "Give a table with two columns, and one pair of neighbours in each row"
MOST_IN_CLIQUE = 4  # no more areas of a map can all share borders with each other


def from_pairs(table: pd.DataFrame) -> Graph:
    """The first two columns. An area that is alone in a row, or has a weight of 0, has no pair."""
    if table.index.nlevels == 2 and table.shape[1] < 2:  # as libpysal's Graph.adjacency is
        table = table.reset_index()
    if table.shape[1] > 2 and _ROW_NAMES.fullmatch(str(table.columns[0])):
        table = table.iloc[:, 1:]
    if table.shape[1] < 2 or table.empty:
        raise DataError(f"The table of neighbours has no pair. {_ONE_PAIR_A_ROW}.")
    _refuse_matrix(table)
    _refuse_lists(table)
    first, second = area_names(table.iloc[:, 0]), area_names(table.iloc[:, 1])
    names = {*first, *second} - {None}
    paired = pd.notna(first) & pd.notna(second)
    alone = {*first[~paired], *second[~paired]} - {None}
    for heading, column in table.iloc[:, 2:].items():
        paired = paired & _is_linked(str(heading), column, names)
    graph = Graph.of(names, first[paired], second[paired], lists_islands=False)
    _refuse_pair_as_header(table.columns[:2], graph)
    _warn_of_lost_partners(alone, graph)
    if len(graph) > MOST_IN_CLIQUE and (graph.degree == len(graph) - 1).all():
        raise DataError(
            "The table pairs every area with every other, as a table of distances does. Keep only "
            "the rows of neighbours."
        )
    return graph


def _is_linked(heading: str, column: pd.Series, names: set[str]) -> np.ndarray:
    """Which rows a further column leaves as pairs. One whose meaning is in doubt is refused."""
    values = clean(column)
    if fold(heading) in _WEIGHTS and is_numeric(values):
        return (values != 0).to_numpy()
    words = set(area_names(column)) - {None}
    if is_numeric(values) and values.dropna().isin([0, 1]).all():
        if (values == 0).any():
            raise DataError(
                f"The table of neighbours has a further column, {heading!r}, of yes and no. If it "
                f'says which rows are neighbours, call it "weight". If not, leave it out.'
            )
    elif len(words & names) > len(words) / 2:
        raise DataError(
            f"The table of neighbours has areas in a further column, {heading!r}, so it is not "
            f"clear which two make a pair. {_ONE_PAIR_A_ROW}."
        )
    return np.ones(len(column), dtype=bool)


def _refuse_matrix(table: pd.DataFrame) -> None:
    """Refuse a square of weights, with or without a column of names before it."""
    size = len(table)
    if size < 3 or table.shape[1] not in (size, size + 1):
        return
    square = table.iloc[:, -size:].astype(object)
    weights = square.apply(pd.to_numeric, errors="coerce").to_numpy(dtype=float)
    if ((weights >= 0) & (weights <= 1)).all():
        raise DataError(
            "The neighbours look like an adjacency matrix. Give a table with a row for each pair: "
            "with the areas as the index, matrix.stack().loc[lambda linked: linked > 0]."
        )


def _refuse_lists(table: pd.DataFrame) -> None:
    """Refuse a second column whose cells each hold all the neighbours of an area."""
    cells = table.iloc[:, 1].dropna()
    has_lists = not all(map(pd.api.types.is_scalar, cells))
    if not has_lists:
        listed = set(area_names(table.iloc[:, 0]))
        others = set(area_names(cells)) - listed - {None}
        has_lists = (
            any(
                set(re.split(r" ?[,;|] ?", cell)) <= listed or set(cell.split()) <= listed
                for cell in others
            )
            and len(others) > len(listed) / 2
        )
    if has_lists:
        raise DataError(
            f"The column {table.columns[1]!r} has several neighbours in a cell. {_ONE_PAIR_A_ROW} "
            f"(in pandas, with explode), or a dict with a list for each area."
        )


def _warn_of_lost_partners(alone: set[str], graph: Graph) -> None:
    """An area that is alone in a row should be an island, unless the table lists every area so."""
    linked = [name for name, degree in zip(graph.names, graph.degree) if degree and name in alone]
    if linked and len(alone) < len(graph):
        warn(
            f"In the table of neighbours, the area beside {quote(linked)} is missing, so that row "
            f"makes no pair. If an area is called NA, rename it: in a file, that means missing."
        )


def _refuse_pair_as_header(headings: pd.Index, graph: Graph) -> None:
    """A file with no header loses its first pair to one. That is harmless if it comes again."""
    if not all(isinstance(heading, str) for heading in headings):
        return
    ends = graph.find(area_names(headings))
    if ends.min() >= 0 and not graph.adjacency[ends[0], ends[1]]:
        raise DataError(
            f"The table of neighbours is headed {quote(headings)}, which looks like a pair of "
            f"areas. Add a header such as from,to above the pairs, or rename the columns."
        )
