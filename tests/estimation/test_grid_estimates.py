import math

import numpy as np
import pandas as pd
import pypower_plant
import pytest
from grid_model_peer import Peer
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import sparse

import hubsec
from hubsec.optimize.least_squares import SparseLeastSquares


class Grid:
    def __init__(self, name, folder, rows):
        self.case, self.rng = pypower_plant.shipped(name), np.random.default_rng(0)
        self.path = pypower_plant.write(self.case, folder / f"{name}.m")
        self.truth = pypower_plant.flows(self.case, rows, self.rng)
        self.readings = pypower_plant.measured(self.truth, self.rng)

    def estimate(self, readings, **keywords):
        return hubsec.estimate(
            self.path, readings, **{"deviations": pypower_plant.noise_of(readings)} | keywords
        )

    def without(self, *lines, rows=3):
        case = self.case | {"branch": self.case["branch"].copy()}
        case["branch"][np.isin(list(pypower_plant.line_names(case)), lines), 10] = 0
        return pypower_plant.measured(pypower_plant.flows(case, rows, self.rng), self.rng)


@pytest.fixture(scope="module")
def ieee14(tmp_path_factory):
    return Grid("case14", tmp_path_factory.mktemp("grid"), 12)


@pytest.fixture(scope="module")
def ieee118(tmp_path_factory):
    return Grid("case118", tmp_path_factory.mktemp("grid"), 40)


@settings(max_examples=25)
@given(st.integers(0, 10**6), st.integers(1, 12))
def test_the_sparse_solver_agrees_with_dense_algebra(seed, size):
    rng = np.random.default_rng(seed)
    pattern = sparse.csr_array(rng.random((2 * size, size)) < 0.3)
    solver, entries = SparseLeastSquares(pattern), rng.standard_normal((pattern.nnz, 3))
    weights, prior, right = (
        rng.random((2 * size, 3)),
        rng.uniform(0.1, 1, (size, 3)),
        rng.random((size, 3)),
    )
    factor = solver.factor(entries, weights, prior)
    for k in range(3):
        jacobian = sparse.csr_array(
            (entries[:, k], pattern.indices, pattern.indptr), pattern.shape
        ).toarray()
        inverse = np.linalg.inv(jacobian.T * weights[:, k] @ jacobian + np.diag(prior[:, k]))
        np.testing.assert_allclose(
            solver.solve(factor, right)[:, k], inverse @ right[:, k], atol=1e-10
        )
        np.testing.assert_allclose(
            solver.explained(factor, entries)[:, k],
            np.diag(jacobian @ inverse @ jacobian.T),
            atol=1e-10,
        )


@pytest.mark.parametrize("name", ["ieee14", "ieee118"])
def test_states_are_power_grid_models(name, request):
    grid = request.getfixturevalue(name)
    ours = grid.estimate(grid.readings, threshold=math.inf)
    voltage, angle = Peer(
        grid.case, grid.readings, pypower_plant.noise_of(grid.readings)
    ).estimate()
    np.testing.assert_allclose(ours.voltage_pu, voltage, rtol=0, atol=1e-6)
    own = np.radians(ours.angle_deg.to_numpy())
    np.testing.assert_allclose(own - own[:, :1], angle - angle[:, :1], rtol=0, atol=1e-6)


@pytest.mark.parametrize("physics", ["ac", "dc"])
def test_clean_residuals_follow_their_laws(physics):
    environment = hubsec.Environment(case="ieee14", physics=physics)
    found = hubsec.estimate(environment, hubsec.simulate(environment, hours=1))
    assert found.physics == physics
    assert found.rows["chi_square"].mean() == pytest.approx(found.rows["freedom"].mean(), rel=0.02)
    assert found.rows["passed"].mean() == pytest.approx(0.99, abs=0.005)
    np.testing.assert_allclose(found.residuals.std(), 1, atol=0.05)
    assert len(found.bad_data) <= 10 and not found.tripped_lines


def test_one_gross_error_on_ieee_118_is_named_alone(ieee118):
    """The error is 20 deviations. On a nearly critical meter it is twice the smallest that shows."""
    rng, truth = np.random.default_rng(1), pd.concat([ieee118.truth] * 15)
    truth.index = pd.date_range("2024-01-01", periods=len(truth), freq="5min")
    clean, noise = pypower_plant.measured(truth, rng), pypower_plant.noise_of(truth)
    without = ieee118.estimate(clean, deviations=noise)
    smallest = without.smallest_error * clean.columns.isin(without.nearly_critical_meters)
    rows, meters = np.arange(len(clean)), rng.integers(clean.shape[1], size=len(clean))
    values = clean.to_numpy(copy=True)
    values[rows, meters] += (
        rng.choice((-1, 1), len(rows))
        * np.maximum(20 * noise.to_numpy(), 2 * smallest.to_numpy())[rows, meters]
    )
    found = ieee118.estimate(pd.DataFrame(values, clean.index, clean.columns), deviations=noise)
    assert (found.rows["bad_meters"] == clean.columns[meters]).mean() >= 0.99


@pytest.mark.parametrize("value", [0.0, -1e3, 1e9, 1e300])
@pytest.mark.parametrize(
    "meter", ["line.2-4", "9.demand.reactive", "gen-2", "3.demand", "5.voltage"]
)
def test_any_wrong_value_in_a_single_row_is_named_and_replaced(ieee14, meter, value):
    readings = ieee14.readings[:1].copy()
    readings[meter] = value
    found = hubsec.estimate(ieee14.path, readings, voltage_noise=0.002)
    assert (found.bad_meters, found.tripped_lines) == ({meter: 1}, {})
    assert found.estimates[meter].iloc[0] == pytest.approx(ieee14.truth[meter].iloc[0], rel=0.1)
    assert found.rows["consistent"].all() and not found.rows["passed"].any()


def test_meters_that_cannot_be_told_apart_are_all_named(ieee14):
    readings = ieee14.readings[:1].drop(columns=["2.demand.reactive"])
    readings["gen-2"] += 8
    bad = ieee14.estimate(readings).bad_data
    assert {bad["meter"][0], bad["alternatives"][0]} == {"gen-2", "2.demand"}


def test_each_trip_is_told_from_zeroed_meters(ieee14):
    for line in (name for name in pypower_plant.line_names(ieee14.case) if name != "7-8"):
        tripped = ieee14.estimate(ieee14.without(line, rows=1))
        assert (tripped.tripped_lines, tripped.bad_meters) == ({line: 1}, {})
        own = [f"line.{line}", f"line.{line}.reactive"]
        zeroed = ieee14.estimate(ieee14.readings[:1].assign(**dict.fromkeys(own, 0.0)))
        assert not zeroed.tripped_lines
        assert own[0] in zeroed.bad_meters and {*zeroed.bad_meters} <= {*own}


def test_harder_trips(ieee14, ieee118):
    unmetered = ieee14.estimate(
        ieee14.without("2-4").drop(columns=["line.2-4", "line.2-4.reactive"])
    )
    assert (unmetered.tripped_lines, unmetered.bad_meters) == ({"2-4": 3}, {})
    readings = ieee14.without("2-4")
    readings["line.6-13"] *= 1.3
    both = ieee14.estimate(readings)
    assert (both.tripped_lines, both.bad_meters) == ({"2-4": 3}, {"line.6-13": 3})
    double = ieee118.estimate(ieee118.without("42-49", "42-49#2"))
    assert (double.tripped_lines, double.bad_meters) == ({"42-49": 3, "42-49#2": 3}, {})


def test_a_bus_that_a_trip_leaves_dead_is_no_bad_data(ieee14):
    case = {key: value[:-1] if key == "gencost" else value for key, value in ieee14.case.items()}
    case |= {
        "bus": np.delete(case["bus"], 7, 0),
        "gen": case["gen"][:-1],
        "branch": np.delete(case["branch"], 13, 0),
    }
    truth = pypower_plant.flows(case, 2, ieee14.rng).reindex(
        columns=ieee14.truth.columns, fill_value=0.0
    )
    found = ieee14.estimate(pypower_plant.measured(truth, ieee14.rng))
    assert (found.tripped_lines, found.bad_meters, found.unobservable_buses) == (
        {"7-8": 2},
        {},
        {"8": 2},
    )


@settings(max_examples=15)
@given(st.integers(0, 10**6))
def test_critical_meters_and_unobservable_buses_by_brute_force(ieee14, seed):
    """Under DC, by the rank of the measurement matrix with and without each meter."""
    case, rng = ieee14.case, np.random.default_rng(seed)
    ends = (
        np.eye(14)[case["branch"][:, 0].astype(int) - 1]
        - np.eye(14)[case["branch"][:, 1].astype(int) - 1]
    )
    flows = (
        ends
        / (case["branch"][:, 3] * np.where(case["branch"][:, 8], case["branch"][:, 8], 1))[:, None]
    )
    injections = ends.T @ flows
    rows = {
        f"line.{name}": row for name, row in zip(pypower_plant.line_names(case), flows, strict=True)
    }
    rows |= {f"{bus}.demand": -injections[bus - 1] for bus in (4, 5, 9, 10, 11, 12, 13, 14)}
    kept = rng.permutation(list(rows))[: rng.integers(6, 20)].tolist()
    matrix, rank = np.array([*(rows[name] for name in kept), injections[6]]), np.linalg.matrix_rank
    readings = pd.DataFrame(0.0, ieee14.truth.index[:1], kept)
    found = hubsec.estimate(ieee14.path, readings)
    assert {*found.critical_meters} == {
        name for k, name in enumerate(kept) if rank(np.delete(matrix, k, 0)) < rank(matrix)
    }
    assert found.rows["freedom"].iloc[0] == len(matrix) - rank(matrix)
    tied = np.array(
        [[rank(np.vstack([matrix, a - b])) == rank(matrix) for b in np.eye(14)] for a in np.eye(14)]
    )
    seen = found.angle_deg.notna().iloc[0].to_numpy()
    assert seen.sum() == tied.sum(axis=1).max() and tied[np.ix_(seen, seen)].all()


def test_under_ac_gaps_leave_a_bus_unobservable_in_their_rows_only(ieee14):
    readings = ieee14.readings.copy()
    around = readings.filter(
        regex=r"^(8\.|gen-5|line\.7-8|line\.[47]-[79]|9\.demand|4\.demand)"
    ).columns
    readings.loc[readings.index[:2], around] = np.nan
    found = ieee14.estimate(readings)
    assert found.unobservable_buses == {"7": 2, "8": 2} and not found.bad_meters
    assert found.angle_deg.isna().sum().sum() == 4
    np.testing.assert_allclose(found.voltage_pu["9"], ieee14.truth["9.voltage"], atol=0.003)


def test_the_command_maps_meters_and_writes_tables(ieee14, cli, tmp_path):
    readings = ieee14.readings.rename(columns={"line.2-4": "=feeder kW"}).assign(wind=3.0)
    readings["=feeder kW"] *= -1300
    readings.to_csv("a.csv")
    (tmp_path / "map.csv").write_text("channel,meter,scale\n=feeder kW,line.2-4,-0.001\n")
    (tmp_path / "sigma.csv").write_text("channel;deviation\n=feeder kW;500,5\n")
    flags = ("--meter-map", "map.csv", "--deviations", "sigma.csv")
    assert "=feeder kW" in cli("estimate", ieee14.path, "a.csv", *flags, "--out", "out").out
    found = cli("estimate", ieee14.path, "a.csv", *flags, "--json").json
    assert found["bad_meters"] == {"=feeder kW": 12} and "wind" in found["notes"][-1]
    bad = pd.read_csv("out/bad_data.csv")
    assert (bad["meter"] == "'=feeder kW").all()
    np.testing.assert_allclose(bad["estimate"], -1000 * ieee14.truth["line.2-4"], rtol=0.03)
    np.testing.assert_allclose(
        pd.read_csv("out/state.csv")["9.voltage"], ieee14.truth["9.voltage"], atol=0.01
    )


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (
            lambda table: table * np.where(table.columns.str.endswith("voltage"), 132, 1),
            "must be per unit",
        ),
        (
            lambda table: table * np.where(table.columns.str.endswith("voltage"), 1, 1000),
            "in MW and Mvar",
        ),
        (lambda table: table.add_prefix("x"), "--meter-map"),
    ],
)
def test_files_in_other_units_or_names_are_refused(ieee14, cli, change, words):
    change(ieee14.readings).to_csv("a.csv")
    cli("estimate", ieee14.path, "a.csv").refused("a.csv", words)


def test_a_model_that_does_not_fit_is_warned_of(ieee14):
    with pytest.warns(hubsec.HubsecWarning, match="DC leaves out the lines' losses"):
        ieee14.estimate(ieee14.readings, physics="dc")
