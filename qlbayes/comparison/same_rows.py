"""Pairing the rows of several designs, so that their predictions can be compared."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from qlbayes.errors import DataError
from qlbayes.model.design import Design


def common_order(designs: Mapping[str, Design]) -> dict[str, np.ndarray]:
    """By name, an order of its rows in which all agree. Different rows or outcomes are refused."""
    (first_name, first), *others = designs.items()
    columns = [
        name
        for name in first.source.table  # the coordinates come first
        if all(name in design.source.table for design in designs.values())
    ]
    orders = {name: _order(design, columns) for name, design in designs.items()}
    for name, design in others:
        pair = f"{first_name!r} and {name!r}"
        if design.n_obs != first.n_obs:
            raise DataError(
                f"{pair} use different rows ({first.n_obs:,} and {design.n_obs:,}), so their "
                f"scores cannot be compared. {_remedy(first, design)}"
            )
        if np.array_equal(design.y[orders[name]], first.y[orders[first_name]]):
            if _same_sites(first, design, orders[first_name], orders[name]):
                continue
        elif design.event != first.event:
            raise DataError(
                f"{pair} predict different outcomes ({first.event}; and {design.event}), so their "
                f"scores cannot be compared. Give both the same response, untransformed."
            )
        raise DataError(
            f"{pair} use different rows, though equally many, so their scores cannot be compared. "
            f"{_remedy(first, design)}"
        )
    return orders


def _order(design: Design, columns: list[str]) -> np.ndarray:
    """The rows by their values in `columns`, then by outcome, then as the data have them."""
    table = design.source.table.iloc[design.rows]
    codes = [pd.factorize(table[name], sort=True)[0] for name in columns]
    return np.lexsort([design.rows, design.y, *codes[::-1]])


def _same_sites(first: Design, second: Design, order: np.ndarray, other_order: np.ndarray) -> bool:
    """Whether each coordinate that both have ranks the rows alike; its units may differ."""

    def ranks(design: Design, name: str) -> np.ndarray:
        return pd.factorize(design.source.table[name].iloc[design.rows], sort=True)[0]

    shared = set(first.source.coords) & set(second.source.coords)
    return all(
        np.array_equal(ranks(first, name)[order], ranks(second, name)[other_order])
        for name in shared
    )


def _remedy(first: Design, second: Design) -> str:
    if incomplete := sorted({*first.left_out, *second.left_out}):
        return (
            f"Rows were left out for missing values in {', '.join(incomplete)}. Remove those rows "
            f"from the data, and fit every model to what remains."
        )
    return "Fit every model to the same data."
