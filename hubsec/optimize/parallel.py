"""Runs independent tasks on this machine's cores or on a Dask cluster."""

import signal
import sys
import threading
from collections.abc import Callable, Hashable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from typing import Any, Generic, TypeVar

from threadpoolctl import threadpool_limits

from hubsec.errors import InputError, need
from hubsec.support import track, tracking

T = TypeVar("T")
R = TypeVar("R")

GLOBAL_GENERATORS = threading.RLock()
"""Held while work seeds or draws from the global generators of Python, NumPy or torch.

A Dask worker runs its tasks in threads of one process, which share those generators.
"""


_last_opened = threading.local()  # a cluster's threads must not share a model


@dataclass(frozen=True)
class Shipped(Generic[R]):
    """Something on its way to a worker, which builds it once for all its tasks.

    Compiled models and simulated plants are slow to build and cannot be sent. Each thread keeps
    the last that each function has built, and knows it again by its `key`.
    """

    key: Hashable
    build: Callable[..., R] = field(compare=False)
    arguments: tuple[Any, ...] = field(compare=False)

    def open(self) -> R:
        kept = vars(_last_opened).setdefault("by_function", {})
        if self.build not in kept or kept[self.build][0] != self.key:
            kept[self.build] = self.key, self.build(*self.arguments)
        return kept[self.build][1]


@contextmanager
def _interrupts_held() -> Iterator[None]:
    """Processes started inside never see Ctrl-C, so that only their parent reports it."""
    if sys.platform == "win32":
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)


class _OneThread:
    """Holds the numerical libraries to one thread for as long as any task runs in this process.

    Their limit is the process's, so a task that ends must not lift it for those that go on.
    """

    def __init__(self) -> None:
        self._lock, self._running = threading.Lock(), 0
        self._limits = ExitStack()

    def __enter__(self) -> None:
        with self._lock:
            # Each task sets it anew: OpenMP keeps a limit for each thread, and a library may have
            # been loaded since.
            limits = threadpool_limits(1)
            if not self._running:
                self._limits.enter_context(limits)
            self._running += 1

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._running -= 1
            if not self._running:
                self._limits.close()


_ONE_THREAD = _OneThread()


def _alone(task: Callable[[T], R], index: int, item: T) -> tuple[int, R]:
    # One thread for each task: several would compete, and change the order of rounding.
    with _ONE_THREAD, tracking(None):
        return index, task(item)


@dataclass(frozen=True)
class Workers:
    """`count` local processes (all cores by default), or the Dask cluster at `scheduler`."""

    count: int | None = None
    scheduler: str | None = None

    def __post_init__(self) -> None:
        if self.count is not None and self.count < 1:
            raise InputError(f"workers is {self.count}, but must be at least 1")

    def as_completed(
        self, task: Callable[[T], R], items: Sequence[T], label: str
    ) -> Iterator[tuple[int, R]]:
        """Yield each item's index and result as it becomes ready."""
        if items:
            results = self._cluster(task, items) if self.scheduler else self._local(task, items)
            for _, result in zip(track(items, label), results, strict=True):
                yield result

    def map(self, task: Callable[[T], R], items: Sequence[T], label: str) -> list[R]:
        """Return the results in the order of `items`."""
        results = dict(self.as_completed(task, items, label))
        return [results[index] for index in range(len(items))]

    def _local(self, task: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
        from joblib import Parallel, cpu_count, delayed

        pool = Parallel(min(self.count or cpu_count(), len(items)), return_as="generator_unordered")
        with _interrupts_held():
            results = pool(delayed(_alone)(task, *pair) for pair in enumerate(items))
        yield from results

    def _cluster(self, task: Callable[[T], R], items: Sequence[T]) -> Iterator[tuple[int, R]]:
        distributed = need("distributed", "cluster")
        try:
            client = distributed.Client(self.scheduler, timeout=15, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(f"no Dask scheduler answers at {self.scheduler}: {error}") from None
        with client:
            futures = [client.submit(_alone, task, *pair, pure=False) for pair in enumerate(items)]
            for future in distributed.as_completed(futures, loop=client.loop):
                yield future.result()
