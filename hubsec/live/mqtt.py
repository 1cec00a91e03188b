"""Messages from an MQTT broker."""

import logging
import os
import queue
from collections.abc import Iterator
from contextlib import suppress
from typing import Any
from urllib.parse import urlsplit

from hubsec.errors import InputError, need
from hubsec.formats.tables.cells import MOST_LINE_CHARACTERS
from hubsec.live.feeds import POLL_S, Feed

_log = logging.getLogger("hubsec")
_BATCH = 2000


class Mqtt(Feed):
    """Subscribes to `mqtt://host:port/topic`, or `mqtts://` for TLS, and reconnects by itself.

    The environment gives HUBSEC_MQTT_USERNAME and _PASSWORD, and for TLS the files _CA, _CERT
    and _KEY. With a `client_id` the broker keeps messages while nobody listens, and each is
    acknowledged only once it has been dealt with.
    """

    headless = True

    def __init__(self, url: str, client_id: str | None = None) -> None:
        super().__init__()
        try:
            parts = urlsplit(url, allow_fragments=False)
            port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
        except ValueError:
            raise InputError("the MQTT address has a bad host or port") from None
        if parts.username or parts.password:
            raise InputError(
                "keep credentials out of the address; set HUBSEC_MQTT_USERNAME and _PASSWORD"
            )
        self._topic, self._address = parts.path.removeprefix("/"), (parts.hostname, port)
        levels = self._topic.split("/")
        wildcards = (
            all(v in ("+", "#") or not set(v) & set("+#") for v in levels)
            and "#" not in levels[:-1]
        )
        if (
            parts.scheme not in ("mqtt", "mqtts")
            or not parts.hostname
            or not self._topic
            or not wildcards
        ):
            raise InputError(
                f'"{url}" is not of the form mqtt://host:1883/topic or mqtts://host/topic'
            )
        paho = need("paho.mqtt.client", "mqtt")
        self._client = client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            client_id or "",
            clean_session=not client_id,
            manual_ack=bool(client_id),
        )
        setting = {
            key: os.environ.get(f"HUBSEC_MQTT_{key}") or None
            for key in ("USERNAME", "PASSWORD", "CA", "CERT", "KEY")
        }
        if setting["USERNAME"]:
            client.username_pw_set(setting["USERNAME"], setting["PASSWORD"])
        if parts.scheme == "mqtts":
            try:
                client.tls_set(setting["CA"], setting["CERT"], setting["KEY"])
            except (OSError, ValueError) as error:
                raise InputError(f"HUBSEC_MQTT_CA, _CERT or _KEY cannot be used: {error}") from None
        client.reconnect_delay_set(1, 15)
        client.on_connect, client.on_subscribe = self._connected, self._subscribed
        client.on_message, client.on_disconnect = self._received, self._disconnected
        self._queue: queue.Queue[Any] = queue.Queue(10 * _BATCH)
        self._taken: list[Any] = []
        self._open = self._accepted = False

    def _connected(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        self._accepted = not reason.is_failure
        if self._accepted:
            client.subscribe(self._topic, qos=1)
        elif reason != "Server unavailable":
            self._put(InputError(f"the broker refused the connection: {reason}"))

    def _subscribed(self, client: Any, _: Any, mid: int, reasons: Any, properties: Any) -> None:
        if reasons[0].is_failure:
            self._put(InputError(f'the broker refused the topic "{self._topic}": {reasons[0]}'))
        else:
            _log.info("subscribed to %s", self._topic)

    def _disconnected(self, *_: Any) -> None:
        if self._open and self._accepted:
            _log.warning("lost the broker; reconnecting")

    def _received(self, client: Any, _: Any, message: Any) -> None:
        self._put(message)

    def _put(self, item: Any) -> None:
        while self._open:  # a full queue holds the broker back, so memory stays flat
            with suppress(queue.Full):
                return self._queue.put(item, timeout=POLL_S)
        return None

    def batches(self) -> Iterator[list[str]]:
        try:
            self._client.connect(*self._address)
        except (OSError, ValueError) as error:
            raise InputError(
                f"cannot reach the broker at {self._address[0]}:{self._address[1]}: {error}"
            ) from None
        self._open = True
        self._client.loop_start()
        try:
            while True:
                self._taken = []
                with suppress(queue.Empty):
                    self._taken.append(self._queue.get(timeout=POLL_S))
                    while len(self._taken) < _BATCH:
                        self._taken.append(self._queue.get_nowait())
                for refusal in (each for each in self._taken if isinstance(each, InputError)):
                    raise refusal
                yield [line for message in self._taken for line in _lines(message.payload)]
        finally:
            self._open = False
            self._client.disconnect()
            self._client.loop_stop()

    def settled(self) -> None:
        for message in self._taken:
            self._client.ack(message.mid, message.qos)


def _lines(payload: bytes) -> list[str]:
    if len(payload) > MOST_LINE_CHARACTERS:
        return ["?"]
    text = payload.decode(errors="replace").strip() or "?"
    return [text] if text.startswith("{") else text.splitlines()
