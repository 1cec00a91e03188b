"""The same linear programs in PyPSA, for the benchmarks and the tests."""

import logging
import math
import warnings

import numpy as np
import pandas as pd


def linear(case):
    """The case without the desalination units' minimum output, its only integers."""
    hubs = [h.replace(desalination=h.desalination.replace(min_m3_h=0.0)) for h in case.hubs]
    return case.replace(hubs=hubs)


def _add(peer, kind, rows):
    """Add all of a kind at once, as PyPSA recommends; arrays become time series."""
    if rows:
        columns = {}
        for key in next(iter(rows.values())):
            values = {name: row[key] for name, row in rows.items()}
            varying = any(isinstance(value, np.ndarray) for value in values.values())
            columns[key] = pd.DataFrame(values, peer.snapshots) if varying else pd.Series(values)
        peer.add(kind, list(rows), **columns)


def to_pypsa(network):
    """Build a hubsec network without on/off decisions from PyPSA's own components."""
    import pypsa

    logging.getLogger("pypsa").setLevel(logging.ERROR)
    logging.getLogger("linopy").setLevel(logging.ERROR)
    peer, hours = pypsa.Network(), float(network.step_h)
    peer.set_snapshots(range(network.steps))
    peer.snapshot_weightings = peer.snapshot_weightings * hours
    peer.add("Bus", network.names("nodes") + [f"in {store.name}" for store in network.stores])
    generators, links, stores = {}, {}, {}

    def generator(name, bus, size, cost, low=0.0, high=1.0):
        generators[name] = {"bus": bus, "p_nom": size, "marginal_cost": cost}
        generators[name] |= {"p_min_pu": low, "p_max_pu": high}

    def link(name, source, outputs, size, cost=0.0, high=1.0):
        (first, efficiency), (second, share) = [*outputs, ("", 0.0)][:2]
        links[name] = {"bus0": source, "bus1": first, "bus2": second, "p_nom": size}
        links[name] |= {"efficiency": efficiency, "efficiency2": share, "marginal_cost": cost}
        links[name] |= {"p_max_pu": high}

    for unit in network.units:
        if unit.input is None:
            size = max(unit.capacity, -unit.minimum)
            generator(
                unit.name, unit.output, size, unit.cost, unit.lowest / size, unit.available / size
            )
        else:
            used = -unit.ratio(unit.input)
            outputs = [(n, unit.ratio(n) / used) for n, ratio in unit.ports.items() if ratio > 0]
            size = unit.capacity * np.max(used)
            link(
                unit.name, unit.input, outputs, size, unit.cost / used, unit.capacity * used / size
            )
    for node, demand in zip(network.nodes, network.node_demand.T, strict=True):
        generator(f"spill {node.name}", node.name, 1e6, -node.spill_cost, -1.0, 0.0)
        if demand.any():
            generator(
                f"unserved {node.name}",
                node.name,
                demand.max(),
                node.unserved_cost,
                high=demand / demand.max(),
            )
    for store in network.stores:
        # PyPSA applies the standing loss to the level alone; hubsec also to what flows in the step.
        rate = -math.log(1 - store.loss_per_h)
        held = (1 - math.exp(-rate * hours)) / (rate * hours) if rate else 1.0
        inside, out = f"in {store.name}", store.discharge_efficiency / held
        link(
            f"charge {store.name}",
            store.node,
            [(inside, store.charge_efficiency * held)],
            min(store.charge_limit, 1e6),
        )
        link(
            f"discharge {store.name}",
            inside,
            [(store.node, out)],
            min(store.discharge_limit, 1e6) / out,
            store.cost * out,
        )
        lowest = np.append(np.full(network.steps - 1, store.minimum), store.final)
        stores[store.name] = {
            "bus": inside,
            "e_nom": store.capacity,
            "standing_loss": store.loss_per_h,
        }
        stores[store.name] |= {"e_min_pu": lowest / store.capacity}
        # PyPSA takes no standing loss from the initial level in the first step.
        stores[store.name] |= {"e_initial": store.initial * math.exp(-rate * hours)}
    _add(peer, "Generator", generators)
    _add(peer, "Link", links)
    _add(peer, "Store", stores)
    _add(peer, "Load", {d.name: {"bus": d.node, "p_set": d.rate} for d in network.demands})
    lines = {
        n.name: {"bus0": n.start, "bus1": n.end, "x": n.reactance, "s_nom": n.rating}
        for n in network.lines
    }
    _add(peer, "Line", lines)
    return peer


def optimise(peer, **more):
    """Solve with HiGHS on one thread through PyPSA's quickest route, and return the optimum."""
    with warnings.catch_warnings(action="ignore"):
        options = {"output_flag": False, "threads": 1}
        status = peer.optimize(
            solver_name="highs",
            io_api="direct",
            solver_options=options,
            include_objective_constant=False,
            **more,
        )
    assert status == ("ok", "optimal"), status
    return peer.objective


def pypsa_cost(network):
    with warnings.catch_warnings(action="ignore"):
        return optimise(to_pypsa(network))
