"""MATPOWER case files as hubsec grids."""

import math
from collections import Counter
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.files import read_text
from hubsec.formats.matlab import Script
from hubsec.support import Floats
from hubsec.system.grid import BASE_MW

DcModel: TypeAlias = Literal["matpower", "powermodels"]

_ISOLATED = 4
_LEAST_COLUMNS = {"bus": 5, "gen": 10, "branch": 11, "gencost": 4}
_USED_COLUMNS = {"bus": [0, 1, 2, 4], "gen": [0, 7, 9], "branch": [0, 1, 2, 3, 8, 9, 10]}
_UNSUPPORTED = {
    "dcline": "DC links",
    "storage": "storage units",
    "switch": "switches",
    "A": "extra constraints",
    "N": "extra costs",
    "if": "interface limits",
    "reserves": "reserve zones",
}


def read_grid(
    path: Path, dc_model: DcModel, demand_profile: str | None = None
) -> dict[str, list[dict[str, Any]]]:
    """Return what is in service as the case's `buses`, `lines`, `generators` and `demands`.

    "matpower" takes a line's reactance as x times its tap and keeps its shift. "powermodels"
    takes (r^2 + x^2) / x and ignores both. Call this inside `files.reading`.
    """
    fields = Script(read_text(path)).run()
    if str(fields.get("version", "2")).removesuffix(".0") != "2":
        raise InputError(f"is MATPOWER format version {fields['version']}; only 2 is read")
    for name, what in _UNSUPPORTED.items():
        if np.size(fields.get(name, [])):
            raise InputError(f"mpc.{name} holds {what}, which hubsec does not read")
    base = fields.get("baseMVA")
    if not isinstance(base, np.ndarray) or base.size != 1 or not 0 < base.item() < math.inf:
        raise InputError("mpc.baseMVA is missing or is not a positive number")
    bus, gen, branch, gencost = (_matrix(fields, name) for name in _LEAST_COLUMNS)
    if len(gencost) not in (len(gen), 2 * len(gen)):
        raise InputError(f"mpc.gencost has {len(gencost)} rows, but mpc.gen has {len(gen)}")
    _check_numbers(bus, gen, branch)
    live = {number for number, kind in bus[:, :2] if kind != _ISOLATED}
    circuits: Counter[str] = Counter()
    lines = []
    for index, row in enumerate(branch, start=1):
        ends = f"{row[0]:.0f}-{row[1]:.0f}"
        circuits[ends] += 1
        if row[10] > 0 and {row[0], row[1]} <= live:
            name = ends if circuits[ends] == 1 else f"{ends}#{circuits[ends]}"
            lines.append({"name": name} | _line(index, row, base.item(), dc_model))
    buses = [_bus(row, demand_profile) for row in bus if row[0] in live]
    # A shunt draws its conductance at nominal voltage, and does not follow a demand profile.
    shunts = [
        {"name": f"{row[0]:.0f}.shunt", "bus": f"{row[0]:.0f}", "rate": row[4]}
        for row in bus.tolist()
        if row[4] and row[0] in live
    ]
    generators = [
        _generator(index, row, cost)
        for index, (row, cost) in enumerate(zip(gen, gencost, strict=False), start=1)
        if row[7] > 0 and row[0] in live
    ]
    return {"buses": buses, "lines": lines, "generators": generators, "demands": shunts}


def _matrix(fields: dict[str, Any], name: str) -> Floats:
    matrix, least = fields.get(name), _LEAST_COLUMNS[name]
    if not isinstance(matrix, np.ndarray):
        raise InputError(f"mpc.{name} is missing")
    if not matrix.size:
        return np.zeros((0, least))
    if matrix.shape[1] < least:
        raise InputError(f"mpc.{name} has {matrix.shape[1]} columns, but needs at least {least}")
    for row, column in np.argwhere(~np.isfinite(matrix)):
        if column in _USED_COLUMNS.get(name, range(4)):
            raise InputError(f"mpc.{name} row {row + 1}, column {column + 1} is not a number")
    return matrix


def _check_numbers(bus: Floats, gen: Floats, branch: Floats) -> None:
    known: set[float] = set()
    for index, number in enumerate(bus[:, 0], start=1):
        if number in known or number % 1:
            raise InputError(f"mpc.bus row {index}: number {number:g} is repeated or not whole")
        known.add(number)
    for name, ends in (("gen", gen[:, :1]), ("branch", branch[:, :2])):
        for (index, _), number in np.ndenumerate(ends):
            if number not in known:
                raise InputError(f"mpc.{name} row {index + 1}: there is no bus {number:g}")


def _bus(row: Floats, profile: str | None) -> dict[str, Any]:
    bus: dict[str, Any] = {"name": f"{row[0]:.0f}"}
    if demand := float(row[2]):
        bus["demand_mw"] = {"profile": profile, "scale": demand} if profile else demand
    return bus


def _line(index: int, row: Floats, base_mva: float, dc_model: DcModel) -> dict[str, Any]:
    start, end, r, x, _, rating, _, _, tap, shift = row[:10].tolist()
    if dc_model == "matpower":
        reactance = x * (tap or 1.0)
    elif r and not x:
        raise InputError(
            f"mpc.branch row {index} has no reactance, so it carries nothing under the "
            "powermodels convention; use the matpower one, or take it out of service"
        )
    else:
        reactance, shift = (x + r * r / x if x else 0.0), 0.0
    line = {
        "from_bus": f"{start:.0f}",
        "to_bus": f"{end:.0f}",
        "reactance_pu": reactance * BASE_MW / base_mva,
        "shift_deg": shift,
    }
    if rating and rating != math.inf:
        line["rating_mw"] = rating
    low, high = row[11:13].tolist() if len(row) > 12 else (0.0, 0.0)
    if low or high:  # both zero means no limit, as does a full turn
        line |= {} if low <= -360 else {"min_angle_deg": low}
        line |= {} if high >= 360 else {"max_angle_deg": high}
    return line


def _generator(index: int, row: Floats, cost: Floats) -> dict[str, Any]:
    generator = {
        "name": f"gen-{index}",
        "bus": f"{row[0]:.0f}",
        "capacity_mw": min(float(row[8]), 1e9),
        "min_mw": float(row[9]),
        "cost_per_mwh": 0.0,
    }
    model, count = cost[0], int(cost[3])
    size = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= size <= len(cost) - 4:
        raise InputError(
            f"mpc.gencost row {index}: model {model:g} with {count} terms does not fit the row"
        )
    terms = cost[4 : 4 + size]
    if model == 1:
        return generator | {"cost_curve": terms.reshape(-1, 2).tolist()}
    if terms[:-3].any():
        raise InputError(f"mpc.gencost row {index}: costs above quadratic are not supported")
    square, linear, constant = np.append(np.zeros(3), terms)[-3:].tolist()
    return generator | {"cost_per_mw2h": square, "cost_per_mwh": linear, "cost_per_h": constant}
