"""The neural detector: its front end, its training, and its move to another plant."""

import copy

import numpy as np
import pytest
from samples import pump_station
from scipy import stats
from scipy.signal import lfilter

import hubsec
from hubsec.detectors.alarms import runs_of
from hubsec.detectors.rules.neural import examples, filters
from hubsec.detectors.rules.neural.filters import Scales
from hubsec.detectors.rules.neural.graph import NEIGHBOURS, TRAITS, MeterGraph
from hubsec.detectors.rules.neural.reader import InputReader
from hubsec.formats.archive import read_archive, write_archive

QUICK = {"episodes": 480, "updates": 900}
HUB = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")


@pytest.fixture(scope="module")
def neural():
    return hubsec.make_detector("neural", **QUICK).fit(HUB)


def ring(count):
    """Meters with one residual each, and the next one as their only neighbour."""
    neighbours, weights = np.zeros((NEIGHBOURS, count), int), np.zeros((NEIGHBOURS, count), "f4")
    neighbours[0], weights[0] = np.roll(np.arange(count), -1), -1.0
    graph = MeterGraph(
        np.tile(np.arange(count), (2, 1)), neighbours, weights, np.zeros((TRAITS, count), "f4")
    )
    centre = np.zeros((filters.SERIES, count), "f4")
    centre[
        [filters.SUDDEN_POWER, filters.LASTING_POWER, filters.NEAR_POWER, filters.PLANT_POWER]
    ] = 1
    gain = np.ones(count, "f4") / filters.NOMINAL[:, None].astype("f4")
    return InputReader(graph, Scales(centre, gain))


def test_the_features_are_running_means_of_a_meter_and_its_neighbour():
    residuals = np.random.default_rng(0).standard_normal((400, 3)).clip(-2, 2)
    residuals[:, 0] -= 0.2
    residuals[-4:, 0] = -2.2
    found = ring(3).follow(residuals, filters.start(3))
    (features,) = 4 * found.features[(found.rows == 399) & (found.meters == 0)]

    def mean(series, tau):
        return lfilter([1 / tau], [1, 1 / tau - 1], series)[-1] * np.sqrt(2 * tau - 1)

    own, near, square = -residuals[:, 0], residuals[:, 1], residuals[:, 0] ** 2 - 1
    assert features[:8] == pytest.approx([mean(own, 2**k) for k in range(8)], abs=1e-3)
    assert features[17:21] == pytest.approx([mean(near, t) for t in (2, 8, 32, 128)], abs=1e-3)
    powers = [mean(square, tau) / 2**0.5 for tau in (4, 16, 64, 192)]
    assert features[24:28] == pytest.approx(powers, abs=1e-3)


def test_a_shift_that_has_ended_is_forgotten():
    residuals = np.tile([[1.0], [-1.0]], (300, 3))
    residuals[:500, 1] += 3.0
    found = ring(3).follow(residuals, filters.start(3))
    assert set(found.meters) == {1}
    assert 499 <= found.rows.max() < 520


def test_the_weights_of_sound_meters_undo_their_selection(monkeypatch):
    pieces = np.split(np.random.default_rng(1).standard_normal((24_000, 8)), 12)

    def drawn(most):
        monkeypatch.setattr(examples, "_MOST_SOUND", most)
        return examples.sound_meters(
            iter(pieces),
            ring(8),
            np.zeros(8),
            lambda f: np.exp(2 * f[:, 0]),
            np.random.default_rng(2),
        )

    every, some = drawn(10**6), drawn(1000)
    assert (every.weights == 1 / 24_000).all()
    assert len(some.weights) == 1000 < len(every.weights) / 4
    assert some.weights.sum() == pytest.approx(every.weights.sum(), rel=0.1)
    assert some.features[:, 0].mean() > every.features[:, 0].mean()


def test_neighbours_share_an_equation_of_the_case():
    plant = HUB.replace(meters={"sample_s": 60}, differences={"gain": 0.01, "history_days": 3})
    training = plant.training()
    graph, names = MeterGraph.probed(training), training.model.channels
    demand = names.index("hub.heat_demand")
    near = {
        names[k]: w
        for k, w in zip(graph.neighbours[:, demand], graph.weights[:, demand], strict=True)
    }
    # Heat that is made must be used, so too high a demand looks like too little supply.
    assert min(near, key=near.get) in ("hub.boiler.heat", "hub.chp.heat")
    assert not near.get("hub.water_demand")


def test_it_beats_glr_on_what_it_saw_and_keeps_up_on_the_rest(neural):
    results = hubsec.evaluate(
        HUB,
        ["glr", neural],
        ["noise", "stealthy"],
        strengths=["weak", "medium"],
        trials=40,
        clean_days=2,
    ).results.set_index(["detector", "attack", "strength"])
    own, glr = results.loc["neural"], results.loc["glr"]
    assert own["mean_delay_s"]["noise", "weak"] < 0.6 * glr["mean_delay_s"]["noise", "weak"]
    assert own["located"]["noise", "weak"] > 0.8
    assert own["mean_delay_s"]["stealthy"].mean() < 1.1 * glr["mean_delay_s"]["stealthy"].mean()
    assert (own["false_alarms_per_day_low"] <= 4).all()


def test_the_network_names_a_noisy_meter_whose_mean_is_right(neural):
    attack = {"meters": ("hub.water_demand",), "strength": 1.5, "onset_s": 100, "duration_s": 600}
    found = neural.detect(hubsec.simulate(HUB, "noise", hours=0.2, **attack).stream)
    first = [found[row].suspects[0] for row in np.flatnonzero(found.alarm)]
    assert len(first) > 400
    assert first.count("hub.water_demand") > 0.95 * len(first)


def test_it_moves_to_a_plant_with_other_meters(neural, cli, short_data):
    neural.save("hub.hubsec")
    flags = "--env", "ieee14", "--calibration-days", "1", "--false-alarms", "4/day"
    done = cli(
        "train", "--detector", "hub.hubsec", "--calibrate-only", *flags, "--out", "grid.hubsec"
    )
    assert done.code == 0, done.err
    moved = hubsec.load_detector("grid.hubsec")
    assert not set(moved.model.channels) & set(neural.model.channels)
    np.testing.assert_equal(moved.learned["networks"], neural.learned["networks"])
    grid = HUB.replace(case="ieee14")
    results = hubsec.evaluate(
        grid, ["glr", moved], ["noise"], strengths=["weak"], trials=30, clean_days=1
    ).results
    glr, own = results["mean_delay_s"]
    assert own < 0.6 * glr
    assert (results["false_alarms_per_day_low"] <= 4).all()
    cli("train", "--detector", "neural", "--calibrate-only", *flags, "--out", "x.hubsec").refused(
        "needs a trained model"
    )


@pytest.mark.parametrize("trained_here", [True, False])
def test_on_a_file_it_keeps_its_budget_also_when_a_meter_ages(neural, trained_here):
    history, later = pump_station(4000), pump_station(4000, seed=1)
    later["pressure"] += 0.015  # a third of its noise
    if trained_here:
        detector = hubsec.train(hubsec.make_detector("neural", **QUICK), data=history)
    else:
        detector = copy.deepcopy(neural).calibrate(history)
    alarm = detector.detect(later).alarm
    assert len(runs_of(alarm)) <= stats.poisson.ppf(0.999, 4000 / 720)
    assert alarm.mean() < 0.02


@pytest.mark.parametrize(
    "change",
    [
        lambda learned: learned["plant"]["neighbours"].fill(1000),
        lambda learned: learned["plant"]["inputs"].fill(-1),
        lambda learned: learned["plant"].update(gain=learned["plant"]["gain"][:, :2]),
        lambda learned: learned["networks"][0].pop(),
        lambda learned: learned["networks"].clear(),
        lambda learned: learned["networks"][1][0].fill(np.nan),
    ],
)
def test_an_altered_model_is_refused(neural, tmp_path, change):
    neural.save(path := tmp_path / "m.hubsec")
    with read_archive(path, "model") as stored:
        stored = copy.deepcopy(stored)
    change(stored["learned"])
    write_archive(path, "model", stored)
    with pytest.raises(hubsec.InputError, match=r"m\.hubsec: is damaged"):
        hubsec.load_detector(path)
