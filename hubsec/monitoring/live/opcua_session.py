"""A read-only session with an OPC UA server, which a thread of its own keeps alive."""

import asyncio
import logging
import os
import time
import warnings
from collections.abc import Callable, Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

from hubsec.errors import HubsecWarning, InputError, choose, need, some
from hubsec.monitoring.live.subscription import Subscription

_log = logging.getLogger("hubsec")
_SETTINGS = ("USERNAME", "PASSWORD", "CERT", "KEY", "SERVER_CERT", "POLICY")
_POLICIES = ("Basic256Sha256", "Aes128Sha256RsaOaep", "Aes256Sha256RsaPss")
_ANSWER_S, _CHECK_S = 4.0, 0.25
_PUBLISH_MS, _KEEP_ALIVES, _SESSION_MS = 200, 15, 30_000
_QUEUED = 10_000  # changes of one node that the server is asked to keep between two publications
_NODES_AT_ONCE = 500
_HINTS = {
    ("BadUserAccessDenied", "BadIdentityToken"): (
        "check the login in HUBSEC_OPCUA_USERNAME and _PASSWORD"
    ),
    ("BadSecurityChecksFailed", "BadCertificate"): (
        "the server must trust the certificate in HUBSEC_OPCUA_CERT"
    ),
    ("BadSecurityPolicyRejected", "BadSecurityMode", "No matching endpoints"): (
        "the server may expect a certificate, in HUBSEC_OPCUA_CERT and _KEY, or another _POLICY"
    ),
}


def check_address(url: str) -> None:
    try:
        parts = urlsplit(url)
        fits = parts.scheme == "opc.tcp" and parts.hostname and parts.port != 0
    except ValueError:
        raise InputError("the OPC UA address has a bad host or port") from None
    if parts.username or parts.password:
        raise InputError(
            "keep credentials out of the address; set HUBSEC_OPCUA_USERNAME and _PASSWORD"
        )
    if not fits:
        raise InputError(f'"{url}" is not of the form opc.tcp://host:4840/path')


class Session(Subscription):
    """Passes each change of a node to `receive`, with the node's name in the map.

    `interrupt` is called when a connection ends. `confirmed` is the monotonic time at which the
    server last answered.
    """

    def __init__(
        self, url: str, receive: Callable[[str, Any], None], interrupt: Callable[[], None]
    ) -> None:
        super().__init__()
        check_address(url)
        self._asyncua = need("asyncua", "opcua")
        # It logs tracebacks for what is reported here in one line.
        logging.getLogger("asyncua").addHandler(logging.NullHandler())
        parts = urlsplit(url)
        self._url = url if parts.port else parts._replace(netloc=f"{parts.netloc}:4840").geturl()
        self._receive, self._interrupt = receive, interrupt
        self._given = {key: os.environ.get(f"HUBSEC_OPCUA_{key}", "") for key in _SETTINGS}
        self._check_settings()
        self.confirmed = time.monotonic()

    def _check_settings(self) -> None:
        given = self._given
        choose("HUBSEC_OPCUA_POLICY", given["POLICY"] or _POLICIES[0], _POLICIES)
        if any(given[key] for key in _SETTINGS[2:]) and not (given["CERT"] and given["KEY"]):
            raise InputError("a secure connection needs both HUBSEC_OPCUA_CERT and _KEY")
        for key in ("CERT", "KEY", "SERVER_CERT"):
            if given[key] and not os.access(given[key], os.R_OK):
                raise InputError(f"HUBSEC_OPCUA_{key}: {given[key]} cannot be read")
        if given["PASSWORD"] and not given["USERNAME"]:
            text = "HUBSEC_OPCUA_PASSWORD is not used without HUBSEC_OPCUA_USERNAME"
        elif given["PASSWORD"] and not given["CERT"]:
            text = (
                "the OPC UA login goes over an unencrypted channel; set HUBSEC_OPCUA_CERT and _KEY"
            )
        elif given["CERT"] and not given["SERVER_CERT"]:
            text = "the OPC UA server's identity is not checked; set HUBSEC_OPCUA_SERVER_CERT"
        else:
            return
        warnings.warn(text, HubsecWarning, stacklevel=4)

    def check_node(self, node: str) -> str | None:
        """What is wrong with how a node is written, if anything."""
        try:
            self._asyncua.ua.NodeId.from_string(node)
        except Exception:  # its parser raises several kinds
            return "is no node id, such as ns=2;s=Pump.Power or nsu=urn:plant;i=42"
        return None

    def start(self, channels: Mapping[str, str], step_s: float) -> None:
        """Subscribe to these nodes, each of which is given with its channel."""
        self._channels, self._step_s = channels, step_s
        self._start("opcua")

    def restart(self) -> None:
        """Subscribe anew, which gives every node's present value."""
        self._overrun = True

    def _converse(self) -> None:
        self._overrun = False
        asyncio.run(self._follow_server())

    def _lost(self) -> None:
        self._interrupt()

    def _explained(self, error: BaseException) -> str:
        if isinstance(error, InputError):
            return str(error)
        cause = str(error) or "it does not answer"
        if self._subscribed:
            return f"lost the OPC UA server: {cause}"
        hints = [hint for codes, hint in _HINTS.items() if any(c in cause for c in codes)]
        if not hints and self._given["CERT"] and not isinstance(error, ConnectionRefusedError):
            hints = [
                "check that HUBSEC_OPCUA_SERVER_CERT is this server's, and that it trusts _CERT"
            ]
        return "; ".join([f"cannot connect to {self._url}: {cause}", *hints])

    async def _client(self) -> Any:
        given, client = self._given, self._asyncua.Client(self._url, timeout=_ANSWER_S)
        client.name = client.description = "hubsec"
        client.session_timeout = _SESSION_MS
        if given["USERNAME"]:
            client.set_user(given["USERNAME"])
            client.set_password(given["PASSWORD"])
        if given["CERT"]:
            client.application_uri = _application_uri(given["CERT"]) or client.application_uri
            policies = need("asyncua.crypto.security_policies", "opcua")
            policy = getattr(policies, f"SecurityPolicy{given['POLICY'] or _POLICIES[0]}")
            cert, key, server = (_by_content(given[k]) for k in ("CERT", "KEY", "SERVER_CERT"))
            try:
                await client.set_security(policy, cert, key, server_certificate=server)
            except (TypeError, ValueError) as error:
                text = f"HUBSEC_OPCUA_CERT, _KEY or _SERVER_CERT cannot be used: {error}"
                raise InputError(text) from None
        return client

    async def _follow_server(self) -> None:
        client, ua = await self._client(), self._asyncua.ua
        await client.connect()
        try:
            subscription = await self._subscribe(client)
            number, state = subscription.subscription_id, client.nodes.server_state
            self.confirmed = time.monotonic()
            self._has_subscribed()
            while not self._stop.is_set():
                asked = time.monotonic()
                if (now := await state.read_value()) != ua.ServerState.Running:
                    raise ConnectionError(f"its state is {ua.ServerState(now).name}")
                if subscription.subscription_id != number:
                    raise ConnectionError("it stopped publishing")
                if self._overrun:
                    raise ConnectionError("changes came faster than they were scored")
                self.confirmed = asked
                await asyncio.sleep(_CHECK_S)
        finally:
            with suppress(Exception):
                await asyncio.wait_for(client.disconnect(), 1.0)

    async def _subscribe(self, client: Any) -> Any:
        ua, namespaces = self._asyncua.ua, await client.get_namespace_array()
        self._names, unknown = {}, []
        for name in self._channels:
            node = ua.NodeId.from_string(name)
            if (uri := getattr(node, "NamespaceUri", None)) and uri not in namespaces:
                unknown.append((name, "no such namespace"))
                continue
            index = namespaces.index(uri) if uri else node.NamespaceIndex
            self._names[ua.NodeId(node.Identifier, index)] = name
        asked = ua.CreateSubscriptionParameters(
            RequestedPublishingInterval=_PUBLISH_MS,
            RequestedLifetimeCount=_SESSION_MS // _PUBLISH_MS,
            RequestedMaxKeepAliveCount=_KEEP_ALIVES,
            PublishingEnabled=True,
        )
        subscription, ids = await client.create_subscription(asked, self), list(self._names)
        for first in range(0, len(ids), _NODES_AT_ONCE):
            part = ids[first : first + _NODES_AT_ONCE]
            results = await subscription.subscribe_data_change(
                list(map(client.get_node, part)), queuesize=_QUEUED, sampling_interval=0
            )
            if not self._ever_subscribed:
                await self._check_pace(client, part)
            pairs = zip(part, results, strict=True)
            unknown += [(self._names[n], r.name) for n, r in pairs if not isinstance(r, int)]
        if unknown:
            listed = some(f'{name} for "{self._channels[name]}" ({why})' for name, why in unknown)
            # A node that goes missing later must not stop the others from being watched.
            if not self._ever_subscribed or len(unknown) == len(self._channels):
                raise InputError(f"the OPC UA server refused the node {listed}")
            _log.warning("the OPC UA server refused the node %s", listed)
        _log.info("subscribed to %d nodes", len(self._channels) - len(unknown))
        return subscription

    async def _check_pace(self, client: Any, ids: list[Any]) -> None:
        """A node that is sampled less often than rows are due would pass for a steady one."""
        fastest = self._asyncua.ua.AttributeIds.MinimumSamplingInterval
        found = await client.read_attributes(list(map(client.get_node, ids)), fastest)
        slow = [
            self._channels[self._names[node]]
            for node, each in zip(ids, found, strict=True)
            if each.Value and (each.Value.Value or 0) > 1000 * self._step_s
        ]
        if slow:
            _log.warning("the server samples less often than the model's step: %s", some(slow))

    def datachange_notification(self, node: Any, _: Any, change: Any) -> None:
        """asyncua calls this by its name."""
        self._receive(self._names[node.nodeid], change.monitored_item.Value)

    def status_change_notification(self, _: Any) -> None:
        """asyncua expects this too. The checks in `_follow_server` find what it would tell."""


def _by_content(path: str) -> Any:
    """A certificate or key as PEM or DER, whatever its file's name ends in."""
    if not path:
        return None
    data, crypto = Path(path).read_bytes(), need("asyncua.crypto.uacrypto", "opcua")
    return crypto.CertProperties(data, extension="pem" if b"-----BEGIN" in data else "der")


def _application_uri(path: str) -> str | None:
    """Servers refuse a client whose name is not the one in its certificate."""
    x509, data = need("cryptography.x509", "opcua"), Path(path).read_bytes()
    try:
        pem = b"-----BEGIN" in data
        cert = (x509.load_pem_x509_certificate if pem else x509.load_der_x509_certificate)(data)
        names = cert.extensions.get_extension_for_class(x509.SubjectAlternativeName).value
    except ValueError:
        raise InputError(f"HUBSEC_OPCUA_CERT: {path} is no certificate") from None
    except x509.ExtensionNotFound:
        return None
    return next(iter(names.get_values_for_type(x509.UniformResourceIdentifier)), None)
