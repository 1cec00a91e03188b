"""Transformers with two and three windings, from their nameplate data."""

import cmath
import math
from dataclasses import replace
from typing import NamedTuple

from hubsec.errors import InputError
from hubsec.formats.networks.branches import PiSection, magnetising
from hubsec.formats.networks.pandapower.file import Element
from hubsec.formats.networks.rows import refuse
from hubsec.system.grid import BASE_MW

SIDES = ("hv", "mv", "lv")


class Terminal(NamedTuple):
    """A bus of the case, with its nominal voltage."""

    bus: str
    kv: float


def two_windings(row: Element, high: Terminal, low: Terminal, *, t_model: bool) -> PiSection:
    _refuse_characteristics(row)
    for key in ("leakage_resistance_ratio_hv", "leakage_reactance_ratio_hv"):
        if t_model and row.number(key, 0.5) != 0.5 and _no_load(row, 1.0):
            refuse(f"a {key} other than 0.5")
    rated = {side: complex(row.positive(f"vn_{side}_kv")) for side in ("hv", "lv")}
    for changer in ("tap", "tap2"):
        if (side := row.text(f"{changer}_side")) in rated:
            rated[side] *= _tap_ratio(row, changer)
    size, parallel = row.positive("sn_mva"), row.positive("parallel", 1.0)
    impedance = _short_circuit(row, "") * BASE_MW / size / parallel
    branch = PiSection(row.name, high.bus, low.bus, impedance, _no_load(row, size) * parallel)
    branch = replace(
        branch,
        shift_deg=row.number("shift_degree", 0.0),
        rating_mw=rating(row, size * parallel * row.number("df", 1.0)),
    )
    return _between(branch, rated["hv"] / high.kv, rated["lv"] / low.kv, t_model=t_model)


def three_windings(
    row: Element, ends: dict[str, Terminal], star: Terminal, *, t_model: bool
) -> list[PiSection]:
    """One branch from the high-voltage bus to the `star` point, and two from there."""
    _refuse_characteristics(row)
    if (loss_side := row.text("loss_side", "hv").lower()) not in SIDES:
        refuse(f'the loss_side "{loss_side}"')
    size = {side: row.positive(f"sn_{side}_mva") for side in SIDES}
    # vk_hv is measured between hv and mv, vk_mv between mv and lv, and vk_lv between lv and hv,
    # each at the smaller rating of the two.
    pairs = {
        (one, other): _short_circuit(row, f"_{one}") * BASE_MW / min(size[one], size[other])
        for one, other in zip(SIDES, ("mv", "lv", "hv"), strict=True)
    }
    branches = []
    for side, end in ends.items():
        impedance = sum(z if side in pair else -z for pair, z in pairs.items()) / 2
        outer = complex(row.positive(f"vn_{side}_kv") / end.kv)
        inner = complex(row.positive("vn_hv_kv") / star.kv)
        if row.text("tap_side") == side and (ratio := _tap_ratio(row, "tap")) != 1:
            if not row.flag("tap_at_star_point"):
                outer *= ratio
            elif row.optional("tap_step_degree") is None or _changer_type(row, "tap") == "Ideal":
                raise InputError(
                    "tap_at_star_point needs tap_step_percent and tap_step_degree, even if that "
                    "is 0; without them, versions of pandapower differ on what the tap does"
                )
            else:
                inner /= ratio
        shunt = _no_load(row, size[side]) if side == loss_side else 0j
        branch = PiSection(f"{row.name}.{side}", end.bus, star.bus, impedance, shunt)
        branch = replace(branch, rating_mw=rating(row, size[side]))
        if side == "hv":
            branches.append(_between(branch, outer, inner, t_model=t_model))
        else:
            shift = row.number(f"shift_{side}_degree", 0.0)
            branch = replace(branch, start=star.bus, end=end.bus, shift_deg=shift)
            branches.append(_between(branch, inner, outer, t_model=t_model))
    return branches


def rating(row: Element, full_mva: float) -> float:
    """As in pandapower's optimal power flow, only a `max_loading_percent` sets a limit."""
    limit = (row.optional("max_loading_percent") or 0.0) / 100 * full_mva
    return limit if limit > 0 else math.inf


def _between(branch: PiSection, high: complex, low: complex, *, t_model: bool) -> PiSection:
    """Place a branch between windings whose voltages are `high` and `low` times their buses'."""
    referred = abs(low) ** 2  # the impedance is on the low-voltage side
    branch = replace(
        branch,
        impedance=branch.impedance * referred,
        shunt=branch.shunt / referred,
        tap=abs(high / low),
        shift_deg=branch.shift_deg + math.degrees(cmath.phase(high / low)),
    )
    return branch.from_t_model() if t_model else branch


def _short_circuit(row: Element, winding: str) -> complex:
    """The impedance, per unit of the transformer's own rating."""
    total, real = row.number(f"vk{winding}_percent"), row.number(f"vkr{winding}_percent")
    if abs(real) > abs(total):
        raise InputError(f"vkr{winding}_percent is {real:g}, above vk{winding}_percent {total:g}")
    return complex(real, math.copysign(math.sqrt(total**2 - real**2), total)) / 100


def _no_load(row: Element, size_mva: float) -> complex:
    loss_mw, current = row.number("pfe_kw", 0.0) / 1000, row.number("i0_percent", 0.0) / 100
    return magnetising(loss_mw / BASE_MW, current * size_mva / BASE_MW)


def _changer_type(row: Element, changer: str) -> str:
    if "tap_changer_type" in row.values:
        return row.text(f"{changer}_changer_type")
    return "Ideal" if row.flag(f"{changer}_phase_shifter") else "Ratio"  # before version 3


def _tap_ratio(row: Element, changer: str) -> complex:
    """The factor by which a tap changer multiplies its winding's voltage."""
    position, neutral = row.optional(f"{changer}_pos"), row.optional(f"{changer}_neutral")
    kind = _changer_type(row, changer)
    if position is None or neutral is None or kind in ("", "None", "nan"):
        return 1
    steps = row.number(f"{changer}_pos") - row.number(f"{changer}_neutral")
    share = steps * row.number(f"{changer}_step_percent", 0.0) / 100
    angle = math.radians(row.number(f"{changer}_step_degree", 0.0))
    if kind in ("Ratio", "Symmetrical"):
        return 1 + cmath.rect(share, angle)
    if kind != "Ideal":
        refuse(f'the {changer}_changer_type "{kind}"')
    if (share and angle) or abs(share) > 2:
        raise InputError(
            f"an ideal phase shifter takes {changer}_step_degree, or else a {changer}_step_percent "
            "that adds up to 200 at most"
        )
    return cmath.rect(1.0, steps * angle if angle else 2 * math.asin(share / 2))


def _refuse_characteristics(row: Element) -> None:
    for key in ("tap_dependency_table", "tap_dependent_impedance"):
        if row.flag(key):
            refuse(key, "enter the values of the present tap position instead")
