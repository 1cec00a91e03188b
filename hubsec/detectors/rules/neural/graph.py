"""The network that joins the meters, as a residual model knows it.

A small bias is put on each meter in turn. The meters whose residuals move with it share an equation
or a regression with it, and are its neighbours. That works alike for a case's equations, a Kalman
filter and a model that was learned from a file.
"""

from typing import Any, NamedTuple

import numpy as np

from hubsec.detectors.response import Response
from hubsec.detectors.training import WARM_UP, Training
from hubsec.formats.archive import shaped
from hubsec.support import Bools, Floats, Ints, generator, track
from hubsec.system.meters import Meters

NEIGHBOURS = 8
TRAITS = 4
_PROBE = 2.0  # noise deviations
_PLACES, _ROWS, _EARLY = 6, 48, 6
_FAINT = 0.03  # deviations; a neighbour that moves less is none


class MeterGraph(NamedTuple):
    """Every array has a column for each meter.

    `inputs` names two columns of the residuals: the one that reacts at once, and the one that
    lasts. They are the same if the model has only one. `weights` says how the `neighbours` move
    with a bias on the meter, and has unit length. `traits` is how the meter's own two residuals
    answer a bias of one deviation, at first and later.
    """

    inputs: Ints
    neighbours: Ints
    weights: Floats
    traits: Floats

    @classmethod
    def probed(cls, training: Training) -> "MeterGraph":
        """Measure it on a few stretches of attack-free readings."""
        count, rng = len(training.model.channels), generator(training.seed, "neural graph")
        places = [Response(training, _ROWS, rng) for _ in range(_PLACES)]
        inputs = _inputs(np.any([place.honest.any(axis=0) for place in places], axis=0), count)
        neighbours = np.zeros((NEIGHBOURS, count), np.int64)
        weights, traits = np.zeros((NEIGHBOURS, count)), np.zeros((TRAITS, count))
        for meter in track(range(count), "Tracing the meters' network"):
            moved = np.mean([_to_bias(place, meter, training.meters) for place in places], axis=0)
            own = moved[:, inputs[:, meter]]
            traits[:, meter] = [*own[:_EARLY].mean(axis=0), *own[_ROWS // 2 :].mean(axis=0)]
            others = moved[:, inputs[1]].mean(axis=0)
            others[np.abs(others) < _FAINT] = others[meter] = 0.0
            nearest = np.argsort(-np.abs(others), kind="stable")[:NEIGHBOURS]
            neighbours[: len(nearest), meter] = nearest
            weights[: len(nearest), meter] = others[nearest] / (
                np.linalg.norm(others[nearest]) or 1
            )
        return cls(inputs, neighbours, weights.astype(np.float32), traits.astype(np.float32))

    @classmethod
    def restore(cls, stored: dict[str, Any], width: int) -> "MeterGraph":
        """Check every size and index that the compiled loop relies on."""
        inputs = shaped(stored["inputs"], 2, -1).astype(np.int64)
        count = inputs.shape[1]
        neighbours = shaped(stored["neighbours"], NEIGHBOURS, count).astype(np.int64)
        for places, limit in ((inputs, width), (neighbours, count)):
            if places.min() < 0 or places.max() >= limit:
                raise ValueError("the meters' network does not fit")
        weights = shaped(stored["weights"], NEIGHBOURS, count).astype(np.float32)
        traits = shaped(stored["traits"], TRAITS, count).astype(np.float32)
        return cls(inputs, neighbours, weights, traits)


def _to_bias(place: Response, meter: int, meters: Meters) -> Floats:
    """Rows by residuals: their change for each deviation of bias on one meter."""
    values = place.readings.copy()
    values[:, meter] += _PROBE * meters.deviation(np.nan_to_num(values[WARM_UP]))[meter]
    return np.asarray(np.clip(place.to(values) / _PROBE, -2.0, 2.0))


def _inputs(used: Bools, count: int) -> Ints:
    """For each meter, its first two columns that hold anything."""
    found = np.empty((2, count), np.int64)
    for meter in range(count):
        columns = np.arange(meter, len(used), count)
        columns = columns[used[columns]][:2] if used[columns].any() else columns[:1]
        found[:, meter] = columns[0], columns[-1]
    return found
