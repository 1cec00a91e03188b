"""The errors and the warning that hubsec raises on purpose."""

import difflib
import importlib
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from typing import Any


class HubsecError(Exception):
    """Root of every hubsec error. Its message is written for the user.

    Examples
    --------
    >>> try:
    ...     hubsec.load_case("smart-iland")
    ... except hubsec.HubsecError as error:
    ...     print(error)
    smart-iland: no such file or built-in case; did you mean "smart-island"?
    """


class InputError(HubsecError, ValueError):
    """A file, value or name that cannot be used. Commands exit with 2.

    Examples
    --------
    >>> hubsec.Solver(gap=2)
    Traceback (most recent call last):
    hubsec.errors.InputError: gap is 2, but must be at most 1
    """


class SolveError(HubsecError):
    """An optimisation that gave no usable answer. Commands exit with 3.

    Examples
    --------
    >>> issubclass(hubsec.InfeasibleError, hubsec.SolveError)
    True
    """


class InfeasibleError(SolveError):
    """No schedule meets all the limits. The message names those that are in the way.

    Examples
    --------
    >>> diesel = hubsec.Generator(name="diesel", bus="site", capacity_mw=3, cost_per_mwh=250)
    >>> case = hubsec.Case(buses=[{"name": "site", "demand_mw": 4}], generators=[diesel])
    >>> hubsec.solve_dispatch(case)
    Traceback (most recent call last):
    hubsec.errors.InfeasibleError: case is infeasible:
      bus "site" lacks up to 1 MW of electricity in hours ...
    """


class HubsecWarning(UserWarning):
    """The work went on, but the user should know something about it.

    Examples
    --------
    >>> import warnings
    >>> with warnings.catch_warnings(action="error", category=hubsec.HubsecWarning):
    ...     plan = hubsec.solve_dispatch("single-hub")  # any doubt would now stop the program
    """


def suggest(name: str, known: Iterable[str]) -> str:
    """Return the likeliest meant name as a question, or else list the choices."""
    choices = list(known)
    if close := difflib.get_close_matches(name, choices, n=1):
        return f'did you mean "{close[0]}"?'
    return f"choose from {some(choices, 12)}" if choices else "there are none"


def some(names: Iterable[str], most: int = 5) -> str:
    """Join the first few names, and count the rest."""
    listed = list(names)
    rest = f" and {len(listed) - most} more" if len(listed) > most else ""
    return ", ".join(listed[:most]) + rest


def counted(number: int, noun: str) -> str:
    """Such as "1 row" or "1,200 rows"."""
    return f"{number:,} {noun}" if number == 1 else f"{number:,} {noun}s"


@contextmanager
def located(place: object) -> Iterator[None]:
    """Put `place` in front of any `InputError` raised inside, unless it is there already."""
    try:
        yield
    except InputError as error:
        if not place or str(error).startswith(f"{place}:"):
            raise
        raise InputError(f"{place}: {error}") from None


def need(module: str, extra: str) -> Any:
    """Import a module that belongs to an extra, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError:
        command = f'pip install "hubsec[{extra}]"'
        raise InputError(f'this needs the extra "{extra}": run {command}') from None


def choose(what: str, name: str, known: Iterable[str]) -> None:
    """Refuse a name that is not among the `known` ones."""
    if name not in (choices := list(known)):
        raise InputError(f'unknown {what} "{name}"; {suggest(str(name), choices)}')
