"""Chooses an attack's meters, and the direction in which it moves them."""

from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from hubsec.attacks.attack import Attack
from hubsec.errors import InputError
from hubsec.support import Bools, Floats, Ints, matching
from hubsec.system.meters import Meters

_UNMETERED = 1e-9  # what it costs to move a flow that no meter shows, against one that does
_DEPENDENT = 1e-15  # lets a factorisation pass equations that follow from the others
_IMMOVABLE = 1e-11  # the share of a meter's change that is left when the equations forbid it


def pool_of(attack: Attack, meters: Meters) -> Bools:
    """The meters that the attack may be aimed at."""
    named = matching(attack.meters or ("*",), meters.names)
    return named & meters.of_carrier(attack.carrier) if attack.carrier else named


def pick(attack: Attack, meters: Meters, usable: Bools, rng: np.random.Generator) -> Ints:
    """Draw the meters to hit. Protected ones are never among them, so there may be none."""
    pool = pool_of(attack, meters) & ~meters.protected
    candidates = np.flatnonzero(pool & usable if (pool & usable).any() else pool)
    count = attack.count or ("all" if attack.meters else None)
    if count is None:
        by_number = attack.kind in ("freeze", "replay")  # these have no amplitude to vary
        count = max(round(attack.deviations), 1) if by_number else int(rng.integers(1, 4))
    return candidates if isinstance(count, str) else rng.permutation(candidates)[:count]


def _projection(
    meters: Meters, held: Bools, carrier: str | None, deviation: Floats
) -> Callable[[Floats], Floats]:
    """The function from a change of the meters to the nearest one that keeps the equations.

    Both are in noise deviations. With readout H and balance rows B, it finds the flows x with
    the least `|H x - change|` for which `B x = 0` and only `held` meters move.
    """
    if not (meters.physics and sparse.issparse(meters.physics.readout)):
        basis = np.linalg.qr(meters.consistent(held, carrier) / deviation[:, None])[0]
        return lambda change: basis @ (change @ basis)
    readout, balance, own = meters.equations(carrier)
    # Each meter reads one flow, so those that are not held pin theirs.
    free = abs(readout).T @ (own & ~held) == 0
    seen = sparse.diags_array((own & held) / deviation) @ readout[:, free]
    # Scale each flow so that its meters move by one deviation, and each row to unit length.
    length = np.sqrt(seen.power(2).sum(axis=0))
    scale = sparse.diags_array(1 / np.where(length > 0, length, 1 / np.median(deviation)))
    seen, rows = seen @ scale, balance[:, free] @ scale
    row_length = np.sqrt(rows.power(2).sum(axis=1))
    rows = sparse.diags_array(1 / np.where(row_length > 0, row_length, 1.0)) @ rows
    cost = sparse.diags_array(np.where(length > 0, 1.0, _UNMETERED))
    system = sparse.block_array([[cost, rows.T], [rows, None]], format="csc")
    loosened = np.append(np.zeros(len(length)), np.full(len(row_length), _DEPENDENT))
    factor = splu(system - sparse.diags_array(loosened, format="csc"))

    def project(change: Floats) -> Floats:
        wanted = np.append(seen.T @ change, np.zeros(len(row_length)))
        found = factor.solve(wanted)
        for _ in range(2):  # iterative refinement, which undoes the loosening
            found += factor.solve(wanted - system @ found)
        return seen @ found[: len(length)]

    return project


def _through(project: Callable[[Floats], Floats], deviation: Floats, target: int) -> Floats | None:
    """The least change that moves `target`, scaled to peak at one noise deviation."""
    change = project((np.arange(len(deviation)) == target).astype(float))
    if change[target] < _IMMOVABLE:
        return None
    change /= np.abs(change).max()
    return np.where(np.abs(change) > 1e-9, change * deviation, 0.0)


def _movable_demands(meters: Meters) -> Bools:
    """The demands that can change with no other meters than those of demands and lines."""
    kinds = np.array(meters.kinds)
    project = _projection(meters, np.isin(kinds, ("demand", "line")), None, meters.floor)
    # A change with no pattern to it moves every meter that can move.
    moved = project(np.sin(np.arange(1.0, len(meters) + 1) ** 2))
    return np.asarray((kinds == "demand") & (np.abs(moved) > 1e-8))


def consistent(
    attack: Attack, meters: Meters, deviation: Floats, rng: np.random.Generator
) -> Floats:
    """A change that keeps the equations true, whose largest entry is one noise deviation.

    "stealthy" keeps those of one carrier, "coordinated" those of all. Each is built around one
    meter of the attack's pool. "load-redistribution" moves demand between two buses, along with
    the line flows. It is zero if the protected meters leave no such change.
    """
    kinds = np.array(meters.kinds)
    held = ~meters.protected & (kinds != "level")
    pool, moving = pool_of(attack, meters) & held, attack.kind == "load-redistribution"
    if moving:
        loads = _movable_demands(meters)
        if loads.sum() < 2:
            raise InputError("load-redistribution needs two metered demands that lines connect")
        pool &= loads
    order = rng.permutation(np.flatnonzero(pool)).tolist()
    projections: dict[str | None, Callable[[Floats], Floats]] = {}
    for position, target in enumerate(order):
        if moving:
            ends = np.isin(np.arange(len(held)), [target, order[position - 1]])
            project = _projection(meters, held & (ends | (kinds == "line")), None, deviation)
        else:
            carrier = meters.carriers[target] if attack.kind.startswith("stealthy") else None
            if carrier not in projections:
                projections[carrier] = _projection(meters, held, carrier, deviation)
            project = projections[carrier]
        if (change := _through(project, deviation, target)) is not None:
            return change
    return np.zeros(len(meters))
