"""One sample's update of a large plant, and the fit of its causes.

A `fit` is one vector, linear in the innovations: the normalised residual of each meter, then that
of each harmless event, then the change in the state. A cause, which is a bias on one meter or one
event, is numbered by its place in that vector. Sizes are in the same normalised units.
"""

from typing import NamedTuple

import numpy as np

from hubsec.estimation.sparse.gains import Gain, PackedModel
from hubsec.optimize.compiling import compiled
from hubsec.optimize.sparse import inner, reaction
from hubsec.support import Floats

_TOLERANCE = 0.02  # deviations that may be left of a cause
_MOST_STEPS = 40


class SparseWorkspace(NamedTuple):
    """Working vectors. Between samples, `ridge` and `sizes` are 0."""

    innovations: Floats  # in noise deviations; an update turns them into its residuals
    fit: Floats
    ridge: Floats  # the inverse of each cause's prior variance, and 0 for what is no cause
    sizes: Floats
    direction: Floats  # in which the sizes are being changed
    effect: Floats  # the fit of that direction
    jump: Floats  # of the state, by the events in that direction
    flows: Floats
    weighted: Floats
    reactions: Floats
    rows: Floats
    modes: Floats

    @classmethod
    def of(cls, model: PackedModel, gain: Gain) -> "SparseWorkspace":
        meters, causes, states = len(model.offset), len(gain.inverse_lengths), len(model.decay)
        lengths = (meters, causes + states, causes, causes, causes, causes + states)
        others = (states, states, states, states, len(gain.factor.place), len(gain.mode_weights))
        return cls(*map(np.zeros, lengths + others))


@inner
def update(model: PackedModel, gain: Gain, room: SparseWorkspace, fit: Floats) -> None:
    """Fill `fit` from `room.innovations`, by the equations in `gains`."""
    left, flows, reactions, modes = room.innovations, room.flows, room.reactions, room.modes
    states, readout, variance = model.states, gain.readout, gain.variance
    meters, causes = len(left), len(gain.inverse_lengths)
    along, change = fit[meters:causes], fit[causes:]
    for k in range(len(modes)):
        size, weights = 0.0, gain.mode_weights[k]
        for i in range(meters):
            size += weights[i] * left[i]
        modes[k] = size
    for i in range(len(change)):
        change[i] = flows[i] = 0.0
    for i in range(meters):
        change[states[i]] += readout[i] * left[i]
    for i in range(len(change)):
        change[i] *= variance[i]
    reaction(gain.factor, change, room.rows, reactions)
    for i in range(len(change)):
        change[i] -= variance[i] * reactions[i]
    for k in range(len(modes)):
        size, added = modes[k], gain.mode_changes[k]
        for i in range(len(change)):
            change[i] += size * added[i]
    for i in range(meters):
        left[i] -= readout[i] * change[states[i]]
        flows[states[i]] += readout[i] * left[i]

    # An event moves the meters by H (I - W B' (B W B')^-1 B) times its push. The transpose of
    # that gives the residuals' part along every event at once.
    for j in range(len(along)):
        along[j] = 0.0
    if len(along):
        weighted = room.weighted
        for i in range(len(flows)):
            weighted[i] = model.weight[i] * flows[i]
        reaction(model.regulation, weighted, room.rows, reactions)
        events, pushed, pushes = model.events
        for k in range(len(pushes)):
            along[events[k]] += pushes[k] * (flows[pushed[k]] - reactions[pushed[k]])
    for i in range(meters):
        fit[i] = left[i]
    for i in range(causes):
        fit[i] *= gain.inverse_lengths[i]


@inner
def _try_direction(model: PackedModel, gain: Gain, room: SparseWorkspace) -> None:
    """Fill `room.effect` and `room.jump` for causes of the sizes in `room.direction`."""
    direction, jump, meters = room.direction, room.jump, len(model.offset)
    events, pushed, pushes = model.events
    any_event = False
    for i in range(len(jump)):
        jump[i] = 0.0
    for k in range(len(pushes)):
        cause = meters + events[k]
        jump[pushed[k]] += pushes[k] * direction[cause] * gain.inverse_lengths[cause]
        any_event |= direction[cause] != 0
    if any_event:
        reaction(model.regulation, jump, room.rows, room.reactions)
        for i in range(len(jump)):
            jump[i] -= model.weight[i] * room.reactions[i]
    for i in range(meters):
        bias = direction[i] * gain.inverse_lengths[i]
        room.innovations[i] = bias + gain.readout[i] * jump[model.states[i]]
    update(model, gain, room, room.effect)


@inner
def explain(model: PackedModel, gain: Gain, room: SparseWorkspace) -> None:
    """Fit the causes' sizes by conjugate gradients, and take them out of `room.fit`.

    Directions are of unit length and mostly near orthogonal, so a few steps do.
    """
    fit, ridge, sizes = room.fit, room.ridge, room.sizes
    direction, effect = room.direction, room.effect
    causes, last = len(ridge), 0.0
    change = fit[causes:]
    for _ in range(_MOST_STEPS):
        square, far = 0.0, 0
        for i in range(causes):
            slope = (fit[i] - ridge[i] * sizes[i]) * (ridge[i] > 0)
            square += slope * slope
            far += abs(slope) > _TOLERANCE
        if not far:
            return
        kept, last = square / last if last else 0.0, square
        for i in range(causes):
            direction[i] = (fit[i] - ridge[i] * sizes[i] + kept * direction[i]) * (ridge[i] > 0)
        _try_direction(model, gain, room)
        curvature = 0.0
        for i in range(causes):
            curvature += direction[i] * (effect[i] + ridge[i] * direction[i])
        if curvature <= 0:
            return
        step = square / curvature
        for i in range(causes):
            sizes[i] += step * direction[i]
        for i in range(len(fit)):
            fit[i] -= step * effect[i]
        for i in range(len(change)):
            change[i] += step * room.jump[i]


@compiled(no_cfunc_wrapper=True)
def measure_events(model: PackedModel, gain: Gain, room: SparseWorkspace) -> None:
    """Set the events' `inverse_lengths`, which must be 1. One that no meter shows gets 0."""
    for cause in range(len(model.offset), len(gain.inverse_lengths)):
        room.direction[cause] = 1.0
        _try_direction(model, gain, room)
        room.direction[cause], square = 0.0, room.effect[cause]
        gain.inverse_lengths[cause] = 1 / np.sqrt(square) if square > 1e-12 else 0.0
