"""Dispatch by salp swarm: it searches the hubs' set points, and the grid serves what they draw."""

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy.stats import qmc

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch import repair
from hubsec.dispatch.controls import PENALTY, HubControls, hubs_of
from hubsec.dispatch.flows import running_cost
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError, SolveError
from hubsec.optimize.salp import salp_swarm
from hubsec.support import Floats
from hubsec.system.network import Network
from hubsec.system.parts import GRID, Load

_MARGIN = 0.25  # the search passes each control's ends by this, so that the ends are often hit
_PROBES = 64


@dataclass(frozen=True, eq=False)
class SwarmDispatch:
    """The salp swarm's schedule, between the rule-based one and the exact optimum.

    Attributes
    ----------
    schedule : Schedule
        The best that the swarm found. It has no prices.
    rule_cost : float or None
        The cost if the CHP follows heat, the battery rests and desalination follows use. None if
        that is infeasible.
    optimal_cost : float
        The cost of the exact dispatch.
    saving_share : float or None
        Of the cost between the rule and the optimum, the part that the swarm wins.
    linear_cost : float or None
        With part-load curves: the true cost of the plan that a linear model, blind to them, would
        choose.
    evaluations : int
        The number of schedules tried.

    Examples
    --------
    >>> found = hubsec.solve_swarm("single-hub", iterations=300)
    >>> found.optimal_cost <= found.schedule.total_cost < found.rule_cost
    True
    """

    schedule: Schedule
    rule_cost: float | None
    optimal_cost: float
    linear_cost: float | None
    evaluations: int

    @property
    def saving_share(self) -> float | None:
        """Of the cost between the rule and the optimum, the part that the swarm wins."""
        if self.rule_cost is None or self.rule_cost - self.optimal_cost <= 1e-6 * abs(
            self.rule_cost
        ):
            return None
        return (self.rule_cost - self.schedule.total_cost) / (self.rule_cost - self.optimal_cost)

    def tables(self) -> dict[str, pd.DataFrame]:
        """The schedule's tables."""
        return self.schedule.tables()

    def summary(self) -> dict[str, Any]:
        """What `hubsec dispatch --method salp --json` prints."""
        names = ("saving_share", "rule_cost", "optimal_cost", "linear_cost", "evaluations")
        return self.schedule.summary() | {name: getattr(self, name) for name in names}


class _GridCost:
    """The grid's cost at each step, as a function of what the hubs draw.

    It is convex, so the grid is solved on its own at scattered draws, and the highest of the
    tangents there stands in for it. The hubs' own optimum never enters.
    """

    def __init__(self, network: Network, hubs: list[HubControls], solver: Solver) -> None:
        links = [hub.units[repair.IMPORT] for hub in hubs]
        self.linked = [k for k, link in enumerate(links) if link]
        self.slopes, self.levels = np.zeros((network.steps, 1, 0)), np.zeros((network.steps, 1))
        if not self.linked:
            return
        buses = [str(link.input) for link in links if link]
        grid = _outside(network, buses)
        model, reach = DispatchModel(grid, solver), np.array([u.capacity for u in links if u])
        slopes, levels = [], []
        for draw in (2 * qmc.Halton(len(buses), scramble=False).random(_PROBES) - 1) * reach:
            demand = grid.demand.copy()
            demand[:, -len(buses) :] = draw
            plan = model.solve(grid.with_demand(demand))
            slopes.append(plan.marginal[:, [grid.node_index[bus] for bus in buses]] * grid.step_h)
            levels.append(_cost_by_step(plan) - slopes[-1] @ draw)
        planes = np.dstack([np.stack(slopes, axis=1), np.stack(levels, axis=1)]).round(6)
        distinct = [np.unique(step, axis=0) for step in planes]
        most = max(map(len, distinct))
        planes = np.array([np.resize(step, (most, step.shape[1])) for step in distinct])
        self.slopes, self.levels = planes[..., :-1], planes[..., -1]

    def __call__(self, draws: Floats) -> Floats:
        """Each candidate's cost, from draws as steps by hubs by candidates."""
        planes = self.slopes @ draws[:, self.linked] + self.levels[..., None]
        return np.asarray(planes.max(axis=1).sum(axis=0))


def _outside(network: Network, buses: list[str]) -> Network:
    """The network without its hubs, with a demand at each of `buses`, and never infeasible."""

    def priced(cost: float | None) -> float:
        return PENALTY if cost is None else cost

    nodes = [
        replace(node, unserved_cost=priced(node.unserved_cost), spill_cost=priced(node.spill_cost))
        for node in network.nodes
        if node.party == GRID
    ]
    kept = {node.name for node in nodes}
    draws = [Load(f"draw {k}", bus, np.zeros(network.steps)) for k, bus in enumerate(buses)]
    return replace(
        network,
        nodes=tuple(nodes),
        units=tuple(unit for unit in network.units if set(unit.ports) <= kept),
        stores=tuple(store for store in network.stores if store.node in kept),
        demands=(*(demand for demand in network.demands if demand.node in kept), *draws),
    )


def _cost_by_step(plan: Schedule) -> Floats:
    network, flows = plan.network, plan.arrays
    hourly = flows.unserved @ [node.unserved_cost for node in network.nodes]
    hourly += flows.spill @ [node.spill_cost for node in network.nodes]
    hourly += flows.reserve @ [unit.reserve_cost or 0.0 for unit in network.units]
    units = zip(network.units, flows.units.T, flows.on.T, strict=True)
    return np.asarray(
        hourly * network.step_h + sum(running_cost(*u, network.step_h) for u in units)
    )


def _worth_searching(hub: HubControls, dearest_mwh: float) -> list[bool]:
    """Which controls the hub has. Water is bought beyond need only if that can be cheaper."""
    plant, supply = hub.units[repair.DESALINATION], hub.units[repair.WATER]
    cheap_water = supply is not None
    if plant and supply:
        energy = -hub.data.units[repair.DESALINATION, repair.ELECTRIC_RATIO]
        cheap_water = supply.cost.min() < plant.cost.max() + energy * dearest_mwh
    return [
        hub.units[repair.CHP] is not None,
        hub.battery is not None,
        plant is not None,
        cheap_water,
    ]


def _completed(model: DispatchModel, hubs: list[HubControls], controls: list[Floats]) -> Schedule:
    """Hold the hubs to these controls, and let the solver fill in the grid."""
    network = model.network
    for hub, chosen in zip(hubs, controls, strict=True):
        network = hub.hold(network, hub.flows(chosen)[0])
    plan = model.solve(network)
    no_prices = np.full_like(plan.marginal, np.nan)
    return Schedule(model.network, plan.arrays, no_prices, "feasible", None)


def search(
    network: Network,
    solver: Solver,
    *,
    population: int = 40,
    iterations: int = 2500,
    seed: int = 0,
    plain: bool = False,
) -> Schedule:
    """Return the best schedule that the swarm finds from a random start."""
    hubs = hubs_of(network)
    grid = _GridCost(network, hubs, solver)
    dearest = float(np.median(grid.slopes, axis=1).max(initial=0.0)) / network.step_h
    free = np.array([_worth_searching(hub, dearest) for hub in hubs])

    def controls(positions: Floats) -> list[Floats]:
        full = np.zeros((len(positions), network.steps, *free.shape))
        full[:, :, free] = np.clip(positions, 0.0, 1.0).reshape(len(positions), network.steps, -1)
        return [full[:, :, k] for k in range(len(hubs))]

    def cost(positions: Floats) -> Floats:
        pairs = [(hub, hub.flows(c)) for hub, c in zip(hubs, controls(positions), strict=True)]
        draws = np.stack([hub.withdrawal(flows).T for hub, flows in pairs], axis=1)
        # Asking an empty battery for more changes nothing, which would trap the search on a
        # plateau. A token price tilts it.
        refused = sum(flows[..., repair.REFUSED].sum(axis=1) for _, flows in pairs)
        inside = sum(hub.cost(flows) for hub, flows in pairs)
        return np.asarray(grid(draws) + inside + 0.01 * dearest * network.step_h * refused)

    ends: Floats = np.zeros(network.steps * int(free.sum()))
    if len(ends):
        bounds = ends - _MARGIN, ends + 1 + _MARGIN
        ends = salp_swarm(
            cost, *bounds, population=population, iterations=iterations, seed=seed, plain=plain
        ).position
    try:
        return _completed(DispatchModel(network, solver), hubs, controls(ends[None]))
    except InfeasibleError as error:
        raise SolveError(f"the swarm found no feasible schedule; with its best, {error}") from None


def _linear_cost(model: DispatchModel) -> float:
    network = model.network
    straight = replace(network, units=tuple(replace(u, part_load=()) for u in network.units))
    plan = DispatchModel(straight, model.solver).solve().arrays
    units = (
        replace(u, held=f) if u.part_load else u
        for u, f in zip(network.units, plan.units.T, strict=True)
    )
    return model.solve(replace(network, units=tuple(units))).total_cost


def solve_swarm(
    case: CaseLike,
    *,
    population: int = 40,
    iterations: int = 2500,
    seed: int = 0,
    solver: Solver | None = None,
    plain: bool = False,
) -> SwarmDispatch:
    """Dispatch by salp swarm, and measure it against the rule and the exact optimum.

    The swarm searches each hub's CHP, battery and desalination set points.

    Parameters
    ----------
    case : str, Path or Case
        A built-in name, a file that `load_case` reads, or the case itself.
    population : int, optional
        The number of salps.
    iterations : int, optional
        How often they all move.
    seed : int, optional
        Draws the start and the moves.
    solver : Solver, optional
        For the grid around the hubs, and for the exact optimum.
    plain : bool, optional
        Take the published algorithm in place of hubsec's; see `salp_swarm`.

    Returns
    -------
    SwarmDispatch

    Examples
    --------
    >>> hubsec.solve_swarm("single-hub", iterations=300).saving_share > 0.5
    True
    """
    network, solver = load_case(case).network(), solver or Solver()
    hubs, model = hubs_of(network), DispatchModel(network, solver)
    optimum = model.solve().total_cost  # first, so that an infeasible case is reported as such
    found = search(
        network, solver, population=population, iterations=iterations, seed=seed, plain=plain
    )
    try:
        rule = _completed(model, hubs, [hub.rule() for hub in hubs]).total_cost
    except InfeasibleError:
        rule = None
    try:
        linear = _linear_cost(model) if any(unit.part_load for unit in network.units) else None
    except InfeasibleError:
        linear = None
    gap = max(found.total_cost - optimum, 0.0) / max(abs(found.total_cost), 1.0)
    return SwarmDispatch(
        replace(found, gap=gap), rule, optimum, linear, population * (iterations + 1)
    )
