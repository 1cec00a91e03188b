"""MATPOWER files of any size, made of the IEEE cases that come with PYPOWER."""

import numpy as np
from pypower_plant import TABLES, shipped, write

_BUS_NUMBERS = 10_000  # each copy's buses are numbered from a multiple of this
_TIES = 3  # lines from each copy to the next
_PV, _REFERENCE = 2, 3


def joined(case, copies):
    """Copies of a case in a ring, with tie lines between some of their generators' buses."""
    tables = {name: [] for name in TABLES}
    tied = case["gen"][np.linspace(0, len(case["gen"]) - 1, _TIES + 2)[1:-1].astype(int), 0]
    for copy in range(copies):
        bus, gen, branch, gencost = (np.array(case[name], dtype=float) for name in TABLES)
        here, following = copy * _BUS_NUMBERS, (copy + 1) % copies * _BUS_NUMBERS
        bus[:, 0] += here
        gen[:, 0] += here
        branch[:, :2] += here
        if copy:
            bus[bus[:, 1] == _REFERENCE, 1] = _PV
        ties = np.zeros((_TIES if copies > 1 else 0, branch.shape[1]))
        for tie, start, end in zip(ties, tied + here, np.roll(tied, 1) + following, strict=False):
            tie[:4], tie[10:13] = (start, end, 0.005, 0.05), (1, -360, 360)
            tie[5] = branch[:, 5].max()
        for name, table in zip(TABLES, (bus, gen, np.vstack([branch, ties]), gencost), strict=True):
            tables[name].append(table)
    return {"baseMVA": case["baseMVA"]} | {name: np.vstack(tables[name]) for name in TABLES}


def write_grid(folder, buses):
    """Write an IEEE case, or as many copies of IEEE 300 or 118 as have `buses` buses."""
    part = next((size for size in (300, 118) if buses % size == 0), buses)
    return write(joined(shipped(f"case{part}"), buses // part), folder / f"case{buses}.m")
