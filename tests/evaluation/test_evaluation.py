import numpy as np
import pytest
from scipy import stats

import hubsec
from hubsec.evaluation import metrics
from hubsec.evaluation.trials import run_trials


def test_metrics_by_hand():
    found = metrics.trial_metrics(np.array([-1, 0, 2, 10, 11, 50]), 10, 50, 2.0)
    expected = {
        "precision": 3 / 4,
        "recall": 3 / 5,
        "f_score": 2 / 3,
        "mean_delay_s": 2 * 73 / 5,
        "attack_success": 1 / 5,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert metrics.survival(np.array([-1, 0, 2, 2, 9]), 4)[:, 0].tolist() == [
        0.75,
        0.75,
        0.25,
        0.25,
    ]


def test_intervals_match_scipy():
    assert metrics.wilson(7, 20)[1:] == pytest.approx(
        stats.binomtest(7, 20).proportion_ci(method="wilson")
    )
    _, low, high = metrics.poisson(5, 2.0)
    assert (stats.poisson(2 * low).sf(4), stats.poisson(2 * high).cdf(5)) == pytest.approx(
        (0.025, 0.025)
    )


def test_trials_do_not_depend_on_how_they_are_split(hub, hub_glr):
    attacks = hub.tested[:3]
    whole = run_trials(hub, [hub_glr], attacks, range(6), 0).delays
    np.testing.assert_array_equal(
        whole[4:, 1:], run_trials(hub, [hub_glr], attacks[1:], range(4, 6), 0).delays
    )


def test_the_recommended_detector_on_the_island(island, island_glr):
    coupled = hubsec.Attack(kind="stealthy", carrier="heat")
    found = hubsec.evaluate(
        island,
        [island_glr],
        ["bias", coupled],
        strengths=["medium", "strong"],
        trials=300,
        clean_days=1,
    )
    rows = found.results.set_index(["attack", "strength"])
    assert rows["f_score"]["bias", "strong"] >= 0.99
    assert rows["mean_delay_s"]["bias", "strong"] <= 2
    assert rows["f_score"]["bias", "medium"] >= 0.95
    assert rows["f_score"]["stealthy", "strong"] >= 0.9
    assert rows["in_training"].tolist() == [True, True, False]
    looser = found.tradeoff.pivot_table("mean_delay_s", "budget_factor", "strength")["medium"]
    assert looser.iloc[-1] < looser.iloc[0]
    assert found.survival["eq_62"].equals(found.survival["undetected"] / 3)


def test_time_in_alarm_shows_what_the_count_of_alarms_hides(hub, hub_glr):
    """The case's own filter never leaves its alarm on a plant whose meters are 5% off."""
    found = hubsec.evaluate(
        hub.replace(differences={"gain": 0.05}), [hub_glr], ["bias"], trials=2, clean_days=0.2
    )
    assert (found.results["time_in_alarm"] > 0.99).all()
    assert "time_in_alarm" in found.tradeoff
    assert (
        hubsec.evaluate(hub, [hub_glr], ["bias"], trials=2, clean_days=0.2)
        .results["time_in_alarm"]
        .max()
        < 0.001
    )
