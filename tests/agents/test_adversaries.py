import copy
import pickle
import warnings
from dataclasses import replace

import gymnasium
import numpy as np
import pytest
from gymnasium import wrappers
from gymnasium.utils.env_checker import check_env
from stable_baselines3.common.env_checker import check_env as check_for_baselines3

import hubsec
from hubsec.agents import attackers
from hubsec.agents.strikes import Strike
from hubsec.detectors.training import WARM_UP
from hubsec.envs.attacker import MOVES
from hubsec.evaluation.operators import load_operator
from hubsec.evaluation.rounds import retrained
from hubsec.formats.archive import read_archive, write_archive
from hubsec.optimize import highs

DIFFERENCES = {
    "history_days": 1,
    "efficiency": 0.05,
    "gain": 0.01,
    "gaps": 0.02,
    "daily_demand": 0.08,
}
BOTH = pytest.mark.parametrize("name", ["Attacker", "Operator"])
PLANTS = pytest.mark.parametrize("imperfect", [False, True], ids=["ideal", "imperfect"])


@pytest.fixture(scope="module")
def field():
    return hubsec.Environment(
        case="single-hub", meters={"sample_s": 5}, false_alarms="4/day", differences=DIFFERENCES
    )


@pytest.fixture(scope="module")
def field_glr(field):
    return hubsec.make_detector("glr").fit(field)


@pytest.fixture(scope="module")
def operator(hub):
    return hubsec.train_operator(hub, episodes=2)


@pytest.fixture
def make(hub, hub_glr, field, field_glr):
    def build(name, imperfect=False, maker=gymnasium.make, **keywords):
        given = {"environment": field if imperfect else hub}
        given |= {"detector": field_glr if imperfect else hub_glr} if name == "Attacker" else {}
        return maker(f"hubsec/{name}-v0", **given | keywords)

    return build


def finish(env, action):
    record, info = [], {}
    while not info:
        observation, reward, _, _, info = env.step(action)
        record.append((observation.tolist(), reward, info))
    return record


@BOTH
def test_the_libraries_accept_an_imperfect_plant(make, name):
    env = make(name, imperfect=True, render_mode=None).unwrapped
    check_env(env, skip_render_check=True)
    check_for_baselines3(env)


@BOTH
def test_bad_actions_and_keywords_are_refused_and_change_nothing(make, name):
    env, twin, quiet = make(name).unwrapped, make(name).unwrapped, np.full(3, 0.05)
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(quiet)
    for each in env, twin:
        each.reset(seed=0)
    for action, words in [
        (0.0, r"shape \(\), but must have \(3,\)"),
        (np.zeros((1, 3)), "shape"),
        ([0.0, np.nan, 0.0], "must be finite"),
        ("up", "must hold numbers"),
    ]:
        with pytest.raises(hubsec.InputError, match=words):
            env.step(action)
    assert env.step(quiet)[0].tolist() == twin.step(quiet)[0].tolist()
    with pytest.raises(hubsec.InputError, match="day is 'monday'"):
        env.reset(options={"day": "monday"})
    for keywords, words in [
        ({"render_mode": "human"}, "render_mode"),
        ({"days": 0}, "days is 0"),
        ({"environment": hubsec.load_environment("ieee14", physics="ac")}, 'physics = "dc"'),
    ]:
        with pytest.raises(hubsec.InputError, match=words):
            type(env)(**keywords)


@BOTH
@PLANTS
def test_copies_go_on_as_the_original_does(make, name, imperfect):
    env, action = make(name, imperfect), np.full(3, 0.05, np.float32)
    env.reset(seed=1, options={"attacked": True})
    for _ in range(3 if name == "Attacker" else 16):  # the operator is then under attack
        env.step(action)
    runs = []
    for each in (env, copy.deepcopy(env), pickle.loads(pickle.dumps(env))):
        runs.append((finish(each, action), each.reset()[0].tolist(), each.step(action)[1]))
    assert runs[0] == runs[1] == runs[2]
    assert runs[0][0][-1][1] != 0


@BOTH
def test_vectors_and_wrappers_pass_the_episodes_on(make, name):
    action = np.full(3, 0.05, np.float32)
    alone = make(name)
    alone.reset(seed=4)
    rewards = [reward for _, reward, _ in finish(alone, action)]

    many = wrappers.vector.NormalizeObservation(make(name, maker=gymnasium.make_vec, num_envs=2))
    many.reset(seed=[3, 4])
    assert [many.step(np.array([action, action]))[1][1] for _ in rewards] == rewards

    wrapped = wrappers.RecordEpisodeStatistics(make(name))
    wrapped = wrappers.RescaleAction(wrapped, np.float32(0), np.float32(1))
    wrapped = wrappers.FrameStackObservation(wrappers.NormalizeReward(wrapped), 2)
    wrapped.reset(seed=4)
    last = finish(wrapped, (action + 1) / 2)[-1][2]
    assert last["episode"]["r"] == pytest.approx(sum(rewards), rel=1e-4)


@PLANTS
def test_the_attacker_meets_the_detector_as_it_runs_on_the_plants_readings(make, imperfect):
    env = make("Attacker", imperfect).unwrapped
    plant, drawn = env.days.environment.plant, []
    with pytest.MonkeyPatch.context() as patch:
        real = plant.readings
        patch.setattr(plant, "readings", lambda *a: drawn.append((a[0], real(*a))) or drawn[-1][1])
        env.reset(seed=0, options={"step": 0, "day": 0})
    ((first, values),) = drawn
    assert first >= plant.unseen
    moves, values = np.full((MOVES, 3), 0.5), values.copy()
    held = [plant.meters.names.index(name) for name in env.meters]
    values[WARM_UP:, held] += 0.5 * env.approach.full_bias
    scores = env.detector.detect(plant.stream(first, values)).score[WARM_UP:]
    assert env.approach.inject(moves) == pytest.approx(scores.max() - env.detector.threshold)


def test_a_detector_of_another_plant_is_noticed(make, field):
    with pytest.warns(hubsec.HubsecWarning, match=r"environment.drawn\(0\)"):
        make("Attacker", imperfect=True, environment=field.drawn(1))


def test_the_operator_plans_on_the_case_and_pays_for_the_true_plant(make, field):
    env = make("Operator", imperfect=True, attack=None).unwrapped
    env.reset(seed=0, options={"day": 3})
    nominal, true = field.case.network(), field.plant.wiring.network
    believed = [unit.ports for unit in env._ahead().units]
    assert believed == [unit.ports for unit in nominal.units]
    assert believed != [unit.ports for unit in true.units]
    assert [u.ports for u in env._plant.wiring.network.units] == [u.ports for u in true.units]
    # Its day is the one whose readings detectors see, and comes after their history.
    same = field.plant.day(env.days.first_sample(3) // field.plant.clock.period)
    assert np.array_equal(env._ahead().demand, same.schedule.network.demand)
    assert not set(env.days.training) & set(env.days.scoring)


def test_the_learner_comes_close_to_a_search_over_all_steps_and_meters(make):
    env = make("Attacker").unwrapped
    env.reset(seed=0)
    tried = []
    for step in range(24):
        env.reset(seed=0, options={"step": step})
        for bias in (*np.eye(3), *-np.eye(3)):
            moves = np.tile(0.15 * bias, (MOVES, 1))
            tried.append((env.damage(env.approach, moves), Strike(step, moves)))
    plain = max(tried, key=lambda pair: pair[0])[1]
    learned = attackers.learn_attacker(env, 6000)
    found, searched = (
        attackers.play(env, s, 30, 0, s.step)["damage"].mean() for s in (learned, plain)
    )
    assert found > 0.8 * searched > 0


class Recorder(hubsec.Detector):
    name = "recorder of attacks"
    learns_from_attacks = True

    def learn(self, training):
        self.learned = {"attacks": list(training.attacks), "stale": "examples" in vars(training)}

    def judge(self, evidence, memory):
        return evidence.squared


def test_retraining_mixes_the_strikes_in_and_leaves_the_rest_alone(make, field):
    training = field.training()
    training.examples = "drawn from the usual attacks"
    first = Recorder(false_alarms="5/day").fit(training)
    env = make("Attacker", imperfect=True, detector=first).unwrapped
    strikes = [Strike(7, np.tile([0.0, -0.5, 0.0], (MOVES, 1))), Strike(7, np.zeros((MOVES, 3)))]
    second = retrained(env, training, strikes)
    new = [a for a in second.learned["attacks"] if a not in training.attacks]
    assert 2 * len(new) == len(second.learned["attacks"])
    assert {(a.meters, a.sign, a.strength) for a in new} == {
        (("hub.heat_demand",), -1, size) for size in (1.5, 2.25, 3.0)
    }
    assert (second.learned["stale"], second.false_alarms_per_day) == (False, 5.0)
    assert first.learned["attacks"] == list(training.attacks)


@pytest.mark.parametrize("name", ["Attacker", "Operator"])
def test_stable_baselines_makes_them_by_id(name, hub, hub_glr):
    from stable_baselines3.common.env_util import make_vec_env

    keywords = {"environment": hub} | ({"detector": hub_glr} if name == "Attacker" else {})
    with warnings.catch_warnings(action="ignore"):  # it asks for pictures first
        envs = make_vec_env(f"hubsec/{name}-v0", 2, env_kwargs=keywords)
    assert envs.reset().shape == (2, *envs.observation_space.shape)


def test_rounds_report_a_fresh_attacker_and_the_ordinary_attacks(field, tmp_path):
    differences = "\n".join(f"{key} = {value}" for key, value in DIFFERENCES.items())
    (tmp_path / "env.toml").write_text(
        f'format_version = 1\ncase = "single-hub"\nfalse_alarms = "4/day"\n[meters]\nsample_s = 5\n[differences]\n{differences}'
    )
    (tmp_path / "study.toml").write_text(
        f'format_version = 1\nkind = "attackers"\nenvironment = "env.toml"\ndetectors = ["{Recorder.name}"]\n'
        "[contest]\ntraining_steps = 300\nsearch_iterations = 1\nepisodes = 3\nrounds = 1\ntrials = 2\nclean_days = 0.1"
    )
    tables = hubsec.run_study(tmp_path / "study.toml", tmp_path / "out", workers=1).tables
    rounds, damage = tables["rounds"], tables["damage"].set_index(["stage", "attacker"])
    assert rounds["round"].tolist() == [0, 1]
    fresh = damage["mean_damage"][[("trained", "learned"), ("round 1", "learned")]]
    assert rounds["mean_damage"].tolist() == fresh.tolist()
    assert fresh.iloc[0] != fresh.iloc[1]
    # This detector's rule never changes, so the same attacks must fare the same against it.
    assert damage.loc["trained"].equals(damage.loc["retrained"])
    assert rounds["ordinary_delay_s"].nunique() == 1
    with pytest.raises(hubsec.InputError, match='settings: unknown key "round"'):
        hubsec.contest(field, "glr", {"round": 1})


def test_the_trained_operator_beats_the_rule_after_it_is_stored(hub, operator, tmp_path):
    operator.save(path := tmp_path / "hub.operator")
    seen = np.random.default_rng(0).random((5, len(operator.observation_names)))
    assert np.array_equal(load_operator(path)(seen), operator(seen))
    table = hubsec.compare_operators(hub, path, episodes=1).set_index("operator")
    assert table.loc["trained", "attacked"].tolist() == [False, True]
    assert (table.loc["trained", ["saving", "saving_with_refill"]] > 0).all(axis=None)
    assert table.loc["optimiser", "cost"].iloc[0] == pytest.approx(
        hub.plant.schedule.total_cost, rel=0.05
    )


def test_an_operator_that_does_not_fit_is_refused(operator, tmp_path):
    with pytest.raises(hubsec.InputError, match="trained for other hubs"):
        hubsec.compare_operators("smart-island", operator)
    with pytest.raises(hubsec.InputError, match="finite numbers"):
        operator([0.0])
    with pytest.raises(hubsec.InputError, match="episodes is 0"):
        hubsec.train_operator("single-hub", episodes=0)
    operator.save(path := tmp_path / "hub.operator")
    with read_archive(path, "operator") as stored:
        write_archive(path, "operator", stored | {"layers": stored["layers"][:-1]})
    with pytest.raises(hubsec.InputError, match="is damaged"):
        load_operator(path)


def test_emptying_a_store_does_not_pay_once_it_is_refilled(make, hub):
    env = make("Operator", attack=None).unwrapped
    env.reset(seed=0)
    env.step(env.rule_action())
    ledger, plan = env._ledger, hub.plant.schedule
    assert ledger.total() == pytest.approx(ledger.bill()["cost"].sum())
    k, battery = next((k, s) for k, s in enumerate(plan.network.stores) if s.kind == "battery")
    entry, costs = ledger.entries[0], []
    for taken in (0.0, 1.0, -1.0):
        levels = plan.arrays.levels[:1].copy()
        levels[0, k] -= taken
        ledger.entries[0] = replace(entry, flows=replace(entry.flows, levels=levels))
        costs.append(ledger.total() + ledger.stock_margin())
    electric = [node.carrier == "electricity" for node in plan.network.nodes]
    refill = plan.marginal[:, electric].max() / battery.charge_efficiency
    assert [costs[1] - costs[0], costs[2] - costs[0]] == pytest.approx(
        [refill, 0], rel=1e-3, abs=1e-6
    )


def test_the_operators_study_pools_its_seeds(tmp_path):
    hubsec.export_case("single-hub", case := tmp_path / "case.toml")
    case.write_text(case.read_text().replace("step_h = 1", "step_h = 4"))
    (tmp_path / "study.toml").write_text(
        'format_version = 1\nkind = "operators"\nenvironment = "case.toml"\ntraining_episodes = 1\nepisodes = 1\nseeds = [0, 1]'
    )
    tables = hubsec.run_study(tmp_path / "study.toml", tmp_path / "out", workers=1).tables
    a, b = tables["costs_by_seed"].query("attacked and operator == 'trained'")["saving"]
    pooled = tables["costs"].query("attacked and operator == 'trained'").iloc[0]
    # With one degree of freedom, the tables give t = 12.706.
    assert pooled["saving_high"] == pytest.approx((a + b) / 2 + 12.706 * abs(a - b) / 2, rel=1e-4)


def test_trying_each_commitment_finds_what_branching_finds(island, monkeypatch):
    day = island.case.network()
    costs = []
    for most in (highs._FEW_CHOICES, 0):
        monkeypatch.setattr(highs, "_FEW_CHOICES", most)
        model, hour = hubsec.DispatchModel(day.window(3, 4)), day.window(3, 4)
        shares = np.linspace(0.02, 1.0, 8)
        costs.append([model.solve(hour.with_demand(hour.demand * s)).total_cost for s in shares])
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)
