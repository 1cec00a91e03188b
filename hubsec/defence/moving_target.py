"""The audit of a moving target: which attacks stay unseen, and which devices to add.

A false change in the flow of a line must keep Kirchhoff's voltage law under each reactance that
the line may have. If the reactance keeps moving, only a change of 0 does. The same holds for a
CHP's heat under a moving ratio. So the meter of a moved device is as good as protected.
"""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from hubsec.defence.security_index import Audit, audit_meters
from hubsec.detectors.incidents.log import split_suspects
from hubsec.support import generator, matched
from hubsec.system.meters import Meters
from hubsec.system.network import Network


def _guarded_meters(network: Network, meters: Meters) -> dict[str, str]:
    """The meter that each device would guard if it moved. A line in no loop guards none."""
    looped = sorted({index for loop in network.loops() for index in loop})
    lines = (network.lines[index] for index in looped)
    found = {line.name: f"line.{line.name}" for line in lines if line.reactance}
    found |= {unit.name: f"{unit.name}.heat" for unit in network.units if unit.kind == "chp"}
    return {device: meter for device, meter in found.items() if meter in meters.names}


def unseen_directions(network: Network, movable: Sequence[str]) -> dict[str, int]:
    """The dimension of the changes in line flows that keep every loop's sum of angles at 0.

    That is the usual count, in which the injection at any bus may be falsified to suit. Moving
    once takes each reactance by a different share, which is what exposes most.
    """
    lines, loops = sum(line.electric for line in network.lines), network.loops()
    fixed = lines - len(loops)
    if not (moved := np.isin(network.names("lines"), movable)).any() or not loops:
        return dict.fromkeys(("fixed", "moved_once", "moved_repeatedly"), fixed)
    # In terms of each line's angle, so that the sizes of the reactances drop out.
    laws = np.zeros((len(loops), len(network.lines)))
    for row, loop in enumerate(loops):
        laws[row, list(loop)] = list(loop.values())
    moved &= laws.any(axis=0) & np.array([line.reactance != 0 for line in network.lines])
    shares = generator(0, "reactances").uniform(-1, 1, len(moved)) * moved
    changes = {"moved_once": laws * shares, "moved_repeatedly": np.eye(len(moved))[moved]}
    ranks = {key: np.linalg.matrix_rank(np.vstack([laws, rows])) for key, rows in changes.items()}
    return {"fixed": fixed} | {key: lines - int(rank) for key, rank in ranks.items()}


def _devices_to_add(attacks: list[set[str]], guarded: dict[str, str]) -> pd.DataFrame:
    """Each time, the device whose meter is in most of the attacks that are left."""
    device_of, rows = {meter: device for device, meter in guarded.items()}, []
    while counts := Counter(meter for attack in attacks for meter in device_of if meter in attack):
        ((meter, count),) = counts.most_common(1)
        rows.append((device_of[meter], count))
        attacks = [attack for attack in attacks if meter not in attack]
    return pd.DataFrame(rows, columns=["device", "attacks_exposed"])


def audit_moving(
    network: Network, meters: Meters, patterns: Sequence[str], time_limit_s: float
) -> Audit:
    """Audit the meters with the lines and CHPs that fit the `patterns` as a moving target."""
    devices = [line.name for line in network.lines if line.electric]
    devices += [unit.name for unit in network.units if unit.kind == "chp"]
    movable, guarded = matched(patterns, devices, "line or CHP"), _guarded_meters(network, meters)
    held = np.isin(meters.names, [guarded[name] for name in movable if name in guarded])
    found = audit_meters(replace(meters, protected=meters.protected | held), time_limit_s)
    spared = set(np.array(meters.names)[held & ~meters.protected])
    attacks = [set(split_suspects(attack, meters.names)) for attack in found.table["attack"]]
    return Audit(
        found.table,
        tuple(name for name in found.protect if name not in spared),
        tuple(movable),
        unseen_directions(network, movable),
        _devices_to_add(attacks, guarded),
    )
