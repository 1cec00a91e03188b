"""The one contract, over every detector and every residual model."""

import copy
import itertools
import json
import pickle
import warnings
import zipfile
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from plain_sarsa import learn_by_stepping
from samples import damaged, pump_station
from scipy import stats
from sklearn.covariance import EllipticEnvelope

import hubsec
from hubsec.agents.sarsa import SarsaSettings, learn_table
from hubsec.catalogue import BUILT_IN
from hubsec.detectors import evidence
from hubsec.detectors.alarms import runs_of
from hubsec.detectors.calibration import Calibration, count_alarms, default_budget, per_day
from hubsec.detectors.detector import fit_together
from hubsec.detectors.findings import Findings
from hubsec.detectors.training import HistoryTraining

QUICK = {
    "dqn": {"steps": 100_000},
    "ppo": {"steps": 100_000},
    "autoencoder": {"updates": 300},
    "neural": {"episodes": 60, "updates": 90},
    "ips-sarsa": {"episodes": 50_000},
}
NAMES = (*BUILT_IN, "Largest", "EllipticEnvelope")


class Largest(hubsec.Detector):
    def judge(self, evidence, memory):
        return np.abs(evidence.residuals).max(axis=1)


def fit_all(training):
    training.examples = training.draw_examples(500, "examples")
    detectors = [hubsec.make_detector(name, **QUICK.get(name, {})) for name in BUILT_IN]
    detectors += [Largest(), hubsec.make_detector(EllipticEnvelope(), rows=500)]
    with warnings.catch_warnings(action="ignore"):
        fit_together(detectors, training)
    return dict(zip(NAMES, detectors, strict=True))


@pytest.fixture(scope="module")
def simulated(hub):
    return fit_all(hub.training())


@pytest.fixture(scope="module")
def recorded():
    return fit_all(HistoryTraining(hubsec.Stream.from_frame(pump_station(4000))))


def imperfect(sample_s):
    differences = {
        "efficiency": 0.05,
        "gain": 0.01,
        "daily_demand": 0.1,
        "history_days": max(sample_s / 4, 3),
    }
    return hubsec.Environment(
        case="single-hub", meters={"sample_s": sample_s}, differences=differences
    )


@pytest.fixture(scope="module")
def fitted():
    return fit_all(imperfect(5).training())


@pytest.fixture(scope="module")
def fitted_slow():
    return fit_all(imperfect(60).training())


@pytest.fixture(scope="module", params=["simulated", "recorded", "fitted", "fitted_slow"])
def setting(request, hub):
    """The fitted detectors, and a stream with a strong attack in rows 200 to 259."""
    if request.param == "simulated":
        attack = {
            "onset_s": 3400 + 200,
            "duration_s": 60,
            "meters": ("hub.heat_demand",),
            "strength": 15,
        }
        stream = hubsec.simulate(hub, "bias", start_h=3400 / 3600, hours=0.1, **attack).stream
    elif request.param.startswith("fitted"):
        sample_s = 60 if request.param == "fitted_slow" else 5
        attack = {
            "onset_s": 400 * 3600 + 200 * sample_s,
            "duration_s": 60 * sample_s,
            "strength": 15,
        }
        stream = hubsec.simulate(
            imperfect(sample_s),
            "bias",
            start_h=400,
            hours=sample_s / 10,
            meters=("hub.heat_demand",),
            **attack,
        ).stream
    else:
        frame = pump_station(360, seed=1)
        frame.iloc[200:260, 3] += 1.5
        stream = hubsec.Stream.from_frame(frame)
    return request.getfixturevalue(request.param), stream


@pytest.mark.parametrize("name", NAMES)
def test_the_contract(name, setting, tmp_path):
    detector, stream = setting[0][name], setting[1]
    found = detector.detect(stream)
    assert found.alarm[200:215].any()
    expected = 200 * default_budget(stream.step_s) * stream.step_s / 86_400
    assert len(runs_of(found.alarm[:200])) <= stats.poisson.ppf(0.999, expected)
    assert found.alarm[:200].mean() < 0.1
    assert np.median(found.score[205:260]) > np.median(found.score[:200])
    assert found.alarm[330:].mean() < 0.2
    assert (
        stream.channels[1 if len(stream.channels) > 10 else 3]
        in found[200 + found.alarm[200:].argmax()].suspects
    )

    np.testing.assert_allclose(
        detector.score(stream[:230]), found.score[:230], rtol=1e-6, atol=1e-9
    )
    for _ in range(2):
        detector.reset()
        verdicts = [detector.update(*row) for row in stream[:270].to_frame().iterrows()]
    np.testing.assert_allclose(
        [each.score for each in verdicts], found.score[:270], rtol=1e-6, atol=1e-9
    )
    assert [each[1:] for each in verdicts] == [found[row][1:] for row in range(270)]

    detector.save(tmp_path / "m.hubsec")
    loaded = hubsec.load_detector(tmp_path / "m.hubsec")
    assert (type(loaded), loaded.threshold) == (type(detector), detector.threshold)
    np.testing.assert_array_equal(loaded.score(stream), found.score)


@pytest.mark.usefixtures("short_data")
def test_every_detector_can_be_calibrated_for_a_plant_with_other_meters(simulated):
    frame, training = (
        pump_station(260, seed=1),
        HistoryTraining(hubsec.Stream.from_frame(pump_station(2000))),
    )
    frame.iloc[200:, 3] += 1.5
    agent = hubsec.make_detector("dqn", observation="meters", steps=2000).fit(
        HistoryTraining(hubsec.Stream.from_frame(pump_station(400).iloc[:, :4]))
    )
    for detector in (*copy.deepcopy(list(simulated.values())), agent):
        alarm = detector.calibrate(training).detect(frame).alarm
        assert alarm[200:215].any() and alarm[:200].mean() < 0.1, detector.label


def test_loading_needs_no_pickle(simulated, tmp_path, monkeypatch):
    for name in ("load", "loads", "Unpickler"):
        monkeypatch.setattr(pickle, name, None)
    for detector in simulated.values():
        detector.save(tmp_path / "m.hubsec")
        assert zipfile.ZipFile(tmp_path / "m.hubsec").namelist() == [
            "manifest.json",
            "arrays.safetensors",
        ]
        assert hubsec.load_detector(tmp_path / "m.hubsec").label == detector.label


def test_one_fair_table(simulated, hub):
    results = hubsec.evaluate(hub, [*simulated.values()], ["bias"], trials=60, clean_days=4).results
    delay = results.pivot_table("mean_delay_s", "detector", "strength")
    assert (delay["strong"] <= 3).all()
    for agent in ("dqn", "ppo"):
        assert (delay.loc[agent, ["weak", "medium"]] < delay.loc["chi2", ["weak", "medium"]]).all()
    assert delay["medium"]["ips-sarsa"] <= delay["medium"]["sarsa"]
    assert (results["false_alarms_per_day_low"] <= 1.5).all()


def test_the_papers_two_attacks_are_caught_in_two_seconds_and_clear_between(island):
    detectors = [hubsec.make_detector(name) for name in ("chi2", "cusum", "glr", "sarsa")]
    fit_together(detectors, island.training())
    for seed, detector in itertools.product(range(5), detectors):
        stream = hubsec.simulate(
            island, "bursts", hours=0.06, seed=seed, meters=("hub*.heat_demand",)
        ).stream
        alarm = detector.detect(stream).alarm
        stretches = alarm[:80], alarm[80:83], alarm[115:125], alarm[125:128], alarm[165:]
        assert [each.any() for each in stretches] == [False, True, False, True, False], (
            detector.name
        )


def test_compiled_sarsa_learns_the_same_table_as_stepping_the_environment(hub):
    examples, settings = hub.training().draw_examples(50, "test"), SarsaSettings(episodes=3000)
    table = learn_table(examples, settings, 7)
    np.testing.assert_allclose(table, learn_by_stepping(examples, settings, 7), atol=1e-12)
    assert table[0, 0] < table[0, 1]  # all quiet: continue
    assert table[255, 1] < table[255, 0]  # all loud: stop


@pytest.mark.parametrize("name", ["sarsa", "ppo", "svm", "autoencoder"])
def test_a_seed_reproduces_training(name, short_data):
    frame, settings = (
        pump_station(300),
        {"ppo": {"steps": 5000}, "autoencoder": {"updates": 20}}.get(name, {}),
    )

    def scores(seed):
        training = HistoryTraining(hubsec.Stream.from_frame(frame), seed)
        training.examples = training.draw_examples(40, "examples")
        return hubsec.make_detector(name, **settings).fit(training).score(frame)

    assert np.array_equal(scores(1), scores(1))
    assert not np.array_equal(scores(1), scores(2))


def test_evidence_matches_its_definition():
    residuals = np.random.default_rng(0).normal(size=(300, 9))
    norms = evidence.Norms.gaussian(9)
    found = evidence.gather(Findings(residuals), norms, evidence.start(norms))
    sizes = np.array([np.abs(residuals[-w:].sum(axis=0)) / w**0.5 for w in evidence.WINDOWS])
    np.testing.assert_allclose(found.shifts[-1], -np.sort(-sizes)[:, :3], rtol=1e-6)
    assert found.suspects[-1].tolist() == np.argsort(-sizes.max(axis=0))[:5].tolist()
    np.testing.assert_allclose(
        stats.norm.cdf(found.energy[:, 0]), stats.chi2(9).cdf(found.squared), atol=0.003
    )


@pytest.mark.parametrize("rate", [0.3, 1, 20])
def test_thresholds_meet_the_budget_under_a_known_law(rate):
    law, rng = stats.chi2(10), np.random.default_rng(0)
    true_rates = [
        86400 * law.sf(Calibration.of([rng.chisquare(10, 864_000)], 1.0).threshold(rate))
        for _ in range(8)
    ]
    assert 0.5 * rate < np.mean(true_rates) < 1.2 * rate


def test_calibration_counts_alarms_not_samples():
    scores = np.convolve(np.random.default_rng(0).normal(size=20_000), np.ones(20))
    calibration = Calibration.of([scores], 1.0)
    counted = np.maximum.accumulate([count_alarms(scores, h) for h in calibration.thresholds])
    np.testing.assert_array_equal(calibration.alarms, counted)


def test_one_endless_alarm_is_not_within_budget():
    """A plant that is outside its model for 3 of 10 days, with scores that fall slowly."""
    scores = np.random.default_rng(0).normal(size=864_000)
    scores[100_000:360_000] = np.linspace(100, 50, 260_000)
    calibration = Calibration.of([scores], 1.0)
    by_count = replace(calibration, time_in_alarm=None).threshold(1.0)
    assert count_alarms(scores, by_count) == 1 and (scores > by_count).mean() > 0.2
    assert 0.001 < (scores > calibration.threshold(1.0)).mean() <= 0.0025


def test_the_budget_changes_without_retraining_and_warns_when_unsupported(hub):
    detector = hubsec.make_detector("chi2").fit(hub)
    before = detector.threshold
    assert detector.set_false_alarms("1/hour").threshold < before
    assert detector.threshold == pytest.approx(stats.chi2(21).isf(1 / 3600), rel=0.03)
    with pytest.warns(hubsec.HubsecWarning, match="4 days .* too short .* 1/month"):
        assert detector.set_false_alarms("1/month").threshold > before
    assert [per_day(text) for text in ("2/week", "1/12h", "3 per day", 0.5)] == pytest.approx(
        [2 / 7, 2, 3, 0.5]
    )
    for text in ("0/day", "often", "1/0h", "1/fortnight"):
        with pytest.raises(hubsec.InputError, match="not a positive rate"):
            per_day(text)


def rewritten(source, target, change):
    with zipfile.ZipFile(source) as old, zipfile.ZipFile(target, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return target


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"format_version": 2}, "newer than the 1"),
        ({"detector": "os:system"}, "class is not loaded"),
        ({"learned": {}}, "damaged"),
        ({"calibration": None}, "damaged"),
    ],
)
def test_a_newer_or_altered_model_is_refused_by_name(simulated, tmp_path, change, message):
    simulated["svm"].save(tmp_path / "a.hubsec")
    path = rewritten(
        tmp_path / "a.hubsec",
        tmp_path / "b.hubsec",
        lambda n, d: json.dumps(json.loads(d) | change) if "json" in n else d,
    )
    with pytest.raises(hubsec.InputError, match=rf"b\.hubsec: .*{message}"):
        hubsec.load_detector(path)


@given(data=st.data(), part=st.sampled_from(["zip", "manifest.json", "arrays.safetensors"]))
def test_a_damaged_model_raises_only_our_errors(setting, tmp_path, data, part):
    setting[0]["sarsa"].save(path := tmp_path / "a.hubsec")
    if part == "zip":
        path.write_bytes(data.draw(damaged(path.read_bytes())))
    else:
        path = rewritten(
            path, tmp_path / "b.hubsec", lambda n, d: data.draw(damaged(d)) if n == part else d
        )
    try:
        with warnings.catch_warnings(action="ignore"):
            assert hubsec.load_detector(path).is_fitted
    except hubsec.InputError as error:
        assert ".hubsec" in str(error)


class InPyodStyle:
    def fit(self, rows):
        self.decision_scores_ = rows.max(axis=1)

    def decision_function(self, rows):
        return rows.max(axis=1)


def test_an_unknown_estimator_joins_the_table_but_is_not_stored(hub, tmp_path):
    detector = hubsec.make_detector(InPyodStyle())
    results = hubsec.evaluate(
        hub, [detector], ["bias"], strengths=["strong"], trials=10, clean_days=0.1
    ).results
    assert results[["detector", "recall"]].to_numpy().tolist() == [["InPyodStyle", 1.0]]
    with pytest.raises(hubsec.InputError, match="not safe"):
        detector.save(tmp_path / "m.hubsec")
