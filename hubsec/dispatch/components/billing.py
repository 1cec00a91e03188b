"""Demand charges, and limits on what a unit gives over the whole horizon.

flow of the grid's units <= the peak of its month and tariff period
sum of flow * step <= allowance
"""

import numpy as np

from hubsec.dispatch.equations import Equations, Numbers
from hubsec.system.network import Network

BILL = "the bill"


def declare(model: Equations, network: Network) -> None:
    for name in network.allowances:
        model.require(
            name, "yearly limit", [model.step_h * sum(model.variables[name, "flow"]) <= 0]
        )
    if network.peaks and (groups := list(network.peaks.steps.values())):
        heights = model.variable(BILL, "peak", count=len(groups))
        flows = [model.variables[name, "flow"] for name in network.peaks.units]
        pairs = ((t, height) for steps, height in zip(groups, heights, strict=True) for t in steps)
        model.require(BILL, "peaks", (sum(f[t] for f in flows) - peak <= 0 for t, peak in pairs))


def load(numbers: Numbers, network: Network) -> None:
    for name, amount in network.allowances.items():
        numbers.bound(name, "yearly limit", upper=amount)
    if (peaks := network.peaks) and peaks.steps:
        reached = np.array([peaks.reached.get(number, 0.0) for number in peaks.steps])
        prices = np.array([peaks.prices[steps].sum() for steps in peaks.steps.values()])
        numbers.variable(BILL, "peak", reached, cost=prices)
