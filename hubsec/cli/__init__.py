"""The command line: argument parsing and printing, nothing else.

Each command imports what it needs when it runs, so that help appears at once.
"""

import atexit
import gc
import os
import signal
import sys
from collections.abc import Callable
from contextlib import suppress
from itertools import chain
from typing import Annotated, Any

import typer
from typer.core import TyperGroup

import hubsec
from hubsec.cli import datasets, detecting, grid, operating, planning, studying, training
from hubsec.cli.terminal import complain, reporting
from hubsec.errors import HubsecError, SolveError

_PURPOSES: dict[str, tuple[Callable[..., None], ...]] = {
    "Run a system": (operating.dispatch, grid.power_flow, operating.simulate),
    "Compare detectors, attacks and defences": (
        studying.evaluate,
        studying.defend,
        studying.audit,
        datasets.dataset,
        datasets.score,
        studying.run,
    ),
    "Monitor your own plant": (
        detecting.inspect,
        training.train,
        detecting.detect,
        detecting.watch,
        grid.estimate,
        training.accept,
        training.update,
    ),
    "Plan for resilience": (planning.size, planning.harden, planning.share, planning.expand),
}
GROUPS = {"Start here": ["demo", "cases"]} | {
    purpose: [command.__name__.replace("_", "-") for command in commands]
    for purpose, commands in _PURPOSES.items()
}
"""The commands' names, by what they are for."""


class _ByPurpose(TyperGroup):
    """Lists the commands in groups, each with the whole first line of its help."""

    def format_commands(self, ctx: Any, formatter: Any) -> None:
        width = max(map(len, self.commands))
        for purpose, names in GROUPS.items():
            summaries = [(self.commands[name].help or "").partition("\n")[0] for name in names]
            with formatter.section(purpose):
                formatter.write_dl(
                    list(zip((n.ljust(width) for n in names), summaries, strict=True))
                )


app = typer.Typer(
    cls=_ByPurpose,
    add_completion=False,
    no_args_is_help=True,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)


def _version(wanted: bool) -> None:
    if wanted:
        print(f"hubsec {hubsec.__version__}")
        raise typer.Exit


@app.callback()
def _root(
    version: Annotated[
        bool, typer.Option("--version", callback=_version, is_eager=True, help="Print the version.")
    ] = False,
) -> None:
    """False data injection on energy hubs and grids: attack, detect, defend and plan."""


app.command()(studying.demo)
app.add_typer(operating.cases, name="cases")
for _command in chain(*_PURPOSES.values()):
    app.command()(_command)


def _terminated(*_: Any) -> None:
    raise KeyboardInterrupt  # unwinding removes half-written files


def _stop_interrupted() -> None:
    complain("interrupted")
    running = sys.modules.get("hubsec.optimize.running")
    if running and running.still_solving():  # Python cannot shut down in order around it
        sys.stdout.flush()
        os._exit(130)
    sys.exit(130)


def main() -> None:
    """Exit with 0 when done, 2 on bad input, and 3 if a case is infeasible or not solved."""
    # The matrices here are small: more threads only get in each other's way.
    for name in ("OPENBLAS_NUM_THREADS", "OMP_NUM_THREADS", "MKL_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    # When workers are stopped early, a helper process frees their locks, and need not say so.
    filters = [*os.environ.get("PYTHONWARNINGS", "").split(","), "ignore:resource_tracker"]
    os.environ["PYTHONWARNINGS"] = ",".join(dict.fromkeys(filter(None, filters)))
    signal.signal(signal.SIGTERM, _terminated)
    # Else Python's last collections walk all that the libraries hold, for a quarter of a second.
    atexit.register(gc.freeze)
    try:
        with reporting():
            app(prog_name="hubsec")
    except HubsecError as error:
        complain(f"error: {error}")
        sys.exit(3 if isinstance(error, SolveError) else 2)
    except MemoryError:
        complain("error: out of memory; try a shorter horizon or fewer trials")
        sys.exit(2)
    except OSError as error:
        place = f"{error.filename}: " if error.filename else ""
        complain(f"error: {place}{(error.strerror or str(error)).lower()}")
        # What standard output still holds would fail again as Python exits.
        with suppress(OSError, ValueError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        sys.exit(2)
    except KeyboardInterrupt:
        _stop_interrupted()
    except SystemExit as stop:
        if stop.code == 130:
            _stop_interrupted()
        raise
