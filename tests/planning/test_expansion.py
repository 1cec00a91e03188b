"""Tri-level expansion against the extensive form, enumeration and figures worked by hand."""

import itertools
import json
import signal
import subprocess
import sys
import time

import numpy as np
import pandas as pd
import pytest

import hubsec
from hubsec.optimize.branching import branch
from hubsec.optimize.highs import new_highs
from hubsec.optimize.parallel import Workers
from hubsec.planning.expansion import interdiction as sabotage
from hubsec.planning.expansion import scenarios
from hubsec.planning.expansion.baselines import RIVALS
from hubsec.planning.expansion.days import ship, solve_days
from hubsec.planning.expansion.expand import prepare
from hubsec.planning.expansion.hedging import hedged
from hubsec.planning.expansion.investment import InvestmentLevel
from hubsec.planning.expansion.progress import Progress
from hubsec.planning.expansion.subproblem import Effort, Levels, Subproblem
from hubsec.system.expansion import Gusts, Sampling

pytestmark = pytest.mark.filterwarnings("ignore:the plan misses the resilience target")


def line(a, b, rating, reactance=0.1):
    return {
        "name": f"{a}-{b}",
        "from_bus": a,
        "to_bus": b,
        "reactance_pu": reactance,
        "rating_mw": rating,
    }


def village(seed, **terms):
    """Three carriers with every kind of integer, over two seasons of three steps."""
    random = np.random.default_rng(seed)

    def series(low, high):
        return random.uniform(low, high, 6).round(1).tolist()

    gas = {"carrier": "gas", "min_pressure_bar": 40, "max_pressure_bar": 50}
    life = {"life_years": 20}
    return hubsec.Case(
        name="village",
        time={"hours": 48, "step_h": 8},
        carriers={
            "electricity": {"unserved_cost": 2000},
            "gas": {"unserved_cost": 300},
            "heat": {"unserved_cost": 900, "spill_cost": 0},
        },
        buses=[
            *({"name": name, "demand_mw": series(3, 12)} for name in "abc"),
            {"name": "well"} | gas,
            {"name": "gate", "demand_mw": series(1, 4)} | gas,
            {"name": "h", "carrier": "heat", "demand_mw": series(2, 9)},
        ],
        lines=[line("a", "b", 9), line("b", "c", 7, 0.2) | {"loss": 0.02}, line("a", "c", 5)],
        pipes=[
            {
                "name": "main",
                "from_bus": "well",
                "to_bus": "gate",
                "capacity": 30,
                "weymouth": 1.3,
                "segments": 2,
                "one_way": True,
            }
        ],
        generators=[
            {
                "name": "coal",
                "bus": "a",
                "capacity_mw": 14,
                "min_mw": 7,
                "cost_per_mwh": 35,
                "ramp_mw_per_h": 1,
                "commitment": {"startup_cost": 900, "min_down_h": 16},
            }
        ],
        wind=[{"name": "wind", "bus": "c", "capacity_mw": 4, "speed_m_s": series(5, 13)}],
        sources=[{"name": "supply", "bus": "well", "capacity": 60, "cost": 20}],
        converters=[
            {
                "name": "chp",
                "input": "gate",
                "outputs": {"b": 0.35, "h": 0.45},
                "capacity": 6,
                "minimum": 3,
                "reserve_cost": 0,
                "commitment": {"startup_cost": 300},
            },
            {"name": "boiler", "input": "gate", "outputs": {"h": 0.9}, "capacity": 6},
        ],
        stores=[
            {
                "name": "battery",
                "bus": "c",
                "capacity": 24,
                "minimum": 2,
                "initial": 12,
                "charge_limit": 3,
                "discharge_limit": 3,
                "charge_efficiency": 0.9,
                "discharge_efficiency": 0.9,
            }
        ],
        reserve={"demand_share": 0.05, "stores": True},
        expansion={
            "years": 2,
            "discount_rate": 0.06,
            "load_growth": {"electricity": 0.1},
            "seasons": [{"name": "cold", "days": 150}, {"name": "warm", "days": 215}],
            "coupled_stores": ["battery"],
            "build": [
                {"devices": ["chp"], "cost_per_kw": 1200, "max_added": 2} | life,
                {"devices": ["wind"], "cost_per_kw": 1400, "max_added": 3, "min_added": 0.5} | life,
                {"devices": ["battery"], "cost_per_kwh": 250, "max_added": 2} | life,
                {"devices": ["a-c", "main"], "cost_per_kw": 80, "max_added": 0.5} | life,
            ],
            "harden": [
                {
                    "devices": ["b-c", "coal", "main"],
                    "cost_per_kw": float(random.uniform(20, 200)),
                    "effectiveness": 0.7,
                }
                | life
            ],
            "budget_per_year": 22e6,
            "renewable_target": {"2": 0.5},
            "zones": [
                {"name": "clinic", "buses": ["c"], "weight": 2, "critical_share": 0.4},
                {"name": "rest", "buses": ["a", "b"], "weight": 1},
            ],
            "disruptions": [
                {
                    "name": "storm",
                    "probability": 0.6,
                    "devices": ["b-c", "a-c"],
                    "hours": 16,
                    "start_h": 8,
                },
                {
                    "name": "blast",
                    "probability": 0.4,
                    "devices": ["coal", "main"],
                    "hours": 8,
                    "start_h": 16,
                },
            ],
            "recovery": {
                "index_cost": 1e5,
                "target": {"2": 0.5},
                "shortfall_cost": 2e6,
                "switches": ["a-b"],
                "switching_cost": 50,
                "black_start_cost": 4000,
                "grid_forming": ["coal", "chp"],
            },
        }
        | terms,
    )


def extensive_optimum(case):
    """All three levels as one mixed-integer program, with no cut and no master."""
    problem = prepare(case, 0)
    investment, levels = InvestmentLevel(problem), Levels(problem, cut_sets=False)
    program = investment.program
    highs = new_highs(
        program.matrix,
        program.cost,
        (program.lower, program.upper),
        (program.row_lower, program.row_upper),
    )
    integers = [np.flatnonzero(program.integer)]
    for (worth, year), kind in itertools.product(
        zip(problem.discount_factor, investment.parameters, strict=True), problem.kinds
    ):
        _, whole, cost = Subproblem(levels, kind).embed(highs, year)
        total = np.array(highs.getLp().col_cost_) + worth * cost.toarray()[0]
        highs.changeColsCost(len(total), np.arange(len(total), dtype=np.int32), total)
        integers.append(whole)
    return branch(highs, np.concatenate(integers).astype(np.int32), 1.0, None).cost


@pytest.mark.parametrize("seed", range(4))
def test_the_decomposition_equals_the_extensive_form(seed):
    case = village(seed)
    plan = hubsec.expand(case, gap=1e-5, workers=1, cut_sets=seed % 2 == 0, hedging=seed == 3)
    optimum = extensive_optimum(case)
    assert plan.status == "optimal"
    assert optimum - 2 <= plan.total_cost <= optimum * (1 + 1.1e-5)
    assert plan.iterations["lower_bound"].max() <= optimum * (1 + 1e-7)
    assert plan.iterations["upper_bound"].min() == pytest.approx(plan.total_cost)


def test_the_plan_is_the_best_of_all_by_plain_dispatch():
    """Whole copies over three years, with each year's fleet priced by `solve_dispatch`."""
    demand, rate = np.array([20.0, 34.0, 27.0]), 0.08
    units = {"old": (15, 60), "base": (10, 20), "peak": (6, 110)}
    capital = {"base": 2500, "peak": 500}

    def fleet(counts, growth=1.0, **more):
        generators = [
            {"name": n, "bus": "b", "capacity_mw": mw * counts.get(n, 1), "cost_per_mwh": cost}
            for n, (mw, cost) in units.items()
        ]
        buses = [{"name": "b", "demand_mw": (demand * growth).tolist()}]
        return hubsec.Case(
            name="fleet",
            time={"hours": 24, "step_h": 8},
            carriers={"electricity": {"unserved_cost": 400}},
            buses=buses,
            generators=generators,
            **more,
        )

    def year_cost(year, base, peak):
        counts = {"old": int(year < 2), "base": base, "peak": 1 + peak}
        if (
            sum(units[n][0] * count for n, count in counts.items())
            < 1.05 * demand.max() * 1.1**year - 1e-9
        ):
            return np.inf
        annuities = (base * 10 * 2500 + peak * 6 * 500) * 1000 * rate / (1 - (1 + rate) ** -20)
        return (365 * hubsec.solve_dispatch(fleet(counts, 1.1**year)).total_cost + annuities) / (
            1 + rate
        ) ** year

    choices = list(itertools.product(range(4), range(4)))
    costs = [{choice: year_cost(year, *choice) for choice in choices} for year in range(3)]

    def allowed(path):
        steps = np.diff([(0, 0), *path], axis=0)
        return (steps >= 0).all() and (steps @ [25e6, 3e6] <= 32e6).all()

    best = min(
        sum(c[step] for c, step in zip(costs, path, strict=True))
        for path in itertools.product(choices, repeat=3)
        if allowed(path)
    )
    build = [
        {
            "devices": [n],
            "cost_per_kw": cost,
            "life_years": 20,
            "max_added": 3,
            "whole": True,
            "new": n == "base",
        }
        for n, cost in capital.items()
    ]
    terms = {
        "years": 3,
        "discount_rate": rate,
        "load_growth": {"electricity": 0.1},
        "build": build,
        "retire": {"old": 3},
        "budget_per_year": 32e6,
        "reserve_margin": {"electricity": 0.05},
    }
    case = fleet({}, expansion=terms)
    plan = hubsec.expand(case, gap=1e-6, workers=1)
    assert plan.total_cost == pytest.approx(best, rel=2e-6)
    assert plan.investments.groupby("year")["investment"].sum().max() <= 32e6
    assert "base" not in hubsec.solve_dispatch(case).flows


def test_with_nothing_to_decide_a_year_costs_its_dispatch():
    """The IEEE 14-bus case has quadratic costs, whose chords lie a little above them."""
    case = hubsec.load_case("ieee14").replace(carriers={"electricity": {"unserved_cost": 1e4}})
    year = hubsec.solve_dispatch(case).total_cost * 8760 / case.time.hours
    plan = hubsec.expand(case.replace(expansion={"years": 1, "discount_rate": 0}), workers=1)
    assert year <= plan.total_cost <= 1.005 * year
    assert np.isnan(plan.resilience_index)


def feeder(recovery=(), **terms):
    """A plant feeds 10 MW over one line, which a storm takes out for 4 hours."""
    return hubsec.Case(
        name="feeder",
        time={"hours": 4},
        carriers={"electricity": {"unserved_cost": 1000}},
        buses=[{"name": "plant", "demand_mw": 5}, {"name": "town", "demand_mw": 10}],
        lines=[line("plant", "town", 10)],
        generators=[{"name": "plant", "bus": "plant", "capacity_mw": 20, "cost_per_mwh": 0}],
        stores=terms.pop("stores", []),
        expansion={
            "years": 1,
            "discount_rate": 0,
            "zones": [
                {"name": "plant", "buses": ["plant"], "weight": 1},
                {"name": "town", "buses": ["town"], "weight": 3, "critical_share": 0.2},
            ],
            "disruptions": [
                {"name": "storm", "probability": 1, "devices": ["plant-town"], "hours": 4}
            ],
            "recovery": {
                "events_per_year": 2,
                "index_cost": 8000,
                "black_start_cost": 700,
                "critical_cost_factor": 3,
            }
            | dict(recovery),
        }
        | terms,
    )


def hardening(cost_per_kw):
    return [
        {
            "devices": ["plant-town"],
            "cost_per_kw": cost_per_kw,
            "life_years": 1,
            "effectiveness": 0.6,
        }
    ]


BATTERY = {
    "name": "battery",
    "bus": "town",
    "capacity": 14,
    "minimum": 2,
    "initial": 2,
    "charge_efficiency": 1,
    "discharge_efficiency": 1,
}
DARK = 2 * (32 * 1000 + 8 * 3000 + 700 + 0.75 * 8000)


@pytest.mark.parametrize(
    ("case", "cost", "index"),
    [
        (feeder(), DARK, 0.25),
        (feeder(harden=hardening(5)), 50_000 + 2 * (16 * 1000 + 0.3 * 8000), 0.7),
        (feeder(harden=hardening(10)), DARK, 0.25),
        (
            feeder({"target": 0.6}, harden=hardening(10)),
            100_000 + 2 * (16 * 1000 + 0.3 * 8000),
            0.7,
        ),
        # The battery is kept full for the storm, but helps only if it can form an island.
        (feeder(stores=[BATTERY]), 2 * (28 * 1000 + 0.525 * 8000), 0.475),
        (feeder({"grid_forming": ["plant"]}, stores=[BATTERY]), DARK, 0.25),
    ],
)
def test_a_recovery_by_hand(case, cost, index):
    plan = hubsec.expand(case, gap=1e-6, workers=1)
    assert (plan.total_cost, plan.resilience_index) == pytest.approx((cost, index))
    assert plan.by_zone["served_share"].tolist() == pytest.approx([1, (index - 0.25) / 0.75])


@pytest.mark.parametrize(("hardened", "dark"), [(0.0, 0.0), (0.5, 0.5), (1.0, 0.0)])
def test_cut_sets_tighten_only_a_fraction_of_a_hardening(hardened, dark):
    """Without them, half a hardened line keeps the town energised and saves its black start."""
    problem = prepare(feeder(harden=hardening(5)), 0)
    year = problem.parameters({("plant-town", "protected"): np.array([hardened])})[0]
    tight, loose = (
        Subproblem(Levels(problem, cut_sets=on), problem.kinds[0]).relax(year, 1e-9)[0]
        for on in (True, False)
    )
    assert tight - loose == pytest.approx(2 * 700 * dark, abs=1e-6)


def test_a_target_out_of_reach_is_reported():
    with pytest.warns(hubsec.HubsecWarning, match="misses the resilience target"):
        plan = hubsec.expand(feeder({"target": 0.5, "shortfall_cost": 1e6}), workers=1)
    assert not plan.meets_target
    assert plan.costs["shortfall_cost"] == pytest.approx(0.25e6)


@pytest.mark.parametrize(
    ("backup", "recovery", "unserved"),
    [({}, {}, 0), ({"ramp_mw_per_h": 4}, {}, 6 + 2), ({}, {"cap_output": True}, 40)],
)
def test_recovery_starts_from_the_output_before(backup, recovery, unserved):
    case = feeder(recovery | {"events_per_year": 1e-3})
    diesel = {"name": "diesel", "bus": "town", "capacity_mw": 10, "cost_per_mwh": 500} | backup
    plan = hubsec.expand(case.replace(generators=[*case.generators, diesel]), gap=1e-6, workers=1)
    assert plan.by_disruption["unserved_mwh"].item() == pytest.approx(unserved, abs=1e-6)


@pytest.mark.parametrize(("switches", "cost"), [([], 4 * 1000), (["a-c"], 77)])
def test_opening_a_weak_line_frees_the_strong_path(switches, cost):
    """With it closed, two thirds of the flow take the 4 MW line, so only 6 of 10 MW arrive."""
    case = hubsec.Case(
        name="triangle",
        time={"hours": 1},
        carriers={"electricity": {"unserved_cost": 1000}},
        buses=[{"name": "a"}, {"name": "b"}, {"name": "c", "demand_mw": 10}],
        lines=[line("a", "b", 20), line("b", "c", 20), line("a", "c", 4)],
        generators=[
            {"name": name, "bus": name, "capacity_mw": 10, "cost_per_mwh": 0} for name in "ac"
        ],
        expansion={
            "years": 1,
            "discount_rate": 0,
            "disruptions": [{"name": "trip", "probability": 1, "devices": ["c"], "hours": 1}],
            "recovery": {"switches": switches, "switching_cost": 77},
        },
    )
    plan = hubsec.expand(case, gap=1e-6, workers=1)
    assert (plan.total_cost, plan.lower_bound) == pytest.approx((cost, cost))


@pytest.mark.parametrize("seed", range(3))
def test_the_worst_attack_matches_enumeration(seed):
    prices = {"a-b": 1, "b-c": 1, "a-c": 1, "main": 2, "coal": 2, "chp": 1, "wind": 1, "battery": 1}
    problem = prepare(
        village(seed, sabotage={"budget": 3, "costs": prices, "hours": 16, "start_h": 8}), 0
    )
    levels = Levels(problem)
    plan = InvestmentLevel(problem).cheapest() | {("coal", "protected"): np.ones(2)}
    found = sabotage.worst_attack(levels, plan, problem.terms.sabotage)
    attacks = [
        a
        for n in range(4)
        for a in itertools.combinations(prices, n)
        if sum(map(prices.get, a)) <= 3
    ]
    # Each attack gets a model of its own, as a listed disruption would.
    costs = {
        a: sabotage.Defender(levels, plan, -1, list(a), (8, 16)).respond(a).cost for a in attacks
    }
    assert found.proven
    assert found.cost == pytest.approx(max(costs.values()), rel=1e-6)
    assert costs[tuple(n for n in prices if n in found.devices)] == pytest.approx(
        found.cost, rel=1e-6
    )


def test_a_cut_from_one_year_holds_for_any_plan_in_any_year():
    problem, random = prepare(village(5), 0), np.random.default_rng(0)
    investment = InvestmentLevel(problem)
    upper = {key: investment.program.upper[investment.columns[key]] for key in investment.capital}
    plans = [{key: random.uniform(0, most) for key, most in upper.items()} for _ in range(6)]
    years = np.vstack([problem.parameters(plan) for plan in plans])
    levels = Levels(problem)
    costs, cuts = zip(
        *(Subproblem(levels, problem.kinds[0]).relax(year, 1e-9) for year in years), strict=True
    )
    estimates = np.array(cuts) @ years.T
    assert np.diag(estimates) == pytest.approx(costs)
    assert (estimates <= np.array(costs) * (1 + 1e-7)).all()


def test_an_evaluated_day_keeps_its_balances_and_integers():
    problem = prepare(village(1), 0)
    levels, plan = Levels(problem), InvestmentLevel(problem).cheapest()
    year, day = problem.parameters(plan)[0], Subproblem(levels, problem.kinds[1])
    relaxed = day.relax(year, 1e-6)[0]
    outcome = day.whole(year, 1.0, Effort.DIVE)
    whole = outcome.values[day.dispatch.integer]
    assert whole == pytest.approx(whole.round(), abs=1e-6)
    assert outcome.operation[0] + outcome.events[:, 0].sum() >= relaxed - 1e-6
    rows = levels.operation.block.numbers.rows
    for node, demand in zip(problem.network.nodes, day.kind.network.node_demand.T, strict=True):
        assert (day.dispatch.matrix @ outcome.values)[rows[node.name, "balance"]] == pytest.approx(
            demand, abs=1e-6
        )


@pytest.mark.parametrize("level", [24.001, 1.999])
def test_a_level_a_hair_outside_its_store_is_taken_at_the_limit(level):
    problem = prepare(village(1), 0)
    day = Subproblem(Levels(problem), problem.kinds[0])
    costs = [
        day.relax(problem.parameters({("battery", "level"): np.full(2, e)})[0], 1e-9)[0]
        for e in (level, float(round(level)))
    ]
    assert costs[0] == pytest.approx(costs[1])


def test_hedging_finds_the_levels_that_the_master_does():
    problem = prepare(village(2), 0)
    best = hubsec.expand(problem.case, gap=1e-4, workers=1)._evaluation.plan
    poor = best | {("battery", "level"): 24 * (1 + best["battery", "added"])}
    shipped, alone = ship(problem), Workers(1)
    mended = hedged(problem, shipped, poor, alone, 1e-6)
    least, before, after = (
        solve_days(problem, shipped, p, alone, 1e-6).days.sum() for p in (best, poor, mended)
    )
    assert after - least < 0.1 * (before - least)


def test_level_one_rules_hold_in_the_plan():
    zones = [
        {
            "name": "clinic",
            "buses": ["b", "c"],
            "weight": 1,
            "local_supply": {"2": 0.6},
            "hardened_lines": {"2": 0.3},
        }
    ]
    pairing = {"devices": ["battery"], "of": ["wind"], "share": 2}
    case = village(
        0,
        zones=zones,
        pairings=[pairing],
        hardening_share=0.03,
        stock_h={"electricity": 1.5},
        budget_per_year=40e6,
        disruptions=[],
    )
    spent = hubsec.expand(case, gap=0.01, workers=1).investments
    built = spent[spent["action"] == "build"].groupby("device")["capacity"].sum()
    demand = case.network().node_demand[:, :3] * 1.1
    assert 4 + built["wind"] >= 0.5 * 14 - 1e-6
    assert built["battery"] >= 2 * built["wind"] - 1e-6
    assert 24 + built["battery"] >= 1.5 * demand.sum(axis=1).max() - 1e-6
    assert 6 + built["chp"] >= 0.6 * demand[:, 1:].sum(axis=1).max() - 1e-6
    assert "b-c" in spent[spent["action"] == "harden"]["device"].tolist()
    assert (
        spent["investment"][spent["action"] == "harden"].sum()
        >= 0.03 * spent["investment"].sum() - 1
    )


def test_rules_that_conflict_are_named():
    with pytest.raises(
        hubsec.InfeasibleError, match=r"renewable_target \(year 2\); budget_per_year"
    ):
        hubsec.expand(village(0, budget_per_year=1e6), workers=1)


def test_no_rival_beats_the_lower_bound(tmp_path):
    futures = [
        {"name": "calm", "probability": 0.7, "demand": 0.8},
        {"name": "hard", "probability": 0.3, "demand": 1.15, "availability": {"supply": 0.5}},
    ]
    hubsec.save_case(village(0, scenarios=futures), tmp_path / "village.toml")
    (tmp_path / "study.toml").write_text(
        f'format_version = 1\nkind = "expansion"\ncase = "village.toml"\ngap = 0.01\n[[sweeps]]\ntable = "methods"\nrivals = {json.dumps(list(RIVALS))}\n'
        '[[sweeps]]\ntable = "growth"\nrelaxed_scores = true\nvary."expansion.load_growth.electricity" = [0.0, 0.2]\n'
    )
    tables = hubsec.run_study(tmp_path / "study.toml", tmp_path / "out", workers=1).tables
    methods = tables["methods"].set_index("method")
    assert list(methods.index) == ["tri-level", *RIVALS]
    assert methods["total_cost"].min() >= methods["lower_bound"]["tri-level"]
    assert methods["total_cost"]["no-resilience"] > methods["total_cost"]["tri-level"]
    assert tables["growth"]["total_cost"].is_monotonic_increasing
    assert (tmp_path / "out/report.html").read_text().count("<img") == 2


def same(first, second):
    pd.testing.assert_frame_equal(
        first.iterations.drop(columns="time_s"),
        second.iterations.drop(columns="time_s"),
        check_exact=True,
    )
    pd.testing.assert_frame_equal(first.investments, second.investments, check_exact=True)


def test_a_killed_run_resumes_to_the_same_result(tmp_path):
    hubsec.save_case(village(1), path := tmp_path / "village.toml")
    command = [
        sys.executable,
        "-m",
        "hubsec",
        "expand",
        path,
        "--gap",
        "1e-5",
        "--workers",
        "1",
        "--out",
        tmp_path / "out",
    ]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as process:
        assert any(text.startswith("iteration 4,") for text in process.stderr)
        time.sleep(0.01)
        process.send_signal(signal.SIGKILL)
    (checkpoint,) = (tmp_path / "out/work").glob("*.checkpoint")
    done = len(Progress.load(checkpoint).history)
    resumed = hubsec.expand(path, gap=1e-5, workers=1, checkpoints=tmp_path / "out/work")
    assert 3 <= done < len(resumed.iterations)
    same(resumed, hubsec.expand(path, gap=1e-5, workers=1))


def test_workers_and_a_cluster_change_nothing():
    import distributed

    case = village(2)
    alone = hubsec.expand(case, gap=0.02, workers=1)
    same(alone, hubsec.expand(case, gap=0.02, workers=2))
    with distributed.LocalCluster(
        n_workers=1, threads_per_worker=2, host="127.0.0.1", dashboard_address=None
    ) as cluster:
        same(alone, hubsec.expand(case, gap=0.02, scheduler=cluster.scheduler_address))


def test_at_a_time_limit_the_plan_has_true_bounds(tmp_path):
    case = village(0)
    hurried = hubsec.expand(case, gap=1e-4, time_limit_s=1e-3, workers=1, checkpoints=tmp_path)
    finished = hubsec.expand(case, gap=1e-4, workers=1, checkpoints=tmp_path)
    assert (hurried.status, finished.status) == ("time_limit", "optimal")
    assert hurried.lower_bound <= finished.lower_bound <= finished.total_cost <= hurried.total_cost


def test_sampled_scenarios_keep_the_mean_of_their_ranges():
    points = scenarios.latin_hypercube(np.random.default_rng(0), 50, 3)
    assert (np.arange(50) == np.sort((points * 50).astype(int), axis=0).T).all()
    found = scenarios.sampled(
        Sampling(count=5, demand=(0.6, 1.0), wind_capacity_factor=(0.2, 0.5)), 1
    )
    chances = np.array([each.probability for each in found])
    assert (len(found), chances.sum()) == (5, pytest.approx(1))
    assert chances @ [(each.demand, each.wind_capacity_factor) for each in found] == pytest.approx(
        [0.8, 0.35], abs=1e-3
    )


def test_gusts_have_their_deviation_and_persistence():
    path = scenarios.gust_path(
        Gusts(deviation=0.1, persistence_per_h=0.9), np.random.default_rng(0), 100_000, 2.0
    )
    assert (path.std(), np.corrcoef(path[1:], path[:-1])[0, 1]) == pytest.approx(
        (0.1, 0.81), rel=0.02
    )


def test_metro_has_the_size_and_scenarios_of_the_paper():
    problem = prepare(hubsec.load_case("metro"), 0)
    assert [len(problem.buses(c)) for c in ("electricity", "gas", "heat")] == [33, 20, 15]
    assert (len(problem.network.lines), len(problem.kinds), len(problem.terms.disruptions)) == (
        37 + 25 + 22,
        32,
        12,
    )
    assert sum(kind.count for kind in problem.kinds) == pytest.approx(365)
    first = [
        (kind.count, kind.network.devices["wind-1"].available.mean() / 25)
        for kind in problem.kinds[:4]
    ]
    assert np.average(
        [share for _, share in first], weights=[count for count, _ in first]
    ) == pytest.approx(0.42)


def test_ranking_puts_first_the_loss_that_hurts():
    ranking = {"count": 2, "hours": 4, "weights": [0, 0, 1]}
    problem = prepare(feeder(disruptions=[], ranking=ranking), 0)
    plant, wire = 32 * 1000 + 8 * 3000 + 20 * 1000 + 1400 + 8000, DARK / 2
    found = {each.name: each.probability for each in problem.terms.disruptions}
    assert found == pytest.approx(
        {"plant": plant / (plant + wire), "plant-town": wire / (plant + wire)}
    )


@pytest.mark.parametrize(
    ("terms", "message"),
    [
        (
            {"retire": {"cole": 2}},
            'expansion: retire: unknown unit or store "cole"; did you mean "coal"',
        ),
        ({"scenarios": [{"name": "a", "probability": 0.5}]}, "scenarios add up to 0.5, not to 1"),
        (
            {"seasons": [{"name": n, "days": 91.25} for n in "wxyz"]},
            "6 steps cannot be split into 4 seasons",
        ),
        ({"renewable_target": {"soon": 0.5}}, "a table by year from 1"),
        ({"build": [{"devices": ["a-b"], "life_years": 9, "new": True}]}, "can only be reinforced"),
        ({"build": [{"devices": ["c*"], "life_years": 9}] * 2}, '"coal" is in two entries'),
        (
            {"zones": [{"name": "z", "buses": ["h"], "weight": 1}]},
            'zone "z": no electric bus is named "h"',
        ),
        ({"ranking": {"count": 1, "hours": 1}}, "give disruptions or ranking, not both"),
    ],
)
def test_wrong_terms_are_named(terms, message):
    with pytest.raises(hubsec.InputError, match=message):
        village(0, **terms)


def test_the_command_plans_metro_small(cli, tmp_path):
    result = cli(
        "expand", "metro-small", "--gap", "0.02", "--workers", "1", "--out", tmp_path, "--json"
    )
    summary = result.json
    assert 0 < summary["gap"] == pytest.approx(1 - summary["lower_bound"] / summary["total_cost"])
    assert summary["gap"] <= 0.02
    assert summary["meets_target"] and 0.8 <= summary["resilience_index"] <= 1
    assert summary["worst_attack"]["proven"]
    assert len(pd.read_csv(tmp_path / "investments.csv")) == len(summary["investments"])
    assert "lower bound" in result.err
