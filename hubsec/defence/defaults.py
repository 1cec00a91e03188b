"""What `defend` assumes of a case that was not written for it, such as a MATPOWER grid."""

from typing import TypeAlias

import numpy as np

from hubsec.errors import InputError
from hubsec.system.case import Case
from hubsec.system.general import Carrier
from hubsec.system.parts import Unit

Prices: TypeAlias = dict[str, dict[str, float]]  # by carrier, and then by its key under [carriers]

SHORT_STEPS = 12  # an hour then has the five-minute steps of a real-time market
_KEYS = ("unserved_cost", "spill_cost", "imbalance_cost")
# Those of the built-in cases, per MWh or m3. Other carriers get those of electricity.
_USUAL = {
    "electricity": (3000.0, 20.0, 10.0),
    "gas": (1000.0, 50.0, 0.0),
    "heat": (500.0, 1.0, 5.0),
    "water": (20.0, 0.01, 0.02),
}
_MARGIN = 10.0  # unserved demand costs at least so many times the dearest supply


def _dearest(unit: Unit) -> float:
    """A unit's own marginal cost at full output."""
    slope = max((slope for slope, _ in unit.cost_lines), default=0.0)
    return float(np.max(unit.cost)) + 2 * unit.square_cost * max(unit.capacity, 0.0) + slope


def missing_prices(case: Case) -> Prices:
    """Defaults for each carrier that lacks the price of unserved or of spilled energy.

    In a currency with larger numbers all three grow, so that shedding load never pays.
    """
    network, found = case.network(), {}
    for carrier in dict.fromkeys(node.carrier for node in network.nodes):
        given = case.carriers.get(carrier, Carrier())
        if given.unserved_cost is not None and given.spill_cost is not None:
            continue
        usual = _USUAL.get(carrier, _USUAL["electricity"])
        units = [unit for unit in network.units if network.node(unit.output).carrier == carrier]
        factor = max(_MARGIN * max(map(_dearest, units), default=0.0) / usual[0], 1.0)
        found[carrier] = {
            key: float(f"{price * factor:.3g}")
            for key, price in zip(_KEYS, usual, strict=True)
            if key not in given.model_fields_set or getattr(given, key) is None
        }
    return found


def with_prices(case: Case, prices: Prices) -> Case:
    priced = {c: case.carriers.get(c, Carrier()).replace(**keys) for c, keys in prices.items()}
    return case.replace(carriers=case.carriers | priced)


def describe(prices: Prices) -> str:
    listed = (
        f"{carrier}: " + ", ".join(f"{key} = {price:g}" for key, price in keys.items())
        for carrier, keys in prices.items()
    )
    return f"settlement assumes these prices, which [carriers] can set; {'; '.join(listed)}"


def in_short_steps(case: Case, sample_s: float) -> Case | None:
    """A case of one step in `SHORT_STEPS`, so that there are plans for false readings to reach.

    Returns None if the meters are too slow for that, or a series is listed for the one step.
    """
    samples = round(case.time.step_h * 3600 / sample_s)
    if case.time.steps > 1 or samples % SHORT_STEPS:
        return None
    try:
        return case.replace(time=case.time.replace(step_h=case.time.step_h / SHORT_STEPS))
    except InputError:
        return None
