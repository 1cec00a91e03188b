"""A user's stream with its readings reconciled, under a detector's alarms."""

from collections.abc import Sequence

import numpy as np

from hubsec.detectors.alarms import runs_of
from hubsec.detectors.changes import Change, redone, undone
from hubsec.detectors.grid import GridModel
from hubsec.detectors.physics import PhysicsModel, seconds_of
from hubsec.detectors.probes.model import ProbedModel
from hubsec.detectors.residuals import ResidualModel
from hubsec.errors import InputError
from hubsec.estimation.fitted.restoration import Restorer
from hubsec.support import Bools
from hubsec.system.stream import Stream, find_channels

_REACTION = 10  # rows under alarm between two looks for the falsified meters


def make_restoration(
    model: ResidualModel, changes: Sequence[Change] = ()
) -> "Restoration | GridRestoration":
    """Feed the result consecutive pieces of a stream, each with its alarms.

    Channels outside the case, and those that no equation checks, stay as they were read.
    """
    if isinstance(model, GridModel):
        return GridRestoration(model, changes)
    if isinstance(model, ProbedModel):
        raise InputError("under an active defence, only `defend` restores readings")
    if isinstance(model, PhysicsModel):
        return Restoration(model, changes)
    raise InputError(
        "restoring readings needs a model of the case's equations as the plant keeps them; "
        "train one with both --env and --data"
    )


class GridRestoration:
    """By the state estimate of an AC grid, without its bad meters."""

    def __init__(self, model: GridModel, changes: Sequence[Change]) -> None:
        self._model, self._changes, self._rest = model, changes, None
        self._means = model.start()["means"]
        if isinstance(model.rest, PhysicsModel):
            places = {channel: k for k, channel in enumerate(model.rest_columns.tolist())}
            own = [c._replace(channel=places[c.channel]) for c in changes if c.channel in places]
            self._rest = Restoration(model.rest, own)

    def feed(self, stream: Stream, alarm: Bools) -> Stream:
        grid, names = self._model.grid, self._model.grid.channels.names
        tied = [change for change in self._changes if change.channel < len(names)]
        own, columns = undone(stream.select(names), tied), find_channels(names, stream.channels)
        estimates = own.values.astype(float)
        for rows in grid.pieces(0, len(own)):
            fit = grid.diagnose(own.values[rows], self._means)[1].last
            estimates[rows][fit.converged] = grid.as_read(fit.estimates[fit.converged])
        values = (self._rest.feed(stream, alarm) if self._rest else stream).values.astype(float)
        values[:, columns] = redone(estimates, own, tied)
        return Stream(stream.time, stream.channels, values)


class Restoration:
    """By the case's equations as they were fitted to the plant."""

    def __init__(self, model: PhysicsModel, changes: Sequence[Change]) -> None:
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
