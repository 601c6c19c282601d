"""The differences between ArviZ 0.x (with PyMC 5) and ArviZ 1 (with PyMC 6)."""

from typing import Any

import xarray as xr


def as_tree(trace: Any) -> xr.DataTree:
    """ArviZ 0.x wraps results in InferenceData."""
    if isinstance(trace, xr.DataTree):
        return trace
    return xr.DataTree.from_dict({group: trace[group] for group in trace.groups()})
