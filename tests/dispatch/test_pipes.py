"""Gas pressures, pipes, losses and the wider reserve rules, against hand figures and SciPy."""

import numpy as np
import pandas as pd
import pytest
from scipy.optimize import minimize

import hubsec

ONE_HOUR = {"hours": 1}


def two_buses(pipe, demand=100.0, pressures=(40, 60)):
    low, high = pressures
    limits = {"carrier": "gas", "min_pressure_bar": low, "max_pressure_bar": high}
    return hubsec.Case(
        name="two",
        time=ONE_HOUR,
        carriers={"gas": {"unserved_cost": 100}},
        buses=[{"name": "a"} | limits, {"name": "b", "demand_mw": demand} | limits],
        sources=[{"name": "well", "bus": "a", "capacity": 500, "cost": 10}],
        pipes=[{"name": "p", "from_bus": "a", "to_bus": "b", "capacity": 100} | pipe],
    )


@pytest.mark.parametrize(
    ("pipe", "exact", "error"),
    [
        ({}, 2000**0.5, 2.5),
        ({"from_bus": "b", "to_bus": "a"}, -(2000**0.5), 2.5),
        ({"segments": 40}, 2000**0.5, 100 / 840),
        ({"regulator": True}, 2000**0.5, 100 / 144),
        ({"compressor_ratio": 1.2}, (72**2 - 40**2) ** 0.5, 100 / 144),
        ({"from_bus": "b", "to_bus": "a", "one_way": True}, 0.0, 1e-9),
    ],
)
def test_pressure_limits_cap_a_pipe_as_weymouth_says(pipe, exact, error):
    plan = hubsec.solve_dispatch(two_buses({"weymouth": 1.0} | pipe))
    flow = plan.flows["p"].iloc[0]
    assert flow == pytest.approx(exact, abs=error)
    assert abs(flow) <= abs(exact) + 1e-6  # chords never promise more than the pipe can carry
    assert plan.unserved["b"].iloc[0] == pytest.approx(100 - abs(flow))


def test_only_a_regulator_lets_pressure_fall_by_more_than_friction():
    def case(**pipe):
        built = two_buses({"weymouth": 5.0} | pipe, demand=10.0)
        high, low = (
            built.buses[0].replace(min_pressure_bar=55),
            built.buses[1].replace(max_pressure_bar=45),
        )
        return built.replace(buses=[high, low])

    assert hubsec.solve_dispatch(case(regulator=True)).total_cost == pytest.approx(100)
    with pytest.raises(hubsec.InfeasibleError, match=r"pressure"):
        hubsec.solve_dispatch(case())


def belgium(data, *, demand=1.0, supply=1.0):
    """De Wolf and Smeers' network. No pipe can carry more than the pressures or all demand allow."""
    nodes = pd.read_csv(data / "belgian-gas/nodes.csv", index_col="name")
    pipes = pd.read_csv(data / "belgian-gas/pipes.csv")
    friction = (2 * np.log10(3.7 * pipes["diameter_mm"] / 0.05)) ** 2
    squared = (
        96.074830e-15
        * pipes["diameter_mm"] ** 5
        * friction
        / (0.8 * 281.15 * pipes["length_km"] * 0.616)
    )
    taken = -nodes["supply_max_mm3d"].clip(upper=0) * demand
    pipes["weymouth"] = squared**0.5
    pipes["capacity"] = np.minimum(pipes["weymouth"] * nodes["p_max_bar"].max(), taken.sum())
    wells = nodes[nodes["supply_max_mm3d"] > 0]
    case = hubsec.Case(
        name="belgium",
        time=ONE_HOUR,
        carriers={"methane": {"unit": "Mm3/d"}},
        buses=[
            {
                "name": n,
                "carrier": "methane",
                "min_pressure_bar": r.p_min_bar,
                "max_pressure_bar": r.p_max_bar,
            }
            for n, r in nodes.iterrows()
        ],
        # A contract's least supply is a fixed injection; its price is added to the total below.
        demands=[
            {"name": n, "bus": n, "rate": taken[n] - max(r.supply_min_mm3d, 0)}
            for n, r in nodes.iterrows()
        ],
        sources=[
            {
                "name": f"{n} well",
                "bus": n,
                "capacity": r.supply_max_mm3d * supply - r.supply_min_mm3d,
                "cost": r.cost,
            }
            for n, r in wells.iterrows()
        ],
        pipes=[
            {
                "name": f"pipe {r['id']}",
                "from_bus": r["from"],
                "to_bus": r["to"],
                "capacity": r["capacity"],
                "weymouth": r["weymouth"],
            }
            | ({"compressor_ratio": 10.0} if r["compressor"] else {})
            for r in pipes.to_dict("records")
        ],
    )
    return case, float(wells["supply_min_mm3d"] @ wells["cost"])


def weymouth_errors(case, plan):
    """As shares of capacity. A compressor may only add to the flow that its pressures give."""
    squared, errors = plan.pressures.iloc[0] ** 2, []
    for pipe in case.pipes:
        drop = squared[pipe.from_bus] - squared[pipe.to_bus]
        error = plan.flows[pipe.name].iloc[0] - np.sign(drop) * pipe.weymouth * abs(drop) ** 0.5
        errors.append(abs(min(error, 0) if pipe.compressor_ratio > 1 else error) / pipe.capacity)
    return np.array(errors)


def exact_cost(case, plan):
    """The nonlinear problem's optimum near a plan, from SciPy."""
    at = {bus.name: k for k, bus in enumerate(case.buses)}
    ends = np.zeros((len(at), len(case.pipes)))
    for k, pipe in enumerate(case.pipes):
        ends[[at[pipe.from_bus], at[pipe.to_bus]], k] = -1, 1
    wells = np.eye(len(at))[:, [at[source.bus] for source in case.sources]]
    constants = np.array([pipe.weymouth for pipe in case.pipes])
    pumped = np.array([pipe.compressor_ratio > 1 for pipe in case.pipes])
    cuts, prices = np.cumsum([len(case.sources), len(case.pipes)]), [s.cost for s in case.sources]

    def balance(x):
        supply, flow, _ = np.split(x, cuts)
        return wells @ supply + ends @ flow - [demand.rate for demand in case.demands]

    def boost(x):
        _, flow, squared = np.split(x, cuts)
        return flow * abs(flow) / constants**2 / 1000 + squared @ ends

    bounds = [(0, s.capacity) for s in case.sources] + [(0 if p else None, None) for p in pumped]
    bounds += [(b.min_pressure_bar**2 / 1000, b.max_pressure_bar**2 / 1000) for b in case.buses]
    flows = plan.flows.iloc[0][[part.name for part in (*case.sources, *case.pipes)]]
    found = minimize(
        lambda x: x[: cuts[0]] @ prices,
        np.append(flows, plan.pressures.iloc[0] ** 2 / 1000),
        method="SLSQP",
        bounds=bounds,
        constraints=[
            {"type": "eq", "fun": balance},
            {"type": "eq", "fun": lambda x: boost(x)[~pumped]},
            {"type": "ineq", "fun": lambda x: boost(x)[pumped]},
        ],
    )
    assert found.success
    return found.fun


def test_the_belgian_network_has_its_published_cost(data):
    case, contracts = belgium(data)
    plan = hubsec.solve_dispatch(case)
    assert plan.total_cost + contracts == pytest.approx(89.08584, abs=1e-5)
    assert weymouth_errors(case, plan).max() <= 0.025
    assert plan.max_balance_error < 1e-8


def test_pressures_bind_in_belgium_under_stress(data):
    case, contracts = belgium(data, demand=1.02, supply=2.0)
    plan = hubsec.solve_dispatch(case)
    plain = [
        {key: getattr(p, key) for key in ("name", "from_bus", "to_bus", "capacity")}
        for p in case.pipes
    ]
    assert plan.total_cost > hubsec.solve_dispatch(case.replace(pipes=plain)).total_cost + 1
    assert weymouth_errors(case, plan).max() <= 0.025
    exact = exact_cost(case, plan) + contracts
    assert plan.total_cost + contracts == pytest.approx(exact, rel=0.01)
    finer = case.replace(pipes=[pipe.replace(segments=32) for pipe in case.pipes])
    assert hubsec.solve_dispatch(finer).total_cost + contracts == pytest.approx(exact, rel=0.001)


def lossy(carrier, price=10.0, **changes):
    link = {"name": "link", "from_bus": "a", "to_bus": "b", "loss": 0.2}
    links = {"pipes": [link | {"capacity": 50}]}
    if carrier == "electricity":
        links = {"lines": [link | {"reactance_pu": 0.1, "rating_mw": 50}]}
    return hubsec.Case(
        name="lossy",
        time={"hours": 2},
        carriers={carrier: {"unserved_cost": 1000}},
        buses=[
            {"name": "a", "carrier": carrier, "demand_mw": [0, 60]},
            {"name": "b", "carrier": carrier, "demand_mw": [8, 0]},
        ],
        sources=[
            {"name": f"at {bus}", "bus": bus, "capacity": 99, "cost": price, "availability": share}
            for bus, share in (("a", [1, 0]), ("b", [0, 1]))
        ],
        **links | changes,
    )


@pytest.mark.parametrize("carrier", ["electricity", "heat"])
@pytest.mark.parametrize("price", [10.0, -10.0])
def test_the_receiving_end_bears_the_loss_and_nothing_flows_both_ways(carrier, price):
    plan = hubsec.solve_dispatch(lossy(carrier, price))
    assert plan.flows["link"].tolist() == pytest.approx([10, -50])
    assert plan.total_cost == pytest.approx(60 * price + 20 * 1000)
    assert plan.supply(carrier)["network loss"].tolist() == pytest.approx([-2, -10])
    assert plan.max_balance_error < 1e-9


def test_meters_on_lossy_pipes_keep_the_balance():
    case = lossy("heat")
    buses = [case.buses[0].replace(demand_mw=[0, 20]), case.buses[1]]
    readings = hubsec.simulate(case.replace(buses=buses)).stream.to_frame()
    first, second = readings.iloc[600:3000].mean(), readings.iloc[4200:6600].mean()
    assert first["b.demand"] == pytest.approx(0.8 * first["pipe.link"], rel=0.01)
    assert second["a.demand"] == pytest.approx(-0.8 * second["pipe.link"], rel=0.01)


def test_stores_and_converters_hold_reserve_both_ways():
    def cost(**reserve):
        engine = {
            "name": "engine",
            "input": "g",
            "outputs": {"e": 0.5},
            "capacity": 10,
            "reserve_cost": 0,
        }
        battery = {
            "name": "battery",
            "bus": "e",
            "capacity": 20,
            "initial": 10,
            "charge_limit": 3,
            "discharge_limit": 3,
        }
        case = hubsec.Case(
            name="reserve",
            time=ONE_HOUR,
            buses=[{"name": "e", "demand_mw": 8}, {"name": "g", "carrier": "gas"}],
            sources=[
                {"name": "gas", "bus": "g", "capacity": 99, "cost": 10},
                {"name": "free", "bus": "e", "capacity": 8, "cost": 0},
            ],
            converters=[engine],
            stores=[battery | {"charge_efficiency": 1, "discharge_efficiency": 1}],
            reserve=reserve,
        )
        return hubsec.solve_dispatch(case).total_cost

    assert cost(up_mw=5) == 0
    assert cost(up_mw=5, down_ratio=1) == pytest.approx(5 * 20)
    assert cost(up_mw=5, down_ratio=1, stores=True) == pytest.approx(2 * 20)
    assert cost(up_mw=13, stores=True) == 0
    with pytest.raises(hubsec.InfeasibleError, match="misses its reserve by 3"):
        cost(up_mw=13)


@pytest.mark.parametrize(
    ("pipe", "message"),
    [
        ({"regulator": True}, 'pipe "p": regulator needs weymouth'),
        ({"weymouth": 1.0, "segments": 7}, "segments is 7, but must be even"),
        ({"to_bus": "a"}, 'both ends are at bus "a"'),
        ({"to_bus": "c"}, 'there is no bus "c"'),
        ({"loss": 1.0}, "loss is 1.0, but must be below 1"),
    ],
)
def test_a_wrong_pipe_is_named(pipe, message):
    with pytest.raises(hubsec.InputError, match=message):
        two_buses(pipe)
