"""The plant of Kurt, Ogundijo, Li and Wang (2019): bus angles that take a random walk."""

import numpy as np

from hubsec.dispatch.schedule import Schedule
from hubsec.errors import InputError, suggest
from hubsec.estimation.state_space import StateSpace
from hubsec.simulation.plant import Plant
from hubsec.support import Floats
from hubsec.system.clock import Clock
from hubsec.system.definition import Definition, Name, Positive
from hubsec.system.grid import BASE_MW
from hubsec.system.meters import Meters, Physics


class RandomWalk(Definition):
    """The plant of Kurt et al.: a grid whose angles take a random walk.

    Parameters
    ----------
    state_variance : float
        That of each angle's step, in radians squared.
    meter_variance : float
        That of each meter's noise, in per unit squared.
    injections : list of str, optional
        The buses whose injection is metered, beside every line's flow.
    """

    state_variance: Positive
    meter_variance: Positive
    injections: tuple[Name, ...] = ()


class RandomWalkPlant(Plant):
    """Meters every line's flow and some buses' injections, per unit, with constant noise."""

    def __init__(self, schedule: Schedule, walk: RandomWalk, sample_s: float) -> None:
        network, at = schedule.network, schedule.network.node_index
        if not network.lines or not all(line.reactance for line in network.lines):
            raise InputError("random_walk needs a case with lines, each with a reactance")
        buses = sorted(
            {end for line in network.lines for end in (line.start, line.end)}, key=at.__getitem__
        )
        for bus in walk.injections:
            if bus not in buses:
                raise InputError(f'random_walk: no line meets bus "{bus}"; {suggest(bus, buses)}')
        ends = np.array([[(b == n.start) - (b == n.end) for b in buses] for n in network.lines])
        per_meter = np.vstack(
            [np.eye(len(ends)), ends.T[[buses.index(b) for b in walk.injections]]]
        )
        susceptance = np.array([1 / (line.reactance * BASE_MW) for line in network.lines])
        observe = per_meter @ (susceptance[:, None] * ends[:, 1:])  # the first bus is the reference
        count, states = observe.shape
        names = [f"line.{line.name}" for line in network.lines]
        self.meters = Meters(
            (*names, *(f"{bus}.injection" for bus in walk.injections)),
            ("electricity",) * count,
            ("pu",) * count,
            ("line",) * len(names) + ("demand",) * len(walk.injections),
            np.full(count, walk.meter_variance**0.5),
            0.0,
            np.zeros(count, dtype=bool),
            Physics(observe, np.zeros((0, states)), (), np.zeros((count, count))),
        )
        self.clock = Clock.of(network.time[:1], 24.0, sample_s)
        self._step = walk.state_variance**0.5
        self._regimes = [
            StateSpace(
                offset=per_meter @ schedule.arrays.lines[0] / BASE_MW,
                observation=observe,
                decay=np.ones(states),
                process_noise=walk.state_variance * np.eye(states),
                inflow=np.zeros((0, states)),
                drive=np.zeros(0),
                capacity=np.zeros(0),
                mean=np.zeros(states),
                initial_covariance=1e4 * walk.state_variance * np.eye(states),
                events=np.zeros((0, states)),
            )
        ]

    @property
    def regimes(self) -> list[StateSpace]:
        return self._regimes

    def truth(self, first: int, count: int, rng: np.random.Generator) -> Floats:
        regime = self.regimes[0]
        angles = np.cumsum(self._step * rng.standard_normal((count, len(regime.mean))), axis=0)
        return np.asarray(regime.offset + angles @ regime.observation.T)
