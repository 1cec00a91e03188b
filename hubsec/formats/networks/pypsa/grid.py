"""PyPSA's lines and transformers."""

import math
from dataclasses import replace

from hubsec.errors import InputError, suggest
from hubsec.formats.networks.branches import PiSection, magnetising
from hubsec.formats.networks.pypsa.model import Component, PypsaNetwork
from hubsec.formats.networks.pypsa.standard_types import STANDARD_TYPES
from hubsec.formats.networks.rows import Entry, Row, refuse
from hubsec.system.grid import BASE_MW


def line_entry(model: PypsaNetwork, row: Component, *, rated: bool) -> Entry:
    """A line or transformer as one of a case's lines."""
    branch = _line(model, row) if row.table == "lines" else _transformer(model, row)
    if branch.start == branch.end:
        raise InputError(f'both ends are at bus "{branch.end}"')
    if not rated:
        return branch.entry()
    nameplate = _type(model, row) if row.table == "transformers" else None
    size = nameplate.number("s_nom") if nameplate else 0.0
    size = row.size("s_nom") if row.flag("s_nom_extendable") or not nameplate else size
    if not (rating := size * row.constant("s_max_pu", 1.0)):
        # PyPSA keeps such a branch in its loops, so it holds the angle across it.
        held = dict.fromkeys(("min_angle_deg", "max_angle_deg"), branch.shift_deg)
        return branch.entry() | held
    entry = replace(branch, rating_mw=rating).entry()
    angle = row.optional("v_ang_max")
    if angle is not None and math.isfinite(angle) and _alternating(row):
        entry |= {"min_angle_deg": -angle, "max_angle_deg": angle}
    return entry


def _alternating(row: Component) -> bool:
    return row.bus("bus0").text("carrier", "AC") == "AC"


def _divides_flow(row: Component, impedance: complex) -> float:
    """PyPSA takes any carrier but "AC" for direct current, which divides by resistance."""
    return impedance.imag if _alternating(row) else impedance.real


def _type(model: PypsaNetwork, row: Component) -> Row | None:
    """The standard type whose data replace the row's own. Files hold only their user's types."""
    if not (name := row.text("type")):
        return None
    table = f"{row.kind}_types"
    own, standard = model.tables.get(table, {}), STANDARD_TYPES[table]
    if name in own:
        return own[name]
    if name not in standard:
        raise InputError(f'there is no type "{name}"; {suggest(name, [*own, *standard])}')
    return Row(table, f'type "{name}"', name, standard[name])


def _own_values(row: Component) -> tuple[complex, complex]:
    r, x, g, b = (row.number(key, 0.0) for key in "rxgb")
    return complex(r, x), complex(g, b)


def _line(model: PypsaNetwork, row: Component) -> PiSection:
    start, end = row.bus("bus0"), row.bus("bus1")
    ohms, siemens = _own_values(row)
    if kind := _type(model, row):
        length, parallel = row.number("length", 0.0), row.positive("num_parallel", 1.0)
        with kind.reading():
            r, x, nanofarads = (kind.number(f"{key}_per_length", 0.0) for key in "rxc")
            charging = 2e-9 * math.pi * kind.number("f_nom", 50.0) * nanofarads
        ohms = complex(r, x) * length / parallel
        siemens = complex(siemens.real, charging * length * parallel)
    with start.reading():
        base_ohm = start.positive("v_nom", 1.0) ** 2 / BASE_MW
    branch = PiSection(row.name, start.name, end.name, ohms / base_ohm, siemens * base_ohm)
    return replace(branch, dc_reactance=_divides_flow(row, branch.impedance))


def _transformer(model: PypsaNetwork, row: Component) -> PiSection:
    if row.number("phase_shift_min", 0.0) < row.number("phase_shift_max", 0.0):
        refuse("a phase_shift that is optimised")
    if kind := _type(model, row):
        parallel, position = row.positive("num_parallel", 1.0), row.number("tap_position", 0.0)
        with kind.reading():
            size, total, real = (kind.positive("s_nom"), kind.number("vsc"), kind.number("vscr", 0))
            if abs(real) > total:
                kind.wrong("vscr", "must be at most vsc")
            impedance = complex(real, math.sqrt(total**2 - real**2)) / 100 / parallel
            loss, current = kind.number("pfe", 0.0) / 1000 / size, kind.number("i0", 0.0) / 100
            shunt = magnetising(loss, current) * parallel
            steps = position - kind.number("tap_neutral", 0.0)
            tap = 1 + steps * kind.number("tap_step", 0.0) / 100
            side, shift = kind.number("tap_side", 0.0), kind.number("phase_shift", 0.0)
    else:
        size, (impedance, shunt) = row.positive("s_nom", 0.0), _own_values(row)
        tap, side = row.positive("tap_ratio", 1.0), row.number("tap_side", 0.0)
        shift = row.constant("phase_shift", 0.0)
    impedance, shunt = impedance * BASE_MW / size, shunt * size / BASE_MW
    branch = PiSection(
        *(row.name, row.bus("bus0").name, row.bus("bus1").name, impedance, shunt, tap, shift),
        dc_reactance=_divides_flow(row, impedance) * tap,
    )
    if row.text("model", "t") == "t":
        branch = branch.from_t_model()
    if side == 1:  # move the tap to the start, and refer the rest through it
        impedance, shunt = branch.impedance * tap**2, branch.shunt / tap**2
        branch = replace(branch, tap=1 / tap, impedance=impedance, shunt=shunt)
    return branch
