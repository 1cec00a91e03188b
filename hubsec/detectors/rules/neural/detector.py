"""The `neural` detector."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from itertools import pairwise
from typing import Annotated, Any

import numpy as np
from pydantic import Field

from hubsec.detectors.calibration import shift_onto
from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import SUSPECTS, Evidence
from hubsec.detectors.network import forward
from hubsec.detectors.rules.neural import filters
from hubsec.detectors.rules.neural.examples import Importance, Sound, attacked_meters, sound_meters
from hubsec.detectors.rules.neural.filters import FEATURES, Unusual
from hubsec.detectors.rules.neural.fitting import ALARM, SUSPECT, fit_network
from hubsec.detectors.rules.neural.reader import InputReader, clean_pieces
from hubsec.detectors.rules.statistical import Glr
from hubsec.detectors.training import HistoryTraining, Training
from hubsec.errors import InputError
from hubsec.formats.archive import shaped
from hubsec.support import Floats, Memory, generator
from hubsec.system.definition import Count, Definition, Flag

_HALVES = 2
_QUIET = -30.0  # the log odds of a row in which no meter is unusual
_LEAST_SUSPICION = 1e-3


class Neural(Detector):
    """`neural`: a graph network over the meters, which learns from example attacks.

    The same weights read every meter: running means of its own residuals and of its neighbours'.
    They give the log odds that it is falsified, and a row scores by its highest.

    A threshold must not be set on rows that a network has learned. So there are two networks, which
    learn from one half of a history each and are calibrated on the other. In use, their log odds
    are averaged.

    Parameters
    ----------
    episodes : int, optional
        The number of example attacks.
    updates : int, optional
        The number of gradient steps.
    hidden : list of int, optional
        The widths of the hidden layers.
    with_glr : bool, optional
        No example can teach an attack of another kind, so the score is the higher of the network's
        and `glr`'s.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> quick = hubsec.Neural(episodes=1200, updates=1500)
    """

    name = "neural"
    learns_from_attacks = True

    class Settings(Definition):
        episodes: Count = 3600
        updates: Count = 6000
        hidden: Annotated[tuple[Annotated[Count, Field(le=1024)], ...], Field(max_length=8)] = (
            48,
            48,
        )
        with_glr: Flag = True

    def __init__(self, **keywords: Any) -> None:
        super().__init__(**keywords)
        self._glr = Glr()

    def learn(self, training: Training) -> None:
        reader, settings = InputReader.measured(training), self.settings
        attacked = attacked_meters(training, reader, settings.episodes)
        if not len(attacked.falsified):
            raise InputError("neural has nothing to learn: no training attack moves any residual")
        networks, middle = [], _middle(training)
        for half in range(_HALVES):
            rng = generator(training.seed, "neural", half)
            find_sound = partial(_sound_in_half, training, reader, half, middle, rng)
            networks.append(
                fit_network(attacked, find_sound, settings.hidden, settings.updates, rng)
            )
        self.learned = {"networks": networks}
        self._take_on(training, reader, middle)

    def adapt(self, training: Training) -> None:
        self._take_on(training, InputReader.measured(training), None)

    def _take_on(self, training: Training, reader: InputReader, middle: int | None) -> None:
        """Store a plant's part, and put the log odds on the scale of `glr`.

        After the shift, both raise as many false alarms at the budget. The networks have learned
        a history's rows before and from `middle` on; None says that they have seen none.
        """
        if isinstance(training, HistoryTraining):
            runs = [self._clean(training, reader, each, middle) for each in training.calibrations]
        else:
            runs = [self._clean(training, reader, "neural shift", None)]
        odds, ratios = np.max(runs, axis=0)
        rate, step_s = self.budget or training.false_alarms_per_day, training.model.step_s
        shift = shift_onto(ratios, odds, rate, step_s)
        self.learned = self.learned | {"plant": reader.stored(), "shift": shift}
        if isinstance(training, HistoryTraining):
            self._clean_scores = self._combined(odds + self.learned["shift"], ratios)

    def _clean(
        self, training: Training, reader: InputReader, purpose: str, middle: int | None
    ) -> Floats:
        """The log odds and the likelihood ratios of attack-free rows, by a network new to them."""
        networks, found, first = self._networks(), [], 0
        for run in training.clean(purpose):
            memory = filters.start(reader.meters)
            for evidence in run:
                unusual = reader.follow(evidence.residuals, memory)
                if middle is None:
                    odds = _log_odds(networks, unusual)
                else:
                    by_first, by_second = (_log_odds([each], unusual) for each in networks)
                    odds = np.where((first + unusual.rows < middle)[:, None], by_second, by_first)
                found.append(
                    [_highest(odds, unusual, len(evidence)), self._glr.judge(evidence, {})]
                )
                first += len(evidence)
        return np.hstack(found)

    def _combined(self, odds: Floats, ratios: Floats) -> Floats:
        return np.maximum(odds, ratios) if self.settings.with_glr else odds

    def _networks(self) -> list[list[Floats]]:
        sizes = list(pairwise((FEATURES, *self.settings.hidden, 2)))
        return [
            [
                shaped(layer, inputs + 1, outputs)
                for layer, (inputs, outputs) in zip(layers, sizes, strict=True)
            ]
            for layers in self.learned["networks"]
        ]

    def begin(self, width: int) -> Memory:
        # Checked here, once for each run, as a model file may hold anything.
        self._ready = InputReader.restore(self.learned["plant"], width), self._networks()
        return filters.start(self._ready[0].meters)

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        return self._weigh(evidence, memory)[0]

    def _weigh(self, evidence: Evidence, memory: Memory) -> tuple[Floats, Evidence]:
        reader, networks = self._ready
        unusual = reader.follow(evidence.residuals, memory)
        odds, shift = _log_odds(networks, unusual), float(self.learned["shift"])
        own = _highest(odds, unusual, len(evidence)) + shift
        scores = self._combined(own, self._glr.judge(evidence, {}))
        # Whichever gives the score also names the suspects.
        blame = odds[:, ALARM] + shift - np.logaddexp(0.0, -odds[:, SUSPECT])
        leading = (own >= scores)[unusual.rows]
        return scores, _accused(
            evidence, unusual.rows[leading], unusual.meters[leading], blame[leading]
        )


def _middle(training: Training) -> int | None:
    """The first row of a history's second half. A simulated plant has fresh rows for everything."""
    return len(training._held_out) // _HALVES if isinstance(training, HistoryTraining) else None


def _sound_in_half(
    training: Training,
    reader: InputReader,
    half: int,
    middle: int | None,
    rng: np.random.Generator,
    importance: Importance,
) -> Sound:
    def pieces() -> Iterator[Floats]:
        first = 0
        for piece in clean_pieces(training, f"neural {rng.integers(2**31)}"):
            cut = None if middle is None else max(middle - first, 0)
            first += len(piece)
            if len(own := piece[cut:] if half else piece[:cut]):
                yield own

    return sound_meters(pieces(), reader, reader.ageing(training), importance, rng)


def _log_odds(networks: Sequence[list[Floats]], unusual: Unusual) -> Floats:
    """For each unusual meter, both outputs. Double precision keeps them alike in any batch."""
    features = unusual.features.astype(float)
    return np.asarray(sum(forward(layers, features) for layers in networks) / len(networks))


def _highest(odds: Floats, unusual: Unusual, rows: int) -> Floats:
    found = np.full(rows, _QUIET)
    np.maximum.at(found, unusual.rows, odds[:, ALARM])
    return found


def _accused(evidence: Evidence, rows: Any, meters: Any, blame: Floats) -> Evidence:
    """The evidence with these meters as the suspects of their rows, the most to blame first."""
    order = np.lexsort((-blame, rows))
    rows, meters, blame = rows[order], meters[order], blame[order]
    rank = np.arange(len(rows)) - np.searchsorted(rows, rows)
    suspects, suspicion, kept = evidence.suspects.copy(), evidence.suspicion.copy(), rank < SUSPECTS
    suspicion[rows] = 0.0
    suspects[rows[kept], rank[kept]] = meters[kept]
    # A shift of z deviations has the log-likelihood ratio z^2 / 2.
    deviations = np.sqrt(2 * np.maximum(blame, 0.0)) + _LEAST_SUSPICION * (rank == 0)
    suspicion[rows[kept], rank[kept]] = deviations[kept]
    return replace(evidence, suspects=suspects, suspicion=suspicion)
