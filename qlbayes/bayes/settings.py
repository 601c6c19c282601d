"""By which method and how long to sample, and what to keep."""

from dataclasses import dataclass

import numpy as np

from qlbayes.errors import DataError, check_choice, check_count

METHODS = ("nuts", "ep", "pymc")


@dataclass(frozen=True)
class Settings:
    draws: int
    tune: int
    chains: int
    seed: int
    target_accept: float
    field_draws: int
    method: str = "nuts"

    def __post_init__(self) -> None:
        check_choice("method", self.method, METHODS)
        for name, least in [("draws", 10), ("tune", 10), ("chains", 1), ("seed", 0)]:
            check_count(name, getattr(self, name), least)
        check_count("field_draws", self.field_draws, 10)
        if not 0 < self.target_accept < 1:
            raise DataError(f"target_accept must lie between 0 and 1; got {self.target_accept!r}.")

    @property
    def in_words(self) -> str:
        if self.method == "ep":
            count = self.chains * self.draws
            return f"Approximate, by expectation propagation (EP): {count:,} independent draws"
        sampler = "NUTS" if self.method == "nuts" else "PyMC's NUTS"
        return f"{sampler}: {self.chains} chains of {self.draws:,} draws"

    @property
    def kept(self) -> np.ndarray:
        """The draws of each chain whose field is stored."""
        count = min(self.draws, -(-self.field_draws // self.chains))
        return np.arange(count) * self.draws // count
