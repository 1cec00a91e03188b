"""Input that depends non-convexly on load, as segments that fill in order.

flow = sum of width[k] * fill[k]
extra input = sum of rise[k] * fill[k]
fill[k+1] <= full[k] <= fill[k],  full binary
"""

from itertools import pairwise

from hubsec.dispatch.equations import Equations, Numbers, Terms
from hubsec.system.network import Unit


def declare(model: Equations, unit: Unit) -> None:
    assert unit.input is not None
    terms: Terms = [(-1.0, model.variables[unit.name, "flow"])]
    for k, ((x0, y0), (x1, y1)) in enumerate(pairwise(unit.part_load)):
        fill = model.variable(unit.name, f"segment {k}")
        model.inject(unit.input, y0 - y1, fill)
        if k:
            full = model.variable(unit.name, f"segment {k} open", binary=True)
            after = zip(full, terms[-1][1], strict=True)
            model.require(unit.name, f"segment {k} order", (u - f <= 0 for u, f in after))
            within = zip(fill, full, strict=True)
            model.require(unit.name, f"segment {k} use", (f - u <= 0 for f, u in within))
        terms.append((x1 - x0, fill))
    model.require(unit.name, "part-load curve", (total == 0 for total in model.sums(terms)))


def load(numbers: Numbers, unit: Unit) -> None:
    for k in range(len(unit.part_load) - 1):
        numbers.variable(unit.name, f"segment {k}", 0.0, 1.0)
