"""Sizing that holds over the whole timeline, and survival of the designs."""

import numpy as np
import pytest

import hubsec
from hubsec.planning import economics
from hubsec.planning.sizing import choosing

YEAR = {"years": 1, "discount_rate": 0}
SUN = {"sun": {"weather": "greensboro", "quantity": "irradiance"}}
GRID = {"name": "grid", "bus": "site", "import_mw": 10, "import_price_per_mwh": 60}
PV = {"name": "pv", "bus": "site", "capacity_mw": 100, "irradiance_w_m2": "sun"}
STORE = {"name": "battery", "bus": "site", "capacity": 500, "initial": 250}
STORE |= {"charge_efficiency": 0.9, "discharge_efficiency": 0.9}
DIESEL = {"name": "diesel", "bus": "site", "capacity_mw": 5, "cost_per_mwh": 300}
INVEST = {
    "pv": {"life_years": 20, "cost_per_kw": 1600},
    "battery": {"life_years": 10, "cost_per_kwh": 300},
}


def site(hours, planning, demand=1, **more):
    buses = [{"name": "site", "demand_mw": demand}, *more.pop("buses", ())]
    sized = {"pv": more.get("pv"), "battery": more.get("stores")}
    terms = YEAR | {"invest": {name: INVEST[name] for name in sized if sized[name]}} | planning
    more["profiles"] = SUN | more.get("profiles", {})
    return hubsec.Case(time={"hours": hours}, buses=buses, planning=terms, **more)


def test_pv_against_a_demand_charge_matches_a_search_of_the_years_bills():
    load = {"load": {"daily": [0.5] * 9 + [1] * 7 + [0.5] * 8}}
    charge = {"demand_charge": {"per_kw_month": [20]}}
    case = site(8760, charge, "load", profiles=load, pv=[PV], connections=[GRID])
    network = case.network()

    def billed(mw):
        drawn = np.maximum(network.demand[:, 0] - mw * network.units[1].available / 100, 0)
        peaks = [drawn[network.time.month == month].max() for month in range(1, 13)]
        return 80_000 * mw + 60 * drawn.sum() + 20_000 * sum(peaks)

    found = hubsec.size(case).summary()
    assert found["annual_cost"] == pytest.approx(billed(found["capacities"]["pv_kw"] / 1000))
    assert found["annual_cost"] == pytest.approx(min(map(billed, np.linspace(0, 3, 301))), rel=1e-4)
    assert found["baseline_cost"] == pytest.approx(billed(0))


def test_a_design_with_no_grid_just_lasts_through_the_darkest_days():
    sized = hubsec.size(case := site(8760, {}, pv=[PV], stores=[STORE]))
    sun, sizes = case.network().units[0].available / 100, sized.capacities

    def lowest_level(share):
        level = lowest = most = share * sizes["battery_kwh"] / 1000
        for net in np.tile(sun, 2) * sizes["pv_kw"] / 1000 - 1:
            level = min(level + (net * 0.9 if net > 0 else net / 0.9), most)
            lowest = min(lowest, level)
        return lowest

    assert lowest_level(0.99) < -1e-3 < lowest_level(1.0)
    assert hubsec.solve_dispatch(sized.case).summary()["unserved"] == {"electricity": 0}


@pytest.mark.parametrize("hours", [48, 480])
def test_no_store_charges_and_discharges_at_once(hours):
    price = {"price": {"daily": [100] * 10 + [-60] * 6 + [100] * 8}}
    store = STORE | {"capacity": 2, "initial": 0, "charge_limit": 8, "discharge_limit": 8}
    terms = {"invest": {"battery": INVEST["battery"] | {"cost_per_kw": 150}}}
    grid = [GRID | {"import_price_per_mwh": "price"}]
    case = site(hours, terms, profiles=price, stores=[store], connections=grid)
    design = hubsec.size(case, solver=hubsec.Solver(gap=0.05)).design
    plan = design.year.arrays
    assert np.minimum(plan.charge, plan.discharge).max() < 1e-6
    # Fill 2 MWh in six hours at -60, and empty it at 100.
    by_hand = 60_000 + 150 * 100 * 2 / 0.9 / 6 + 365 * (1440 - 60 * 2 / 0.9 - 100 * 1.8)
    assert design.annual_cost == pytest.approx(by_hand, rel=0.05)


def test_many_years_of_growth_are_each_billed_in_full(monkeypatch):
    terms = {"years": 6, "load_growth": 0.05, "price_growth": 0.03, "discount_rate": 0.05}
    terms |= {"invest": {"pv": INVEST["pv"] | {"cost_per_kw": 500, "degradation_per_year": 0.02}}}
    terms |= {"demand_charge": {"per_kw_month": [9]}}
    case = site(480, terms, pv=[PV], connections=[GRID])
    design, network = hubsec.size(case).design, case.network()
    sun = network.units[1].available / 100 * design.sizes["pv", "kw"]
    for year, costs in enumerate(design.yearly_costs.to_dict("records")):
        drawn = np.maximum(1.05**year - sun * 0.98**year, 0)
        assert costs["purchases"] == pytest.approx(60 * 1.03**year * drawn.mean() * 8760)
        assert costs["demand charges"] == pytest.approx(9000 * 12 * drawn.max())
    monkeypatch.setattr(choosing, "_MOST_YEARS", 6)
    assert design.annual_cost == pytest.approx(hubsec.size(case).design.annual_cost, rel=1e-3)


@pytest.mark.filterwarnings("ignore:with on/off decisions all year")
def test_a_committed_generator_keeps_its_minimum_all_year():
    diesel = DIESEL | {"min_mw": 0.8, "capacity_mw": 1.5, "commitment": {"startup_cost": 20}}
    design = hubsec.size(site(480, {}, pv=[PV], stores=[STORE], generators=[diesel])).design
    flow = design.year.flows["diesel"]
    assert flow[flow > 1e-6].min() >= 0.8 - 1e-6
    assert design.year.max_balance_error < 1e-6
    assert design.gap < 0.05


def test_macrs_matches_the_published_tables_and_lowers_the_cost():
    five, seven = [20, 32, 19.2, 11.52, 11.52, 5.76], [14.29, 24.49, 17.49, 12.49, 8.93, 8.92]
    np.testing.assert_allclose(100 * economics.macrs(5), five)
    np.testing.assert_allclose(100 * economics.macrs(7)[:6], seven, atol=0.01)
    for capital in ("annuity", "replacement"):
        terms = {"years": 20, "tax_rate": 0.25, "capital": capital, "investment_cap": 1e5}
        terms |= {"invest": {"pv": {"life_years": 20, "cost_per_kw": 100, "macrs_years": 5}}}
        costs = hubsec.size(site(24, terms, pv=[PV], connections=[GRID])).design.present_costs
        assert costs["tax relief"] == pytest.approx(-0.25 * costs["investment"])


def survives(**more):
    dark = PV | {"irradiance_w_m2": 0}
    terms = {"invest": {"pv": INVEST["pv"]}} | more.pop("planning", {})
    (hours,) = hubsec.size(
        site(72, terms, pv=[dark], connections=[GRID], **more)
    ).survival.hours.unique()
    return hours


@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize(("heat_mw", "hours"), [(3, 4), (4, 3)])
def test_survival_takes_converters_in_merit_order(order, heat_mw, hours):
    converters = [
        {"name": "pump", "input": "site", "outputs": {"hot": 3}, "capacity": 3},
        {"name": "heater", "input": "site", "outputs": {"hot": 1}, "capacity": 1},
    ]
    hot = [{"name": "hot", "carrier": "heat", "demand_mw": heat_mw}]
    store = STORE | {"capacity": 10, "initial": 10}
    assert survives(buses=hot, converters=converters[::order], stores=[store]) == hours


@pytest.mark.parametrize(("dump", "hours"), [({"spill_cost": 0}, 10), ({}, 0)])
def test_survival_burns_fuel_at_the_minimum_load(dump, hours):
    diesel, fuel = (
        DIESEL | {"min_mw": 2, "commitment": {}},
        {"yearly_limit_kwh": {"diesel": 20_000}},
    )
    assert survives(generators=[diesel], planning=fuel, carriers={"electricity": dump}) == hours
