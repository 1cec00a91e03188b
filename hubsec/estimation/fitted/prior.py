"""The case as a prior: how far a real plant's curves may lie from the nominal ones.

Each term is a Gaussian process over its knots. The sizes below are standard deviations. They
are assumed, and matter only where the history is silent.
"""

from dataclasses import dataclass

import numpy as np

from hubsec.estimation.fitted.curves import KNOTS
from hubsec.estimation.fitted.equations import Bend, Equation
from hubsec.optimize.decompositions import svd
from hubsec.support import Floats

_GAIN = 0.02  # of a meter
_COEFFICIENT = 0.05  # where an efficiency or a reactance enters too
_STANDBY = 0.02  # what a node loses all the time, as a share of the equation's full scale
_OFFSET = 0.003  # of meters, likewise
_PART_LOAD = 0.05  # the change in efficiency from full load to none
_RIPPLE = 0.003  # what no low-order curve captures of an efficiency
_NO_LOAD = 0.01  # input that gives no output, as a share of the rating
_LINE_LOSS = 0.02  # at the rating
_DRAW = 0.004  # a unit's own use of power, as a share of the equation's full scale
_STANDING_LOSS = 0.002  # of a store's level, per hour

# What may change after the history, with the season or with age, as a share of the flow.
METER_DRIFT, CONVERSION_DRIFT = 0.0015, 0.006


@dataclass(eq=False)
class Term:
    """One curve before fitting: `nominal + shapes @ weights`, for standard normal weights."""

    equation: int
    signal: int
    nominal: Floats
    shapes: list[Floats]
    drift: float = METER_DRIFT
    flexible: bool = False  # whether its shape is too uncertain to measure the others against

    def root(self) -> Floats:
        """Knots by the fewest columns that give the same covariance."""
        vectors, sizes, _ = svd(np.column_stack(self.shapes))
        return np.asarray((vectors * sizes)[:, sizes > 1e-5 * sizes[0]])


def _shapes(bend: Bend, flow: Floats, rating: float, size: float) -> list[Floats]:
    """The ways in which a bend may go, at the knots' `flow`, in an equation of this `size`."""
    load = flow / rating
    if bend.kind == "draw":
        running = np.clip((np.abs(load) - 0.02) / 0.02, 0.0, 1.0)
        return [_DRAW * size * running, _DRAW * size * load]
    if bend.kind == "conversion":
        idle = 1 - np.clip(load, 0.0, 1.2)
        shapes = [_PART_LOAD * flow * idle, _PART_LOAD * flow * idle**2]
        shapes += [_PART_LOAD / 2 * flow * idle**4]
        shapes += [_NO_LOAD * rating * np.clip(load / start, 0.0, 1.0) for start in (0.04, 0.1)]
        shapes += [_NO_LOAD / 2 * rating * np.clip(load / 0.01, 0.0, 1.0)]  # a pilot flame
        centres = np.arange(0.0, 1.3, 0.15)
        shapes += [_RIPPLE * flow * np.exp(-(((load - at) / 0.15) ** 2)) for at in centres]
    else:  # losses that grow with the flow, or with its square, either way
        spread = _PART_LOAD / 2 if bend.kind == "store" else _LINE_LOSS
        shapes = [spread * flow * load, spread * np.abs(flow), spread / 4 * flow * np.abs(load)]
    return [bend.weight * shape for shape in shapes]


class Prior:
    """The terms of some equations, and the signals that they read."""

    def __init__(self, equations: list[Equation], full_scale: Floats) -> None:
        self._meters, self._scales = len(full_scale), full_scale.tolist()
        self._derived: list[Floats] = []
        self.terms = [t for k, each in enumerate(equations) for t in self._terms_of(k, each)]
        self.derived = np.array(self._derived).reshape(-1, self._meters)
        self.full_scale = np.array(self._scales)

    def _signal(self, bend: Bend) -> tuple[int, float]:
        """The signal that a bend reads, and the bend's flow for each unit of that signal."""
        if len(meters := np.flatnonzero(bend.flow)) == 1:
            return int(meters[0]), float(bend.flow[meters[0]])
        for k, known in enumerate(self._derived):
            if np.array_equal(known, bend.flow):
                return self._meters + k, 1.0
        self._derived.append(bend.flow)
        reach = float(np.abs(bend.flow * self._scales[: self._meters]).max())
        self._scales.append(bend.rating if 0 < bend.rating < 2 * reach else reach)
        return len(self._scales) - 1, 1.0

    def _terms_of(self, number: int, equation: Equation) -> list[Term]:
        terms: dict[int, Term] = {}

        def term(signal: int) -> Term:
            return terms.setdefault(signal, Term(number, signal, np.zeros(len(KNOTS)), []))

        for meter in np.flatnonzero(equation.coefficients).tolist():
            straight = equation.coefficients[meter] * KNOTS * self._scales[meter]
            term(meter).nominal += straight
            term(meter).shapes.append(straight * (_GAIN if equation.balance else _COEFFICIENT))
        # The middle term, because one oversized connection says little about a site.
        size = float(np.median([np.abs(each.nominal[KNOTS == 1]) for each in terms.values()]))
        for bend in equation.bends:
            signal, per_signal = self._signal(bend)
            scale = self._scales[signal] * per_signal
            rating = bend.rating if 0 < bend.rating < 20 * abs(scale) else abs(scale)
            bent = term(signal)
            bent.nominal += bend.weight * bend.nominal(KNOTS * scale)
            bent.shapes += _shapes(bend, KNOTS * scale, rating, size)
            if bend.kind == "conversion":
                bent.flexible, bent.drift = True, CONVERSION_DRIFT
        if equation.level is not None:
            level = term(equation.level)
            level.shapes.append(_STANDING_LOSS * KNOTS * self._scales[equation.level])
        first = next(iter(terms.values()))
        first.nominal += equation.constant
        standing = _OFFSET if equation.converts else _STANDBY
        first.shapes.append(np.full(len(KNOTS), standing * size))
        return list(terms.values())
