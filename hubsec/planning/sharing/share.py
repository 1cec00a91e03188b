"""A case's horizon, run step by step in each of the five modes."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property, partial
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.flows import Flows, running_cost
from hubsec.errors import HubsecWarning, choose, located
from hubsec.optimize.parallel import Workers
from hubsec.planning.sharing.channel import Channel
from hubsec.planning.sharing.consensus import PeerGraph
from hubsec.planning.sharing.negotiation import FALLBACK, Negotiation
from hubsec.planning.sharing.peer import WAYS, Scheduler, equipped
from hubsec.planning.sharing.preamble import Preambles
from hubsec.support import Ints, generator
from hubsec.system.case import Case, required
from hubsec.system.definition import keys_given
from hubsec.system.sharing import Sharing

Mode = Literal["independent", "networked", "attacked", "resilient", "central"]
MODES: tuple[Mode, ...] = get_args(Mode)
_EVENTS = ["mode", "hour", "event", "microgrids"]


def terms_of(case: Case) -> Sharing:
    return required(case, case.sharing, "sharing", "fourteen-microgrids")


def graph_of(terms: Sharing) -> PeerGraph:
    return PeerGraph(len(terms.microgrids), frozenset(terms.pairs()))


@dataclass(frozen=True, eq=False)
class Shared:
    """What microgrids served and shared in each mode.

    Attributes
    ----------
    by_mode : DataFrame
        For each mode: `demand_mwh`, `unserved_mwh`, `import_mwh`, `export_mwh` and `cost`.
    totals : DataFrame
        The same for each mode and microgrid.
    served : DataFrame
        The share of each microgrid's load that is served, hour by hour.
    flows : DataFrame
        A row for each mode, microgrid and step, in MW.
    steps : DataFrame
        A row for each negotiation, with its `rounds` and `communication_s`.
    events : DataFrame
        What the peers noticed, and when.
    fallbacks : DataFrame
        Those events in which peers reached no agreement and stood alone.
    case : Case
        The case as it was run.

    Examples
    --------
    >>> found = hubsec.share("fourteen-microgrids", modes=["independent"], workers=1)
    >>> found.by_mode["import_mwh"].tolist()
    [0.0]
    """

    case: Case
    flows: pd.DataFrame
    steps: pd.DataFrame
    events: pd.DataFrame

    @cached_property
    def totals(self) -> pd.DataFrame:
        """Energy and cost by mode and microgrid."""
        sums = self.flows.groupby(["mode", "microgrid"], sort=False).sum(numeric_only=True)
        energy = {
            f"{key}h": sums[key] * self.case.time.step_h
            for key in ("demand_mw", "unserved_mw", "import_mw", "export_mw")
        }
        return pd.DataFrame(energy | {"cost": sums["cost"]}).reset_index()

    @property
    def fallbacks(self) -> pd.DataFrame:
        return self.events[self.events["event"] == FALLBACK]

    @property
    def by_mode(self) -> pd.DataFrame:
        return self.totals.groupby("mode", sort=False, as_index=False).sum(numeric_only=True)

    @property
    def served(self) -> pd.DataFrame:
        """The share of each microgrid's load that is served, hour by hour."""
        hourly = self.flows.assign(hour=np.floor(self.flows["hour"] + 1e-9))
        sums = hourly.groupby(["mode", "microgrid", "hour"], sort=False).sum(numeric_only=True)
        shares = 1 - (sums["unserved_mw"] / sums["demand_mw"]).fillna(0.0)
        return shares.rename("served_share").reset_index()

    def summary(self) -> dict[str, Any]:
        """What `hubsec share --json` prints."""
        graph, modes = graph_of(terms_of(self.case)), self.by_mode.set_index("mode")
        net = self.flows.assign(net=self.flows["import_mw"] - self.flows["export_mw"])
        unserved, gain = modes["unserved_mwh"].to_dict(), None
        if {"independent", "networked", "central"} <= unserved.keys():
            most = unserved["independent"] - unserved["central"]
            gain = (unserved["independent"] - unserved["networked"]) / most if most > 1e-9 else None
        return {
            "case": self.case.name,
            "unserved_mwh": unserved,
            "shared_mwh": modes["import_mwh"].to_dict(),
            "cost": modes["cost"].to_dict(),
            "share_of_central_gain": gain,
            "step_size": graph.step_size,
            "consensus_iterations": graph.iterations,
            "max_exchange_error_mw": float(
                net.groupby(["mode", "hour", "island"])["net"].sum().abs().max()
            ),
            "fallback_steps": len(self.fallbacks),
        }

    def tables(self) -> dict[str, pd.DataFrame]:
        """The totals, flows, steps and events."""
        return {
            "totals": self.totals,
            "flows": self.flows,
            "steps": self.steps,
            "events": self.events,
        }


def _flows(scheduler: Scheduler, terms: Sharing) -> list[pd.DataFrame]:
    """What each microgrid did and paid: running, the grid, peers at the local price, lost load."""
    network, done, tables = scheduler.whole, Flows.join(scheduler.done), []
    for k, grid in enumerate(scheduler.members):
        flow = dict(zip(network.names("units"), done.units.T, strict=True))
        bought, sold = (flow[f"{grid.bus} {way}"] for way in WAYS)
        running = sum(
            running_cost(unit, flow[unit.name], on, network.step_h)
            for unit, on in zip(network.units, done.on.T, strict=True)
            if unit.output == grid.bus
        )
        own = np.array([store.node == grid.bus for store in network.stores], dtype=bool)
        wear = done.discharge @ (own * [store.cost for store in network.stores])
        rate = wear + terms.local_price * (bought - sold) + grid.unserved_cost * done.unserved[:, k]
        columns = {
            "microgrid": grid.bus,
            "hour": np.arange(network.steps) * network.step_h,
            "demand_mw": network.node_demand[:, k],
            "unserved_mw": done.unserved[:, k],
            "import_mw": bought,
            "export_mw": sold,
            "spill_mw": done.spill[:, k],
            "stored_mwh": done.levels @ own,
            "cost": running + rate * network.step_h,
        }
        tables.append(pd.DataFrame(columns))
    return tables


def _priorities(terms: Sharing) -> Ints:
    return np.unique([-grid.unserved_cost for grid in terms.microgrids], return_inverse=True)[1]


def _run(
    case: Case, terms: Sharing, seed: int, mode: str
) -> tuple[pd.DataFrame, list[Any], list[Any]]:
    """One mode over the whole horizon: its flows, its negotiations and its events."""
    network, graph, names = equipped(case, terms), graph_of(terms), np.array(terms.names)
    groups = [terms.microgrids] if mode == "central" else [(grid,) for grid in terms.microgrids]
    peers = [Scheduler(network, terms, members) for members in groups]
    preambles = Preambles(graph.peers, terms.preamble_length, generator(seed, "preambles"))
    iterations, steps, events = math.ceil(terms.delta * graph.iterations), [], []
    islands = np.zeros((network.steps, graph.peers), dtype=int)
    for step in range(network.steps):
        hour = step * network.step_h
        for peer in peers:
            peer.begin()
        if mode in ("independent", "central") or not peers[0].limits.any():
            for peer in peers:
                peer.plan(None if mode == "central" else 0.0 * peer.limits)
        else:
            threats = [t for t in terms.threats if t.holds(hour) and mode != "networked"]
            rng = generator(seed, "jamming", step)
            channel = Channel(
                terms, graph, graph.step_size, iterations, network.step_h, threats, rng
            )
            talks = Negotiation(
                peers, _priorities(terms), channel, preambles if mode == "resilient" else None
            )
            talks.run()
            islands[step] = channel.graph.islands
            steps.append((mode, hour, channel.rounds, channel.seconds))
            events += [(mode, hour, event, ", ".join(names[who])) for event, who in talks.events]
        for peer in peers:
            peer.commit()
    flows = pd.concat([table for peer in peers for table in _flows(peer, terms)])
    flows.insert(0, "mode", mode)
    return flows.assign(island=islands.T.ravel()), steps, events


def share(
    case: CaseLike,
    *,
    modes: Sequence[str] = MODES,
    seed: int = 0,
    workers: int | None = None,
    microgrids: Sequence[Any] | None = None,
    links: Sequence[tuple[str, str]] | None = None,
    local_price: float | None = None,
    grid_available: Any = None,
    grid_price: Any = None,
    grid_sale_price: Any = None,
    window_h: float | None = None,
    sigma: float | None = None,
    max_rounds: int | None = None,
    delta: float | None = None,
    preamble_length: int | None = None,
    bandwidth_mbps: float | None = None,
    failures: Sequence[Any] | None = None,
    threats: Sequence[Any] | None = None,
) -> Shared:
    """Let microgrids share power with no coordinator, with and without attacks on their messages.

    Parameters
    ----------
    case : str, Path or Case
        A case with a `sharing` table.
    modes : list of str, optional
        Of "independent" (no sharing), "networked" (no threats), "attacked", "resilient" (attacked,
        with the defence) and "central" (one planner). By default all.
    seed : int, optional
        Draws the jamming and the preambles.
    workers : int, optional
        The number of processes; by default one for each core.
    microgrids, links, local_price, grid_available, grid_price, grid_sale_price : optional
        In place of those keys of the case's `sharing` table. `Sharing` explains each.
    window_h, sigma, max_rounds, delta, preamble_length, bandwidth_mbps : optional
        Likewise.
    failures, threats : optional
        Likewise.

    Returns
    -------
    Shared

    Examples
    --------
    >>> found = hubsec.share("fourteen-microgrids", modes=["independent", "central"], workers=1)
    >>> alone, together = found.by_mode["unserved_mwh"]
    >>> together < alone
    True
    """
    terms = keys_given(Sharing, locals())
    case = load_case(case)
    given = terms_of(case)
    for mode in modes or [""]:
        choose("mode", mode, MODES)
    with located(f"{case.name}: sharing"):
        sharing = given.replace(**terms)
    case = case.replace(sharing=sharing)
    runs = Workers(workers).map(
        partial(_run, case, sharing, seed), list(dict.fromkeys(modes)), "Sharing"
    )
    flows, steps, events = zip(*runs, strict=True)
    result = Shared(
        case,
        pd.concat(flows, ignore_index=True),
        pd.DataFrame(
            [row for rows in steps for row in rows],
            columns=["mode", "hour", "rounds", "communication_s"],
        ),
        pd.DataFrame([row for rows in events for row in rows], columns=_EVENTS),
    )
    failed = result.fallbacks[result.fallbacks["mode"] != "attacked"]  # there it is the damage
    for mode, count in failed["mode"].value_counts().items():
        said = f"{mode}: in {count} steps some microgrids reached no agreement, and stood alone"
        warnings.warn(said, HubsecWarning, 2)
    return result
