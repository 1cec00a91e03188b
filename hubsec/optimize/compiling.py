"""Compiles loops with numba, and keeps the machine code on disk wherever that is possible.

Numba keeps it beside the source, or else in the user's cache folder, or in NUMBA_CACHE_DIR, where
it outlasts an upgrade. Before reusing it, numba checks only the function's own file, and not the
helpers, constants and types that it takes from others. So each function is cached under a name that
holds a digest of all those files.
"""

import hashlib
import logging
import re
from collections.abc import Callable
from functools import cache
from pathlib import Path
from typing import Any, TypeVar

from numba import njit

F = TypeVar("F", bound=Callable[..., Any])

_PACKAGE = Path(__file__).parents[1]
_IMPORT = re.compile(rb"from hubsec\.([\w.]+) import (\([^)]*\)|.*)")


def compiled(**options: Any) -> Callable[[F], F]:
    """As `numba.njit(cache=True)`, which fails on import if it has nowhere to write."""

    def decorate(function: F) -> F:
        function.__qualname__ += f"_{_digest(function.__module__.removeprefix('hubsec.'))}"
        try:
            return njit(cache=True, **options)(function)
        except RuntimeError:
            _say_uncached()
            return njit(**options)(function)

    return decorate


@cache
def _digest(module: str) -> str:
    """Of a module of the package, and of all that it imports from there, however indirectly."""
    hashes, waiting = dict[str, bytes](), [module]
    while waiting:
        if (name := waiting.pop()) not in hashes:
            hashes[name], imported = _read(name)
            waiting += imported
    return hashlib.sha256(b"".join(sorted(hashes.values()))).hexdigest()[:12]


@cache
def _read(module: str) -> tuple[bytes, list[str]]:
    """The hash of a module's source, and the modules that it imports."""
    path = _PACKAGE.joinpath(*module.split("."))
    try:
        source = path.with_suffix(".py").read_bytes()
    except OSError:  # a package, whose own file holds nothing that is compiled
        return b"", []
    imported = []
    for origin, names in _IMPORT.findall(source):
        parent = origin.decode()
        if _PACKAGE.joinpath(*parent.split(".")).is_dir():
            imported += [f"{parent}.{name}" for name in re.findall(r"\w+", names.decode())]
        else:
            imported.append(parent)
    return hashlib.sha256(source).digest(), imported


@cache
def _say_uncached() -> None:
    logging.getLogger("hubsec").info(
        "no cache folder can be written, so each run compiles anew; NUMBA_CACHE_DIR can name one"
    )
