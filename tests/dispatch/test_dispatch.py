import itertools
import warnings

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from peers import linear, pypsa_cost
from samples import PRICED, one_bus

import hubsec
from hubsec.optimize.highs import HighsSolver

BATTERY = {
    "name": "b",
    "bus": "a",
    "capacity": 10,
    "initial": 5,
    "charge_efficiency": 0.9,
    "discharge_efficiency": 0.9,
}


def stepped(case, step_h):
    return case.replace(time=case.time.replace(step_h=step_h))


def test_single_hub_matches_the_hand_calculation():
    plan = hubsec.solve_dispatch("single-hub")
    night = 8 * 10 + 3600 * 0.004 + 9 / 0.9
    day = 16 * (10 - 3.5) + 3600 * 0.004 - 9 * 0.9
    gas = 8 * 9 / 0.9 + 16 * (4.5 / 0.45 + 4.5 / 0.9)
    electricity = (20 * night + 60 * day) / 0.98
    assert plan.cost == pytest.approx(
        {"electricity": electricity, "gas": 27 * gas, "heat": 0, "water": 0}
    )
    paid = 50 * (night + day)
    assert plan.cost_by_party == pytest.approx({"grid": electricity - paid, "hub": 27 * gas + paid})
    assert plan.prices["hub.electricity"].iloc[[0, 12]].tolist() == pytest.approx(
        [20 / 0.98, 60 / 0.98]
    )
    assert plan.prices["hub.heat"].iloc[12] == pytest.approx(27 / 0.9)
    assert plan.levels.iloc[7].tolist() == pytest.approx([20, 800, 1600])


@pytest.mark.parametrize(
    ("name", "hours"), [("single-hub", 24), ("smart-island", 24), ("smart-island", 320)]
)
def test_the_linear_form_matches_pypsa(name, hours):
    case = linear(hubsec.load_case(name)).lasting(hours)
    with warnings.catch_warnings(action="ignore"):
        assert hubsec.solve_dispatch(case).total_cost == pytest.approx(
            pypsa_cost(case.network()), rel=1e-7
        )


def test_every_carrier_of_the_island_balances_within_all_limits():
    plan = hubsec.solve_dispatch("smart-island")
    network, flows = plan.network, plan.flows
    assert plan.max_balance_error < 1e-6
    for carrier in ("electricity", "gas", "heat", "water"):
        demand = sum(d.rate for d in network.demands if network.node(d.node).carrier == carrier)
        np.testing.assert_allclose(plan.supply(carrier).sum(axis=1), demand, atol=1e-6)
    assert all(flows[line.name].abs().max() <= line.rating + 1e-6 for line in network.lines)
    made = flows["hub1.desalination"]
    assert ((made < 1e-6) | (made > 1000 - 1e-6)).all()
    assert sum(plan.cost_by_party.values()) == pytest.approx(plan.total_cost)


def test_prices_are_the_cost_of_more_demand():
    network = linear(hubsec.load_case("smart-island")).network()
    model = hubsec.DispatchModel(network)
    plan = model.solve()
    for column in (0, 6, 18, 19):
        demand = network.demand.copy()
        demand[9, column] += 0.01
        extra = model.solve(network.with_demand(demand)).total_cost - plan.total_cost
        assert extra / 0.01 == pytest.approx(
            plan.prices[network.demands[column].node].iloc[9], rel=1e-4
        )


def test_the_link_saves_money_and_is_worth_what_its_removal_costs():
    case = hubsec.load_case("smart-island")
    table = hubsec.compare_link(case)
    apart = case.replace(hubs=[hub.replace(bus=None, transformer=None) for hub in case.hubs])
    assert table["without_link"]["total"] == pytest.approx(
        hubsec.solve_dispatch(apart).total_cost, rel=2e-6
    )
    assert table["with_link"]["total"] < 0.99 * table["without_link"]["total"]


def test_a_model_resolves_as_a_fresh_one_would_and_refuses_another_structure():
    case = hubsec.load_case("smart-island")
    model = hubsec.DispatchModel(case.network())
    for factors in ({"wind": 2.0}, {"electricity": 1.2, "water": 0.5}, {}):
        network = case.network(factors)
        assert model.solve(network).total_cost == pytest.approx(
            hubsec.DispatchModel(network).solve().total_cost, rel=2e-6
        )
    with pytest.raises(hubsec.InputError, match="build a new DispatchModel"):
        model.solve(hubsec.load_case("single-hub").network())


@pytest.mark.parametrize("step_h", [8, 2, 0.25, 1 / 3])
def test_cost_does_not_depend_on_the_step(step_h):
    case = stepped(hubsec.load_case("single-hub"), step_h)
    assert hubsec.solve_dispatch(case).total_cost == pytest.approx(17523.673469)


@pytest.mark.parametrize("step_h", [4, 1, 0.25])
def test_losses_and_ramps_are_per_hour(step_h):
    steps, store = (
        round(4 / step_h),
        BATTERY | {"loss_per_h": 0.1, "final": 0, "charge_limit": 0, "discharge_limit": 0},
    )
    slow = {"capacity_mw": 100, "cost_per_mwh": 1, "ramp_mw_per_h": 10, "initial_mw": 0}
    plan = hubsec.solve_dispatch(
        one_bus([90] * steps, [slow], step_h=step_h, stores=[store], carriers=PRICED)
    )
    assert plan.levels["b"].iloc[-1] == pytest.approx(5 * 0.9**4)
    assert plan.flows["g0"].iloc[-1] == pytest.approx(40)


def cheapest_commitment(demand, least, start_cost, up, down, was_on):
    """By enumeration: a unit of `least` to 10 MW at 1 $/MWh and 2 $/h, beside one at 4 $/MWh."""
    best = np.inf
    for states in itertools.product((0, 1), repeat=len(demand)):
        runs = [(state, len(list(run))) for state, run in itertools.groupby((was_on,) * 9 + states)]
        if all(length >= (up if state else down) for state, length in runs[:-1]) and all(
            need >= least for need, on in zip(demand, states, strict=True) if on
        ):
            running = sum(
                2 + min(d, 10) + 4 * max(d - 10, 0) if on else 4 * d
                for d, on in zip(demand, states, strict=True)
            )
            best = min(best, running + start_cost * sum(state for state, _ in runs[1:]))
    return best


@given(
    demand=st.lists(st.integers(0, 14), min_size=6, max_size=6),
    rules=st.tuples(
        st.integers(0, 6), st.integers(0, 30), st.integers(1, 4), st.integers(1, 4), st.booleans()
    ),
)
def test_commitment_matches_enumeration_also_when_rolling_with_full_sight(demand, rules):
    least, start_cost, up, down, was_on = rules
    commitment = {
        "startup_cost": start_cost,
        "min_up_h": up,
        "min_down_h": down,
        "initially_on": was_on,
    }
    unit = {
        "capacity_mw": 10,
        "min_mw": least,
        "cost_per_mwh": 1,
        "cost_per_h": 2,
        "commitment": commitment,
    }
    case, best = (
        one_bus(demand, [unit, {"capacity_mw": 20, "cost_per_mwh": 4}]),
        cheapest_commitment(demand, *rules),
    )
    assert hubsec.solve_dispatch(case).total_cost == pytest.approx(best)
    assert hubsec.solve_dispatch(case, window_h=1, lookahead_h=5).total_cost == pytest.approx(best)


def test_commitment_with_quadratic_costs():
    units = [
        {
            "capacity_mw": 100,
            "cost_per_mwh": 10,
            "cost_per_mw2h": 0.1,
            "cost_per_h": 100,
            "commitment": {},
        }
    ] * 2
    plan = hubsec.solve_dispatch(one_bus([40, 60], units))
    # A second unit halves the quadratic cost: it saves 80 $ at 40 MW, and 180 $ at 60 MW.
    assert plan.commitment.sum(axis=1).tolist() == [1, 2]
    assert plan.total_cost == pytest.approx(400 + 160 + 100 + 600 + 180 + 200)
    assert plan.prices["a"].tolist() == pytest.approx([18, 16], rel=1e-3)


def test_reserve_needs_a_running_unit_that_can_ramp():
    cheap = {"capacity_mw": 100, "cost_per_mwh": 10, "ramp_mw_per_h": 40}
    peaker = {"capacity_mw": 50, "min_mw": 5, "cost_per_mwh": 50, "commitment": {}}
    costs = [
        hubsec.solve_dispatch(one_bus([80], [cheap, peaker], reserve={"up_mw": up})).total_cost
        for up in (10, 11)
    ]
    assert costs == pytest.approx([800, 750 + 250])


def test_rolling_carries_stores_and_ramps_on_one_compiled_model(monkeypatch):
    built = []
    original = HighsSolver.__init__
    monkeypatch.setattr(
        HighsSolver, "__init__", lambda self, program: built.append(1) or original(self, program)
    )
    slow = {"capacity_mw": 30, "cost_per_mwh": [1, 1, 9, 9] * 6, "ramp_mw_per_h": 3}
    case = one_bus(
        [8, 12, 20] * 8,
        [slow, {"capacity_mw": 30, "cost_per_mwh": 20}],
        stores=[BATTERY | {"final": 1}],
        carriers=PRICED,
    )
    plan = hubsec.solve_dispatch(case, window_h=4)
    assert len(built) <= 2  # the second has the one-way rules
    assert plan.flows["g0"].diff().abs().max() <= 3 + 1e-6
    moved = 0.9 * plan.arrays.charge[:, 0] - plan.arrays.discharge[:, 0] / 0.9
    np.testing.assert_allclose(plan.levels["b"], 5 + moved.cumsum(), atol=1e-6)
    assert plan.total_cost >= hubsec.solve_dispatch(case).total_cost - 1e-6


def test_nothing_runs_both_ways_to_dump_energy_at_negative_prices():
    store = BATTERY | {"initial": 10, "charge_limit": 5, "discharge_limit": 5}
    plan = hubsec.solve_dispatch(
        one_bus([1], [{"capacity_mw": 20, "cost_per_mwh": -50}], stores=[store])
    )
    assert plan.total_cost == pytest.approx(-50)
    case = hubsec.load_case("single-hub")
    paid = case.replace(generators=[case.generators[0].replace(cost_per_mwh=-10)])
    plan = hubsec.solve_dispatch(paid)
    assert np.minimum(plan.arrays.charge, plan.arrays.discharge).max() < 1e-6
    assert plan.flows[["hub.import", "hub.export"]].min(axis=1).max() < 1e-6


def test_any_carrier_through_general_devices():
    case = hubsec.Case(
        name="h2",
        time={"hours": 2},
        carriers={"hydrogen": {"unit": "kg/h"}},
        buses=[{"name": "e"}, {"name": "h", "carrier": "hydrogen"}],
        sources=[{"name": "mains", "bus": "e", "capacity": 10, "cost": [10, 100]}],
        converters=[{"name": "electrolyser", "input": "e", "outputs": {"h": 20}, "capacity": 50}],
        stores=[
            {
                "name": "tank",
                "bus": "h",
                "capacity": 15,
                "initial": 0,
                "charge_efficiency": 1,
                "discharge_efficiency": 1,
            }
        ],
        demands=[{"name": "buses", "bus": "h", "rate": 20}],
    )
    assert hubsec.solve_dispatch(case).total_cost == pytest.approx(35 / 20 * 10 + 5 / 20 * 100)


def test_an_infeasible_case_names_the_place_the_hours_and_the_limits(cli):
    case = hubsec.Case(
        name="weak",
        time={"hours": 4},
        buses=[{"name": "a"}, {"name": "b", "demand_mw": [5, 12, 14, 5]}],
        lines=[
            {"name": "a-b", "from_bus": "a", "to_bus": "b", "reactance_pu": 0.1, "rating_mw": 10}
        ],
        generators=[{"name": "g", "bus": "a", "capacity_mw": 50, "cost_per_mwh": 1}],
    )
    hubsec.save_case(case, "weak.toml")
    cli("dispatch", "weak.toml", "--json").refused(
        'bus "b" lacks up to 4 MW', "hours 1-3", 'rating of line "a-b" (10 MW)', code=3
    )


@pytest.mark.parametrize(
    ("unit", "more", "named"),
    [
        ({"ramp_mw_per_h": 1}, {}, 'ramp up of "g0"'),
        ({"min_mw": 5, "commitment": {}}, {}, 'on/off state of "g0"'),
        ({}, {"reserve": {"up_mw": 5}}, "misses its reserve by 4 in hours 1-2"),
        ({}, {"stores": [BATTERY | {"final": 10, "charge_limit": 1}]}, 'charge limit of "b"'),
    ],
)
def test_other_conflicts_are_named(unit, more, named):
    with pytest.raises(hubsec.InfeasibleError, match=named):
        hubsec.solve_dispatch(
            one_bus([2, 9], [{"capacity_mw": 10, "cost_per_mwh": 1} | unit], **more)
        )


def test_a_search_that_runs_out_of_time_returns_its_best_plan_with_the_gap(monkeypatch):
    original = HighsSolver._branch_and_bound

    def late(self, *arguments):
        self._deadline = 0.0
        return original(self, *arguments)

    case = hubsec.load_case("smart-island")
    units = [
        g.replace(min_mw=0.1 * g.capacity_mw, cost_per_h=400, commitment={"startup_cost": 900})
        for g in case.generators
    ]
    case = case.replace(generators=units)
    best = hubsec.solve_dispatch(case, solver=hubsec.Solver(gap=1e-4)).total_cost
    monkeypatch.setattr(HighsSolver, "_branch_and_bound", late)
    plan = hubsec.solve_dispatch(case, solver=hubsec.Solver(time_limit_s=600))
    assert (plan.status, plan.max_balance_error < 1e-6) == ("time_limit", True)
    assert plan.total_cost * (1 - plan.gap) <= best <= plan.total_cost * (1 + 1e-4)


def test_other_solvers_by_name():
    plan = hubsec.solve_dispatch("single-hub", solver=hubsec.Solver(name="appsi_highs"))
    assert plan.total_cost == pytest.approx(17523.673469)
    with pytest.raises(hubsec.InputError, match='solver "nonesuch" is not installed'):
        hubsec.solve_dispatch("single-hub", solver=hubsec.Solver(name="nonesuch"))
