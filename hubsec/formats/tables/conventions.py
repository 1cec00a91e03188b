"""What a model remembers of how its training file was read."""

from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from functools import cached_property
from typing import Any

from hubsec.formats.tables.clock.clock import CommonClock
from hubsec.formats.tables.options import TableOptions
from hubsec.system.stream import channel_key


@dataclass(frozen=True)
class Conventions:
    """Later files and feeds are read the same way, wherever they leave the matter open."""

    decimal: str | None = None
    zone: str | None = None  # in which times with an offset are shown, and the day is counted
    missing: tuple[str, ...] = ()
    units: Mapping[str, str] = field(default_factory=dict)  # by channel key
    clock: CommonClock | None = None
    timeless: bool = False  # the file had no time column
    recorded: bool = True  # or else nothing is known of a training file
    # A model has these three anyway, so they are not stored again.
    channels: tuple[str, ...] = ()
    step_s: float | None = None
    date_order: str | None = None

    @cached_property
    def _keys(self) -> frozenset[str]:
        return frozenset(map(channel_key, self.channels))

    def knows(self, name: str) -> bool:
        """Whether the model has a channel of this name."""
        return bool(self._keys) and channel_key(name) in self._keys

    def knows_ending(self, name: str) -> bool:
        """Whether it has one that is named by a tag and then this column, as in a long table."""
        ending = f" {channel_key(name)}"
        return any(key.endswith(ending) for key in self._keys)

    def stored(self) -> dict[str, Any]:
        own = ("channels", "step_s", "date_order")
        return {key: value for key, value in asdict(self).items() if key not in own}

    @classmethod
    def restore(cls, stored: Mapping[str, Any]) -> "Conventions":
        checked = TableOptions(
            decimal=stored["decimal"], tz=stored["zone"], missing=stored["missing"]
        )
        return cls(
            checked.decimal,
            checked.tz,
            checked.missing,
            {str(name): str(unit) for name, unit in stored["units"].items()},
            stored["clock"] and CommonClock.restore(stored["clock"]),
            bool(stored["timeless"]),
            bool(stored["recorded"]),
        )


PLAIN = Conventions(zone="UTC", recorded=False)
"""Those of a model that was not trained on a file, or whose file does not record them."""
