"""Matching the areas of the data to those of a graph, by name."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.contiguity import contiguity_graph, names_by_position
from qlbayes.data.geometry import has_geometry
from qlbayes.data.graph import Graph, area_names
from qlbayes.data.polygons import as_texts, polygon_crs, polygon_name, with_polygons
from qlbayes.data.rows import Rows
from qlbayes.data.values import find_name, fold, quote
from qlbayes.errors import DataError, warn

SHORTEST_MISSPELT = 4  # letters; shorter names, such as codes of states, often differ by one


@dataclass(frozen=True)
class Areas:
    """The column that names each row's area, and the graph. Either may be left to the polygons."""

    column: str | None
    graph: Graph | None

    def settled(self, source: Rows) -> tuple["Areas", Rows]:
        """With the column and the whole graph known, and the rows with that column."""
        column = self.column
        if column is None:
            column, source = _named_by_position(source)
        names = area_names(source.table[find_name(column, source.table)])
        if self.graph is None:
            graph = contiguity_graph(names, _polygons(source), polygon_crs(source.data))
        else:
            graph = _with_every_area(self.graph, sorted(set(names) - {None}), column)
        areas = Areas(column, graph)
        return areas, areas.marking(source)

    def naming(self, data: Any) -> Any:
        """New rows with the column of areas, found from their polygons if they lack it."""
        if isinstance(data, xr.Dataset) and (name := polygon_name(data)):
            texts = data[name].values
        elif has_geometry(data):
            texts = as_texts(data.geometry.to_numpy())
        else:
            return data
        assert self.graph is not None
        if self.column in data or not self.graph.polygons:
            return data
        area = pd.Index(self.graph.polygons).get_indexer(texts.ravel()).reshape(texts.shape)
        names = np.array(self.graph.names, dtype=object)[area]
        if (area < 0).any():
            raise DataError(
                f"The new rows have no column {self.column!r}, and not all their polygons are the "
                f"fit's own. Name the areas in a column, for the fit and for the new rows."
            )
        if isinstance(data, xr.Dataset):
            return data.assign({self.column: (data[name].dims, names)})
        return data.assign(**{str(self.column): names})

    def marking(self, source: Rows) -> Rows:
        """Rows whose results keep each area's name, and its polygon if the graph has that."""
        assert self.graph is not None
        source = replace(source, area=find_name(self.column, source.table))
        if polygon_name(source.data) or not self.graph.polygons:
            return source
        names = source.data[source.area]
        area = self.graph.find(area_names(names.values.ravel())).reshape(names.shape)
        texts = np.array([*self.graph.polygons, ""], dtype=object)[area]
        dims = list(map(str, names.dims))
        return replace(source, data=with_polygons(source.data, dims, texts, self.graph.crs))

    def find(self, table: pd.DataFrame) -> np.ndarray:
        """Each row's position in the graph."""
        assert self.graph is not None
        names = area_names(table[self.column])
        area = self.graph.find(names)
        if (area < 0).any():
            _refuse_misspelt(names[area < 0], self.graph.names)
            raise DataError(
                f"The area {quote(names[area < 0])} of {self.column!r} is not in the graph. Add "
                f"it to the neighbours, and fit again; an area needs no data to be predicted."
            )
        return area


def _polygons(source: Rows) -> np.ndarray:
    """Each row's, as WKT."""
    if (name := polygon_name(source.data)) is None:
        raise DataError(
            "The data have no polygons, so BYM2 needs the neighbours: a table of pairs, a GAL "
            'file or a libpysal object, as in qb.BYM2(pairs, area="district").'
        )
    return source.data[name].variable.set_dims(dict(zip(source.dims, source.shape))).values.ravel()


def _named_by_position(source: Rows) -> tuple[str, Rows]:
    names = names_by_position(_polygons(source))
    if (again := pd.Series(names).duplicated().to_numpy() & pd.notna(names)).any():
        raise DataError(
            f"A polygon is repeated, at {source.locate(again)}. If an area has several rows, name "
            f'the column of areas, as in qb.BYM2(area="district"). If not, remove the repeat.'
        )
    column = "area"
    while fold(column) in map(fold, source.data.variables):
        column += "_"
    return column, source.with_column(column, names)


def _with_every_area(graph: Graph, names: list[str], column: str) -> Graph:
    """The graph with the data's other areas as islands, where that is a safe reading."""
    others = [name for name, area in zip(names, graph.find(names)) if area < 0]
    _refuse_misspelt(others, graph.names)
    if others and (graph.lists_islands or len(others) > len(names) / 2):
        raise DataError(
            f"{len(others):,} of the {len(names):,} areas in {column!r} are not among the "
            f"neighbours: {quote(others)}. The neighbours have names such as "
            f"{quote(graph.names)}. Areas are matched by name, so use the same names in both, "
            f"and list every area, with or without neighbours."
        )
    if graph.lists_islands:
        return graph
    # A slip in one pair makes an area that has no data and one neighbour.
    has_data = set(names)
    dangling = (graph.names[area] for area in np.flatnonzero(graph.degree == 1))
    _refuse_misspelt([name for name in dangling if name not in has_data], names)
    if others:
        warn(
            f"{len(others):,} of the areas in {column!r} are in no pair of neighbours, and are "
            f"taken as islands: {', '.join(map(repr, others))}. To confirm an island, give it a "
            f"row among the pairs with the second column empty."
        )
    return graph.with_islands(others)


def _refuse_misspelt(names: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a name that differs from a known one in its form, or by one slip in its letters."""
    if not (names := sorted(set(names))):
        return
    by_numbers = defaultdict(list)  # "ward 12" is no misspelling of "ward 13"
    for name in known:
        numbers, letters = _numbers_and_letters(name)
        by_numbers[numbers].append((name, letters))
    for name in names:
        numbers, letters = _numbers_and_letters(name)
        for other, other_letters in by_numbers[numbers]:
            if letters == other_letters or _one_slip_apart(letters, other_letters):
                raise DataError(
                    f"The area {name!r} looks like a misspelling of {other!r}. Spell it in one "
                    f"way in the data and the neighbours. If they are two areas, list both in both."
                )


def _numbers_and_letters(name: str) -> tuple[tuple[object, ...], str]:
    """Without case, accents, punctuation or leading zeros. A lone letter counts as a number."""
    name = re.sub(r"(?<=[a-z])(?=[A-Z]$)", " ", name)  # "wardA"
    plain = "".join(
        c for c in unicodedata.normalize("NFKD", fold(name)) if not unicodedata.combining(c)
    )
    words = re.findall(r"[^\W\d_]+", plain)
    numbers = tuple(int(digits) for digits in re.findall(r"\d+", plain))
    if len(words) > 1 and len(words[-1]) == 1:  # "ward A"
        return (*numbers, words[-1]), "".join(words[:-1])
    return numbers, "".join(words)


def _one_slip_apart(first: str, second: str) -> bool:
    """Whether one letter is added, dropped or changed, or two adjacent ones are swapped."""
    if max(len(first), len(second)) < SHORTEST_MISSPELT or abs(len(first) - len(second)) > 1:
        return False
    while first and second and first[0] == second[0]:
        first, second = first[1:], second[1:]
    while first and second and first[-1] == second[-1]:
        first, second = first[:-1], second[:-1]
    return max(len(first), len(second)) == 1 or (len(first) == 2 and first == second[::-1])
