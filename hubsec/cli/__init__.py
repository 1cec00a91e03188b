"""The command line: argument parsing and printing, nothing else.

Each command imports what it needs when it runs, so that help appears at once.
"""

import os
import signal
import sys
from contextlib import suppress
from typing import Annotated, Any

import typer

import hubsec
from hubsec.cli import datasets, detecting, grid, operating, planning, studying, training
from hubsec.cli.terminal import complain, reporting
from hubsec.errors import HubsecError, SolveError

app = typer.Typer(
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
    """Dispatch energy hubs, attack their meters, and train detectors that catch it."""


app.command()(studying.demo)
app.add_typer(operating.cases, name="cases")
for _command in (
    *(operating.dispatch, grid.power_flow, operating.simulate, grid.estimate),
    *(detecting.inspect, training.train, detecting.detect, detecting.watch),
    *(training.accept, training.update),
    *(studying.evaluate, datasets.dataset, datasets.score, studying.defend, studying.audit),
    *(planning.size, planning.harden, planning.share, planning.expand, studying.run),
):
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
