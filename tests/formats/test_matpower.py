import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import THREE_BUSES, damaged

import hubsec
from hubsec.formats.matlab import Script

PUBLISHED = {
    "case14_ieee": (2051.53, 2051.53),
    "case24_ieee_rts": (61001.24, 61001.24),
    "case24_ieee_rts__api": (148845.54, 148857.40),
    "case24_ieee_rts__sad": (78122.48, 79449.95),
    "case30_ieee": (7472.81, 7504.44),
    "case118_ieee": (93100.73, 93132.68),
}


@pytest.fixture
def load(tmp_path):
    def write(text, **keywords):
        (tmp_path / "grid.m").write_text(text)
        return hubsec.load_case(tmp_path / "grid.m", **keywords)

    return write


@pytest.mark.parametrize("name", PUBLISHED)
def test_pglib_optima(name, data, cli):
    for model, cost in zip(("powermodels", "matpower"), PUBLISHED[name], strict=True):
        found = cli(
            "dispatch", data / "pglib" / f"pglib_opf_{name}.m", "--dc-model", model, "--json"
        ).json
        assert found["total_cost"] == pytest.approx(cost, rel=1e-5)
        assert found["max_balance_error"] < 1e-6


@pytest.mark.parametrize("model", ["powermodels", "matpower"])
def test_the_infeasible_pglib_case(model, data, cli):
    path = data / "pglib" / "pglib_opf_case14_ieee__sad.m"
    cli("dispatch", path, "--dc-model", model, "--json").refused(
        "infeasible", 'angle limit of line "1-5"', code=3
    )


@pytest.mark.parametrize(
    "name", ["case9", "case30", "case30pwl", "case39", "case57", "case118", "case300"]
)
def test_cost_and_flows_match_pypower(name, load):
    with warnings.catch_warnings(action="ignore"):
        from pypower import api

        given_case = getattr(api, name)()
        given_case["branch"][2, 9] = 1.5  # a phase shift
        tables = [
            f"mpc.{key} = [\n"
            + "\n".join(" ".join(map(str, row)) + ";" for row in given_case[key])
            + "\n];"
            for key in ("bus", "gen", "branch", "gencost")
        ]
        theirs = api.rundcopf(given_case, api.ppoption(VERBOSE=0, OUT_ALL=0))
    plan = hubsec.solve_dispatch(load("\n".join(["mpc.baseMVA = 100;", *tables])))
    assert theirs["success"]
    assert plan.total_cost == pytest.approx(theirs["f"], rel=1e-6)
    if name != "case30pwl":  # whose optimum is not unique
        np.testing.assert_allclose(plan.arrays.lines[0], theirs["branch"][:, 13], atol=0.2)


def test_three_buses_by_hand(load):
    plan = hubsec.solve_dispatch(load(THREE_BUSES))
    # Line 10-35 is full, so 20-35 carries 60 MW, and the voltage law gives the third flow.
    across = (0.105 * 0.9 + np.radians(2) - 0.2 * 0.6) / 0.1 * 100
    cheap, dear = 90 + across, 105 - across
    assert plan.flows.iloc[0][["10-35", "20-35", "10-20"]].tolist() == pytest.approx(
        [90, 60, across]
    )
    assert plan.total_cost == pytest.approx(0.01 * cheap**2 + 10 * cheap + 5 + 30 * dear)
    assert list(plan.prices) == ["10", "20", "35"]


def test_islands_balance_apart(load):
    apart = THREE_BUSES.replace("0    0 1 -360 360", "0    0 0 -360 360").replace(
        "0    0 1 0 0", "0    0 0 0 0"
    )
    plan = hubsec.solve_dispatch(load(apart.replace("0 90 0 0", "0 0 0 0")))
    assert plan.flows.iloc[0][["gen-1", "gen-2"]].tolist() == pytest.approx([150, 45])


def test_statements_that_rescale_ohms_and_kilowatts_are_applied():
    fields = Script(
        THREE_BUSES
        + """
        [PQ, PV, REF, NONE, BUS_I, BUS_TYPE, PD, QD, GS, BS, BUS_AREA, VM, ...
            VA, BASE_KV] = idx_bus;
        [F_BUS, T_BUS, BR_R, BR_X] = idx_brch;
        volts = mpc.bus(1, BASE_KV) * 1e3;  watts = mpc.baseMVA * 1e6;
        mpc.branch(:, [BR_R BR_X]) = mpc.branch(:, [BR_R BR_X]) / (volts^2 / watts);
        mpc.bus(:, [PD, QD]) = mpc.bus(:, [PD, QD]) / 1e3;
        factor = 0.8;
        mpc.bus(2:end, QD) = mpc.bus(2:end, PD) * sin(acos(factor));
        %{
        mpc.bus(:, PD) = 0;
        %}
        mpc.bus_name = {'a; % b'; 'c'};
        """
    ).run()
    assert fields["branch"][0, 2:4] == pytest.approx([0.01 / 529, 0.1 / 529])
    assert fields["bus"][2, 2:4] == pytest.approx([0.15, 0.09])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "mpc.gencost",
            "mpc = scale_load(2, mpc);\nmpc.gencost",
            'line 22: cannot apply the statement "mpc = scale_load',
        ),
        ("mpc.gencost", "for k = 1:3\nend\nmpc.gencost", "line 22: cannot apply"),
        ("mpc.gencost", "mpc.dcline = [10 20 1];\nmpc.gencost", "mpc.dcline holds DC links"),
        ("35 1 150", "35 1 1x0", 'line 8: "1x0" is not a number'),
        ("35 1 150", "35 1", "line 8: has 12 values"),
        ("35 1 150", "35 1 NaN", "mpc.bus row 3, column 3 is not a number"),
        ("10 35 0.02", "10 36 0.02", "mpc.branch row 2: there is no bus 36"),
        ("100 3000", "100 7000", "cost_curve is not convex"),
        ("3 0.01 10 5 0", "4 1 0.01 10 5", "above quadratic"),
        ("mpc.branch", "mpc.lines", "mpc.branch is missing"),
    ],
)
def test_what_cannot_be_honoured_is_refused_by_name(load, old, new, message):
    with pytest.raises(hubsec.InputError, match=rf"grid\.m: .*{message}"):
        load(THREE_BUSES.replace(old, new))


def test_a_grid_inside_a_case_takes_a_profile_and_amendments(load, tmp_path):
    alone = hubsec.solve_dispatch(load(THREE_BUSES, dc_model="powermodels")).total_cost
    (tmp_path / "case.toml").write_text(
        """format_version = 1
        time = { hours = 2 }
        grid = { file = "grid.m", dc_model = "powermodels", demand_profile = "day" }
        profiles.day.values = [1, 0.1]
        generators = [{ name = "gen-2", commitment = {} }]
        """
    )
    plan = hubsec.solve_dispatch(tmp_path / "case.toml")
    assert plan.commitment["gen-2"].tolist() == [True, False]
    assert plan.total_cost == pytest.approx(alone + 0.01 * 24**2 + 10 * 24 + 5)


@given(data=st.data())
def test_a_damaged_file_raises_only_our_errors(data, tmp_path):
    (path := tmp_path / "grid.m").write_bytes(data.draw(damaged(THREE_BUSES.encode())))
    try:
        assert hubsec.solve_dispatch(path).max_balance_error < 1e-3
    except hubsec.HubsecError as error:
        assert "grid" in str(error) or isinstance(error, hubsec.SolveError)
