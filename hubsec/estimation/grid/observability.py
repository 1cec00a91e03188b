"""What a set of measurements leaves open, from the grid's layout alone (Monticelli and Wu 1985).

The gain matrix of a lossless grid has a zero pivot for each direction of the state that no
measurement sees. Angles and voltages do not act on each other there, so a voltage that active
power would only hint at counts as unobservable.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.grid.equations import MeasurementEquations
from hubsec.optimize.least_squares import PINNED, SparseLeastSquares
from hubsec.support import Bools, Floats

_VANISHED = 1e-10
_SAME = 1e-6
_REMEMBERED = 200


class Sight(NamedTuple):
    """For one set of measurements and lines in service."""

    unseen: Bools  # by state: one for each direction that is left open
    unobservable: Bools  # by state: all that those directions move
    critical: Bools  # by quantity: losing it would leave a further direction open


class Observability:
    """Finds the unobservable states for each pattern of meters and breakers, and remembers them."""

    def __init__(self, equations: MeasurementEquations, solver: SparseLeastSquares) -> None:
        self._generic, self._solver = equations.generic(), solver
        self._islands = equations.circuit.islands()
        self._known: dict[bytes, Sight] = {}

    def of(self, measured: Bools, closed: Bools) -> Sight:
        """For quantities, and lines, by rows. Each array of the result has the same columns."""
        marks = np.vstack([measured, closed])
        alike = bool((marks == marks[:, :1]).all())
        keys = [row.tobytes() for row in (marks[:, :1] if alike else marks).T]
        if len(self._known) > _REMEMBERED:
            self._known.clear()
        if new := {key: row for row, key in enumerate(keys) if key not in self._known}:
            rows = list(new.values())
            found = self._analyse(measured[:, rows], closed[:, rows])
            self._known |= {key: Sight(*(a[:, k] for a in found)) for k, key in enumerate(new)}
        if alike:
            return Sight(*(np.repeat(a[:, None], marks.shape[1], 1) for a in self._known[keys[0]]))
        return Sight(*map(np.column_stack, zip(*(self._known[key] for key in keys), strict=True)))

    def _analyse(self, measured: Bools, closed: Bools) -> Sight:
        generic, solver = self._generic, self._solver
        flat = np.repeat(generic.flat[:, None], measured.shape[1], axis=1)
        jacobian, prior = generic.evaluate(flat, closed * 1.0)[1], np.zeros_like(flat)
        prior[generic.circuit.reference] = PINNED
        factor = solver.factor(jacobian, np.ascontiguousarray(measured, float), prior, _VANISHED)
        critical = measured & (solver.explained(factor, jacobian) > 1 - 1e3 * _VANISHED)
        # Push each open direction by an amount of its own, and see what moves.
        pushes = 1 + np.sqrt(np.arange(len(flat)) + 1.5)[:, None] * np.pi % 1
        moved = solver.solve(factor, 2 * PINNED * pushes * factor.singular)
        for row in np.flatnonzero(factor.singular.any(axis=0)):
            self._recentre(moved[: len(self._islands), row])
        return Sight(factor.singular, np.abs(moved) > _SAME, critical)

    def _recentre(self, angles: Floats) -> None:
        """Count from the largest group of buses that move as one, which may lack the reference."""
        for island in np.unique(self._islands[np.abs(angles) > _SAME]):
            own = self._islands == island
            moves, counts = np.unique(np.round(angles[own] / _SAME), return_counts=True)
            largest = np.lexsort((moves != 0, -counts))[0]
            angles[own] -= moves[largest] * _SAME
