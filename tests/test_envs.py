import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as check_for_baselines3

import hubsec
from hubsec.agents import attackers
from hubsec.detectors.evidence import FEATURES
from hubsec.envs.observation import Quantiser

VARIANTS = [
    ("Detection", {}),
    ("Detection", {"observation": "continuous"}),
    ("Attacker", {}),
    ("Operator", {}),
]


@pytest.fixture
def make(hub, hub_glr):
    def build(name, **keywords):
        keywords |= {"detector": hub_glr} if name == "Attacker" else {}
        return gymnasium.make(f"hubsec/{name}-v0", environment=hub, **keywords)

    return build


def episode(env, policy, seed):
    observation, _ = env.reset(seed=seed)
    record = []
    while True:
        observation, reward, ended, truncated, info = env.step(policy(observation))
        record.append((np.asarray(observation).tolist(), reward))
        if ended or truncated:
            return record, info


@pytest.mark.parametrize(("name", "keywords"), VARIANTS)
def test_both_checkers_pass_and_a_seed_reproduces_a_run(make, name, keywords):
    env = make(name, **keywords)
    check_env(env.unwrapped)
    check_for_baselines3(env)
    action = 0 if name == "Detection" else np.full(env.action_space.shape, 0.05, np.float32)
    first, other, again = (episode(env, lambda _: action, seed)[0] for seed in (1, 2, 1))
    assert first == again != other


def test_the_default_environment_needs_no_arguments():
    assert gymnasium.make("hubsec/Detection-v0").observation_space == gymnasium.spaces.Discrete(256)


def test_a_false_stop_costs_one_and_each_late_step_b(make):
    env, seen = make("Detection", delay_cost=0.25), set()
    for seed in range(20):
        actions = iter([0] * 20 + [1])
        record, info = episode(env, lambda _, actions=actions: next(actions), seed)
        late = min(max(info["delay"], 0), 20)
        assert sum(reward for _, reward in record) == pytest.approx(
            -1 if info["false_alarm"] else -0.25 * late
        )
        seen.add(info["false_alarm"])
    assert seen == {True, False}


@pytest.mark.parametrize("observation", ["quantised", "continuous"])
def test_the_vectorised_form_steps_as_the_plain_one(hub, observation):
    keywords = {"environment": hub.training().draw_examples(20, "test"), "observation": observation}
    plain, vector = (
        gymnasium.make("hubsec/Detection-v0", **keywords),
        gymnasium.make_vec("hubsec/Detection-v0", 1, **keywords),
    )
    assert type(vector).__name__ == "DetectionVectorEnv"
    np.testing.assert_array_equal(plain.reset(seed=3)[0], vector.reset(seed=3)[0][0])
    for action in (np.random.default_rng(0).random(2000) < 0.01) * 1:
        seen, *rest, _ = plain.step(action)
        many, *others, info = vector.step([action])
        assert rest == [each[0] for each in others]
        if rest[1] or rest[2]:
            np.testing.assert_array_equal(seen, info["final_obs"][0])
            seen = plain.reset()[0]
        np.testing.assert_array_equal(seen, many[0])


@given(
    values=st.lists(st.floats(0, 6), min_size=2, max_size=12),
    window=st.integers(1, 5),
    cut=st.integers(1, 11),
)
def test_the_quantiser_numbers_the_last_levels(values, window, cut):
    quantiser, features = (
        Quantiser(window=window),
        np.tile(np.array(values)[:, None], len(FEATURES)),
    )
    digits = "".join(str(sum(value > level for level in quantiser.levels)) for value in values)
    expected = [int(digits[: k + 1][-window:], 4) for k in range(len(values))]
    assert quantiser.encode(features).tolist() == expected
    cut = min(cut, len(values) - 1)
    assert quantiser.encode(features[cut:], expected[cut - 1]).tolist() == expected[cut:]


def test_the_attacker_earns_only_what_stays_unseen(make):
    env = make("Attacker")
    results = {
        share: episode(env, lambda _, s=share: np.full(3, s, np.float32), 0)
        for share in (0.0, 0.1, 1.0)
    }
    assert [info["caught"] for _, info in results.values()] == [False, False, True]
    assert [record[-1][1] != 0 for record, _ in results.values()] == [False, True, False]


def test_learning_and_search_beat_random_attacks(make):
    env = make("Attacker").unwrapped
    with warnings.catch_warnings(action="ignore"):
        learned = attackers.learn_attacker(env, 5000)
    rivals = attackers.random_attacker(0), learned, attackers.optimise_attacker(env, 12, 10)
    random, *better = (attackers.play(env, each, 60, 0, 12)["damage"].mean() for each in rivals)
    assert min(better) > random


def test_the_operators_baselines_rank_as_they_should(make, hub):
    env = make("Operator", attack=None)
    policies = env.unwrapped.optimal_action, env.unwrapped.rule_action
    runs = [episode(env, lambda _, policy=policy: policy(), 0) for policy in policies]
    optimal, rule = (info["cost"] for _, info in runs)
    assert -sum(reward for _, reward in runs[0][0]) == pytest.approx(optimal)
    assert optimal < rule
    assert optimal == pytest.approx(hub.plant.schedule.total_cost, rel=0.05)
    attacked = make("Operator", attack_chance=1.0)
    assert episode(attacked, lambda _: attacked.unwrapped.optimal_action(), 0)[1]["cost"] > optimal


def test_an_environment_file_says_what_is_wrong(tmp_path):
    (path := tmp_path / "env.toml").write_text(
        'format_version = 1\ncase = "single-hub"\n[[attacks]]\nkind = "bais"'
    )
    with pytest.raises(
        hubsec.InputError, match=r"env\.toml: attacks entry 1: kind is 'bais', but must be 'bias'"
    ):
        hubsec.load_environment(path)
