"""Serves a watch's state to Prometheus."""

import logging
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

from hubsec.errors import InputError, need
from hubsec.monitoring.live.health import PROBLEMS, SKIPPED

_log = logging.getLogger("hubsec")
_LOOPBACK = "127.0.0.1"


class Status(NamedTuple):
    """A watch as it stood at the Unix time `checked_s`. `silent` is by channel."""

    score: float
    threshold: float
    alarm: bool
    incidents: int
    suspects: Sequence[str]
    silent: Mapping[str, bool]
    problems: frozenset[str]
    counts: Counter[str]
    missing_rows: int
    lag_s: float
    row_s: float | None
    checked_s: float
    reloads: int


class _Collector:
    """Turns the watcher's latest status into metrics, at each scrape."""

    def __init__(self, status: Callable[[], Status]) -> None:
        self._status, self._core = status, need("prometheus_client.core", "metrics")

    def collect(self) -> Iterator[Any]:
        now = self._status()
        gauge, counter = self._core.GaugeMetricFamily, self._core.CounterMetricFamily
        yield gauge("hubsec_score", "The score of the last row.", now.score)
        yield gauge("hubsec_threshold", "The score above which an alarm starts.", now.threshold)
        yield gauge("hubsec_alarm", "1 while an alarm stands.", int(now.alarm))
        yield counter("hubsec_incidents", "Incidents that have been opened.", now.incidents)
        yield counter("hubsec_rows", "Rows that have been judged.", now.counts["rows"])
        yield counter("hubsec_missing_rows", "Rows in gaps of time.", now.missing_rows)
        yield counter("hubsec_model_reloads", "Model files that have been taken up.", now.reloads)
        yield gauge("hubsec_lag_seconds", "How long readings wait to be judged.", now.lag_s)
        yield gauge(
            "hubsec_checked_timestamp_seconds", "When these were last updated.", now.checked_s
        )
        if now.row_s is not None:
            yield gauge("hubsec_row_timestamp_seconds", "The time of the last row.", now.row_s)
        for family, values in (
            (
                gauge("hubsec_suspect", "The alarm's suspects, ranked from 1.", labels=["meter"]),
                {name: rank for rank, name in reversed(list(enumerate(now.suspects, start=1)))},
            ),
            (
                gauge("hubsec_meter_silent", "1 while it has no value.", labels=["meter"]),
                now.silent,
            ),
            (
                gauge("hubsec_problem", "1 while it keeps meters unwatched.", labels=["problem"]),
                {name: name in now.problems for name in PROBLEMS},
            ),
            (
                counter(
                    "hubsec_skipped_messages", "Messages that gave no reading.", labels=["cause"]
                ),
                {cause: now.counts[cause] for cause in SKIPPED},
            ),
        ):
            for label, value in values.items():
                family.add_metric([label], int(value))
            yield family


def _host_and_port(address: int | str) -> tuple[str, int]:
    host, _, port = str(address).rpartition(":")
    if not (port.isascii() and port.isdigit() and len(port) < 6 and int(port) < 2**16):
        raise InputError(f'metrics is "{address}", but must be a port, or HOST:PORT')
    return host.strip("[]") or _LOOPBACK, int(port)


@contextmanager
def serving(address: int | str | None, status: Callable[[], Status]) -> Iterator[None]:
    """Answer on this port within the block, on loopback unless a host is given."""
    if address is None:
        yield
        return
    (host, port), client = _host_and_port(address), need("prometheus_client", "metrics")
    registry = client.CollectorRegistry()
    registry.register(_Collector(status))
    client.ProcessCollector(registry=registry)
    try:
        server, _ = client.start_http_server(port, host, registry)
    except (OSError, ValueError) as error:
        raise InputError(f"cannot serve metrics on {host}:{port}: {error}") from None
    _log.info("serving metrics on %s:%d", host, server.server_port)
    try:
        yield
    finally:
        server.shutdown()
        server.server_close()
