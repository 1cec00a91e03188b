"""The observations, the rules that read them, and users' own Stable-Baselines3 models."""

import pickle
import threading
import zipfile

import gymnasium
import numpy as np
import pytest
import torch
from gymnasium.wrappers import TransformObservation
from stable_baselines3 import A2C, DQN, PPO
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.common.vec_env import VecFrameStack, VecNormalize
from threadpoolctl import threadpool_info, threadpool_limits

import hubsec
from hubsec.agents import torch_modules
from hubsec.agents.deep import contained
from hubsec.agents.sarsa import pattern_margins, stopping_patterns
from hubsec.detectors import evidence
from hubsec.detectors.close_calls import CloseCalls
from hubsec.detectors.detector import fit_together
from hubsec.detectors.evidence import FEATURES
from hubsec.detectors.findings import Findings
from hubsec.detectors.leaders import INPUTS, Leaders
from hubsec.detectors.residuals import Observer
from hubsec.optimize.parallel import Workers

pytestmark = [
    pytest.mark.usefixtures("short_data"),
    pytest.mark.filterwarnings("ignore:.*Detection-v0 is out of date"),
]
WINDOWS = np.array([1, 2, 4, 6, 8, 11, 16, 32, 64, 128, 256])
QUANTISER = {"feature": "shift-2", "levels": [2.0, 3.0, 4.0]}  # as many states as the default


@pytest.fixture(scope="module")
def quick():
    return hubsec.Environment(case="single-hub", calibration_days=0.1, false_alarms="2/hour")


@pytest.fixture(scope="module")
def training(quick):
    found = quick.training()
    found.examples = found.draw_examples(200, "examples")
    leaders = Leaders.of(found.model)
    run = Observer(found.model).observe(hubsec.simulate(quick, hours=12, seed=9).stream)
    found.close_calls = CloseCalls.of(leaders.inputs(run, leaders.start()))
    found.hard_examples = found.draw_hard_examples(300, "hard examples")
    return found


@pytest.fixture(scope="module")
def stream(quick):
    return hubsec.simulate(quick, "bursts", hours=0.05).stream


def vec_env(training, observation, **keywords):
    bank = training.hard_examples if observation == "meters" else training.examples
    return hubsec.DetectionVecEnv(4, environment=bank, observation=observation, **keywords)


def weighed(residuals):
    norms = evidence.Norms.gaussian(residuals.shape[1])
    return evidence.gather(Findings(residuals), norms, evidence.start(norms))


def inputs_of(residuals, meters):
    leaders = Leaders(np.sqrt(WINDOWS)[:, None] * np.ones(residuals.shape[1]), meters)
    return leaders.inputs(weighed(residuals), leaders.start())


def test_the_leaders_match_their_definition():
    residuals = np.random.default_rng(0).normal(size=(300, 15))  # three blocks of five meters
    shifts = np.array([residuals[-w:].sum(axis=0) / w**0.5 for w in WINDOWS]).T
    signed = [row * np.sign(max(row, key=abs)) for row in shifts]
    others = [max(signed[5 + meter], signed[10 + meter], key=max) for meter in range(5)]
    squares = (np.minimum(residuals[:, :5] ** 2, 6.25) - 0.978) / 1.28
    scatter = np.array([squares[-w:].sum(axis=0) / np.hypot(w**0.5, w / 20) for w in WINDOWS[5:]]).T
    expected = [sorted(kind, key=max, reverse=True)[:3] for kind in (signed[:5], others, scatter)]
    np.testing.assert_allclose(
        inputs_of(residuals, 5)[-1, :-5],
        [x for kind in expected for row in kind for x in row],
        atol=1e-5,
    )


def test_the_leaders_ignore_order_and_sign_and_forget_an_attack_that_has_ended():
    rng = np.random.default_rng(1)
    residuals = rng.normal(size=(400, 12))
    residuals[100:200, 8] += 6
    found, order = inputs_of(residuals, 6), rng.permutation(6)
    mirrored = residuals[:, [*order, *order + 6]] * np.tile(rng.choice([-1, 1], 6), 2)
    np.testing.assert_allclose(inputs_of(mirrored, 6), found, atol=1e-5)
    column = INPUTS.index("other1-256")
    assert found[199, column] == 12
    assert found[210:, column].max() < 4


@pytest.mark.parametrize("observation", ["quantised", "continuous", "meters"])
def test_observe_gives_what_the_environment_shows(training, stream, observation, monkeypatch):
    monkeypatch.setattr(training, "_attacked", lambda *_: stream)
    v0 = ("hubsec/Detection-v0", {"observation": observation, "quantiser": QUANTISER})
    name, keywords = ("hubsec/Detection-v1", {}) if observation == "meters" else v0
    env = gymnasium.make(name, environment=training, horizon=len(stream) - 64, **keywords).unwrapped
    env.reset(seed=0)
    shown = []
    while not (step := env.step(0))[3]:
        shown.append(step[0])
    given = {"model": training.model, "quantiser": QUANTISER}
    whole = hubsec.observe(stream.to_frame(), observation, **given)
    np.testing.assert_allclose(whole[-len(shown) - 1 : -1], shown, atol=1e-6)
    memory = {}
    pieces = [
        hubsec.observe(x, observation, memory=memory, **given) for x in (stream[:83], stream[83:])
    ]
    np.testing.assert_allclose(np.concatenate(pieces), whole, atol=1e-6)


def test_observations_refuse_bad_input(training, stream):
    with pytest.raises(hubsec.InputError, match="need model="):
        hubsec.observe(stream)
    with pytest.raises(hubsec.InputError, match="another residual model"):
        hubsec.observe(weighed(np.zeros((5, 3))), "meters", model=training.model)
    with pytest.raises(hubsec.InputError, match='quantiser: unknown key "widow"'):
        gymnasium.make("hubsec/Detection-v0", environment=training, quantiser={"widow": 2})
    with pytest.raises(hubsec.InputError, match="hard_examples"):
        gymnasium.make("hubsec/Detection-v1", environment=training.examples)


def test_the_untrained_rules_match_their_definitions(training, stream):
    names = ("chi2", "windowed-chi2", "maximum")
    rules = [
        *map(hubsec.make_detector, names),
        hubsec.make_detector("maximum", observation="continuous"),
    ]
    fit_together(rules, training)
    single, windowed, of_meters, of_features = (rule.score(stream) for rule in rules)
    np.testing.assert_allclose(windowed, np.convolve(single, np.ones(32))[: len(single)])
    seen = 4 * hubsec.observe(stream, "meters", model=training.model)
    np.testing.assert_allclose(of_meters, (seen / training.close_calls.levels).max(axis=1), 1e-6)
    seen = 4 * hubsec.observe(stream, model=training.model)
    np.testing.assert_allclose(of_features, seen.max(axis=1), 1e-6)


def test_levels_put_long_and_short_tails_on_one_scale():
    rows = np.random.default_rng(0).normal(size=(200_000, 2)) * [1, 3]
    calls = CloseCalls.of(rows)
    assert calls.levels == pytest.approx([4.01, 12.04], rel=0.06)  # the normal law's, at 6 rows
    assert (calls.clean / calls.levels).max(axis=(1, 2)).min() >= calls.floor > 0.5
    assert calls.clean.max() == rows.max()


def test_a_row_has_no_part_in_the_levels_that_it_is_calibrated_by():
    rows = np.random.default_rng(0).normal(size=(40_000, 2))
    rows[100:120] = 9.0  # a bad stretch in the first quarter
    levels = CloseCalls.of(rows).held_out_levels(np.array([-1, 100, 10_000]))
    assert levels[[0, 2]] == pytest.approx(9.0)
    np.testing.assert_array_equal(levels[1], CloseCalls.of(rows[10_000:]).levels)


@pytest.mark.parametrize("name", ["dqn", "ppo"])
def test_an_agent_learns_in_the_second_version(name, training, quick, stream, root, tmp_path):
    agent = hubsec.make_detector(root / f"models/{name}.toml", steps=40_000).fit(training)
    table = hubsec.evaluate(quick, [agent, "chi2"], ["bias"], trials=10, clean_days=0.01).results
    delay = table.pivot_table("mean_delay_s", "detector", "strength")
    assert delay["strong"][name] <= 1
    assert delay["weak"][name] < delay["weak"]["chi2"]
    bank, levels = training.hard_examples, training.close_calls.levels
    scores = agent._score_shares(bank.features[:, 0] / levels)
    assert len(np.unique((scores / (bank.features[:, 0] / levels).max(axis=1)).round(3))) > 10
    agent.save(tmp_path / "m.hubsec")
    loaded = hubsec.load_detector(tmp_path / "m.hubsec")
    one_by_one = [loaded.update(*row).score for row in stream.to_frame().iterrows()]
    np.testing.assert_allclose(one_by_one, agent.score(stream), rtol=1e-6)


def test_a_margin_is_positive_where_the_table_would_stop_on_no_more_evidence():
    rng, quantiser = np.random.default_rng(0), hubsec.Quantiser(window=3)
    stops = [int(digits, 4) for digits in ("003", "022", "121", "133")]
    table = np.tile([0.0, 1.0], (quantiser.states, 1))
    table[stops] = [1.0, 0.0]
    feature = rng.uniform(0, 5, 500)
    margins = pattern_margins(stopping_patterns(table, quantiser), feature)

    def would_stop(values):
        states = quantiser.encode(np.tile(values[:, None], len(FEATURES)))
        digits = [np.base_repr(state, 4).zfill(3) for state in (*stops, *states)]
        return [any(all(map(str.__le__, s, d)) for s in digits[:4]) for d in digits[4:]]

    for fall in (-1.0, 0.0, 0.2):
        assert (margins > fall).tolist() == would_stop(feature - fall)


def test_tuning_the_rate_alone_leaves_the_rest(training, monkeypatch):
    monkeypatch.setattr("hubsec.agents.tuning._VALIDATION_DAYS", 0.1)
    monkeypatch.setattr("hubsec.agents.tuning._VALIDATION_EPISODES", 50)
    rate, every = (
        hubsec.make_detector("ips-sarsa", search=search, episodes=5000)
        .fit(training)
        .learned["tuning"]
        for search in ("rate", "ips")
    )
    assert (rate["evaluations"], rate["quantiser"]) == (4, hubsec.Quantiser().model_dump())
    assert every["delay"] < rate["delay"]


@pytest.mark.parametrize("observation", ["quantised", "continuous", "meters"])
@pytest.mark.parametrize("kind", [A2C, PPO, DQN])
def test_a_users_agent_keeps_its_choices(
    kind, observation, training, stream, tmp_path, monkeypatch
):
    env = vec_env(
        training, observation, **({} if observation == "meters" else {"quantiser": QUANTISER})
    )
    short = {"n_steps": 16, "n_epochs": 1} if kind is PPO else {}
    kind("MlpPolicy", env, seed=1, **short).learn(64).save(tmp_path / "agent.zip")
    agent = kind.load(tmp_path / "agent.zip")
    hubsec.make_detector(agent, score="preference").fit(training).save(tmp_path / "m.hubsec")
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    assert zipfile.ZipFile(tmp_path / "m.hubsec").namelist() == [
        "manifest.json",
        "arrays.safetensors",
    ]
    detector = hubsec.load_detector(tmp_path / "m.hubsec").fit(training)
    seen = hubsec.observe(stream, observation, model=training.model, quantiser=QUANTISER)
    assert detector.label == kind.__name__
    np.testing.assert_allclose(detector.score(stream), preference(agent, seen), atol=1e-5)


def preference(agent, seen):
    with torch.no_grad():
        if isinstance(agent, DQN):
            return np.diff(agent.q_net(torch.as_tensor(seen)))[:, 0]
        odds = agent.policy.get_distribution(torch.as_tensor(seen)).distribution.probs.numpy()
    return np.log(odds[:, 1] / odds[:, 0])


@pytest.mark.parametrize("name", sorted(torch_modules._MODULES.keys() - {"Linear"}))
def test_each_activation_is_torchs(name):
    module = getattr(torch.nn, name)(**({"dim": 1} if name == "Softmax" else {})).double().eval()
    rows = np.linspace(-30, 30, 600).reshape(-1, 3)
    found = torch_modules.run(torch_modules.describe([module]), rows)
    np.testing.assert_allclose(found, module(torch.tensor(rows)).detach(), atol=1e-7)


@pytest.mark.parametrize("observation", ["continuous", "meters"])
@pytest.mark.parametrize("kind", [A2C, DQN])
def test_normalisation_is_repeated_or_asked_for(kind, observation, training, stream, tmp_path):
    env = VecNormalize(vec_env(training, observation), clip_obs=3.0)
    agent = kind("MlpPolicy", env, seed=0).learn(100)
    seen = env.normalize_obs(hubsec.observe(stream, observation, model=training.model))
    found = hubsec.make_detector(agent, score="preference").fit(training).score(stream)
    np.testing.assert_allclose(found, preference(agent, seen), atol=1e-5)
    agent.save(tmp_path / "agent.zip")
    with pytest.raises(hubsec.InputError, match="behind VecNormalize"):
        hubsec.make_detector(kind.load(tmp_path / "agent.zip"))
    for load in (hubsec.make_detector, hubsec.load_detector):
        with pytest.raises(hubsec.InputError, match=r"agent\.zip: .* holds pickles"):
            load(tmp_path / "agent.zip")


def test_an_agent_that_cannot_be_repeated_is_refused(training):
    class Doubling(FlattenExtractor):
        def forward(self, observations):
            return 2 * observations

    class ReLU(torch.nn.ReLU):
        def forward(self, values):
            return 100 * values

    def refused(env, words, policy=None, **settings):
        with pytest.raises(hubsec.InputError, match=words):
            hubsec.make_detector(A2C("MlpPolicy", env, policy_kwargs=policy), **settings)

    env, states = vec_env(training, "continuous"), vec_env(training, "quantised")
    plain = gymnasium.make("hubsec/Detection-v1", environment=training)
    refused(env, "extractor of its own, Doubling", {"features_extractor_class": Doubling})
    refused(env, "something other than its layers", {"activation_fn": ReLU})
    refused(VecFrameStack(env, 2), "no detection environment gives")
    refused(TransformObservation(plain, np.abs, None), "behind TransformObservation")
    refused(gymnasium.make("CartPole-v1"), "no detection environment gives")
    refused(states, "another quantiser", quantiser=QUANTISER)
    states.observation_space = gymnasium.spaces.Discrete(256)
    refused(states, "does not say how it was quantised")


def test_threads_do_not_draw_from_each_others_global_generators():
    inside, tried, drawn = threading.Event(), threading.Event(), {}

    def draw(seed):
        with contained():
            torch.manual_seed(seed)
            inside.set()
            tried.wait(0.3)  # the other thread now seeds the generator, if it can get in
            drawn[seed] = torch.rand(1).item()

    (first := threading.Thread(target=draw, args=(0,))).start()
    inside.wait()
    with contained():
        torch.manual_seed(1)
        tried.set()
        first.join()
    assert drawn[0] == torch.rand(1, generator=torch.Generator().manual_seed(0)).item()


def test_a_task_that_ends_leaves_another_on_one_thread():
    begun, go_on = threading.Event(), threading.Event()

    def blas_threads():
        return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}

    def short(_):
        begun.set()
        go_on.wait()

    def long(_):
        go_on.set()
        first.join()
        return blas_threads()

    with threadpool_limits(2):
        before = blas_threads()
        (first := threading.Thread(target=Workers(1).map, args=(short, [0], ""))).start()
        begun.wait()
        assert Workers(1).map(long, [0], "") == [{1}]
        assert blas_threads() == before
