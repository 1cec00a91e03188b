"""Rows that carry a date, but are the sum of other rows."""

import re

import numpy as np

from hubsec.support import Bools, Floats, Ints

TOTAL_WORD = re.compile(
    r"(?:grand |sub|sub-|daily |monthly )?(?:totals?|totaal|totale|totalt|sum|summe|summa|gesamt"
    r"|suma|somme|yhteensä|average|mean|maximum|minimum|mittelwert):?",
    re.IGNORECASE,
)


class Sums:
    """The running sums of some rows, against which a row that may be their total is tested."""

    def __init__(self, rows: Floats) -> None:
        self._sum, self._count, self._largest = np.zeros((3, rows.shape[1]))
        self.add(rows)

    def add(self, rows: Floats) -> None:
        rows = np.where(np.isfinite(rows), rows, 0.0)
        with np.errstate(over="ignore", invalid="ignore"):
            self._sum += rows.sum(axis=0)
        self._count += np.count_nonzero(rows, axis=0)
        self._largest = np.maximum(self._largest, np.abs(rows).max(axis=0, initial=0))

    def make(self, row: Floats) -> bool:
        """Whether the row is their total: in any column that it towers over, to 0.2%."""
        towers = (self._count >= 3) & (np.abs(row) / 2.5 > self._largest) & np.isfinite(row)
        matches = np.isclose(row[towers], self._sum[towers], rtol=2e-3, atol=0)
        return bool(towers.any() and matches.mean() >= 0.5)


def find_totals(times_us: Ints, values: Floats) -> Bools:
    """Mark the totals of one series in file order: at either end, or out of step with the rest."""
    totals = np.zeros(len(times_us), dtype=bool)
    if len(times_us) < 4:
        return totals
    steps = np.diff(times_us)
    broken = steps * np.sign(np.median(steps)) <= 0
    suspects = np.append(True, broken) | np.append(broken, True)
    size = np.abs(np.where(np.isfinite(values), values, 0.0)).max(axis=1)
    usual = np.median(size[size > 0]) if size.any() else 0.0
    rows = np.flatnonzero(suspects & (size / 2 > usual))
    if not len(rows):
        return totals
    others = Sums(np.delete(values, rows, axis=0))
    edges = [-1, *rows.tolist(), len(values)]
    for before, row, after in zip(edges, edges[1:], edges[2:], strict=False):
        runs = Sums(values[before + 1 : row]), Sums(values[row + 1 : after]), others
        totals[row] = any(run.make(values[row]) for run in runs)
    return totals
