"""Runs HiGHS so that Ctrl-C stops it at once, and never passes for a finished solve.

Python handles a signal only while its main thread runs Python. So a solve that may be long gets
a thread of its own, and the main thread waits for it.
"""

import threading
from typing import Any

from highspy import Highs, HighsModelStatus

from hubsec.errors import SolveError

THREAD_NAME = "hubsec solver"
_QUICK_NONZEROS = 50_000  # a linear program below this is over within a moment
_STOPPING_S = 0.5


def run_highs(highs: Highs, *, mixed: bool = False) -> HighsModelStatus:
    """Solve, and return how it ended. `mixed` says that there are integers."""
    quick = not mixed and highs.getNumNz() < _QUICK_NONZEROS
    if quick or threading.current_thread() is not threading.main_thread():
        highs.run()
    else:
        _run_aside(highs, highs.cbMipInterrupt if mixed else highs.cbSimplexInterrupt)
    if (status := highs.getModelStatus()) == HighsModelStatus.kInterrupt:
        raise SolveError("the solver was interrupted")
    return status


def _run_aside(highs: Highs, polls: Any) -> None:
    stop, done, failures = threading.Event(), threading.Event(), list[BaseException]()

    def poll(event: Any) -> None:
        event.interrupt(stop.is_set())

    def work() -> None:
        polls.subscribe(poll)
        try:
            highs.run()
        except Exception as error:  # such as running out of memory
            failures.append(error)
        finally:
            polls.unsubscribe(poll)
            done.set()

    try:  # a signal may come while the thread is still starting
        threading.Thread(target=work, name=THREAD_NAME, daemon=True).start()
        while not done.wait(0.2):  # Windows delivers no signal during an endless wait
            pass
    finally:
        stop.set()
        done.wait(_STOPPING_S)  # in some phases HiGHS does not ask; it then stops later
    if failures:
        raise failures[0]


def still_solving() -> bool:
    """Whether an interrupted solve has yet to notice."""
    return any(thread.name == THREAD_NAME for thread in threading.enumerate())
