"""A hub that shares no code with hubsec: the layout and meter names of single-hub, and nothing else.

Its demands are measured: electricity and gas of one building (Cambridge Estates archive), and the
inflow of one water district (Battle of Water Demand Forecasting). A rule-based controller runs it
minute by minute, with curved efficiencies, standby draws and losses. Its meters are imperfect.
"""

from functools import cache

import numpy as np
import pandas as pd
from scipy.signal import lfilter

FULL_SCALE = {
    "hub.electric_demand": 15,
    "hub.heat_demand": 18,
    "hub.water_demand": 600,
    "utility": 30,
    "hub.import": 30,
    "hub.gas_supply": 40,
    "hub.chp.heat": 4.5,
    "hub.chp.gas": 10,
    "hub.chp.electricity": 3.5,
    "hub.boiler.heat": 15,
    "hub.boiler.gas": 17,
    "hub.desalination.water": 500,
    "hub.desalination.electricity": 2,
    "hub.pump": 600,
    "hub.grid_water": 400,
    "hub.battery.flow": 5,
    "hub.battery.level": 20,
    "hub.desalination_tank.flow": 600,
    "hub.desalination_tank.level": 800,
    "hub.water_tank.flow": 600,
    "hub.water_tank.level": 1600,
}


@cache
def hourly_demands(data):
    """Electricity and heat in MW, and water in m3/h, for 2018 and 2019, at the size of single-hub."""

    def building(kind):
        years = (pd.read_csv(data / f"cambridge/b31_{kind}_{year}.csv") for year in (2018, 2019))
        return pd.concat(years).iloc[:, 1].replace(0, np.nan)  # its gaps are filled with zeros

    water = pd.read_excel(data / "water-inflow/InflowData.xlsx").iloc[:, 5]
    columns = [
        each.reset_index(drop=True).interpolate(limit_direction="both").to_numpy()[: 2 * 8760]
        for each in (building("electricity"), building("gas"), water)
    ]
    peaks = (13.0, 16.0, 450.0)
    return np.column_stack(
        [
            np.minimum(c / np.quantile(c, 0.995), 1.1) * peak
            for c, peak in zip(columns, peaks, strict=True)
        ]
    )


def true_flows(data, start, days, seed=0, *, held=False):
    """What flows each minute. With `held`, the demands step on the hour instead of gliding."""
    build, rng = np.random.default_rng(seed), np.random.default_rng([seed, days])
    time = pd.date_range(start, periods=days * 1440, freq="min", name="time")
    hours = (time - pd.Timestamp("2018-01-01")).total_seconds().to_numpy() / 3600
    hourly = hourly_demands(data)
    demands = np.column_stack(
        [np.interp(np.floor(hours) if held else hours, range(len(hourly)), c) for c in hourly.T]
    )
    demands *= 1 + 0.005 * lfilter([1], [1, -0.95], rng.normal(size=demands.shape), axis=0)
    chp_heat, chp_power, boiler, desalting, charging = build.uniform(0.94, 1.04, 5)
    winter = np.cos(2 * np.pi * (hours - 500) / 8760)
    stored, raw, tank, desalinating, buying, chp_on, chp = (
        11.0,
        400.0,
        800.0,
        True,
        False,
        False,
        0.0,
    )
    rows = []
    for (power, heat, water), hour, cold in zip(demands.tolist(), hours % 24, winter, strict=True):
        sent = 1.02 * heat + 0.06 + 0.01 * cold  # the mains lose more in winter
        chp_on = 7 <= hour < 23 and sent > (1.8 if chp_on else 2.3)
        chp = min(chp + 0.5, sent, 4.5) if chp_on else 0.0
        load, fired = chp / 4.5, sent - chp
        chp_gas = chp / (0.45 * chp_heat * (0.88 + 0.12 * load**0.7))
        made = chp_gas * 0.35 * chp_power * (1 - 0.25 * (1 - load) ** 2) * (1 + 0.004 * cold)
        efficiency = 0.9 * boiler * (1 - 0.1 * np.exp(-fired / 3)) * (1 - 0.003 * cold)
        boiler_gas = fired / efficiency + 0.03  # the pilot flame

        desalinating = raw < (720 if desalinating else 250)
        buying = tank < (700 if buying else 450)
        desalted = (480.0 if hour < 8 else 280.0) * desalinating
        pumped = min(max(water + (1000 - tank) / 4, 0.0), 560.0, max(raw - 100, 0.0) * 6)
        bought = 250.0 * buying
        used = desalted * 0.004 / desalting * (1.12 - 0.12 * desalted / 500) + 0.02

        wanted = -4.0 if hour < 6 else min(max(power - 6, 0.0), 5.0) * (hour >= 9)
        battery = min(max(wanted, (stored - 19) * 2), max(stored - 2, 0.0) * 2)
        one_way = 0.92 * charging - 0.004 * abs(battery)
        stored -= (battery / one_way if battery > 0 else battery * one_way) / 60 + stored * 2e-5
        raw += (desalted - pumped) / 60
        drawn = 1.015 * water - pumped - bought  # the mains leak
        tank -= drawn / 60

        own_use = 0.08 + 0.05 * chp_on + 0.004 * fired + 0.0001 * pumped
        imported = power + used + own_use - made - battery
        utility = imported + 0.03 + 0.008 * abs(imported) + 0.0006 * imported**2
        rows.append(
            (
                *(power, heat, water, utility, imported, chp_gas + boiler_gas),
                *(chp, chp_gas, made, fired, boiler_gas, desalted, used, pumped, bought),
                *(battery, stored, pumped - desalted, raw, drawn, tank),
            )
        )
    return pd.DataFrame(rows, time, list(FULL_SCALE))


def metered(truth, seed=0, noise=0.005):
    """Gains within 1.5%, offsets within 0.1% of full scale, and rounded, heavy-tailed noise."""
    build, rng = np.random.default_rng([seed, 1]), np.random.default_rng([seed, len(truth)])
    full = np.array(list(FULL_SCALE.values()), dtype=float)
    gain, offset = 1 + build.uniform(-0.015, 0.015, 21), build.uniform(-0.001, 0.001, 21) * full
    spread = noise * build.uniform(0.6, 1.4, 21) * np.hypot(truth, full / 10)
    shocks = lfilter([0.92], [1, -0.4], rng.standard_t(4, truth.shape) / 2**0.5, axis=0)
    return (truth * gain + offset + spread * shocks).round(3)
