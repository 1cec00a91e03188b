"""The exact dispatch of a case, and what its hub-grid links are worth."""

from dataclasses import replace

import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.model import DispatchModel
from hubsec.dispatch.rolling import solve_rolling
from hubsec.dispatch.schedule import Schedule
from hubsec.dispatch.settings import Solver
from hubsec.dispatch.trading import warn_of_two_way_trade
from hubsec.errors import InfeasibleError, InputError
from hubsec.system.network import Network


def solve_dispatch(
    case: CaseLike,
    *,
    hours: float | None = None,
    window_h: float | None = None,
    lookahead_h: float = 0.0,
    solver: Solver | None = None,
) -> Schedule:
    """Return the cheapest schedule (Eq. 1-21), or raise `InfeasibleError` saying why there is none.

    `hours` overrides the case's horizon. With `window_h` the horizon rolls: each solve plans
    `window_h + lookahead_h` ahead and keeps the first `window_h`.
    """
    case = load_case(case)
    network = (case if hours is None else case.lasting(hours)).network()
    if window_h is not None:
        plan = solve_rolling(network, window_h, lookahead_h, solver)
    elif lookahead_h:
        raise InputError("lookahead_h needs a window_h")
    else:
        plan = _with_opening_levels(DispatchModel(_closed(network), solver).solve())
    warn_of_two_way_trade([plan])
    return plan


def _closed(network: Network) -> Network:
    """Let each cyclic store begin at any level, and make it end there."""
    stores = (replace(s, opening="closed") if s.periodic else s for s in network.stores)
    return replace(network, stores=tuple(stores))


def _with_opening_levels(plan: Schedule) -> Schedule:
    """Write the levels that were chosen into the network, for whatever runs or plans it again."""
    if not any(store.periodic for store in plan.network.stores):
        return plan
    stores = (
        replace(store, opening="given", initial=level, final=level) if store.periodic else store
        for store, level in zip(plan.network.stores, plan.arrays.levels[-1].tolist(), strict=True)
    )
    return replace(plan, network=replace(plan.network, stores=tuple(stores)))


def compare_link(case: CaseLike, *, solver: Solver | None = None) -> pd.DataFrame:
    """The scheduled cost by carrier and in total, with and without the hub-grid links."""
    network = _closed(load_case(case).network())
    model = DispatchModel(network, solver)
    plans = {"with_link": model.solve()}
    try:
        plans["without_link"] = model.solve(network.without_exchange())
    except InfeasibleError as error:
        raise InfeasibleError(f"without its hub-grid links, {error}") from None
    return pd.DataFrame({name: p.cost | {"total": p.total_cost} for name, p in plans.items()})
