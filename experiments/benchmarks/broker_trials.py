"""The parts of streaming.py that run `hubsec watch` on a broker, with a topic for each sensor."""

import json
import os
import re
import shutil
import subprocess
import sys
import tempfile
import threading
import time
import urllib.request
from collections import Counter
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path

import numpy as np
import paho.mqtt.client as paho
import pandas as pd

import hubsec

sys.path.insert(0, str(Path(__file__).parents[2] / "tests"))
from counterparts import free_port, wait_for

CHANNELS, MESSAGES, JUNK_SHARE, DISRUPTIONS = 20, 200_000, 0.01, 10
ROWS = round(MESSAGES * (1 - JUNK_SHARE)) // CHANNELS
JUNK = ["offline", "m3,offline", "{", b"\xff\x00", '{"time": "2099-01-01", "value": 1}', "17"]


def readings(rows, first):
    rng, mixing = np.random.default_rng(first), np.random.default_rng(0).normal(size=(4, CHANNELS))
    values = 50 + rng.normal(size=(rows, 4)) @ mixing + rng.normal(0, 0.3, (rows, CHANNELS))
    times = pd.to_datetime(np.arange(first, first + rows) + 1_700_000_000, unit="s")
    return pd.DataFrame(values.round(2), times).add_prefix("m")


class Rig:
    """A broker, a watcher and a publisher, and the events that `watch` gives on the plain rows."""

    def __init__(self, folder):
        self.folder, self.port, self.metrics = folder, free_port(), free_port()
        self.broker = self.watcher = None
        hubsec.train(data=readings(100_000, 0), false_alarms="4/day").save(folder / "model")
        frame, rng = readings(ROWS, 100_000), np.random.default_rng(1)
        for first in range(100, ROWS - 100, 200):
            frame.iloc[first : first + rng.integers(5, 40), rng.integers(CHANNELS)] += 5
        alarm = hubsec.load_detector(folder / "model").detect(frame).alarm
        self.expected = Counter(
            ("alarm" if alarm[row] else "clear", frame.index[row].isoformat())
            for row in np.flatnonzero(np.diff(alarm, prepend=False))
        )
        self.messages = [
            (f"site/{name}", json.dumps({"time": when.isoformat(), "value": value}))
            for when, row in frame.iterrows()
            for name, value in row.items()
        ]
        for k in range(MESSAGES - len(self.messages)):
            junk = f"site/m{k % CHANNELS}", JUNK[k % len(JUNK)]
            self.messages.insert(rng.integers(CHANNELS, len(self.messages) - CHANNELS), junk)
        (folder / "conf").write_text(
            "user root\n" * (os.geteuid() == 0)
            + f"listener {self.port} 127.0.0.1\nallow_anonymous true\npersistence true\n"
            + f"max_queued_messages {MESSAGES}\n"
        )

    def start_broker(self):
        if self.broker:
            self.broker.terminate()
            self.broker.wait()
        program = shutil.which("mosquitto", path=os.environ["PATH"] + ":/usr/sbin")
        self.broker = subprocess.Popen(
            [program, "-c", "conf"], cwd=self.folder, stderr=subprocess.DEVNULL
        )

    def start_watcher(self):
        if self.watcher:
            self.watcher.kill()
            self.watcher.wait()
        command = f"-m hubsec watch model --mqtt mqtt://127.0.0.1:{self.port}/site/# --state state"
        with (self.folder / "out").open("a") as out, (self.folder / "err").open("w") as err:
            self.watcher = subprocess.Popen(
                [sys.executable, *command.split(), "--metrics", str(self.metrics)],
                cwd=self.folder,
                stdout=out,
                stderr=err,
            )
        wait_for(lambda: "subscribed" in (self.folder / "err").read_text())

    def metric(self, name):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with suppress(OSError), direct.open(f"http://127.0.0.1:{self.metrics}/metrics") as answer:
            return float(re.search(rf"^{name} (.*)", answer.read().decode(), re.MULTILINE)[1])
        return 0.0

    def publish(self, messages, per_second):
        """Send at this pace with QoS 1, and again whatever a restart of the broker cuts off."""
        acknowledged, started = [], time.monotonic()
        self.client.on_publish = lambda *_: acknowledged.append(None)
        for first in range(0, len(messages), 100):
            time.sleep(max(started + first / per_second - time.monotonic(), 0))
            while first - len(acknowledged) > 900 or not self.client.is_connected():
                time.sleep(0.002)
            for topic, payload in messages[first : first + 100]:
                self.client.publish(topic, payload, 1)
        wait_for(lambda: len(acknowledged) >= len(messages))

    def outcome(self):
        events = [json.loads(line) for line in (self.folder / "out").read_text().splitlines()]
        found = Counter((e["event"], e["time"]) for e in events if e["event"] in ("alarm", "clear"))
        return {
            "alarms": sum(name == "alarm" for name, _ in self.expected),
            "events_lost": (self.expected - found).total(),
            "events_doubled_or_false": (found - self.expected).total(),
            "rows_lost": ROWS - self.metric("hubsec_rows_total"),
            "health": Counter(e["problem"] for e in events if e.get("ok") is False),
        }

    def wait_for_the_last_row(self):
        last = 1_700_100_000 + ROWS - 1
        wait_for(lambda: self.metric("hubsec_row_timestamp_seconds") == last, 300)


@contextmanager
def running():
    with tempfile.TemporaryDirectory() as name, ExitStack() as stack:
        rig = Rig(Path(name))
        stack.callback(lambda: [(p.kill(), p.wait()) for p in (rig.watcher, rig.broker) if p])
        rig.start_broker()
        rig.start_watcher()
        rig.client = paho.Client(paho.CallbackAPIVersion.VERSION2, "sensors", clean_session=False)
        rig.client.max_inflight_messages_set(1000)
        rig.client.reconnect_delay_set(0.1, 0.5)
        rig.client.connect("127.0.0.1", rig.port)
        rig.client.loop_start()
        stack.callback(rig.client.loop_stop)
        yield rig


def pace():
    """All messages at 5,000 a second; and then as fast as the watcher can take them."""
    with running() as rig:
        started, lags, memory = time.monotonic(), [], []
        (sender := threading.Thread(target=rig.publish, args=(rig.messages, 5000))).start()
        while sender.is_alive():
            time.sleep(0.5)
            lags.append(rig.metric("hubsec_lag_seconds"))
            memory.append(rig.metric("process_resident_memory_bytes") / 2**20)
        sent = time.monotonic()
        rig.wait_for_the_last_row()
        time.sleep(0.5)
        live = rig.outcome() | {
            "sent_per_second": MESSAGES / (sent - started),
            "longest_lag_s": max(lags),
            "last_row_after_s": time.monotonic() - sent - 0.5,
            "memory_mb_by_quarter": [max(part) for part in np.array_split(memory, 4)],
        }
    with running() as rig:
        rig.watcher.terminate()
        rig.watcher.wait()
        rig.publish(rig.messages, np.inf)
        rig.start_watcher()
        started = time.monotonic()
        already = rig.metric("hubsec_rows_total") / ROWS
        rig.wait_for_the_last_row()
        live["backlog_per_second"] = MESSAGES * (1 - already) / (time.monotonic() - started)
    return {"pace": live}


def endurance():
    """Each twentieth of the messages is cut into by a kill of the watcher, or a broker restart."""
    rng, memory = np.random.default_rng(2), []
    with running() as rig:
        size = MESSAGES // (2 * DISRUPTIONS)
        for k in range(2 * DISRUPTIONS):
            part = rig.messages[k * size : (k + 1) * size]
            (sender := threading.Thread(target=rig.publish, args=(part, 5000))).start()
            time.sleep(rng.uniform(0.2, 1.8))
            memory.append(rig.metric("process_resident_memory_bytes") / 2**20)
            (rig.start_broker if k % 2 else rig.start_watcher)()
            sender.join()
        rig.wait_for_the_last_row()
        time.sleep(1)
        quarters = [max(part) for part in np.array_split(memory, 4)]
        return {"endurance": rig.outcome() | {"memory_mb_by_quarter": quarters}}
