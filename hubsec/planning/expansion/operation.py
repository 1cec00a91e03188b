"""Level 2: a season's day, with commitment, reserves and stores that end as they began (Eq. 2).

A coupled store opens at a level that all seasons and scenarios of the year share. Its distance
from that level, `above - below`, is 0 except in progressive hedging.
"""

import itertools
import math
from dataclasses import replace

import numpy as np

from hubsec.dispatch import formulation
from hubsec.dispatch.equations import Equations
from hubsec.optimize.scaled import ScaledProgram
from hubsec.planning.expansion.block import DispatchBlock, binding_ramp, dearest_loss, with_slack
from hubsec.planning.expansion.problem import ELECTRICITY, DayKind, Problem, net_output
from hubsec.support import Floats
from hubsec.system.network import Network

HEDGING_STEPS = 8
FIGURES = ("unserved_mwh", "renewable_mwh", "generated_mwh")


def _operated(network: Network) -> Network:
    """With a price on whatever a plan can make impossible, and no state before the first step."""
    units = tuple(
        replace(
            unit,
            ramp_per_h=binding_ramp(unit, network.step_h),
            initial_flow=None,
            switching=unit.switching
            and replace(unit.switching, initially_on=True, initial_hours=math.inf),
        )
        for unit in network.units
    )
    price = dearest_loss(network)
    stores = tuple(replace(s, opening="cyclic", shortfall_cost=2 * price) for s in network.stores)
    forced = (n for u in units if u.minimum > 0 for n, ratio in u.ports.items() if ratio > 0)
    rules = replace(network.reserve_rules, shortfall_cost=price / 2)
    return replace(with_slack(network, forced), units=units, stores=stores, reserve_rules=rules)


class DailyDispatch:
    """One compiled day, which is loaded for each season and scenario."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self._nodes = _operated(problem.network).nodes
        self.block = DispatchBlock(self.network(problem.kinds[0]), self._declare)
        for name in problem.coupled:
            self.block.follow((name, "coupling"), (name, "level"))
        self._mix = np.array([problem.factor(key, {}) for key in self.block.groups])

    def network(self, kind: DayKind) -> Network:
        return replace(_operated(kind.network), nodes=self._nodes)

    def _declare(self, model: Equations) -> None:
        variables = model.variables
        for name in [name for name, quantity in variables if quantity == "start"]:
            on, start = variables[name, "on"], variables[name, "start"]
            model.require(name, "start of a repeated day", [start[0] - on[0] + on[-1] >= 0])
        for name in self.problem.coupled:
            above, below = (
                model.variable(name, side, count=HEDGING_STEPS) for side in ("above", "below")
            )
            model.require(
                name, "coupling", [variables[name, "opening"][0] - sum(above) + sum(below) == 1]
            )

    def scaled(self, kind: DayKind) -> ScaledProgram:
        """The day's program, whose cost is its share of a year's expected cost."""
        numbers, network = self.block.numbers, self.network(kind)
        formulation.load(numbers, network)
        for key in (key for key in numbers.rows if key[1] == "switching"):
            numbers.bound(*key, 0.0, 1.0, step=0)
        for name in self.problem.coupled:
            for side in ("above", "below"):
                numbers.variable(name, side, 0.0, 0.0)
        # What is on can give no more than is available of it, which tightens the relaxation.
        for unit, rule in itertools.product(network.units, ("on/off state", "spinning rule")):
            if (unit.name, rule) in numbers.rows:
                places = numbers.rows[unit.name, rule], numbers.columns[unit.name, "on"]
                numbers.program.matrix[places] = -np.maximum(unit.available, 1e-6)
        hours = network.steps * network.step_h
        fixed = {
            (u.name, "working"): u.hourly_cost * hours for u in network.units if not u.switching
        }
        return self.block.scaled(self._mix, kind.count, fixed)

    def figures(self, kind: DayKind, values: Floats) -> list[float]:
        """The `FIGURES` of electricity, as the day's share of a year's."""
        network, columns = kind.network, self.block.numbers.columns
        lost = [
            at
            for bus in self.problem.buses(ELECTRICITY)
            if (at := columns.get((bus, "unserved"))) is not None
        ]
        made = np.array(
            [
                max(net_output(network, unit, ELECTRICITY), 0.0)
                * np.maximum(values[columns[unit.name, "flow"]], 0.0).sum()
                for unit in network.units
            ]
        )
        weather = np.array([unit.weather is not None for unit in network.units])
        totals = sum(values[at].sum() for at in lost), made @ weather, made.sum()
        return [float(total) * network.step_h * kind.count for total in totals]
