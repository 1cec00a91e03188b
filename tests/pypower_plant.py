"""Grids under PYPOWER's AC power flow, which shares no code with hubsec."""

import copy
import re
import warnings
from collections import Counter

import numpy as np
import pandas as pd
from pypower import api

QUIET = api.ppoption(VERBOSE=0, OUT_ALL=0, PF_TOL=1e-11, PF_MAX_IT=20)
TABLES = ("bus", "gen", "branch", "gencost")


def read(path):
    """A plain MATPOWER file as a PYPOWER case."""
    text, case = re.sub("%.*", "", path.read_text()), {"version": "2", "baseMVA": 100.0}
    for name in TABLES:
        rows = re.search(rf"mpc\.{name} = \[(.*?)\]", text, re.DOTALL)[1].split(";")
        case[name] = np.array([row.split() for row in rows if row.strip()], dtype=float)
    case["gen"] = np.pad(case["gen"], ((0, 0), (0, 21 - case["gen"].shape[1])))
    return case


def write(case, path):
    tables = [
        f"mpc.{name} = [\n"
        + "".join(" ".join(map(repr, row)) + ";\n" for row in case[name].tolist())
        + "];\n"
        for name in TABLES
        if name in case
    ]
    path.write_text(
        f"function mpc = grid\nmpc.version = '2';\nmpc.baseMVA = {case['baseMVA']};\n"
        + "".join(tables)
    )
    return path


def shipped(name):
    case = getattr(api, name)()
    return {key: value.astype(float) if key in TABLES else value for key, value in case.items()}


def solve(case):
    """The solved case, or None."""
    with warnings.catch_warnings(action="ignore"):
        solved, success = api.runpf(copy.deepcopy(case), QUIET)
    return solved if success else None


def line_names(case):
    seen = Counter()
    for start, end in case["branch"][:, :2]:
        seen[name := f"{start:.0f}-{end:.0f}"] += 1
        yield name if seen[name] == 1 else f"{name}#{seen[name]}"


def meters(solved):
    """What perfect meters read, under hubsec's names."""
    found = {}
    for row in solved["bus"]:
        found[f"{row[0]:.0f}.voltage"] = row[7]
        if row[2]:
            found[f"{row[0]:.0f}.demand"] = row[2]
        if row[2] or row[3]:
            found[f"{row[0]:.0f}.demand.reactive"] = row[3]
    for number, row in enumerate(solved["gen"], start=1):
        if row[7] > 0:
            found |= {f"gen-{number}": row[1], f"gen-{number}.reactive": row[2]}
    for name, row in zip(line_names(solved), solved["branch"], strict=True):
        found |= {f"line.{name}": row[13], f"line.{name}.reactive": row[14]}
    return found


def with_other_lines(case, size, rng):
    """Each line's resistance, reactance and charging, off by up to this share."""
    case = copy.deepcopy(case)
    case["branch"][:, 2:5] *= 1 + size * rng.uniform(-1, 1, (len(case["branch"]), 3))
    return case


def flows(case, rows, rng, first=0, level=1.0):
    """Five-minute rows of true readings. Loads follow a day, and wander in size and power factor."""
    wander, found = rng.standard_normal((3, len(case["bus"]))), []
    for row in range(first, first + rows):
        wander = 0.95 * wander + np.sqrt(1 - 0.95**2) * rng.standard_normal(wander.shape)
        day = level * (0.85 - 0.2 * np.cos(2 * np.pi * row / 288))
        now = case | {"bus": case["bus"].copy(), "gen": case["gen"].copy()}
        now["bus"][:, 2] *= day * (1 + 0.05 * wander[0])
        now["bus"][:, 3] *= day * (1 + 0.05 * wander[0]) * (1 + 0.05 * wander[1])
        now["gen"][:, 1] *= day * (1 + 0.05 * wander[2, : len(now["gen"])])
        found.append(meters(solve(now)))
    start = pd.Timestamp("2024-03-04") + pd.Timedelta(minutes=5 * first)
    return pd.DataFrame(found, pd.date_range(start, periods=rows, freq="5min", name="time"))


def noise_of(truth, share=0.01, floor=0.02):
    """Deviations: a share of each power but at least `floor`, and 0.2% of each voltage."""
    deviations = np.maximum(share * truth.abs(), floor)
    deviations.loc[:, truth.columns.str.endswith(".voltage")] = 0.002
    return deviations


def measured(truth, rng, gains=1.0, **noise):
    return truth * gains + noise_of(truth, **noise) * rng.standard_normal(truth.shape)
