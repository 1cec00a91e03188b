"""The dispatch equations of one stretch of time, with bounds that follow a year's parameters."""

from collections.abc import Callable, Iterable
from dataclasses import replace

import numpy as np
from pyomo.core import ConcreteModel

from hubsec.dispatch import formulation
from hubsec.dispatch.components.reserve import SYSTEM
from hubsec.dispatch.equations import Equations, Key, Numbers
from hubsec.optimize.program import Program, collector_paused
from hubsec.optimize.scaled import Bounds, ScaledProgram
from hubsec.planning.expansion.problem import ELECTRICITY, ONE
from hubsec.support import Floats
from hubsec.system.network import Network
from hubsec.system.parts import Branch, Storage, Unit

_OF_NODES = ("balance", "unserved", "spill", "pressure")
_OF_LINES = {"flow": "working", "backflow": "working", "position": "standing", "opened": "openable"}


def with_slack(network: Network, forced: Iterable[str]) -> Network:
    """Let the `forced` nodes, and those with a fixed injection, spill at the price of lost load."""
    surplus = {*forced, *(demand.node for demand in network.demands if demand.rate.min() < 0)}
    dearest = dearest_loss(network)
    nodes = tuple(
        replace(node, spill_cost=node.unserved_cost or dearest)
        if node.spill_cost is None and node.name in surplus
        else node
        for node in network.nodes
    )
    return replace(network, nodes=nodes)


def dearest_loss(network: Network) -> float:
    return max((node.unserved_cost or 0.0 for node in network.nodes), default=0.0)


def binding_ramp(unit: Unit, step_h: float) -> float | None:
    """The ramp limit, unless the unit can cross its whole range in one step."""
    slow = unit.ramp_per_h is not None and unit.ramp_per_h * step_h < unit.capacity
    return unit.ramp_per_h if slow else None


class DispatchBlock:
    """Compiled once, and loaded for each kind of day.

    n copies of a device obey its own equations with every bound multiplied by n. So all bounds of
    a device follow its working size, and those of a node its carrier's demand.
    """

    def __init__(self, network: Network, declare: Callable[[Equations], None]) -> None:
        with collector_paused():
            model = ConcreteModel()
            equations = formulation.declare(model, network, exclusive=False)
            declare(equations)
            self.program = Program(model)
        self.numbers = Numbers(equations, self.program)
        self.groups: dict[Key, int] = {ONE: 0}
        self._columns = np.zeros(len(self.program.cost), dtype=int)
        self._rows = np.zeros(len(self.program.row_lower), dtype=int)
        for key in (*self.numbers.columns, *self.numbers.rows):
            self.follow(key, _default_factor(key, network))

    def follow(self, key: Key, factor: Key) -> None:
        """Make the bounds of a variable or constraint proportional to a factor."""
        group = self.groups.setdefault(factor, len(self.groups))
        for places, groups in (
            (self.numbers.columns, self._columns),
            (self.numbers.rows, self._rows),
        ):
            if key in places:
                groups[places[key]] = group

    def scaled(
        self, mix: Floats, weight: float, fixed: dict[Key, float] | None = None
    ) -> ScaledProgram:
        """The numbers now loaded, with all costs times `weight`. `fixed` are costs per factor."""
        program, offset = self.program, np.zeros(len(self.groups))
        for factor, cost in (fixed or {}).items():
            offset[self.groups[factor]] = cost * weight
        return ScaledProgram(
            program.matrix.copy(),
            program.cost * weight,
            program.integer,
            Bounds(program.lower.copy(), program.upper.copy(), self._columns),
            Bounds(program.row_lower.copy(), program.row_upper.copy(), self._rows),
            mix,
            offset,
        )


def _default_factor(key: Key, network: Network) -> Key:
    name, quantity = key
    if quantity in _OF_NODES and name in network.node_index:
        return ONE if quantity == "pressure" else (network.node(name).carrier, "demand")
    match network.devices.get(name):
        case Unit():
            return name, "working"
        case Storage():
            return name, "working" if quantity in ("charge", "discharge") else "size"
        case Branch() if quantity in _OF_LINES:
            return name, _OF_LINES[quantity]
    return (ELECTRICITY, "demand") if name == SYSTEM else ONE
