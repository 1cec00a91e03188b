import copy

import numpy as np
import pandas as pd
import pypower_plant
import pytest

import hubsec

PGLIB = [
    *("case14_ieee", "case14_ieee__sad", "case24_ieee_rts", "case24_ieee_rts__api"),
    *("case24_ieee_rts__sad", "case30_ieee", "case118_ieee"),
]


def assert_as_pypower(case, path):
    solved, flow = pypower_plant.solve(case), hubsec.power_flow(path)
    meters = pd.Series(pypower_plant.meters(solved))
    np.testing.assert_allclose(flow.readings[meters.index], meters, rtol=0, atol=1e-8)
    np.testing.assert_allclose(flow.buses["angle_deg"], solved["bus"][:, 8], rtol=0, atol=1e-8)
    np.testing.assert_allclose(
        flow.lines[["to_mw", "to_mvar"]], solved["branch"][:, 15:17], atol=1e-8
    )


@pytest.mark.parametrize("name", PGLIB)
def test_pglib_flows_are_pypowers(name, data):
    path = data / "pglib" / f"pglib_opf_{name}.m"
    assert_as_pypower(pypower_plant.read(path), path)


@pytest.mark.parametrize("name", ["case9", "case24_ieee_rts", "case300"])
def test_shifts_shunts_and_another_base_are_as_in_pypower(name, tmp_path):
    case = pypower_plant.shipped(name)
    case["branch"][4, 8:10] = 1.03, -4.0
    case["bus"][4, 4:6] = 3.0, -7.0
    if name == "case9":
        case["baseMVA"], case["bus"][2, 1], case["gen"][2, 2] = (
            120.0,
            1,
            9.0,
        )  # a generator at a PQ bus
    assert_as_pypower(case, pypower_plant.write(case, tmp_path / "grid.m"))


@pytest.mark.parametrize("buses", [14, 118])
def test_the_built_in_grids_are_those_that_pypower_ships(buses, cli):
    solved = pypower_plant.solve(pypower_plant.shipped(f"case{buses}"))
    found = cli("power-flow", f"ieee{buses}", "--json").json
    np.testing.assert_allclose(
        [bus["voltage_pu"] for bus in found["buses"].values()], solved["bus"][:, 7], atol=1e-9
    )
    assert found["loss_mw"] == pytest.approx(solved["branch"][:, [13, 15]].sum())


def test_a_grid_that_cannot_carry_its_load_says_so(tmp_path, cli):
    case = pypower_plant.shipped("case9")
    case["bus"][:, 2:4] *= 8
    cli("power-flow", pypower_plant.write(case, tmp_path / "grid.m")).refused(
        "does not converge", code=3
    )
    cli("power-flow", "single-hub").refused("has no lines")
    cli("power-flow", "ieee14", "--step", 1).refused("has steps 0 to 0")


def test_the_ac_plant_is_a_power_flow_at_the_dispatched_outputs():
    """PYPOWER, given the plant's injections, must find its flows and need no other slack power."""
    environment = hubsec.Environment(case="ieee14", physics="ac")
    plant = environment.plant
    truth = pd.Series(plant.truth(0, 50, np.random.default_rng(0))[-1], plant.meters.names)
    case = pypower_plant.shipped("case14")
    for column, suffix in ((2, ""), (3, ".reactive")):
        case["bus"][:, column] = [
            truth.get(f"{n:.0f}.demand{suffix}", 0.0) for n in case["bus"][:, 0]
        ]
    case["gen"][:, 1] = [truth[f"gen-{bus:.0f}"] for bus in case["gen"][:, 0]]
    solved = pypower_plant.solve(case)
    theirs = pd.Series(pypower_plant.meters(solved)).filter(regex="^(?!gen)")
    np.testing.assert_allclose(truth[theirs.index], theirs, atol=1e-6)
    np.testing.assert_allclose(solved["gen"][:, 1], case["gen"][:, 1], atol=1e-6)
    again = copy.deepcopy(environment).plant.truth(0, 50, np.random.default_rng(0))[-1]
    np.testing.assert_array_equal(again, truth)
    dc = hubsec.Environment(case="ieee14").plant
    assert plant.meters.names[: len(dc.meters)] == dc.meters.names
    assert truth.filter(regex=r"^gen-\d$").sum() > truth.filter(regex="demand$").sum() + 5


def test_a_grid_without_costs_is_simulated_near_its_set_points_and_estimated(tmp_path, cli):
    path = pypower_plant.write(pypower_plant.shipped("case4gs"), tmp_path / "bare.m")
    run = cli("simulate", path, "--physics", "ac", "--hours", 0.05, "--out", "a.csv")
    assert "has no costs, so each generator gets 30" in run.err
    assert pd.read_csv("a.csv")["gen-1"].mean() == pytest.approx(318, rel=0.03)
    found = cli("estimate", path, "a.csv", "--json").json
    assert (found["physics"], found["inconsistent"]) == ("ac", 0)


def test_meters_go_with_their_reactive_twins():
    case = hubsec.load_case("ieee14").replace(
        protected_meters=("gen-1", "1.voltage"), power_factors={"9.*": 0.5}
    )
    meters = hubsec.Environment(
        case=case, physics="ac", meters={"exclude": ["line.1-2", "2.voltage"]}
    ).plant.meters
    assert {"line.1-2", "line.1-2.reactive", "2.voltage"}.isdisjoint(meters.names)
    assert {*np.array(meters.names)[meters.protected]} == {"gen-1", "gen-1.reactive", "1.voltage"}
