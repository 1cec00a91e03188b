"""Real servers for `watch` to talk to, each on a free loopback port, and a watch in a thread."""

import json
import os
import shutil
import socket
import subprocess
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import paho.mqtt.publish
import pytest

OPCUA = Path(__file__).parent / "opcua"


def wait_for(condition, most_s=120):
    deadline = time.monotonic() + most_s
    while not condition():
        if time.monotonic() > deadline:
            raise TimeoutError("it never happened")
        time.sleep(0.02)


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as probe:
        return probe.getsockname()[1]


def program(name):
    found = shutil.which(name, path=os.environ["PATH"] + ":/usr/sbin")
    return found or pytest.skip(f"{name} is not installed; .ci/run installs it")


def certificate(folder, name, alternative):
    """Write a self-signed NAME.crt and NAME.key."""
    usage = "digitalSignature,nonRepudiation,keyEncipherment,dataEncipherment,keyCertSign"
    command = (
        f"{program('openssl')} req -x509 -newkey rsa:2048 -nodes -keyout {name}.key -out {name}.crt "
        f"-subj /CN={name} -addext subjectAltName={alternative} -addext keyUsage={usage}"
    )
    subprocess.run(command.split(), cwd=folder, check=True, capture_output=True)
    return str(folder / f"{name}.crt"), str(folder / f"{name}.key")


@contextmanager
def serving(command, folder, port):
    def listening():
        with socket.socket() as client:
            return client.connect_ex(("127.0.0.1", port)) == 0

    with subprocess.Popen(command, cwd=folder, stderr=subprocess.DEVNULL) as process:
        try:
            wait_for(listening)
            yield process
        finally:
            process.terminate()


class Mosquitto:
    """Its ports are `plain`, `tls` with a login, and `mutual`, which wants a certificate."""

    def __init__(self, folder, settings=""):
        self._folder, self._program = folder, program("mosquitto")
        self.plain, self.tls, self.mutual = free_port(), free_port(), free_port()
        self.cert, self.key = certificate(folder, "broker", "IP:127.0.0.1")
        adding = [program("mosquitto_passwd"), "-b", "-c", "users", "plant", "secret"]
        subprocess.run(adding, cwd=folder, check=True)
        keys = "cafile broker.crt\ncertfile broker.crt\nkeyfile broker.key\n"
        (folder / "conf").write_text(
            "user root\n" * (os.geteuid() == 0)
            + f"persistence true\nallow_anonymous true\npassword_file users\n{settings}\n"
            + f"listener {self.tls} 127.0.0.1\n{keys}"
            + f"listener {self.mutual} 127.0.0.1\n{keys}require_certificate true\n"
            + f"listener {self.plain} 127.0.0.1\n"
        )

    def running(self):
        return serving([self._program, "-c", "conf"], self._folder, self.plain)

    def url(self, topic):
        return f"mqtt://127.0.0.1:{self.plain}/{topic}"

    def publish(self, messages, qos=1, retain=False):
        """Send pairs of a topic and a payload."""
        listed = [(topic, payload, qos, retain) for topic, payload in messages]
        paho.mqtt.publish.multiple(listed, "127.0.0.1", self.plain)


class NodeOpcUa:
    """A server with a node for each name, and the login plant and secret."""

    def __init__(self, folder, names):
        if not (OPCUA / "node_modules").exists():
            pytest.skip("node-opcua is not installed; run npm ci in tests/opcua")
        self.url = f"opc.tcp://127.0.0.1:{(port := free_port())}"
        self.cert = str(folder / "server/own/certs/certificate.pem")
        self._process = subprocess.Popen(
            [program("node"), OPCUA / "server.js", str(port), folder, *names],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            text=True,
        )

    def tell(self, line):
        print(line, file=self._process.stdin, flush=True)
        assert "done\n" in iter(self._process.stdout.readline, "")

    def write(self, frame, bad=()):
        """Set the nodes row by row. The channels in `bad` get a bad status."""
        self.tell(
            json.dumps(
                [
                    (
                        name,
                        value,
                        when.timestamp() * 1000,
                        "BadSensorFailure" if name in bad else "Good",
                    )
                    for when, row in frame.iterrows()
                    for name, value in row.items()
                ]
            )
        )

    def close(self):
        self._process.kill()
        self._process.__exit__(None, None, None)


class _StoppedError(Exception):
    pass


@contextmanager
def in_thread(watcher):
    """Yields the growing list of a watcher's events. It stops as if it were interrupted."""
    events, errors, stop, batches = [], [], threading.Event(), watcher._feed.batches()

    def until_stopped():
        try:
            for batch in batches:
                if stop.is_set():
                    raise _StoppedError
                yield batch
        finally:
            batches.close()

    def run():
        try:
            events.extend(watcher)
        except _StoppedError:
            pass
        except Exception as error:
            errors.append(error)

    watcher._feed.batches = until_stopped
    (thread := threading.Thread(target=run)).start()
    try:
        yield events
    finally:
        stop.set()
        thread.join()
        if errors:
            raise errors[0]
