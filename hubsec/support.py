"""Type names, seeding, name patterns and progress reporting, shared by every layer."""

import re
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from itertools import compress
from typing import TYPE_CHECKING, Any, TypeAlias, TypeVar

import numpy as np
from numpy.typing import NDArray

from hubsec.errors import InputError, suggest

if TYPE_CHECKING:
    import pandas as pd

Tables: TypeAlias = dict[str, "pd.DataFrame"]
Floats: TypeAlias = NDArray[np.floating[Any]]
Ints: TypeAlias = NDArray[np.integer[Any]]
Bools: TypeAlias = NDArray[np.bool_]
Tracker: TypeAlias = Callable[[Sequence[Any], str], Iterable[Any]]
Memory: TypeAlias = dict[str, Any]
"""What a run remembers between samples: arrays only, so that it can be copied and stored."""
T = TypeVar("T")

HOUR_S = 3600.0
DAY_S = 86400.0

# Control characters, and the marks that reverse the direction of text.
_UNPRINTABLE = re.compile("[\x00-\x08\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")

_tracker: ContextVar[Tracker | None] = ContextVar("tracker", default=None)


def generator(seed: int, purpose: str, index: int = 0) -> np.random.Generator:
    """Return a random stream that is independent of those for any other purpose or index.

    This keeps training, calibration and test data disjoint under one user seed.
    """
    if seed < 0:
        raise InputError(f"seed is {seed}, but must be at least 0")
    key = (zlib.crc32(purpose.encode()), index)
    return np.random.default_rng(np.random.SeedSequence(seed, spawn_key=key))


def matching(patterns: Iterable[str], names: Sequence[str], what: str = "meter") -> Bools:
    """Mark the names that fit any pattern, in which * stands for any text."""
    found = np.zeros(len(names), dtype=bool)
    for pattern in patterns:
        fits = re.compile(".*".join(map(re.escape, re.split(r"\*+", pattern))), re.IGNORECASE)
        hits = np.array([fits.fullmatch(name) is not None for name in names])
        if not hits.any():
            raise InputError(f'no {what} is named "{pattern}"; {suggest(pattern, names)}')
        found |= hits
    return found


def matched(patterns: Iterable[str], names: Sequence[str], what: str = "device") -> list[str]:
    """The names that fit any pattern, in their own order."""
    return list(compress(names, matching(patterns, names, what)))


def printable(text: str) -> str:
    """Spell out control characters, other than tab and newline, as in Python: \\x1b."""
    return _UNPRINTABLE.sub(lambda found: repr(found[0])[1:-1], text)


def track(items: Sequence[T], label: str) -> Iterable[T]:
    """Iterate over long work, under a progress bar if the caller has set one up."""
    tracker = _tracker.get()
    return items if tracker is None else tracker(items, label)


@contextmanager
def tracking(tracker: Tracker | None) -> Iterator[None]:
    """Send all `track` loops inside the block through `tracker`."""
    token = _tracker.set(tracker)
    try:
        yield
    finally:
        _tracker.reset(token)


def copied(memory: Memory) -> Memory:
    """A memory that goes on by itself."""
    return {k: copied(v) if isinstance(v, dict) else v.copy() for k, v in memory.items()}


def rewind(memory: Memory, saved: Memory) -> None:
    """Put a copy's arrays back. The dicts stay the same objects, as several may share them."""
    for key in memory.keys() - saved.keys():
        del memory[key]
    for key, value in saved.items():
        if isinstance(value, dict):
            rewind(memory[key], value)
        else:
            memory[key] = value
