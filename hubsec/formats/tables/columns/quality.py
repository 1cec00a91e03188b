"""Columns that say whether a reading can be trusted."""

import re
from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from hubsec.errors import counted, some
from hubsec.formats.tables.columns.values import STATES, as_number, looked_up
from hubsec.support import Bools
from hubsec.system.stream import channel_key

_KINDS = {
    "valid": "(?:is[ _]?)?(?:validity|valid|good)|gültig",
    "invalid": "(?:is[ _]?)?(?:invalid|questionable|bad)",
    "quality": "quality|qual|qualität|qualité|kwaliteit|calidad|güte|dataintegrity|confidence",
    "flag": r"q[acf]|qn(?:_\d+)?|flags?|sts_\d+|substituted|annotated|estimated\??",
    "status": "status|validatiestatus|statut",
}
_GENERAL = r"(?:data|opc|opc ?ua|value|reading|read|row|tag|point|validation|trend)[ _]?"
_NAME = re.compile(
    rf"(?P<stem>.*?)[\W_]*(?:{_GENERAL})?(?:{'|'.join(f'(?P<{k}>{v})' for k, v in _KINDS.items())})"
    r"(?:[ _]?(?:code|flag|detail))?(?:[. _]\d+)?[\])]?",
    re.IGNORECASE,
)
_GOOD = re.compile(r"\W*(?:good|ok\b|valid|gut\b|gültig|normal)")
_BAD = re.compile(
    r"(?<![a-z])(?:bad|uncertain|invalid|questionable|suspect|doubtful|unreliable|stale|fault|fail"
    r"|error|down|disabled|null|missing|offline|timeout|comm|nok|not? ?(?:ok|good|valid|data|conn)"
    r"|ungültig|gestört|fehl|schlecht)"
)
_OPC_GOOD = range(192, 220)
_OPC_UA_UNCERTAIN = 2**30  # and bad from 2**31


def quality_name(name: str) -> tuple[str, str] | None:
    """If the name is one for quality codes, the channel that it names (or ""), and its kind."""
    found = _NAME.fullmatch(name) if len(name) < 200 else None
    return found and (found["stem"], next(kind for kind in _KINDS if found[kind]))


@dataclass(eq=False)
class Quality:
    """A quality column. `codes` counts its cells so far, which shows how they are meant."""

    index: int
    name: str
    kind: str
    judged: list[int]  # the columns that it speaks of
    codes: Counter[str]
    missing: Sequence[str] = ()  # the user's, as CODE or COLUMN=CODE

    def _numbers(self) -> Counter[float]:
        found: Counter[float] = Counter()
        for code, count in self.codes.items():
            if not np.isnan(number := STATES.get(code, as_number(code))):
                found[number] += count
        return found

    @property
    def is_plausible(self) -> bool:
        """Whether the cells are codes. "Status" is as often a pump's, and so a channel."""
        numbers = self._numbers()
        if len(self.codes) > 40 or any(number % 1 for number in numbers):
            return False
        states = any(code in STATES for code in self.codes)
        opc = 192 in numbers or any(abs(number) >= _OPC_UA_UNCERTAIN for number in numbers)
        if self.kind == "status":
            return opc or not (numbers or states)
        return opc or len(numbers) <= 12

    def verdicts(self) -> dict[str, bool | None]:
        """For each code, whether it is bad; None if that cannot be told."""
        numbers, own = self._numbers(), f"{channel_key(self.name)}="
        named = {channel_key(each).removeprefix(own) for each in self.missing if "=" in each}
        named |= {channel_key(each) for each in self.missing if np.isnan(as_number(each))}
        settled = any(channel_key(each).startswith(own) for each in self.missing)
        return {
            code: code in named or (not settled and self._is_bad(code, numbers))
            for code in self.codes
        }

    def _is_bad(self, code: str, numbers: Counter[float]) -> bool | None:
        number = STATES.get(code, as_number(code))
        if np.isnan(number):
            if _GOOD.match(code) or not code.strip("{} "):
                return False
            return True if _BAD.search(code) else None
        if self.kind in ("valid", "invalid"):
            return (number == 0) == (self.kind == "valid")
        if any(each in _OPC_GOOD for each in numbers):
            return number not in _OPC_GOOD
        if abs(number) >= _OPC_UA_UNCERTAIN:
            return True
        if self.kind == "quality" and code in STATES:
            return number == 0
        if self.kind == "quality" and max(numbers) == 100:  # per cent good
            return number < 100
        usual, count = numbers.most_common(1)[0] if numbers else (number, 0)
        if self.kind == "quality" and set(numbers) == {0, 1} and count > 0.75 * numbers.total():
            return number != usual
        return False if number == usual else None

    def bad(self, cells: Any) -> Bools:
        verdicts = self.verdicts()
        return looked_up(cells, lambda code: bool(verdicts.get(code))) > 0

    def notes(self) -> list[str]:
        verdicts, said = self.verdicts(), []
        if bad := [code for code, verdict in verdicts.items() if verdict]:
            count = sum(self.codes[code] for code in bad)
            said.append(f'missing: {counted(count, "row")} that "{self.name}" marks {some(bad, 3)}')
        unknown = [code for code, verdict in verdicts.items() if verdict is None]
        if unknown and len(verdicts) > 1:
            rarest = min(unknown, key=self.codes.__getitem__)
            said.append(
                f'values that "{self.name}" marks {some(unknown, 3)} are kept; if they are bad, '
                f'set --missing "{self.name}={rarest}"'
            )
        return said


def judged_columns(index: int, names: Sequence[str], channels: Sequence[int]) -> list[int]:
    """The channels that a quality column speaks of: its namesake, its neighbour, or all."""
    stem, kind = quality_name(names[index]) or ("", "")
    if key := channel_key(stem):
        exact = [c for c in channels if channel_key(names[c]) == key]
        # Also "FT101.Value" and "FT101 [l/s]"
        suffixed = re.compile(re.escape(key) + r"(?:[\W_]*(?:value|val|pv|wert))?(?: ?[\[(].*)?")
        found = exact or [c for c in channels if suffixed.fullmatch(channel_key(names[c]))]
        return sorted(found, key=lambda c: abs(c - index + 0.1))[:1]
    fellows = [k for k, name in enumerate(names) if quality_name(name) == ("", kind)] or [index]
    if not any(fellows[0] < c < fellows[-1] for c in channels):
        return list(channels)
    if min(channels) > fellows[0]:  # each stands in front of its value
        return [c for c in channels if c > index][:1]
    return [c for c in channels if c < index][-1:]


def holds_verdicts(words: Counter[str]) -> bool:
    """Whether a column with no name is one of "Good" and "Bad"."""
    return bool(words) and all(word.startswith(("good", "bad", "uncertain")) for word in words)
