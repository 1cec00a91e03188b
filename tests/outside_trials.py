"""Training and attacks on the hub of outside_plant.py, for the tests and the benchmark."""

import numpy as np

import hubsec

WEEK = 7 * 1440
SINGLE = [
    "hub.electric_demand",
    "hub.heat_demand",
    "hub.water_demand",
    "utility",
    "hub.import",
    "hub.gas_supply",
]
_LEAD, _ROWS = 600, 360


def fit(history):
    return hubsec.train(environment="single-hub", data=history)


def attack_figures(detector, readings, name, onsets=14):
    """The share of attacked rows in alarm, and of those the share with a falsified meter among three suspects.

    Each attack lasts six hours, in a run of its own that begins ten hours earlier. It is +5% on the
    meter `name`, or else 10% of the heat demand added to that and to the boiler's heat.
    """
    covered, named = [], []
    for onset in np.linspace(1000, len(readings) - 1000, onsets).astype(int):
        run = readings[onset - _LEAD : onset + _ROWS].copy()
        rows, hit = (
            run.index[_LEAD:],
            [name] if name in run else ["hub.heat_demand", "hub.boiler.heat"],
        )
        run.loc[rows, hit] += (0.05 if name in run else 0.1) * run.loc[rows, hit[:1]].to_numpy()
        found = detector.detect(run)
        covered.append(found.alarm[_LEAD:].mean())
        named += [
            bool({*found[row].suspects[:3]} & {*hit})
            for row in _LEAD + np.flatnonzero(found.alarm[_LEAD:])
        ]
    return float(np.mean(covered)), float(np.mean(named or [0]))
