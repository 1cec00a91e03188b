"""How an active defence is run."""

from typing import Literal, Self, TypeAlias, get_args

from pydantic import model_validator

from hubsec.system.case import Case
from hubsec.system.definition import Definition, NonNegative, Positive, Share

Target: TypeAlias = Literal["participation", "ratio", "reactance"]


class Active(Definition):
    """An active defence: secret probes that the readings must answer.

    Parameters
    ----------
    watermark : float, optional
        Its largest size, in noise deviations of the unit's own meter; 0 for none.
    moving_target : list of str, optional
        Which of "participation", "ratio" and "reactance" to move.
    hold_s : float, optional
        How long one secret lasts, in seconds. Each probe's sign is then drawn anew.
    cost_share : float, optional
        The most that the probes may be estimated to cost, as a share of each step's cost.
    settle_s : float, optional
        No probes run for so many seconds after the set points move.
    when : {"always", "suspicion"}, optional
        With "suspicion", probes run only after a demand has left its level or a residual has
        shifted.
    suspicion : float, optional
        That shift, in deviations.
    probe_s : float, optional
        How long they then run, in seconds.
    """

    watermark: NonNegative = 1.0  # in noise deviations of the unit's own meter
    moving_target: tuple[Target, ...] = get_args(Target)
    hold_s: Positive = 5.0
    cost_share: Share = 0.001
    settle_s: NonNegative = 60.0
    when: Literal["always", "suspicion"] = "always"
    suspicion: Positive = 4.0  # deviations
    probe_s: Positive = 120.0

    @model_validator(mode="after")
    def _check(self) -> Self:
        if not self.watermark and not self.moving_target:
            raise ValueError("with no watermark and no moving_target, nothing is left to probe")
        return self

    @property
    def rounds_per_decision(self) -> int:
        """The secrets between two decisions on what to probe, which take about half a minute."""
        return max(round(30 / self.hold_s), 1)


def movable_devices(case: Case, active: Active) -> dict[str, float]:
    """The CHPs and lines that the defence moves, each with the range that the case allows."""
    ranges: dict[str, float] = {}
    if "ratio" in active.moving_target:
        ranges |= {hub.at("chp"): hub.chp.ratio_range for hub in case.hubs if hub.chp}
    if "reactance" in active.moving_target:
        ranges |= {line.name: line.reactance_range for line in case.lines}
    return {name: share for name, share in ranges.items() if share}
