"""What may differ between a grid and its case, as one vector in deviations of its prior."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from hubsec.estimation.grid.accuracy import Accuracy
from hubsec.support import Floats, Ints
from hubsec.system.circuit import Branches, Circuit
from hubsec.system.grid import BASE_MW

LINE_KEYS = ("resistance", "reactance", "charging", "tap")
# The priors' deviations, as shares. A hub's meter also stands for its transformer's efficiency.
_LINE, _TAP, _GAIN, _LINK_GAIN = 0.1, 0.01, 0.02, 0.06


class Groups(NamedTuple):
    """A vector of parameters, by what they belong to."""

    lines: Floats  # `LINE_KEYS` by lines
    shunts: Floats  # by bus
    gains: Floats  # by meter, as are the next two
    reverse_gains: Floats  # on top of the gain, for negative readings
    offsets: Floats

    def joined(self) -> Floats:
        return np.concatenate([each.ravel() for each in self])


class Calibrated(NamedTuple):
    """A grid and its meters at some `parameters`."""

    circuit: Circuit
    accuracy: Accuracy
    parameters: Floats


def moved(lines: Branches, change: Floats) -> Branches:
    """The lines with `change`, which is `LINE_KEYS` by lines, added."""
    pairs = zip(LINE_KEYS, change, strict=True)
    return lines._replace(**{key: getattr(lines, key) + step for key, step in pairs})


class Parameters:
    """Around the `case` and the `nominal` accuracy of its `meters`. `priors` are the deviations."""

    def __init__(self, case: Circuit, meters: Ints, nominal: Accuracy) -> None:
        self.case, self.nominal, lines = case, nominal, case.branches
        impedance = np.hypot(lines.resistance, lines.reactance)
        rated = case.full_scale[len(case.devices) : case.active] / BASE_MW
        # A case that was written for DC says nothing of resistance, charging and capacitors.
        unstated = 0.005 if lines.resistance.any() else 0.3
        transformer = (lines.tap != 1) | (lines.charging == 0)
        by_line = [
            _LINE * np.abs(lines.resistance) + unstated * impedance,
            _LINE * impedance,
            _LINE * np.abs(lines.charging) + unstated * rated / 3,
            _TAP * np.where(transformer, 1.0, 0.01),
        ]
        link = np.isin(meters, case.terms.meter[case.terms.forward != case.terms.backward])
        self.priors = Groups(
            np.array(by_line),
            _LINE * np.abs(case.shunt_susceptance) + unstated * np.median(rated) / 3,
            np.where(link, _LINK_GAIN, _GAIN),
            2 * _LINK_GAIN * link,
            nominal.floor,
        )
        self.deviations = self.priors.joined()

    def grouped(self, vector: Floats) -> Groups:
        """Views on the vector."""
        lines, *others = np.split(vector, np.cumsum([each.size for each in self.priors])[:-1])
        return Groups(lines.reshape(self.priors.lines.shape), *others)

    def at(self, parameters: Floats, noise: Accuracy) -> Calibrated:
        """With the shares and floors of `noise`."""
        case, change = self.case, self.grouped(parameters * self.deviations)
        circuit = replace(
            case,
            branches=moved(case.branches, change.lines),
            shunt_susceptance=case.shunt_susceptance + change.shunts,
        )
        gain = 1 + change.gains
        accuracy = Accuracy(
            gain, gain + change.reverse_gains, change.offsets, noise.share, noise.floor, fitted=True
        )
        return Calibrated(circuit, accuracy, parameters)
