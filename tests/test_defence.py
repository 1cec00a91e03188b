import numpy as np
import pytest

import hubsec
from hubsec.attacks.scenarios import named_attack
from hubsec.defence.dispatchers import exact
from hubsec.defence.loop import operate
from hubsec.dispatch.flows import totals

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
    with pytest.raises(hubsec.InputError, match="settlement needs unserved_cost"):
        hubsec.defend(hubsec.load_case("single-hub").replace(carriers={}))


def test_the_first_suspect_is_the_falsified_meter(island, island_glr):
    attacks = [
        hubsec.Attack(kind="bias", strength=strength, count=1) for strength in ("medium", "strong")
    ]
    results = hubsec.evaluate(island, [island_glr], attacks, trials=100, clean_days=0.01).results
    assert (results["located"] >= 0.95).all()
