"""Whether several designs hold the same data, and how their rows pair up."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from qlbayes.errors import DataError
from qlbayes.model.design import Design


def difference_between(one: Design, other: Design) -> str | None:
    """What two designs disagree on, if anything. The order of rows and terms is free."""
    if one.response != other.response or set(one.terms) != set(other.terms):
        return f"formulas ({one.formula.text!r} and {other.formula.text!r})"
    if one.family != other.family:
        return f"families ({one.family}; and {other.family})"
    if _random_terms(one) != _random_terms(other):
        return f"random intercepts or slopes ({one.formula.text!r} and {other.formula.text!r})"
    if one.roles.time != other.roles.time:
        return f"times (time={one.roles.time!r} and time={other.roles.time!r})"
    if one.sites.graph != other.sites.graph:
        return "areas or their neighbours"
    if one.n_obs != other.n_obs:
        return f"data ({one.n_obs} and {other.n_obs} rows)"
    columns = [other.terms.index(term) for term in one.terms]
    xy, other_xy = np.nan_to_num(one.sites.xy), np.nan_to_num(other.sites.xy)
    for what, mine, theirs in [
        ("coordinates or groups", one.site, other.site),
        ("groups", one.sites.group, other.sites.group),
        ("coordinates", np.sort(xy, axis=0), np.sort(other_xy, axis=0)),
        ("coordinates", xy - xy[0], other_xy - other_xy[0]),
        ("times", one.visits.steps[one.visits.time], other.visits.steps[other.visits.time]),
        ("labels", _label_codes(one), _label_codes(other)),
        ("responses", one.y, other.y),
        ("trials", one.trials, other.trials),
        ("offsets", one.offset, other.offset),
        ("covariates", one.X, other.X[:, columns]),
    ]:
        tolerance = 1e-9 * np.ptp(mine, axis=0) + 1e-14 * np.abs(mine).max(axis=0)
        if mine.shape != theirs.shape or (np.abs(mine - theirs) > tolerance).any():
            return f"data (the {what} differ)"
    return None


def _random_terms(design: Design) -> set[tuple[Any, ...]]:
    """The formula's random effects, whatever their order."""
    with_slopes = zip(design.formula.slopes, design.slope_encodings)
    varying = {(slopes.labels, frozenset(coded.columns)) for slopes, coded in with_slopes}
    return varying | set(design.formula.intercepts)


def _label_codes(design: Design) -> np.ndarray:
    """Each row's site and levels, whatever the order of the formula."""
    in_order = sorted(design.labels, key=lambda labels: labels.name)
    return np.column_stack([design.site, *(labels.codes for labels in in_order)])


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
