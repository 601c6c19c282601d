"""What a run of the sampler gives."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import xarray as xr

STATISTICS = ["diverging", "energy", "logp", "depth", "n_steps", "step_size", "mean_tree_accept"]


@dataclass(frozen=True)
class Sampled:
    """Each array starts with the axes chain and draw. Latent values are at the kept draws."""

    beta: np.ndarray  # by term
    parameters: dict[str, np.ndarray]  # each of the model's hyperparameters
    field: np.ndarray | None  # by visit, without the noise of the sites
    effects: dict[str, np.ndarray]  # by level, and by column if several; with any "site noise"
    statistics: xr.Dataset | None  # of NUTS
    solver: str
    field_error: float
    sampler: str
    sampler_version: str
    approximation: xr.Dataset | None = None  # what expectation propagation gives beside its draws


def as_tree(trace: Any) -> xr.DataTree:
    """A sampler's result as a DataTree. ArviZ 0.x, with PyMC 5, wraps it in InferenceData."""
    if isinstance(trace, xr.DataTree):
        return trace
    return xr.DataTree.from_dict({group: trace[group] for group in trace.groups()})
