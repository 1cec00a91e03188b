import io
import json
import os
import subprocess
import sys
import threading

import numpy as np
import pandas as pd
import pytest
from counterparts import Mosquitto, wait_for
from samples import pump_station

import hubsec

FRAME = pump_station(600, seed=1)
for _first in (100, 290, 500):
    FRAME.iloc[_first : _first + 30, 3] += 1
HEADER, *LINES = FRAME.to_csv().splitlines(keepends=True)
OBJECTS = [json.dumps({"time": str(time)} | row.to_dict()) for time, row in FRAME.iterrows()]


@pytest.fixture(scope="module")
def model(tmp_path_factory):
    path = tmp_path_factory.mktemp("watch") / "m.hubsec"
    hubsec.make_detector().fit(pump_station(4000)).save(path)
    return path


@pytest.fixture(scope="module")
def expected(model):
    """The times at which the alarms of `detect` start and clear."""
    alarm = hubsec.load_detector(model).detect(FRAME).alarm
    edges = np.flatnonzero(np.diff(alarm, prepend=False))
    assert len(edges) >= 6
    return [("alarm" if alarm[row] else "clear", FRAME.index[row].isoformat()) for row in edges]


class Trickle(io.BytesIO):
    def read1(self, size):
        return self.read(97)


def watched(model, text, source=io.BytesIO, **keywords):
    watcher = hubsec.Watcher(
        hubsec.load_detector(model), hubsec.Pipe(source(text.encode())), **keywords
    )
    return [(event["event"], event["time"]) for event in watcher], watcher.counts


@pytest.mark.parametrize("source", [io.BytesIO, Trickle])
@pytest.mark.parametrize(
    "text",
    [
        FRAME.to_csv(),
        "\n".join(OBJECTS),
        "Export\n" + FRAME.to_csv(sep=";", decimal=",", date_format="%d.%m.%Y %H:%M"),
    ],
    ids=["csv", "json", "german"],
)
def test_watch_gives_the_alarms_of_detect(model, expected, text, source):
    assert watched(model, text, source)[0] == expected


def test_bad_late_and_repeated_messages_are_counted_and_skipped(model, expected):
    future = LINES[50].replace("2024", "2099")
    junk = [
        "garbage\n",
        "{not json\n",
        '{"flow": 1}\n',
        "2024-13-45,1,2,3,4,5,6\n",
        LINES[9][:25] + "\n",
        future,
    ]
    lines = [HEADER, *LINES[:50], *junk, LINES[49], LINES[3], HEADER, *LINES[50:]]
    events, counts = watched(model, "".join(lines))
    assert events == expected
    assert counts == {"rows": 600, "malformed": 6, "late": 1, "repeated": 1}


def test_a_silent_meter_is_reported(model, caplog):
    watched(
        model,
        FRAME.assign(demand=FRAME["demand"].mask(np.isin(range(600), range(20, 60)))).to_csv(),
        Trickle,
    )
    assert [record.getMessage().split(": ", 1)[1] for record in caplog.records] == [
        "silent for 10 rows: demand",
        "reporting again: demand",
    ]


def test_a_clock_change_in_a_trickle(model):
    local = pd.date_range("2024-10-26 20:00", periods=12, freq="h", tz="Europe/Rome").tz_localize(
        None
    )
    text, options = FRAME[:12].set_axis(local).to_csv(), hubsec.TableOptions(tz="Europe/Rome")
    assert watched(model, text, Trickle, options=options)[1]["rows"] == 12


def test_the_wrong_header_or_state_is_refused(model, tmp_path, hub_glr):
    with pytest.raises(hubsec.InputError, match='header: no channel "flow"'):
        watched(model, FRAME.drop(columns="flow").to_csv())
    hubsec.Watcher(hub_glr, hubsec.Pipe(io.BytesIO()), state=tmp_path / "state")
    with pytest.raises(hubsec.InputError, match="state: was written for another model"):
        watched(model, "", state=tmp_path / "state")


class Watching:
    """`hubsec watch` as a process, whose lines are collected as they come."""

    def __init__(self, model, *arguments, **environment):
        command = [sys.executable, "-m", "hubsec", "watch", model, *arguments]
        self.process = subprocess.Popen(
            command,
            stdout=subprocess.PIPE,
            stderr=subprocess.PIPE,
            text=True,
            env=os.environ | environment,
        )
        self.out, self.err = [], []
        pairs = (self.out, self.process.stdout), (self.err, self.process.stderr)
        self._readers = [
            threading.Thread(target=lines.extend, args=(pipe,)) for lines, pipe in pairs
        ]
        for reader in self._readers:
            reader.start()

    def __enter__(self):
        return self

    def __exit__(self, *_):
        self.process.kill()
        for reader in self._readers:
            reader.join()
        self.process.__exit__(None, None, None)

    @property
    def events(self):
        return [(each["event"], each["time"]) for each in map(json.loads, self.out)]


def rows_stored(state):
    from hubsec.formats.archive import read_archive

    if not state.exists():
        return 0
    with read_archive(state, "watch state") as stored:
        return stored["counts"]["rows"]


def test_following_a_file_through_rotation_truncation_and_a_kill(model, expected, tmp_path):
    log, state = tmp_path / "log.csv", tmp_path / "state"
    log.write_text(HEADER + "".join(LINES[:110]) + LINES[110][:15])
    with Watching(model, "--follow", log, "--state", state) as first:
        wait_for(lambda: rows_stored(state) == 110)
        with log.open("a") as file:
            file.write(LINES[110][15:] + "".join(LINES[111:200]))
        log.rename(tmp_path / "log.1")
        log.write_text(HEADER + "".join(LINES[200:300]))
        wait_for(lambda: rows_stored(state) == 300)
    with log.open("a") as file:
        file.write("".join(LINES[300:350]))
    log.rename(tmp_path / "log.2")
    log.write_text(HEADER + "".join(LINES[350:400]))
    with Watching(model, "--follow", log, "--state", state) as second:
        wait_for(lambda: rows_stored(state) == 400)
        log.write_text(HEADER + "".join(LINES[400:]))
        wait_for(lambda: rows_stored(state) == 600)
    assert first.events + second.events == expected


def test_mqtt_across_a_broker_restart_and_a_kill(model, expected, tmp_path):
    broker, state = Mosquitto(tmp_path), tmp_path / "state"
    arguments = model, "--mqtt", f"mqtts://127.0.0.1:{broker.tls}/site/#", "--state", state
    login = {"USERNAME": "plant", "PASSWORD": "secret", "CA": broker.cert}
    login = {f"HUBSEC_MQTT_{key}": value for key, value in login.items()}

    def publish(messages):
        broker.publish([("site/meters", each) for each in messages])

    with broker.running():
        first = Watching(*arguments, **login)
        wait_for(lambda: any("subscribed" in line for line in first.err))
        publish(OBJECTS[:110])
        wait_for(lambda: rows_stored(state) == 110)
    with broker.running():
        with first:
            publish(OBJECTS[110:300])
            wait_for(lambda: rows_stored(state) == 300)
        publish(LINES[300:450])  # while nobody listens, and as plain lines
        moved = state.rename(tmp_path / "moved")  # the broker's queue goes with the file
        with Watching(*arguments[:-1], moved, **login) as second:
            publish(OBJECTS[450:])
            wait_for(lambda: rows_stored(moved) == 600)
    assert first.events + second.events == expected
    assert "lost the broker" in "".join(first.err)


def test_bad_addresses(cli, model):
    cli("watch", model, "--mqtt", "mqtt://user:secret@127.0.0.1/t").refused("keep credentials out")
    cli("watch", model, "--mqtt", "127.0.0.1").refused("not of the form")
    cli("watch", model).refused("give one source")
    cli("watch", model, "--opcua", "opc.tcp://127.0.0.1").refused("needs --map")
    cli("watch", model, "--opcua", "127.0.0.1", "--map", "m").refused("not of the form")
    cli("watch", model, "-", "--map", "m").refused("--map is for")
