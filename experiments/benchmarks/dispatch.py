"""Dispatch against PyPSA on the linear form of smart-island; both use HiGHS on one thread.

Imports and one small warm-up solve are not timed. Every pair of optima must agree to 1e-6.
"""

import json
import subprocess
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
from common import main, timed
from peers import linear, optimise, pypsa_cost, to_pypsa

import hubsec
from hubsec.dispatch.rolling import continued
from hubsec.optimize.highs import new_highs

PEER_WINDOWS = 30


def island(hours=24):
    return linear(hubsec.load_case("smart-island")).lasting(hours)


def agree(ours, theirs):
    if not np.allclose(ours, theirs, rtol=1e-6, atol=0):
        raise SystemExit(f"the optima differ: {ours} against {theirs}")


def compared(name, ours_s, theirs_s):
    seconds = {name: {"hubsec": ours_s, "pypsa": theirs_s}}
    return {"ratios": {name: theirs_s / ours_s}, "seconds": seconds}


def one_model(name, case, repeats):
    warm_up = linear(hubsec.load_case("single-hub"))
    agree(hubsec.solve_dispatch(warm_up).total_cost, pypsa_cost(warm_up.network()))
    ours_s, ours = timed(lambda: hubsec.solve_dispatch(case).total_cost, repeats)
    theirs_s, theirs = timed(lambda: pypsa_cost(case.network()), repeats)
    agree(ours, theirs)
    return compared(name, ours_s, theirs_s)


def _new_demands(network, count=100):
    """Each up to 5% off."""
    rng = np.random.default_rng(0)
    return [network.demand * rng.uniform(0.95, 1.05, network.demand.shape) for _ in range(count)]


def _ours(network, demands):
    """The seconds for each re-solve, and the optima."""
    model = hubsec.DispatchModel(network)
    model.solve()
    seconds, plans = timed(lambda: [model.solve(network.with_demand(d)) for d in demands])
    return seconds / len(demands), [plan.total_cost for plan in plans]


def _in_turns(network, demands, again, inputs):
    """The median seconds of ours and of `again`. They take turns, as the machine's speed drifts."""
    seconds = []
    for _ in range(5):
        ours_s, ours = _ours(network, demands)
        theirs_s, theirs = timed(lambda: [again(each) for each in inputs])
        agree(ours[: len(inputs)], theirs)
        seconds.append((ours_s, theirs_s / len(inputs)))
    return np.median(seconds, axis=0)


def resolve():
    """New demands. PyPSA keeps its network, and builds its model again."""
    network = island().network()
    peer, demands = to_pypsa(network), _new_demands(network)
    optimise(peer)

    def again(demand):
        peer.loads_t.p_set = pd.DataFrame(demand, peer.snapshots, network.names("demands"))
        return optimise(peer)

    ours_s, ours = _ours(network, demands)
    theirs_s, theirs = timed(lambda: [again(each) for each in demands[:5]])
    agree(ours[:5], theirs)
    return compared("resolve", ours_s, theirs_s / 5)


def resolve_kept():
    """New demands. PyPSA keeps its linopy model, of which only the balances' right sides change.

    It is spared writing the solution back into its network.
    """
    network = island().network()
    peer, demands = to_pypsa(network), _new_demands(network)
    optimise(peer)
    balances = {n: c for n, c in peer.model.constraints.items() if n.endswith("nodal_balance")}

    def again(demand):
        loads = pd.DataFrame(
            network.with_demand(demand).node_demand, columns=network.names("nodes")
        )
        for rows in balances.values():
            buses = next(dim for dim in rows.rhs.dims if dim != "snapshot")
            values = loads.reindex(columns=rows.rhs[buses].to_numpy(), fill_value=0.0).to_numpy()
            rows.rhs = rows.rhs.transpose("snapshot", buses).copy(data=values)
        peer.model.solve("highs", io_api="direct", output_flag=False, threads=1)
        return peer.model.objective.value

    return compared("resolve_kept", *_in_turns(network, demands, again, demands[:10]))


def resolve_limit():
    """The same program in bare highspy: new row bounds, a run from the last basis, the optimum."""
    network = island().network()
    demands, model = _new_demands(network), hubsec.DispatchModel(network)
    model.solve()
    program, (numbers,) = model._plain.program, model._plain.numbers
    bounds = (program.lower, program.upper), (program.row_lower, program.row_upper)
    highs = new_highs(program.matrix, program.cost, *bounds)
    highs.setOptionValue("presolve", "off")
    highs.run()
    loaded = list(dict.fromkeys(demand.node for demand in network.demands))
    rows = np.concatenate([numbers.rows[node, "balance"] for node in loaded])
    columns = [network.node_index[node] for node in loaded]
    sides = [network.with_demand(each).node_demand[:, columns].T.ravel() for each in demands]

    def again(side):
        highs.changeRowsBounds(len(rows), rows, side, side)
        highs.run()
        return highs.getObjectiveValue() + program.offset

    ours_s, bare_s = _in_turns(network, demands, again, sides)
    seconds = {"resolve_limit": {"hubsec": ours_s, "highspy": bare_s}}
    return {"ratios": {"resolve_limit": bare_s / ours_s}, "seconds": seconds}


def rolling_year():
    """365 daily windows. PyPSA is timed on the first 30, and scaled."""
    case = island(8760)
    ours_s, plan = timed(lambda: hubsec.solve_dispatch(case, window_h=24))
    year, days = plan.network, range(0, 24 * PEER_WINDOWS, 24)
    windows = [
        continued(year.window(k, k + 24), year, plan.arrays[:k]) if k else year.window(0, 24)
        for k in days
    ]
    theirs_s, theirs = timed(lambda: [pypsa_cost(window) for window in windows])
    days_of_ours = [
        hubsec.Schedule(w, plan.arrays[k : k + 24], plan.marginal)
        for k, w in zip(days, windows, strict=True)
    ]
    agree([day.total_cost for day in days_of_ours], theirs)
    note = {"rolling_year": f"PyPSA timed on {PEER_WINDOWS} windows and scaled to 365"}
    return compared("rolling_year", ours_s, theirs_s * 365 / PEER_WINDOWS) | {"notes": note}


def _rolling(days, form):
    """Seconds and peak memory of a rolling dispatch, in a fresh process."""
    script = f"""if True:
        import json, time, hubsec, peers
        case = {form}(hubsec.load_case("smart-island").lasting({24 * days}))
        hubsec.solve_dispatch("single-hub")
        started = time.process_time()
        hubsec.solve_dispatch(case, window_h=24).total_cost
        peak = int(open("/proc/self/status").read().split("VmHWM:")[1].split()[0]) / 1024
        print(json.dumps(dict(seconds=time.process_time() - started, peak_mb=peak)))
    """
    here = Path(__file__).parent
    return json.loads(subprocess.check_output([sys.executable, "-c", script], cwd=here))


def scaling():
    """The LP form over one year and ten. Whole years, as some seasons are harder than others."""
    year, decade = (_rolling(days, "peers.linear") for days in (365, 3650))
    growth = decade["seconds"] / year["seconds"]
    return {"scaling": {"year": year, "ten_years": decade, "time_for_ten_times": growth}}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    main(
        __doc__,
        {
            "first_solve": lambda: one_model("first_solve", island(), 5),
            "resolve": resolve,
            "resolve_kept": resolve_kept,
            "resolve_limit": resolve_limit,
            "rolling_year": rolling_year,
            "long_horizon": lambda: one_model("long_horizon", island(2190), 1),
            "scaling": scaling,
            "year_with_integers": lambda: {"year_with_integers": _rolling(365, "")},
        },
    )
