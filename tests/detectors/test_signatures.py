"""Matched filters for attacks on named meters."""

import numpy as np
import pytest

import hubsec

SPREAD = hubsec.Attack(kind="bias", meters=("hub*_demand", "hub*.pump"), strength=0.6, sign=1)


def test_without_an_attack_on_named_meters_it_is_glr(hub, hub_glr):
    detector = hubsec.make_detector("signatures").fit(hub)
    stream = hubsec.simulate(hub, "bursts", hours=0.1).stream
    assert detector.threshold == hub_glr.threshold
    np.testing.assert_array_equal(detector.score(stream), hub_glr.score(stream))


def test_it_collects_the_evidence_of_all_meters_of_a_known_attack(hub, hub_glr, tmp_path):
    detector = hubsec.make_detector("signatures").fit(hub.replace(training_attacks=(SPREAD,)))
    detector.save(tmp_path / "m.hubsec")
    loaded = hubsec.load_detector(tmp_path / "m.hubsec")
    results = hubsec.evaluate(hub, [hub_glr, loaded], [SPREAD], trials=40, clean_days=3).results
    glr, own = results["mean_delay_s"]
    assert own < 0.6 * glr
    assert (results["false_alarms_per_day_low"] <= 1).all()
    stream = hubsec.simulate(hub, "bursts", hours=0.05).stream
    run = loaded.start()
    pieces = np.concatenate([run.feed(stream[k : k + 7]).score for k in range(0, len(stream), 7)])
    assert pieces == pytest.approx(detector.score(stream), rel=1e-6)
