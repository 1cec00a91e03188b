"""Tags that report at different times, in files and in feeds."""

import io
import json

import numpy as np
import pandas as pd
import pytest
from export_forms import Form, readings
from hypothesis import given
from hypothesis import strategies as st

import hubsec

pytestmark = pytest.mark.filterwarnings("ignore:.*too short to confirm")

HISTORY, TODAY = readings(2400)[:2000], readings(2400)[2000:].copy()
TODAY.iloc[200:260, 0] += 6
ONSET = TODAY.index[200]
FORMS = {
    "wide": Form(),
    "long": Form("long", jitter=True),
    "paired": Form("paired", jitter=True),
}


def long_text(frame, delays_s=0.0):
    """Those values that are not NaN, each with its own line."""
    rows = frame.rename_axis("time").reset_index().melt("time", var_name="tag")
    rows["time"] += pd.to_timedelta(delays_s, "s")
    return rows.dropna().sort_values("time", kind="stable").to_csv(index=False)


def by_exception(frame):
    """Keep a value only if it has moved by two deviations of the noise."""
    values, last = frame.to_numpy(copy=True), np.full(3, np.inf)
    for row in values:
        row[np.abs(row - last) < [0.6, 0.04, 18]] = np.nan
        last = np.where(np.isnan(row), last, row)
    return pd.DataFrame(values, frame.index, frame.columns)


def watched(detector, text, **keywords):
    watcher = hubsec.Watcher(detector, hubsec.Pipe(io.BytesIO(text.encode())), **keywords)
    return [(event["time"], pytest.approx(event["score"], 1e-4)) for event in watcher]


def edges(found):
    rows = np.flatnonzero(np.diff(found.alarm, prepend=False))
    assert ONSET in found.time[rows]
    return [(found.time[row].isoformat(), found.score[row]) for row in rows]


@pytest.fixture(scope="module")
def detector():
    return hubsec.train(data=HISTORY)


@pytest.mark.parametrize("trained_on", FORMS)
def test_every_layout_gives_the_same_incidents(tmp_path, detector, trained_on):
    expected = detector.detect(TODAY).incidents()
    assert ONSET in list(expected["start"])
    hubsec.train(data=FORMS[trained_on].write(HISTORY, tmp_path / "history")).save(tmp_path / "m")
    for name, form in FORMS.items():
        found = hubsec.detect(tmp_path / "m", form.write(TODAY, tmp_path / name))
        pd.testing.assert_frame_equal(found.incidents, expected, check_dtype=False)


@given(
    tags=st.lists(
        st.dictionaries(st.integers(0, 600), st.integers(0, 90), min_size=2, max_size=25),
        min_size=2,
        max_size=3,
    ),
    stale_s=st.sampled_from([0, 60, 180, 600]),
)
def test_a_row_has_the_last_value_that_is_not_stale(read, tags, stale_s):
    start = pd.Timestamp("2024-05-13")
    lines = [
        f"m{k},{start + pd.Timedelta(seconds=at)},{value}.5"
        for k, tag in enumerate(tags)
        for at, value in sorted(tag.items())
    ]
    table = read(
        "\n".join(["tag,time,value", *lines]), step_s=60, stale_s=stale_s, tag_column="tag"
    )
    grace_s = table._conventions.clock.grace_us / 1e6
    assert grace_s <= 15
    for time, row in zip(table.stream.time, table.stream.values, strict=True):
        end = (time - start).total_seconds() + grace_s
        recent = [
            [v for at, v in sorted(tag.items()) if end - 60 - stale_s < at <= end] for tag in tags
        ]
        np.testing.assert_array_equal(row, [each[-1] + 0.5 if each else np.nan for each in recent])


def test_a_value_at_any_moment_never_shows_before_its_time(read):
    rng = np.random.default_rng(0)
    seconds = rng.uniform(0, 6000, 300).round(3)
    time = pd.to_datetime(seconds, unit="s", origin="2024-05-13")
    frame = pd.DataFrame({"tag": rng.choice(["a", "b"], 300), "time": time, "value": seconds})
    stream = read(frame.to_csv(index=False), step_s=60).stream
    age_s = stream.seconds_since(pd.Timestamp("2024-05-13"))[:, None] - stream.values
    assert np.nanmin(age_s) >= 0
    assert np.isfinite(age_s).mean() > 0.97


def test_a_slow_tag_holds_until_its_next_reading_is_due(read):
    frame = HISTORY[:60].copy()
    frame.loc[(np.arange(60) % 5 > 0) | (np.arange(60) == 30), "PT102"] = np.nan
    for text in (long_text(frame), frame.to_csv()):
        table = read(text)
        np.testing.assert_array_equal(table.stream.to_frame()[list(frame)], frame.ffill(limit=4))
        assert table.summary()["channels"]["PT102"]["count"] == 11


def test_a_bad_reading_or_a_long_silence_ends_a_hold(read):
    frame = by_exception(HISTORY[:1000])
    frame.iloc[500:900, 0], frame.iloc[100:104, 1] = np.nan, [-9999, np.nan, np.nan, 4]
    found = read(long_text(frame)).stream.to_frame()
    assert found["PT102"][99:104].isna().tolist() == [False, True, True, True, False]
    np.testing.assert_array_equal(found["FT101"][:505], frame["FT101"].ffill()[:505])
    assert found["FT101"][700:900].isna().all()


@pytest.mark.parametrize("reporting", [lambda frame: frame, by_exception])
def test_files_feeds_and_restarts_share_the_models_clock(tmp_path, reporting):
    rng = np.random.default_rng(0)
    for name, frame in (("history", HISTORY), ("today", TODAY)):
        text = long_text(reporting(frame), rng.uniform(0, 0.9, frame.size).round(3))
        (tmp_path / f"{name}.csv").write_text(text)
    hubsec.train(data=tmp_path / "history.csv").save(tmp_path / "m")
    detector = hubsec.load_detector(tmp_path / "m")
    whole = hubsec.detect(detector, tmp_path / "today.csv")
    assert watched(detector, text) == edges(whole)
    header, *lines = text.splitlines(keepends=True)
    halves = [[line for line in lines if (line >= str(TODAY.index[230])) == k] for k in (0, 1)]
    scores, events = [], []
    for half in ("".join([header, *each]) for each in halves):
        (path := tmp_path / "half.csv").write_text(half)
        scores.append(hubsec.detect(detector, path, state=tmp_path / "file.state").score)
        events += watched(detector, half, state=tmp_path / "feed.state")
    np.testing.assert_allclose(np.concatenate(scores), whole.score, rtol=1e-4)
    assert events == edges(whole)


@pytest.mark.parametrize("bad", ["-9999", "opc", "words"])
@pytest.mark.parametrize("layout", ["wide", "long"])
def test_a_feed_is_read_as_its_file_is(tmp_path, layout, bad):
    form = Form(layout, "apart", True, bad, "path", comma=True, extras={"units", "row number"})
    detector = hubsec.train(data=form.write(HISTORY, tmp_path / "history"))
    frame = TODAY.copy()
    frame.iloc[20::50, 1] = np.nan
    text = form.write(frame, tmp_path / "today").read_text()
    assert watched(detector, text) == edges(detector.detect(frame))


@pytest.mark.parametrize(
    "message",
    [
        lambda tag, value: {"sensor": tag, "value": value, "quality": "Good"},
        lambda tag, value: {tag: value},
    ],
)
def test_an_object_for_each_reading_makes_whole_rows(detector, message):
    messages = [
        json.dumps({"time": str(time + pd.Timedelta(milliseconds=200 * k))} | message(tag, value))
        for time, row in TODAY.iterrows()
        for k, (tag, value) in enumerate(row.items())
    ]
    assert watched(detector, "\n".join(messages)) == edges(detector.detect(TODAY))


def test_a_forgers_nines_are_readings_unless_the_history_had_them(tmp_path, detector):
    frame = TODAY.copy()
    frame.iloc[50:60, 0] = 9999
    frame.to_csv(path := tmp_path / "today.csv")
    assert hubsec.detect(detector, path).alarm[50:60].all()
    HISTORY.assign(FT101=HISTORY["FT101"].mask(np.arange(2000) % 500 == 9, 9999)).to_csv(
        history := tmp_path / "history.csv"
    )
    assert not hubsec.detect(hubsec.train(data=history), path).alarm[50:60].any()


def test_rows_with_no_time_take_a_step_which_the_model_remembers(tmp_path, cli):
    history, model, today = tmp_path / "history.csv", tmp_path / "m", tmp_path / "today.csv"
    HISTORY.to_csv(history, index=False)
    cli("train", "--data", history, "--out", model).refused("--step-s")
    assert cli("train", "--data", history, "--out", model, "--step-s", 60, "--json").json
    for half in (TODAY[:150], TODAY[150:]):
        half.to_csv(today, index=False)
        found = hubsec.detect(model, today, state=tmp_path / "state")
    onset = pd.Timestamp(200 * 60, unit="s")
    assert onset in list(found.incidents["start"])
    assert onset.isoformat() in dict(
        watched(hubsec.load_detector(model), TODAY.to_csv(index=False))
    )
