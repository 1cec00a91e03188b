"""Finds the values in a JSON message, however it nests them, each with its time and quality."""

import re
from collections.abc import Callable, Iterator
from functools import lru_cache
from typing import Any, NamedTuple

from hubsec.formats.tables.columns.tags import TAG_NAME, VALUE_NAME
from hubsec.formats.tables.columns.units import UNIT_COLUMN
from hubsec.formats.tables.columns.values import as_number
from hubsec.system.stream import channel_key

# For each role, the keys that can fill it, best first, without underscores or capitals.
_ROLES = {
    "time": "sourcetimestamp time timestamp datetime ts t date @timestamp lastupdated "
    "lastupdate receivedat servertimestamp",
    "value": "value v val vb",
    "quality": "quality q statuscode",
    "unit": "unit u",
    "name": "displayname n",
}
_KEYS = {
    key: (role, rank) for role, keys in _ROLES.items() for rank, key in enumerate(keys.split())
}
_VERDICT = re.compile("good|bad|uncertain", re.IGNORECASE)
_DEEPEST, _LONGEST_KEY, _OTHERS = 8, 100, 50


class Leaf(NamedTuple):
    """A value as text. `path` has the keys and names that lead to it."""

    path: tuple[str, ...]
    is_value: bool  # its key is one such as "value", so what it is must be said elsewhere
    cell: str
    time: str | None
    quality: str
    unit: str


@lru_cache(10_000)
def _usual_role(key: str) -> tuple[str, int] | None:
    if known := _KEYS.get(key.lower().replace("_", "")):
        return known
    if VALUE_NAME.match(key):
        return "value", _OTHERS
    if UNIT_COLUMN.fullmatch(key):
        return "unit", _OTHERS
    return ("name", _OTHERS) if TAG_NAME.fullmatch(key) or key == "NodeId" else None


def _text(value: Any) -> str:
    text = "" if value is None else str(value)
    return text if text.isascii() else text.encode(errors="replace").decode()


class Payloads:
    """Reads parsed JSON whose numbers are still text. `time_key` is the user's, if any."""

    def __init__(self, is_channel: Callable[[str], bool], time_key: str | None) -> None:
        self._is_channel, self._time_key = is_channel, time_key and channel_key(time_key)

    def _role(self, key: str, value: Any) -> tuple[str, int] | None:
        if self._time_key and channel_key(key) == self._time_key:
            return "time", -1
        if len(key) > _LONGEST_KEY or self._is_channel(key):
            return None
        if key.lower() == "status" and isinstance(value, str) and _VERDICT.match(value):
            return "quality", _OTHERS
        role = _usual_role(key)
        if role and role[0] == "time" and (self._time_key or not isinstance(value, str)):
            return None
        return None if isinstance(value, list | dict) and role and role[0] != "quality" else role

    def _survey(self, node: dict[str, Any]) -> tuple[dict[str, Any], list[str], set[str]]:
        """An object's best entry for each role, its names, and the keys that hold no reading."""
        best: dict[str, tuple[int, str]] = {}
        names, used = [], set()
        for key, value in node.items():
            if not (found := self._role(key, value)):
                continue
            role, rank = found
            if role == "name":
                names.append((-rank, _text(value)))
            elif role not in best or rank < best[role][0]:
                best[role] = rank, key
            if role != "value":
                used.add(key)
        entries = {role: key if role == "value" else node[key] for role, (_, key) in best.items()}
        if isinstance(status := entries.get("quality"), dict):
            entries["quality"] = status.get("Symbol", status.get("Code"))
        return entries, [name for _, name in sorted(names)], used

    def _described(self, node: dict[str, Any]) -> tuple[dict[str, Any], list[str], set[str]]:
        """As `_survey`, with what objects such as "tags" or "meta" say of their neighbours."""
        entries, names, used = self._survey(node)
        described = [node]
        for key, inner in node.items():
            if isinstance(inner, dict) and key not in used and not self._is_channel(key):
                more, more_names, _ = self._survey(inner)
                if "value" not in more:
                    entries, names = more | entries, names + more_names
                    described.append(inner)
        if "value" in entries or len(described) > 1:  # the channel may be named under any key
            own = node.get(entries.get("value", ""))
            cells = (cell for each in described for cell in each.values() if cell is not own)
            names += [c for c in cells if isinstance(c, str) and self._is_channel(c)][:1]
        return entries, names, used

    def leaves(self, node: Any, above: Leaf, depth: int = 0) -> Iterator[Leaf]:
        """The values within `node`. They inherit the path, time, quality and unit from `above`."""
        if depth > _DEEPEST:
            return
        if isinstance(node, list):
            for item in _with_bases(node):
                yield from self.leaves(item, above, depth + 1)
            return
        entries, names, used = self._described(node)
        path = (*above.path, *dict.fromkeys(names))
        time, quality, unit = (
            _text(entries[role]) if role in entries else getattr(above, role)
            for role in ("time", "quality", "unit")
        )
        for key, value in node.items():
            if key in used:
                continue
            if isinstance(value, list | dict):
                inner = Leaf((*path, key), False, "", time, quality, unit)
                yield from self.leaves(value, inner, depth + 1)
            else:
                is_value = key == entries.get("value")
                yield Leaf((*path, key), is_value, _text(value), time, quality, unit)


TOP = Leaf((), False, "", None, "", "")


def _with_bases(items: list[Any]) -> Iterator[dict[str, Any]]:
    """A list's objects. In SenML (RFC 8428), a base name and time hold for the later ones too."""
    name, time = "", None
    for item in (each for each in items if isinstance(each, dict)):
        name, time = _text(item.get("bn", name)), item.get("bt", time)
        if name or time is not None:
            item = item | {"n": name.replace(":", "/") + _text(item.get("n"))}
        if time is not None:
            item["t"] = f"{as_number(_text(time)) + as_number(_text(item.get('t', 0))):.6f}"
        yield item
