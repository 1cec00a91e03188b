"""Units that are written beside the readings, such as W and kW."""

import re
from collections.abc import Iterable

from hubsec.errors import InputError

UNIT_COLUMN = re.compile(
    r"(?:eng\w*[ _]?)?units?(?:[ _]of[ _]measure\w*)?|uom|einheit|eenheid|unité|unidad",
    re.IGNORECASE,
)
_PREFIXES = {"µ": -6, "m": -3, "": 0, "h": 2, "k": 3, "K": 3, "M": 6, "G": 9, "T": 12}
_PREFIXED = re.compile(r"([µmhkKMGT]?)(?i:(wh?|varh?|vah?|v|ah?|j|pa|bar|hz|g|l)(/\w+)?)")
_UNIT = re.compile(
    r"[\[(].*[\])]|units?|einheit|[-%]|%rh|(?:[kmgh]?(?:w|wh|va|var|varh|j|v|a|pa|hz|bar|g|l)"
    r"|n?m\^?[23²³]?|mm|°?[cfk]|deg(?:rees)? ?[cf]?|volts|amps|psi[ag]?|rpm|pu|s|h|t|gpm|lps|cfm"
    r"|ppm|btu|ft|bool)(?:/[\w^]+)?",
    re.IGNORECASE,
)


def is_unit(text: str) -> bool:
    return _UNIT.fullmatch(text) is not None


def _parsed(unit: str) -> tuple[str, int]:
    """The unit without its prefix, and that prefix's power of ten."""
    if found := _PREFIXED.fullmatch(unit):
        return unit[len(found[1]) :].lower(), _PREFIXES[found[1]]
    return unit.lower(), 0


def common_unit(units: Iterable[str], what: str, usual: str | None = None) -> str:
    """The unit to bring them all to: the `usual` one if there is one, or else the smallest."""
    given = list(dict.fromkeys(filter(None, units)))
    if len({_parsed(unit)[0] for unit in given}) > 1:
        raise InputError(
            f"{what} mixes the units {' and '.join(given[:4])}; convert it to one, or set "
            "--tag-column if these are different meters"
        )
    if usual and given and _parsed(usual)[0] != _parsed(given[0])[0]:
        raise InputError(f"{what} is in {given[0]}, but the model learned it in {usual}")
    return usual or min(given, key=lambda unit: _parsed(unit)[1], default="")


def factor(unit: str, target: str) -> float:
    """What a value in `unit` is multiplied by. A value with no unit is taken as it is."""
    return 10.0 ** (_parsed(unit)[1] - _parsed(target)[1]) if unit else 1.0
