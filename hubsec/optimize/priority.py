"""Intelligent priority selection (Eq. 30-46 of Alnowibet et al. 2021)."""

import math
from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass
from typing import Generic, TypeVar

from hubsec.errors import InputError
from hubsec.support import generator

C = TypeVar("C", bound=Hashable)


@dataclass(frozen=True)
class Selection(Generic[C]):
    """What priority selection chose.

    Attributes
    ----------
    chosen : tuple
        The best choice, in the order of the candidates.
    value : float
        The objective there.
    evaluations : int
        The number of different choices tried.

    Examples
    --------
    >>> found = hubsec.priority_selection(sum, [7, 1, 4, 2], 2)
    >>> found.chosen, found.value
    ((1, 2), 3)
    """

    chosen: tuple[C, ...]
    value: float
    evaluations: int


def priority_selection(
    objective: Callable[[tuple[C, ...]], float],
    candidates: Sequence[C],
    count: int,
    *,
    start: Sequence[C] | None = None,
    allowed: Callable[[tuple[C, ...]], bool] = lambda chosen: True,
    seed: int = 0,
) -> Selection[C]:
    """Choose some of the candidates by intelligent priority selection (Alnowibet et al. 2021).

    Each outsider is tried in each open slot. The best swap is made and its slot fixed, and that
    repeats until no slot is open or no swap helps. The paper stops there; this opens the slots
    again until a whole pass changes nothing.

    Parameters
    ----------
    objective : callable
        Takes a tuple of candidates, and returns the value to minimise.
    candidates : list
        Different, hashable things.
    count : int
        How many to choose.
    start : list, optional
        The first choice; by default a random one.
    allowed : callable, optional
        Takes a choice, and says whether it may be evaluated.
    seed : int, optional
        Draws the first choice.

    Returns
    -------
    Selection

    Examples
    --------
    >>> sizes_mw = [3, 5, 8, 12, 20]
    >>> hubsec.priority_selection(lambda built: abs(sum(built) - 17), sizes_mw, 2).chosen
    (5, 12)
    """
    rank = {candidate: position for position, candidate in enumerate(candidates)}
    if len(rank) < len(candidates) or not 1 <= count <= len(rank):
        raise InputError(f"needs at least {count} different candidates, and a count of 1 or more")
    if start is None:
        start = [candidates[i] for i in generator(seed, "selection").permutation(len(rank))[:count]]
    if len(set(start) & set(rank)) != count or len(start) != count:
        raise InputError(f"start must hold {count} different candidates")
    known: dict[tuple[C, ...], float] = {}

    def value(slots: Sequence[C]) -> float:
        chosen = tuple(sorted(slots, key=rank.__getitem__))
        if chosen not in known and allowed(chosen):
            found = objective(chosen)
            known[chosen] = math.inf if math.isnan(found) else found
        return known.get(chosen, math.inf)

    slots, open_slots = list(start), set(range(count))
    while True:
        swaps = [
            (slot, [*slots[:slot], outsider, *slots[slot + 1 :]])
            for outsider in candidates
            if outsider not in slots
            for slot in sorted(open_slots)
        ]
        slot, swapped = min(swaps, key=lambda swap: value(swap[1]), default=(0, slots))
        if value(swapped) < value(slots):
            slots = swapped
            open_slots.remove(slot)
        elif len(open_slots) < count:
            open_slots = set(range(count))
        else:
            return Selection(tuple(sorted(slots, key=rank.__getitem__)), value(slots), len(known))
