import itertools
import math
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import optimise

import hubsec
from hubsec.planning import economics
from hubsec.planning.hardening.harden import resilience_index, targets_of
from hubsec.planning.hardening.interdiction import (
    BreakerAttack,
    Operator,
    best_campaign,
    worst_strikes,
)
from hubsec.planning.sizing.days import typical_days
from hubsec.planning.sizing.survival import ride_through
from hubsec.studies.sweeps import changed

HOURS = np.arange(24)
LOAD = 0.3 + 0.2 * np.exp(-(((HOURS - 18) / 3.0) ** 2))
SUN = 900 * np.clip(np.sin((HOURS - 6) * np.pi / 12), 0, None)
PRICE = np.where((HOURS > 15) & (HOURS < 22), 420.0, 120.0)
OUTAGE = {"start": "2021-01-01T14:00", "hours": 8, "critical_share": 0.5}
QUICK = {"whole_year": False, "days_per_month": 1}
CYBER = {"attack_budget": 3000, "encryption_per_year": 100, "attack_factor": 10}


def site(step=1, **terms):
    """One day of a site that may buy PV, a battery and diesel."""
    pv = {"name": "pv", "bus": "site", "capacity_mw": 5, "loss": 0}
    store = {"name": "battery", "bus": "site", "capacity": 20, "minimum": 4, "initial": 10}
    generators = [
        {"name": "grid", "capacity_mw": 2, "cost_per_mwh": PRICE[::step].tolist()},
        {"name": "export", "min_mw": -2, "capacity_mw": 0, "cost_per_mwh": 30},
        {"name": "diesel", "capacity_mw": 2, "cost_per_mwh": 390},
    ]
    invest = {
        "pv": {"cost_per_kw": 1200, "upkeep_per_kw": 16, "life_years": 25},
        "battery": {"cost_per_kwh": 420, "cost_per_kw": 300, "life_years": 10},
        "diesel": {"cost_per_kw": 500, "life_years": 15},
    }
    planning = {"years": 25, "discount_rate": 0.06, "grid": ["grid", "export"], "invest": invest}
    return hubsec.Case.parse(
        {
            "name": "site",
            "time": {"start": "2021-01-01T00:00", "hours": 24, "step_h": step},
            "buses": [{"name": "site", "demand_mw": LOAD[::step].tolist()}],
            "carriers": {"electricity": {"unserved_cost": 5000, "spill_cost": 0}},
            "generators": [each | {"bus": "site"} for each in generators],
            "pv": [pv | {"irradiance_w_m2": SUN[::step].tolist()}],
            "stores": [store | {"charge_efficiency": 0.95, "discharge_efficiency": 0.9}],
            "planning": planning | terms,
        }
    )


@pytest.fixture(scope="module")
def airport():
    return hubsec.size("airport")


def test_the_papers_checks_hold():
    assert economics.annuity(0.06, 25) == pytest.approx(0.078227, abs=5e-7)
    assert economics.annuity(0.06, 10) == pytest.approx(0.135868, abs=5e-7)
    indices = [resilience_index((c - 3.2796) * 1e6, 30_000, 25) for c in (4.46, 3.81, 3.42)]
    assert indices == pytest.approx([0.207, 0.493, 0.829], abs=5e-4)


def test_shedding_3481_kwh_of_the_cheapest_tier_costs_4525():
    tiers = [{"name": "non-critical", "share": 1.0, "cost_per_kwh": 1.3}]
    case = site(tiers=tiers, outages=[{"start": "2021-01-01T00:00", "hours": 10}], investment_cap=0)
    found = hubsec.size(changed(case, ["buses", "site", "demand_mw"], 0.3481)).summary()
    assert (found["shed_kwh"], round(found["shed_cost"])) == (pytest.approx(3481), 4525)
    assert found["critical_unserved_kwh"] == 0
    assert found["metrics"]["loee_kwh_per_year"] == pytest.approx(3481 / 25)
    assert found["metrics"]["lole_h_per_year"] == pytest.approx(10 / 25)


def pypsa_annual_cost(outage):
    """The same site from PyPSA's own parts: a typical day and an outage day, each cyclic."""
    import pypsa

    def yearly(cost, life):
        return 1000 * cost * 0.06 / (1 - 1.06**-life)

    peer, cut = pypsa.Network(), np.append(np.zeros(24), (HOURS >= 14) & (HOURS < 22) & outage)
    peer.set_snapshots(range(48))
    peer.snapshot_weightings["objective"] = np.repeat([365 - 1 / 25, 1 / 25], 24)
    peer.add("Bus", ["site", "cell 0", "cell 1"])
    peer.add("Load", "load", bus="site", p_set=np.tile(LOAD, 2) * (1 - cut / 2))
    at_site, sized = {"bus": "site"}, {"bus": "site", "p_nom_extendable": True}
    price, sun = np.tile(PRICE, 2), np.tile(SUN, 2) / 1000
    peer.add("Generator", "grid", p_nom=2, marginal_cost=price, p_max_pu=1 - cut, **at_site)
    peer.add(
        "Generator", "export", p_nom=2, marginal_cost=30, p_min_pu=cut - 1, p_max_pu=0, **at_site
    )
    peer.add("Generator", "pv", p_max_pu=sun, capital_cost=yearly(1200, 25) + 16_000, **sized)
    peer.add("Generator", "diesel", marginal_cost=390, capital_cost=yearly(500, 15), **sized)
    for day in (0, 1):  # one battery for each day, tied to the same size and paid for once
        cell, on = f"cell {day}", 1.0 * (np.arange(48) // 24 == day)
        link = {"p_nom_extendable": True, "p_max_pu": on}
        energy = {"e_nom_extendable": True, "e_cyclic": True, "e_min_pu": 0.2}
        peer.add("Store", cell, bus=cell, capital_cost=yearly(420, 10) * day, **energy)
        power = yearly(300, 10) * day
        peer.add(
            "Link", f"in {day}", bus0="site", bus1=cell, efficiency=0.95, capital_cost=power, **link
        )
        peer.add("Link", f"out {day}", bus0=cell, bus1="site", efficiency=0.9, **link)

    def tie(network, _):
        model = network.model
        power, energy = model["Link-p_nom"], model["Store-e_nom"]
        for name, share in (("in 0", 1), ("out 0", 0.9), ("out 1", 0.9)):
            model.add_constraints(share * power.at[name] - power.at["in 1"] == 0, name=name)
        model.add_constraints(energy.at["cell 0"] - energy.at["cell 1"] == 0, name="energy")

    return optimise(peer, extra_functionality=tie)


@pytest.mark.parametrize("outage", [False, True])
def test_sizing_matches_pypsa(outage):
    ours = hubsec.size(site(outages=[OUTAGE] if outage else []))
    with warnings.catch_warnings(action="ignore"):
        theirs = pypsa_annual_cost(outage)
    assert ours.capacities["pv_kw"] > 0 < ours.capacities["battery_kwh"]
    assert ours.design.annual_cost == pytest.approx(theirs, rel=1e-6)


def test_the_baseline_is_the_bill_with_its_demand_charge():
    found = hubsec.size(site(demand_charge={"per_kw_month": [6.0]}))
    bill = 365 * LOAD @ PRICE + 12 * 6000 * LOAD.max()
    assert found.summary()["baseline_cost"] == pytest.approx(bill)


def test_growth_replacement_and_whole_units_by_hand():
    invest = {
        "diesel": {"cost_per_kw": 500, "replacement_per_kw": 200, "unit_kw": 150, "life_years": 2}
    }
    terms = {"years": 3, "capital": "replacement", "load_growth": 0.1, "price_growth": 0.2}
    case = site(invest=invest, outages=[{**OUTAGE, "critical_share": 1.0}], **terms)
    case = changed(
        case.replace(pv=(), stores=(), planning=case.planning),
        ["generators", "diesel", "cost_per_mwh"],
        900,
    )
    design = hubsec.size(case).design
    assert design.capacities == {"diesel_kw": 750}  # 500 kW grows to 605
    costs, out = design.yearly_costs, (HOURS >= 14) & (HOURS < 22)
    assert costs["investment"].tolist() == pytest.approx([375_000, 0, 0])
    assert costs["replacement"].tolist() == pytest.approx([0, 0, 150_000])
    first = 365 * LOAD @ PRICE - (LOAD * out) @ PRICE / 3
    assert costs["purchases"].tolist() == pytest.approx([first * 1.32**year for year in range(3)])


def test_payback_and_profitability_by_hand():
    invest = {"pv": {"cost_per_kw": 1200, "life_years": 25}}
    case = site(invest=invest, investment_cap=120_000, discount_rate=0.0)
    found = hubsec.size(case.replace(stores=(), generators=case.generators[:2])).summary()
    saved = 365 * 0.1 * SUN @ PRICE / 1000
    assert found["metrics"]["discounted_payback_years"] == pytest.approx(120_000 / saved)
    assert found["metrics"]["profitability_index"] == pytest.approx(25 * saved / 120_000)
    assert found["metrics"]["renewable_share"] == pytest.approx(0.1 * SUN.sum() / 1000 / LOAD.sum())
    assert found["metrics"]["lcoe_per_kwh"] == pytest.approx(
        found["annual_cost"] / 365e3 / LOAD.sum()
    )


@pytest.mark.parametrize(
    "outage",
    [
        {},
        {"critical_share": 0.7, "sun_share": 0.2},
        {"start": "2021-05-12T16:00", "strategy": "multi-day"},
    ],
)
def test_a_replay_serves_the_critical_load_through_the_design_outage(airport, outage):
    """Follows the plan with the sizes alone, and the case's figures written out."""
    found = hubsec.size("airport", outage=outage, **QUICK) if outage else airport
    ((period, plan),), size = found.shown, {k: v / 1000 for k, v in found.capacities.items()}
    year, terms = hubsec.load_case("airport").network(), period.outage
    steps = year.time.get_indexer(plan.flows.index)
    sun = next(u.available / u.capacity for u in year.units if u.name == "pv")[steps]
    load, net = year.demands[0].rate[steps], plan.supply("electricity", by_name=True)
    out = np.flatnonzero(period.island)
    assert len(out) == 24
    stored = net.get("battery", 0 * sun)
    drawn = np.where(stored > 0, stored / 0.96, stored * 0.96)
    level = plan.levels["battery"].iloc[out[0]] + drawn[out[0]]
    diesel = 0.0
    assert level <= size["battery_kwh"] + 1e-6
    for t in out:
        was, diesel = diesel, plan.flows["diesel"].iloc[t]
        assert diesel <= min(size["diesel_kw"], was + 0.3 * size["diesel_kw"]) + 1e-6
        wanted = terms.critical_share * load[t] + plan.flows["chargers"].iloc[t] / 0.96
        lacking = wanted - diesel - terms.sun_share * size["pv_kw"] * sun[t]
        assert lacking <= size["battery_kw"] + 1e-6
        change = lacking / 0.96 if lacking > 0 else max(lacking, -size["battery_kw"]) * 0.96
        level = min(level - change, size["battery_kwh"])
        assert level >= 0.2 * size["battery_kwh"] - 1e-6
    assert plan.flows["diesel"].sum() <= 7.5 + 1e-6
    assert found.summary()["critical_unserved_kwh"] == 0


def test_cost_never_falls_as_the_critical_share_rises_or_the_cap_tightens():
    case = site(outages=[OUTAGE])
    shares = [hubsec.size(case, outage={"critical_share": s}) for s in (0.0, 0.3, 0.7, 1.0)]
    caps = [hubsec.size(case, investment_cap=cap) for cap in (5e6, 1e6, 4e5, 2e5)]
    for designs in (shares, caps):
        costs = [each.design.annual_cost for each in designs]
        assert costs == sorted(costs)
        assert costs[0] < costs[-1]


def test_outage_amends_the_outages_that_are_passed_beside_it():
    brief = OUTAGE | {"hours": 2}
    both = hubsec.size(site(outages=[OUTAGE]), outages=[brief], outage={"critical_share": 0.3})
    written_out = hubsec.size(site(outages=[brief | {"critical_share": 0.3}]))
    assert both.design.planning == written_out.design.planning
    assert both.design.annual_cost == pytest.approx(written_out.design.annual_cost)


def test_an_impossible_demand_exits_3_and_names_what_binds(cli):
    hubsec.save_case(site(outages=[OUTAGE]), "site.toml")
    cli("size", "site.toml", "--investment-cap", 1000).refused("lacks", "investment_cap", code=3)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["size", "single-hub"], "no [planning] table"),
        (["harden", "airport"], "no [planning.cyber] table"),
        (["size", "airport", "--critical-share", 2], "critical_share"),
        (["size", "airport", "--outage-start", "2030-01-01T00:00"], "does not lie within"),
        (["size", "airport", "--outage-start", "soon"], "start"),
        (["size", "airport", "--no-outage", "--priced"], "no outage"),
    ],
)
def test_bad_input_is_named(cli, arguments, words):
    cli(*arguments).refused(words)


def test_the_airports_cost_is_that_of_dispatching_its_year(airport):
    design = airport.design
    year = airport.case.replace(time=design.case.time)
    costs = design.yearly_costs.iloc[0]
    running = costs.drop(["investment", "upkeep", "tax relief"]).sum()
    assert hubsec.solve_dispatch(year, window_h=24 * 73).total_cost == pytest.approx(
        running, rel=0.01
    )
    assert year.billing.yearly_limit_kwh == {"diesel": 7500}


def test_typical_days_keep_the_energy_and_the_peak():
    case = hubsec.load_case("airport")
    year = case.network()
    days = [(day.weight, day.of(year).demand) for day in typical_days(year, case.planning)]
    assert sum(weight * demand.sum() for weight, demand in days) == pytest.approx(year.demand.sum())
    assert max(demand[:, 0].max() for _, demand in days) == pytest.approx(0.637)


@settings(max_examples=15)
@given(st.lists(st.floats(-0.3, 0.6), min_size=3, max_size=12), st.floats(0, 1))
def test_survival_matches_a_plain_loop(net_load, fuel):
    network = site().network()
    diesel, (store,) = next(u for u in network.units if u.name == "diesel"), network.stores
    levels = np.linspace(4.5, 8, len(net_load))
    found = ride_through(np.array(net_load), [(diesel, fuel)], [(store, levels)], 1.0)
    for start, level in enumerate(levels):
        left, hours = fuel, 0
        while hours < 336:
            lacking = net_load[(start + hours) % len(net_load)]
            burnt = min(max(lacking, 0), left)
            left, lacking = left - burnt, lacking - burnt
            level = min(level - (lacking / 0.9 if lacking > 0 else lacking * 0.95), 20)
            if level < 4 - 1e-9 / 0.9:
                break
            hours += 1
        assert found[start] == hours


@pytest.mark.parametrize("terms", [{}, {"demand_charge": {"per_kw_month": [9.0]}}])
def test_the_attacker_matches_enumeration(terms):
    design = hubsec.size(site(4, outages=[{**OUTAGE, "start": "2021-01-01T12:00"}], **terms)).design
    for target in targets_of(design):
        operator, (strikes, proven) = Operator(target), worst_strikes(target, 3)
        normal, names = operator.respond(())[0], sorted({name for name, _ in operator.breakers})
        attacks = [a for n in (1, 2, 3) for a in itertools.combinations(operator.breakers, n)]
        damages = [operator.respond(attack)[0] - normal for attack in attacks]
        assert proven
        assert max(damages) > 0
        for costs in itertools.product([1, 2, 4], repeat=len(names)):
            prices = dict(zip(names, costs, strict=True))
            spent = [sum(prices[name] for name, _ in attack) for attack in attacks]
            worst = max((d for d, s in zip(damages, spent, strict=True) if s <= 3), default=0.0)
            (found,) = best_campaign([strikes], prices, 3)
            assert found.damage == pytest.approx(worst, rel=1e-6, abs=1e-3)


@given(
    st.lists(st.lists(st.floats(0, 9), min_size=3, max_size=3), min_size=1, max_size=3),
    st.integers(0, 8),
)
def test_the_budget_is_split_over_the_days_as_enumeration_does(damages, budget):
    prices, units = {"a": 1, "b": 2}, [("a",), ("b",), ("a", "b")]
    strikes = [dict(zip(units, map(BreakerAttack, day), strict=True)) for day in damages]
    choices = itertools.product(*(enumerate([0.0, *day]) for day in damages))
    best = max(sum(d for _, d in c) for c in choices if sum(price for price, _ in c) <= budget)
    assert sum(s.damage for s in best_campaign(strikes, prices, budget)) == pytest.approx(best)


def test_hardening_doubles_encryption_until_the_index_is_1(cli, tmp_path):
    hubsec.save_case(site(3, outages=[OUTAGE], cyber=CYBER), "site.toml")
    found = cli("harden", "site.toml", "--workers", 1, "--out", "plan", "--json").json
    rounds = found["iterations"]
    for before, after in itertools.pairwise(rounds):
        assert after["resilience_index"] >= before["resilience_index"]
        for name, strength in before["encryption"].items():
            assert after["encryption"][name] == strength * (2 if name in before["disrupted"] else 1)
    assert (rounds[-1]["resilience_index"], rounds[-1]["disrupted"]) == (1, [])
    damage = rounds[0]["planning_cost"] - found["planning_cost"]
    assert rounds[0]["resilience_index"] == pytest.approx(math.exp(-damage / (3000 * 25)))
    totals = [each["total_cost"] for each in rounds]
    assert totals[found["best_iteration"] - 1] == min(totals) < totals[0]
    assert "Hardening" in (tmp_path / "plan" / "report.html").read_text()


def test_the_park_keeps_its_cap_and_its_loss_factor():
    found = hubsec.size("industrial-park", years_per_period=25, investment_cap=1.2e6).summary()
    assert found["investment"] == pytest.approx(1.2e6, rel=1e-3)
    assert found["metrics"]["lpsp"] <= 2e-4
    assert found["critical_unserved_kwh"] == 0


def test_a_sized_case_can_be_dispatched_and_defended(airport, cli, tmp_path):
    hubsec.write_report(airport, "plan")
    assert len((tmp_path / "plan" / "survival.csv").read_text().splitlines()) == 1 + 8760
    (pv,) = hubsec.load_case("plan/case.toml").pv
    assert pv.capacity_mw * 1000 == pytest.approx(airport.capacities["pv_kw"])
    assert cli("dispatch", "plan/case.toml", "--json").json["max_balance_error"] < 1e-6
    cost = cli("defend", "plan/case.toml", "--attack", "electric", "--json").json["cost"]
    assert set(cost) == {"normal", "attacked", "defended"}


def test_a_study_sweeps_the_case_and_names_a_wrong_path(cli, tmp_path):
    hubsec.save_case(site(outages=[OUTAGE]), "site.toml")
    text = 'format_version = 1\nkind = "planning"\ncase = "site.toml"\n[[sweeps]]\ntable = "caps"\n'
    (tmp_path / "a.toml").write_text(text + 'vary."planning.investment_cap" = [10, 4e5]')
    (tmp_path / "b.toml").write_text(text + 'vary."generators.gird.capacity_mw" = [1]')
    rows = hubsec.run_study("a.toml", "out", workers=1).tables["caps"]
    alone = hubsec.size("site.toml", investment_cap=4e5).design.annual_cost
    assert (rows["status"][0], rows["annual_cost"][1]) == ("infeasible", pytest.approx(alone))
    cli("run", "b.toml", "--out", "out").refused("b.toml", "caps", '"gird"', "grid")
