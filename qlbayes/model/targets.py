"""New rows at which to predict, in the terms of a fit."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from qlbayes.data.dataset import Rows


@dataclass(frozen=True)
class Targets:
    """Each array has a value for each complete row. In codes, -1 is what the fit did not see."""

    source: Rows
    rows: np.ndarray  # the positions of the complete rows in `source`
    table: pd.DataFrame  # their columns, with any labels, under the formula's names
    X: np.ndarray
    offset: np.ndarray
    xy: np.ndarray
    group: np.ndarray
    site: np.ndarray  # the fit's site at the same place
    steps: np.ndarray  # the time, in steps since the fit's first; 0 if the fit has no times
    time: np.ndarray  # the fit's time
    visit: np.ndarray  # the fit's visit at the same place and time
    area: np.ndarray | None = None  # if the fit has a graph, the position in it

    @property
    def site_keys(self) -> list[np.ndarray]:
        """Arrays in which rows agree if they are at one place. Rows with no place never do."""
        if self.area is not None:
            return [self.group, np.where(self.area >= 0, self.area, -1 - self.rows)]
        return [self.group, *self.xy.T] if self.source.coords else [self.rows]
