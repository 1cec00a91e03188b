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
    """Return the cheapest schedule of a case: economic dispatch with unit commitment.

    These are Eq. 1-21 of Alnowibet et al. (2021), under DC power flow.

    Parameters
    ----------
    case : str, Path or Case
        A built-in name, a file that `load_case` reads, or the case itself.
    hours : float, optional
        The horizon in hours, in place of the case's.
    window_h : float, optional
        Makes the horizon roll: each solve keeps so many hours.
    lookahead_h : float, optional
        Each of those solves plans so many hours further than it keeps.
    solver : Solver, optional
        The solver, its gap and its time limit. By default HiGHS, to a gap of 1e-6.

    Returns
    -------
    Schedule

    Raises
    ------
    InfeasibleError
        If there is no schedule. The message names the limits that are in the way.

    Examples
    --------
    >>> round(hubsec.solve_dispatch("single-hub").total_cost, 2)
    17523.67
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
    """Dispatch a case with and without the links between its hubs and the grid.

    Parameters
    ----------
    case : str, Path or Case
        A built-in name, a file that `load_case` reads, or the case itself.
    solver : Solver, optional
        The solver, its gap and its time limit. By default HiGHS, to a gap of 1e-6.

    Returns
    -------
    DataFrame
        The scheduled cost by carrier and in `total`, in the columns `with_link` and `without_link`.

    Examples
    --------
    >>> total = hubsec.compare_link("smart-island").loc["total"]
    >>> bool(total["with_link"] < total["without_link"])
    True
    """
    network = _closed(load_case(case).network())
    model = DispatchModel(network, solver)
    plans = {"with_link": model.solve()}
    try:
        plans["without_link"] = model.solve(network.without_exchange())
    except InfeasibleError as error:
        raise InfeasibleError(f"without its hub-grid links, {error}") from None
    return pd.DataFrame({name: p.cost | {"total": p.total_cost} for name, p in plans.items()})
