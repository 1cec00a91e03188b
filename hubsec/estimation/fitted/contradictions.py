"""Finds where a history contradicts its case by far: signs, units and efficiencies."""

from collections.abc import Sequence

import numpy as np

from hubsec.errors import some
from hubsec.estimation.fitted.blocks import Blocks
from hubsec.estimation.fitted.equations import Equation, rating_of
from hubsec.support import Floats
from hubsec.system.metering import MeterPoint
from hubsec.system.parts import Load, Unit

_FACTORS = np.array([-1.0, *(sign * 1000.0**k for k in (-2, -1, 1, 2) for sign in (1, -1))])
_OVERSIZED = 50.0  # ratings
_ORDINARY = 0.05  # a misfit that losses and gains explain
_DECISIVE = 0.7  # the least fall in the summed logarithms of the misfits
_FAR_OFF = 0.15


def _one_way(point: MeterPoint) -> bool:
    part = point.part
    if isinstance(part, Unit):
        return not (part.opposite or part.seller) and part.minimum >= 0
    return bool((part.rate >= 0).all()) if isinstance(part, Load) else point.kind == "level"


class Comparison:
    """The case's straight-line equations against block means of the history."""

    def __init__(self, equations: list[Equation], blocks: Blocks) -> None:
        self._equations, self._means = equations, blocks.means()
        self._used: list[list[int]] = []
        self._moments: list[Floats] = []  # of each equation's terms, with its constant last
        for equation in equations:
            level = equation.level
            used = [k for k in np.flatnonzero(equation.coefficients).tolist() if k != level]
            terms = self._means[:, used] * equation.coefficients[used]
            if level is not None:
                rate = blocks.change(self._means[:, level])
                terms, used = np.column_stack([blocks.over_span(terms), -rate]), [*used, level]
            terms = np.column_stack([terms, np.full(len(terms), equation.constant)])
            terms = terms[np.isfinite(terms).all(axis=1)]
            if len(terms):  # a few wild blocks must not decide
                size = np.abs(terms).max(axis=1)
                terms = terms[size <= 5 * np.quantile(size, 0.98)]
            self._used.append(used)
            self._moments.append(terms.T @ terms)

    def misfit(self, number: int, factors: Floats) -> float:
        """An equation's error as a share of its terms' size, with the readings times `factors`."""
        weights, moments = np.append(factors[self._used[number]], 1.0), self._moments[number]
        size = weights**2 @ np.diag(moments)
        return float(np.sqrt(max(weights @ moments @ weights, 0.0) / size)) if size else 0.0

    def _best_factor(self, meter: int, factors: Floats) -> tuple[float, float]:
        """The further factor on one meter that helps most, and by how much."""
        own = [k for k, used in enumerate(self._used) if meter in used]

        def cost(factor: float) -> float:
            changed = factors.copy()
            changed[meter] *= factor
            return sum(np.log(self.misfit(k, changed) + _ORDINARY) for k in own)

        if all(self.misfit(k, factors) < _FAR_OFF for k in own):
            return 1.0, 0.0
        present = cost(1.0)
        gain, best = max((present - cost(factor), factor) for factor in _FACTORS)
        # Any other factor, such as 3.6 for litres a second, must be shown by a balance, and be
        # clearly better than a round one.
        for k in (k for k in own if self._equations[k].balance):
            at, moments = self._used[k].index(meter), self._moments[k]
            weights = np.append(factors[self._used[k]], 1.0)
            own_square = weights[at] * moments[at, at]
            factor = 1 - weights @ moments[at] / own_square if own_square else 1.0
            if 1e-7 < abs(factor) < 1e7 and not 0.7 < factor < 1.4:
                gain, best = max((gain, best), (present - cost(factor) - 0.3, factor))
        return float(best), float(gain)

    def factors(self, points: Sequence[MeterPoint]) -> Floats:
        """What each meter must be multiplied by to fit the case; 1 unless the need is plain."""
        factors = np.ones(len(points))
        for k, point in enumerate(points):
            low, high = np.quantile(np.nan_to_num(self._means[:, k]), [0.02, 0.98])
            peak, rating = max(-low, high), rating_of(point)
            while peak * factors[k] > _OVERSIZED * rating > 0:
                factors[k] /= 1000
            if _one_way(point) and -low > 5 * high and -low * factors[k] > 0.03 * rating:
                factors[k] *= -1
        for _ in points:
            found = [self._best_factor(meter, factors) for meter in range(len(points))]
            meter = int(np.argmax([gain for _, gain in found]))
            if found[meter][1] < _DECISIVE:
                break
            factors[meter] *= found[meter][0]
        return factors

    def _plain_misfit(self, number: int, factors: Floats) -> float:
        """The misfit; for a store, only how far its level's changes are out of proportion.

        Noise swamps the changes of a large store, and slow rows miss what flows between them.
        """
        if self._equations[number].level is None:
            return self.misfit(number, factors)
        weights = factors[self._used[number]]
        moments = self._moments[number][:-1, :-1] * np.outer(weights, weights)
        flowed, shared, changed = moments[:-1, :-1].sum(), -moments[-1, :-1].sum(), moments[-1, -1]
        if shared**2 <= 0.5 * flowed * changed:
            return 0.0
        least, most = sorted((shared / flowed, changed / shared))  # whichever side has the noise
        off = float(max(least - 1, 1 - most))
        return off if off > 2 * _FAR_OFF else 0.0  # the straight line knows of no charging losses

    def far_off(self, factors: Floats, names: Sequence[str], ratings: Floats) -> list[str]:
        """The equations that still do not fit with these factors, in words."""
        found = []
        for number, equation in enumerate(self._equations):
            used = self._used[number]
            means = np.nan_to_num(self._means[:, used] * factors[used])
            if not (np.abs(means).max(axis=0) > 0.05 * ratings[used]).any():
                continue  # all idle: there is only noise to compare
            if equation.converts:
                ends = list(equation.converts)
                both = self._means[:, ends] * factors[ends]
                taken, given = both[np.isfinite(both).all(axis=1)].sum(axis=0)
                stated = -equation.coefficients[ends[0]]
                if taken > 0 and abs(given / taken / stated - 1) > _FAR_OFF:
                    found.append(
                        f"{equation.name} is {given / taken:.3g} for each unit of input, but the "
                        f"case's efficiency gives {stated:.3g} ({names[ends[1]]} over "
                        f"{names[ends[0]]}); the history's value is used"
                    )
            elif (misfit := self._plain_misfit(number, factors)) > _FAR_OFF:
                found.append(
                    f"{equation.name} is off by {misfit:.0%} of its flows; check "
                    f"{some((names[k] for k in used), 8)}, and whether the case lacks a device"
                )
        return found


def describe_factor(name: str, factor: float, scale: float) -> str:
    """Say what is wrong with a channel that needs `factor` on top of its `scale`."""
    faults = ["has the wrong sign"] if factor < 0 else []
    if (size := abs(factor)) != 1:
        times, way = (size, "small") if size > 1 else (1 / size, "large")
        faults.append(f"is too {way} by a factor of {times:,.{0 if times > 99 else 2}f}")
    return (
        f"{name} {' and '.join(faults)} for the case, and is read with a scale of "
        f"{factor * scale:.4g}; state that in a meter map, or correct the case"
    )
