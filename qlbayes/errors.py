"""The errors and the warning that users catch, and checks of plain arguments."""

import difflib
import inspect
import secrets
import warnings
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from importlib import import_module
from numbers import Integral, Real
from types import FrameType, ModuleType


class DataError(ValueError):
    """The input is wrong or ambiguous. The message names the cause and the remedy."""


class FitError(RuntimeError):
    """No trustworthy answer could be computed."""


class FitWarning(UserWarning):
    """There is an answer, with a caveat."""


_SILENCED = ContextVar("silenced", default=False)


@contextmanager
def silenced() -> Iterator[None]:
    """Turn `warn` off in this thread alone; Python's own filters are shared by all threads."""
    token = _SILENCED.set(True)
    try:
        yield
    finally:
        _SILENCED.reset(token)


def warn(message: str) -> None:
    """Issue a `FitWarning` that points at the user's line, however deep the call."""
    if _SILENCED.get():
        return
    frame: FrameType | None = inspect.currentframe()
    depth = 1
    while frame and frame.f_globals.get("__name__", "").startswith(("qlbayes.", "contextlib")):
        frame = frame.f_back
        depth += 1
    warnings.warn(message, FitWarning, stacklevel=depth)


def unknown(what: str, name: object, valid: Iterable[object]) -> DataError:
    """An error for a name that is not among `valid`, with a suggestion."""
    names = [str(item) for item in valid]
    by_case = {item.casefold(): item for item in names}
    close = difflib.get_close_matches(str(name).casefold(), by_case, n=1)
    hint = f" Did you mean {by_case[close[0]]!r}?" if close else ""
    listed = ", ".join(names[:30]) + (", ..." if len(names) > 30 else "")
    return DataError(f"There is no {what} {name!r}.{hint} Choose from: {listed}.")


def check_choice(what: str, name: object, valid: Iterable[str]) -> None:
    """Refuse a name that is not among `valid`."""
    if name not in (names := list(valid)):
        raise unknown(what, name, names)


def check_level(level: float) -> None:
    """Refuse an interval level outside (0, 1)."""
    if not (isinstance(level, Real) and 0 < level < 1):
        raise DataError(f"level must lie between 0 and 1, such as 0.95; got {level!r}.")


def check_count(name: str, value: object, least: int = 1) -> None:
    """Refuse anything but a whole number of at least `least`."""
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise DataError(f"{name} must be a whole number of at least {least}; got {value!r}.")


def as_seed(seed: int | None) -> int:
    """The seed to use and record: a fresh one if none was given."""
    if seed is None:
        return secrets.randbits(32)
    check_count("seed", seed, 0)
    return int(seed)


def need(module: str, extra: str, purpose: str) -> ModuleType:
    """Import an optional library, or say what to install."""
    try:
        return import_module(module)
    except ImportError as error:
        raise DataError(
            f"{purpose} needs {module}. Run `pip install {module}`, "
            f"or install qlbayes with its [{extra}] extra."
        ) from error
