"""The arguments of a fit that say how its data are read."""

from dataclasses import dataclass, replace
from typing import Any

import xarray as xr

from qlbayes.data.coordinates import find_coords
from qlbayes.data.dataset import Coords, Data, as_dataset, has_positions
from qlbayes.data.geometry import as_pandas
from qlbayes.data.graph import Graph
from qlbayes.errors import DataError
from qlbayes.model.areas import Areas
from qlbayes.spatial.correlation import BYM2, Correlation, Independent


@dataclass(frozen=True)
class Roles:
    """The columns with a special part, the response value that is the event, and the family."""

    trials: str | None = None
    offset: str | None = None
    groups: str | None = None
    event: Any = None
    time: str | None = None
    family: str = "binomial"
    link: str | None = None
    areas: Areas | None = None  # if the sites are areas
    located: bool = True  # whether the data's coordinates are read

    def __post_init__(self) -> None:
        for role in ("trials", "offset", "groups", "time"):
            if not isinstance(getattr(self, role), str | None):
                raise DataError(f"{role}= takes the name of a column. Add the values to the data.")

    def under(self, correlation: Correlation, data: Data, coords: Coords) -> "Roles":
        """With what a correlation says of the sites. Only a field of distances needs positions."""
        areas = self.areas if isinstance(correlation, Independent) else None
        if isinstance(correlation, BYM2):
            areas = Areas(correlation.area, correlation.neighbours)
        needs_positions = not isinstance(correlation, BYM2 | Independent)
        located = has_positions(data, coords)
        if needs_positions and not located:
            _refuse_field_without_positions(data)
        if located and areas and areas.column and coords is None and isinstance(data, xr.Dataset):
            # Numbered areas by years are two dimensions, but they are no map.
            located = areas.column not in find_coords(data, None)
        return replace(self, areas=areas, located=located)

    def to_dict(self) -> dict[str, Any]:
        """Plain values, for storage."""
        graph = self.areas and self.areas.graph
        stored = graph and graph.to_dict(polygons=True)
        areas = self.areas and {"column": self.areas.column, "graph": stored}
        return vars(self) | {"areas": areas}

    @classmethod
    def from_dict(cls, values: dict[str, Any]) -> "Roles":
        if areas := values.get("areas"):
            values = values | {"areas": Areas(areas["column"], Graph.from_dict(areas["graph"]))}
        return cls(**values)

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.trials, self.offset, *self.layers) if name is not None]

    @property
    def layers(self) -> list[str]:
        """The columns that, beside the coordinates, say on which map a row lies, and where."""
        area = self.areas.column if self.areas else None
        return [name for name in (self.groups, self.time, area) if name is not None]


def _refuse_field_without_positions(data: Data) -> None:
    """Say how to name the coordinates, and which models need none."""
    table = data if isinstance(data, xr.Dataset | xr.DataArray) else as_pandas(data)
    try:
        as_dataset(table, None)
    except DataError as error:
        raise DataError(
            f"{error} A model with no field needs no coordinates: give correlation="
            f"qb.Independent(), or --family independent on the command line."
        ) from None
