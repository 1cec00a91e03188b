"""Stops a lossy store, link or line, or a connection, from running both ways at once.

    forward <= its limit * direction
    backward <= its limit * (1 - direction),  direction binary

That only pays where a price is not positive, or is higher for export than for import, so the
dispatcher adds these equations on demand. A connection's backward flow and limit are negative.
"""

from collections.abc import Iterator

from hubsec.dispatch.equations import Equations, Key
from hubsec.system.network import Network


def pairs(network: Network) -> Iterator[tuple[Key, float, Key, float]]:
    """Yield each two opposed flows with their limits. Lossless stores simply net out."""
    for store in network.stores:
        if not store.lossless:
            charge, discharge = store.limits(network.step_h)
            yield (store.name, "charge"), charge, (store.name, "discharge"), discharge
    for unit in network.units:
        if unit.opposite and unit.name < unit.opposite:
            yield (unit.name, "flow"), unit.capacity, (unit.opposite, "flow"), unit.capacity
    for buyer, seller in ((network.units[a], network.units[b]) for a, b in network.connections):
        yield (buyer.name, "flow"), buyer.capacity, (seller.name, "flow"), seller.minimum
    for line in network.lines:
        if line.split:
            yield (line.name, "flow"), line.rating, (line.name, "backflow"), line.rating


def declare(model: Equations, network: Network) -> None:
    for forward, forward_limit, backward, backward_limit in pairs(network):
        name = forward[0]
        direction = model.variable(name, "direction", binary=True)
        steps = zip(model.variables[forward], direction, strict=True)
        model.require(name, "one-way rule (out)", (f - forward_limit * u <= 0 for f, u in steps))
        steps = zip(model.variables[backward], direction, strict=True)
        sign, most = -1 if backward_limit < 0 else 1, abs(backward_limit)
        back = (sign * f + most * u <= most for f, u in steps)
        model.require(name, "one-way rule (back)", back)
