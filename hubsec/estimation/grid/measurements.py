"""From meters' readings to the measurements z of a state estimate, and back.

The meters at a bus add up to one measurement of its injection, so they share its residual, and
one that is missing leaves the others unchecked. A bus with no device injects exactly nothing.
Arrays have a column for each row of readings.
"""

from typing import NamedTuple

import numpy as np
from scipy import sparse

from hubsec.support import Bools, Floats, Ints
from hubsec.system.circuit import Circuit

_EXACT = 1e4  # the weight of a zero injection, against that of a usual power meter


class Measured(NamedTuple):
    """By quantity, apart from the `factors`, which are by term."""

    values: Floats
    weights: Floats  # 1 / sigma^2, or 0
    factors: Floats
    missing: Floats  # how many of its meters have no reading

    def at(self, rows: Ints) -> "Measured":
        """The last two may have one column for all rows."""
        every = (np.broadcast_to(each, (len(each), self.values.shape[1])) for each in self)
        return Measured._make(each.take(rows, axis=1) for each in every)


class Measurements:
    """For the circuit's meters at the positions `meters`, and the `modelled` quantities."""

    def __init__(self, circuit: Circuit, meters: Ints, modelled: Bools) -> None:
        self._circuit, terms = circuit, circuit.terms
        column = np.full(len(circuit.meters), -1)
        column[meters] = np.arange(len(meters))
        # Lines by (active, reactive): where their meters stand among the readings, or -1.
        self.line_meters = column[: 2 * circuit.active].reshape(2, -1).T[len(circuit.devices) :]
        kept = column[terms.meter] >= 0
        self.term_quantity, self.term_meter = terms.quantity[kept], column[terms.meter[kept]]
        self._forward, self._backward = terms.forward[kept, None], terms.backward[kept, None]
        self._one_way = bool((self._forward == self._backward).all())
        self._by_quantity = sparse.eye_array(len(modelled), format="csc")[
            :, self.term_quantity
        ].tocsr()
        self._by_meter = sparse.eye_array(len(meters), format="csc")[:, self.term_meter].tocsr()
        self._first_term = np.unique(self.term_meter, return_index=True)[1]
        self._absent = np.bincount(terms.quantity[~kept], minlength=len(modelled))[:, None] * 1.0
        self.zero_injections = modelled & ~np.isin(np.arange(len(modelled)), terms.quantity)

    def of(self, readings: Floats, deviations: Floats, dead: Bools | None = None) -> Measured:
        """For meters by rows. Nothing is measured at buses that are `dead`."""
        missing, factors = self._absent, self._forward
        if not (known := np.isfinite(readings)).all():
            readings = np.where(known, readings, 0.0)
            missing = missing + self.to_quantities(1.0, ~known)
        if not self._one_way:
            factors = np.where(readings[self.term_meter] < 0, self._backward, self._forward)
        variances = self.to_quantities(factors**2, deviations**2)
        weights = 1 / np.where((missing == 0) & (variances > 0), variances, np.inf)
        if self.zero_injections.any():
            powers = weights[: self._circuit.quantities.voltage.start].astype(np.float32)
            logs = np.log(np.where(powers > 0, powers, 1)).sum(axis=0, dtype=float)
            weights[self.zero_injections] = _EXACT * np.exp(logs / (powers > 0).sum(axis=0).clip(1))
        if dead is not None:
            weights[dead[self._circuit.quantity_bus]] = 0.0
        return Measured(self.to_quantities(factors, readings), weights, factors, missing)

    def to_quantities(self, factors: Floats | float, by_meter: Floats | Bools) -> Floats:
        """For each quantity, the sum over its terms of the factor times the meter's value."""
        return np.asarray(self._by_quantity @ (factors * by_meter[self.term_meter]))

    def to_meters(self, factors: Floats | float, by_quantity: Floats | Bools) -> Floats:
        """For each meter, the sum over its terms of the factor times the quantity's value."""
        return np.asarray(self._by_meter @ (factors * by_quantity[self.term_quantity]))

    def implied(self, measured: Measured, fitted: Floats) -> Floats:
        """What each meter would read if it is the only one missing from its sum; otherwise NaN."""
        term = self._first_term
        quantity = self.term_quantity[term]
        rest = np.where(measured.missing == 1, fitted - measured.values, np.nan)[quantity]
        forward = rest / self._forward[term]
        return np.where(forward < 0, rest / self._backward[term], forward)
