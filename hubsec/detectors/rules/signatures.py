"""Matched filters for attacks that are known to strike certain meters together."""

from collections.abc import Iterator
from typing import Literal

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.detectors import evidence
from hubsec.detectors.calibration import shift_onto
from hubsec.detectors.detector import Detector
from hubsec.detectors.evidence import WINDOWS, Evidence, Norms
from hubsec.detectors.findings import Findings
from hubsec.detectors.physics_norms import sum_scales
from hubsec.detectors.residuals import norms_of
from hubsec.detectors.response import Response
from hubsec.detectors.rules.statistical import ChiSquare, Glr
from hubsec.detectors.training import WARM_UP, Training
from hubsec.detectors.windows import Detail
from hubsec.formats.archive import shaped
from hubsec.optimize.decompositions import svd
from hubsec.support import Floats, Memory, generator
from hubsec.system.definition import Definition

_PLACES, _ROWS = 12, 128  # stretches on which an attack's signature is measured
_ALIKE = 0.98  # the cosine from which two signatures are one
# An attack that shows in a shorter window is strong enough for `glr`, and such windows would use
# up most of the filters' false alarms.
_SHORTEST = 45
_LARGEST_ONLY = Detail(rivals_from=np.inf, suspects=False)


class Signatures(Detector):
    """`signatures`: `glr`, with a matched filter for each training attack that names its meters.

    An attacker who spreads a small bias over several meters stays under the threshold on each. The
    attack's signature is the direction u in which it moves the residuals r. The filter adds up u .
    r over each window, and so collects the evidence of all those meters.

    Parameters
    ----------
    beside : {"glr", "chi2"}, optional
        The rule that the filters stand beside. Together they get as many false alarms as it does.
        With no such attack, this detector is that rule.
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.

    Examples
    --------
    >>> detector = hubsec.Signatures(beside="chi2")
    """

    name = "signatures"
    learns_from_attacks = True

    class Settings(Definition):
        beside: Literal["glr", "chi2"] = "glr"

    def _plain(self, evidence: Evidence) -> Floats:
        return (Glr() if self.settings.beside == "glr" else ChiSquare()).judge(evidence, {})

    def learn(self, training: Training) -> None:
        directions: list[Floats] = []
        for direction in _signatures(training):
            if all(abs(direction @ known) < _ALIKE for known in directions):
                directions.append(direction)
        if not directions:
            return
        if len(directions) > 1:  # an attacker who evades each of them must still move along this
            directions.append(svd(np.array(directions))[2][0])
        filters, along, plain = np.column_stack(directions), [], []
        for run in training.clean("signatures"):
            for piece in run:
                along.append(piece.residuals @ filters)
                plain.append(self._plain(piece))
        series = np.vstack(along)
        # Where the residual model allows its residuals to drift, so do their sums.
        allowed = norms_of(training.model).scales[:, :-1]
        allowed = np.where(np.isfinite(allowed), allowed, 0.0)
        scales = np.maximum(
            sum_scales(series, np.zeros(len(directions))), np.sqrt(allowed**2 @ filters**2)
        )
        usable = allowed.any(axis=1)
        scales[~usable | (min(_SHORTEST, WINDOWS[usable].max()) > WINDOWS)] = np.inf
        self.learned = {"filters": filters, "scales": scales, "shift": 0.0}
        own = self._matched(series, self.begin(len(filters)))
        rate, step_s = self.budget or training.false_alarms_per_day, training.model.step_s
        self.learned["shift"] = shift_onto(np.concatenate(plain), own, rate, step_s)

    def adapt(self, training: Training) -> None:
        self.learned = {}  # a signature belongs to one plant's meters
        self.learn(training)

    def begin(self, width: int) -> Memory:
        if not self.learned:
            return {}
        count = shaped(self.learned["filters"], width, -1).shape[1]
        scales = shaped(self.learned["scales"], len(WINDOWS), count, finite=False)
        # The last column is for the energy, which is left to `glr`.
        self._norms = Norms(np.column_stack([scales, np.full(len(WINDOWS), np.inf)]), 0.0, 1.0)
        return evidence.start(self._norms)

    def _matched(self, series: Floats, memory: Memory) -> Floats:
        """The best log-likelihood ratio of any filter in any window."""
        shifts = evidence.gather(Findings(series), self._norms, memory, _LARGEST_ONLY).shifts
        return np.asarray(shifts[:, :, 0].max(axis=1) ** 2 / 2)

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        plain = self._plain(evidence)
        if not self.learned:
            return plain
        matched = self._matched(evidence.residuals @ self.learned["filters"], memory)
        return np.maximum(plain, matched + self.learned["shift"])


def _names_its_meters(attack: Attack) -> bool:
    return bool(attack.meters) and attack.count in (None, "all")


def _signatures(training: Training) -> Iterator[Floats]:
    """Yield the unit vector along which each attack on named meters moves the residuals."""
    attacks = {each.model_dump_json(): each for each in training.attacks if _names_its_meters(each)}
    rng = generator(training.seed, "signatures")
    places = [Response(training, _ROWS, rng) for _ in range(_PLACES if attacks else 0)]
    for attack in attacks.values():
        total = np.zeros(places[0].honest.shape[1])
        for place in places:
            injection = Injection(
                attack.replace(onset_s=0.0), training.meters, training.model.step_s, rng, WARM_UP
            )
            moved = place.to(injection.falsify(place.readings, 0)).sum(axis=0)
            total += moved if moved @ total >= 0 else -moved  # its sign may be drawn anew
        if total.any():
            yield total / np.linalg.norm(total)
