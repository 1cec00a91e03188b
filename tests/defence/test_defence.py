from dataclasses import replace

import numpy as np
import pytest

import hubsec
from hubsec.attacks.scenarios import named_attack
from hubsec.defence import defaults, loop
from hubsec.defence.dispatchers import exact, make_dispatcher
from hubsec.defence.loop import operate
from hubsec.dispatch.flows import totals
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.support import generator
from hubsec.system.parts import Peaks

STILL = dict.fromkeys(("demand_own", "demand_common", "tracking", "load_step"), 0.0)


def test_without_noise_the_realised_cost_is_the_scheduled_one():
    still = hubsec.Environment(
        case="single-hub", dynamics=STILL, meters={"noise": 0.0, "noise_floor": 1e-6}
    )
    run = operate(still.plant, exact)
    assert run.realised_cost == pytest.approx(17523.673, rel=1e-4)
    assert run.planned.total_cost == pytest.approx(17523.673, rel=1e-4)


def test_a_false_heat_reading_is_settled_as_by_hand():
    still = hubsec.Environment(
        case="single-hub", dynamics=STILL, meters={"noise": 0.0, "noise_floor": 1e-6}
    )
    attack = named_attack("heat", still.plant.meters, (0, 86400), onset_s=3600, duration_s=3600)
    run = operate(still.plant, exact, attack)
    # In one night hour the boiler is set 4.5 MW too high, and can come down by only 3 MW.
    by_kind = totals(run.bill, "kind")
    assert (by_kind["spill"], by_kind["imbalance"]) == pytest.approx((1.5 * 1, 4.5 * 5), abs=0.05)
    assert by_kind["gas_supply"] == pytest.approx(8640 + 1.5 / 0.9 * 27, abs=0.1)
    assert run.actual.max_balance_error < 1e-6


def test_the_operator_plans_on_the_meters_not_on_the_truth(hub):
    believed = []

    def spy(network):
        believed.append(network.demand[0, 1])
        return exact(network)

    operate(hub.plant, spy, named_attack("heat", hub.plant.meters, (0, 86400)))
    assert np.flatnonzero(np.array(believed) > 9 * 1.3).tolist() == list(range(11, 19))


@pytest.mark.parametrize("name", ["electric", "heat-water"])
def test_the_papers_scenarios_are_won_back(island, island_glr, name):
    result = hubsec.defend(island, name, island_glr)
    assert result.cost["attacked"] > result.cost["normal"] + 1000
    assert result.recovered_share >= 0.99
    assert result.delay_s <= 2
    run = result.defended
    for meter in run.falsified:
        assert run.events[run.events["meter"] == meter]["event"].tolist()[-2:] == [
            "distrusted",
            "trusted",
        ]
        during = (run.reported[meter] / run.true[meter]) > 1.3
        assert (run.restored[meter] / run.true[meter] - 1)[during].abs().mean() < 0.01


def test_a_late_alarm_leads_to_a_new_plan_within_the_step(hub, hub_glr):
    plans = []
    attack = hubsec.Attack(
        kind="scaling", share=0.5, meters=["*heat_demand"], onset_s=3000, duration_s=3000
    )

    class Late(type(hub_glr)):
        def begin(self, width):
            return {"seen": np.zeros(1)}

        def judge(self, evidence, memory):
            memory["seen"] += len(evidence)
            return super().judge(evidence, memory) * (memory["seen"][0] > 4000)

    late = Late()
    late.__dict__.update(hub_glr.__dict__)
    operate(hub.plant, lambda network: plans.append(network) or exact(network), attack, late)
    heat = [network.demand[0, 1] / 9 for network in plans if network.steps == 23]
    assert heat == pytest.approx([1.5, 1.0], abs=0.08)


@pytest.mark.parametrize("dispatcher", ["salp", "two-stage"])
def test_other_dispatchers_and_a_detector_from_a_file_plug_in(dispatcher, short_data):
    short = hubsec.Environment(
        case=hubsec.load_case("single-hub").lasting(3), meters={"sample_s": 5}
    )
    detector = hubsec.make_detector("cusum").fit(hubsec.simulate(short, hours=24).stream)
    result = hubsec.defend(
        short, "heat", detector, dispatcher=dispatcher, onset_s=1800, duration_s=7200
    )
    assert result.recovered_share > 0.8


def test_defend_refuses_what_does_not_fit(island, hub_glr):
    with pytest.raises(hubsec.InputError, match="the model does not fit this plant"):
        hubsec.defend(island, "heat", hub_glr)
    with pytest.raises(hubsec.InputError, match="needs a metered heat demand"):
        hubsec.defend("ieee14", "heat-water")
    with pytest.raises(hubsec.InputError, match="look_ahead_h is 0, but must be above 0"):
        hubsec.defend(island, look_ahead_h=0)


def test_the_first_suspect_is_the_falsified_meter(island, island_glr):
    attacks = [
        hubsec.Attack(kind="bias", strength=strength, count=1) for strength in ("medium", "strong")
    ]
    results = hubsec.evaluate(island, [island_glr], attacks, trials=100, clean_days=0.01).results
    assert (results["located"] >= 0.95).all()


@pytest.mark.parametrize(("kind", "strength"), [("bias", "weak"), ("noise", 3), ("replay", 1)])
def test_skimming_changes_nothing_that_the_guard_does(hub, hub_glr, monkeypatch, kind, strength):
    plant = hub.replace(case=hub.case.lasting(2)).plant
    attack = hubsec.Attack(kind=kind, strength=strength, count=5, onset_s=1234, duration_s=4000)
    quick = operate(plant, exact, attack, hub_glr)
    monkeypatch.setattr(loop._Loop, "skim", lambda *_: 0)
    stepwise = operate(plant, exact, attack, hub_glr)
    assert set(quick.events["event"]) == {"distrusted", "trusted"}
    assert quick.events.equals(stepwise.events)
    assert quick.restored.equals(stepwise.restored)
    assert (quick.alarm == stepwise.alarm).all()


@pytest.mark.parametrize("billed", [False, True])
def test_without_noise_a_short_look_ahead_keeps_the_optimum_of_the_whole(billed):
    case = hubsec.load_case("single-hub").lasting(32)
    network = case.network()
    if billed:  # a demand charge, and an allowance that binds
        peaks = Peaks(("utility",), np.ones(32, dtype=int), np.full(32, 8.0))
        chp = next(k for k, unit in enumerate(network.units) if unit.switching)
        most = 0.7 * exact(network).arrays.units[:, chp].sum()
        network = replace(network, peaks=peaks, allowances={network.units[chp].name: most})
    whole = exact(network)
    meters = {"noise": 0.0, "noise_floor": 1e-6, "sample_s": 60}
    still = hubsec.Environment(case=case, dynamics=STILL, meters=meters)
    plant = ScheduledPlant(whole, still.meters, still.dynamics)
    run = operate(plant, make_dispatcher("exact", case, 0, whole, 4))
    assert run.planned.total_cost == pytest.approx(whole.total_cost, rel=2e-4)


@pytest.mark.parametrize(("hours", "expected"), [(None, range(26, 0, -1)), (2, [2] * 25 + [1])])
def test_an_own_dispatcher_plans_a_long_case_to_its_end_unless_told(short_data, hours, expected):
    case = hubsec.Case(
        time={"hours": 26},
        buses=[{"name": "a", "demand_mw": 5}],
        generators=[{"name": "g", "bus": "a", "capacity_mw": 9, "cost_per_mwh": 30}],
    )
    slow, seen = hubsec.Environment(case=case, meters={"sample_s": 600}), []
    result = hubsec.defend(
        slow, dispatcher=lambda n: seen.append(n.steps) or exact(n), look_ahead_h=hours
    )
    assert seen[-26:] == list(expected)
    assert result.look_ahead_h == hours


def test_fewer_gains_for_days_of_short_steps_barely_move_the_residuals(hub):
    plant = hub.replace(case=hub.case.replace(time={"hours": 48, "step_h": 0.25})).plant
    readings, found = plant.readings(0, 36_000, generator(0, "test")), []
    for hours in (24, 48):  # the same regimes, with exact gains and with fewer
        estimator = plant.estimator()
        clock = replace(plant.clock, steps=4 * hours)
        estimator = type(estimator)(estimator.channels, clock, plant.regimes, estimator._noise)
        found.append(estimator.filter(0, readings, estimator.start())[0])
    assert 0 < np.std(found[1] - found[0]) < 0.01


def test_a_bare_grid_is_defended_at_stated_prices(cli, tmp_path):
    hubsec.save_case(hubsec.load_case("ieee14").replace(carriers={}), tmp_path / "grid.toml")
    (tmp_path / "bare.toml").write_text(
        'format_version = 1\ncase = "grid.toml"\ncalibration_days = 3\n'
    )
    finished = cli("defend", "bare.toml", "--json")
    found = finished.json
    prices = {"unserved_cost": 3000, "spill_cost": 20, "imbalance_cost": 10}
    assert found["default_prices"] == {"electricity": prices}
    assert "unserved_cost = 3000, spill_cost = 20, imbalance_cost = 10" in finished.err
    assert (found["attack"], found["falsified"]) == ("largest-demand", ["3.demand"])
    assert "planned every 5 minutes" in found["notes"][-1]
    # Four plans of five minutes each expect 47.1 MW too much, at an imbalance price of 10.
    assert found["cost"]["attacked"] - found["cost"]["normal"] > 0.9 * 47.1 / 3 * 10
    assert found["recovered_share"] > 0.95


def test_a_scenario_of_the_paper_is_moved_into_a_short_case(hub, hub_glr):
    result = hubsec.defend(hub.replace(case=hub.case.lasting(3)), "electric", hub_glr)
    assert (result.attack.onset_s, result.attack.duration_s) == (4500, 3600)
    assert result.cost["attacked"] > result.cost["defended"]


def test_none_clears_a_key_of_an_attack_but_not_of_a_named_one(hub, hub_glr):
    short = hub.replace(case=hub.case.lasting(3))
    brief = hubsec.Attack(kind="bias", onset_s=3600, duration_s=60, sign=1)
    endless = hubsec.defend(short, brief, hub_glr, duration_s=None)
    assert (endless.attack.duration_s, endless.attack.sign) == (None, 1)
    assert endless.attacked.attacked.sum() == 2 * 3600
    assert hubsec.defend(short, "bias", hub_glr, duration_s=None).attack.duration_s == 3600


def test_default_prices_keep_given_ones_and_never_make_shedding_pay():
    dear = hubsec.Case(
        time={"hours": 1},
        carriers={"electricity": {"imbalance_cost": 0}},
        buses=[{"name": "a", "demand_mw": 5}],
        generators=[{"name": "g", "bus": "a", "capacity_mw": 9, "cost_per_mwh": 30_000}],
    )
    prices = defaults.missing_prices(dear)
    assert prices == {"electricity": {"unserved_cost": 300_000, "spill_cost": 2000}}
    assert hubsec.solve_dispatch(defaults.with_prices(dear, prices)).total_cost == 150_000
    assert defaults.missing_prices(hubsec.load_case("single-hub")) == {}


def test_a_bare_grid_is_planned_step_by_step_at_the_same_cost():
    case = hubsec.load_case("ieee14").lasting(26)
    grid = hubsec.Environment(case=case, meters={"sample_s": 120.0}, calibration_days=4.0)
    detector = hubsec.train(environment=grid)
    quick, ahead = (
        hubsec.defend(grid, detector=detector, look_ahead_h=hours) for hours in (None, 3)
    )
    assert quick.look_ahead_h == 1
    assert quick.cost == pytest.approx(ahead.cost, rel=1e-4)
