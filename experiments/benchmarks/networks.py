"""Networks that pandapower and PyPSA save, solved by hubsec and by the tool itself.

pandapower pins an older pandas than the tests use: pip install ".[dev]" pandapower==3.5.6
"""

import contextlib
import logging
import sys
import tempfile
import warnings
from pathlib import Path

import numpy as np
import pandapower as pp
import pandapower.networks
from common import main

import hubsec

sys.path.append(str(Path(__file__).parents[2] / "tests/formats"))
sys.path.append(str(Path(__file__).parents[2] / "tests/formats/networks"))

from make_pandapower import town
from test_networks import exported, optimum, pypsa_grid, pypsa_site

FOLDER = tempfile.TemporaryDirectory()
PUBLISHED = """
    case4gs case5 case6ww case9 case11_iwamoto case14 case24_ieee_rts case30 case_ieee30 case33bw
    case39 case57 case89pegase case118 case145 case_illinois200 case300 case1354pegase case1888rte
    case2848rte case2869pegase GBreducednetwork GBnetwork iceland create_cigre_network_hv
    create_cigre_network_mv create_cigre_network_lv mv_oberrhein lv_schutterwald example_simple
    example_multivoltage simple_four_bus_system simple_mv_open_ring_net panda_four_load_branch
    create_kerber_dorfnetz create_kerber_landnetz_kabel_1 create_kerber_vorstadtnetz_kabel_1
    create_dickert_lv_network create_synthetic_voltage_control_lv_network
""".split()  # noqa: SIM905
SEEDS = range(40)


def voltage_difference(flow, magnitudes, angles_rad):
    """The largest distance between the complex voltages of a bus, in p.u."""
    buses = flow.buses.loc[flow.buses.index.intersection(magnitudes.index)]
    ours = buses["voltage_pu"] * np.exp(1j * np.radians(buses["angle_deg"]))
    return (ours - magnitudes * np.exp(1j * angles_rad))[buses.index].abs().max(skipna=False)


def saved(net):
    net.bus["name"] = [f"bus {index}" for index in net.bus.index]
    pp.to_json(net, path := str(Path(FOLDER.name, "net.json")))
    return hubsec.load_case(path)


def beside_runpp(net):
    pp.runpp(net, tolerance_mva=1e-8, calculate_voltage_angles=True, init="dc", numba=False)
    flow = hubsec.power_flow(saved(net))
    theirs = net.res_bus.set_axis(net.bus["name"])
    return voltage_difference(flow, theirs["vm_pu"], np.radians(theirs["va_degree"]))


def beside_rundcopp(net):
    """The difference as a share of the cost, or None if neither tool finds a dispatch."""
    case = saved(net)
    try:
        pp.rundcopp(net)
    except pp.OPFNotConverged:
        with contextlib.suppress(hubsec.InfeasibleError):
            hubsec.solve_dispatch(case)
            raise  # only rundcopp fails
        return None
    return abs(hubsec.solve_dispatch(case).total_cost / net.res_cost - 1)


def summary(compare, networks):
    """The largest difference, and why any network could not be compared."""
    differences, left_out = {}, {}
    for name, network in networks:
        try:
            differences[name] = compare(network)
        except (hubsec.HubsecError, pp.OPFNotConverged, pp.LoadflowNotConverged) as error:
            left_out[name] = f"{type(error).__name__}: {error}"
    infeasible = [name for name, difference in differences.items() if difference is None]
    differences = {name: each for name, each in differences.items() if name not in infeasible}
    return {
        "compared": len(differences),
        "largest_difference": np.max(list(differences.values())),
        "farthest": max(differences, key=differences.get),
        "solved_by_neither": infeasible,
        "left_out": left_out,
    }


def published():
    nets = [(name, getattr(pandapower.networks, name)()) for name in PUBLISHED]
    priced = [(name, net) for name, net in nets if len(net.poly_cost) and len(net.bus) < 2000]
    flows = summary(beside_runpp, nets) | {"most_buses": max(len(net.bus) for _, net in nets)}
    return {"published": {"runpp": flows, "rundcopp": summary(beside_rundcopp, priced)}}


def random_town(seed):
    """The tests' town, with other lengths, taps, loads, prices, switch states and outages."""
    net, rng = town(), np.random.default_rng(seed)
    for table, column in (("line", "length_km"), ("load", "p_mw"), ("poly_cost", "cp1_eur_per_mw")):
        net[table][column] *= rng.uniform(0.6, 1.2, len(net[table]))
    for table in ("trafo", "trafo3w"):
        net[table]["tap_pos"] = rng.integers(-2, 3, len(net[table])).astype(float)
    net.switch["closed"] = rng.random(len(net.switch)) < 0.6
    for table in ("line", "shunt", "motor", "ward", "xward"):
        net[table]["in_service"] = rng.random(len(net[table])) < 0.85
    return seed, net


def towns():
    compared = {"runpp": beside_runpp, "rundcopp": beside_rundcopp}
    return {
        "towns": {name: summary(way, map(random_town, SEEDS)) for name, way in compared.items()}
    }


def varied(network, seed):
    """One of the tests' PyPSA networks, with other loads, reactances, taps and prices."""
    rng = np.random.default_rng(seed)
    network.loads_t.p_set *= rng.uniform(0.6, 1.1, network.loads_t.p_set.shape)
    network.lines["x"] *= rng.uniform(0.6, 1.4, len(network.lines))
    network.lines["length"] *= rng.uniform(0.6, 1.4, len(network.lines))
    network.transformers.loc["ac", "tap_position"] = rng.integers(-2, 3)
    network.generators["marginal_cost"] *= rng.uniform(0.6, 1.4, len(network.generators))
    return seed, network


def beside_pf(network):
    network.add("Generator", "grid", bus="a", control="Slack")
    network.add("Generator", "plant", bus="b", p_set=12, control="PV")
    flow = hubsec.power_flow(exported(network, Path(FOLDER.name))[1])
    network.lpf()
    network.pf(use_seed=True, x_tol=1e-10)
    return voltage_difference(flow, network.buses_t.v_mag_pu.iloc[0], network.buses_t.v_ang.iloc[0])


def beside_optimize(network):
    with tempfile.TemporaryDirectory() as folder:
        costs = [hubsec.solve_dispatch(path).total_cost for path in exported(network, Path(folder))]
    return np.abs(np.array(costs) / optimum(network) - 1).max()


def pypsa():
    flows = summary(beside_pf, (varied(pypsa_grid(), seed) for seed in SEEDS))
    costs = summary(beside_optimize, (varied(pypsa_site(), seed) for seed in SEEDS))
    return {"pypsa": {"pf": flows, "optimize": costs}}


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)
    main(__doc__, {section.__name__: section for section in (published, towns, pypsa)})
