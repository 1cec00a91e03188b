"""Says in the case's own terms why no schedule exists."""

from collections.abc import Iterator, Sequence
from itertools import groupby

import numpy as np

from hubsec.dispatch.equations import Numbers
from hubsec.errors import some
from hubsec.optimize.conflict import Conflict, find_conflict
from hubsec.support import Floats
from hubsec.system.network import Network

# Lighter rows give way first, so that the conflict shows where users think of it.
_WEIGHTS = {"balance": 1.0, "final level": 0.5, "reserve": 0.5, "downward reserve": 0.5}
_RIGID = 1e4
_BOUNDS = {  # what a variable's lower and upper bound stand for
    "flow": ("minimum output", "available capacity"),
    "charge": (None, "charge limit"),
    "discharge": (None, "discharge limit"),
    "level": ("minimum level", "capacity"),
    "reserve": (None, "ramp limit on reserve"),
    "backflow": (None, "rating"),
    "pressure": ("lowest pressure", "highest pressure"),
    "on": ("on/off state", "on/off state"),
}
_IMPLIED = (
    "peak",
    "balance",
    "voltage law",
    "stored amount",
    "switching",
    "segment",
    "part-load",
    "cost",
)
_MOST = 8


def diagnose(scenarios: Sequence[tuple[Numbers, Network]], shared: Numbers | None = None) -> str:
    """Name the places, hours and limits in conflict in the first scenario that has any.

    `shared` holds limits that span the scenarios, such as a budget.
    """
    program = scenarios[0][0].program
    weights = np.full(len(program.row_lower), _RIGID)
    for numbers, _ in scenarios:
        for (_, name), rows in numbers.rows.items():
            weights[rows] = _WEIGHTS.get(name, _RIGID)
    heading = f"{scenarios[0][1].name} is infeasible"
    if conflict := find_conflict(program, weights):
        for numbers, network in scenarios:
            if broken := list(_broken(numbers, network, conflict)):
                limits = [*_shared_limits(shared, conflict), *_limits(numbers, network, conflict)]
                return "\n".join([f"{heading}:", *_listed(broken), *_limits_section(limits)])
    return f"{heading}: {some(_crossed(*scenarios[0])) or 'its limits are at odds by a hair'}"


def _shared_limits(shared: Numbers | None, conflict: Conflict) -> list[str]:
    if shared is None:
        return []
    rows = [key for key, at in shared.rows.items() if conflict.row_pressure[at].any()]
    full = [key for key, at in shared.columns.items() if (conflict.column_pressure[at] < 0).any()]
    named = [f'{name} of "{part}"' for part, name in rows]
    return named + [f'largest {name} of "{part}"' for part, name in full]


def _limits_section(limits: list[str]) -> list[str]:
    if not limits:
        return ["Nothing in the case can make up the difference."]
    return ["These limits are in the way:", *_listed(limits)]


def _listed(lines: list[str]) -> list[str]:
    rest = [f"  and {len(lines) - _MOST} more"] if len(lines) > _MOST else []
    return [f"  {line}" for line in lines[:_MOST]] + rest


def _crossed(numbers: Numbers, network: Network) -> Iterator[str]:
    for (part, name), at in numbers.columns.items():
        if (crossed := numbers.program.lower[at] > numbers.program.upper[at]).any():
            yield f'the limits on the {name} of "{part}" cross {_when(network, crossed * 1.0)}'


def _broken(numbers: Numbers, network: Network, conflict: Conflict) -> Iterator[str]:
    for (part, name), rows in numbers.rows.items():
        violation = conflict.violation[rows]
        if name == "balance":
            node = network.node(part)
            for sign, verb, key in ((1, "lacks", "unserved"), (-1, "has to shed", "spill")):
                if (amount := np.maximum(sign * violation, 0.0)).any():
                    unpriced = getattr(node, f"{key}_cost") is None
                    yield (
                        f'bus "{part}" {verb} up to {amount.max():.4g} {node.unit} of '
                        f"{node.carrier} {_when(network, amount)}"
                        + (f" ({node.carrier} has no {key}_cost)" if unpriced else "")
                    )
        elif violation.any():
            owner = part if name.endswith("reserve") else f'"{part}"'
            missed = np.abs(violation).max()
            yield f"{owner} misses its {name} by {missed:.4g} {_when(network, violation)}"


def _limits(numbers: Numbers, network: Network, conflict: Conflict) -> Iterator[str]:
    """Name each bound that stands in the way, with its value and its hours."""
    program = numbers.program
    lines = {line.name: line for line in network.lines}
    for (part, name), columns in numbers.columns.items():
        line = lines.get(part) if name == "flow" else None
        words = line.limits[1] if line else _BOUNDS.get(name, (None, None))
        for word, sign, bound in zip(words, (1, -1), (program.lower, program.upper), strict=True):
            pressure = np.maximum(sign * conflict.column_pressure[columns], 0.0)
            if name == "flow" and sign == 1 and not line:
                pressure = pressure * (bound[columns] != 0)  # that flows run forward is no limit
            if word and pressure.any():
                value, owner = abs(bound[columns][pressure > 0][0]), f'"{part}"'
                size = {"on": "", "pressure": f" ({value**0.5:.4g} bar)"}.get(
                    name, f" ({value:.4g})"
                )
                if line:
                    size = f" ({value:.4g} {network.node(line.start).unit})"
                    owner = f"{'line' if line.electric else 'pipe'} {owner}"
                yield f"{word} of {owner}{size} {_when(network, pressure)}"
    for (part, name), rows in numbers.rows.items():
        pressure = conflict.row_pressure[rows] * (conflict.violation[rows] == 0)
        if pressure.any() and not name.startswith(_IMPLIED):
            yield f'{name} of "{part}" {_when(network, pressure)}'


def _when(network: Network, marks: Floats) -> str:
    """Describe the steps whose mark is not zero, as hours since the start and as clock time."""
    steps = np.flatnonzero(marks) + network.steps - len(marks)
    runs = [[s for _, s in run] for _, run in groupby(enumerate(steps), lambda p: p[1] - p[0])]
    spans = [f"{r[0] * network.step_h:g}-{(r[-1] + 1) * network.step_h:g}" for r in runs]
    return f"in hours {some(spans, 4)} (from {network.time[steps[0]]:%Y-%m-%d %H:%M})"
