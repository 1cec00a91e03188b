"""A compiled dispatch model that is solved again whenever the numbers change."""

import time
from collections.abc import Sequence
from typing import Any

import numpy as np
from pyomo.core import Block, ConcreteModel, ConstraintList

from hubsec.dispatch import formulation
from hubsec.dispatch.diagnosis import diagnose
from hubsec.dispatch.equations import Numbers
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.errors import InfeasibleError, InputError
from hubsec.optimize.external import PyomoSolver
from hubsec.optimize.highs import HighsSolver
from hubsec.optimize.program import Program, collector_paused
from hubsec.system.network import Network

_STAGE_STEPS = 72


def engine(program: Program, solver: Solver) -> HighsSolver | PyomoSolver:
    return HighsSolver(program) if solver.name == "highs" else PyomoSolver(program, solver.name)


def _structure(network: Network) -> object:
    """All that goes into the constraint matrix, and so cannot change between solves."""
    return (
        network.steps,
        network.step_h,
        (network.reserve is None, network.reserve_rules),
        [
            (n.name, n.unserved_cost is None, n.spill_cost is None, n.pressure)
            for n in network.nodes
        ],
        [
            (
                (u.name, u.ports, u.capacity, u.minimum, u.cost_lines, u.part_load, u.ramp_per_h),
                u.seller,
                (s := u.switching)
                and (s.min_up_h, s.min_down_h, s.startup_cost + s.shutdown_cost > 0),
            )
            for u in network.units
        ],
        [
            (s.name, s.node, s.limits(network.step_h), s.dynamics(1.0), s.opening)
            for s in network.stores
        ],
        [demand.node for demand in network.demands],
        [
            (
                (line.name, line.start, line.end, line.reactance, line.shift, line.electric),
                (line.loss, line.one_way, line.friction),
                (line.split or line.friction) and line.rating,
            )
            for line in network.lines
        ],
    )


def _coefficients(network: Network) -> object:
    """The series that go into the matrix. If they change, the model is compiled again."""
    groups = network.peaks.steps.values() if network.peaks else ()
    factors = [(u.name, n, each.tobytes()) for u in network.units for n, each in u.factors.items()]
    return factors, [steps.tobytes() for steps in groups], list(network.allowances)


class _Compiled:
    """Scenarios of one network, which share their on/off decisions, inside one solver."""

    def __init__(
        self, network: Network, weights: Sequence[float], solver: Solver, *, exclusive: bool
    ) -> None:
        with collector_paused():
            model = ConcreteModel(network.name)
            model.scenario = Block(range(len(weights)))
            stated = [
                formulation.declare(block, network, exclusive=exclusive)
                for block in model.scenario.values()
            ]
            model.one_commitment = ConstraintList()
            for other in stated[1:]:
                for key in (key for key in other.variables if key[1] == "on"):
                    for ours, first in zip(
                        other.variables[key], stated[0].variables[key], strict=True
                    ):
                        model.one_commitment.add(ours - first == 0)
            self.program = Program(model)
            self.numbers = [
                Numbers(e, self.program, w) for e, w in zip(stated, weights, strict=True)
            ]
        if network.steps > 4 * _STAGE_STEPS:
            for columns in (at for each in self.numbers for at in each.columns.values()):
                steps = np.arange(network.steps - len(columns), network.steps)
                self.program.stages[columns] = steps // _STAGE_STEPS
        self.exclusive = exclusive
        self._loaded: list[Network | None] = [None] * len(weights)
        self.readers = [formulation.SolutionReader(numbers, network) for numbers in self.numbers]
        self.solver = engine(self.program, solver)

    def solve(
        self, networks: Sequence[Network], gap: float, time_limit_s: float | None
    ) -> list[Schedule] | None:
        """Return a schedule per scenario, or None if something runs both ways at once."""
        scenarios = list(zip(self.numbers, networks, strict=True))
        for (numbers, network), loaded in zip(scenarios, self._loaded, strict=True):
            formulation.load(numbers, network, loaded)
        self._loaded = list(networks)
        self.program.offset = sum(n.weight * formulation.fixed_cost(each) for n, each in scenarios)
        try:
            solution = self.solver.solve(gap=gap, time_limit_s=time_limit_s)
        except InfeasibleError:
            raise InfeasibleError(diagnose(scenarios)) from None
        if not self.exclusive and any(reader.runs_both_ways(solution) for reader in self.readers):
            return None
        return [
            Schedule(network, r.flows(solution), r.prices(solution), solution.status, solution.gap)
            for network, r in zip(networks, self.readers, strict=True)
        ]


class DispatchModel:
    """Compiles a network once, then solves it for any demands, prices, weather and states.

    Parameters
    ----------
    network : Network
        From `Case.network`.
    solver : Solver, optional
        The solver, its gap and its time limit. By default HiGHS, to a gap of 1e-6.
    weights : list of float, optional
        With several, the model holds that many scenarios under one commitment, and minimises their
        weighted cost.

    Examples
    --------
    >>> case = hubsec.load_case("single-hub")
    >>> model = hubsec.DispatchModel(case.network())
    >>> model.solve(case.network({"heat": 1.1})).total_cost > model.solve().total_cost
    True
    """

    def __init__(
        self, network: Network, solver: Solver | None = None, weights: Sequence[float] = (1.0,)
    ) -> None:
        self.network, self.solver, self._weights = network, solver or Solver(), weights
        self._structure = _structure(network)
        self._compile(network)

    def _compile(self, network: Network) -> None:
        self._compiled_for, self._coefficients = network, _coefficients(network)
        self._plain = _Compiled(network, self._weights, self.solver, exclusive=False)
        self._exclusive: _Compiled | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A solver cannot be copied, so a copy compiles its own, and has no warm start."""
        return vars(self) | {"_plain": None, "_exclusive": None}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        self._compile(self._compiled_for)

    def solve(self, network: Network | None = None) -> Schedule:
        """Return the cheapest schedule.

        Parameters
        ----------
        network : Network, optional
            By default the one compiled. It may differ from that in its series, costs and initial
            states.
        """
        return self.solve_scenarios([network or self.network])[0]

    def forget(self) -> None:
        """Drop the warm start, so that ties in the next solve do not depend on earlier ones."""
        for compiled in filter(None, (self._plain, self._exclusive)):
            if isinstance(compiled.solver, HighsSolver):
                compiled.solver = HighsSolver(compiled.program)

    def _fits(self, network: Network) -> bool:
        ours = self.network
        shared = ("nodes", "units", "stores", "lines", "time", "reserve_rules")
        if all(getattr(network, key) is getattr(ours, key) for key in shared):  # the quick case
            places = [[demand.node for demand in each.demands] for each in (network, ours)]
            return places[0] == places[1] and (network.reserve is None) == (ours.reserve is None)
        return _structure(network) == self._structure

    def solve_scenarios(self, networks: Sequence[Network]) -> list[Schedule]:
        """Return the cheapest schedules under one commitment.

        Parameters
        ----------
        networks : list of Network
            One for each weight.
        """
        if not all(map(self._fits, networks)):
            raise InputError(
                "this network differs from the compiled one in more than its series, costs and "
                "initial states; build a new DispatchModel for it"
            )
        if _coefficients(networks[0]) != self._coefficients:
            self._compile(networks[0])
        started, limit = time.monotonic(), self.solver.time_limit_s
        schedules = self._plain.solve(networks, self.solver.gap, limit)
        if schedules is None:
            if self._exclusive is None:
                self._exclusive = _Compiled(
                    self._compiled_for, self._weights, self.solver, exclusive=True
                )
            # The first answer is unusable, so the second search gets at least half of the time.
            left = limit and max(limit - (time.monotonic() - started), limit / 2)
            schedules = self._exclusive.solve(networks, self.solver.gap, left)
        assert schedules is not None
        return schedules
