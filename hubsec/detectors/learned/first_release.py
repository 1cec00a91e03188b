"""Runs the learned models that release 0.1.0 stored, with the scores that they had.

They follow drift by nudging their weights, and have no meter checks. Nothing fits one any more.
"""

from dataclasses import asdict, dataclass
from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.evidence import Norms, soften
from hubsec.detectors.findings import Findings
from hubsec.detectors.learned import terms
from hubsec.detectors.learned.envelopes import Envelopes, excess
from hubsec.detectors.learned.history import continued
from hubsec.detectors.learned.regressions import (
    Regressions,
    follow_rounding,
    reblur,
    solve,
    uses_any,
)
from hubsec.detectors.learned.selection import SIZE
from hubsec.detectors.learned.terms import PAUSED, Scaling, advance
from hubsec.formats.archive import shaped
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, Ints, Memory
from hubsec.system.stream import Stream

_SOFTNESS = 4.0
# Each regression follows its residual by at most a deviation in 48 rows.
_CREEP, _CREEP_LIMIT = 1 / 36, 0.75
_UNLEARNED = 8.0  # larger residuals are no drift


class _RunState(NamedTuple):
    """What a run carries from row to row."""

    terms: Floats
    reading: Floats  # each channel's last
    trend: Floats
    decimals: Floats  # the finest that each channel has shown
    offsets: Floats  # how far each regression's weights have been nudged
    stretch: Floats  # how far each channel's envelope has been widened


@dataclass(frozen=True, eq=False)
class FirstReleaseModel:
    """Its residuals are laid out as those of `LearnedModel`."""

    channels: tuple[str, ...]
    step_s: float
    cycle_s: float
    scaling: Scaling
    regressions: Regressions
    envelopes: Envelopes
    spread: Floats  # of the held-out residuals
    norms: Norms

    kind = "learned"

    def start(self) -> Memory:
        count = len(self.channels)
        own = {"offsets": np.zeros((2 * count, SIZE)), "stretch": np.zeros(count)}
        return terms.start(count) | own

    def examine(self, stream: Stream, memory: Memory) -> Findings:
        """Continue a run over rows whose times rise."""
        rows = continued(stream, self.step_s, self.cycle_s, len(self.scaling.usual), memory)
        state = _RunState(*(memory[name] for name in _RunState._fields))
        found, errors, switches = _run(rows, self.scaling, self.regressions, self.envelopes, state)
        expected = stream.values - errors * self.scaling.deviation
        return Findings(
            soften(found / self.spread, _SOFTNESS),
            expected,
            None,
            switches if len(self.envelopes.switch) else None,
        )

    def stored(self) -> dict[str, Any]:
        parts = {
            name: getattr(self, name)._asdict() for name in ("scaling", "regressions", "envelopes")
        }
        plain = {name: getattr(self, name) for name in ("channels", "step_s", "cycle_s", "spread")}
        return plain | parts | {"norms": asdict(self.norms)}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "FirstReleaseModel":
        channels = tuple(map(str, stored["channels"]))
        count = len(channels)
        scaling = Scaling.restore(stored["scaling"], count)
        regressions = Regressions.restore(stored["regressions"], count)
        envelopes = Envelopes.restore(stored["envelopes"], count)
        width = len(regressions.pairs) + count * bool(len(envelopes.switch))
        norms, spread = Norms.restore(stored["norms"], width), shaped(stored["spread"], width)
        step_s, cycle_s = float(stored["step_s"]), float(stored["cycle_s"])
        if not min(step_s, cycle_s, spread.min()) > 0:
            raise ValueError("the learned model's numbers do not fit")
        return cls(channels, step_s, cycle_s, scaling, regressions, envelopes, spread, norms)


@compiled()
def _residual(
    pairs: Ints, weights: Floats, offsets: Floats, terms: Floats, products: Floats
) -> float:
    """One regression's residual, in deviations. It leaves its terms' `products` for `_nudge`."""
    residual = 0.0
    for k in range(len(pairs)):
        if weights[k]:
            products[k] = terms[pairs[k, 0]] * terms[pairs[k, 1]]
            residual += (weights[k] - offsets[k]) * products[k]
    return residual


@compiled()
def _nudge(offsets: Floats, weights: Floats, products: Floats, residual: float) -> None:
    """Follow drift: half by the constant, and half by normalised least squares on all weights."""
    step, size = _CREEP * min(max(residual, -_CREEP_LIMIT), _CREEP_LIMIT) / 2, 1e-9
    for k in range(len(weights)):
        if weights[k]:
            size += products[k] ** 2
    offsets[0] += step
    for k in range(len(weights)):
        if weights[k]:
            offsets[k] += step * products[k] / size


@compiled()
def _run(
    rows: tuple[Floats, Floats, Ints],
    scaling: Scaling,
    regressions: Regressions,
    envelopes: Envelopes,
    state: _RunState,
) -> tuple[Floats, Floats, Ints]:
    """Return the residuals, each channel's error in its last regression, and broken rules."""
    values, steps, slots = rows
    terms, pairs, count = state.terms, regressions.pairs, values.shape[1]
    out = np.zeros((len(values), len(pairs) + (count if len(envelopes.switch) else 0)))
    errors, switches = np.full(values.shape, np.nan), np.full(values.shape, -1, np.int16)
    weights, products = np.zeros(pairs.shape[:2]), np.empty(pairs.shape[1])
    creep = _CREEP if len(pairs) > count else 0.0  # only with a long history, as the second block
    rounding, blur = np.full(count, -1.0), np.full(len(terms), -1.0)
    moved = np.zeros(len(terms), dtype=np.bool_)
    for t in range(len(values)):
        advance(values[t], steps[t], slots[t], scaling, terms, state.reading, state.trend)
        follow_rounding(values[t], scaling, state.decimals, rounding)
        changed = reblur(terms, rounding, blur, moved)
        for r in range(len(pairs)):
            if changed and uses_any(pairs[r], moved):
                deviation = np.sqrt(solve(pairs[r], regressions.moments[r], blur, weights[r]))
                weights[r, -1] = -1.0
                weights[r] /= -deviation
            if np.isnan(terms[pairs[r, -1, 0]]):
                continue
            residual = _residual(pairs[r], weights[r], state.offsets[r], terms, products)
            out[t, r], errors[t, r % count] = residual, residual / weights[r, -1]
            state.trend[PAUSED, r % count] = abs(residual) >= _UNLEARNED
            if creep and abs(residual) < _UNLEARNED:
                _nudge(state.offsets[r], weights[r], products, residual)
        if len(envelopes.switch):
            excess(
                terms[1 : 1 + count],
                rounding,
                envelopes,
                creep,
                state.stretch,
                out[t, len(pairs) :],
                switches[t],
            )
    return out, errors, switches
