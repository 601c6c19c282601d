"""Compiling loops with Numba."""

from collections.abc import Callable
from typing import Any

import numba


def compiled(**options: Any) -> Callable[[Callable[..., Any]], Any]:
    """`numba.njit` with these options, cached on disk wherever a folder can be written.

    With no such folder, each process compiles the loop again.
    """

    def decorate(function: Callable[..., Any]) -> Any:
        try:
            return numba.njit(cache=True, **options)(function)
        except RuntimeError:  # Numba found no folder for its cache
            return numba.njit(**options)(function)

    return decorate


# For a loop that only fills the arrays it is given. Without Numba's reference counting (`_nrt`) it
# compiles in half the time. Sums may be reordered, but NaN and infinity keep their meaning.
IN_PLACE = {
    "fastmath": {"reassoc", "contract", "arcp"},
    "error_model": "numpy",
    "nogil": True,
    "no_cfunc_wrapper": True,
    "_nrt": False,
}
in_place = compiled(**IN_PLACE)
# For such a loop that only other loops call. It is cached as a part of them.
inner = numba.njit(no_cpython_wrapper=True, **IN_PLACE)
