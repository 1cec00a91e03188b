"""Compiles loops with numba, and keeps the machine code on disk wherever that is possible.

Numba keeps it beside the source, or else in the user's cache folder, or in NUMBA_CACHE_DIR. It
checks only a function's own file before reusing it. So after changing a helper that is called from
another file, delete the callers' `__pycache__` folder.
"""

import logging
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])


def compiled(**options: Any) -> Callable[[F], F]:
    """As `numba.njit(cache=True)`, which fails on import if it has nowhere to write."""

    def decorate(function: F) -> F:
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            _say_uncached()
            return njit(**options)(function)

    return decorate


@cache
def _say_uncached() -> None:
    logging.getLogger("hubsec").info(
        "no cache folder can be written, so each run compiles anew; NUMBA_CACHE_DIR can name one"
    )
