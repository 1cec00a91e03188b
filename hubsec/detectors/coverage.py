"""What a model fitted to a history can see, and what it cannot."""

from dataclasses import dataclass
from typing import Any

import pandas as pd

from hubsec.detectors.checks.screening import Stretch, describe
from hubsec.errors import some


@dataclass(frozen=True)
class Coverage:
    """What a model fitted to a history can see.

    Attributes
    ----------
    smallest_bias : dict
        For each channel, in its own unit and at its usual load: the smallest sudden bias that
        raises an alarm or, for a meter of a case, the smallest that keeps one on. None if no
        equation checks the meter.
    absent : tuple of str
        The case's meters that the history lacks.
    outside : tuple of str
        The channels that are no meters of the case, and are watched by a learned model.
    contradictions : tuple of str
        Where the history is far from the case.
    left_out : tuple of Stretch
        Where a meter was stuck in the history: `channel`, `start`, `end`, `rows` and `value`.
    """

    smallest_bias: dict[str, float | None]
    absent: tuple[str, ...] = ()
    outside: tuple[str, ...] = ()
    contradictions: tuple[str, ...] = ()
    left_out: tuple[Stretch, ...] = ()

    @property
    def unchecked(self) -> tuple[str, ...]:
        """The channels that no equation checks."""
        return tuple(name for name, bias in self.smallest_bias.items() if bias is None)

    def notes(self) -> tuple[str, ...]:
        """The same in sentences, apart from the biases."""
        lists = {
            "the history lacks these meters of the case, so they are not watched": self.absent,
            "no equation checks these, so a lasting bias on them cannot be seen": self.unchecked,
            "these are outside the case, and are watched by a learned model": self.outside,
        }
        said = (f"{text}: {some(names, 30)}" for text, names in lists.items() if names)
        return (*describe(self.left_out), *said, *self.contradictions)

    def table(self) -> pd.DataFrame:
        """The smallest biases to three digits, for printing."""
        biases = [
            "not checked" if b is None else f"{float(f'{b:.3g}'):,g}"
            for b in self.smallest_bias.values()
        ]
        return pd.DataFrame(
            {"channel": list(self.smallest_bias), "smallest detectable bias": biases}
        )

    def summary(self) -> dict[str, Any]:
        """What `train --json` adds."""
        return {
            "smallest_detectable_bias": self.smallest_bias,
            "unchecked_meters": self.unchecked,
            "absent_meters": self.absent,
            "outside_channels": self.outside,
            "contradictions": self.contradictions,
            "left_out": [
                each._asdict() | {"start": each.start.isoformat(), "end": each.end.isoformat()}
                for each in self.left_out
            ],
        }
