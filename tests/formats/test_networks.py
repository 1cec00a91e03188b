"""Networks from pandapower, whose results are stored, and from PyPSA, which is run."""

import json
import logging
import shutil
import warnings
from pathlib import Path

import h5py
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import hubsec

SAMPLES = Path(__file__).parent / "networks"
TOWN = SAMPLES / "town-3.json"


def quietly(work, *arguments, **options):
    with warnings.catch_warnings(action="ignore"):
        return work(*arguments, **options)


def edited(folder, **changes):
    """The town with `table={column: value}` set in that table's first row, which is added if need be."""
    net = json.loads(TOWN.read_text())
    for table, values in changes.items():
        stored = net["_object"][table]
        if "_object" not in stored:
            stored |= values
            continue
        frame = json.loads(stored["_object"])
        rows = [dict(zip(frame["columns"], row, strict=True)) for row in frame["data"]] or [{}]
        rows[0] |= values
        columns = list(rows[0])
        data = [[row.get(column) for column in columns] for row in rows]
        frame = {"columns": columns, "index": frame["index"] or [0], "data": data}
        stored["_object"] = json.dumps(frame)
    (folder / "net.json").write_text(json.dumps(net))
    return folder / "net.json"


@pytest.mark.parametrize("version", [2, 3])
def test_pandapower_gives_its_own_flows_and_optimum(version):
    expected = json.loads((SAMPLES / f"town-{version}-results.json").read_text())
    with pytest.warns(hubsec.HubsecWarning, match="no slack supplies them: hamlet"):
        case = hubsec.load_case(SAMPLES / f"town-{version}.json")
    flow = hubsec.power_flow(case)
    assert expected["buses"].pop("south-b") == expected["buses"]["south"]  # a switch joins them
    for dead in ("north-south", "works-hamlet"):
        expected["lines"].pop(dead), expected["dispatch"].pop(dead)
    for table in ("buses", "lines", "generators"):
        ours = getattr(flow, table).loc[list(expected[table])].iloc[:, :2]
        np.testing.assert_allclose(ours, list(expected[table].values()), rtol=0, atol=1e-7)
    plan = quietly(hubsec.solve_dispatch, case)
    assert plan.total_cost == pytest.approx(expected["cost"], rel=1e-8)
    ours = plan.flows[list(expected["dispatch"])].T
    np.testing.assert_allclose(ours, list(expected["dispatch"].values()), atol=1e-3)


def test_pandapowers_names_become_meters(tmp_path):
    case = quietly(hubsec.load_case, TOWN)
    meters = set(quietly(lambda: hubsec.load_environment(TOWN).plant.meters.names))
    assert meters >= {"grid", "roofs", "mill", "line.north-east", "line.T4.mv", "load-7"}
    assert meters >= {"works#load-4", "works#motor-0"}
    hubsec.save_case(case, tmp_path / "town.toml")
    assert hubsec.load_case(tmp_path / "town.toml") == case


def test_a_case_takes_pandapowers_grid_and_amends_it(tmp_path):
    shutil.copy(TOWN, tmp_path)
    (tmp_path / "case.toml").write_text("""
        format_version = 1
        time = { hours = 2 }
        grid = { file = "town-3.json", demand_profile = "day" }
        profiles.day = { values = [1.0, 0.5] }
        generators = [{ name = "gas", min_mw = 20 }]
    """)
    flows = quietly(hubsec.solve_dispatch, tmp_path / "case.toml").flows
    assert flows["mill"].tolist() == pytest.approx([6 * 0.8, 3 * 0.8])
    assert flows["reactor"].tolist() == pytest.approx([0.05, 0.05])
    assert flows["gas"].tolist() == pytest.approx([20, 20])


def test_a_grid_without_costs_is_dispatched_at_its_set_points(tmp_path):
    net = json.loads(TOWN.read_text())
    del net["_object"]["poly_cost"]
    (path := tmp_path / "bare.json").write_text(json.dumps(net))
    with pytest.warns(hubsec.HubsecWarning) as told:
        flows = hubsec.solve_dispatch(path).flows.iloc[0]
    assert any("has no costs" in str(each.message) for each in told)
    assert flows[["roofs", "engine", "pump"]].tolist() == pytest.approx([1.5, 1, -2])


def test_a_device_without_power_hides_no_attack(tmp_path):
    idle = {"generators": SMALL["generators"] + "unbuilt,site,0,1\n"}
    assert hubsec.audit(small(tmp_path, **idle)).security_index == {"use": 2, "grid": 2}


def test_a_cost_in_pieces_is_that_of_its_stretches(tmp_path):
    pieces = {"power_type": "p", "element": 0, "et": "ext_grid"}
    pieces["points"] = [[-50, 10, 20], [10, 90, 25]]
    path = edited(tmp_path, poly_cost={"element": 99}, pwl_cost=pieces)
    grid = quietly(hubsec.load_case, path).generators[0]
    assert grid.cost_curve == ((-50, -1000), (10, 200), (90, 2200))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"dcline": {"name": "cable", "in_service": True}}, 'dcline 0 "cable" has no counterpart'),
        ({"svc": {"in_service": True}}, "svc 0 has no counterpart"),
        ({"load": {"const_z_p_percent": 30}}, 'load 0 "pump": const_z_p_percent has no counter'),
        ({"trafo": {"tap_dependency_table": True}}, 'trafo 0 "T1": tap_dependency_table has no'),
        ({"impedance": {"xtf_pu": 0.3}}, 'impedance 0 "tie": a xft_pu that differs from xtf_pu'),
        ({"user_pf_options": {"enforce_q_lims": True}}, "enforce_q_lims = True has no counter"),
        ({"line": {"to_bus": 2}}, 'line 0 "north-east": to_bus is 2, but there is no such bus'),
        ({"line": {"length_km": "far"}}, "length_km is 'far', but must be a number"),
        ({"bus": {"vn_kv": None}}, 'bus 1 "north": vn_kv is missing'),
        ({"ext_grid": {"in_service": False}}, "has no ext_grid in service"),
    ],
)
def test_what_pandapower_has_beyond_a_case_is_refused_by_name(changes, message, tmp_path):
    with pytest.raises(hubsec.InputError, match=f"net.json: .*{message}"):
        quietly(hubsec.load_case, edited(tmp_path, **changes))


def test_no_class_that_a_file_names_is_loaded(tmp_path):
    planted = {"_module": "pathlib", "_class": "Path.touch", "_object": str(tmp_path / "ran")}
    path = edited(tmp_path, controller={"object": planted, "in_service": True})
    with pytest.warns(hubsec.HubsecWarning) as told:
        hubsec.load_case(path)
    assert any("controllers are not run" in str(each.message) for each in told)
    assert not (tmp_path / "ran").exists()


def read_or_refused_by_name(path):
    try:
        return isinstance(quietly(hubsec.load_case, path), hubsec.Case)
    except hubsec.InputError as error:
        return str(error).startswith(str(path))


_TABLES = {
    name: json.loads(table["_object"])
    for name, table in json.loads(TOWN.read_text())["_object"].items()
    if isinstance(table, dict) and "_object" in table
}
CELLS = [(name, key) for name, t in _TABLES.items() if t["data"] for key in t["columns"]]
ODD = [None, "", "x", -1, 0, 1e-300, 1e300, 10**400, True, [1], {"a": 1}, "inf"]


@settings(max_examples=100)
@given(st.sampled_from(CELLS), st.sampled_from(ODD))
def test_any_value_in_a_pandapower_file_is_read_or_refused(tmp_path, cell, value):
    assert read_or_refused_by_name(edited(tmp_path, **{cell[0]: {cell[1]: value}}))


def pypsa_grid():
    """Four buses in a ring, with every kind of branch, over six snapshots of two hours."""
    import pypsa

    logging.getLogger("pypsa").setLevel(logging.ERROR)
    logging.getLogger("linopy").setLevel(logging.ERROR)
    n = pypsa.Network()
    n.set_snapshots(pd.date_range("2030-03-01", periods=6, freq="2h"))
    n.snapshot_weightings *= 2
    n.add("Bus", ["a", "b", "c", "d"], v_nom=[110, 110, 20, 20], v_mag_pu_set=[1.02, 1.01, 1, 1])
    n.add("LineType", "own", r_per_length=0.1, x_per_length=0.3, c_per_length=200, f_nom=60)
    ends = {"bus0": "a", "bus1": "b"}
    n.add("Line", "ab", **ends, type="243-AL1/39-ST1A 110.0", length=30, num_parallel=2, s_nom=18)
    n.add("Line", "old", **ends, r=2, x=20, b=1e-4, g=1e-6, s_nom=10, s_max_pu=0.7)
    n.add("Line", "cd", bus0="c", bus1="d", type="own", length=2, s_nom=9)
    n.add("Transformer", "ac", bus0="a", bus1="c", type="40 MVA 110/20 kV", tap_position=2)
    data = {"x": 0.1, "r": 0.004, "g": 0.001, "b": -0.004, "tap_ratio": 1.02, "tap_side": 1}
    n.add("Transformer", "bd", bus0="b", bus1="d", s_nom=30, phase_shift=150.5, **data)
    n.add("ShuntImpedance", "capacitor", bus="d", b=0.005)
    n.add("Load", "b", bus="b", p_set=[20, 35, 50, 28, 45, 15], q_set=5)
    n.add("Load", "d", bus="d", p_set=8, q_set=[1, 2, 3, 1, 2, 3])
    return n


def pypsa_site():
    n = pypsa_grid()
    n.snapshot_weightings["objective"] = 5
    n.add("Bus", ["gas", "heat", "h2"], carrier=["gas", "urban heat", "H2"])
    n.add("Load", ["homes", "buses"], bus=["heat", "h2"], p_set=[9, 2])
    ramps = {"ramp_limit_up": 0.2, "ramp_limit_down": 0.2, "p_init": 10}
    n.add("Generator", "coal", bus="a", p_nom=40, marginal_cost=[30, 30, 60, 20, 70, 30], **ramps)
    n.add("Generator", "wind", bus="c", p_nom=20, p_max_pu=[1, 0.2, 0, 0.9, 0.1, 1.05])
    n.add("Generator", "river", bus="d", p_nom=5, p_set=[1, 2, 3, 0, 2, 1], marginal_cost=99)
    n.add("Generator", "shed", bus="b", p_nom=1e5, sign=1e-3, marginal_cost=1)
    rules = {"committable": True, "p_min_pu": 0.4, "start_up_cost": 300, "min_up_time": 3}
    rules["shut_down_cost"] = 120
    n.add("Generator", "peaker", bus="b", p_nom=25, marginal_cost=90, stand_by_cost=40, **rules)
    n.add("Generator", "gas", bus="gas", p_nom=np.inf, marginal_cost=25)
    n.add("Generator", "vent", bus="heat", p_nom=2, p_min_pu=-1, p_max_pu=0, marginal_cost=-3)
    heat = {"bus2": "heat", "efficiency2": 0.45, "up_time_before": 0}
    n.add("Link", "chp", bus0="gas", bus1="b", efficiency=0.35, p_nom=20, **heat, **rules)
    cop = [2, 2.5, 3, 3.5, 3, 2]
    n.add("Link", "pump", bus0="d", bus1="heat", efficiency=cop, p_nom=4, marginal_cost=1)
    steam = {"bus2": "heat", "efficiency2": -0.1}
    n.add("Link", "cell", bus0="c", bus1="h2", efficiency=0.7, p_nom=8, p_min_pu=-0.5, **steam)
    n.add("Store", "heat", bus="heat", e_nom=20, e_initial=20, standing_loss=0.02)
    n.add("Store", "cavern", bus="h2", e_nom=15, e_min_pu=0.1, e_cyclic=True, standing_loss=0.01)
    losses = {"efficiency_store": 0.9, "efficiency_dispatch": 0.92, "marginal_cost": 2}
    n.add("StorageUnit", "battery", bus="b", p_nom=4, max_hours=3, **losses)
    dam = {"inflow": [5, 9, 0, 1, 0, 2], "cyclic_state_of_charge": True}
    n.add("StorageUnit", "dam", bus="a", p_nom=3, max_hours=4, **dam, **losses)
    return n


def exported(n, folder):
    quietly(n.export_to_csv_folder, folder / "site")
    quietly(n.export_to_netcdf, folder / "site.nc")
    return folder / "site", folder / "site.nc"


def optimum(n):
    pytest.importorskip("pypsa", "1.4", reason="an older PyPSA may leave phase shifts out")
    options = {"log_to_console": False, "solver_options": {"mip_rel_gap": 1e-9}}
    assert quietly(n.optimize, **options)[1] == "optimal"
    return n.objective + n.objective_constant


@pytest.fixture(scope="module")
def site(tmp_path_factory):
    """The CSV folder, the netCDF file, and PyPSA's optimum."""
    n = quietly(pypsa_site)
    return *exported(n, tmp_path_factory.mktemp("pypsa")), optimum(n)


def test_pypsa_gives_its_own_optimum_from_both_formats(site, tmp_path):
    folder, netcdf, cost = site
    case = hubsec.load_case(folder)
    assert hubsec.load_case(netcdf) == case
    hubsec.save_case(case, tmp_path / "site.toml")
    assert hubsec.load_case(tmp_path / "site.toml") == case
    plan = quietly(hubsec.solve_dispatch, case)
    assert plan.total_cost == pytest.approx(cost, rel=1e-6)
    assert plan.flows.index[1] == pd.Timestamp("2030-03-01 02:00")
    joined = hubsec.Case(grid={"file": str(netcdf)}, time={"start": "2030-03-01T04:00", "hours": 4})
    assert joined.network().demand[:, 0].tolist() == [50, 28]


def test_a_plant_from_pypsa_begins_at_its_cyclic_levels(site):
    still = dict.fromkeys(("demand_own", "demand_common", "tracking", "load_step"), 0.0)
    meters = {"noise": 0.0, "noise_floor": 1e-6, "sample_s": 60.0}
    environment = hubsec.Environment(case=str(site[1]), dynamics=still, meters=meters)
    plant = quietly(lambda: environment.plant)
    truth = pd.DataFrame(plant.truth(0, 720, np.random.default_rng(0)), columns=plant.meters.names)
    closing = plant.schedule.levels.iloc[-1]
    for store in ("cavern", "dam.reservoir"):
        levels = truth[f"{store}.level"]
        assert levels.iloc[[0, -1]].tolist() == pytest.approx([closing[store]] * 2, abs=0.2)
        assert levels.diff().abs().max() < 0.2
    assert truth["cell.H2"].min() < -1  # the link runs backwards too


def test_pypsa_gives_its_own_power_flow(tmp_path):
    n = quietly(pypsa_grid)
    quietly(n.add, "Generator", "local", bus="c", p_set=[1, 2, 3, 4, 5, 6], q_set=1)
    quietly(n.add, "Generator", "grid", bus="a", control="Slack")
    quietly(n.add, "Generator", "plant", bus="b", p_set=12, control="PV")
    with pytest.warns(hubsec.HubsecWarning, match="read as for a power flow"):
        flow = hubsec.power_flow(exported(n, tmp_path)[1], step=2)
    quietly(n.lpf)
    quietly(n.pf, use_seed=True, x_tol=1e-10)
    np.testing.assert_allclose(flow.buses["voltage_pu"], n.buses_t.v_mag_pu.iloc[2], atol=1e-9)
    for ours, theirs in (("from_mw", "p0"), ("to_mvar", "q1")):
        expected = pd.concat([n.lines_t[theirs].iloc[2], n.transformers_t[theirs].iloc[2]])
        np.testing.assert_allclose(flow.lines.loc[expected.index, ours], expected, atol=1e-7)


def test_sizes_that_pypsa_chose_are_taken_as_given(tmp_path):
    n = quietly(pypsa_grid)
    quietly(n.add, "Generator", "grid", bus="a", p_nom=99, marginal_cost=30)
    chosen = {"p_nom_extendable": True, "capital_cost": 200}
    quietly(n.add, "Generator", "new", bus="b", marginal_cost=50, **chosen)
    with pytest.raises(hubsec.InputError, match='generator "new": p_nom_extendable has no'):
        hubsec.load_case(exported(n, tmp_path)[0])
    running = optimum(n) - 200 * n.generators.p_nom_opt["new"]
    with pytest.warns(hubsec.HubsecWarning, match="sizes that PyPSA chose for new"):
        plan = hubsec.solve_dispatch(exported(n, tmp_path)[1])
    assert plan.total_cost == pytest.approx(running, rel=1e-8)


SMALL = {
    "buses": "name,carrier\nsite,AC\nheat,heat\n",
    "snapshots": ",snapshot,objective,stores\n0,peak,1,1\n1,night,1,1\n",
    "loads": "name,bus\nuse,site\n",
    "loads-p_set": ",use\n0,3.5\n1,1\n",
    "generators": "name,bus,p_nom,marginal_cost\ngrid,site,9,10.5\n",
}


def small(folder, **files):
    for name, text in (SMALL | files).items():
        (folder / f"{name}.csv").write_bytes(text if isinstance(text, bytes) else text.encode())
    return folder


@pytest.mark.parametrize(
    "files",
    [
        {},
        {
            "generators": "name;bus;P nom;marginal_cost\r\ngrid;site;9;10,5\r\n;;;\r\n".encode(
                "utf-16"
            )
        },
        {"snapshots": "name,weightings\nt1,1\nt2,1\n", "loads-p_set": "name,use\nt2,1\nt1,3.5\n"},
    ],
)
def test_a_folder_is_read_as_spreadsheets_and_older_versions_save_it(files, tmp_path):
    plan = hubsec.solve_dispatch(small(tmp_path, **files))
    assert (plan.flows["grid"].tolist(), plan.total_cost) == ([3.5, 1], 4.5 * 10.5)


def with_generator(**values):
    header, cells = ",".join(values), ",".join(map(str, values.values()))
    return {"generators": f"name,bus,p_nom,marginal_cost,{header}\ngrid,site,9,10,{cells}\n"}


@pytest.mark.parametrize(
    ("files", "message"),
    [
        ({"global_constraints": "name,constant\nco2,5\n"}, 'global_constraint "co2" has no'),
        ({"investment_periods": "period,years\n2030,10\n"}, "investment periods has no"),
        ({"generators-marginal_cost-pw": "x\n"}, "generators: a piecewise marginal_cost has no"),
        ({"snapshots": ",snapshot,stores\n0,a,1\n1,b,2\n"}, "stores weighting that changes"),
        ({"snapshots": ",snapshot\n0,01/02/2030\n1,02/02/2030\n"}, 'write "01/02/2030" in the'),
        (with_generator(maintainable=True), '"grid": maintainable has no'),
        ({"snapshots": ",snapshot,objective\n0,a,\n1,b,2\n"}, '"a": objective is missing'),
        (with_generator(ramp_limit_up=0.1), '"grid": a ramp_limit_up that differs'),
        (with_generator(e_sum_max=4), '"grid": e_sum_max has no'),
        ({"generators-p_min_pu": ",grid\n0,0.1\n1,0.2\n"}, '"grid": this change of its lowest'),
        ({"links": "name,bus0,bus1,delay\nk,site,heat,1\n"}, 'link "k": delay has no'),
        ({"stores": "name,bus,marginal_cost\ns,heat,1\n"}, 'store "s": marginal_cost has no'),
        ({"loads": "name,bus\nuse,sight\n"}, 'no bus "sight"; did you mean "site"'),
        ({"loads-p_set": ",use\n0,3\n1,\n"}, 'load "use": p_set is missing .* at snapshot 1'),
        ({"loads-p_set": ",use\n0,3\n1,n/a\n"}, "loads-p_set.csv: line 3: 'n/a' is not a number"),
        ({"loads-p_set": ",usage\n0,3\n1,1\n"}, 'loads-p_set has an unknown "usage"'),
        ({"loads-p_set": ",use\n0,3\n"}, "has 1 rows, but there are 2 snapshots"),
    ],
)
def test_what_pypsa_has_beyond_a_case_is_refused_by_name(files, message, tmp_path):
    with pytest.raises(hubsec.InputError, match=message):
        hubsec.load_case(small(tmp_path, **files))


@settings(max_examples=25)
@given(st.data())
def test_any_cell_in_a_pypsa_folder_is_read_or_refused(site, tmp_path, data):
    folder = shutil.copytree(site[0], tmp_path / "copy", dirs_exist_ok=True)
    path = data.draw(st.sampled_from(sorted(folder.glob("*.csv"))))
    rows = [line.split(",") for line in path.read_text().splitlines()]
    row = data.draw(st.sampled_from(rows))
    row[data.draw(st.integers(0, len(row) - 1))] = str(data.draw(st.sampled_from([*ODD, '"'])))
    path.write_text("\n".join(map(",".join, rows)))
    assert read_or_refused_by_name(folder)


def test_damaged_files_are_refused(site, tmp_path):
    for whole in (TOWN, site[1]):
        (path := tmp_path / whole.name).write_bytes(whole.read_bytes()[:20_000])
        with pytest.raises(hubsec.InputError, match=f"{path.name}: is (not valid JSON|damaged)"):
            hubsec.load_case(path)
    shutil.copy(site[1], path)
    with h5py.File(path, "a") as file:
        del file["generators_p_nom"]
        file["generators_p_nom"] = h5py.ExternalLink(site[1], "generators_p_nom")
    with pytest.raises(hubsec.InputError, match="variable generators_p_nom: is missing"):
        hubsec.load_case(path)
    with pytest.raises(hubsec.InputError, match=r"it has no buses\.csv"):
        hubsec.load_case(tmp_path)
