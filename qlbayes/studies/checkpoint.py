"""A folder that keeps each finished replicate, so that a study can resume.

``settings.json`` holds the format and what the results depend on. ``results.jsonl`` has one
line for each replicate; a line cut short by a crash is skipped, and its replicate run again.
"""

import functools
import hashlib
import inspect
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from qlbayes import storage
from qlbayes.errors import DataError
from qlbayes.spatial import correlation

FORMAT = 1


class Checkpoint:
    def __init__(self, folder: storage.PathLike) -> None:
        self._folder = Path(folder).expanduser()
        self._results, self._path = self._folder / "results.jsonl", self._folder / "settings.json"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            started = self._path.exists() or self._results.exists()
            self.settings = dict(json.loads(self._path.read_text())) if started else {}
        except (OSError, ValueError, TypeError) as error:
            raise DataError(
                f"Cannot use {folder} as a checkpoint ({error}). Choose another."
            ) from None

    def resume(self, settings: dict[str, Any]) -> dict[tuple[int, int], Any]:
        """The results so far, by scenario and replicate."""
        settings = {"format": FORMAT} | {name: plain(value) for name, value in settings.items()}
        settings = json.loads(json.dumps(settings))
        if not self.settings:
            storage.write_atomically(self._path, json.dumps(settings, indent=1).encode())
        elif changed := [
            name for name, value in settings.items() if self.settings.get(name) != value
        ]:
            raise DataError(
                f"The checkpoint in {self._folder} is from different settings "
                f"({', '.join(changed)}). Restore them, or choose a new folder."
            )
        self._results.touch()
        text, found = self._results.read_text(errors="replace"), {}
        for line in text.splitlines():
            try:
                scenario, replicate, result = json.loads(line)
            except ValueError:
                continue
            found[scenario, replicate] = result
        if text and not text.endswith("\n"):
            self._append("\n")
        return found

    def add(self, key: tuple[int, int], result: Any) -> None:
        self._append(json.dumps([*key, result]) + "\n")

    def _append(self, text: str) -> None:
        with self._results.open("a") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())


def plain(value: Any) -> Any:
    """A description of a setting that is the same in every session, and changes if it does."""
    if isinstance(value, dict):
        return {str(key): plain(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [plain(item) for item in value]
    if isinstance(value, xr.DataArray):
        return plain([value.values, *(c.values for c in value.coords.values())])
    if isinstance(value, np.ndarray):
        text = (
            value.astype(np.float32).tobytes()
            if value.dtype.kind in "biuf"
            else str(value.tolist()).encode()
        )
        return f"{value.shape} {hashlib.sha256(text).hexdigest()[:16]}"
    if isinstance(value, correlation.Correlation):
        return plain(correlation.to_dict(value))
    if isinstance(value, functools.partial):
        return plain([value.func, value.args, value.keywords])
    if inspect.isfunction(value):
        return _function(value)
    if hasattr(value, "to_pymc"):
        from qlbayes.bayes.distributions import to_dict

        return to_dict(value)
    if isinstance(value, np.generic):
        return value.item()
    return value if isinstance(value, str | int | float | None) else type(value).__qualname__


def _function(function: Any) -> list[Any]:
    """Its code, its defaults, and the fixed values that it closes over."""

    def code(item: Any) -> Any:
        if not inspect.iscode(item):
            return sorted(map(repr, item)) if isinstance(item, frozenset) else repr(item)
        return [item.co_code.hex(), item.co_names, [code(constant) for constant in item.co_consts]]

    fixed = str | int | float | tuple | np.ndarray | correlation.Correlation
    closed = inspect.getclosurevars(function).nonlocals
    return [
        hashlib.sha256(repr(code(function.__code__)).encode()).hexdigest()[:16],
        plain([function.__defaults__, function.__kwdefaults__]),
        plain({name: item for name, item in closed.items() if isinstance(item, fixed)}),
    ]
