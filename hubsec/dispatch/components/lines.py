"""Lines and pipes. DC power flow replaces the free flows in Eq. 2 of Alnowibet et al. 2021.

    the far end receives (1 - loss) of what is sent, either way
    sum around each loop of electric lines of (reactance * net flow + shift + gap) = 0

The second is Kirchhoff's voltage law. It needs no angles and no reference bus, so islands and
lines without reactance are no special case. Angle limits become limits on the flow. The gap is 0
unless a breaker is open.
"""

from hubsec.dispatch.components import breakers
from hubsec.dispatch.equations import Equations, Numbers, Terms
from hubsec.system.network import Network
from hubsec.system.parts import Branch


def net_flow(model: Equations, line: Branch) -> Terms:
    """What is sent from the start, less what is sent from the end."""
    ways = [(1.0, "flow"), (-1.0, "backflow")] if line.split else [(1.0, "flow")]
    return [(sign, model.variables[line.name, way]) for sign, way in ways]


def declare(model: Equations, network: Network) -> None:
    for line in network.lines:
        ways = {"flow": (line.start, line.end), "backflow": (line.end, line.start)}
        for way in ways if line.split else ["flow"]:
            flow = model.variable(line.name, way)
            model.inject(ways[way][0], -1.0, flow)
            model.inject(ways[way][1], 1.0 - line.loss, flow)
        if line.switchable:
            breakers.declare(model, line, network)
    for number, loop in enumerate(network.loops(), start=1):
        members = [(network.lines[index], sign) for index, sign in loop.items()]
        if scale := max(abs(line.reactance) for line, _ in members):
            terms: Terms = []
            for line, sign in members:
                factor = sign * line.reactance / scale
                terms += [(factor * way, flow) for way, flow in net_flow(model, line)]
                if line.switchable:
                    terms.append((sign / scale, model.variables[line.name, "gap"]))
            shift = sum(sign * line.shift for line, sign in members) / scale
            closed = (total == -shift for total in model.sums(terms))
            model.require(f"loop {number}", "voltage law", closed)


def load(numbers: Numbers, network: Network) -> None:
    for line in network.lines:
        low, high = line.limits[0]
        if line.split:
            numbers.variable(line.name, "flow", max(low, 0.0), max(high, 0.0))
            numbers.variable(line.name, "backflow", max(-high, 0.0), max(-low, 0.0))
        else:
            numbers.variable(line.name, "flow", low, high)
