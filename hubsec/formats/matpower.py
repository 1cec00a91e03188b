"""MATPOWER case files as hubsec grids."""

import math
import warnings
from collections import Counter
from pathlib import Path
from typing import Any, Literal, TypeAlias

import numpy as np

from hubsec.errors import HubsecWarning, InputError
from hubsec.formats.files import read_text
from hubsec.formats.matlab import Script
from hubsec.support import Floats
from hubsec.system.grid import BASE_MW

DcModel: TypeAlias = Literal["matpower", "powermodels"]

_PV, _REFERENCE, _ISOLATED = 2, 3, 4  # bus types
_LEAST_COLUMNS = {"bus": 5, "gen": 10, "branch": 11, "gencost": 4}
_USED_COLUMNS = {
    "bus": [0, 1, 2, 3, 4, 5],
    "gen": [0, 1, 2, 7, 9],
    "branch": [0, 1, 2, 3, 4, 8, 9, 10],
}
_PRICE_BELOW, _PRICE_ABOVE = 30.0, 50.0  # per MWh either side of a set point, if there are no costs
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
    fields.setdefault("gencost", np.zeros(0))
    bus, gen, branch, gencost = (_matrix(fields, name) for name in _LEAST_COLUMNS)
    bus = np.pad(bus, ((0, 0), (0, max(9 - bus.shape[1], 0))))  # up to the voltage angle
    if len(gencost) not in (0, len(gen), 2 * len(gen)):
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
        | {"constant_impedance": True}
        for row in bus.tolist()
        if row[4] and row[0] in live
    ]
    running = [k for k, row in enumerate(gen) if row[7] > 0 and row[0] in live]
    bus_rows = {row[0]: row for row in bus}
    generators = [_generator(k + 1, gen[k], bus_rows[gen[k, 0]]) for k in running]
    if len(gencost):
        for k, generator in zip(running, generators, strict=True):
            generator |= _costs(k + 1, gencost[k])
    else:
        give_default_costs(generators, float(bus[:, 2].clip(0.0).sum()), path)
    return {"buses": buses, "lines": lines, "generators": generators, "demands": shunts}


def give_default_costs(generators: list[dict[str, Any]], load_mw: float, source: object) -> None:
    """Price the generators of a grid without costs, so that dispatch stays near the set points.

    A power flow puts no limit on its slack, so that can supply all of `load_mw`, or take a surplus.
    """
    scheduled = sum(each.get("setpoint_mw", 0.0) for each in generators if not each.get("slack"))
    for each in generators:
        setpoint = each.get("setpoint_mw", 0.0)
        reach = [setpoint, load_mw, load_mw - scheduled] if each.get("slack") else [setpoint]
        each["capacity_mw"] = max(each["capacity_mw"], *reach)
        each["min_mw"] = min(each.get("min_mw", 0.0), *reach)
        if each.get("slack"):  # it is the first to move
            each["cost_per_mwh"] = (_PRICE_BELOW + _PRICE_ABOVE) / 2
        else:
            cost = _PRICE_BELOW * setpoint
            points = [(-1.0, -_PRICE_BELOW), (0.0, 0.0), (1.0, _PRICE_ABOVE)]
            each["cost_per_mwh"] = 0.0
            each["cost_curve"] = [(setpoint + mw, cost + extra) for mw, extra in points]
    warnings.warn(
        f"{source}: has no costs, so each generator gets {_PRICE_BELOW:g} per MWh up to its set "
        f"point and {_PRICE_ABOVE:g} above it, and the slack {(_PRICE_BELOW + _PRICE_ABOVE) / 2:g}",
        HubsecWarning,
        stacklevel=2,
    )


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
    for key, demand in zip(("demand_mw", "demand_mvar"), row[2:4].tolist(), strict=True):
        if demand:
            bus[key] = {"profile": profile, "scale": demand} if profile else demand
    return bus | ({"shunt_mvar": float(row[5])} if row[5] else {})


def _line(index: int, row: Floats, base_mva: float, dc_model: DcModel) -> dict[str, Any]:
    """A row of mpc.branch, with its impedances moved to hubsec's base."""
    start, end, r, x, charging, rating, _, _, tap, true_shift = row[:10].tolist()
    if dc_model == "matpower":
        reactance, shift = x * (tap or 1.0), true_shift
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
    line |= {"resistance_pu": r * BASE_MW / base_mva} if r else {}
    line |= {"charging_pu": charging * base_mva / BASE_MW} if charging else {}
    line |= {"tap": tap} if tap not in (0, 1) else {}
    line |= {"ac_reactance_pu": x * BASE_MW / base_mva} if x != reactance else {}
    line |= {"ac_shift_deg": true_shift} if true_shift != shift else {}
    if rating and rating != math.inf:
        line["rating_mw"] = rating
    low, high = row[11:13].tolist() if len(row) > 12 else (0.0, 0.0)
    if low or high:  # both zero means no limit, as does a full turn
        line |= {} if low <= -360 else {"min_angle_deg": low}
        line |= {} if high >= 360 else {"max_angle_deg": high}
    return line


def _generator(index: int, row: Floats, bus: Floats) -> dict[str, Any]:
    """A row of mpc.gen. The type of its bus says whether it holds a voltage."""
    generator: dict[str, Any] = {
        "name": f"gen-{index}",
        "bus": f"{row[0]:.0f}",
        "capacity_mw": min(float(row[8]), 1e9),
        "min_mw": float(row[9]),
        "cost_per_mwh": 0.0,
        "setpoint_mw": float(row[1]),
    }
    if np.isfinite(row[3:5]).all():
        generator |= {"max_mvar": min(float(row[3]), 1e9), "min_mvar": max(float(row[4]), -1e9)}
    if bus[1] in (_PV, _REFERENCE):
        # Files that were made for DC studies often leave the voltage at 0.
        generator["voltage_pu"] = float(row[5]) if 0.5 <= row[5] <= 1.5 else 1.0
    else:
        generator["setpoint_mvar"] = float(row[2])
    if bus[1] == _REFERENCE:
        generator |= {"slack": True, "angle_deg": float(np.nan_to_num(bus[8]))}
    return generator


def _costs(index: int, cost: Floats) -> dict[str, Any]:
    model, count = cost[0], int(cost[3])
    size = count * (2 if model == 1 else 1)
    if model not in (1, 2) or not 0 <= size <= len(cost) - 4:
        raise InputError(
            f"mpc.gencost row {index}: model {model:g} with {count} terms does not fit the row"
        )
    terms = cost[4 : 4 + size]
    if model == 1:
        return {"cost_curve": terms.reshape(-1, 2).tolist()}
    if terms[:-3].any():
        raise InputError(f"mpc.gencost row {index}: costs above quadratic are not supported")
    square, linear, constant = np.append(np.zeros(3), terms)[-3:].tolist()
    return {"cost_per_mw2h": square, "cost_per_mwh": linear, "cost_per_h": constant}
