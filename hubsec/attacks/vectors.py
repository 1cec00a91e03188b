"""Chooses an attack's meters, and the direction in which it moves them."""

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.errors import InputError
from hubsec.support import Bools, Floats, Ints, matching
from hubsec.system.meters import Meters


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


def _through(basis: Floats, deviation: Floats, target: int) -> Floats | None:
    """The least change in `basis` that moves `target`, scaled to peak at one noise deviation."""
    if not basis.size or np.abs(basis[target]).max() < 1e-6:
        return None
    unit = np.linalg.qr(basis / deviation[:, None])[0]
    change = unit @ unit[target]
    change /= np.abs(change).max()
    return np.where(np.abs(change) > 1e-9, change * deviation, 0.0)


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
        movable = meters.consistent(np.isin(kinds, ("demand", "line")))
        loads = (kinds == "demand") & (np.abs(movable).sum(axis=1) > 1e-6)
        if loads.sum() < 2:
            raise InputError("load-redistribution needs two metered demands that lines connect")
        pool &= loads
    order = rng.permutation(np.flatnonzero(pool)).tolist()
    for position, target in enumerate(order):
        if moving:
            ends = np.isin(np.arange(len(held)), [target, order[position - 1]])
            basis = meters.consistent(held & (ends | (kinds == "line")))
        else:
            stealthy = attack.kind.startswith("stealthy")
            basis = meters.consistent(held, meters.carriers[target] if stealthy else None)
        if (change := _through(basis, deviation, target)) is not None:
            return change
    return np.zeros(len(meters))
