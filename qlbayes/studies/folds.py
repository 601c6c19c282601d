"""Dividing a design's rows for cross-validation."""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from qlbayes.data.dataset import Coords, Data, as_rows, select, unlocated_rows
from qlbayes.data.graph import Graph
from qlbayes.data.values import find_name, is_numeric
from qlbayes.errors import DataError, warn
from qlbayes.model.design import Design, make_design

BLOCKS_PER_FOLD = 5  # by default; enough to spread a fold over the map


class StandIns(NamedTuple):
    """Rows to predict. A held-out row's prediction is the weighted sum over its stand-ins."""

    data: xr.Dataset
    stands_for: np.ndarray  # the position of each one's row in its fold
    weight: np.ndarray


@dataclass(frozen=True)
class Folds:
    """Rows are left out in whole units: square blocks, connected areas, or a column's levels."""

    design: Design
    unit: np.ndarray  # of each row, counted from 0
    fold: np.ndarray  # of each row
    about: dict[str, Any]  # what the units are

    @classmethod
    def deal(
        cls,
        design: Design,
        data: Data,
        coords: Coords,
        folds: int,
        block: float | None,
        leave_out: str | None,
        seed: int,
    ) -> "Folds":
        """From the arguments of `cross_validate` that have these names."""
        about: dict[str, Any]
        if leave_out is None and (graph := design.sites.graph) is not None:
            size = len(graph) / (BLOCKS_PER_FOLD * folds) if block is None else block
            unit = _patches(design, graph, size, folds)
            about = {"block": size}
        elif leave_out is None:
            design.sites.require_positions("Cross-validation by blocks (give leave_out= instead)")
            side = _default_side(design, folds) if block is None else block
            unit = _blocks(design, side, folds)
            about = {"block": side}
        elif block is None:
            unit = _levels(design, data, coords, leave_out)
            about = {"leave_out": leave_out}
        else:
            raise DataError("Give block= or leave_out=, not both.")
        fold_of_unit = np.random.default_rng(seed).permutation(unit.max() + 1) % folds
        return cls(design, unit, fold_of_unit[unit], about)

    @property
    def count(self) -> int:
        """The number of folds."""
        return int(self.fold.max()) + 1

    def training(self, fold: int) -> Design:
        """The design of all other folds."""
        data = self._as_data(self._table[self.fold != fold])
        return make_design(self.design.formula.text, data, None, self.design.roles)

    def held_out(self, fold: int) -> StandIns:
        """The fold's rows. One with a level that no other fold has gets a copy for each level."""
        held = np.flatnonzero(self.fold == fold)
        others = np.flatnonzero(self.fold != fold)
        table = self._table.iloc[held]
        stands_for = np.arange(len(held))
        weight = np.ones(len(held))
        for name, codes in self._factors.items():
            known, first, counts = np.unique(codes[others], return_index=True, return_counts=True)
            unseen = ~np.isin(codes[held[stands_for]], known)
            if not unseen.any():
                continue
            copies = np.repeat(np.arange(len(table)), np.where(unseen, len(known), 1))
            table = table.iloc[copies].reset_index(drop=True)
            stands_for = stands_for[copies]
            weight = weight[copies]
            levels = self._table[name].to_numpy()[others[first]]
            table.loc[unseen[copies], name] = np.tile(levels, unseen.sum())
            weight[unseen[copies]] *= np.tile(counts / counts.sum(), unseen.sum())
        return StandIns(self._as_data(table), stands_for, weight)

    def mean_of_others(self, fold: int) -> np.ndarray:
        """The prediction for a fold from the others' overall mean, and its own offsets.

        Half an event in one more trial is added (Jeffreys's prior), which keeps it above 0.
        """
        design = self.design
        others = self.fold != fold
        y = design.y[others] + 0.5 / others.sum()
        trials = design.trials[others] + 1 / others.sum()
        offset = design.offset[others]
        intercept = np.mean(design.family.flat_eta(y, trials, offset) - offset)
        return design.family.mean(intercept + design.offset[~others])

    def holds_all(self, fold: int) -> str | None:
        """The kind of outcome that no other fold has, if there is one."""
        others = self.fold != fold
        family = self.design.family
        y, trials = self.design.y[others], self.design.trials[others]
        if family.at_lowest(y, trials).all():
            return "events"
        if family.at_highest(y, trials).all():
            return "non-events"
        return None

    def warn_of_unseen_levels(self) -> None:
        """Say which rows `held_out` averages over levels."""
        for name, codes in self._factors.items():
            folds_of_level = pd.Series(self.fold).groupby(codes).nunique().to_numpy()
            if rows := np.sum(folds_of_level[codes] == 1):
                warn(
                    f"{rows:,} rows have a level of {name!r} that lies in one fold, so no fit that "
                    f"predicts them has seen it. Every method averages them over the other levels."
                )

    @cached_property
    def _table(self) -> pd.DataFrame:
        return self.design.source.table.iloc[self.design.rows]

    @cached_property
    def _factors(self) -> dict[str, np.ndarray]:
        """Each row's level of each fixed factor, by its column."""
        return {
            find_name(name, self._table): pd.factorize(column)[0]
            for name, column in self.design.covariates.items()
            if name in self.design.formula.factors or not is_numeric(column)
            if name not in self.design.formula.trends
        }

    def _as_data(self, table: pd.DataFrame) -> xr.Dataset:
        """Some rows as a Dataset, whose coordinates are still known to be degrees or metres."""
        coords = self.design.source.coords
        data = as_rows(table, coords) if coords else unlocated_rows(table)
        for name in coords:
            data[name].attrs = self.design.data[name].attrs
        return data


def _default_side(design: Design, folds: int) -> float:
    sites = design.sites
    blocks = BLOCKS_PER_FOLD * folds / len(sites.blocks)  # in each group
    sides = sites.sides + sites.spacing
    of_squares = np.sqrt(sides.prod() / blocks)
    along_a_strip = sides.max() / blocks
    return float(max(of_squares, along_a_strip))


def _blocks(design: Design, side: float, folds: int) -> np.ndarray:
    """Each row's square block."""
    if not side > 0:
        raise DataError(f"block must be above 0; got {side!r}.")
    sites = design.sites
    corner = np.array([sites.xy[group].min(axis=0) for group in sites.blocks])[sites.group]
    keys = np.column_stack([sites.group, (sites.xy - corner + sites.spacing / 2) // side])
    block = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    if block.max() + 1 < folds:
        raise DataError(
            f"Blocks of side {side:.4g} give only {block.max() + 1}, too few for {folds} folds. "
            f"Use a smaller block, or fewer folds."
        )
    return block[design.site]


def _patches(design: Design, graph: Graph, size: float, folds: int) -> np.ndarray:
    """Each row's connected group of areas."""
    if not size > 0:
        raise DataError(f"block must be above 0; got {size!r}.")
    patch = np.unique(graph.patches(size)[design.sites.area], return_inverse=True)[1]
    if patch.max() + 1 < folds:
        raise DataError(
            f"Groups of {size:.3g} areas give only {patch.max() + 1}, too few for {folds} folds. "
            f"Use a smaller block, or fewer folds."
        )
    return patch[design.site]


def _levels(design: Design, data: Data, coords: Coords, name: str) -> np.ndarray:
    """Each row's level of a column, which need not be in the formula."""
    if not isinstance(name, str):
        raise DataError('leave_out= takes the name of a column, such as leave_out="year".')
    layers = [*design.roles.layers, *design.formula.label_columns]
    source = design.source
    given = [column for column in source.table if column != source.area or column in data]
    located = design.roles.located
    table = select(data, coords, [name, *given], layers, labels=[name], located=located).table
    codes = pd.factorize(table[find_name(name, table)].iloc[design.rows], sort=True)[0]
    if (codes < 0).any():
        raise DataError(
            f"leave_out={name!r} is missing at {design.source.locate(design.rows[codes < 0])}. "
            f"Fill it in, or remove those rows."
        )
    if codes.max() == 0:
        raise DataError(f"leave_out={name!r} has a single value, so nothing would be left to fit.")
    return codes
