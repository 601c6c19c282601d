"""Matching the areas of the data to those of a graph, by name."""

from collections import defaultdict
from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.contiguity import contiguity_graph, names_by_position
from qlbayes.data.geometry import has_geometry, with_columns_from_index
from qlbayes.data.graph import Graph, area_names
from qlbayes.data.misspelling import Name, are_codes
from qlbayes.data.polygons import as_texts, polygon_crs, polygon_name, with_polygons
from qlbayes.data.rows import Rows
from qlbayes.data.values import MISSING, find_name, fold, quote
from qlbayes.errors import DataError, warn

NEAR_STEPS = 3  # from a misspelt area to its partner, and round one other area to the true one
FEW_WITHOUT_DATA = 10  # so few could all be slips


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
        data = with_columns_from_index(data, [str(self.column)])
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
    without_data = sorted(set(graph.names) - set(names))
    if others:
        _refuse_shifted(graph, names)
        _refuse_misspelt(others, graph.names)
    if others and (graph.lists_islands or len(others) > len(names) / 2):
        raise DataError(
            f"{len(others):,} of the {len(names):,} areas in {column!r} are not among the "
            f"neighbours: {quote(others)}. The neighbours have names such as "
            f"{quote(without_data or graph.names)}. Areas are matched by name, so use the same "
            f"names in both, and list every area, with or without neighbours."
        )
    if unread := [name for name in without_data if name.casefold() in MISSING]:
        warn(
            f"The area {quote(unread)} has no data, since that name means missing. If it has rows, "
            f"rename it, or make {column!r} a categorical."
        )
    if graph.lists_islands:
        return graph
    # A name that only the data have is likely the like one that only the pairs have.
    _refuse_misspelt(others, without_data, Name.resembles)
    _refuse_slips_in_pairs(graph, without_data)
    if others:
        warn(
            f"{len(others):,} of the areas in {column!r} are in no pair of neighbours, and are "
            f"taken as islands: {', '.join(map(repr, others))}. To confirm an island, give it a "
            f"row among the pairs with the second column empty."
        )
    return graph.with_islands(others)


def _refuse_shifted(graph: Graph, names: list[str]) -> None:
    """Areas that are counted from 0 on one side and from 1 on the other would nearly all match."""
    if not all(name.isdecimal() for name in (*names, *graph.names)):
        return
    ours, theirs = {int(name) for name in names}, {int(name) for name in graph.names}
    if {min(ours), min(theirs)} == {0, 1}:
        shift = min(ours) - min(theirs)
        if {number + shift for number in theirs} <= ours:
            raise DataError(
                f"The data number their areas from {min(ours)}, and the neighbours from "
                f"{min(theirs)}. Areas are matched by name, so number both alike. If they are "
                f"alike, list every area among the neighbours."
            )


def _refuse_slips_in_pairs(graph: Graph, without_data: list[str]) -> None:
    """A slip in a pair makes an area with no data, which lies near the true one but not beside it.

    Where many areas lack data, some have like names by chance, so more evidence is needed.
    """
    if not without_data:
        return
    parsed = [Name.of(name) for name in graph.names]
    coded = are_codes(parsed)
    few = len(without_data) <= FEW_WITHOUT_DATA
    with_numbers = defaultdict(list)
    for area, name in enumerate(parsed):
        with_numbers[name.numbers].append(area)
    neighbours = graph.adjacency.tolil().rows
    for area in graph.find(without_data):
        if len(with_numbers[parsed[area].numbers]) == 1:
            continue
        near = {area}
        for _ in range(NEAR_STEPS):
            near = near.union(*neighbours[list(near)])
        dangling = graph.degree[area] == 1
        if few and dangling:  # the pair may have been the only link between two parts of the map
            near.update(with_numbers[parsed[area].numbers])
        alike = Name.within_a_slip if (few or dangling) and not coded else Name.equals
        for other in sorted(near - {area, *neighbours[area]}):
            if alike(parsed[area], parsed[other]):
                raise _misspelt(graph.names[area], graph.names[other])


def _refuse_misspelt(
    names: Iterable[str], known: Iterable[str], alike: Callable[[Name, Name], bool] | None = None
) -> None:
    """Refuse a name that is like a known one: by default, within a slip of it."""
    if not (names := sorted(set(names))):
        return
    parsed = {text: Name.of(text) for text in known}
    if are_codes(parsed.values()):
        alike = Name.equals
    with_numbers = defaultdict(list)
    for text, name in parsed.items():
        with_numbers[name.numbers].append(text)
    for text in names:
        name = Name.of(text)
        for other in with_numbers[name.numbers]:
            if (alike or Name.within_a_slip)(name, parsed[other]):
                raise _misspelt(text, other)


def _misspelt(name: str, other: str) -> DataError:
    return DataError(
        f"The area {name!r} looks like a misspelling of {other!r}. Spell it in one way in the data "
        f"and the neighbours. If they are two areas, list both in both: an island with the second "
        f"column empty, and an area with no data with its outcome empty."
    )
