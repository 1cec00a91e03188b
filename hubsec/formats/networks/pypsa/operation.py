"""The limits, ramps and on/off rules of PyPSA's generators and links."""

import math
from typing import NamedTuple

import numpy as np

from hubsec.errors import InputError
from hubsec.formats.networks.pypsa.model import Component, PypsaNetwork
from hubsec.formats.networks.rows import Entry, refuse
from hubsec.support import Floats


class OutputLimits(NamedTuple):
    """A case's unit runs up to `capacity` times `availability`.

    A positive `minimum` gives way to that, and a negative one is scaled by the availability too.
    """

    minimum: float
    capacity: float
    availability: Floats

    @classmethod
    def between(cls, low: Floats, high: Floats, *, committable: bool = False) -> "OutputLimits":
        """The limits that allow just the flows from `low` to `high`, step by step."""
        if low.min() < 0:
            minimum, capacity = float(low.min()), float(high[low.argmin()])
            share = low / minimum
            fits = share.min() >= 0 and np.allclose(high, capacity * share, rtol=1e-9, atol=1e-9)
        else:
            minimum, capacity = float(low.max()), float(max(high.max(), low.max()))
            share = high / capacity if capacity else np.ones(len(high))
            lowest = minimum if committable else np.minimum(minimum, high)
            fits = np.allclose(low, lowest, rtol=1e-9, atol=1e-9)
        if not fits:
            refuse(
                "this change of its lowest flow over time",
                "p_min_pu must be constant, equal to p_max_pu, or negative and in proportion to "
                "p_max_pu, and p_set must be given throughout and keep its sign",
            )
        return cls(minimum + 0.0, capacity + 0.0, share + 0.0)


def bounds(row: Component, size: float) -> tuple[Floats, Floats]:
    """The lowest and highest `p` at each snapshot."""
    if row.flag("maintainable"):
        refuse("maintainable")
    low, high = size * row.series("p_min_pu", 0.0), size * row.series("p_max_pu", 1.0)
    fixed = row.series("p_set", math.nan)
    given = ~np.isnan(fixed)
    if row.flag("committable"):
        row.require_defaults(p_set=math.nan, p_nom_mod=0.0)
        if low.min() < 0 or high.min() < 0:
            refuse("a committable unit with a negative p_min_pu or p_max_pu")
        return low, high
    slack = 1e-6 * max(size, 1.0)  # a stored optimum may pass its limits by a hair
    if (outside := given & ((fixed < low - slack) | (fixed > high + slack))).any():
        raise InputError(f"p_set is beyond p_nom's limits at snapshot {outside.argmax()}")
    if (low > high).any():
        raise InputError(f"p_min_pu is above p_max_pu at snapshot {(low > high).argmax()}")
    fixed = np.clip(fixed, low, high)
    return np.where(given, fixed, low), np.where(given, fixed, high)


def commitment(model: PypsaNetwork, row: Component) -> Entry:
    """PyPSA counts its times in snapshots."""
    up, down = row.number("up_time_before", 1.0), row.number("down_time_before", 0.0)
    rules = {
        "startup_cost": row.constant("start_up_cost", 0.0),
        "shutdown_cost": row.constant("shut_down_cost", 0.0),
        "min_up_h": row.number("min_up_time", 0.0) * model.step_h,
        "min_down_h": row.number("min_down_time", 0.0) * model.step_h,
        "initially_on": up > 0 and not down,
    }
    return rules | ({"initial_hours": (down or up) * model.step_h} if down or up else {})


def ramp_per_h(
    model: PypsaNetwork, row: Component, size: float, limits: OutputLimits
) -> float | None:
    """The one ramp of a case's unit, whose flow is `size` at a `p` of `p_nom`."""
    up, down = (row.constant(f"ramp_limit_{way}", math.nan) for way in ("up", "down"))
    start, stop = (row.optional(f"ramp_limit_{way}") for way in ("start_up", "shut_down"))
    committable = row.flag("committable")
    switching = [1.0 if each is None else each for each in (start, stop)] if committable else []
    given = [each for each in (up, down) if not math.isnan(each)]
    available = limits.capacity * limits.availability
    widest = max(available.max(), 0.0) - min(limits.minimum, 0.0)
    if min((*given, *switching), default=math.inf) * size >= widest or not (
        given or (committable and (start, stop) != (None, None))
    ):
        return None  # none of them can bind
    if up != down or up <= 0:
        refuse("a ramp_limit_up that differs from ramp_limit_down, or is 0,")
    first = max(up, limits.minimum / size)
    if not all(math.isclose(each, first) for each in switching):
        refuse(
            "this ramp_limit_start_up or ramp_limit_shut_down",
            f"both must be {first:g}, the larger of the ramp limit and p_min_pu",
        )
    # A case takes a sudden change of a limit for a trip, which overrides the ramp.
    lowest = np.minimum(
        limits.minimum * (limits.availability if limits.minimum < 0 else 1), available
    )
    before = row.optional("p_init")
    opening = [] if before is None else [before * size / row.size("p_nom")]
    steps = [-np.diff([*opening, *available])]
    if not committable:  # or else it could stop
        steps.append(np.diff([*opening, *lowest]))
    if max(each.max(initial=0.0) for each in steps) > up * size * (1 + 1e-9):
        refuse("a ramp limit beside a p_min_pu or p_max_pu that closes in faster than it")
    return up * size / model.step_h
