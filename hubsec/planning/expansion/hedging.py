"""Progressive hedging on the levels at which coupled stores open (Eq. 7a and Algorithm 2).

Each day chooses its own levels, at a price and a quadratic penalty that draw it to their mean.
It offers a plan other levels than the master's, and has no part in the lower bound.
"""

from functools import partial

import numpy as np

from hubsec.optimize.branching import values_of
from hubsec.optimize.parallel import Shipped, Workers
from hubsec.planning.expansion.block import dearest_loss
from hubsec.planning.expansion.days import subproblem
from hubsec.planning.expansion.operation import HEDGING_STEPS
from hubsec.planning.expansion.problem import Plan, Problem
from hubsec.planning.expansion.subproblem import Levels
from hubsec.support import Floats

_ROUNDS = 20
_AGREED = 1e-3  # of a store's capacity
_PENALTY = 0.01  # the marginal price of straying by a whole store, as a share of lost load's
# The penalty is taken as straight between these distances, in stores.
_EDGES = np.append(0.0, 2.0 ** np.arange(1 - HEDGING_STEPS, 1))


def _choose(
    shipped: Shipped[Levels], years: Floats, sizes: Floats, share: float, task: tuple[int, Floats]
) -> Floats:
    """Years by stores: how far one kind of day strays from the mean, at these prices."""
    day, (_, prices) = subproblem(shipped, task[0]), task
    problem, columns = day.levels.problem, day.levels.operation.block.numbers.columns
    above, below = (
        np.array([columns[n, side] for n in problem.coupled]) for side in ("above", "below")
    )
    at, strays = np.append(above, below).astype(np.int32), []
    slopes = _PENALTY * dearest_loss(problem.network) * (_EDGES[1:] + _EDGES[:-1]) / 2
    for year, size, price in zip(years, sizes, prices, strict=True):
        costs = np.append(slopes + price[:, None], slopes - price[:, None]) * day.kind.count
        widths = np.tile((size[:, None] * np.diff(_EDGES)).ravel(), 2)
        day.solver.highs.changeColsCost(len(at), at, costs)
        day.solver.highs.changeColsBounds(len(at), at, 0 * widths, widths)
        day.relax(year, share)
        values = values_of(day.solver.highs)
        strays.append(values[above].sum(axis=1) - values[below].sum(axis=1))
    return np.array(strays)


def hedged(
    problem: Problem, shipped: Shipped[Levels], plan: Plan, workers: Workers, share: float
) -> Plan:
    """The plan with the levels on which its days agree."""
    stores = [store for store in problem.network.stores if store.name in problem.coupled]
    multiples = [problem.parameters(plan) @ problem.factor((s.name, "size"), {}) for s in stores]
    sizes = np.maximum(np.transpose(multiples) * [store.capacity for store in stores], 1e-9)
    counts = np.array([kind.count for kind in problem.kinds])
    prices = np.zeros((len(counts), *sizes.shape))
    for _ in range(_ROUNDS):
        task = partial(_choose, shipped, problem.parameters(plan), sizes, share)
        strays = np.array(workers.map(task, list(enumerate(prices)), "Hedging"))
        mean = np.average(strays, axis=0, weights=counts)
        plan = plan | {
            (s.name, "level"): plan[s.name, "level"] + m
            for s, m in zip(stores, mean.T, strict=True)
        }
        prices += _PENALTY * dearest_loss(problem.network) * (strays - mean) / sizes
        if (np.abs(strays) / sizes).max() <= _AGREED:
            break
    return plan
