"""What a learned model makes of daily files, a dirty history, lasting faults and bad meters."""

import io

import numpy as np
import pandas as pd
import pytest
from samples import district, pump_station

import hubsec
from hubsec.detectors.alarms import runs_of

YEAR = 8760
FAULT = slice(600, 1100)
pytestmark = pytest.mark.usefixtures("short_data")


@pytest.fixture(scope="module")
def readings():
    return district(YEAR + 2400)


@pytest.fixture(scope="module")
def detector(readings):
    return hubsec.train(data=readings[:YEAR])


@pytest.fixture
def later(readings):
    return readings[YEAR:].copy()


def with_fault(frame, channel, values, rows=FAULT):
    frame = frame.copy()
    frame.loc[frame.index[rows], channel] = np.round(values, 2)
    return frame


def scaled(frame, channel, factor, rows=FAULT):
    return with_fault(frame, channel, frame[channel].to_numpy()[rows] * factor, rows)


def during(found, row):
    """The newest incident that covers a row."""
    incidents, time = found.incidents(), found.time[row]
    return incidents[(incidents["start"] <= time) & (time <= incidents["end"])].iloc[-1]


def test_the_budget_holds_from_a_files_first_row_in_an_unseen_season():
    frame = district(6000)
    frame["south"] *= 1 + 0.35 * np.sin(np.pi * np.arange(6000) / YEAR) ** 2
    detector, later = hubsec.train(data=frame[:2400]), frame[2400:]
    days = [detector.detect(day).alarm for _, day in later.groupby(later.index.date)]
    assert sum(len(runs_of(day)) for day in days) <= 2 * len(days) / 30
    assert np.concatenate(days).mean() < 0.02
    assert detector.detect(later).alarm.mean() < 0.02


def test_a_meter_that_was_fitted_late_is_not_learned_by_heart():
    frame = district(3400)
    frame.loc[frame.index[:2950], "east"] = np.nan
    frame.iloc[100, 0] = np.inf
    assert hubsec.train(data=frame[:3000]).detect(frame[3000:]).alarm.mean() < 0.1


def test_a_steady_relation_is_checked_from_the_first_row(detector, later):
    assert detector.detect(scaled(later, "east", 1.2, slice(None))[:24]).alarm[1:].all()


def test_a_stuck_meter_in_the_history_is_named_and_blinds_nothing(readings, later, cli):
    dirty = with_fault(readings[:YEAR], "east", 500.0, slice(3000, 4000))
    dirty.iloc[5000:5030] = dirty.iloc[4999].to_numpy()
    dirty.to_csv("dirty.csv")
    done = cli("train", "--data", "dirty.csv", "--out", "m.hubsec", "--json")
    assert '"east" is stuck at 500 from 2023-05-07 00:00:00 to 2023-06-17 15:00:00' in done.err
    assert [(each["channel"], each["rows"]) for each in done.json["left_out"]] == [
        ("east", 1000),
        (None, 30),
    ]
    assert done.json["smallest_detectable_bias"]["east"] < 0.03 * 260
    found = hubsec.load_detector("m.hubsec").detect(scaled(later, "east", 1.1))
    assert found.alarm[FAULT].mean() > 0.98
    assert (
        "smallest detectable bias" in cli("train", "--data", "dirty.csv", "--out", "m.hubsec").out
    )


@pytest.mark.parametrize("channel", ["north", "south", "boiler"])
def test_the_smallest_detectable_bias_is_about_right(detector, later, channel):
    def caught(times):
        bias, found = times * detector.coverage.smallest_bias[channel], []
        for onset in range(300, 2300, 100):
            piece, rows = later[onset - 300 : onset + 24], slice(300, None)
            biased = with_fault(piece, channel, piece[channel].to_numpy()[rows] + bias, rows)
            found.append(detector.detect(biased).alarm[rows].any())
        return np.mean(found)

    assert caught(1.5) >= 0.8
    assert caught(0.3) <= 0.3


@pytest.mark.parametrize("seed", range(4))
@pytest.mark.parametrize("factor", [0.8, 1.2])
def test_a_step_amid_drift_stays_in_alarm_and_leaves_no_echo(seed, factor):
    frame = district(YEAR + 1400, seed, drift=0.025)
    found = hubsec.train(data=frame[:YEAR]).detect(scaled(frame[YEAR:], "east", factor))
    assert found.alarm[FAULT].mean() > 0.9
    assert found.alarm[FAULT.stop + 10 : FAULT.stop + 200].mean() < 0.05
    incident = during(found, 1000)
    assert (incident["kind"], incident["suspects"].split("|")[0]) == ("bias", "east")
    assert incident["size"] == pytest.approx((factor - 1) * 260, rel=0.35)


def test_a_small_step_that_was_followed_leaves_no_echo(detector, later):
    alarm = detector.detect(scaled(later, "east", 1.05)).alarm
    assert alarm[FAULT][:48].any()
    assert alarm[FAULT.stop + 10 : FAULT.stop + 200].mean() < 0.05


RNG = np.random.default_rng(5)
METER_FAULTS = {
    "frozen": ("boiler", lambda x, past: np.full(500, x[599])),
    "frozen at night": ("pv", lambda x, past: np.zeros(500)),
    "replay": ("boiler", lambda x, past: x[50:550]),
    "replay of the history": ("boiler", lambda x, past: past[2000:2500]),
    "quiet": ("boiler", lambda x, past: x[599] + RNG.normal(0, 0.1, 500)),
    "out of range": ("boiler", lambda x, past: x[FAULT] + np.minimum(np.arange(500) * 1.5, 120)),
}


@pytest.mark.parametrize("name", METER_FAULTS)
def test_a_bad_meter_is_caught_named_and_cleared(detector, readings, later, name):
    channel, fault = METER_FAULTS[name]
    values = fault(later[channel].to_numpy(), readings[channel].to_numpy())
    found = detector.detect(with_fault(later, channel, values))
    assert found.alarm[FAULT].mean() > (0.95 if name == "frozen" or "replay" in name else 0.8)
    assert found.alarm[FAULT.stop + 30 : FAULT.stop + 200].mean() < 0.1
    incident = during(found, 1050)
    assert name.startswith(incident["kind"])
    assert incident["suspects"] == found[1050].suspects[0] == channel


def test_a_feed_that_repeats_its_last_row_is_one_incident(detector, later):
    later.iloc[FAULT] = later.iloc[599].to_numpy()
    found = detector.detect(later)
    assert found.alarm[FAULT].mean() > 0.95
    assert len(set(found.incident[620:1100])) == 1
    assert during(found, 1000)["kind"] == "frozen"


def test_a_silent_meter_is_an_incident_but_no_standing_alarm(detector, later):
    found = detector.detect(with_fault(later, "boiler", np.nan))
    (silent,) = found.incidents().query("kind == 'silent'").itertuples()
    assert (silent.suspects, silent.end) == ("boiler", later.index[FAULT.stop - 1])
    assert 0 < found.alarm[FAULT].sum() < 20


def test_what_is_constant_or_repeats_by_nature_is_no_fault():
    frame = district(7000, start="2023-04-01")
    rng, hours = np.random.default_rng(1), np.arange(7000)
    winter = np.cos(2 * np.pi * (frame.index.hour - 12) / 24) > hours / 7000  # nights grow
    frame["pv"] = np.where(winter, rng.uniform(1, 90, 7000), 0).round(2)
    frame["set point"] = np.repeat(rng.choice([60, 65, 70], 35), 200)
    frame["tariff"] = np.resize(rng.uniform(20, 90, 168).round(2), 7000)
    frame["standby"] = np.where(hours % 900 < 3, rng.uniform(30, 40, 7000), 0).round(2)
    detector = hubsec.train(data=frame[:3000])
    assert detector.coverage.left_out == ()
    kinds = set(detector.detect(frame[3000:]).incidents()["kind"])
    assert not kinds & {"frozen", "replay", "quiet", "out of range"}
    assert not detector.detect(frame[:3000]).incidents()["kind"].eq("replay").any()


@pytest.mark.parametrize(
    ("kind", "change"),
    [
        ("bias", lambda x: x + 25),
        ("drift", lambda x: x + np.arange(500) / 5),
        ("noise", lambda x: x + np.random.default_rng(0).normal(0, 25, 500)),
        ("jump", lambda x: x + 150 * (np.arange(500) == 100)),
    ],
)
def test_an_incident_has_its_kind(detector, later, kind, change):
    found = detector.detect(with_fault(later, "east", change(later["east"].to_numpy()[FAULT])))
    incident = found.incidents().nlargest(1, "peak_score").iloc[0]
    assert (incident["kind"], incident["suspects"].split("|")[0]) == (kind, "east")
    assert all(name in incident["relation"] for name in ("east", "north", "south"))
    if size := {"bias": 25, "noise": 25, "jump": 150}.get(kind):
        assert incident["size"] == pytest.approx(size, rel=0.2)


def test_a_broken_switching_rule_names_its_switch():
    detector, later = hubsec.train(data=pump_station(8000)), pump_station(600, 1, "2025-03-01")
    later.loc[later["level"] > 4.5, ["pump", "flow"]] = 1.0, 68.0  # it fails to stop
    later["level"] += (later["level"] > 4.5) * 1.2
    relations = detector.detect(later).incidents().query("kind == 'switching'")["relation"]
    assert "level is outside the range that it keeps in this state of pump" in set(relations)


def test_bursts_join_and_a_new_cause_opens_an_incident(detector, later):
    by_chance = detector.detect(later).alarm
    for first in range(200, 300, 20):
        later = scaled(later, "north", 1.15, slice(first, first + 5))
    later = scaled(scaled(later, "south", 1.3, slice(600, None)), "north", 1.12, slice(1500, 1550))
    found = detector.detect(later)
    assert len(runs_of(found.alarm[195:300])) == 5
    assert len(set(found.incident[195:300]) - {0}) == 1
    assert found.alarm[600:].all()
    added = found.incidents()[~found.incidents()["start"].isin(later.index[by_chance])]
    _, standing, new = added.itertuples()
    assert (standing.suspects, standing.open, standing.share) == (
        "south",
        True,
        pytest.approx(0.3, abs=0.01),
    )
    assert (new.suspects.split("|")[0], new.open) == ("north", False)
    assert later.index[1500] <= new.start <= later.index[1502]
    assert {standing.start, new.start} <= set(found.intervals()["start"])

    feed = hubsec.Pipe(io.BytesIO(later.to_csv().encode()))
    events = [(each["event"], each["incident"]) for each in hubsec.Watcher(detector, feed)]
    assert {("alarm", standing.id), ("incident", new.id)} <= set(events)
    assert ("clear", standing.id) not in events


@pytest.mark.parametrize("seed", range(3))
def test_any_cutting_into_pieces_gives_the_same_incidents(detector, later, seed):
    rng = np.random.default_rng(seed)
    for channel in rng.choice(later.columns, 6):
        rows = slice(first := int(rng.integers(2000)), first + int(rng.integers(1, 400)))
        later = scaled(later, channel, rng.choice([0, 0.7, 1.1, 5, np.nan]), rows)
    whole, run, stream = detector.detect(later), detector.start(), hubsec.Stream.from_frame(later)
    cuts = [0, *np.unique(rng.integers(1, len(later), 60)), len(later)]
    pieces = type(whole).join([run.feed(stream[rows]) for rows in map(slice, cuts, cuts[1:])])
    np.testing.assert_array_equal(pieces.score, whole.score)
    pd.testing.assert_frame_equal(pieces.incidents(), whole.incidents())
    assert ((whole.incident > 0) == whole.alarm).all()
    assert set(whole.incident) - {0} <= set(whole.incidents()["id"])


def test_daily_files_with_a_state_give_the_one_files_alarms(detector, later, cli):
    later = scaled(later, "east", 1.2, slice(30, 100))[:168]
    detector.save("m.hubsec")
    later.to_csv("all.csv")
    whole = cli("detect", "m.hubsec", "all.csv", "--out", "whole.csv", "--json").json
    rows = []
    for _, day in later.groupby(later.index.date):
        day.to_csv("day.csv")
        done = cli("detect", "m.hubsec", "day.csv", "--state", "s", "--out", "a.csv", "--json")
        rows.append(pd.read_csv("a.csv", dtype=str))
        if day.index[0] <= later.index[100] <= day.index[-1]:
            assert done.json["incidents"][0] | {"open": False} in whole["incidents"]
    pd.testing.assert_frame_equal(
        pd.concat(rows, ignore_index=True), pd.read_csv("whole.csv", dtype=str)
    )
    cli("detect", "m.hubsec", "day.csv", "--state", "s").refused("day.csv: has no row later than")
    district(30, start=str(later.index[-6])).to_csv("overlap.csv")
    done = cli("detect", "m.hubsec", "overlap.csv", "--state", "s", "--json")
    assert (done.json["rows"], "has seen the first 6 rows" in done.err) == (24, True)
    hubsec.train(data=district(300)).save("other.hubsec")
    cli("detect", "other.hubsec", "all.csv", "--state", "s").refused("s: was written for another")
    cli("detect", "m.hubsec", "all.csv", "--state", "all.csv").refused("also an input")


def test_a_days_dates_are_read_as_in_training(readings, cli):
    readings[:2400].to_csv("history.csv", date_format="%d/%m/%Y %H:%M")
    readings.loc["2023-05-03"].to_csv("day.csv", date_format="%d/%m/%Y %H:%M")
    cli("train", "--data", "history.csv", "--out", "m.hubsec")
    assert cli("detect", "m.hubsec", "day.csv", "--out", "a.csv").code == 0
    assert pd.read_csv("a.csv")["time"][0] == "2023-05-03 00:00:00"


def test_an_accepted_change_ends_its_alarm_and_blinds_nothing(detector, later, cli):
    by_chance = detector.detect(later).alarm[500:]
    later = scaled(later, "south", 1.3, slice(200, None))
    later = scaled(later, "south", 1.1, slice(1500, 1600))
    detector.save("m.hubsec")
    later[:500].to_csv("first.csv")
    later[500:].to_csv("rest.csv")
    later[:150].to_csv("clean.csv")
    cli("detect", "m.hubsec", "first.csv", "--state", "s")
    cli("accept", "m.hubsec", "--out", "n.hubsec").refused("give either")
    cli("accept", "m.hubsec", "clean.csv", "--out", "n.hubsec").refused("no incident is open")
    cli("accept", "m.hubsec", "--state", "s", "--incident", 99, "--out", "n").refused(
        "99 is not open"
    )
    by_file = cli("accept", "m.hubsec", "first.csv", "--out", "n.hubsec").out
    assert '"south" reads +30.' in by_file or '"south" reads +29.' in by_file
    assert (
        by_file.split("Wrote")[0]
        in cli("accept", "m.hubsec", "--state", "s", "--out", "m.hubsec").out
    )
    cli("accept", "m.hubsec", "--state", "s", "--out", "n").refused("accepted already")
    for alarm in (
        hubsec.detect("m.hubsec", "rest.csv", state="s").alarm,
        hubsec.load_detector("m.hubsec").detect(later).alarm[500:],
    ):
        assert alarm[1000:1100].mean() > 0.95
        assert (alarm & ~by_chance)[10:1000].mean() < 0.01
    frozen = with_fault(later[:190], "boiler", 70.0, slice(100, None))
    with pytest.raises(hubsec.InputError, match=r"\(frozen, on \"boiler\"\) is no steady step"):
        hubsec.accept_change(detector, frozen)


@pytest.mark.parametrize("accepted", [False, True])
def test_an_update_learns_a_changed_plant(detector, later, cli, accepted):
    later = scaled(later, "south", 1.4, slice(200, None))
    (hubsec.accept_change(detector, later[:400]) if accepted else detector).save("m.hubsec")
    later[:1500].to_csv("quarter.csv")
    scaled(later, "south", 1.1, slice(2000, 2100))[1500:].to_csv("rest.csv")
    cli("detect", "m.hubsec", "quarter.csv", "--state", "s")
    done = cli("update", "m.hubsec", "quarter.csv", "--out", "m.hubsec", "--json").json
    assert done["calibration_days"] == (YEAR + 1500) / 24
    assert done["false_alarms_per_day"] == detector.false_alarms_per_day
    assert any("changed for good" in note for note in done["notes"]) != accepted
    with pytest.warns(hubsec.HubsecWarning, match="the model has been updated"):
        alarm = hubsec.detect("m.hubsec", "rest.csv", state="s").alarm
    assert alarm[:500].mean() < 0.02
    assert alarm[500:600].mean() > 0.9
    later[::2].to_csv("slow.csv")
    cli("update", "m.hubsec", "slow.csv", "--out", "n").refused(
        "slow.csv: its rows are 7200 s apart"
    )


def test_the_page_explains_each_incident(detector, later, cli, tmp_path):
    detector.save("m.hubsec")
    with_fault(scaled(later, "east", 1.2), "boiler", 70.0, slice(1500, 1600)).to_csv("t.csv")
    cli("detect", "m.hubsec", "t.csv", "--html", "t.html", "--incidents", "i.csv")
    page, incidents = (tmp_path / "t.html").read_text(), pd.read_csv("i.csv")
    assert {"bias", "frozen"} <= set(incidents["kind"])
    assert page.count("against what was expected") == len(incidents)
    assert all(relation in page for relation in incidents["relation"])
    assert "(20%) too high" in page


def test_a_model_of_a_case_checks_its_meters_too():
    readings = hubsec.simulate("single-hub", hours=3).stream.to_frame()
    detector = hubsec.train(environment="single-hub", data=readings[:9000], false_alarms="2/hour")
    later = readings[9000:].copy()
    later.loc[later.index[FAULT], "utility"] = later["utility"].iloc[599]
    incident = during(detector.detect(later), 1000)
    assert (incident["kind"], incident["suspects"]) == ("frozen", "utility")
    with pytest.raises(hubsec.InputError, match="train this one again with its case"):
        hubsec.update_model(detector, later)
