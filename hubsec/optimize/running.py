"""Runs HiGHS so that Ctrl-C stops it at once, and never passes for a finished solve.

Python handles a signal only while its main thread runs Python. So a solve that may be long gets
a thread of its own, and the main thread waits for it.
"""

import threading
from collections.abc import Collection
from typing import Any

from highspy import Highs, HighsModelStatus

from hubsec.errors import InfeasibleError, SolveError

THREAD_NAME = "hubsec solver"
_QUICK_NONZEROS = 50_000  # a linear program below this is over within a moment
_STOPPING_S = 0.5
_INFEASIBLE = (HighsModelStatus.kInfeasible, HighsModelStatus.kUnboundedOrInfeasible)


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


def run_with_retry(
    highs: Highs,
    trusted: Collection[HighsModelStatus],
    *,
    mixed: bool = False,
    presolve: bool = False,
) -> HighsModelStatus:
    """Solve, and again from scratch unless it ends in a `trusted` way. Raise if that fails too.

    A stale basis can defeat the simplex. With `presolve`, the second try switches that on.
    """
    status = run_highs(highs, mixed=mixed)
    if status not in trusted:
        highs.clearSolver()
        if presolve:
            highs.setOptionValue("presolve", "on")
        status = run_highs(highs, mixed=mixed)
    if status not in trusted or status in _INFEASIBLE:
        raise failure(highs)
    return status


def failure(highs: Highs) -> SolveError:
    """The error for a solve that has ended with no answer."""
    if (status := highs.getModelStatus()) in _INFEASIBLE:
        return InfeasibleError("no solution meets all the limits")
    return SolveError(f"the solver stopped: {highs.modelStatusToString(status).lower()}")


def _run_aside(highs: Highs, polls: Any) -> None:
    """Solve in a thread, which is asked to stop if this one is interrupted."""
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
