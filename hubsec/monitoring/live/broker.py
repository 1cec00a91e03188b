"""The connection to an MQTT broker, which a thread of its own keeps alive."""

import logging
import os
import ssl
import time
import warnings
from collections import deque
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, NamedTuple
from urllib.parse import urlsplit

from hubsec.errors import HubsecWarning, InputError, need
from hubsec.monitoring.live.subscription import Subscription

_log = logging.getLogger("hubsec")
_KEEP_ALIVE_S, _ANSWER_S = 10, 5.0
_SESSION_S = 7 * 86_400  # for which the broker is asked to keep messages
_UNACKNOWLEDGED = 20_000  # messages that the broker may send ahead, under MQTT 5
_SETTINGS = ("USERNAME", "PASSWORD", "CA", "CERT", "KEY")


class Address(NamedTuple):
    """The parts of an mqtt:// or mqtts:// URL."""

    host: str
    port: int
    topic: str
    tls: bool

    @classmethod
    def of(cls, url: str) -> "Address":
        try:
            parts = urlsplit(url, allow_fragments=False)
            port = parts.port or (8883 if parts.scheme == "mqtts" else 1883)
        except ValueError:
            raise InputError("the MQTT address has a bad host or port") from None
        if parts.username or parts.password:
            raise InputError(
                "keep credentials out of the address; set HUBSEC_MQTT_USERNAME and _PASSWORD"
            )
        topic = "".join(url.split("/", 3)[3:])  # as written, since it may hold "#" or "?"
        levels = topic.split("/")
        wildcards_fit = "#" not in levels[:-1] and all(
            level in ("+", "#") or not set(level) & set("+#") for level in levels
        )
        if not (parts.scheme in ("mqtt", "mqtts") and parts.hostname and topic and wildcards_fit):
            raise InputError(
                f'"{url}" is not of the form mqtt://host:1883/topic or mqtts://host/topic'
            )
        return cls(parts.hostname, port, topic, parts.scheme == "mqtts")


class Delivery(NamedTuple):
    """What it takes to acknowledge a message."""

    client: Any
    number: int
    qos: int


class _ConnectionEndedError(Exception):
    """Its text says why."""


class _VersionRefusedError(_ConnectionEndedError):
    """The broker may know only MQTT 3.1.1."""


def _tls_context(ca: str | None, cert: str | None, key: str | None) -> ssl.SSLContext:
    if key and not cert:
        raise InputError("HUBSEC_MQTT_KEY is set, but HUBSEC_MQTT_CERT is not")
    try:
        name = "HUBSEC_MQTT_CA"
        context = ssl.create_default_context(cafile=ca)
        if cert:
            name = "HUBSEC_MQTT_CERT or _KEY"
            context.load_cert_chain(cert, key)
    except (OSError, ValueError) as error:
        raise InputError(f"{name} cannot be used: {error}") from None
    return context


class Broker(Subscription):
    """Subscribes, and passes each message to `receive`, which must not block.

    `receive` is also told whether the message has waited at the broker.
    """

    def __init__(self, address: Address, receive: Callable[[Any, Delivery, bool], None]) -> None:
        super().__init__()
        self._paho = need("paho.mqtt.client", "mqtt")
        self._address, self._receive = address, receive
        given = {key: os.environ.get(f"HUBSEC_MQTT_{key}") or None for key in _SETTINGS}
        self._login, files = (given["USERNAME"], given["PASSWORD"]), _SETTINGS[2:]
        self._tls = _tls_context(*(given[key] for key in files)) if address.tls else None
        if given["PASSWORD"] and not given["USERNAME"]:
            self._warn("HUBSEC_MQTT_PASSWORD is not used without HUBSEC_MQTT_USERNAME")
        elif given["PASSWORD"] and not address.tls:
            self._warn("the MQTT password is sent unencrypted; use mqtts://")
        if not address.tls and (unused := [key for key in files if given[key]]):
            self._warn(f"HUBSEC_MQTT_{unused[0]} is set, but mqtt:// uses no TLS; use mqtts://")
        self._version = self._paho.MQTTv5
        self._done: deque[Delivery] = deque()

    @staticmethod
    def _warn(text: str) -> None:
        warnings.warn(text, HubsecWarning, stacklevel=4)

    def start(self, client_id: str, earlier_topics: Sequence[str]) -> None:
        """With a `client_id` the session outlasts the connection, and so may `earlier_topics`."""
        self._client_id, self._earlier_topics = client_id, list(earlier_topics)
        self._start("mqtt")

    def acknowledge(self, deliveries: Sequence[Delivery]) -> None:
        self._done.extend(deliveries)

    def _explained(self, error: BaseException) -> str:
        known = isinstance(error, _ConnectionEndedError)
        return str(error) if known else f"the broker broke the protocol: {error!r}"

    def _falls_back(self, error: BaseException) -> bool:
        if isinstance(error, _VersionRefusedError) and self._version == self._paho.MQTTv5:
            self._version = self._paho.MQTTv311
            return True
        return False

    def _connect(self) -> Any:
        paho, (host, port, *_), lasting = self._paho, self._address, bool(self._client_id)
        modern = self._version == paho.MQTTv5
        client = paho.Client(
            paho.CallbackAPIVersion.VERSION2,
            self._client_id,
            clean_session=None if modern else not lasting,
            protocol=self._version,
            manual_ack=True,
        )
        if self._login[0]:
            client.username_pw_set(*self._login)
        if self._tls:
            client.tls_set_context(self._tls)
        client.on_connect, client.on_subscribe = self._on_connect, self._on_subscribe
        client.on_message, client.on_disconnect = self._on_message, self._on_disconnect
        terms = {}
        if modern:
            asked = paho.Properties(paho.PacketTypes.CONNECT)
            asked.SessionExpiryInterval = _SESSION_S if lasting else 0
            asked.ReceiveMaximum = _UNACKNOWLEDGED
            terms = {"clean_start": not lasting, "properties": asked}
        try:
            client.connect(host, port, _KEEP_ALIVE_S, **terms)
        except (OSError, ValueError) as error:
            raise _ConnectionEndedError(self._unreachable(error)) from None
        return client

    def _unreachable(self, error: Exception) -> str:
        text = f"cannot reach the broker at {self._address.host}:{self._address.port}: {error}"
        if isinstance(error, ssl.SSLCertVerificationError):
            return f"{text}; HUBSEC_MQTT_CA must name the authority of a certificate for this host"
        if self._tls and isinstance(error, ssl.SSLError | ConnectionResetError):
            return f"{text}; the TLS handshake failed, so this port may be for mqtt://"
        return text

    def _converse(self) -> None:
        self._accepted = False
        client, deadline = self._connect(), time.monotonic() + _ANSWER_S
        self._ending: _ConnectionEndedError | None = None
        try:
            while not self._stop.is_set():
                self._send_acknowledgements(client)
                failed = client.loop(0.005 if self._version != self._paho.MQTTv5 else 0.05)
                if self._ending or failed or not (self._subscribed or time.monotonic() < deadline):
                    raise self._ending or self._unexplained()
            self._send_acknowledgements(client)
        finally:
            with suppress(OSError):
                client.disconnect()
                if socket := client.socket():
                    socket.close()

    def _send_acknowledgements(self, client: Any) -> None:
        while self._done:
            # After a reconnection, the same number may be another message's.
            if (delivery := self._done.popleft()).client is client:
                client.ack(delivery.number, delivery.qos)

    def _unexplained(self) -> _ConnectionEndedError:
        if self._accepted:
            return _ConnectionEndedError("lost the broker")
        cause = "it may expect TLS, with mqtts://"
        if self._tls:
            cause = (
                "it may expect a client certificate that it trusts, in HUBSEC_MQTT_CERT and _KEY"
            )
        place = f"{self._address.host}:{self._address.port}"
        return _VersionRefusedError(
            f"the connection to {place} failed before the broker accepted it; {cause}"
        )

    def _on_connect(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if reason.is_failure:
            text = f"the broker refused the connection: {reason}"
            if reason in ("Not authorized", "Bad user name or password"):
                text += "; check the login in HUBSEC_MQTT_USERNAME and _PASSWORD"
            older = reason == "Unsupported protocol version"
            self._ending = (_VersionRefusedError if older else _ConnectionEndedError)(text)
            return
        self._accepted = True
        if self._ever_subscribed and self._client_id and not flags.session_present:
            _log.warning("the broker has forgotten this client, so it kept no messages for it")
        if self._earlier_topics:
            client.unsubscribe(self._earlier_topics)
        client.subscribe(self._address.topic, qos=1)

    def _on_subscribe(self, client: Any, _: Any, mid: int, reasons: Any, properties: Any) -> None:
        topic = self._address.topic
        if reasons[0].is_failure:
            text = f'the broker refused the topic "{topic}": {reasons[0]}'
            self._ending = _ConnectionEndedError(text)
            return
        self._has_subscribed()
        _log.info("subscribed to %s", topic)

    def _on_disconnect(self, client: Any, _: Any, flags: Any, reason: Any, properties: Any) -> None:
        if flags.is_disconnect_packet_from_server and not self._ending:
            self._ending = _ConnectionEndedError(f"lost the broker: {reason}")

    def _on_message(self, client: Any, _: Any, message: Any) -> None:
        # A broker sends what it has kept before it answers the subscription.
        kept = bool(message.dup) or not self._subscribed
        self._receive(message, Delivery(client, message.mid, message.qos), kept)
