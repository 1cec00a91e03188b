import copy
import pickle
import warnings

import gymnasium
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers import vector as wrappers
from hypothesis import given
from hypothesis import strategies as st
from stable_baselines3.common.env_checker import check_env as check_for_baselines3
from stable_baselines3.common.env_util import make_vec_env

import hubsec
from hubsec.agents import attackers
from hubsec.detectors.evidence import FEATURES
from hubsec.envs.observation import Quantiser

# Gymnasium says so of any id that has a later version.
pytestmark = pytest.mark.filterwarnings("ignore:.*Detection-v0 is out of date")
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


DETECTION = pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("hubsec/Detection-v0", {}),
        ("hubsec/Detection-v0", {"observation": "continuous"}),
        ("hubsec/Detection-v1", {"jitter": 0.05}),
    ],
)


@pytest.fixture(scope="module")
def training(hub):
    return hub.training()


def test_the_second_version_passes_both_checkers(training):
    env = gymnasium.make("hubsec/Detection-v1", environment=training, render_mode=None)
    check_env(env.unwrapped)
    check_for_baselines3(env)


@DETECTION
@pytest.mark.parametrize("mode", AutoresetMode)
def test_the_vectorised_form_steps_as_gymnasiums_own(training, name, keywords, mode):
    keywords = keywords | {"environment": training, "horizon": 12}
    ours = gymnasium.make_vec(name, 3, autoreset_mode=mode, **keywords)
    theirs = gymnasium.make_vec(name, 3, "sync", {"autoreset_mode": mode}, **keywords)
    assert type(ours).__name__.startswith("DetectionVectorEnv")

    def agree(call):
        (*found, info), (*expected, its_info) = call(ours), call(theirs)
        for k in np.flatnonzero(its_info.get("_final_obs", [])):
            np.testing.assert_array_equal(info["final_obs"][k], its_info["final_obs"][k])
        blank = {"final_obs": None} if "final_obs" in its_info else {}
        np.testing.assert_equal([found, info | blank], [expected, its_info | blank])
        return found

    rng, endings = np.random.default_rng(0), np.zeros(2)
    for seed in (3, [5, None, 1]):
        agree(lambda env, seed=seed: env.reset(seed=seed))
        for actions in (rng.random((40, 3)) < 0.08) * 1:
            _, _, stopped, truncated = agree(lambda env, actions=actions: env.step(actions))
            endings += stopped.sum(), truncated.sum()
            mask = (stopped | truncated) if mode is AutoresetMode.DISABLED else rng.random(3) < 0.03
            if mask.any():
                agree(lambda env, mask=mask: env.reset(options={"reset_mask": mask}))
    assert endings.all()


def test_the_vectorised_form_refuses_misuse(training):
    envs = gymnasium.make_vec(
        "hubsec/Detection-v0", 2, environment=training, autoreset_mode="Disabled"
    )
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step([0, 0])
    for wrong in ({"seed": [1]}, {"seed": -1}, {"options": {"reset_mask": np.array([1, 0])}}):
        with pytest.raises(hubsec.InputError, match="must"):
            envs.reset(**wrong)
    envs.reset()
    for actions, words in (([7, 0], "7.*must be 0"), ([0], "shape")):
        with pytest.raises(hubsec.InputError, match=words):
            envs.step(actions)
    envs.step([1, 0])
    with pytest.raises(gymnasium.error.ResetNeeded):
        envs.step([0, 0])


@pytest.mark.parametrize(
    ("name", "keywords"),
    [
        ("hubsec/Detection-v0", {"observation": "continuous", "autoreset_mode": "NextStep"}),
        ("hubsec/Detection-v1", {}),
    ],
)
def test_the_standard_wrappers_work(training, name, keywords):
    envs = gymnasium.make_vec(name, 2, environment=training, horizon=8, **keywords)
    envs = wrappers.NormalizeObservation(wrappers.RecordEpisodeStatistics(envs))
    envs = wrappers.DictInfoToList(wrappers.NormalizeReward(envs))
    envs.reset(seed=0)
    ends = [info for _ in range(30) for info in envs.step(np.array([0, 0]))[4] if info]
    assert ends
    for info in ends:
        late = min(info["delay"] + 1, info["episode"]["l"])
        assert info["episode"]["r"] == pytest.approx(-(0.2 if keywords else 0.02) * max(late, 0))


@DETECTION
def test_a_copy_goes_on_as_the_original(training, name, keywords):
    keywords = keywords | {"environment": training, "horizon": 8}
    for env, action in (
        (gymnasium.make(name, **keywords), 0),
        (gymnasium.make_vec(name, 2, **keywords), np.array([0, 1])),
    ):
        env.reset(seed=0)
        runs = [
            (each.step(action), each.reset())
            for each in (copy.deepcopy(env), pickle.loads(pickle.dumps(env)), env)
        ]
        np.testing.assert_equal(runs[0], runs[2])
        np.testing.assert_equal(runs[1], runs[2])


def test_an_episode_can_be_drawn(training):
    keywords = {"environment": training, "render_mode": "rgb_array"}
    for envs in (
        make_vec_env("hubsec/Detection-v1", 2, env_kwargs={"environment": training}),
        hubsec.DetectionVecEnv(2, **keywords),
    ):
        envs.reset()
        assert [each.shape for each in envs.get_images()] == [(192, 512, 3)] * 2
        assert envs.step(np.array([1, 0]))[3][0].keys() >= {"delay", "false_alarm"}
    with pytest.raises(hubsec.InputError, match='render_mode "braille"'):
        hubsec.DetectionVecEnv(2, environment=training, render_mode="braille")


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
