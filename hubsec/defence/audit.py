"""Which meters an attacker needs, and which a defender should protect."""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from highspy import HighsModelStatus
from scipy import sparse
from scipy.linalg import null_space, qr

from hubsec.optimize.highs import new_highs
from hubsec.optimize.running import run_highs
from hubsec.support import Bools, Floats, track
from hubsec.system.meters import Meters

_RANGE = (
    1000.0  # how much larger than its target's an attack's other changes may be, per full scale
)
_SMALL = 1e-7
_FINISHED = (HighsModelStatus.kOptimal, HighsModelStatus.kInfeasible)


@dataclass(frozen=True, eq=False)
class Audit:
    """`table` has each meter's `security_index`, whether that is `proven` least, and an `attack`.

    The index is the fewest meters, itself included, that must be held to falsify it without
    breaking any equation; it is infinite where the protected meters make that impossible.
    Protecting the meters in `protect` makes it impossible everywhere, and no smaller set that
    includes those protected already does.
    """

    table: pd.DataFrame
    protect: tuple[str, ...]

    @property
    def security_index(self) -> dict[str, int | None]:
        return {
            str(m): None if math.isinf(n) else int(n)
            for m, n in self.table["security_index"].items()
        }

    def summary(self) -> dict[str, Any]:
        unproven = self.table.index[~self.table["proven"]]
        return {
            "security_index": self.security_index,
            "protect": list(self.protect),
            "unproven": list(unproven),
        }


class _Search:
    """Finds the sparsest consistent change that moves a meter, as a mixed-integer program.

    Meters that must move together, such as those of one unit, form a group with one binary.
    """

    def __init__(self, meters: Meters) -> None:
        physics = meters.physics
        assert physics is not None
        # A level moves exactly when its store's flow does.
        rows = physics.readout + np.sign(physics.accrual) @ physics.readout
        full_scale = np.where(
            physics.accrual.any(axis=1),
            np.abs(np.sign(physics.accrual)) @ meters.floor,
            meters.floor,
        )
        rows = rows / (full_scale / full_scale.min())[:, None]
        columns = np.abs(rows).max(axis=0)
        columns[columns == 0] = columns.max()
        self._readout = rows / columns
        balance = np.vstack([physics.balance / columns, self._readout[meters.protected]])
        self._balance = balance / np.maximum(np.abs(balance).max(axis=1, keepdims=True), 1e-300)
        self.changes = self._readout @ null_space(self._balance, rcond=1e-10)
        size = np.linalg.norm(self.changes, axis=1)
        self.movable = size > _SMALL
        unit = self.changes / np.where(self.movable, size, np.inf)[:, None]
        self.group = (np.abs(unit @ unit.T) > 1 - 1e-11).argmax(axis=1)  # named by its first meter
        self.leaders = np.unique(self.group[self.movable])

    def _members(self, chosen: Bools) -> Bools:
        return np.isin(self.group, self.leaders[chosen]) & self.movable

    def _works(self, held: Bools, target: int) -> bool:
        others = np.vstack([self.changes[~held], np.zeros(self.changes.shape[1])])
        moved = self.changes[target] @ null_space(others, rcond=1e-9)
        return bool(np.abs(moved).max(initial=0.0) > _SMALL)

    def sparsest(self, target: int, known: Bools, time_limit_s: float) -> tuple[Bools, bool]:
        """Return the meters to hold, no more than `known`, and whether they are proven fewest."""
        count, flows = len(self.leaders), self._readout.shape[1]
        lead, switch = self._readout[self.leaders], -_RANGE * np.eye(count)
        weights = np.array([((self.group == k) & self.movable).sum() for k in self.leaders], float)
        matrix = np.block(
            [
                [self._balance, np.zeros((len(self._balance), count))],
                [lead, switch],
                [-lead, switch],
                [self._readout[[target]], np.zeros((1, count))],
            ]
        )
        equal, unbounded = np.zeros(len(self._balance)), np.full(flows, math.inf)
        highs = new_highs(
            sparse.csc_array(matrix),
            np.append(np.zeros(flows), weights),
            (np.append(-unbounded, self.leaders == target), np.append(unbounded, np.ones(count))),
            (
                np.r_[equal, np.full(2 * count, -math.inf), 1.0],
                np.r_[equal, np.zeros(2 * count), 1.0],
            ),
        )
        binaries = np.arange(flows, flows + count, dtype=np.int32)
        highs.changeColsIntegrality(count, binaries, np.ones(count, dtype=np.uint8))
        highs.addRow(-math.inf, known.sum() - 1, count, binaries, weights)
        highs.setOptionValue("mip_feasibility_tolerance", 1e-8)
        highs.setOptionValue("time_limit", time_limit_s)
        for _ in range(20):
            finished = run_highs(highs, mixed=True) in _FINISHED
            if highs.getInfo().primal_solution_status != 2:
                return known, finished
            chosen = np.array(highs.getSolution().col_value)[flows:] > 0.5
            if self._works(self._members(chosen), target):
                return self._members(chosen), finished
            # Rounding let a small change through: some other meter must be held too.
            highs.addRow(
                1, math.inf, int((~chosen).sum()), binaries[~chosen], np.ones(count)[~chosen]
            )
        return known, False


def _protection(meters: Meters, changes: Floats) -> Bools:
    """Meters whose rows span all consistent changes; it takes exactly as many as their rank."""
    flows = np.flatnonzero(np.array(meters.kinds) != "level")
    chosen = meters.protected.copy()
    if changes.size:
        _, upper, order = qr(changes[flows].T, mode="economic", pivoting=True)
        chosen[flows[order[: int((np.abs(np.diag(upper)) > _SMALL).sum())]]] = True
    return chosen


def audit_meters(meters: Meters, time_limit_s: float = 5.0) -> Audit:
    """Audit a plant's meters, spending about `time_limit_s` at most on each group of them."""
    search, names = _Search(meters), np.array(meters.names, dtype=object)
    best = {int(leader): search.movable for leader in search.leaders}
    proven = {}
    for leader in track(list(best), "Auditing meters"):
        held, proven[leader] = search.sparsest(leader, best[leader], time_limit_s)
        best[leader] = held
        # A least attack needs all its meters, so it is an attack on each of them too.
        for other in (k for k in best if proven[leader] and held[k] and held.sum() < best[k].sum()):
            best[other] = held
    rows = [
        (float(best[k].sum()), proven[k], "|".join(names[best[k]]))
        if movable
        else (math.inf, True, "")
        for k, movable in zip(search.group.tolist(), search.movable, strict=True)
    ]
    table = pd.DataFrame(
        rows, pd.Index(meters.names, name="meter"), ["security_index", "proven", "attack"]
    )
    return Audit(table, tuple(names[_protection(meters, search.changes)]))
