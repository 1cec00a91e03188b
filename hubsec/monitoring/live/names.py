"""Which of a model's channels a topic, and a place in a payload, stand for."""

import re
from collections import defaultdict
from collections.abc import Mapping, Sequence
from functools import lru_cache

from hubsec.system.stream import channel_key

_WRAPPER = re.compile(r"values?|val|v|d|state|pv|readings?|data|payload|fields|telemetry")
_REMEMBERED, _LONGEST = 20_000, 1000


def _parts(name: str, separators: str = "[/.]") -> tuple[str, ...]:
    return tuple(filter(None, re.split(separators, channel_key(name))))


def _unwrapped(parts: tuple[str, ...]) -> tuple[str, ...]:
    while parts and _WRAPPER.fullmatch(parts[-1]):
        parts = parts[:-1]
    return parts


def _in_order(name: tuple[str, ...], parts: tuple[str, ...]) -> bool:
    rest = iter(parts)
    return all(part in rest for part in name)


class Names:
    """A place is a topic, then the keys and names that lead to a value in the payload.

    A channel's name must end the place, part by part; other parts may lie between. The longest
    name wins. `sources` gives the topic and field of the channels that are to be found only there.
    """

    def __init__(self, channels: Sequence[str], sources: Mapping[str, tuple[str, str]]) -> None:
        self._exact = {channel_key(name): k for k, name in enumerate(channels)}
        self._mapped = {
            (topic, _unwrapped(_parts(field))): channels.index(name)
            for name, (topic, field) in sources.items()
            if topic
        }
        self._taken = {channels.index(name) for name in sources}
        self._by_ending: dict[str, list[tuple[tuple[str, ...], int]]] = defaultdict(list)
        for code, name in enumerate(channels):
            for parts in {_parts(name), _parts(name, "[/. ]")} - {()}:
                self._by_ending[parts[-1]].append((parts, code))
        self._cached_key = lru_cache(_REMEMBERED)(lambda name: channel_key(name) in self._exact)
        self._cached = lru_cache(_REMEMBERED)(self._find)

    def is_channel(self, name: str) -> bool:
        return len(name) < _LONGEST and self._cached_key(name)

    def find(self, topic: str, path: tuple[str, ...], is_value: bool) -> int | None:
        """The channel's number. `is_value` says that the last key is one such as "value"."""
        if len(topic) + sum(map(len, path)) > _LONGEST:
            return None
        return self._cached(topic, path, is_value)

    def _find(self, topic: str, path: tuple[str, ...], is_value: bool) -> int | None:
        ways = [path, path[:-1]] if is_value and path else [path]
        fields = [tuple(part for name in way for part in _parts(name)) for way in ways]
        for field in fields:
            mapped = topic, _unwrapped(field) if is_value else field
            if mapped in self._mapped:
                return self._mapped[mapped]
        places = [_parts(topic) + field for field in fields]
        for place in places + ([_unwrapped(places[-1])] if is_value else []):
            if (code := self._ending(place)) is not None:
                return None if code in self._taken else code
        # A name such as "flow [l/s]" may differ from another only in its separators.
        code = self._exact.get(channel_key(path[-1])) if path else None
        return None if code in self._taken else code

    def _ending(self, place: tuple[str, ...]) -> int | None:
        """The channel whose name fits best, unless several fit as well."""
        fitting = defaultdict(set)
        for parts, code in self._by_ending.get(place[-1], ()) if place else ():
            if _in_order(parts, place):
                fitting[len(parts), place[-len(parts) :] == parts].add(code)
        best = fitting[max(fitting)] if fitting else set()
        return best.pop() if len(best) == 1 else None
