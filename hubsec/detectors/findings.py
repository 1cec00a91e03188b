"""What a residual model finds in some rows."""

from typing import NamedTuple

from hubsec.support import Floats, Ints

# What can be wrong with a meter, whatever the residuals say. A positive code raises an alarm by
# itself. A silent meter does so once, and is STILL_SILENT from then on.
STILL_SILENT, SOUND, FROZEN, REPLAYED, QUIET, STEPPED, OUT_OF_RANGE, SILENT = range(-1, 7)
# The same for a line that has tripped, on the channel that stands for it. The codes between are
# those of the other kinds of incident.
STILL_TRIPPED, TRIPPED = -2, 11
UNANSWERED = 12  # it does not fit the answer to an active defence's probes


class Findings(NamedTuple):
    """Each has a row for each sample, and all but the first a column for each channel.

    `residuals` is in standard deviations, and `expected` in each channel's own unit. `faults`
    holds the codes above. `switches` names the on/off channel whose rule a reading breaks, or
    is -1. A model without such checks gives None.
    """

    residuals: Floats
    expected: Floats | None = None
    faults: Ints | None = None
    switches: Ints | None = None
