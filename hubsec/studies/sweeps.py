"""Runs one computation again and again, with values of a case changed."""

import itertools
from collections import defaultdict
from collections.abc import Callable, Sequence
from typing import Annotated, Any, TypeVar

import pandas as pd
from pydantic import Field

from hubsec.cases import is_built_in, load_case
from hubsec.errors import InputError, choose, located
from hubsec.studies.study import Study
from hubsec.studies.work import Task, Work
from hubsec.support import Tables
from hubsec.system.case import Case
from hubsec.system.definition import Definition


def _by_connection(case: Case, path: Sequence[str], value: Any) -> tuple[Sequence[str], Any]:
    """A path may address a connection's two directions as if they were generators."""
    keys = {
        (0, "capacity_mw"): "import_mw",
        (0, "cost_per_mwh"): "import_price_per_mwh",
        (0, "availability"): "availability",
        (1, "min_mw"): "export_mw",
        (1, "cost_per_mwh"): "export_price_per_mwh",
    }
    for each in case.connections if len(path) > 2 and path[0] == "generators" else ():
        if path[1] in each.units and (key := keys.get((each.units.index(path[1]), path[2]))):
            return [
                "connections",
                each.name,
                key,
                *path[3:],
            ], -value if key == "export_mw" else value
    return path, value


def changed(part: Any, path: Sequence[str], value: Any) -> Any:
    """`part` with the value at a path replaced. Lists are entered by name, by index or by "*"."""
    if not path:
        return None if value == "none" else value
    if isinstance(part, Case):
        path, value = _by_connection(part, path, value)
    key, *rest = path
    if isinstance(part, Definition):
        choose("key", key, dict(part))
        return part.replace(**{key: changed(getattr(part, key), rest, value)})
    if isinstance(part, dict):
        choose("key", key, part if rest else [key])
        return part | {key: changed(part.get(key), rest, value)}
    if not isinstance(part, tuple):
        raise InputError(f'there is no table or list in which to find "{key}"')
    places = {str(k): k for k in range(len(part))}
    places |= {each.name: k for k, each in enumerate(part) if hasattr(each, "name")}
    choose("entry", key, [*places, "*"])
    chosen = places.values() if key == "*" else [places[key]]
    return tuple(changed(each, rest, value) if k in chosen else each for k, each in enumerate(part))


class Sweep(Definition):
    """Runs every combination of some values.

    The keys of `set` and `vary` are paths into the case, such as "planning.outages.0.hours". A list
    is entered by name, by index or by *, and the value "none" clears a key.

    Parameters
    ----------
    table : str
        The name of the table that gets its rows.
    case : str, optional
        In place of the study's.
    set : dict, optional
        Values for all its runs.
    vary : dict of list, optional
        The values to combine.
    """

    table: Annotated[str, Field(pattern=r"^[a-z0-9_]+$")]
    case: str | None = None
    set: dict[str, Any] = Field(default_factory=dict)
    vary: dict[str, Annotated[tuple[Any, ...], Field(min_length=1)]] = Field(default_factory=dict)


S = TypeVar("S", bound=Sweep)


class SweptStudy(Study):
    """A study of sweeps over one case.

    Parameters
    ----------
    case : str
        A built-in name or a file.
    seeds : list of int, optional
        Just one.
    set : dict, optional
        Changes to the case for all sweeps.
    """

    case: str
    seeds: tuple[Annotated[int, Field(strict=True, ge=0)]] = (0,)
    set: dict[str, Any] = Field(default_factory=dict)

    def swept(self, work: Work, sweeps: Sequence[S], task: Callable[[Case, S], Task]) -> Tables:
        """Gather each task's "rows" under its sweep's table, and other tables under their names."""
        tasks, labels = [], []
        for sweep in sweeps:
            named = sweep.case or self.case
            base = load_case(named if is_built_in(named) else work.source.parent / named)
            for values in itertools.product(*sweep.vary.values()):
                case, varied = base, dict(zip(sweep.vary, values, strict=True))
                for path, value in (self.set | sweep.set | varied).items():
                    with located(f"{work.source}: {sweep.table}: {path}"):
                        case = changed(case, path.split("."), value)
                tasks.append(task(case, sweep))
                plain = {k: v if isinstance(v, int | float) else str(v) for k, v in varied.items()}
                labels.append((sweep.table, plain))
        tables: dict[str, list[dict[Any, Any]]] = defaultdict(list)
        for (name, varied), found in zip(labels, work.run(tasks, "Sweeping"), strict=True):
            for key, table in found.items():
                rows = [varied | row for row in table.to_dict("records")]
                tables[name if key == "rows" else f"{name}_{key}"] += rows
        return {name: pd.DataFrame(rows) for name, rows in tables.items()}
