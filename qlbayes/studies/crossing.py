"""Crossing lists of options into scenarios, and labelling them."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np

from qlbayes.errors import DataError


def cross(varied: Mapping[str, list[Any]]) -> list[dict[str, Any]]:
    """Every combination, with the last option changing fastest."""
    for name, values in varied.items():
        if not values or len(set(labels(values))) != len(values):
            raise DataError(f"{name} needs a list of values that all differ; got {values!r}.")
    return [dict(zip(varied, values)) for values in itertools.product(*varied.values())]


def labels(values: list[Any]) -> list[Any]:
    """Coordinate values: numbers if all are, and otherwise words."""
    if all(isinstance(value, int | float | np.number) for value in values):
        return values
    return [_in_words(value, position) for position, value in enumerate(values)]


def _in_words(value: Any, position: int) -> str:
    if value is None:
        return "estimated"
    if hasattr(value, "to_pymc"):
        from qlbayes.bayes.distributions import in_words

        return in_words(value)
    is_map = np.ndim(value) > 1 or hasattr(value, "dims")
    return f"own {position + 1}" if is_map else str(value)
