"""What `watch` makes of a broker's messages, on a feed and a clock that the tests set."""

import json
import time
from itertools import chain

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from samples import three_meters

import hubsec
from hubsec.formats.meter_map import read_sources
from hubsec.monitoring.live.feeds import Feed, Message
from hubsec.monitoring.live.names import Names

FRAME = three_meters(90, seed=1, start="2024-01-02")
FRAME.iloc[40:60, 1] += 5


@pytest.fixture(scope="module")
def detector():
    return hubsec.train(data=three_meters(6000), false_alarms="2/hour")


@pytest.fixture
def clock(monkeypatch):
    """Seconds that pass only when a test says so."""
    passed, start = [0.0], (time.monotonic(), 1_800_000_000.0)
    monkeypatch.setattr(time, "monotonic", lambda: start[0] + passed[0])
    monkeypatch.setattr(time, "time", lambda: start[1] + passed[0])
    return passed


class Scripted(Feed):
    """Each step is a batch of (topic, payload), a number of seconds to pass, or a function."""

    headless = True

    def __init__(self, steps, clock=None):
        super().__init__()
        self._steps, self._clock = steps, clock

    def batches(self):
        for step in self._steps:
            if callable(step):
                step(self)
            elif isinstance(step, list):
                texts = ((t, p if isinstance(p, str) else json.dumps(p)) for t, p in step)
                yield [Message.of(text, topic, time.time()) for topic, text in texts]
            else:
                self._clock[0] += step
                yield []


def watch(detector, steps, clock=None, **keywords):
    watcher = hubsec.Watcher(detector, Scripted(steps, clock), health=True, **keywords)
    return list(watcher), watcher.counts


def edges(events):
    return [
        (each["event"], each["time"][:19], pytest.approx(each["score"], 1e-4))
        for each in events
        if each["event"] in ("alarm", "clear")
    ]


def detected(detector, frame=FRAME):
    found = detector.detect(frame)
    rows = np.flatnonzero(np.diff(found.alarm, prepend=False))
    assert len(rows)
    names = np.where(found.alarm, "alarm", "clear")
    return [(names[k], frame.index[k].isoformat(), found.score[k]) for k in rows]


def problems(events):
    return [(each["problem"], each["ok"]) for each in events if each["event"] == "health"]


def each_sensor(form):
    return lambda t, row: [form(t, name, value) for name, value in row.items()]


def ms(t):
    return round(t.timestamp() * 1000)


FORMS = {
    "wide": lambda t, row: [("site/all", {"time": t.isoformat()} | row)],
    "csv": lambda t, row: [("site/all", ",".join(map(str, [t, *row.values()])))],
    "time and value": each_sensor(lambda t, n, v: (f"site/{n}", {"time": str(t), "value": v})),
    "line on a topic": each_sensor(lambda t, n, v: (f"site/{n}/state", f"{t},{v}")),
    "named key": each_sensor(lambda t, n, v: ("site/x", {"time": str(t), n: v})),
    "mixed times": each_sensor(
        lambda t, n, v: (n, {"ts": {"pump": ms(t), "fan": ms(t) / 1e3}.get(n, f"{t}Z"), "v": v})
    ),
    "Tasmota": lambda t, row: [("tele/a/SENSOR", {"Time": t.isoformat(), "ENERGY": row})],
    "ThingsBoard": lambda t, row: [("v1/gateway", {"Plant": [{"ts": ms(t), "values": row}]})],
    "Telegraf": each_sensor(
        lambda t, n, v: (
            "telegraf",
            {"fields": {"value": v}, "name": "m", "tags": {"id": n}, "timestamp": ms(t) // 1000},
        )
    ),
    "Kepware": lambda t, row: [
        (
            "iot",
            {
                "timestamp": ms(t) + 900,
                "values": [
                    {"id": f"Channel1.PLC.{n}", "v": v, "q": True, "t": ms(t)}
                    for n, v in row.items()
                ],
            },
        )
    ],
    "OPC Publisher": each_sensor(
        lambda t, n, v: (
            "opc",
            [
                {
                    "NodeId": "i=7",
                    "DisplayName": n,
                    "Value": {"Value": v, "SourceTimestamp": f"{t}Z"},
                }
            ],
        )
    ),
    "SenML": lambda t, row: [
        (
            "senml",
            [{"bn": "urn:dev:1:", "bt": t.timestamp() + 5}]
            + [{"n": n, "v": v, "t": -5} for n, v in row.items()],
        )
    ],
}


def scans(form, frame=FRAME):
    return [FORMS[form](t, row.to_dict()) for t, row in frame.iterrows()]


def together(batches):
    return list(chain.from_iterable(batches))


@pytest.mark.parametrize("form", FORMS)
def test_every_form_gives_the_alarms_of_the_file(detector, form):
    batches = scans(form)
    singly = [[message] for message in together(batches[:3])]
    events, counts = watch(detector, [*singly, together(batches[3:])])
    assert edges(events) == detected(detector)
    assert (problems(events), +counts) == ([], {"rows": 90})


def test_sensors_that_lag_or_come_in_bursts_share_their_rows(detector, clock):
    pump, boiler, fan = map(list, zip(*scans("time and value"), strict=True))
    lagging = [
        step
        for k in range(0, 95, 5)
        for step in (pump[k : k + 5] + boiler[k : k + 5], 0.6, fan[max(k - 5, 0) : k], 0.6)
    ]
    for steps in ([pump, 1, fan, boiler], [fan[:1], *lagging]):
        events, counts = watch(detector, steps, clock)
        assert (edges(events), counts["late"]) == (detected(detector), 0)


def test_a_faster_sensor_gives_each_row_its_last_reading_as_in_a_file(detector):
    early = (FRAME + 0.3).shift(freq="-500ms")
    both = pd.concat([early, FRAME]).sort_index()[1:]
    events, counts = watch(
        detector, [together(scans("time and value", both[k : k + 5])) for k in range(0, 180, 5)]
    )
    assert (edges(events), counts["late"]) == (detected(detector), 0)


def test_bare_numbers_take_the_time_of_their_arrival(detector, clock):
    rng, steps = np.random.default_rng(0), []
    for _, row in FRAME.iterrows():
        wait = rng.uniform(0, 0.2)
        steps += [wait, [(f"site/{name}", str(value)) for name, value in row.items()], 1 - wait]
    events, counts = watch(detector, steps, clock, options=hubsec.TableOptions(tz="UTC"))
    assert pd.Timestamp(events[0]["time"]).timestamp() == pytest.approx(1_800_000_040, abs=0.2)
    assert events[0]["suspects"] == ["boiler"]
    assert ([each["event"] for each in events], +counts) == (["alarm", "clear"], {"rows": 90})


def test_a_restart_keeps_the_readings_that_wait(detector, tmp_path):
    def killed(_):
        raise KeyboardInterrupt

    pump, boiler, fan = map(list, zip(*scans("time and value"), strict=True))
    with pytest.raises(KeyboardInterrupt):
        watch(detector, [pump[:50] + boiler[:50] + fan[:30], killed], state=tmp_path / "state")
    rest = [fan[25:] + boiler[50:] + pump[50:]]
    assert edges(watch(detector, rest, state=tmp_path / "state")[0]) == detected(detector)
    assert [path.name for path in tmp_path.iterdir()] == ["state"]


KEYS = st.sampled_from(["time", "t", "value", "quality", "unit", "name", "bt", "bn", "fan2", "x"])
JSON = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers() | st.text(max_size=12),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(KEYS, inner, max_size=4),
    max_leaves=8,
)
STRAYS = [
    "pump,offline",
    "pump,boiler,fan",
    "time,status,value",
    "42",
    '{"pump": 1}',
    '{"time": "2024-01-02 00:20:00", "pump": 1, "boiler": 1, "fan": 1}',
    '{"time": "2099-01-01", "pump": 1, "boiler": 1, "fan": 1}',
    '{"time": 1e400, "value": 3}',
    '{"time": "\\ud800", "pump": "\\ud800", "fan": 1}',
    '{"a":' * 5000,
]


@settings(max_examples=25)
@given(
    st.sampled_from(["wide", "csv", "time and value"]),
    st.lists(
        st.tuples(st.integers(1, 88), st.sampled_from(STRAYS) | st.text() | JSON),
        min_size=3,
        max_size=12,
        unique_by=lambda each: each[0],
    ),
)
def test_no_stray_message_changes_the_alarms(detector, form, strays):
    batches = scans(form)
    for place, stray in strays:
        batches[place].append(("site/all", stray))
    events, counts = watch(detector, [together(batches[:45]), together(batches[45:])])
    assert (edges(events), counts["rows"]) == (detected(detector), 90)


@pytest.mark.parametrize("stray", STRAYS[:5] + STRAYS[6:], ids=range(9))
def test_a_stray_first_message_does_not_set_the_clock(detector, clock, stray):
    steps = [[("site/pump", stray)], 3, together(scans("time and value"))]
    assert edges(watch(detector, steps, clock)[0]) == detected(detector)


@pytest.mark.parametrize("quality", ["Bad", False, {"Code": 2**31, "Symbol": "BadNoData"}])
def test_a_reading_of_bad_quality_is_missing(detector, quality):
    batches = scans("time and value")
    for batch in batches[40:60]:
        batch[1][1]["quality"] = quality
    events, _ = watch(detector, [together(batches)])
    assert [(e["time"][-2:], e["ok"], e["meters"]) for e in events] == [
        ("49", False, ["boiler"]),
        ("00", True, ["boiler"]),
    ]


@pytest.mark.parametrize(
    ("topic", "path", "is_value", "channel"),
    [
        ("site/hub/heat_demand", (), True, "hub.heat_demand"),
        ("tele/north/SENSOR", ("ENERGY", "Power"), False, "North Power"),
        ("site/pump", ("data", "value"), True, "pump"),
        ("site/hub/pump", (), True, "hub.pump"),
        ("site", ("flow [l/s]",), False, "flow [l/s]"),
        ("site/pump", ("linkquality",), False, None),
        ("site/pump/status", (), True, None),
        ("site/backup_pump", (), True, None),
        ("site/fan", (), True, None),
        ("shelly/7", ("em", "act_power"), False, "fan"),
    ],
)
def test_a_place_names_its_channel(topic, path, is_value, channel):
    channels = ["pump", "hub.pump", "hub.heat_demand", "North Power", "flow [l/s]", "fan"]
    found = Names(channels, {"fan": ("shelly/7", "em.act_power")}).find(topic, path, is_value)
    assert channel == (None if found is None else channels[found])


def test_two_topics_for_one_channel_are_reported(detector):
    batch = [*scans("time and value")[0], ("other/pump", {"time": str(FRAME.index[0]), "value": 1})]
    (event,) = watch(detector, [batch])[0]
    assert "both site/pump and other/pump" in event["detail"]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("channel,node\npump,a", "header with channel and topic"),
        ("channel,topic\npmup,a", 'line 2: the model has no channel "pmup"; did you mean'),
        ("channel,topic\npump,a\npump,b", "line 3: .* listed twice"),
        ("channel,topic\npump,a\nfan,a", "line 3: .* another channel"),
        ("channel,topic,scale\npump,a,2", '"scale" is not applied'),
    ],
)
def test_a_bad_map_is_refused(tmp_path, text, words):
    (path := tmp_path / "map.csv").write_text(text)
    with pytest.raises(hubsec.InputError, match=f"map.csv: .*{words}"):
        read_sources(path, ["pump", "fan"], "topic", lambda _: None)


def paced(batches):
    return [step for batch in batches for step in (batch, 1)]


def test_a_sensor_that_stops_is_reported_while_the_others_go_on(detector, clock):
    batches = [each[: 2 if 10 <= k < 30 else 3] for k, each in enumerate(scans("time and value"))]
    events, _ = watch(detector, paced(batches), clock)
    assert problems(events) == [("silent meter", False), ("silent meter", True)]
    assert events[0]["meters"] == ["fan"]
    assert pd.Timestamp(events[0]["reported"]).timestamp() - 1_800_000_010 <= 13
    assert [each[:2] for each in edges(events)] == [each[:2] for each in detected(detector)]


def test_silence_junk_gaps_and_backlogs_are_reported_and_so_are_their_ends(detector, clock):
    batches, junk = scans("wide"), [("site/all", "junk")] * 10
    steps = [*paced(batches[:5]), 11, *paced(batches[16:20]), junk, 6, *paced(batches[20:41])]
    steps += [lambda feed: setattr(feed, "lag_s", 9.0), 0, lambda feed: setattr(feed, "lag_s", 0.0)]
    steps += [0, lambda feed: setattr(feed, "problem", "no route"), 3, 3]
    events, _ = watch(detector, steps, clock)
    assert problems(events) == [
        ("silent feed", False),
        ("silent feed", True),
        ("gap", False),
        ("unusable messages", False),
        ("unusable messages", True),
        ("behind", False),
        ("behind", True),
        ("disconnected", False),
    ]
    assert (events[2]["since"], events[2]["rows"]) == ("2024-01-02T00:00:04", 11)
    assert "'junk' on site/all" in events[3]["detail"]
    assert [each["alarm"] for each in events[:9]] == [0] * 5 + [1] * 4


def test_a_feed_of_other_sensors_alone_is_reported(detector, clock):
    events, counts = watch(detector, paced([[("site/heater", "3.5")] * 3] * 12), clock)
    assert problems(events) == [("unusable messages", False), ("silent feed", False)]
    assert counts["other tags"] == 36


def test_an_accepted_change_and_an_update_are_taken_up_between_rows(detector, clock, tmp_path):
    model, state = tmp_path / "m.hubsec", tmp_path / "state"
    frame = three_meters(900, seed=2, start="2024-01-02")
    frame.iloc[100:, 1] += 1.5
    frame.iloc[500:620, 2] += 1.5
    batches = scans("time and value", frame)
    detector.save(model)
    steps = [
        together(batches[:300]),
        lambda _: model.write_bytes(b"half a file"),
        2,
        lambda _: hubsec.accept_change(detector, state=state).save(model),
        2,
        together(batches[300:620]),
        lambda _: hubsec.update_model(model, frame[300:500]).save(model),
        2,
        together(batches[620:]),
    ]
    events, counts = watch(model, steps, clock, state=state)
    assert [(each["event"], each.get("ok"), each["incident"]) for each in events] == [
        ("alarm", None, 1),
        ("health", False, None),
        ("health", True, None),
        ("clear", None, 1),
        ("alarm", None, 2),
        ("health", True, None),
        ("clear", None, 2),
    ]
    assert +counts == {"rows": 900}
    assert watch(model, [], state=state)[1]["rows"] == 900
