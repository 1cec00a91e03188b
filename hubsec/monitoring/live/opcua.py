"""Changes of an OPC UA server's nodes, as messages."""

import json
import logging
import time
from collections.abc import Iterator
from datetime import UTC, datetime, timedelta
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from hubsec.errors import InputError, located, some
from hubsec.formats.files import PathLike
from hubsec.formats.meter_map import read_sources
from hubsec.formats.tables.conventions import Conventions
from hubsec.monitoring.live.feeds import Feed, Message
from hubsec.monitoring.live.inbox import Inbox
from hubsec.monitoring.live.opcua_session import Session

_log = logging.getLogger("hubsec")
_MOMENT = timedelta(microseconds=1)
_NEVER = datetime(1970, 1, 2, tzinfo=UTC)  # a server writes the year 1601 for no time
_SEVERITY = 0xC0000000  # a status code has none of these bits if it is good
_OVERFLOW = 0x480  # and both of these if the server's queue has lost changes before it


class _Change(NamedTuple):
    """One notification from the server."""

    node: str
    time: datetime | None
    value: str | None
    fault: str | None  # why it has no value


class OpcUa(Feed):
    """Subscribes to nodes of an OPC UA server, and reconnects by itself. It never writes.

    A value counts from its source time until it changes, its status is not good, or the
    connection ends. The environment gives HUBSEC_OPCUA_USERNAME and _PASSWORD. For a signed and
    encrypted connection it gives the files _CERT, _KEY and _SERVER_CERT, and optionally _POLICY.

    Parameters
    ----------
    url : str
        opc.tcp://host:port/path
    nodes : str or Path
        A CSV file of `channel,node`, with a node such as ns=2;s=Pump.Power for each channel.

    Examples
    --------
    >>> hubsec.OpcUa("opc.tcp://operator:secret@127.0.0.1:4840", "nodes.csv")
    Traceback (most recent call last):
    hubsec.errors.InputError: keep credentials out of the address; ...
    """

    headless = steady = True

    def __init__(self, url: str, nodes: PathLike) -> None:
        super().__init__()
        self._inbox: Inbox[_Change | None] = Inbox()  # None ends a connection
        self._session = Session(url, self._receive, lambda: self._inbox.put(None))
        self._map, self._dropped = nodes, 0
        self._channels: dict[str, str] = {}  # by node
        self._faults: dict[str, str | None] = {}
        self._begin()

    def _begin(self) -> None:
        self._first: dict[str, _Change] = {}  # the values found at subscribing, until they are used
        self._latest: dict[str, datetime] = {}
        self._newest: datetime | None = None

    def _prepare(self, usual: Conventions, state: Path | None) -> None:
        self.sources = read_sources(self._map, usual.channels, "node", self._session.check_node)
        if lacking := [f'"{name}"' for name in usual.channels if name not in self.sources]:
            with located(self._map):
                raise InputError(
                    f"has no row for {some(lacking)}; leave a node empty if it has none"
                )
        self._channels = {node: name for name, (node, _) in self.sources.items() if node}
        self._step = timedelta(seconds=usual.step_s or 1.0)

    def _receive(self, node: str, data: Any) -> None:
        """Runs in the network thread."""
        status, fault, text = data.StatusCode, None, None
        value = data.Value.Value if data.Value is not None else None
        if status is not None and status.value & _SEVERITY:
            fault = status.name
        elif not isinstance(value, int | float | str):
            fault = "it has no single number"
        elif data.Value.VariantType.name == "Float":  # 10.1, and not 10.100000381469727
            text = str(np.float32(value))
        else:
            text = str(value)
        times = [data.SourceTimestamp] + ([] if fault else [data.ServerTimestamp])
        aware = [each if each.tzinfo else each.replace(tzinfo=UTC) for each in times if each]
        stamp = next((each for each in aware if each > _NEVER), None)
        if status is not None and status.value & _OVERFLOW == _OVERFLOW:
            self._dropped += 1
        if not self._inbox.has_room(0):
            self._dropped += 1
            self._session.restart()  # as the last value that was taken would stand for ever
            return
        self._inbox.put(_Change(node, stamp or (None if fault else datetime.now(UTC)), text, fault))

    def _message(self, change: _Change, stamp: datetime) -> str:
        """Changes come in order, so one with an old time or none is the node's value from now."""
        last = self._latest.get(change.node)
        if last and stamp <= last:
            stamp = max(last, min(self._newest or last, datetime.now(UTC))) + _MOMENT
        # A wrong clock must not carry the node's later changes along with it.
        now = datetime.now(UTC)
        if not self._newest or stamp < max(self._newest + self._step, now) + self._step:
            self._latest[change.node], self._newest = stamp, max(stamp, self._newest or stamp)
        reading = {"time": stamp.isoformat(timespec="microseconds"), "value": change.value}
        return Message.of(json.dumps(reading), change.node, None)

    def _messages(self, change: _Change) -> Iterator[str]:
        if change.fault != self._faults.get(change.node):
            self._faults[change.node] = change.fault
            if change.fault:
                _log.warning('"%s" is not read: %s', self._channels[change.node], change.fault)
        if change.node not in self._latest and not self._newest:
            if change.node not in self._first or not change.time:
                self._first[change.node] = change
                return
            yield from self._first_values(change.time)
        elif change.node not in self._latest and self._newest:  # a first value that comes late
            self._latest[change.node] = self._newest - _MOMENT
        yield self._message(change, change.time or _NEVER)

    def _first_values(self, changed: datetime) -> Iterator[str]:
        """These may have stood for months. They count from just before the first change."""
        since = max((each.time for each in self._first.values() if each.time), default=_NEVER)
        if not changed - 2 * self._step <= since < changed:
            since = changed - _MOMENT
        for each in self._first.values():
            yield self._message(each, since)

    def batches(self) -> Iterator[list[str]]:
        dropped = self._dropped
        self._session.start(self._channels, self._step.total_seconds())
        try:
            while not self._session.refusal:
                batch: list[str] = []
                for change in self._inbox.take():
                    if change:
                        batch += self._messages(change)
                    elif self._newest or self._first:
                        yield batch
                        batch, self.interruptions = [], self.interruptions + 1
                        self._begin()
                if newly := self._dropped - dropped:
                    self.skipped["dropped"], dropped = newly, dropped + newly
                self.problem = self._session.problem
                unconfirmed = 0.0 if self.problem else time.monotonic() - self._session.confirmed
                self.lag_s = max(self._inbox.lag_s, unconfirmed)
                yield batch
            raise self._session.refusal
        finally:
            self._session.stop()
