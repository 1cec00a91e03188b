"""An exact search for the fewest meters that can change together and break no equation.

No parity equation can have just one changed term. So a set of changed meters is grown from the
target: an equation with one changed term must get a second, and each of its other meters is a
branch. The search never leaves the target's surroundings, so its cost depends on the security
index and not on the size of the network.

Sets of meters and of equations are integers, with one bit for each member.
"""

import heapq
import time
from collections.abc import Iterator

from hubsec.defence.parity import Equation, without

_BEAM_WIDTH = 300
_LEARNED_TERMS = 14  # longer derived equations rarely prune, and slow every step


class OutOfTimeError(Exception):
    """The search reached its deadline without an answer."""


def members(bits: int) -> Iterator[int]:
    while bits:
        lowest = bits & -bits
        yield lowest.bit_length() - 1
        bits ^= lowest


class SparsestSearch:
    """Branch and bound over the parity equations of `meters` meters."""

    def __init__(self, equations: list[Equation], meters: int) -> None:
        self._equations = equations
        self._given = (1 << len(equations)) - 1  # these span all; derived ones only prune
        self._terms: list[int] = []  # each equation's meters
        self._uses = [0] * meters  # each meter's equations
        for equation in equations:
            self._add(_meters_of(equation))
        self._known = set(self._terms)
        self._learned: list[int] = []  # they wait, as a running search has not counted their terms
        # Meters that appear in one equation only, such as a load and a generator at one bus, can
        # stand in for each other. No least attack on three or more needs any but the first.
        self.stand_ins, first = 0, set()
        for meter, uses in enumerate(self._uses):
            if uses.bit_count() == 1 and uses in first:
                self.stand_ins |= 1 << meter
            first.add(uses)

    def _add(self, terms: int) -> None:
        for meter in members(terms):
            self._uses[meter] |= 1 << len(self._terms)
        self._terms.append(terms)

    def attack(self, target: int, size: int, allowed: int, deadline: float) -> int:
        """Return at most `size` meters that can all change together, or 0 if there are none.

        They include `target`, and the others are among `allowed`. The `deadline` is in CPU time.
        """
        while self._learned:
            self._add(self._learned.pop())
        uses, steps = self._uses, 0
        # The changed meters, those that may join, and the equations with one or more changed
        # terms and with two or more.
        stack = [(1 << target, allowed & ~(1 << target), uses[target], 0)]
        while stack:
            steps += 1
            if not steps % 32 and time.thread_time() > deadline:
                raise OutOfTimeError
            changed, free, once, twice = stack.pop()
            room = size - changed.bit_count()
            if broken := once & ~twice:
                branches = self._branches(broken, free, room)
            elif terms := self._derive_broken(changed, free):
                branches = terms & free if room else 0
            else:
                return changed
            for meter in members(branches):
                free ^= 1 << meter  # later branches leave it unchanged, so no set is tried twice
                mine = uses[meter]
                stack.append((changed | 1 << meter, free, once | mine, twice | once & mine))
        return 0

    def small_attack(self, target: int, size: int, allowed: int) -> int:
        """Like `attack`, but a quick beam search: it may miss an attack, or the least one."""
        uses = self._uses
        beam = {1 << target: (uses[target], 0)}
        for _ in range(size):
            grown = {}
            for changed, (once, twice) in beam.items():
                free = allowed & ~changed
                if broken := once & ~twice:
                    branches = self._branches(broken, free, size - changed.bit_count())
                elif terms := self._derive_broken(changed, free):
                    branches = terms & free
                else:
                    return changed
                for meter in members(branches):
                    grown[changed | 1 << meter] = once | uses[meter], twice | once & uses[meter]
            beam = dict(heapq.nsmallest(_BEAM_WIDTH, grown.items(), key=self._count_broken))
        return 0

    def _count_broken(self, entry: tuple[int, tuple[int, int]]) -> int:
        once, twice = entry[1]
        return (once & ~twice & self._given).bit_count()

    def _branches(self, broken: int, free: int, room: int) -> int:
        """The fewest meters of which one must join, or none if `room` more cannot be enough."""
        choices = sorted((self._terms[row] & free for row in members(broken)), key=int.bit_count)
        if not choices[0]:
            return 0
        taken = 0
        for choice in choices:  # broken equations that share no meter need one each
            if not choice & taken:
                taken |= choice
                room -= 1
                if room < 0:
                    return 0
        return choices[0]

    def _derive_broken(self, changed: int, free: int) -> int:
        """The meters of a sum of equations that has just one changed term, or 0 if none has.

        This is the rank test, as a Gauss-Jordan elimination of the changed meters.
        """
        held, rows = set(members(changed)), 0
        for meter in held:
            rows |= self._uses[meter]
        pivots: dict[int, Equation] = {}
        order = sorted(
            members(rows & self._given), key=lambda k: (self._terms[k] & free).bit_count()
        )
        for row in order:
            equation = self._equations[row]
            for meter in pivots.keys() & equation.keys():
                equation = without(equation, pivots[meter], meter)
            inside = held.intersection(equation)
            if len(inside) == 1:
                return self._learn(equation)
            if not inside:
                continue
            pivot = max(inside, key=lambda meter: abs(equation[meter]))
            for meter, earlier in pivots.items():
                if pivot in earlier:
                    pivots[meter] = without(earlier, equation, pivot)
                    if len(held.intersection(pivots[meter])) == 1:
                        return self._learn(pivots[meter])
            pivots[pivot] = equation
        return 0

    def _learn(self, equation: Equation) -> int:
        terms = _meters_of(equation)
        if len(equation) <= _LEARNED_TERMS and terms not in self._known:
            self._known.add(terms)
            self._learned.append(terms)
        return terms


def _meters_of(equation: Equation) -> int:
    return sum(1 << meter for meter in equation)
