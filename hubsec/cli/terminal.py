"""Results on standard output; progress, warnings and errors on standard error."""

import logging
import sys
import time
import warnings
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any

from rich import box
from rich.console import Console
from rich.progress import Progress, TimeElapsedColumn
from rich.table import Column, Table
from rich.text import Text
from threadpoolctl import threadpool_limits

from hubsec.errors import HubsecWarning
from hubsec.formats.files import to_json
from hubsec.support import tracking

_LOG_EVERY_S = 10.0


def harmless(text: object) -> str:
    """Spell out control characters, so that a name in a file cannot steer the terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def complain(text: str) -> None:
    print(harmless(text), file=sys.stderr, flush=True)


def say(text: str = "") -> None:
    print(harmless(text), flush=True)


def say_json(data: Any) -> None:
    print(to_json(data), flush=True)


def say_figures(figures: Mapping[str, Any]) -> None:
    from hubsec.report.cells import shown

    width = max(map(len, figures))
    for name, value in figures.items():
        say(f"{name:<{width}}  {shown(value)}")


def say_table(frame: Any, index: str | None = None) -> None:
    """Print a pandas table, with its index as a first column of that name if one is given."""
    from hubsec.report.cells import cells

    found = cells(frame.rename_axis(index).reset_index() if index else frame, intervals=False)
    pairs = zip(found.names, found.text, strict=True)
    columns = [
        Column(Text(harmless(n)), justify="left" if text else "right", overflow="fold")
        for n, text in pairs
    ]
    table = Table(*columns, box=box.SIMPLE_HEAD, pad_edge=False, show_edge=False)
    for row in found.rows:
        table.add_row(*(Text(harmless(cell)) for cell in row))
    say()
    Console(width=None if sys.stdout.isatty() else 200).print(table)


class _Bars:
    """Progress bars in a terminal, and a line now and then elsewhere."""

    def __init__(self) -> None:
        console = Console(stderr=True)
        columns = (*Progress.get_default_columns(), TimeElapsedColumn())
        self.progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
        self._drawn, self._last = console.is_terminal, time.monotonic()

    def __call__(self, items: Sequence[Any], label: str) -> Iterator[Any]:
        progress, label = self.progress, harmless(label).replace("[", "(")
        task = progress.add_task(label, total=len(items))
        if self._drawn:
            progress.start()
        try:
            for done, item in enumerate(items):
                if not self._drawn and time.monotonic() - self._last > _LOG_EVERY_S:
                    self._last = time.monotonic()
                    complain(f"{label}: {done:,} of {len(items):,}")
                progress.update(task, completed=done)
                yield item
        finally:
            progress.remove_task(task)
            if self._drawn and not progress.tasks:
                progress.stop()

    def close(self) -> None:
        if self._drawn:
            self.progress.stop()


class _Log(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        complain(("warning: " if record.levelno > logging.INFO else "") + record.getMessage())


@contextmanager
def reporting() -> Iterator[None]:
    """Show progress, warnings and log lines while a command runs."""
    bars, log, handler = _Bars(), logging.getLogger("hubsec"), _Log()
    log.setLevel(logging.INFO)
    log.addHandler(handler)
    for stream in (sys.stdout, sys.stderr):
        getattr(stream, "reconfigure", lambda **_: None)(errors="backslashreplace")
    said: set[str] = set()

    def warn(message: Warning | str, *_: Any, **__: Any) -> None:
        if str(message) not in said:
            said.add(str(message))
            complain(f"warning: {message}")

    try:
        with warnings.catch_warnings(), tracking(bars), threadpool_limits(1):
            warnings.simplefilter("always", HubsecWarning)
            warnings.showwarning = warn
            yield
    finally:
        bars.close()
        log.removeHandler(handler)
