"""Parity equations: short linear relations that every consistent change of the readings obeys."""

from collections import defaultdict
from collections.abc import Iterable
from typing import TypeAlias

from scipy import sparse

Equation: TypeAlias = dict[int, float]  # meter to coefficient; the terms sum to zero

_CANCELLED = 1e-9  # a difference below this share of its terms is rounding
_PIVOT_SHARE = 0.01  # of the largest pivot on offer; smaller ones would amplify rounding


def without(equation: Equation, pivot: Equation, variable: int) -> Equation:
    """Subtract the multiple of `pivot` that removes `variable` from `equation`."""
    ratio, result = equation[variable] / pivot[variable], dict(equation)
    for key, value in pivot.items():
        before = result.get(key, 0.0)
        after = before - ratio * value
        if abs(after) > _CANCELLED * abs(before):
            result[key] = after
        else:
            result.pop(key, None)
    return result


def parity_equations(readout: sparse.csr_array, balance: sparse.csr_array) -> list[Equation]:
    """Eliminate the flows from `readings = readout @ flows` and `balance @ flows = 0`.

    On a fully metered grid, what is left are Kirchhoff's laws for each bus and each short loop.
    """
    meters, flows = readout.shape
    # Variables from 0 are the meters, and the flows follow them.
    equations = [row | {meter: -1.0} for meter, row in enumerate(_rows(readout, meters))]
    equations += _rows(balance, meters)
    system = _System(equations)
    for flow in sorted(range(meters, meters + flows), key=lambda k: system.fill(k, meters)):
        system.eliminate(flow)
    system.shorten()
    return [equation for equation in system.equations if equation]


def _rows(matrix: sparse.csr_array, offset: int) -> list[Equation]:
    keys, values = (matrix.indices + offset).tolist(), matrix.data.tolist()
    spans = zip(matrix.indptr[:-1].tolist(), matrix.indptr[1:].tolist(), strict=True)
    return [{keys[k]: values[k] for k in range(*span) if values[k]} for span in spans]


class _System:
    """Equations, with an index of those in which each variable appears."""

    def __init__(self, equations: Iterable[Equation]) -> None:
        self.equations = list(equations)
        self._uses: defaultdict[int, set[int]] = defaultdict(set)
        for row, equation in enumerate(self.equations):
            for variable in equation:
                self._uses[variable].add(row)

    def _replace(self, row: int, equation: Equation) -> None:
        for variable in self.equations[row]:
            self._uses[variable].discard(row)
        for variable in equation:
            self._uses[variable].add(row)
        self.equations[row] = equation

    def fill(self, flow: int, meters: int) -> tuple[bool, int]:
        """Orders the elimination: metered flows, which only change their name, then by use."""
        rows = self._uses[flow]
        return all(row >= meters for row in rows), len(rows)

    def eliminate(self, variable: int) -> None:
        """Solve the shortest equation for the variable, and substitute it in the others."""
        rows = {row: self.equations[row] for row in sorted(self._uses[variable])}
        if not rows:
            return
        share = {row: abs(e[variable]) / max(map(abs, e.values())) for row, e in rows.items()}
        least = _PIVOT_SHARE * max(share.values())
        sound = [row for row, e in rows.items() if len(e) <= 2 or share[row] >= least]
        chosen = min(sound, key=lambda row: len(rows[row]))
        for row, equation in rows.items():
            self._replace(row, {} if row == chosen else without(equation, rows[chosen], variable))

    def shorten(self) -> None:
        """Subtract equations from each other for as long as that leaves fewer terms."""
        changed = True
        while changed:
            changed = False
            for row in range(len(self.equations)):
                while (shorter := self._shorter(row)) is not None:
                    self._replace(row, shorter)
                    changed = True

    def _shorter(self, row: int) -> Equation | None:
        equation = self.equations[row]
        shared: defaultdict[int, list[int]] = defaultdict(list)
        for variable in equation:
            for other in self._uses[variable] - {row}:
                shared[other].append(variable)
        for other, variables in sorted(shared.items()):
            pivot = self.equations[other]
            if 2 * len(variables) > len(pivot):  # more terms can cancel than would be added
                for variable in variables:
                    if len(result := without(equation, pivot, variable)) < len(equation):
                        return result
        return None
