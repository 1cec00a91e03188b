"""Sizes or hardens a site again and again, with values of its case changed."""

import itertools
from collections import defaultdict
from collections.abc import Sequence
from functools import partial
from typing import Annotated, Any

import pandas as pd
from pydantic import Field

from hubsec.cases import is_built_in, load_case
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError, InputError, choose, located
from hubsec.planning.harden import harden
from hubsec.planning.size import size
from hubsec.studies.study import Study
from hubsec.studies.work import Tables, Task, Work, fingerprint
from hubsec.system.case import Case
from hubsec.system.definition import Definition

_FIGURES = ("investment", "annual_cost", "baseline_cost", "saving_share", "shed_kwh", "shed_cost")


def changed(part: Any, path: Sequence[str], value: Any) -> Any:
    """`part` with the value at a path replaced. Lists are entered by name, by index or by "*"."""
    if not path:
        return None if value == "none" else value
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
    """Runs every combination of `vary`, with `set` applied, into rows of `table`."""

    table: Annotated[str, Field(pattern=r"^[a-z0-9_]+$")]
    harden: bool = False
    set: dict[str, Any] = Field(default_factory=dict)
    vary: dict[str, Annotated[tuple[Any, ...], Field(min_length=1)]] = Field(default_factory=dict)


def _plan(case: Case, solver: Solver, hardened: bool) -> Tables:
    try:
        if hardened:
            result = harden(case, solver=solver, workers=1)
            rounds = result.rounds()
            return {"rows": rounds.assign(cheapest=rounds["iteration"] == result.best_iteration)}
        found = size(case, solver=solver).summary()
    except InfeasibleError:
        return {"rows": pd.DataFrame([{"status": "infeasible"}])}
    figures = {key: found[key] for key in _FIGURES}
    share = {"renewable_share": found["metrics"]["renewable_share"]}
    return {"rows": pd.DataFrame([found["capacities"] | figures | share])}


class PlanningStudy(Study):
    """`set` changes the case for all sweeps."""

    case: str
    set: dict[str, Any] = Field(default_factory=dict)
    gap: Annotated[float, Field(ge=0, le=1)] = 1e-4
    sweeps: Annotated[tuple[Sweep, ...], Field(min_length=1)]

    def run(self, work: Work) -> Tables:
        base = load_case(self.case if is_built_in(self.case) else work.source.parent / self.case)
        tasks, labels, solver = [], [], Solver(gap=self.gap)
        for sweep in self.sweeps:
            for values in itertools.product(*sweep.vary.values()):
                case, varied = base, dict(zip(sweep.vary, values, strict=True))
                for path, value in (self.set | sweep.set | varied).items():
                    with located(f"{work.source}: {sweep.table}: {path}"):
                        case = changed(case, path.split("."), value)
                key = fingerprint(case, solver, sweep.harden)
                tasks.append(Task(key, partial(_plan, case, solver, sweep.harden)))
                plain = {k: v if isinstance(v, int | float) else str(v) for k, v in varied.items()}
                labels.append((sweep.table, plain))
        tables: dict[str, list[dict[Any, Any]]] = defaultdict(list)
        for (name, varied), found in zip(labels, work.run(tasks, "Planning"), strict=True):
            tables[name] += [varied | row for row in found["rows"].to_dict("records")]
        return {name: pd.DataFrame(rows) for name, rows in tables.items()}
