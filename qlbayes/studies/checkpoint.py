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
HASH_DIGITS = 16  # of a SHA-256, which is plenty to notice a change


class Checkpoint:
    """A study's folder. `settings` are those that it was started with, if it was."""

    def __init__(self, folder: storage.PathLike) -> None:
        self._folder = Path(folder).expanduser()
        self._results = self._folder / "results.jsonl"
        self._settings = self._folder / "settings.json"
        try:
            self._folder.mkdir(parents=True, exist_ok=True)
            started = self._settings.exists() or self._results.exists()
            self.settings = dict(json.loads(self._settings.read_text())) if started else {}
        except (OSError, ValueError, TypeError) as error:
            raise DataError(
                f"Cannot use {folder} as a checkpoint ({error}). Choose another."
            ) from None

    def resume(self, settings: dict[str, Any]) -> dict[tuple[int, int], Any]:
        """The results so far, by scenario and replicate, if the settings are the same.

        A setting that is absent counts as None. So one that older checkpoints lack must be None
        wherever the study is as it would have been without it.
        """
        settings = json.loads(json.dumps(plain({"format": FORMAT} | settings)))
        if not self.settings:
            storage.write_atomically(self._settings, json.dumps(settings, indent=1).encode())
            self.settings = settings
        names = settings | self.settings
        changed = [name for name in names if self.settings.get(name) != settings.get(name)]
        if changed:
            raise DataError(
                f"The checkpoint in {self._folder} is from different settings "
                f"({', '.join(changed)}). Restore them, or choose a new folder."
            )
        self._results.touch()
        text = self._results.read_text(errors="replace")
        finished = {}
        for line in text.splitlines():
            try:
                scenario, replicate, result = json.loads(line)
            except ValueError:
                continue
            finished[scenario, replicate] = result
        if text and not text.endswith("\n"):
            self._append("\n")
        return finished

    def add(self, key: tuple[int, int], result: Any) -> None:
        """Keep the result of one scenario and replicate."""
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
        if value.dtype.kind in "biuf":  # in single precision, to forgive rounding
            return f"{value.shape} {_digest(value.astype(np.float32).tobytes())}"
        return f"{value.shape} {_digest(str(value.tolist()).encode())}"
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
        _digest(repr(code(function.__code__)).encode()),
        plain([function.__defaults__, function.__kwdefaults__]),
        plain({name: item for name, item in closed.items() if isinstance(item, fixed)}),
    ]


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()[:HASH_DIGITS]
