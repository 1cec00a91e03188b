"""What a model's expectation of a channel rests on, in channel names."""

import numpy as np

from hubsec.detectors.grid import GridModel
from hubsec.detectors.learned.regressions import solve
from hubsec.detectors.learned.terms import BLOCKS, EARLIER, USUAL
from hubsec.detectors.physics import PhysicsModel
from hubsec.detectors.residuals import Learned, ResidualModel
from hubsec.estimation.estimator import Estimator
from hubsec.support import DAY_S

_NAMED = 4
_MINOR = 0.1  # of the largest term


def relation(model: ResidualModel, channel: int, tripped: bool = False) -> str:
    """A sentence on the relation that an unexpected reading of this channel breaks."""
    if isinstance(model, GridModel):
        circuit, meters = model.grid.circuit, model.grid.channels.meters
        if tripped:
            lines = [circuit.lines[k] for k in np.flatnonzero(model.grid.trip_channels == channel)]
            return (
                f"line {' or '.join(lines)} is out of service; the meters fit the grid without it"
            )
        if model.rest and channel >= len(meters):
            return relation(model.rest, model.rest.channels.index(model.channels[channel]))
        bus = circuit.buses[circuit.meter_bus[meters[channel]]]
        sources = [f"the power flow around bus {bus}"]
    elif tripped:
        names = model.meters if isinstance(model, PhysicsModel) else model.channels
        return (
            f"line {names[channel].removeprefix('line.')} is out of service; the meters fit the "
            "grid without it, which this DC model does not follow, so the alarm lasts"
        )
    elif isinstance(model, Estimator):
        sources = ["the schedule", "the other meters"]
    elif not isinstance(model, PhysicsModel):
        sources = _regressors(model, channel)
    elif model.learned and channel >= len(model.meters):
        sources = _regressors(model.learned, channel)
    else:
        sources = _in_equations(model, channel)
    *most, last = sources or ["its own past"]
    listed = f"{', '.join(most)} and {last}" if most else last
    return f"{model.channels[channel]} does not read what follows from {listed}"


def _regressors(model: Learned, channel: int) -> list[str]:
    count = len(model.channels)
    pairs, moments = (part[channel - count] for part in model.regressions)
    weights = np.zeros(len(pairs))
    solve(pairs, moments, np.zeros(1 + BLOCKS * count), weights)
    cycle = "the time of day" if model.cycle_s == DAY_S else "the time of week"
    sizes: dict[str, float] = {}
    for pair, size in zip(pairs, np.abs(weights) * np.sqrt(moments.diagonal()), strict=True):
        for term in pair[pair > 0]:
            block, other = divmod(int(term) - 1, count)
            name = (
                model.channels[other] if block <= EARLIER and other != channel else "its own past"
            )
            name = cycle if block >= USUAL else name
            sizes[name] = max(sizes.get(name, 0.0), float(size))
    least = _MINOR * max(sizes.values(), default=0.0)
    return [n for n in sorted(sizes, key=lambda n: -sizes[n]) if sizes[n] > least][:_NAMED]


def _in_equations(model: PhysicsModel, meter: int) -> list[str]:
    """The other meters of the shortest equation that holds this one."""
    uses = model.equations.errors.slopes != 0
    holding = uses[uses[:, meter]]
    if not len(holding):
        return []
    others = np.flatnonzero(holding[holding.sum(axis=1).argmin()])
    names = [model.channels[k] for k in others if k != meter]
    return names if len(names) <= 2 * _NAMED else [*names[:_NAMED], f"{len(names) - _NAMED} more"]
