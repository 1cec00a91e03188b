"""Hands messages from a network thread to the watcher, without ever making that thread wait."""

import time
from collections import deque
from typing import Generic, TypeVar

from hubsec.monitoring.live.feeds import POLL_S

T = TypeVar("T")

MOST_MESSAGES = 50_000
_MOST_BYTES = 2**26
_BATCHES = (20, 200, 5000)  # the least, first and largest number of messages in one
_BATCH_S = 1.0  # what a batch should take at most, so that trouble is reported in time
_LULL_S = 0.005


class Inbox(Generic[T]):
    """A queue of bounded memory. One thread may put, and one may take."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[T, int, float]] = deque()
        self._bytes_put = self._bytes_taken = 0
        self._most, self._taken_at, self._was_full = _BATCHES[1], time.monotonic(), False

    def has_room(self, size: int) -> bool:
        held = self._bytes_put - self._bytes_taken
        return len(self._waiting) < MOST_MESSAGES and held + size <= _MOST_BYTES

    def put(self, item: T, size: int = 0) -> None:
        self._bytes_put += size
        self._waiting.append((item, size, time.monotonic()))

    @property
    def lag_s(self) -> float:
        """How long the oldest message has been waiting."""
        return time.monotonic() - self._waiting[0][2] if self._waiting else 0.0

    def take(self) -> list[T]:
        """Wait a moment for messages, and for as long as they keep coming."""
        started = time.monotonic()
        if started - self._taken_at > _BATCH_S:
            self._most = max(self._most // 2, _BATCHES[0])
        elif self._was_full:
            self._most = min(self._most * 2, _BATCHES[2])
        while (count := len(self._waiting)) < self._most and time.monotonic() < started + POLL_S:
            time.sleep(_LULL_S if count else 4 * _LULL_S)
            if len(self._waiting) == count > 0:
                break
        taken = [self._waiting.popleft() for _ in range(min(len(self._waiting), self._most))]
        self._bytes_taken += sum(size for _, size, _ in taken)
        self._taken_at, self._was_full = time.monotonic(), len(taken) == self._most
        return [item for item, _, _ in taken]
