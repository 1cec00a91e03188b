"""Sweeps of peer-to-peer sharing, and the time that a large ring needs to agree."""

from functools import partial
from typing import Annotated

import numpy as np
import pandas as pd
from pydantic import Field

from hubsec.formats.fingerprint import fingerprint
from hubsec.planning.sharing.consensus import PeerGraph, iteration_s, mix, under_jamming
from hubsec.planning.sharing.share import MODES, Mode, share
from hubsec.studies.sweeps import Sweep, SweptStudy
from hubsec.studies.work import Task, Work
from hubsec.support import Tables, generator
from hubsec.system.case import Case
from hubsec.system.definition import Count, Definition, Positive, Share


class SharingSweep(Sweep):
    """A sweep of `share`.

    Parameters
    ----------
    modes : list of str, optional
        The modes to run.
    curves : bool, optional
        Also keep each microgrid's share of load served, hour by hour.
    """

    modes: Annotated[tuple[Mode, ...], Field(min_length=1)] = MODES
    curves: bool = False


class Broadcast(Definition):
    """Consensus on a ring on which one half starts at 0 and the other at 2 (the paper's Table 4).

    Parameters
    ----------
    peers : int, optional
        The number of peers.
    preamble_length : int, optional
        That of the compressed preamble.
    values : int, optional
        The number of power values in a message.
    bandwidth_mbps : float, optional
        In Mbit/s.
    jammed_share : float, optional
        The share of the time that is jammed.
    burst_s : float, optional
        The mean length of a burst, in seconds.
    """

    peers: Annotated[Count, Field(ge=3, le=2000)] = 140
    preamble_length: Count = 43
    values: Count = 48
    bandwidth_mbps: Positive = 25.0
    jammed_share: Annotated[Share, Field(gt=0, lt=1)] = 0.5
    burst_s: Annotated[float, Field(strict=True, ge=1e-3)] = 0.1

    def table(self, seed: int) -> pd.DataFrame:
        """Each preamble's time, and its error if jammed within the time that the full one needs."""
        ring, rows = PeerGraph.ring(self.peers), []
        start = 2.0 * (np.arange(self.peers) < self.peers // 2)[:, None]
        lengths = {"full": self.peers, "compressed": self.preamble_length}
        each = {k: iteration_s(self.values + n, self.bandwidth_mbps) for k, n in lengths.items()}
        for delta in (1, 2, 3, 4):
            count = delta * ring.iterations
            for name, seconds in each.items():
                jam = self.jammed_share, self.burst_s, generator(seed, "jamming")
                clear, _ = under_jamming(count * seconds, count * each["full"], *jam)
                error = np.abs(
                    mix(ring, ring.step_size, start, int(clear / seconds)) - start.mean()
                )
                rows.append((delta, count, name, count * seconds, float(np.log10(error.max()))))
        columns = ["delta", "iterations", "preamble", "time_s", "log10_error_when_jammed"]
        return pd.DataFrame(rows, columns=columns)


def _share(case: Case, sweep: SharingSweep, seed: int) -> Tables:
    result = share(case, modes=sweep.modes, seed=seed, workers=1)
    totals = result.totals.melt(
        ["mode", "microgrid"], ["unserved_mwh", "import_mwh", "cost"], "figure"
    )
    wide = totals.pivot_table("value", ["mode", "figure"], "microgrid", sort=False)
    rows = {"rows": wide.assign(total=wide.sum(axis=1)).reset_index()}
    return rows | ({"curves": result.served} if sweep.curves else {})


class SharingStudy(SweptStudy):
    """Sweeps of `share`, with a table for each.

    Parameters
    ----------
    sweeps : list of SharingSweep
        What to vary.
    broadcast : Broadcast, optional
        Also time a consensus among many peers, in the table `broadcast`.
    """

    sweeps: Annotated[tuple[SharingSweep, ...], Field(min_length=1)]
    broadcast: Broadcast | None = None

    def run(self, work: Work) -> Tables:
        def task(case: Case, sweep: SharingSweep) -> Task:
            key = fingerprint(case, sweep.modes, sweep.curves, self.seeds)
            return Task(key, partial(_share, case, sweep, self.seeds[0]))

        tables = self.swept(work, self.sweeps, task)
        return tables | (
            {"broadcast": self.broadcast.table(self.seeds[0])} if self.broadcast else {}
        )
