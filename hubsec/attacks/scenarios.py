"""Attacks by name: the paper's scenarios, and each kind of the test bed."""

from typing import Any

from hubsec.attacks.attack import KINDS, VARIANTS, Attack
from hubsec.errors import InputError, choose
from hubsec.support import HOUR_S
from hubsec.system.meters import Meters

SCENARIOS = ("electric", "heat", "water", "heat-water", "bursts")  # the paper's
# The hour in which each of the paper's scenarios begins, and for how many it lasts.
_HOURS = {"electric": (13, 1), "heat": (10, 8), "water": (10, 8), "heat-water": (10, 8)}
_SHARE = 0.5  # assumed: the paper shows the size only in figures
QUIET = "heat-water-quiet"
_QUIETLY = {"share": 0.1, "ramp_s": 1800.0}
_HOURS[QUIET] = _HOURS["heat-water"]


def _demands(meters: Meters, carrier: str) -> tuple[str, ...]:
    listed = zip(meters.names, meters.kinds, meters.carriers, strict=True)
    found = [name for name, kind, own in listed if kind == "demand" and own == carrier]
    if not found:
        raise InputError(f"this attack needs a metered {carrier} demand, and the case has none")
    return tuple([name for name in found if name.endswith("_demand")] or found)  # hubs' first


def _largest_demand(meters: Meters) -> str:
    """The open demand meter of the largest full scale: an electric one, if there is any."""
    found = [
        k for k, kind in enumerate(meters.kinds) if kind == "demand" and not meters.protected[k]
    ]
    if not found:
        raise InputError("this attack needs a metered demand that is not protected")
    return meters.names[
        max(found, key=lambda k: (meters.carriers[k] == "electricity", meters.floor[k]))
    ]


def usual_attack(meters: Meters) -> str:
    """The name of "heat-water", or of the attack most like it that these meters allow."""
    demands = [k for k, kind in enumerate(meters.kinds) if kind == "demand"]
    if {"heat", "water"} <= {meters.carriers[k] for k in demands}:
        return "heat-water"
    return "bias" if meters.protected[demands].all() else "largest-demand"


def comes_too_late(name: str, length_s: float) -> bool:
    """Whether this is one of the paper's scenarios, and begins after a run of this length."""
    return name in _HOURS and _HOURS[name][0] * HOUR_S >= length_s


def middle_of(span_s: tuple[float, float]) -> dict[str, float]:
    """The onset and duration of an attack from 10/24 to 18/24 of a span."""
    begin, length = span_s[0], span_s[1] - span_s[0]
    return {"onset_s": begin + length * 10 / 24, "duration_s": length * 8 / 24}


def named_attack(
    name: str, meters: Meters, span_s: tuple[float, float], /, **changes: Any
) -> Attack:
    """Return the attack of this name, for a run between the times of `span_s`.

    The paper's scenarios raise demand readings by half, unless a strength is among the
    `changes`: "electric" on all hubs in hour 13, "heat" on the first hub and "water" on the last
    in hours 10-18. "bursts" is its bias at 80-100 s and 125-147 s. "heat-water-quiet" raises the
    two readings of "heat-water" by a tenth, over half an hour. A kind of the test bed runs from
    10/24 to 18/24 of the span, as does "largest-demand", which raises that one reading.
    """
    choose("attack", name, (*SCENARIOS, QUIET, "largest-demand", *KINDS, *VARIANTS))
    begin = span_s[0]
    given = {key: value for key, value in changes.items() if value not in (None, ())}
    keys: dict[str, Any]
    if name in KINDS or name in VARIANTS:
        keys = {"kind": name, **middle_of(span_s)}
        keys |= VARIANTS.get(name, {})
    elif name == "bursts":
        shared = {k: v for k, v in given.items() if k in ("strength", "meters", "carrier")}
        second = Attack.parse({"kind": "bias", "onset_s": 45, "duration_s": 22} | shared)
        keys = {"kind": "bias", "onset_s": begin + 80, "duration_s": 20, "plus": (second,)}
    else:
        hit: tuple[str, ...]
        if name == "largest-demand":
            hit = (_largest_demand(meters),)
        elif name == "electric":
            hit = _demands(meters, "electricity")
        else:
            carriers = name.removesuffix("-quiet").split("-")
            hit = tuple(_demands(meters, c)[0 if c == "heat" else -1] for c in carriers)
        keys = {"kind": "scaling", "meters": hit, "sign": 1, **middle_of(span_s)}
        if name in _HOURS:
            keys |= {"onset_s": _HOURS[name][0] * HOUR_S, "duration_s": _HOURS[name][1] * HOUR_S}
        keys |= _QUIETLY if name == QUIET else {"share": _SHARE}
        if "strength" in given:
            del keys["share"]
    attack = Attack.parse(keys | {"name": name} | given)
    if not begin <= attack.onset_s < span_s[1]:
        raise InputError(
            f'the attack "{name}" begins at {attack.onset_s / HOUR_S:.4g} h, outside the run from '
            f"{begin / HOUR_S:g} h to {span_s[1] / HOUR_S:g} h; set --onset-s"
        )
    return attack
