"""`watch` against mosquitto, node-opcua and Prometheus."""

import hashlib
import json
import platform
import re
import select
import socket
import subprocess
import threading
import time
import urllib.request
from contextlib import closing, suppress

import pandas as pd
import pytest
from counterparts import (
    Mosquitto,
    NodeOpcUa,
    certificate,
    free_port,
    in_thread,
    program,
    serving,
    wait_for,
)
from samples import three_meters
from test_feeds import FRAME, detected, edges, problems, scans, together

import hubsec
from hubsec.formats.archive import read_archive, write_archive
from hubsec.monitoring.live import broker as broker_module


@pytest.fixture(scope="module")
def detector():
    return hubsec.train(data=three_meters(6000), false_alarms="2/hour")


@pytest.fixture(scope="module")
def broker(tmp_path_factory):
    server = Mosquitto(tmp_path_factory.mktemp("broker"), "max_queued_messages 30")
    with server.running():
        yield server


@pytest.fixture
def subscribed(caplog):
    """Waits for one more subscription."""
    caplog.set_level("INFO", "hubsec")
    awaited = []

    def wait():
        awaited.append(1)
        wait_for(lambda: caplog.text.count("subscribed to") >= len(awaited))

    return wait


def messages(form, prefix, rows=slice(None)):
    return [
        (f"{prefix}/{topic}", payload if isinstance(payload, str) else json.dumps(payload))
        for topic, payload in together(scans(form)[rows])
    ]


def mqtt_watcher(detector, broker, topic, **keywords):
    return hubsec.Watcher(detector, hubsec.Mqtt(broker.url(topic)), health=True, **keywords)


@pytest.mark.parametrize("form", ["wide", "time and value"])
def test_mqtt_gives_the_incidents_of_the_file(detector, broker, subscribed, form):
    prefix = form[:4]
    broker.publish(messages(form, prefix, slice(50, 51)), retain=True)
    watcher = mqtt_watcher(detector, broker, f"{prefix}/#")
    with in_thread(watcher) as events:
        subscribed()
        strays = [(f"{prefix}/x", each) for each in ("pump,offline", b"\xff\0", "", "x" * 2**22)]
        broker.publish(strays + messages(form, prefix))
        wait_for(lambda: watcher.counts["rows"] == 90)
    assert edges(events) == detected(detector)
    assert (watcher.counts["malformed"], watcher.counts["retained"] > 0) == (4, True)


def test_an_earlier_topic_is_not_read_and_a_lost_stretch_is_reported(
    detector, broker, subscribed, tmp_path
):
    state = tmp_path / "state"
    with in_thread(mqtt_watcher(detector, broker, "test/#", state=state)):
        subscribed()
    broker.publish(messages("wide", "test", slice(80, 90)))
    with in_thread(watcher := mqtt_watcher(detector, broker, "plant/#", state=state)):
        subscribed()
        broker.publish(messages("wide", "test") + messages("wide", "plant", slice(5)))
        wait_for(lambda: watcher.counts["rows"] == 5)
    assert watcher.counts["other topics"] == 10  # those that the broker had kept
    broker.publish(messages("wide", "plant", slice(5, 80)))  # more than it keeps
    with in_thread(watcher := mqtt_watcher(detector, broker, "plant/#", state=state)) as events:
        subscribed()
        broker.publish(messages("wide", "plant", slice(80, 90)))
        wait_for(lambda: watcher.counts["rows"] == 45)
    assert [(each["problem"], each["rows"]) for each in events] == [("gap", 45)]


def test_a_state_file_with_no_client_id_gets_its_queue(detector, broker, subscribed, tmp_path):
    state, url = tmp_path / "state", broker.url("first/#")
    name = "hubsec" + hashlib.sha256(f"{platform.node()}{state}".encode()).hexdigest()[:16]
    with in_thread(hubsec.Watcher(detector, hubsec.Mqtt(url, name), state=state)):
        subscribed()
    with read_archive(state, "watch state") as stored:
        del stored["session"]
    write_archive(state, "watch state", stored)
    broker.publish([*messages("wide", "first", slice(20)), ("first/pump", "3")])
    with in_thread(watcher := hubsec.Watcher(detector, hubsec.Mqtt(url), state=state)):
        wait_for(lambda: watcher.counts["late"])  # a number that has waited has no time
    assert watcher.counts["rows"] == 20


def test_a_slow_consumer_keeps_the_connection(broker, subscribed, monkeypatch, caplog):
    monkeypatch.setattr(broker_module, "_KEEP_ALIVE_S", 1)
    monkeypatch.setattr("hubsec.monitoring.live.inbox.MOST_MESSAGES", 50)
    feed = hubsec.Mqtt(broker.url("slow"))
    with closing(feed.batches()) as batches:
        next(batches)
        subscribed()
        broker.publish([("slow", "1")] * 80, qos=0)
        time.sleep(3.5)
        assert (len(next(batches)), feed.skipped["dropped"], feed.problem) == (50, 30, None)
    assert "lost" not in caplog.text


def test_a_broker_that_refuses_mqtt_5_is_asked_again_with_3(detector, broker, subscribed):
    """A relay in front of mosquitto answers the first connection as such a broker does."""

    def relay(listener):
        with listener.accept()[0] as first:
            first.recv(999)
            first.sendall(b"\x20\x02\x00\x01")
        with (
            listener.accept()[0] as near,
            socket.create_connection(("127.0.0.1", broker.plain)) as far,
        ):
            while data := (source := select.select([near, far], [], [])[0][0]).recv(9999):
                (far if source is near else near).sendall(data)

    with socket.create_server(("127.0.0.1", 0)) as listener:
        (thread := threading.Thread(target=relay, args=[listener])).start()
        feed = hubsec.Mqtt(f"mqtt://127.0.0.1:{listener.getsockname()[1]}/old/#")
        with in_thread(watcher := hubsec.Watcher(detector, feed)):
            subscribed()
            broker.publish(messages("wide", "old", slice(45)))
            wait_for(lambda: watcher.counts["rows"] == 45)
        thread.join()
    assert watcher.counts["repeated"] == 0


# paho leaves a socket whose handshake has failed to the garbage collector.
@pytest.mark.filterwarnings("ignore:unclosed <ssl.SSLSocket:ResourceWarning")
def test_failures_of_tls_and_login_are_named(broker, monkeypatch):
    def refusal(scheme, port, **settings):
        with monkeypatch.context() as patch, pytest.raises(hubsec.InputError) as error:
            for key, value in settings.items():
                patch.setenv(f"HUBSEC_MQTT_{key}", value)
            for _ in zip(
                hubsec.Mqtt(f"{scheme}://127.0.0.1:{port}/t").batches(), range(100), strict=False
            ):
                pass
        return str(error.value)

    assert "HUBSEC_MQTT_CA must name" in refusal("mqtts", broker.tls)
    assert "client certificate" in refusal("mqtts", broker.mutual, CA=broker.cert)
    assert "may expect TLS" in refusal("mqtt", broker.tls)
    assert "may be for mqtt://" in refusal("mqtts", broker.plain)
    assert "cannot reach" in refusal("mqtt", free_port())
    wrong = {"USERNAME": "plant", "PASSWORD": "wrong"}
    assert "check the login" in refusal("mqtts", broker.tls, CA=broker.cert, **wrong)
    with pytest.warns(hubsec.HubsecWarning, match="unencrypted|uses no TLS") as warned:
        refusal("mqtt", broker.plain, CA=broker.cert, **wrong)
    assert len(warned) == 2


def test_prometheus_scrapes_the_metrics_and_the_manuals_rules_fire(
    detector, broker, subscribed, root, tmp_path
):
    port, web = free_port(), free_port()
    rules = re.search(r"```yaml\n(.*?)```", (root / "docs/watching.md").read_text(), re.DOTALL)[1]
    (tmp_path / "rules.yml").write_text(rules)
    target = {"job_name": "hubsec", "static_configs": [{"targets": [f"127.0.0.1:{port}"]}]}
    pace = {"scrape_interval": "200ms", "evaluation_interval": "200ms"}
    settings = {"global": pace, "rule_files": ["rules.yml"], "scrape_configs": [target]}
    (tmp_path / "p.yml").write_text(json.dumps(settings))
    command = [program("prometheus"), "--config.file=p.yml", "--storage.tsdb.path=data"]

    def fetch(place):
        direct = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with direct.open(f"http://127.0.0.1:{place}") as answer:
            return answer.read()

    def firing():
        with suppress(OSError):
            found = json.loads(fetch(f"{web}/api/v1/alerts"))["data"]["alerts"]
            return {(a["labels"]["alertname"], a["labels"].get("meter")) for a in found}
        return set()

    expected = {("HubsecAlarm", "boiler"), ("HubsecSilentMeter", "fan")}
    with (
        serving([*command, f"--web.listen-address=127.0.0.1:{web}"], tmp_path, web),
        in_thread(mqtt_watcher(detector, broker, "seen/#", metrics=port)),
    ):
        subscribed()
        sent = messages("time and value", "seen", slice(55))
        broker.publish([each for k, each in enumerate(sent) if k < 120 or k % 3 < 2])
        wait_for(lambda: firing() >= expected)
        text = fetch(f"{port}/metrics")
    subprocess.run([program("promtool"), "check", "metrics"], input=text, check=True)
    assert b"hubsec_incidents_total 1.0" in text
    assert set(re.findall(r"hubsec_\w+", rules)) <= set(re.findall(r"hubsec_\w+", text.decode()))


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("opcua")
    with closing(NodeOpcUa(folder, FRAME.columns)) as started:
        started.map = folder / "nodes.csv"
        rows = (f"{name},nsu=urn:plant;s={name}\n" for name in FRAME)
        started.map.write_text("Nodes; of the test server\nchannel,node\n" + "".join(rows))
        started.own = certificate(folder, "hubsec", "URI:urn:example:hubsec")
        started.tell("start")
        yield started


@pytest.fixture
def login(server, monkeypatch):
    given = {"USERNAME": "plant", "PASSWORD": "secret", "SERVER_CERT": server.cert}
    for key, value in (given | dict(zip(("CERT", "KEY"), server.own, strict=True))).items():
        monkeypatch.setenv(f"HUBSEC_OPCUA_{key}", value)


def opcua_watcher(detector, server, **keywords):
    return hubsec.Watcher(detector, hubsec.OpcUa(server.url, server.map), health=True, **keywords)


@pytest.mark.usefixtures("login")
def test_opcua_gives_the_incidents_of_the_file(detector, server, subscribed):
    frame = FRAME.copy()
    frame.iloc[10:14, 0], frame.iloc[65:, 2] = 10.0, 10.0  # steady, so the server tells of it once
    frame.iloc[20:32, 1] = float("nan")
    server.write(frame[:1])
    with in_thread(watcher := opcua_watcher(detector, server)) as events:
        subscribed()
        server.write(frame[1:20])
        server.write(frame[20:32].fillna(99.0), bad=["boiler"])
        server.write(frame[32:])
        wait_for(lambda: watcher.counts["rows"] == 90)
    assert edges(events) == detected(detector, frame)
    assert [(e["meters"], e["ok"]) for e in events[:2]] == [(["boiler"], False), (["boiler"], True)]
    assert events[-1]["kind"] == "frozen"


@pytest.mark.usefixtures("login")
def test_opcua_reconnects_and_holds_no_value_across_the_gap(detector, server, subscribed):
    server.write(FRAME[:1].shift(freq="-90D"))  # values that have stood for months
    with in_thread(watcher := opcua_watcher(detector, server)) as events:
        subscribed()
        server.write(FRAME[1:10])
        wait_for(lambda: watcher.counts["rows"] == 9)
        server.tell("stop")
        server.write(FRAME[10:30])
        server.tell("start")
        subscribed()
        server.write(FRAME[30:39])
        wait_for(lambda: watcher.counts["rows"] == 19)
    assert [each["rows"] for each in events if each.get("problem") == "gap"] == [19]
    assert edges(events) == []


@pytest.mark.usefixtures("login")
def test_rows_go_on_while_every_node_is_steady(server, subscribed):
    history = three_meters(6000).set_axis(pd.date_range("2024", periods=6000, freq="100ms"))
    detector = hubsec.train(data=history, false_alarms="30/hour")
    with in_thread(opcua_watcher(detector, server)) as events:
        subscribed()
        now = pd.date_range(end=pd.Timestamp.now("UTC"), periods=3, freq="100ms")
        time.sleep(0.3)
        server.write(FRAME[50:53].assign(boiler=10.0).set_axis(now))
        wait_for(lambda: events)
    assert (events[0]["kind"], problems(events)) == ("frozen", [])


@pytest.mark.usefixtures("login")
def test_opcua_failures_are_named(detector, server, monkeypatch, tmp_path):
    def refusal(nodes=server.map, url=server.url, **settings):
        with monkeypatch.context() as patch, pytest.raises(hubsec.InputError) as error:
            for key, value in settings.items():
                patch.setenv(f"HUBSEC_OPCUA_{key}", value)
            next(iter(hubsec.Watcher(detector, hubsec.OpcUa(url, nodes), health=True)))
        return str(error.value)

    (other := tmp_path / "nodes.csv").write_text(server.map.read_text().replace("s=fan", "s=fun"))
    assert 's=fun for "fan" (BadNodeIdUnknown)' in refusal(other)
    other.write_text("channel,node\npump,i=2258\nfan,Fan")
    assert 'line 3: node "Fan" is no node id' in refusal(other)
    other.write_text("channel,node\npump,i=2258\nfan,")
    assert 'no row for "boiler"' in refusal(other)
    assert "check the login" in refusal(PASSWORD="wrong")
    assert "_SERVER_CERT" in refusal(SERVER_CERT=server.own[0])
    assert "cannot connect" in refusal(url=f"opc.tcp://127.0.0.1:{free_port()}")
    with pytest.warns(hubsec.HubsecWarning, match="unencrypted"):
        assert "check the login" in refusal(CERT="", KEY="", SERVER_CERT="", PASSWORD="wrong")
