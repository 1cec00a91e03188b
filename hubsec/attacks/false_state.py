"""Attacks that fake the state of one region of an AC grid (Hug and Giampapa 2012).

    a = h(x + c) - h(x)

Here x is the state that the attacker estimates from the readings, and c moves a few buses. What
cannot be falsified, such as a protected meter or a bus with no injection, must read the same in
both states, and draws further buses into the region. With the true h, no residual changes. An
attacker who has only the DC model, or line data that is off, leaves residuals behind.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse

from hubsec.attacks import vectors
from hubsec.attacks.attack import Attack
from hubsec.errors import InputError
from hubsec.estimation.grid.equations import AcEquations, DcEquations, MeasurementEquations
from hubsec.estimation.grid.wls import GridEstimator
from hubsec.optimize.decompositions import least_norm_solution, null_space, pseudo_inverse
from hubsec.support import Bools, Floats, Ints
from hubsec.system.ac_meters import AcMeters

_LARGEST_REGION = 80  # angles and voltages
_LEAST_EFFECT = 0.02  # on the target, as a share of the largest in deviations
_CORRECTIONS, _EXACT = 30, 1e-12


class _Region(NamedTuple):
    """The `states` that are faked, with their change at a size of 1, and what that shows in."""

    states: Ints
    direction: Floats
    quantities: Ints
    meters: Ints  # that take the change in those
    peak: Floats
    fixed: Ints  # quantities that must not change
    correction: Floats  # from a change in those to the states


class FalseState:
    """Built around one meter of the attack's pool, at the `reading` of its onset.

    `peak` is each meter's change at a size of 1, the largest of which is one noise deviation. It
    is zero if no meter of the pool allows such an attack.
    """

    def __init__(
        self, attack: Attack, meters: AcMeters, reading: Floats, rng: np.random.Generator
    ) -> None:
        self._meters, self._on_grid = meters, np.flatnonzero(meters.places >= 0)
        if "estimator" not in meters.shared:
            meters.shared["estimator"] = GridEstimator(
                meters.circuit, meters.places[self._on_grid], ac=True
            )
        self._estimator: GridEstimator = meters.shared["estimator"]
        self._equations = equations = _believed(attack, self._estimator, rng)
        self._deviation, self.peak = meters.deviation(reading), np.zeros(len(meters))
        pattern, entries = equations.pattern, self._evaluate(self._state(reading[None]))[1][:, 0]
        self._jacobian = sparse.csr_array((entries, pattern.indices, pattern.indptr), pattern.shape)
        self._by_state = self._jacobian.tocsc()
        # Active power answers mostly to angles, and all else to voltages.
        at, self._by_voltage = meters.circuit.quantities, np.zeros(pattern.shape[0], dtype=bool)
        self._by_voltage[np.r_[at.line_q, at.bus_q, at.voltage, at.passive]] = equations.ac
        kinds, terms = np.array(meters.kinds), meters.circuit.terms
        held = meters.standalone & ~meters.protected
        self._quantity, self._factor = np.zeros(len(meters), int), np.ones(len(meters))
        measured = self._estimator.measurements
        self._quantity[self._on_grid[measured.term_meter]] = measured.term_quantity
        factors = dict(zip(terms.meter.tolist(), terms.forward, strict=True))
        self._factor[self._on_grid] = [factors[place] for place in meters.places[self._on_grid]]
        pool = vectors.pool_of(attack, meters) & held & equations.modelled[self._quantity]
        if attack.kind == "load-redistribution":
            held &= np.isin(kinds, ("demand", "line", "reactive", "voltage"))
            if (kinds[self._on_grid] == "demand").sum() < 2:
                raise InputError("load-redistribution needs two metered demands that lines connect")
            pool &= kinds == "demand"
        elif not attack.meters:  # active power is what an attacker is after
            pool &= ~np.isin(kinds, ("reactive", "voltage"))
        for target in rng.permutation(np.flatnonzero(pool)).tolist():
            if region := self._smallest(target, held):
                self._region, self.peak[region.meters] = region, region.peak
                break

    def _state(self, readings: Floats) -> Floats:
        """States by rows, in the attacker's own model."""
        own, deviations = (
            a[:, self._on_grid] for a in (readings, self._meters.deviation(readings))
        )
        return np.ascontiguousarray(
            self._estimator.fit(own, deviations).state.T[: len(self._equations.flat)]
        )

    def _evaluate(self, state: Floats) -> tuple[Floats, Floats]:
        return self._equations.evaluate(
            state, np.ones((len(self._meters.circuit.lines), state.shape[1]))
        )

    def _carriers(self, target: int, held: Bools) -> tuple[Ints, Bools]:
        """By quantity: the meter that takes its change, or -1; and whether it must not change."""
        meters, terms = self._meters, self._meters.circuit.terms
        carrier = np.full(self._jacobian.shape[0], -1)
        # Of the meters at a bus, the noisiest hides a change best.
        for meter in [*(m for m in np.argsort(self._deviation) if held[m]), target]:
            carrier[self._quantity[meter]] = meter
        unmetered = terms.quantity[~np.isin(terms.meter, meters.places)]
        carrier[unmetered[unmetered != self._quantity[target]]] = -1
        fixed = (carrier < 0) & self._equations.modelled
        fixed[unmetered] = False
        return carrier, fixed

    def _smallest(self, target: int, held: Bools) -> _Region | None:
        """Of the regions that grow from each bus that the target depends on, the smallest."""
        carrier, fixed = self._carriers(target, held)
        goal, buses = self._quantity[target], len(self._meters.circuit.buses)
        seeds = np.unique(self._jacobian[[goal]].indices % buses) + buses * self._by_voltage[goal]
        regions = filter(None, (self._grown(seed, target, carrier, fixed) for seed in seeds))
        return min(regions, key=lambda region: len(region.meters), default=None)

    def _grown(self, seed: int, target: int, carrier: Ints, fixed: Bools) -> _Region | None:
        """Add states to the `seed` until a change in them moves the target and nothing fixed."""
        circuit, states = self._meters.circuit, np.array([seed])
        buses = len(circuit.buses)
        while len(states) <= _LARGEST_REGION:
            columns = self._by_state[:, states]
            touched = np.unique(columns.indices)
            block, pinned, shown = columns.toarray()[touched], fixed[touched], carrier[touched] >= 0
            meters = carrier[touched][shown]
            in_deviations = block[shown] / (self._factor * self._deviation)[meters, None]
            free = null_space(block[pinned], rcond=1e-9) if pinned.any() else np.eye(len(states))
            # The least change in all readings that moves the target.
            wanted = (meters == target).astype(float)
            direction = free @ least_norm_solution(in_deviations @ free, wanted)
            change = in_deviations @ direction
            largest = np.abs(change).max(initial=0.0)
            if change[meters == target].sum() > max(_LEAST_EFFECT * largest, 1e-9):
                peak = change / largest * self._deviation[meters]
                correction = pseudo_inverse(block[pinned], rcond=1e-9)
                return _Region(
                    states,
                    direction / largest,
                    touched[shown],
                    meters,
                    peak,
                    touched[pinned],
                    correction,
                )
            # Each fixed quantity needs a state to make up for it: its own bus's, or a neighbour's.
            rows = touched[pinned] if pinned.any() else touched
            wider = np.union1d(states, circuit.quantity_bus[rows] + buses * self._by_voltage[rows])
            if len(wider) == len(states):
                near = self._jacobian[rows].tocoo()
                wider = np.union1d(
                    states, near.col % buses + buses * self._by_voltage[rows][near.row]
                )
            if len(wider) == len(states):
                break
            states = wider
        return None

    def changes(self, readings: Floats, sizes: Floats) -> Floats:
        """Rows by meters of what to add to the true `readings`, at each row's size."""
        region, state, added = self._region, self._state(readings), np.zeros(readings.shape)
        true = self._evaluate(state)[0]
        state[region.states] += region.direction[:, None] * sizes
        for _ in range(_CORRECTIONS):
            change = self._evaluate(state)[0] - true
            if np.abs(step := region.correction @ change[region.fixed]).max() < _EXACT:
                break
            state[region.states] -= step
        added[:, region.meters] = change[region.quantities].T / self._factor[region.meters]
        return added


def _believed(
    attack: Attack, estimator: GridEstimator, rng: np.random.Generator
) -> MeasurementEquations:
    """The equations that the attacker takes for true."""
    circuit, lines = estimator.circuit, estimator.circuit.branches
    if attack.model_error:
        circuit = replace(circuit, branches=lines.off_by(attack.model_error, rng))
    elif attack.knowledge == "exact":
        return estimator.equations
    return DcEquations(circuit) if attack.knowledge == "dc" else AcEquations(circuit)
