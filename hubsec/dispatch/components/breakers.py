"""A breaker or valve that stays open or closed for the whole horizon.

    closed + opened = 1,  closed binary
    |flow| <= rating * closed
    |gap| <= widest gap * (1 - closed)

The gap frees the angles, or the squared pressures, at the two ends of what is open. These are
Eq. 3i-3k of Moshkelgosha et al. 2026.
"""

from pyomo.core import NonNegativeReals

from hubsec.dispatch.equations import Equations
from hubsec.system.network import Network
from hubsec.system.parts import Branch


def _widest_gap(line: Branch, network: Network) -> float:
    if line.electric:
        wires = (each for each in network.lines if each.electric)
        return sum(abs(each.reactance) * each.rating + abs(each.shift) for each in wires)
    return max((network.node(end).pressure or (0, 0))[1] for end in (line.start, line.end)) ** 2


def declare(model: Equations, line: Branch, network: Network) -> None:
    name = line.name
    (closed,) = model.variable(name, "closed", binary=True, count=1)
    (opened,) = model.variable(name, "opened", count=1)
    opened.domain = NonNegativeReals
    model.require(name, "position", [closed + opened == 1])
    flow = model.variables[name, "flow"]
    carried = [[-f for f in flow], flow]
    if line.split:
        carried = [[f + b for f, b in zip(flow, model.variables[name, "backflow"], strict=True)]]
    for side, flows in enumerate(carried):
        model.require(name, f"breaker {side}", (f - line.rating * closed <= 0 for f in flows))
    if line.electric or line.friction:
        gap, widest = model.variable(name, "gap"), _widest_gap(line, network)
        for sign in (1, -1):
            within = (sign * g + widest * closed <= widest for g in gap)
            model.require(name, f"gap {sign}", within)
