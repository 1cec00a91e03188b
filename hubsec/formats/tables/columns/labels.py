"""Label columns, and which of their values mean an attack."""

import re
from collections import Counter
from dataclasses import dataclass
from typing import Any

import numpy as np

from hubsec.errors import InputError, some
from hubsec.formats.tables.columns.values import MISSING, STATES, as_number, looked_up
from hubsec.formats.tables.options import TableOptions
from hubsec.support import Floats
from hubsec.system.stream import is_label_name, may_be_label_name

_NORMAL = re.compile(
    r"nor?mal\b.*|natural|benign|healthy|ok|clean|(?:no|non|not|un)[-_ ]?(?:attack|event|anomal"
    r"|fault|failure).*|(?:fault|attack)[-_ ]?free"
)
_ATTACK = re.compile(r"a ?ttack.*|anomal.*|abnormal|fault.*|malicious")
_UNKNOWN = MISSING | {"unknown", "unlabelled", "unlabeled"}
_STATED = re.compile(r"(-?\d+) ?[:=] ?([a-z][a-z _-]*)")


def is_label(name: str, codes: Counter[str]) -> bool:
    """Whether a column with these cells is a label, and not a meter or a tag of that name."""
    words = [code for code in codes if code not in _UNKNOWN and np.isnan(_number(code))]
    numbers = {_number(code) for code in codes if code not in _UNKNOWN and code not in words}
    telling = any(_NORMAL.fullmatch(word) or _ATTACK.fullmatch(word) for word in words)
    if is_label_name(name):
        return telling or (len(numbers) > 0 and len(numbers) >= len(words))
    if not may_be_label_name(name):  # under any name, these words are labels
        attacks = any(word in ("attack", "anomaly") for word in words)
        return attacks and any(map(_NORMAL.fullmatch, words)) and len(codes) < 5
    classes = name.lower() == "class" and all(number % 1 == 0 for number in numbers)
    return telling if words else bool(numbers) and (classes or numbers <= {-1, 0, 1})


def _number(code: str) -> float:
    return STATES.get(code, as_number(code))


def _same(code: str, given: str) -> bool:
    return code == given.strip().lower() or _number(code) == _number(given.strip().lower())


@dataclass(frozen=True)
class Label:
    """What each value of a label column means: 1 under attack, 0 normal, NaN unknown."""

    meanings: dict[str, float]
    notes: list[str]

    @classmethod
    def of(cls, name: str, codes: Counter[str], options: TableOptions) -> "Label":
        known = [code for code in codes if code not in _UNKNOWN]
        attack, normal = options.attack_value, options.normal_value
        if attack is None and normal is None:
            meanings = _inferred(name, codes, known)
        else:
            other = 0.0 if attack else 1.0  # what all values mean that are not named
            if attack and normal:
                other = np.nan
            meanings = dict.fromkeys(known, other)
            for given, meaning in ((attack, 1.0), (normal, 0.0)):
                meanings |= {code: meaning for code in known if given and _same(code, given)}
            if len(known) > 1 and not any(_same(c, attack or normal or "") for c in known):
                raise InputError(
                    f'the label "{name}" is never {attack or normal}; it holds {some(known)}'
                )
        if all(_number(code) == meaning for code, meaning in meanings.items()):
            return cls(meanings, [])
        listed = [
            f"{some(found)} = {word}"
            for word, meaning in (("attack", 1), ("normal", 0))
            if (found := [code for code in known if meanings[code] == meaning])
        ]
        unknown = [code for code in known if np.isnan(meanings[code])]
        if unknown:
            listed.append(f"{some(unknown)} = unknown")
        return cls(meanings, [f'"{name}": {"; ".join(listed)} (--attack-value overrides)'])

    def read(self, cells: Any) -> Floats:
        return looked_up(cells, lambda code: self.meanings.get(code, _by_sign(_number(code))))


def _by_sign(number: float) -> float:
    return float(number > 0) if number >= 0 else np.nan


def _inferred(name: str, codes: Counter[str], known: list[str]) -> dict[str, float]:
    """By the header's own statement, by the words, or else by sign."""
    stated = {
        float(number): float(not _NORMAL.fullmatch(word.strip(" _-")))
        for number, word in _STATED.findall(name.lower())
    }
    counts: Counter[float] = Counter()
    for code in known:
        counts[_number(code)] += codes[code]
    if name.lower().replace("_", " ") in ("normal", "is normal"):
        stated = {1: 0.0, 0: 1.0}
    elif not stated and set(counts) == {-1, 1} and counts[1] > counts[-1]:
        stated = {1: 0.0, -1: 1.0}  # as outlier detectors write it
    has_normal = any(_NORMAL.fullmatch(code) for code in known)

    def meaning(code: str) -> float:
        if not np.isnan(number := _number(code)):
            return stated.get(number, _by_sign(number))
        if _NORMAL.fullmatch(code):
            return 0.0
        return 1.0 if has_normal or _ATTACK.fullmatch(code) else np.nan

    return {code: meaning(code) for code in known}
