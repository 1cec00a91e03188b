import copy

import numpy as np
import pandas as pd
import pytest

import hubsec
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.detectors.alarms import Alarms
from hubsec.detectors.detector import fit_together
from hubsec.errors import InputError
from hubsec.simulation.active.candidates import Candidate
from hubsec.simulation.active.choice import choose
from hubsec.simulation.active.plant import ProbedRun
from hubsec.studies.demo import FIELD
from hubsec.support import generator

HOUR = 3600


def probed_hub(**active):
    """Few meters and a short history, with the errors of the field."""
    case = hubsec.load_case("single-hub")
    hubs = [hub.replace(chp=hub.chp.replace(ratio_range=0.05)) for hub in case.hubs]
    return hubsec.Environment(
        case=case.replace(hubs=hubs),
        meters={"sample_s": 2},
        trials={"follow_s": 600},
        differences=FIELD.replace(history_days=1, gaps=0.001, seed=0),
        false_alarms="4/day",
        active={"hold_s": 10} | active,
    )


@pytest.fixture(scope="module")
def active():
    return probed_hub()


@pytest.fixture(scope="module")
def detectors(active):
    made = [hubsec.make_detector(name) for name in ("glr", "chi2")]
    fit_together(made, active.training())
    return made


def true_outcomes(plant, first, count):
    """The flows without probes and with them, the commands, and the step."""
    piece, outcomes = next(plant.unprobed(first, count, generator(0, "test"))), []
    log = ProbedRun(plant, first).feed(piece, record=outcomes.append)[:, len(plant.meters) :]
    return piece.flows, np.vstack([each.flows for each in outcomes]), log, plant.step_at(first)


def test_moved_reactances_give_the_flows_of_dc_power_flow():
    case = hubsec.load_case("ieee14")
    case = case.replace(lines=[line.replace(reactance_range=0.2) for line in case.lines])
    active = {"watermark": 0, "moving_target": ["reactance"]}
    plant = hubsec.Environment(case=case, active=active).plant
    _, flows, log, _ = true_outcomes(plant, 600, 60)
    lines, network = plant.wiring.lines, case.network()
    incidence = np.zeros((len(network.lines), len(network.nodes)))
    for row, line in zip(incidence, network.lines, strict=True):
        row[[network.node_index[line.start], network.node_index[line.end]]] = 1, -1
    columns = [f"probe.reactance.{line.name}" for line in network.lines]
    moved = pd.DataFrame(log, columns=plant.probes.commands)[columns].to_numpy()
    assert 0.1 < np.abs(moved).max() <= 0.2
    for row, shares in zip(flows[:, lines], moved, strict=True):
        weighted = (
            incidence / (np.array([k.reactance for k in network.lines]) * (1 + shares))[:, None]
        )
        angles = np.linalg.lstsq(incidence.T @ weighted, incidence.T @ row, rcond=1e-12)[0]
        assert weighted @ angles == pytest.approx(row, abs=0.01)


@pytest.mark.parametrize("hour", [3, 8, 13, 18])
def test_probes_keep_the_balances_and_the_limits_of_the_island(root, hour):
    plant = hubsec.load_environment(root / "envs/smart-island-active.toml").plant
    before, after, log, step = true_outcomes(plant, hour * HOUR + 60, 600)
    wiring, day = plant.wiring, step.day
    assert (np.abs(after - before).max(axis=0) > 0.01).sum() > 40
    assert (after[:, wiring.demands] == before[:, wiring.demands]).all()
    # The CHPs' ratios leave a surplus at their own hubs alone, which they have converted.
    surplus = day.surplus(step.point, after) - day.surplus(step.point, before)
    converted = step.outcome(before, plant.levels_at(0), log).converted
    assert np.abs(surplus + converted).max() < 0.02
    # A unit or line that its plan keeps within a rating is not taken past it.
    ratings = np.full(wiring.size, np.inf)
    ratings[wiring.units] = [unit.capacity for unit in wiring.network.units]
    ratings[wiring.stores] = [store.discharge_limit for store in wiring.network.stores]
    ratings[wiring.lines] = [line.rating for line in wiring.network.lines]
    within = np.abs(before).max(axis=0) <= ratings
    assert (np.abs(after).max(axis=0) <= 1.002 * ratings)[within].all()
    one_way = [k for k in range(wiring.size)[wiring.units] if k not in wiring.links]
    assert after[:, one_way].min() > -1e-3


def test_the_plant_is_the_passive_one_but_for_its_probes(active):
    passive, count = active.replace(active=None).plant, 2000
    probed, plain = (
        each.readings(0, count, generator(0, "test")) for each in (active.plant, passive)
    )
    demands, log = (
        np.array(passive.meters.kinds) == "demand",
        active.plant.probes.split(probed[:, plain.shape[1] :]),
    )
    np.testing.assert_array_equal(probed[:, : plain.shape[1]][:, demands], plain[:, demands])
    np.testing.assert_allclose(probed[:30, : plain.shape[1]], plain[:30])  # set points still move
    secrets = np.sign(log.levers[30:1800:5, np.flatnonzero(log.levers[30:1800].all(axis=0))[-1]])
    assert abs(secrets.mean()) < 0.15
    assert abs((secrets[1:] * secrets[:-1]).mean()) < 0.15


@pytest.mark.parametrize("differences", [None, FIELD])
def test_a_mimic_reads_as_a_real_step_in_that_demand(monkeypatch, differences):
    plant = hubsec.Environment(case="single-hub", differences=differences).plant
    drift, first, onset = getattr(plant, "nominal", plant).disturbance, 9 * HOUR - 200, 50
    deviations = np.zeros((500, len(drift.own)))
    monkeypatch.setattr(drift, "sample", lambda *_: deviations)
    honest = plant.truth(first, 500, generator(0, "test"))
    attack = hubsec.Attack(kind="mimic", meters=["hub.water_demand"], sign=1, onset_s=onset)
    injection = Injection(
        attack, plant.meters, 1.0, generator(0, "test"), 0, Insight.of(plant, first)
    )
    false = np.vstack([injection.falsify(honest[k : k + 100], k) for k in range(0, 500, 100)])
    deviations[onset:, 2] = 0.1
    stepped = plant.truth(first, 500, generator(0, "test"))
    sigma = plant.meters.deviation(honest)
    assert (np.abs(stepped - honest) / sigma).max() > 9
    assert (np.abs(false - stepped) / sigma).max() < 0.5  # it also allows for the meters' gains
    assert plant.meters.names[np.flatnonzero(injection.falsified)[-1]] == "hub.water_tank.level"


def success(environment, detectors, attacks):
    result = hubsec.evaluate(
        environment, detectors, attacks, strengths=["strong"], trials=20, clean_days=0.5
    )
    assert result.results["time_in_alarm"].max() < 0.005
    return result.results.set_index(["detector", "attack"]), result


def test_probes_expose_a_mimic_and_a_replay_to_every_detector(active, detectors):
    passive, free = success(active.replace(active=None), ["glr"], ["mimic"])
    table, result = success(active, detectors, ["mimic", "replay", "mimic-informed"])
    assert passive["attack_success"].min() >= 0.7
    assert table.drop("mimic-informed", level=1)["attack_success"].max() <= 0.1
    delays = table.loc["chi2", "mean_delay_s"]
    assert delays["mimic-informed"] > 1.5 * delays["mimic"]
    assert free.summary()["added_cost_share"] == 0 != result.summary()["added_cost_share"]
    assert abs(result.added_cost_share) < 0.002


def test_a_watermark_alone_exposes_a_replay_but_no_mimic():
    table, _ = success(probed_hub(moving_target=[]), ["glr"], ["mimic", "replay"])
    assert table["attack_success"]["glr", "replay"] <= 0.05
    assert table["attack_success"]["glr", "mimic"] >= 0.6


def test_probes_that_wait_for_suspicion_still_catch_a_mimic(active, detectors):
    waiting = active.replace(active=active.active.replace(when="suspicion"))
    table, result = success(waiting, detectors[:1], ["mimic"])
    assert table["attack_success"].max() <= 0.15
    assert abs(result.added_cost_share) < 1e-4


def test_a_stored_model_names_the_mimicked_demand_in_a_file(active, detectors, tmp_path):
    settings = {"meters": ["hub.water_demand"], "onset_s": 34.25 * HOUR, "duration_s": 900}
    table = hubsec.simulate(active, "mimic", hours=1, start_h=34, **settings)
    table.save(tmp_path / "readings.csv")
    detectors[0].save(tmp_path / "model.hubsec")
    found = hubsec.detect(tmp_path / "model.hubsec", tmp_path / "readings.csv")
    whole, run = detectors[0].detect(table.stream), detectors[0].start()
    pieces = Alarms.join([run.feed(table.stream[k : k + 77]) for k in range(0, 1800, 77)])
    assert pieces.score == pytest.approx(whole.score, rel=1e-4)
    assert (found.alarm == whole.alarm).all()
    assert whole.alarm[table.labels > 0].mean() > 0.8
    assert not whole.alarm[-300:].any()  # the tank's level jumps back as the attack ends
    failed = found.incidents.query("kind == 'failed probe'")
    assert failed["suspects"].str.contains("hub.water_demand").any()
    with pytest.raises(InputError, match=r'no channel "probe\.'):
        detectors[0].detect(table.stream.select(detectors[0].model.channels))


def test_the_closed_loop_does_not_plan_on_a_mimicked_demand(active, detectors):
    attack = hubsec.Attack(
        kind="mimic", meters=["hub.heat_demand"], sign=1, onset_s=36_600, duration_s=28_800
    )
    result = hubsec.defend(active, attack, detectors[0])
    planned = {
        name: run.planned.network.demand[12:18, 1].mean() for name, run in result.runs.items()
    }
    assert planned["attacked"] == pytest.approx(1.1 * planned["normal"], rel=0.02)
    assert planned["defended"] == pytest.approx(planned["normal"], rel=0.05)
    assert result.delay_s < 300


def test_the_cheapest_probes_are_chosen_within_the_budget_and_the_room():
    def probe(lever, cost, mimic, use=0.0):
        shown, none = np.array(mimic, dtype=float), np.zeros(0)
        return Candidate(lever, none, none, cost, np.full((2, 1), use), 0 * shown, shown)

    offer = [probe(0, 9, [5, 0]), probe(1, 1, [5, 0]), probe(2, 3, [0, 5]), probe(3, 0, [5, 5], 2)]

    def chosen(budget, suspects=(True, True), room=1.0):
        found = choose(offer, np.arange(4), np.full((2, 1), room), budget, np.array(suspects))
        return [each.lever for each in found]

    assert chosen(100) == [1, 2]
    assert chosen(2) == [1]
    assert chosen(100, (False, True)) == [2]
    assert chosen(100, room=2.0) == [3]
    assert chosen(100, (False, False)) == []


def test_what_cannot_be_probed_is_refused(active, detectors, hub_glr, tmp_path):
    for keys, words in (
        ({"physics": "ac", "active": {}}, "needs a scheduled plant"),
        ({"active": {"watermark": 0, "moving_target": []}}, "nothing is left"),
        ({"active": {"hold_s": 4000}}, "must fit in a step"),
        ({"active": {"watermark": 0, "moving_target": ["ratio"]}}, "no device"),
    ):
        with pytest.raises(InputError, match=words):
            hubsec.Environment(case="single-hub", **keys).plant  # noqa: B018
    with pytest.raises(InputError, match="does not know these probes"):
        hubsec.evaluate(active, [hub_glr], ["bias"], trials=1)
    with pytest.raises(InputError, match="trained under an active defence"):
        hubsec.defend(active.replace(active=None), "heat", copy.copy(detectors[0]))
    with pytest.raises(InputError, match=r"leave out \[active\]"):
        hubsec.write_dataset(active, tmp_path / "set")
    with pytest.raises(InputError, match="needs a metered demand"):
        hubsec.simulate(active, "mimic", hours=0.1, meters=["hub.pump"])
