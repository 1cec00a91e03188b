"""Messages from an MQTT broker."""

import hashlib
import logging
import platform
import secrets
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from hubsec.errors import need
from hubsec.formats.files import PathLike
from hubsec.formats.meter_map import read_sources
from hubsec.formats.tables.cells import MOST_LINE_CHARACTERS
from hubsec.formats.tables.conventions import Conventions
from hubsec.monitoring.live.broker import Address, Broker, Delivery
from hubsec.monitoring.live.feeds import Feed, Message
from hubsec.monitoring.live.inbox import Inbox

_log = logging.getLogger("hubsec")
_REMEMBERED_TOPICS = 20


class Mqtt(Feed):
    """Subscribes to a topic of an MQTT broker, and reconnects by itself.

    The environment gives HUBSEC_MQTT_USERNAME and _PASSWORD, and for TLS the files _CA, _CERT
    and _KEY. A message is acknowledged only once it has been dealt with. Retained messages are
    skipped, as they may be of any age.

    Parameters
    ----------
    url : str
        mqtt://host:port/topic, or mqtts:// for TLS. The topic may hold the wildcards + and #.
    client_id : str, optional
        Under this name the broker keeps messages while nobody listens. By default, a watcher
        with a state file keeps a random one there.
    topics : str or Path, optional
        A CSV file of `channel,topic` and optionally `field`, for channels that their topic or
        payload does not name.

    Examples
    --------
    >>> hubsec.Mqtt("mqtt://127.0.0.1/site/#/power")
    Traceback (most recent call last):
    hubsec.errors.InputError: "mqtt://127.0.0.1/site/#/power" is not of the form ...
    """

    headless = True

    def __init__(
        self, url: str, client_id: str | None = None, *, topics: PathLike | None = None
    ) -> None:
        super().__init__()
        address = Address.of(url)
        self._topic, self._client_id, self._map = address.topic, client_id, topics
        # A shared subscription is $share/GROUP/TOPIC, and its messages come on the topic alone.
        shared = self._topic.startswith("$share/")
        self._wanted = need("paho.mqtt.matcher", "mqtt").MQTTMatcher()
        self._wanted[self._topic.split("/", 2)[-1] if shared else self._topic] = True
        self._broker = Broker(address, self._receive)
        # Each entry is a message's lines, or why it is skipped.
        self._inbox: Inbox[tuple[list[str] | str, Delivery]] = Inbox()
        self._taken: list[Delivery] = []
        self._dropped, self._expects_qos = 0, False

    def _is_wanted(self, topic: str) -> bool:
        return any(self._wanted.iter_match(topic))

    def _prepare(self, usual: Conventions, state: Path | None) -> None:
        if self._map:
            self.sources = read_sources(self._map, usual.channels, "topic", self._check_topic)
        if state:
            earlier = [each for each in self.session.get("topics", []) if each != self._topic]
            self._client_id = self._client_id or self.session.get("id") or _new_id(self, state)
            topics = [*earlier[-_REMEMBERED_TOPICS:], self._topic]
            self.session = {"id": self._client_id, "topics": topics}

    def _check_topic(self, topic: str) -> str | None:
        if set(topic) & set("+#"):
            return "has a wildcard, but must be the topic of one sensor"
        return None if self._is_wanted(topic) else f'is not within "{self._topic}"'

    def _receive(self, message: Any, delivery: Delivery, kept: bool) -> None:
        """Runs in the network thread."""
        topic, size = message.topic, min(len(message.payload), MOST_LINE_CHARACTERS)
        size += len(topic)
        if not self._is_wanted(topic):
            entry, size = "other topics", 0
        elif message.retain:
            entry, size = "retained", 0
        else:
            entry = ""
        if not self._inbox.has_room(size):
            self._dropped += 1
            if message.qos:  # acknowledgements must keep their order
                self._inbox.put(("", delivery))
            return
        if entry:
            self._inbox.put((entry, delivery))
            return
        if self._expects_qos and not message.qos:
            self._expects_qos = False
            _log.warning("%s comes with QoS 0, so no broker keeps it while watch is down", topic)
        arrived_s = None if kept else time.time()
        lines: list[str] = [Message.of(line, topic, arrived_s) for line in _lines(message.payload)]
        self._inbox.put((lines, delivery), size)

    def batches(self) -> Iterator[list[str]]:
        self._expects_qos, dropped = bool(self._client_id), self._dropped
        self._broker.start(self._client_id or "", self.session.get("topics", [])[:-1])
        try:
            while not self._broker.refusal:
                taken = self._inbox.take()
                self._taken = [delivery for _, delivery in taken]
                self.skipped.update(e for e, _ in taken if e and isinstance(e, str))
                if newly := self._dropped - dropped:
                    self.skipped["dropped"], dropped = newly, dropped + newly
                self.problem, self.lag_s = self._broker.problem, self._inbox.lag_s
                yield [line for entry, _ in taken if isinstance(entry, list) for line in entry]
            raise self._broker.refusal
        finally:
            self._broker.stop()

    def settled(self) -> None:
        self._broker.acknowledge([delivery for delivery in self._taken if delivery.qos])
        self._taken = []


def _new_id(feed: Feed, state: Path) -> str:
    if feed.session.get("unnamed"):  # the broker knows such a state file by its host and path
        place = f"{platform.node()}{state.resolve()}".encode()
        return "hubsec" + hashlib.sha256(place).hexdigest()[:16]
    return "hubsec" + secrets.token_hex(8)


def _lines(payload: bytes) -> list[str]:
    """A payload is one JSON document, or lines of CSV or JSON."""
    if len(payload) > MOST_LINE_CHARACTERS:
        return ["?"]
    text = payload.decode(errors="replace").strip().strip("\ufeff\0") or "?"
    is_document = text.startswith(("{", "[")) and "}\n{" not in text.replace("\r", "")
    return [text] if is_document else text.splitlines()
