"""Small inputs that several test files share."""

import numpy as np
import pandas as pd
from hypothesis import strategies as st

import hubsec

PRICED = {"electricity": {"unserved_cost": 1000, "spill_cost": 0}}


def one_bus(demand, generators, *, step_h=1.0, **more):
    """A case with one bus, and a demand for each step."""
    return hubsec.Case(
        name="test",
        time={"hours": len(demand) * step_h, "step_h": step_h},
        buses=[{"name": "a", "demand_mw": demand}],
        generators=[{"name": f"g{k}", "bus": "a"} | each for k, each in enumerate(generators)],
        **more,
    )


def pump_station(rows, seed=0, start="2024-01-01"):
    """Hourly readings of a tank that a pump fills between two levels, under a daily demand."""
    rng = np.random.default_rng(seed)
    time = pd.date_range(start, periods=rows, freq="h", name="time")
    demand = 30 + 10 * np.sin(2 * np.pi * time.hour.to_numpy() / 24) + rng.normal(0, 2, rows)
    level, on, table = 3.0, False, []
    for used in demand:
        on = level < 2 or (on and level < 5)
        flow = on * (90 - 4 * level + rng.normal(0, 0.3))
        pressure = 20 + level + 0.002 * flow**2 + rng.normal(0, 0.05)
        table.append((level + rng.normal(0, 0.01), float(on), flow, pressure, used, 7.0))
        level += (flow - used) / 100
    return pd.DataFrame(
        table, time, ["level", "pump", "flow", "pressure", "demand", "setpoint"]
    ).round(4)


def district(rows, seed=0, start="2023-01-02", drift=0.0):
    """Hourly loads of three estates under one weather, a PV array, and an unrelated boiler.

    Each estate's share wanders by `drift` over about ten days.
    """
    rng = np.random.default_rng(seed)
    time = pd.date_range(start, periods=rows, freq="h", name="time")
    hour = time.hour.to_numpy()

    def slow(half_life):
        noise = pd.Series(rng.normal(size=rows + 2000)).ewm(halflife=half_life).mean()[2000:]
        return (noise * (2 * half_life / np.log(2)) ** 0.5).to_numpy()

    common = 1 + 0.2 * np.cos(2 * np.pi * (hour - 18) / 24) + 0.06 * slow(8)
    table = {
        name: size * common * (1 + drift * slow(160) + rng.normal(0, 0.012, rows))
        for name, size in {"north": 420, "east": 260, "south": 150}.items()
    }
    daylight = np.maximum(np.cos(2 * np.pi * (hour - 12) / 24) - 0.2, 0)
    table["pv"] = 90 * daylight * rng.uniform(0.6, 1, rows)
    table["boiler"] = 70 + 8 * slow(30)
    return pd.DataFrame(table, time).round(2)


@st.composite
def damaged(draw, original):
    """The bytes of a file after a few cuts, repeats and insertions."""
    data = bytearray(original)
    junk = [
        b"",
        b"-",
        b"0",
        b"1e999",
        b"nan",
        b'"',
        b"[",
        b"]",
        b"=",
        b",",
        b";",
        b"\n",
        b"\0",
        b"\xff",
        b"x",
        b"9" * 30,
    ]
    for _ in range(draw(st.integers(1, 3))):
        at, length = (
            draw(st.integers(0, len(data))),
            draw(st.sampled_from([0, 1, 1, 2, 5, 40, 10**6])),
        )
        data[at : at + length] = draw(st.sampled_from([*junk, bytes(data[at : at + length]) * 2]))
    return bytes(data)


THREE_BUSES = """function mpc = three
% Bus numbers are sparse, and bus 99 is isolated.
mpc.version = '2';
mpc.baseMVA = 100;
mpc.bus = [
  10 3 0   0 0 0 1 1 0 230 1 1.1 0.9;
  20 2 40  0 5 0 1 1 0 230 1 1.1 0.9; % a shunt of 5 MW
  35 1 150 0 0 0 1 1 0 230 1 1.1 0.9;
  99 4 500 0 0 0 1 1 0 230 1 1.1 0.9;
];
mpc.gen = [
  10 0 0 0 0 1 100 1 300 0;
  20 0 0 0 0 1 100 1 200 10;
  35 0 0 0 0 1 100 0 200 0;
];
mpc.branch = [
  10 20 0.01 0.1 0 0  0 0 0    0 1 -360 360;
  10 35 0.02 0.1 0 90 0 0 1.05 2 1 -360 360;
  20 35 0.03 0.2 0 0  0 0 0    0 1 0 0;
  20 35 0.03 0.2 0 0  0 0 0    0 0 0 0;
];
mpc.gencost = [
  2 0 0 3 0.01 10 5 0 0 0;
  1 0 0 3 0 0 100 3000 200 8000;
  2 0 0 2 1 0 0 0 0 0;
];
"""


def three_meters(rows, seed=0, start="2024-01-01"):
    """A reading of each a second, as noise about 10."""
    values = np.random.default_rng(seed).normal(10, 0.1, (rows, 3)).round(4)
    time = pd.date_range(start, periods=rows, freq="s", name="time")
    return pd.DataFrame(values, time, ["pump", "boiler", "fan"])
