"""Fits the learned residual model, runs it, and stores it."""

import warnings
from dataclasses import asdict, dataclass
from typing import Any

import numpy as np
import pandas as pd

from hubsec.detectors.evidence import Norms, soften
from hubsec.detectors.learned import kernel, terms
from hubsec.detectors.learned.envelopes import Envelopes, find_switches, fit_envelopes
from hubsec.detectors.learned.kernel import Regressions
from hubsec.detectors.learned.selection import SIZE, Selector, moments_by_fold
from hubsec.detectors.learned.terms import BLOCKS, Scaling
from hubsec.errors import HubsecWarning, InputError, some
from hubsec.formats.archive import shaped
from hubsec.support import DAY_S, Floats, Ints, Memory, generator, track
from hubsec.system.stream import Stream, is_counter

LEAST_ROWS = 50
MOST_CHANNELS = 2000
_FOLDS = 5
_SOFTNESS = 4.0
_TREND_ROWS = 168
_TABLE_CELLS = 12_000_000
_EPOCH = pd.Timestamp("1970-01-05")  # a Monday


@dataclass(frozen=True, eq=False)
class LearnedModel:
    """Predicts each channel from the others, from the recent past and from the time of week.

    Column `k` of the residuals belongs to channel `k % len(channels)`. The first block may use
    the channel's own last values, and so reacts at once. With enough history a second block
    does without them, and so stays off for as long as a bias lasts. If there are on/off
    channels, a last block says how far their switching rules are broken.
    """

    channels: tuple[str, ...]
    step_s: float
    cycle_s: float
    scaling: Scaling
    regressions: Regressions
    envelopes: Envelopes
    spread: Floats  # of the held-out residuals
    norms: Norms

    kind = "learned"

    @classmethod
    def fit(cls, stream: Stream) -> tuple["LearnedModel", Floats]:
        """Return the model, and each row's residuals from a fit that left its fifth out."""
        stream = usable(stream)
        cycle_s, scaling = _scaling(stream)
        rows = _rows(stream, stream.step_s, cycle_s, len(scaling.usual), np.nan)
        count = len(stream.channels)
        every = 1 + len(stream) // min(max(_TABLE_CELLS // (BLOCKS * count), 4000), 40_000)
        table = terms.tabulate(*rows, scaling, every)
        selector = Selector(table)
        blocks = [True, False] if len(stream) >= 12 * _TREND_ROWS else [True]
        wanted = [(channel, own_past) for own_past in blocks for channel in range(count)]
        pairs = np.array([selector.choose(c, own_past=p) for c, p in track(wanted, "Learning")])
        edges = np.linspace(0, len(stream), _FOLDS + 1).astype(int)
        folds = np.searchsorted(edges, np.arange(0, len(stream), every), side="right") - 1
        sums, counts = map(
            np.array, zip(*(moments_by_fold(table, p, folds) for p in pairs), strict=True)
        )
        now = table[:, 1 : 1 + count]
        switches = find_switches(now)

        def fitted(without: int) -> tuple[Regressions, Envelopes]:
            # A channel that was recorded in one fold only has nothing else to go by.
            kept = (np.arange(_FOLDS) != without) | (
                counts[:, [without]] > 0.9 * counts.sum(1, keepdims=True)
            )
            total = np.maximum((counts * kept).sum(axis=1), 1.0)
            moments = np.einsum("rf,rfab->rab", kept * 1.0, sums) / total[:, None, None]
            return Regressions(pairs, moments), fit_envelopes(now[folds != without], switches)

        state, pieces = _state(_start(count)), []
        for fold, span in enumerate(map(slice, edges, edges[1:])):
            part = rows[0][span], rows[1][span], rows[2][span]
            pieces.append(kernel.run(part, scaling, *fitted(fold), state))
        held_out = np.vstack(pieces)
        spread = np.maximum(np.quantile(np.abs(held_out), 0.95, axis=0) / 1.96, 1.0)
        held_out /= spread
        moving = np.tile(
            np.nanmax(now, axis=0, initial=-np.inf) > np.nanmin(now, axis=0, initial=np.inf),
            len(blocks),
        )
        _roughen(held_out, np.flatnonzero(moving))
        held_out = soften(held_out, _SOFTNESS)
        norms = Norms.measured(held_out, _SOFTNESS)
        model = cls(stream.channels, stream.step_s, cycle_s, scaling, *fitted(-1), spread, norms)
        return model, held_out

    def start(self) -> Memory:
        return _start(len(self.channels))

    def residuals(self, stream: Stream, memory: Memory) -> Floats:
        """Continue a run over rows whose times rise."""
        rows = _rows(stream, self.step_s, self.cycle_s, len(self.scaling.usual), memory["time"][0])
        memory["time"][0] = stream[-1:].seconds_since(_EPOCH.tz_localize(stream.time.tz and "UTC"))[
            0
        ]
        found = kernel.run(rows, self.scaling, self.regressions, self.envelopes, _state(memory))
        return soften(found / self.spread, _SOFTNESS)

    def deviation(self) -> Floats:
        """How far each channel must move, in its own unit, to shift its residual by 1."""
        count = len(self.channels)
        moments = self.regressions.moments[:count] + 1e-6 * np.eye(SIZE)
        unexplained = 1 / np.sqrt(np.linalg.inv(moments)[:, -1, -1])
        return np.asarray(unexplained * self.spread[:count] * self.scaling.deviation)

    def stored(self) -> dict[str, Any]:
        parts = {
            name: getattr(self, name)._asdict() for name in ("scaling", "regressions", "envelopes")
        }
        plain = {name: getattr(self, name) for name in ("channels", "step_s", "cycle_s", "spread")}
        return plain | parts | {"norms": asdict(self.norms)}

    @classmethod
    def restore(cls, stored: dict[str, Any]) -> "LearnedModel":
        """Rebuild a model, checking every size and index that the compiled loop relies on."""
        channels = tuple(map(str, stored["channels"]))
        m, given = len(channels), stored["scaling"]
        flags = (shaped(given[name], m).astype(bool) for name in ("differenced", "counter"))
        differenced, counter = flags
        mean, deviation, decimals = (shaped(given[n], m) for n in ("mean", "deviation", "decimals"))
        usual, rate = shaped(given["usual"], -1, m), float(given["trend_rate"])
        scaling = Scaling(differenced, counter, mean, deviation, usual, decimals, rate)
        pairs = shaped(stored["regressions"]["pairs"], -1, SIZE, 2).astype(np.int64)
        moments = shaped(stored["regressions"]["moments"], len(pairs), SIZE, SIZE)
        given = stored["envelopes"]
        switch = shaped(given["switch"], -1).astype(np.int64)
        ranges = (shaped(given[n], len(switch), m, finite=False) for n in Envelopes._fields[2:])
        envelopes = Envelopes(switch, shaped(given["state"], len(switch)), *ranges)
        width = len(pairs) + m * bool(len(switch))
        norms = Norms.restore(stored["norms"], width)
        step_s, cycle_s = float(stored["step_s"]), float(stored["cycle_s"])
        spread = shaped(stored["spread"], width)
        indexed = -1 <= pairs.min() <= pairs.max() <= BLOCKS * m and not pairs[:, 0].any()
        positive = min(
            step_s, cycle_s, len(usual), deviation.min(), spread.min(), norms.scales.min()
        )
        if not (
            indexed
            and len(pairs) in (m, 2 * m)
            and np.isin(switch, range(m)).all()
            and positive > 0
        ):
            raise ValueError("the learned model's numbers do not fit")
        return cls(
            channels,
            step_s,
            cycle_s,
            scaling,
            Regressions(pairs, moments),
            envelopes,
            spread,
            norms,
        )


def _roughen(residuals: Floats, columns: Ints) -> None:
    """Bring residuals of near-exact relations up to standard size in a fifth of the rows.

    A gap or coarser rounding does the same in use, and the threshold must allow for that.
    """
    lacking = np.sqrt(np.maximum(1 - (residuals[:, columns] ** 2).mean(axis=0), 0.0))
    rows = np.flatnonzero(np.arange(len(residuals)) // 40 % 5 == 0)
    noise = generator(0, "roughening").standard_normal((len(rows), len(columns)))
    residuals[np.ix_(rows, columns)] += noise * lacking * (lacking > 0.7)


def _start(count: int) -> Memory:
    return terms.start(count) | {"offsets": np.zeros((2 * count, SIZE)), "stretch": np.zeros(count)}


def _state(memory: Memory) -> Any:
    return tuple(memory[k] for k in ("terms", "reading", "trend", "decimals", "offsets", "stretch"))


def _rows(
    stream: Stream, step_s: float, cycle_s: float, slots: int, before_s: float
) -> tuple[Floats, Floats, Ints]:
    """The values, each row's distance from the one before in steps, and its slot of the cycle."""
    local = stream.seconds_since(_EPOCH)
    elapsed = stream.seconds_since(_EPOCH.tz_localize("UTC")) if stream.time.tz else local
    steps = np.diff(elapsed, prepend=before_s) / step_s
    slot = np.floor(local % cycle_s / cycle_s * slots + 1e-6).astype(np.int64) % slots
    return np.ascontiguousarray(stream.values, dtype=float), steps, slot


def usable(stream: Stream) -> Stream:
    """The rows and channels that a model can learn from."""
    stream = stream.advancing()
    if len(stream) < LEAST_ROWS:
        raise InputError(f"has {len(stream)} usable rows, but training needs at least {LEAST_ROWS}")
    if len(stream.channels) > MOST_CHANNELS:
        raise InputError(
            f"has {len(stream.channels):,} channels; one model takes {MOST_CHANNELS:,}"
        )
    enough = np.isfinite(stream.values).sum(axis=0) >= LEAST_ROWS / 2
    if not enough.any():
        raise InputError(f"has no channel with {LEAST_ROWS // 2} or more values")
    names = np.array(stream.channels, dtype=object)
    if not enough.all():
        warnings.warn(
            f"too few values to learn, so not watched: {some(names[~enough])}", HubsecWarning, 3
        )
    return stream.select(names[enough].tolist())


def _wanders(column: pd.Series) -> bool:
    """Whether a channel drifts so slowly that its history does not show where it will go."""
    values = column.dropna().to_numpy()
    parts = np.array_split(values, 8)
    return (
        bool(np.var([part.mean() for part in parts]) > 0.5 * values.var() > 0)
        and len(set(values[:5000])) > 2
    )


def _scaling(stream: Stream) -> tuple[float, Scaling]:
    frame, step_s = pd.DataFrame(stream.values), stream.step_s
    counter = np.array([is_counter(column) for column in stream.values.T])
    short = len(stream) < 12 * _TREND_ROWS
    differenced = counter | np.array([short and _wanders(frame[c]) for c in frame])
    span_s = len(stream) * step_s
    cycle_s = 7 * DAY_S if span_s >= 56 * DAY_S else DAY_S
    slots = max(round(cycle_s / max(step_s, 900.0)), 1) if span_s >= 7 * DAY_S else 1
    _, steps, slot = _rows(stream, step_s, cycle_s, slots, np.nan)
    for c in np.flatnonzero(differenced):
        restarts = counter[c] & (frame[c] < 0.1 * frame[c].shift())
        frame[c] = (frame[c].diff() / steps).where((steps < 3.5) & ~restarts)
    mean, deviation = frame.mean().fillna(0.0).to_numpy(), frame.std().fillna(0.0).to_numpy()
    # Any change of a channel that never moved is notable, down to a thousandth of its size.
    deviation = np.where(deviation > 1e-9 * np.abs(mean), deviation, np.maximum(np.abs(mean), 1.0))
    usual = ((frame - mean) / deviation).groupby(slot).mean().reindex(range(slots)).fillna(0.0)
    decimals = terms.finest(np.ascontiguousarray(stream.values, dtype=float))
    usual_values = np.array(usual.to_numpy() * (slots > 1), order="C")
    return cycle_s, Scaling(
        differenced, counter, mean.copy(), deviation, usual_values, decimals, 1 / _TREND_ROWS
    )
