"""Writes town-N.json and its results with pandapower N, which the tests cannot install.

Run it from this folder, once with version 2 and once with version 3.
"""

import json
from pathlib import Path

import pandapower as pp

MAJOR = int(pp.__version__[0])
REACTIVE = {"min_q_mvar": -9, "max_q_mvar": 9}


def tap(side, position, percent, degree, ideal=False):
    kind = {"tap_changer_type": "Ideal" if ideal else "Ratio"}
    return {
        **{"tap_side": side, "tap_pos": position, "tap_neutral": 0, "tap_min": -9, "tap_max": 9},
        **{"tap_step_percent": percent, "tap_step_degree": degree},
        **(kind if MAJOR > 2 else {"tap_phase_shifter": True} if ideal else {}),
    }


def town():
    net = pp.create_empty_network(sn_mva=10, f_hz=60, add_stdtypes=False)
    levels = {110: "north east south south-b", 20: "mill market farm quay", 10: "works hamlet"}
    bus = {}
    for kv, names in levels.items():
        for name in names.split():
            bus[name] = pp.create_bus(net, kv, name=name, index=3 * len(bus) + 1)
    bus["closed"] = pp.create_bus(net, 20, name="closed", in_service=False)

    def line(one, other, km, **more):
        data = (km, 0.12, 0.35, 60.0, 0.3)
        more = {"name": f"{one}-{other}", "max_loading_percent": 100} | more
        return pp.create_line_from_parameters(net, bus[one], bus[other], *data, **more)

    line("north", "east", 20, parallel=2, g_us_per_km=0.5)
    line("east", "south", 15)
    line("north", "south-b", 25, df=0.5, max_loading_percent=25)
    line("north", "south", 9, in_service=False)
    line("mill", "market", 2)
    line("market", "farm", 3)
    line("farm", "closed", 4)
    pp.create_switch(net, bus["mill"], line("farm", "mill", 5), "l", closed=False)
    pp.create_switch(net, bus["works"], line("works", "hamlet", 1), "l", closed=False)
    pp.create_switch(net, bus["south"], bus["south-b"], "b")
    pp.create_switch(net, bus["farm"], bus["quay"], "b", z_ohm=0.2, name="coupler")
    pp.create_impedance(net, bus["north"], bus["east"], 0.02, 0.2, 100, name="tie")
    for name, high, low, changer in (
        ("T1", "east", "mill", tap("hv", -2, 1.5, 0.0)),
        ("T2", "east", "mill", tap("lv", 1, 1.0, 30.0)),
        ("T3", "south", "market", tap("hv", 1, float("nan"), 0.5, ideal=True)),
    ):
        data = (25, 112, 20.5, 0.3, 11, 25, 0.3)
        pp.create_transformer_from_parameters(
            net, bus[high], bus[low], *data, shift_degree=150, name=name, **changer
        )
    net.trafo["max_loading_percent"] = 100.0
    pp.create_transformer3w_from_parameters(
        *(net, bus["south"], bus["quay"], bus["works"], 110, 20.3, 10.2, 40, 25, 15),
        *(10, 11, 12, 0.3, 0.31, 0.33, 30, 0.6),
        **{
            "shift_mv_degree": 150,
            "name": "T4",
            "tap_at_star_point": MAJOR > 2,
        },  # 2 approximates it
        **tap("mv", 2, 1.2, 0.0),
    )

    grid = pp.create_ext_grid(net, bus["north"], 1.02, 5.0, name="grid")
    pp.create_poly_cost(net, grid, "ext_grid", 30, cp0_eur=7, cp2_eur_per_mw2=0.05)
    limits = {"controllable": True, "min_p_mw": 0, "max_p_mw": 30} | REACTIVE
    gas = pp.create_gen(net, bus["south"], 12, 1.01, scaling=0.9, name="gas", **limits)
    pp.create_poly_cost(net, gas, "gen", 55)
    limits |= {"max_p_mw": 4}
    engine = pp.create_sgen(net, bus["farm"], 1, 0.2, name="engine", **limits)
    pp.create_poly_cost(net, engine, "sgen", 35, cp2_eur_per_mw2=4)
    pump = pp.create_load(net, bus["market"], 2, 0.5, name="pump", **limits)
    pp.create_poly_cost(net, pump, "load", -70)
    limits |= {"min_p_mw": -1}
    battery = pp.create_storage(net, bus["mill"], 0.5, 4, q_mvar=0.1, name="battery", **limits)
    pp.create_poly_cost(net, battery, "storage", -20)
    pp.create_sgen(net, bus["quay"], 3, -0.4, scaling=0.5, name="roofs", controllable=False)
    for name, mw in (("east", 15), ("south-b", 20), ("mill", 6), ("works", 5), ("hamlet", 1)):
        pp.create_load(net, bus[name], mw, mw / 4, scaling=0.8, name=name, controllable=False)
    pp.create_load(net, bus["farm"], 9, 1, name="old", in_service=False, controllable=False)
    pp.create_load(net, bus["farm"], 1, 0.2, controllable=False)
    pp.create_motor(net, bus["works"], 0.5, 0.85, efficiency_percent=93, name="works")
    pp.create_shunt(net, bus["market"], -1.0, vn_kv=21, step=2, max_step=3, name="capacitor")
    pp.create_shunt(net, bus["east"], 2.0, 0.05, name="reactor")
    pp.create_ward(net, bus["south"], 1.0, 0.2, 0.3, 0.1, name="ward")
    pp.create_xward(net, bus["east"], 1.0, 0.2, 0.3, 0.1, 2.0, 40.0, 1.01, name="neighbour")
    return net


def by_name(net, table, columns):
    results = net[f"res_{table}"][columns].dropna()
    return {net[table].name[index]: row.tolist() for index, row in results.iterrows()}


if __name__ == "__main__":
    net = town()
    pp.to_json(net, f"town-{MAJOR}.json")
    pp.runpp(net, tolerance_mva=1e-10, calculate_voltage_angles=True, init="dc", numba=False)
    results = {
        "version": pp.__version__,
        "buses": by_name(net, "bus", ["vm_pu", "va_degree"]),
        "lines": by_name(net, "line", ["p_from_mw", "q_from_mvar"])
        | by_name(net, "trafo", ["p_hv_mw", "q_hv_mvar"]),
        "generators": by_name(net, "ext_grid", ["p_mw", "q_mvar"])
        | by_name(net, "gen", ["p_mw", "q_mvar"]),
    }
    pp.rundcopp(net)
    results["cost"] = float(net.res_cost)
    results["dispatch"] = by_name(net, "line", ["p_from_mw"]) | by_name(net, "gen", ["p_mw"])
    Path(f"town-{MAJOR}-results.json").write_text(json.dumps(results) + "\n")
