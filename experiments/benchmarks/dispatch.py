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


def resolve():
    """New demands, each up to 5% off. PyPSA keeps its network, and optimises it again."""
    network, rng = island().network(), np.random.default_rng(0)
    model, peer = hubsec.DispatchModel(network), to_pypsa(network)
    model.solve()
    optimise(peer)
    demands = [network.demand * rng.uniform(0.95, 1.05, network.demand.shape) for _ in range(100)]

    def again(demand):
        peer.loads_t.p_set = pd.DataFrame(demand, peer.snapshots, network.names("demands"))
        return optimise(peer)

    ours_s, plans = timed(lambda: [model.solve(network.with_demand(each)) for each in demands])
    theirs_s, theirs = timed(lambda: [again(each) for each in demands[:5]])
    agree([plan.total_cost for plan in plans[:5]], theirs)
    return compared("resolve", ours_s / len(demands), theirs_s / 5)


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
            "rolling_year": rolling_year,
            "long_horizon": lambda: one_model("long_horizon", island(2190), 1),
            "scaling": scaling,
            "year_with_integers": lambda: {"year_with_integers": _rolling(365, "")},
        },
    )
