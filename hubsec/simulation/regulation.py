"""Where a plan sets the plant during one dispatch step, and how far each unit may move from it."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from hubsec.dispatch.flows import Flows
from hubsec.optimize.sparse import LinearMap, Matrix
from hubsec.simulation.balancing import Backup, LeastChange, Participation
from hubsec.simulation.disturbance import Disturbance
from hubsec.simulation.settings import Dynamics
from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats
from hubsec.system.parts import Unit


@dataclass(frozen=True, eq=False)
class OperatingPoint:
    """One dispatch step: flows are `centre + response @ deviations`, clipped to their limits.

    `balancing` is the change in flows that removes one unit of surplus in each balance row.
    Of each `joined` pair of generators, the first has the signed flow of both.
    """

    planned: Floats
    centre: Floats
    participation: Participation
    lower: Floats
    upper: Floats
    balance: Matrix
    ratios: Floats
    on: Floats
    reserve: Floats
    balancing: LinearMap
    backup: Backup | None
    joined: list[tuple[int, int]]

    @property
    def response(self) -> LinearMap:
        return self.participation.response


def operating_point(
    wiring: Wiring,
    disturbance: Disturbance,
    dynamics: Dynamics,
    step: int,
    plan: Flows,
    believed: Floats,
    imbalance: Callable[[Floats], Floats] | None = None,
) -> OperatingPoint:
    """Set the plant to the first step of `plan`, which was made for the `believed` demands.

    `imbalance` gives the balances of a plant whose physics are not those that the plan assumed.
    """
    network = wiring.network
    planned = wiring.vector(believed[None], plan[:1])[0]
    lower, upper = _limits(wiring, dynamics, step, planned, plan.on[0])
    if imbalance:  # over many days, regulating would run a battery empty
        held = wiring.stores.start + np.flatnonzero([not s.lossless for s in network.stores])
        lower[held] = upper[held] = planned[held]
    joined = [] if imbalance else _join_pairs(wiring, dynamics, step, planned, (lower, upper))
    weather = np.zeros(wiring.size, dtype=bool)
    weather[wiring.units] = [unit.weather is not None for unit in network.units]
    lower[weather], upper[weather] = 0.0, np.inf
    passive = weather | (np.arange(wiring.size) < wiring.units.start)
    balance, ratios = wiring.at(planned, step)
    sharing = LeastChange(wiring, balance, (lower, upper), passive)

    centre = planned.copy()
    centre[wiring.demands] = network.demand[step]
    if imbalance:
        for _ in range(2):  # the second pass takes up the losses that the first one adds
            centre = sharing.absorb(centre, centre, imbalance(centre[None])[0])
    elif not np.array_equal(centre, planned):
        centre = sharing.absorb(planned, centre)

    # What a deviation of 1 adds to its own flow. Near a limit, a unit barely feels any.
    push = np.sign(centre) * np.minimum(np.abs(centre), 10 * sharing.room(centre))
    push[weather] = np.minimum(centre, 5 * np.maximum(wiring.scale - centre, 0.0))[weather]
    rule = sharing.participation(centre, push[: wiring.stores.start], disturbance)
    on, reserve, balancing = plan.on[0], plan.reserve[0], sharing.balancing(centre)
    # A plan so wrong that it pins a running unit to a limit calls for a new plan, not for backup.
    pinned = ((sharing.room(centre) < 1e-9) & (sharing.room(planned) > 1e-6)).any()
    backup = None if imbalance or pinned else sharing.backup(centre, rule, disturbance)
    return OperatingPoint(
        planned,
        centre,
        rule,
        lower,
        upper,
        balance,
        ratios,
        on,
        reserve,
        balancing,
        backup,
        joined,
    )


def _least(unit: Unit, step: int) -> float:
    lowest = unit.lowest
    return float(lowest[step] if isinstance(lowest, np.ndarray) else lowest)


def _limits(
    wiring: Wiring, dynamics: Dynamics, step: int, planned: Floats, on: Floats
) -> tuple[Floats, Floats]:
    """The lowest and highest value to which regulation may take each flow in this step."""
    network = wiring.network
    lower, upper = np.full(wiring.size, -np.inf), np.full(wiring.size, np.inf)
    band, overload = dynamics.regulation * wiring.scale, 1 + dynamics.overload
    for pair in (np.array(each) + wiring.units.start for each in network.generator_pairs):
        band[pair] = band[pair].max()  # as for one connection
    for i, (unit, running) in enumerate(zip(network.units, on, strict=True), wiring.units.start):
        most = unit.available[step]
        least = _least(unit, step) if unit.minimum < 0 else unit.minimum
        lower[i] = max(min(least * running, planned[i]), planned[i] - band[i])
        upper[i] = min(max(most * overload, most) * running, planned[i] + band[i])
    for inward, (outward, _) in wiring.links.items():
        unit, other = (network.units[k - wiring.units.start] for k in (inward, outward))
        most = unit.available[step] * overload
        lower[inward], upper[inward] = _least(other, step) if unit.seller else -most, most
        lower[outward] = upper[outward] = 0.0
    for i, store in enumerate(network.stores, wiring.stores.start):
        most_in, most_out = store.charge_limit * overload, store.discharge_limit * overload
        if store.lossless and np.isinf(most_in) and np.isinf(most_out):
            continue
        # A store with losses keeps its direction, and so its efficiency.
        lower[i] = max(-most_in if store.lossless or planned[i] < 0 else 0.0, planned[i] - band[i])
        upper[i] = min(most_out if store.lossless or planned[i] > 0 else 0.0, planned[i] + band[i])
    return np.minimum(lower, planned), np.maximum(upper, planned)


def _join_pairs(
    wiring: Wiring, dynamics: Dynamics, step: int, planned: Floats, limits: tuple[Floats, Floats]
) -> list[tuple[int, int]]:
    """Near zero, let a connection of two generators turn round as one. It works in place."""
    (lower, upper), joined = limits, list[tuple[int, int]]()
    for pair in (np.array(each) + wiring.units.start for each in wiring.network.generator_pairs):
        near_zero = (np.abs(planned[pair]) < dynamics.regulation * wiring.scale[pair].max()).all()
        if near_zero and not planned[pair].all() and not np.isin(pair, joined).any():
            buyer, seller = (wiring.network.units[k - wiring.units.start] for k in pair.tolist())
            planned[pair] = planned[pair].sum(), 0.0
            lower[pair] = min(_least(seller, step), planned[pair[0]]), 0.0
            upper[pair] = max(buyer.available[step], upper[pair[0]]), 0.0
            joined.append((int(pair[0]), int(pair[1])))
    return joined
