"""The arguments of a fit that say how its data are read."""

from dataclasses import dataclass
from typing import Any

from qlbayes.errors import DataError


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

    def __post_init__(self) -> None:
        for role in ("trials", "offset", "groups", "time"):
            if not isinstance(getattr(self, role), str | None):
                raise DataError(f"{role}= takes the name of a column. Add the values to the data.")

    @property
    def columns(self) -> list[str]:
        return [name for name in (self.trials, self.offset, *self.layers) if name is not None]

    @property
    def layers(self) -> list[str]:
        """The columns that can make several maps of one Dataset."""
        return [name for name in (self.groups, self.time) if name is not None]
