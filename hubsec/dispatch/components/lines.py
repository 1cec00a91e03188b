"""DC power flow, which replaces the free line flows in Eq. 2 of Alnowibet et al. 2021.

    sum around each loop of (reactance * flow + shift) = 0

This is Kirchhoff's voltage law. It needs no angles and no reference bus, so islands and lines
without reactance are no special case. Angle limits become limits on the flow.
"""

from hubsec.dispatch.equations import Equations, Numbers
from hubsec.system.network import Network


def declare(model: Equations, network: Network) -> None:
    flows = [model.variable(line.name, "flow") for line in network.lines]
    for line, flow in zip(network.lines, flows, strict=True):
        model.inject(line.start, -1.0, flow)
        model.inject(line.end, 1.0, flow)
    for number, loop in enumerate(network.loops(), start=1):
        if scale := max(abs(network.lines[i].reactance) for i in loop):
            terms = [(s * network.lines[i].reactance / scale, flows[i]) for i, s in loop.items()]
            shift = sum(sign * network.lines[i].shift for i, sign in loop.items()) / scale
            closed = (total == -shift for total in model.sums(terms))
            model.require(f"loop {number}", "voltage law", closed)


def load(numbers: Numbers, network: Network) -> None:
    for line in network.lines:
        numbers.variable(line.name, "flow", *line.limits[0])
