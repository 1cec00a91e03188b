"""The true plant's balances, with the losses and part-load curves that dispatch leaves out."""

import numpy as np
from scipy import sparse

from hubsec.dispatch.schedule import Schedule
from hubsec.simulation.differences import Differences
from hubsec.simulation.wiring import Wiring
from hubsec.support import Floats


class TrueBalances:
    """Nonlinear physics over a `Wiring`'s flows. Each size is drawn from half to all of its key.

    - A line loses `line_loss * flow^2 / full scale`.
    - A demand other than electricity draws `distribution_loss` more than its meter reads.
    - A converter's efficiency is `1 - part_load * (1 - load)^2` of that at full load.
    """

    def __init__(self, wiring: Wiring, differences: Differences, rng: np.random.Generator) -> None:
        self._wiring, network = wiring, wiring.network
        at, shares = network.node_index, rng.uniform(0.5, 1.0, wiring.size)
        piped = [network.node(demand.node).carrier != "electricity" for demand in network.demands]
        self._send_out = 1 + differences.distribution_loss * shares[wiring.demands] * piped
        forwards, drawn = wiring.at(np.zeros(wiring.size))[0], np.ones(wiring.size)
        drawn[wiring.demands] = self._send_out
        self._linear = forwards @ sparse.diags_array(drawn)
        # What changes in the balances when a link or a lossy line runs backwards.
        backwards = wiring.at(-np.ones(wiring.size))[0] - forwards
        self._two_way = np.flatnonzero(abs(backwards).sum(axis=0))
        self._backwards = backwards[:, self._two_way]
        lost = differences.line_loss * shares[wiring.lines] / wiring.scale[wiring.lines]
        ends = np.array([at[line.end] for line in network.lines], dtype=int)
        losses = sparse.csr_array(
            (lost, (np.arange(len(ends)), ends)), shape=(len(ends), forwards.shape[0])
        )
        self._line_losses = losses if wiring.large else losses.toarray()
        self._electric = ~np.array(piped, dtype=bool)
        self._curved = []
        for index, unit in enumerate(network.units, start=wiring.units.start):
            if unit.input is None or not wiring.scale[index]:
                continue
            converts = network.node(unit.input).carrier != network.node(unit.output).carrier
            droop = differences.part_load * shares[index] * converts
            if droop or unit.part_load:
                self._curved.append((index, unit, droop))

    def send_out(self, plan: Schedule) -> Floats:
        """What must be supplied for each unit of each demand, with the mean losses of `plan`."""
        lost = (plan.arrays.lines**2 @ self._line_losses).sum()
        served = np.abs(plan.network.demand[:, self._electric]).sum()
        return np.asarray(self._send_out + self._electric * (lost / served if served else 0.0))

    def _extra_inputs(self, flows: Floats) -> list[tuple[int, str, Floats]]:
        """For each curved unit: its index, its input node, and what it takes above its ratio."""
        found = []
        for index, unit, droop in self._curved:
            flow, node = flows[:, index], str(unit.input)
            idle = np.maximum(1 - flow / self._wiring.scale[index], 0.0)
            nominal = -unit.ports[node] * flow
            taken = (nominal + unit.extra_input(flow)) / (1 - droop * idle**2)
            found.append((index, node, taken - nominal))
        return found

    def imbalance(self, flows: Floats) -> Floats:
        """Samples by balance rows: each node's surplus, then each loop's sum of angles."""
        wiring = self._wiring
        gaps = flows @ self._linear.T - flows[:, wiring.lines] ** 2 @ self._line_losses
        gaps += np.minimum(flows[:, self._two_way], 0.0) @ self._backwards.T
        gaps += wiring.phase_shifts
        for _, node, extra in self._extra_inputs(flows):
            gaps[:, wiring.network.node_index[node]] -= extra
        return np.asarray(gaps)

    def read(self, flows: Floats, levels: Floats) -> Floats:
        """What perfect meters would read."""
        wiring = self._wiring
        truth = np.hstack([flows, levels])[:, wiring.metered] * wiring.ratios
        for index, node, extra in self._extra_inputs(flows):
            truth[:, wiring.meters_at(index, node)] += extra[:, None]
        return np.asarray(truth)
