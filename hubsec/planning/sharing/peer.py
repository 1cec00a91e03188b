"""A microgrid's schedule over the coming window (Eq. 2-12), from the dispatch components.

The weights rank its aims: keep an agreed exchange, serve its load, import little, export much,
and only then spend little. `sigma` ranks stored energy among them.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from pyomo.core import ConcreteModel

from hubsec.dispatch import formulation
from hubsec.dispatch.diagnosis import diagnose
from hubsec.dispatch.equations import Numbers
from hubsec.dispatch.flows import Flows
from hubsec.dispatch.rolling import continued
from hubsec.errors import InfeasibleError
from hubsec.optimize.highs import HighsSolver
from hubsec.optimize.program import Program, Solution
from hubsec.support import Floats
from hubsec.system.case import Case
from hubsec.system.network import Network
from hubsec.system.parts import Load, Node, Unit
from hubsec.system.series import Sampler
from hubsec.system.sharing import Microgrid, Sharing

RHO, OMEGA, BETA = 1e2, 1e5, 1e6
_MONEY = 1e-4  # the weight of real costs
_SOONER = 0.2  # load at the window's end weighs this much less, so that none is shed early
_POOL = "tie lines"
WAYS = ("import", "export")


def equipped(case: Case, terms: Sharing) -> Network:
    """The case with each microgrid's connections: to the grid while it is up, else to its peers."""
    network, sample = case.network(), Sampler(case.profiles, case.time)
    up, free = sample(terms, "grid_available") > 0.5, np.zeros(network.steps)
    buy, sell = (sample.signed(terms, key) for key in ("grid_price", "grid_sale_price"))
    ways = [
        ("purchase", 1, up, buy),
        ("sale", -1, up, -sell),
        ("import", 1, ~up, free),
        ("export", -1, ~up, free),
    ]
    links = [
        Unit(
            f"{grid.bus} {way}",
            way,
            {grid.bus: sign},
            grid.exchange_mw,
            grid.exchange_mw * on,
            cost,
        )
        for grid in terms.microgrids
        for way, sign, on, cost in ways
    ]
    return replace(network, units=(*network.units, *links))


def _part(network: Network, members: Sequence[Microgrid]) -> Network:
    """These microgrids alone. Several of them meet at a pool."""
    buses, pooled = [grid.bus for grid in members], len(members) > 1
    nodes = [replace(network.node(bus), unserved_cost=OMEGA, spill_cost=0.0) for bus in buses]
    units = [
        replace(u, ports=u.ports | {_POOL: -u.ports[u.output]}) if pooled and u.kind in WAYS else u
        for u in network.units
        if u.output in buses
    ]
    return replace(
        network,
        nodes=(
            *nodes,
            *([Node(_POOL, "electricity", "", "MW", None, None, 0.0)] if pooled else []),
        ),
        units=tuple(units),
        stores=tuple(replace(s, final=s.minimum) for s in network.stores if s.node in buses),
        demands=tuple(d for d in network.demands if d.node in buses),
    )


class Scheduler:
    """One peer, which holds its own data alone; or, given all, the central yardstick."""

    def __init__(self, network: Network, terms: Sharing, members: Sequence[Microgrid]) -> None:
        self.whole, self.members, self._terms = _part(network, members), members, terms
        self.steps = max(round(terms.window_h / network.step_h), 1)
        self.window, self.done = self._ahead(0), list[Flows]()
        model = ConcreteModel(network.name)
        stated = formulation.declare(model, self.window, exclusive=False)
        self._program = Program(model)
        self._numbers = Numbers(stated, self._program)
        self._reader = formulation.SolutionReader(self._numbers, self.window)
        self._solver = HighsSolver(self._program)
        columns = self._numbers.columns
        self._exchange = np.array(
            [[columns[f"{g.bus} {way}", "flow"] for way in WAYS] for g in members]
        )
        self._solution: Solution | None = None

    def _ahead(self, step: int) -> Network:
        """The window from a step, with the failures known by then. Past the end, it wraps round."""
        whole, hours = self.whole, (step + np.arange(self.steps)) * self.whole.step_h
        at = (step + np.arange(self.steps)) % whole.steps
        stopped = {name: np.zeros(self.steps, dtype=bool) for name in whole.names("units")}
        for failure in (each for each in self._terms.failures if each.holds(hours[0])):
            for name in stopped.keys() & failure.units:
                stopped[name] |= hours + 1e-9 < failure.to_h
        units = (
            replace(u, available=u.available[at] * ~stopped[u.name], cost=u.cost[at])
            for u in whole.units
        )
        demands = tuple(Load(d.name, d.node, d.rate[at]) for d in whole.demands)
        return replace(whole, time=whole.time[at], units=tuple(units), demands=demands)

    def begin(self) -> None:
        """Move the window to the next step, from the state that the last one left."""
        if self.done:
            self.window = continued(self._ahead(len(self.done)), self.window, self.done[-1])
        numbers, program, window = self._numbers, self._program, self.window
        program.cost[:] = 0.0
        formulation.load(numbers, window)
        program.cost *= _MONEY
        program.square *= _MONEY
        cheapest = min(grid.unserved_cost for grid in self.members)
        sooner = window.step_h * (1 - _SOONER * np.arange(self.steps) / self.steps)
        for grid in self.members:
            if (at := numbers.columns.get((grid.bus, "unserved"))) is not None:
                program.cost[at] = OMEGA * grid.unserved_cost / cheapest * sooner
            sigma = self._terms.sigma if grid.sigma is None else grid.sigma
            for store in (store for store in window.stores if store.node == grid.bus):
                program.cost[numbers.columns[store.name, "level"]] = -sigma * window.step_h
        for unit in (unit for unit in window.units if unit.ramp_per_h):
            # A unit that fails stops at once, whatever its ramp.
            rows = numbers.rows[unit.name, "ramp down"]
            before = np.append(unit.initial_flow or 0.0, unit.available[:-1])
            program.row_upper[rows[unit.available < before - 1e-9]] = math.inf
        self.limits: Floats = program.upper[self._exchange]

    def plan(self, agreed: Floats | None = None) -> Floats:
        """The imports and exports that it asks for; or how far it can keep to the `agreed` ones.

        The shape is microgrids by `WAYS` by steps.
        """
        program, kept = self._program, 0.0 if agreed is None else BETA
        # Early exports count up to double, or stored energy would always be offered for later.
        offered = 2.0 - np.arange(self.steps) / self.steps
        weights = np.array([np.full(self.steps, RHO), -offered]) - kept
        program.cost[self._exchange] = weights * self.window.step_h
        program.upper[self._exchange] = (
            self.limits if agreed is None else np.clip(agreed, 0.0, self.limits)
        )
        try:
            self._solution = self._solver.solve()
        except InfeasibleError:
            raise InfeasibleError(diagnose([(self._numbers, self.window)])) from None
        return np.maximum(self._solution.values[self._exchange], 0.0)

    def commit(self) -> None:
        """Carry out the first step of the last plan."""
        assert self._solution is not None
        self.done.append(self._reader.flows(self._solution)[:1])
