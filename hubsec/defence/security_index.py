"""Which meters an attacker needs, and which a defender should protect."""

import math
import time
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse
from scipy.linalg import qr

from hubsec.defence.parity import parity_equations
from hubsec.defence.sparsest import OutOfTimeError, SparsestSearch, members
from hubsec.optimize.decompositions import null_space
from hubsec.support import Bools, Floats, track
from hubsec.system.meters import Meters

_SMALL = 1e-7


@dataclass(frozen=True, eq=False)
class Audit:
    """Which meters can be falsified without breaking any equation, and what would stop that.

    All of it holds with the `movable` devices moved in secret, again and again.

    Attributes
    ----------
    table : DataFrame
        By meter: its `security_index`, whether that is `proven` least, and such an `attack`.
    security_index : dict of int or None
        By meter: the fewest meters, itself included, that an attacker must hold. It is None, or
        infinite in the table, where the protected meters make that impossible.
    protect : tuple of str
        Protecting these meters makes it impossible everywhere. No smaller set does that includes
        those protected already.
    movable : tuple of str
        The devices that an active defence can move.
    unseen_directions : dict of int
        The number of independent changes of the grid's angles that pass under DC power flow, with
        the reactances "fixed", "moved_once" and "moved_repeatedly".
    devices_to_add : DataFrame
        Further devices in the order in which to make them movable, each with the number of meters
        whose least attack it is the first to expose.

    Examples
    --------
    >>> found = hubsec.audit("single-hub")
    >>> found.security_index["hub.heat_demand"] > 1 and len(found.protect) > 0
    True
    """

    table: pd.DataFrame
    protect: tuple[str, ...]
    movable: tuple[str, ...] = ()
    unseen_directions: dict[str, int] = field(default_factory=dict)
    devices_to_add: pd.DataFrame = field(default_factory=pd.DataFrame)

    @property
    def security_index(self) -> dict[str, int | None]:
        return {
            str(m): None if math.isinf(n) else int(n)
            for m, n in self.table["security_index"].items()
        }

    def summary(self) -> dict[str, Any]:
        """What `hubsec audit --json` prints."""
        unproven = self.table.index[~self.table["proven"]]
        return {
            "security_index": self.security_index,
            "protect": list(self.protect),
            "unproven": list(unproven),
            "movable": list(self.movable),
            "unseen_directions": self.unseen_directions,
            "devices_to_add": self.devices_to_add.to_dict("records"),
        }


def _scaled_physics(meters: Meters) -> tuple[Floats, Floats]:
    """The readout, relative to full scale, and the balances with protected meters held still."""
    physics = meters.physics
    assert physics is not None
    # A level moves exactly when its store's flow does.
    readout, follows = sparse.csr_array(physics.readout), sparse.csr_array(physics.accrual).sign()
    rows = (readout + follows @ readout).toarray()
    of_flow = abs(follows) @ meters.floor
    full_scale = np.where(of_flow > 0, of_flow, meters.floor)
    rows /= (full_scale / full_scale.min())[:, None]
    columns = np.abs(rows).max(axis=0)
    columns[columns == 0] = columns.max()
    rows /= columns
    balance = sparse.csr_array(physics.balance).toarray() / columns
    balance = np.vstack([balance, rows[meters.protected]])
    return rows, balance / np.maximum(np.abs(balance).max(axis=1, keepdims=True), 1e-300)


def _least_attacks(
    search: SparsestSearch, movable: Bools, time_limit_s: float
) -> tuple[dict[int, int], set[int]]:
    """Return an attack on each movable meter, and the meters whose attack may not be least.

    All attacks of one size are sought before any larger one. So the first that is found is least,
    for each of its meters that has none yet.
    """
    waiting = np.flatnonzero(movable).tolist()
    everything = sum(1 << meter for meter in waiting)
    left_s = dict.fromkeys(waiting, time_limit_s)
    attacks: dict[int, int] = {}
    bounds: dict[int, int] = {}  # for meters out of time, the size that was not ruled out
    for size in range(1, len(waiting) + 1):
        if not waiting:
            break
        allowed = everything & ~search.stand_ins if size > 2 else everything
        for meter in track(waiting, f"Seeking attacks of size {size}"):
            if meter in attacks:
                continue
            began = time.thread_time()
            try:
                found = search.attack(meter, size, allowed, began + left_s[meter])
            except OutOfTimeError:
                bounds[meter] = size
                continue
            left_s[meter] -= time.thread_time() - began
            for other in members(found):
                attacks.setdefault(other, found)
            if not found:
                allowed &= ~(1 << meter)  # no attack of this size includes it
        waiting = [meter for meter in waiting if meter not in attacks and meter not in bounds]
    bounds |= dict.fromkeys(waiting, 1)
    for meter in track(list(bounds), "Bounding the other indices"):
        most = attacks.setdefault(meter, everything).bit_count() - 1
        if most >= bounds[meter]:
            found = search.small_attack(meter, most, everything & ~search.stand_ins)
            for other in members(found):
                attacks[other] = min(attacks.get(other, found), found, key=int.bit_count)
    return attacks, {meter for meter in bounds if attacks[meter].bit_count() > bounds[meter]}


def _protection(meters: Meters, changes: Floats) -> Bools:
    """Meters whose rows span all consistent changes; it takes exactly as many as their rank."""
    flows = np.flatnonzero(np.array(meters.kinds) != "level")
    chosen = meters.protected.copy()
    if changes.size:
        _, upper, order = qr(changes[flows].T, mode="economic", pivoting=True)
        chosen[flows[order[: int((np.abs(np.diag(upper)) > _SMALL).sum())]]] = True
    return chosen


def audit_meters(meters: Meters, time_limit_s: float = 5.0) -> Audit:
    """Audit a plant's meters, spending about `time_limit_s` of CPU time at most on each."""
    readout, balance = _scaled_physics(meters)
    changes = readout @ null_space(balance, rcond=1e-10)
    movable = np.linalg.norm(changes, axis=1) > _SMALL
    equations = parity_equations(sparse.csr_array(readout), sparse.csr_array(balance))
    attacks, unproven = _least_attacks(
        SparsestSearch(equations, len(meters)), movable, time_limit_s
    )
    rows = [(math.inf, True, "")] * len(meters)
    for meter, attack in attacks.items():
        held = [meters.names[other] for other in members(attack)]
        rows[meter] = float(len(held)), meter not in unproven, "|".join(held)
    table = pd.DataFrame(
        rows, pd.Index(meters.names, name="meter"), ["security_index", "proven", "attack"]
    )
    protect = np.array(meters.names, dtype=object)[_protection(meters, changes)]
    return Audit(table, tuple(protect))
