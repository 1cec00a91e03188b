"""Detection on files, where there is no case."""

import csv
import re

import numpy as np
import pandas as pd
import pytest
from samples import district, pump_station

import hubsec
from hubsec.detectors.alarms import runs_of
from hubsec.formats.tables import cells


@pytest.fixture(scope="module")
def detector():
    return hubsec.make_detector().fit(pump_station(8000).assign(ATT_FLAG=0))


@pytest.fixture
def fresh():
    return pump_station(3000, seed=1, start="2025-03-01")


def test_defaults_suit_hourly_data_and_labels_are_no_channel(detector, fresh):
    assert detector.false_alarms_per_day == pytest.approx(1 / 30)
    assert "ATT_FLAG" not in detector.model.channels
    assert len(detector.detect(fresh).intervals()) <= 10  # about four are allowed


def test_channels_match_by_name(detector, fresh):
    shuffled = (
        fresh[fresh.columns[::-1]]
        .rename(columns=lambda name: f" {name.upper()} ")
        .assign(other=1.0)
    )
    np.testing.assert_array_equal(detector.score(shuffled), detector.score(fresh))
    with pytest.raises(hubsec.InputError, match='no channel "flow"; did you mean "flows"'):
        detector.score(fresh.rename(columns={"flow": "flows"}))


@pytest.mark.parametrize(
    "nuisance",
    [
        lambda f: f.mask(np.random.default_rng(0).random(f.shape) < 0.1),
        lambda f: f.assign(level=f["level"].mask(np.arange(len(f)) > 500)),
        lambda f: f[np.arange(len(f)) % 200 > 30],
        lambda f: f.round(1),
        lambda f: f.assign(pressure=f["pressure"] + np.linspace(0, 0.25, len(f))),  # 5 deviations
    ],
    ids=["holes", "dead meter", "missing rows", "coarse rounding", "slow drift"],
)
def test_nuisances_cause_no_flood(detector, fresh, nuisance):
    assert detector.detect(nuisance(fresh)).alarm.mean() < 0.02


@pytest.mark.parametrize(
    ("channel", "change"),
    [("flow", lambda x: x * 1.03), ("pressure", lambda x: x + 0.5), ("setpoint", lambda x: x + 1)],
)
def test_a_broken_relation_is_caught_and_named(detector, fresh, channel, change):
    fresh.loc[fresh.index[1000:1048], channel] = change(fresh[channel].iloc[1000:1048])
    found = detector.detect(fresh)
    assert found.alarm[1000:1048].mean() > 0.6
    assert channel in found[1000 + found.score[1000:1048].argmax()].suspects


def test_a_running_counter_is_judged_by_its_rate():
    def metered(rows, seed, start):
        frame = pump_station(rows, seed)
        return frame[["demand"]].assign(total=start + frame["demand"].cumsum())

    detector, later = hubsec.make_detector().fit(metered(3000, 0, 0)), metered(1000, 1, 5e5)
    assert detector.detect(later).alarm.mean() < 0.02
    later.iloc[500:, 1] -= np.arange(500) * 3
    assert detector.detect(later).alarm[500:510].any()


def test_scoring_by_hand():
    time = pd.date_range("2024-01-01", periods=20, freq="h")
    labels = np.array([0] * 4 + [1] * 4 + [0] * 6 + [1] * 4 + [np.nan] * 2)
    found = hubsec.score_alarms(time, np.isin(range(20), [0, 5, 6, 7, 8, 19]), labels)
    expected = {
        "precision": 3 / 5,
        "recall": 3 / 8,
        "event_recall": 0.5,
        "event_precision": 0.5 * 0.8,
        "mean_delay_s": 3600,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert found["batadal_score"] == pytest.approx(((1 - (1 / 4 + 1) / 2) + (3 / 8 + 0.8) / 2) / 2)
    assert found["always_alarm"]["batadal_score"] == 0.75


def eta_f1_by_matrix(alarm, attack):
    """Hwang et al.'s definition, with every pair of attack and alarm written out."""
    attacks, alarms = ([set(range(*run)) for run in runs_of(marks)] for marks in (attack, alarm))
    overlap = np.array([[len(a & p) for p in alarms] for a in attacks], dtype=float)
    long, short = (np.array([len(each) for each in runs]) for runs in (attacks, alarms))
    for _ in range(overlap.size):
        overlap[overlap.sum(axis=1) / long < 0.01] = 0
        overlap[:, overlap.sum(axis=0) / short < 0.5] = 0
    covered, right = overlap.sum(axis=1) / long, overlap.sum(axis=0) / short
    recall = np.mean(np.where(covered > 0, (1 + covered) / 2, 0))
    precision = np.where(right > 0, (1 + right) / 2, 0) @ short**0.5 / (short**0.5).sum()
    return precision + recall and 2 * precision * recall / (precision + recall)


@pytest.mark.parametrize("seed", range(20))
def test_eta_f1_matches_its_definition(seed):
    rng = np.random.default_rng(seed)
    attack, alarm = (
        np.resize(np.repeat(np.arange(12) % 2 > 0, rng.geometric(rng.choice(chances, 12))), 1500)
        for chances in ([0.004, 0.05], [0.01, 0.7])
    )
    found = hubsec.score_alarms(pd.date_range("2024", periods=1500), alarm, attack * 1.0)
    assert found["eta_f1"] == pytest.approx(eta_f1_by_matrix(alarm, attack))


def test_files_in_pieces_halves_and_with_each_kind_of_labels(cli, detector, fresh, monkeypatch):
    monkeypatch.setattr(cells, "_BLOCK_CHARACTERS", 3000)
    fresh.iloc[1400:1700, 3] += 1
    fresh["truth"] = np.isin(range(3000), range(1400, 1700)) * 1
    detector.save("m.hubsec")
    fresh.to_csv("all.csv")
    fresh[:1500].to_csv("half.csv")
    fresh["truth"].rename("label").to_csv("rows.csv")
    pd.DataFrame({"from": fresh.index[[1400]], "to": fresh.index[[1699]]}).to_csv(
        "spans.csv", index=False
    )
    runs = [
        cli("detect", "m.hubsec", "all.csv", "--out", "a.csv", "--labels", each, "--json").json
        for each in ("truth", "rows.csv", "spans.csv")
    ]
    assert runs[0]["metrics"] == runs[1]["metrics"] == runs[2]["metrics"]
    assert runs[0]["metrics"]["attacks_caught"] == 1
    whole, direct = pd.read_csv("a.csv"), detector.detect(fresh)
    assert list(whole) == ["time", "score", "alarm", "suspects"]
    np.testing.assert_allclose(whole["score"], direct.score)
    assert runs[0]["alarms"] == len(direct.intervals())
    assert cli("detect", "m.hubsec", "half.csv", "--out", "h.csv").code == 0
    pd.testing.assert_frame_equal(pd.read_csv("h.csv"), whole[:1500])
    cli("detect", "m.hubsec", "all.csv", "--out", "all.csv").refused("also an input")


@pytest.mark.parametrize("name", ["<script>alert(1)</script>", "=cmd()", "\x1b[31m[bold]$x^$"])
def test_a_hostile_name_stays_text(cli, tmp_path, name):
    pump_station(2500).rename(columns={"setpoint": name}).to_csv("train.csv")
    pump_station(200, 1).assign(setpoint=[7] * 150 + [9] * 50).rename(
        columns={"setpoint": name}
    ).to_csv("test.csv")
    assert cli("train", "--data", "train.csv", "--out", "m.hubsec").code == 0
    done = cli("detect", "m.hubsec", "test.csv", "--out", "a.csv", "--html", "a.html")
    assert name[-6:] in done.out
    assert "\x1b" not in done.out + cli("inspect", "test.csv").out
    assert "<script" not in (tmp_path / "a.html").read_text()
    suspects = [
        row["suspects"] for row in csv.DictReader((tmp_path / "a.csv").read_text().splitlines())
    ]
    assert suspects[150].removeprefix("'").startswith(name.replace("\x1b", r"\x1b"))
    assert not any(cell.startswith("=") for cell in suspects)


def test_training_says_what_it_leaves_out(cli):
    pump_station(400).assign(label=[0] * 390 + [1] * 10, dead=np.nan).to_csv("train.csv")
    done = cli("train", "--data", "train.csv", "--out", "m.hubsec")
    assert done.code == 0
    for words in ("10 rows are labelled as attacks", "not watched: dead", "too short to confirm"):
        assert words in done.err
    pump_station(20).to_csv("tiny.csv")
    cli("train", "--data", "tiny.csv", "--out", "m.hubsec").refused("tiny.csv: has 20 usable rows")


def test_batadal(data, cli):
    folder = data / "batadal"
    trained = cli(
        "train", "--data", folder / "BATADAL_dataset03.csv", "--out", "m.hubsec", "--json"
    ).json
    assert len(trained["channels"]) == 43
    arguments = (
        folder / "BATADAL_dataset04.csv",
        "--out",
        "a.csv",
        "--labels",
        folder / "dataset04_attacks.csv",
    )
    found = cli("detect", "m.hubsec", *arguments, "--json").json["metrics"]
    assert (found["attacks_caught"], len(pd.read_csv("a.csv"))) == (7, 4177)
    assert found["always_alarm"]["precision"] == pytest.approx(492 / 4177)
    assert found["batadal_score"] >= 0.97
    assert found["f1"] >= 0.90


def recorded_study(root, data, tmp_path, name, *wanted):
    """The shipped study, or some of its data sets, with the recommended detector alone."""
    head, *datasets = (root / "experiments" / name).read_text().split("[[datasets]]")
    kept = [d for d in datasets if not wanted or re.search('name = "(.*)"', d)[1] in wanted]
    head = head.split("detectors =")[0] + 'detectors = ["glr"]\n'
    text = "[[datasets]]".join([head, *kept])
    # Faults of 5% have no target.
    text = text.replace("faults.channels", 'faults.kinds = [0.2, -0.5, "frozen"]\nfaults.channels')
    (tmp_path / name).write_text(text)
    return hubsec.run_study(tmp_path / name, tmp_path / "out", data=data, workers=1).tables


@pytest.mark.parametrize("name", ["tetouan", "ett", "honda"])
def test_real_plants(root, data, tmp_path, name):
    tables = recorded_study(root, data, tmp_path, "recorded.toml", name)
    scores, faults = tables["scores"].iloc[0], tables["faults"].set_index("fault")
    assert scores["alarms"] <= 1.5 * scores["budget"]
    assert scores["daily_alarms"] <= 2 * scores["budget"]
    assert max(scores["time_in_alarm"], scores["daily_share_in_alarm"]) < 0.03
    if name != "honda":
        assert faults.loc["frozen", "caught"] >= 0.95
        assert faults.loc["50% low", "caught"] >= 0.8
    if name == "tetouan":
        assert faults.loc[["frozen", "50% low"], "covered"].min() >= 0.8
        assert faults["echo"].max() < 0.1
        assert faults.loc["20% high", "caught"] >= 14 / 24


def test_labelled_sets_and_updates(root, data, tmp_path):
    names = (
        "honda from 2018-19, updated",
        "batadal at 2 a year",
        "tep",
        "nab machine",
        "nab ambient",
    )
    scores = recorded_study(root, data, tmp_path, "recorded.toml", *names)["scores"]
    updated, batadal, tep, *nab = scores.query("detector == 'glr'").itertuples()
    assert updated.time_in_alarm < 0.05
    assert batadal.eta_f1 >= 0.93
    assert (tep.attacks, tep.recall >= 0.84, tep.normal_rows_flagged < 0.02) == (21, True, True)
    assert [each.attacks_caught for each in nab] == [4, 2]


def test_baselines_keep_the_budget_and_see_what_they_should(tmp_path):
    district(9000).drop(columns=["pv", "boiler"]).to_csv(tmp_path / "plant.csv")
    (tmp_path / "study.toml").write_text(
        """format_version = 1
        kind = "recorded"
        detectors = ["glr"]
        baselines = ["lagged-mahalanobis", "pca", "range"]
        [[datasets]]
        name = "district"
        test = "plant.csv"
        test_from = 2023-09-01
        faults = { channels = ["east"], kinds = [0.1, 1.0], rows = 50, places = 4 }"""
    )
    tables = hubsec.run_study(tmp_path / "study.toml", tmp_path / "out", data=tmp_path).tables
    assert (tables["scores"]["alarms"][:4] <= 2 * tables["scores"]["budget"][:4]).all()
    covered = tables["faults"].pivot_table("covered", "detector", "fault")
    assert covered["100% high"].min() > 0.9
    # A tenth breaks the relation between the loads, but seldom leaves the range.
    assert covered["10% high"].drop("range").min() > 0.9 > 0.3 > covered["10% high"]["range"]


def test_skab(root, data, tmp_path):
    scores = recorded_study(root, data, tmp_path, "skab.toml")["scores"].iloc[0]
    assert scores["f1"] >= 0.78
    assert scores["normal_rows_flagged"] < 0.15


def test_water_inflow(root, data, tmp_path):
    tables = recorded_study(root, data, tmp_path, "water-inflow.toml")
    scores = tables["scores"].iloc[0]
    assert scores["alarms"] <= 1.5 * scores["budget"]
    assert tables["injections"]["caught"].max() == 1
