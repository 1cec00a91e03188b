"""A user's stream with its readings reconciled, under a detector's alarms."""

from collections.abc import Sequence

import numpy as np

from hubsec.detectors.alarms import runs_of
from hubsec.detectors.changes import Change, redone, undone
from hubsec.detectors.physics import PhysicsModel, seconds_of
from hubsec.detectors.residuals import ResidualModel
from hubsec.errors import InputError
from hubsec.estimation.fitted.restoration import Restorer
from hubsec.support import Bools
from hubsec.system.stream import Stream, find_channels

_REACTION = 10  # rows under alarm between two looks for the falsified meters


class Restoration:
    """Feed it consecutive pieces of a stream, each with its alarms.

    Channels outside the case, and those that no equation checks, stay as they were read.
    """

    def __init__(self, model: ResidualModel, changes: Sequence[Change] = ()) -> None:
        if not isinstance(model, PhysicsModel):
            raise InputError(
                "restoring readings needs a model of the case's equations as the plant keeps them; "
                "train one with both --env and --data"
            )
        self._model, self._restorer = model, Restorer(model.equations)
        self._memory, self._changes = model.equations.start(), changes

    def feed(self, stream: Stream, alarm: Bools) -> Stream:
        model = self._model
        own = undone(stream.select(model.channels), self._changes)
        readings, seconds = model.readings(own), seconds_of(own)
        restored = np.empty_like(readings)
        cuts = [row for a, b in runs_of(alarm) for row in (*range(a, b, _REACTION), b)]
        for rows in map(slice, [0, *cuts], [*cuts, len(stream)]):
            if rows.start < rows.stop:
                model.equations.residuals(readings[rows], seconds[rows], self._memory)
                restored[rows] = self._restorer.restore(
                    readings[rows], seconds[rows], alarm[rows.start], self._memory["blame"]
                )
        values = stream.values.astype(float)
        columns = find_channels(model.channels[: len(model.meters)], stream.channels)
        tied = [change for change in self._changes if change.channel < len(columns)]
        values[:, columns] = redone(restored / model.scales, own, tied)
        return Stream(stream.time, stream.channels, values)
