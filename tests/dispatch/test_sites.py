"""Cases as a newcomer writes them, with answers that can be worked out by hand."""

import itertools
import shutil
import signal
import subprocess
import sys
import threading
import time
import warnings
from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from peers import pypsa_cost

import hubsec
from hubsec.dispatch.flows import imbalance
from hubsec.optimize import external
from hubsec.optimize.running import still_solving
from hubsec.planning.expansion.progress import Progress
from hubsec.simulation.scheduled import ScheduledPlant
from hubsec.studies.sweeps import changed

GRID = {"name": "grid", "bus": "site", "import_mw": 5, "import_price_per_mwh": 1}
PAIR = [
    {"name": "utility", "bus": "site", "capacity_mw": 5, "cost_per_mwh": [30, 90]},
    {"name": "export", "bus": "site", "min_mw": -5, "capacity_mw": 0, "cost_per_mwh": 50},
]


def site(hours=2, demand=1, grid=None, **more):
    """One bus, behind a connection unless `grid` is False."""
    connections = [] if grid is False else [GRID | (grid or {})]
    base = {"time": {"hours": hours}, "buses": [{"name": "site", "demand_mw": demand}]}
    return hubsec.Case(**base | {"connections": connections} | more)


def generator(name, capacity_mw, cost, **more):
    return {"name": name, "bus": "site", "capacity_mw": capacity_mw, "cost_per_mwh": cost} | more


def cost(case, **settings):
    return hubsec.solve_dispatch(case, **settings).total_cost


@pytest.mark.parametrize(("sold_at", "limit"), [(30, 5), (50, 5), (30, 1e8), (50, 1e8)])
def test_a_connection_never_buys_and_sells_at_once(sold_at, limit):
    terms = {"import_price_per_mwh": [30, 90], "export_price_per_mwh": sold_at}
    plan = hubsec.solve_dispatch(site(grid=terms | {"import_mw": limit, "export_mw": limit}))
    assert plan.total_cost == pytest.approx(120)
    np.testing.assert_allclose(plan.flows[["grid", "grid.export"]], [[1, 0], [1, 0]], atol=1e-7)


def test_two_generators_that_do_are_pointed_out():
    with pytest.warns(hubsec.HubsecWarning, match='"utility" buys while "export" sells'):
        assert cost(site(grid=False, generators=PAIR)) == 40


@pytest.mark.parametrize("capacity", [0, 3, None])
def test_nothing_is_exported_over_a_connection_that_is_out(capacity):
    out, engine = {"availability": [1, 0]}, [generator("engine", 5, 10)]
    if capacity is None:
        terms = {"import_price_per_mwh": 60, "export_mw": 3, "export_price_per_mwh": 50}
        case = site(grid=terms | out, generators=engine)
    else:
        case = site(
            grid=False, generators=[*engine, generator("grid", capacity, 50, min_mw=-3, **out)]
        )
    assert cost(case) == cost(case, window_h=1) == pytest.approx(-100)


@pytest.mark.parametrize("two_generators", [False, True])
def test_an_idle_connection_takes_up_a_disturbance(two_generators):
    pv = {"name": "roof", "bus": "site", "capacity_mw": 2, "loss": 0, "irradiance_w_m2": 500}
    pair = [PAIR[0] | {"cost_per_mwh": 100}, PAIR[1]]
    terms = {"grid": False, "generators": pair} if two_generators else {"grid": {"export_mw": 5}}
    plant = ScheduledPlant(hubsec.solve_dispatch(site(pv=[pv], **terms)))
    point, drift = plant.point(0), plant.disturbance.sample(3600, np.random.default_rng(0))
    flows = plant.flows(point, drift)
    assert np.ptp(flows[:, 0]) > 0.02
    assert np.abs(plant.surplus(point, flows)).max() < 1e-4
    assert len(plant.meters) == 3 + two_generators


def test_an_idle_boiler_backs_up_a_full_one():
    sources = [
        {"name": name, "bus": "site", "capacity": 4, "cost": price}
        for name, price in (("base", 10), ("spare", 50))
    ]
    hot = [{"name": "site", "carrier": "heat", "demand_mw": 4}]
    case = site(grid=False, buses=hot, sources=sources)
    plant = hubsec.Environment(case=case, dynamics={"overload": 0}).plant
    point, drift = plant.point(0), plant.disturbance.sample(3600, np.random.default_rng(0))
    flows = plant.flows(point, drift)
    assert flows[:, 2].max() > 0.01 and flows[:, 1].max() <= 4
    assert np.abs(plant.surplus(point, flows)).max() < 1e-4


def test_a_sweep_may_address_a_connection_as_two_generators():
    case = changed(hubsec.load_case("airport"), ["generators", "export", "min_mw"], -1)
    assert case.connections[0].export_mw == 1


@pytest.mark.parametrize("zone", [None, "Europe/Rome"])
def test_the_calendar_holds_over_any_horizon(tmp_path, zone):
    day, monthly = list(range(24)), list(range(1, 13))
    profiles = {
        "load": {"daily": day, "weekend": 0.5, "monthly": monthly},
        "period": {"daily": 1, "weekend": 2},
        "price": {"of": "period", "lookup": [100, 20]},
    }
    time = {"start": "2023-07-01T00:00", "hours": 24, "zone": zone}
    case = site(demand="load", grid={"import_price_per_mwh": "price"}, profiles=profiles, time=time)
    hubsec.save_case(case, tmp_path / "case.toml")
    network = hubsec.load_case(tmp_path / "case.toml").lasting(20_000).network()
    hours = network.time
    expected = np.where(hours.day_of_week < 5, hours.hour, 0.5) * hours.month
    np.testing.assert_array_equal(network.demand[:, 0], expected)
    np.testing.assert_array_equal(network.units[0].cost, np.where(hours.day_of_week < 5, 100, 20))


def test_a_series_keeps_its_index(tmp_path):
    load = pd.Series(
        [9.0] * 4 + [1] * 4 + [3] * 4, pd.date_range("2020-12-31 23:00", periods=12, freq="15min")
    )
    for profile in (load, {"values": load}, load[::-1]):
        assert cost(site(demand="load", profiles={"load": profile})) == pytest.approx(4)
    hubsec.save_case(site(demand=load), tmp_path / "case.toml")
    assert cost(tmp_path / "case.toml") == pytest.approx(4)
    with pytest.raises(hubsec.InputError, match="missing value at 2021-01-01 00:15"):
        site(demand=load.drop(load.index[5]))


@pytest.mark.parametrize("first", ["", "NA", "nan", '""', "#N/A", "#VALUE!"])
@pytest.mark.parametrize("beside", ["", ",1"])
def test_a_missing_first_value_is_an_error(tmp_path, first, beside):
    lines = ["load" + ",price" * bool(beside), *(f"{each}{beside}" for each in (first, 2, 3, 4))]
    (tmp_path / "load.csv").write_text("\n".join(lines))
    with pytest.raises(hubsec.InputError, match="missing value at 2021-01-01 00:00"):
        site(demand="load", profiles={"load": {"file": tmp_path / "load.csv", "column": "load"}})


def test_a_step_too_short_is_refused_by_name():
    with pytest.raises(hubsec.InputError, match="step_h is 1e-09, but must be at least 1e-06"):
        site(time={"hours": 1e-9, "step_h": 1e-9})


@pytest.mark.parametrize("window_h", [None, 1])
def test_a_trip_overrides_a_ramp(window_h):
    base = generator("base", 10, 0, ramp_mw_per_h=2, initial_mw=8, availability=[1, 0, 0, 1])
    plan = hubsec.solve_dispatch(
        site(4, 8, {"import_mw": 10}, generators=[base]), window_h=window_h
    )
    assert plan.flows["base"].tolist() == [8, 0, 0, 2]


SOLVERS = ["highs", "appsi_highs"] + ["glpk"] * bool(shutil.which("glpsol"))


@pytest.mark.parametrize("solver", SOLVERS)
@pytest.mark.parametrize("capacity", [1e3, 1e8, 1e9, 1e12])
def test_a_huge_unit_does_not_run_while_it_is_off(solver, capacity):
    """It pays to start it in the second hour only."""
    unit = generator("a", capacity, 10, cost_per_h=500, commitment={})
    case = site(2, [5, 40], {"import_mw": 50, "import_price_per_mwh": 30}, generators=[unit])
    try:
        assert cost(case, solver=hubsec.Solver(name=solver)) == pytest.approx(150 + 900)
    except hubsec.SolveError as error:
        assert "too large" in str(error)
        assert capacity > (1e9 if solver == "highs" else 1e3)


@pytest.mark.parametrize("solver", SOLVERS[1:])
def test_gaps_and_time_limits_reach_other_solvers(solver):
    case = "smart-island" if "highs" in solver else "single-hub"
    plan = hubsec.solve_dispatch(case, solver=hubsec.Solver(name=solver, time_limit_s=60.5))
    assert plan.total_cost == pytest.approx(cost(case), rel=2e-6)
    assert (plan.status, plan.gap <= 1e-6) == ("optimal", True)


def test_a_solver_that_cannot_take_a_time_limit_says_so(monkeypatch):
    monkeypatch.setattr(external, "_OPTIONS", {"cbc": ("ratioGap", "sec")})
    with pytest.raises(hubsec.InputError, match='"appsi_highs" cannot be given a gap or a time'):
        cost(site(), solver=hubsec.Solver(name="appsi_highs", time_limit_s=5))


def subset_sum():
    """Units that run flat out or not at all, which no search fits to the demand in a hurry."""
    rng = np.random.default_rng(0)
    units = [
        generator(f"g{k}", size, 1, min_mw=size, commitment={"startup_cost": 0.01})
        for k, size in enumerate(rng.uniform(10, 20, 40).tolist())
    ]
    demand, carriers = rng.uniform(200, 400, 12).tolist(), {"electricity": {"unserved_cost": 1000}}
    return site(12, demand, grid=False, generators=units, carriers=carriers)


def test_an_interrupt_is_never_swallowed_by_a_solve():
    def interrupt():
        while not still_solving():
            time.sleep(0.005)
        signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)

    if threading.current_thread() is not threading.main_thread():
        pytest.skip("only the main thread gets signals")
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    threading.Thread(target=interrupt, daemon=True).start()
    try:
        with pytest.raises(KeyboardInterrupt):
            hubsec.solve_dispatch(subset_sum())
    finally:
        signal.signal(signal.SIGINT, before)
    for _ in range(6000):  # in some phases HiGHS notices late
        time.sleep(0.01 * still_solving())
    assert not still_solving()


def test_a_command_that_is_told_to_stop_in_a_solve_says_so(tmp_path):
    hubsec.save_case(subset_sum(), tmp_path / "case.toml")
    script = """if True:
        import os, signal, threading, time
        from hubsec.cli import main
        from hubsec.optimize.running import still_solving
        def stop():
            while not still_solving():
                time.sleep(0.005)
            os.kill(os.getpid(), signal.SIGTERM)
        threading.Thread(target=stop, daemon=True).start()
        main()
    """
    command = [sys.executable, "-c", script, "dispatch", tmp_path / "case.toml"]
    done = subprocess.run(command, capture_output=True, text=True, timeout=120, check=False)
    assert (done.returncode, done.stderr.split()[-1], done.stdout) == (130, "interrupted", "")


def test_bounds_that_cross_stop_an_expansion():
    progress = Progress(np.zeros(0), {}, lower=100.00001, upper=100.0)
    progress.check_bounds()
    with pytest.raises(hubsec.SolveError, match="lower bound 101 has passed"):
        replace(progress, lower=101.0).check_bounds()


def test_wind_is_raised_from_the_weather_files_height_to_the_hub():
    def available(**turbine):
        wind = {"name": "t", "bus": "site", "capacity_mw": 1, "speed_m_s": "w"} | turbine
        profiles = {"w": {"weather": "sand-point", "quantity": "wind_speed"}}
        return site(200, wind=[wind], profiles=profiles).network().units[1].available

    by_hand = available(speed_m_s={"profile": "w", "scale": 8 ** (1 / 7)})
    np.testing.assert_allclose(available(hub_height_m=80), by_hand)
    with pytest.warns(hubsec.HubsecWarning, match="measured at 10 m"):
        assert available().sum() < by_hand.sum()
    with pytest.raises(hubsec.InputError, match="needs measured_height_m"):
        available(speed_m_s=6, hub_height_m=80)


def test_a_heat_pumps_efficiency_may_be_a_series():
    buses = [{"name": "site"}, {"name": "hot", "carrier": "heat", "demand_mw": 6}]
    pump = {"name": "pump", "input": "site", "outputs": {"hot": [2, 3, 4, 6]}, "capacity": 9}
    case = site(4, buses=buses, converters=[pump])
    for plan in (hubsec.solve_dispatch(case), hubsec.solve_dispatch(case, window_h=2)):
        np.testing.assert_allclose(plan.flows["grid"], [3, 2, 1.5, 1])
        np.testing.assert_allclose(plan.supply("electricity").sum(axis=1), 0, atol=1e-9)
    metered = hubsec.simulate(case, hours=4).stream.to_frame().resample("h").sum()
    np.testing.assert_allclose(
        metered["pump.heat"] / metered["pump.electricity"], [2, 3, 4, 6], rtol=0.01
    )


def typical_year(kind, step):
    """A site at 105 degrees west, whose sun is a number for the local hour."""
    utc = pd.date_range("2015-01-01", "2016-01-01", freq=step, inclusive="left")
    sun = np.where((utc.hour - 7) % 24 == 0, -2, (utc.hour - 7) % 24 * 10)
    if kind == "nsrdb":
        head = "Source,Location ID,City,Latitude,Longitude,Time Zone,Elevation,Local Time Zone\n"
        head += "NSRDB,1,-,39.7,-105.1,0,1800,-7\nYear,Month,Day,Hour,Minute,GHI,Temperature,Wind Speed\n"
        return head + "".join(
            f"{t:%Y,%m,%d,%H,%M},{s},5,3\n" for t, s in zip(utc, sun, strict=True)
        )
    head = "Latitude (decimal degrees): 39.7\nLongitude (decimal degrees): -105.1\nElevation (m): 1800\n"
    head += "month,year\n" + "".join(f"{month},2015\n" for month in range(1, 13))
    rows = "".join(f"{t:%Y%m%d:%H%M},5,{s},3\n" for t, s in zip(utc, sun, strict=True))
    return f"{head}time(UTC),T2m,G(h),WS10m\n{rows}\nT2m: 2-m air temperature (degree Celsius)\n"


@pytest.mark.parametrize(("kind", "step"), [("nsrdb", "h"), ("nsrdb", "30min"), ("pvgis", "h")])
@pytest.mark.parametrize("zone", [None, "America/Denver"])
def test_typical_years_of_nsrdb_and_pvgis(tmp_path, kind, step, zone):
    (path := tmp_path / "year.csv").write_text(typical_year(kind, step))
    pv = {"name": "pv", "bus": "site", "capacity_mw": 1, "loss": 0, "irradiance_w_m2": "sun"}
    profiles = {"sun": {"weather": path, "quantity": "irradiance"}}
    case = site(pv=[pv], profiles=profiles, time={"hours": 24, "zone": zone})
    np.testing.assert_allclose(case.network().units[1].available, np.arange(24) / 100, atol=1e-12)


@pytest.mark.parametrize("window_h", [None, 24])
def test_a_dispatch_pays_demand_charges_and_keeps_to_its_fuel(window_h):
    """Two days of 30, with 2 MWh of fuel against two peaks of 3 MW."""
    billing = {"demand_charge": {"per_kw_month": [15]}, "yearly_limit_kwh": {"diesel": 2000}}
    load, time = ([1] * 23 + [3]) * 2, {"start": "2021-04-01T00:00", "hours": 48}
    case = site(demand=load, time=time, generators=[generator("diesel", 5, 101)], billing=billing)
    plan = hubsec.solve_dispatch(case, window_h=window_h)
    peak = 3 if window_h else 2  # without foresight, all fuel goes on the first day
    assert plan.flows["diesel"].sum() == pytest.approx(2)
    assert plan.total_cost == pytest.approx(50 + 202 + peak * 15_000 * 2 / 30)


@st.composite
def sites(draw):
    """Two electric buses and one of heat, with a few devices of each kind."""
    rng = np.random.default_rng(draw(st.integers(0, 10**6)))

    def series(low, high):
        return rng.uniform(low, high, 6).round(2).tolist()

    def several(kind, make):
        return [make() | {"name": f"{kind}{k}"} for k in range(draw(st.integers(0, 3)))]

    def bus():
        return str(rng.choice(["site", "far"]))

    priced = {"unserved_cost": 900, "spill_cost": 0}
    efficiencies = {"charge_efficiency": 0.9, "discharge_efficiency": 0.8}
    return {
        "time": {"hours": 3, "step_h": 0.5},
        "carriers": {"electricity": priced, "heat": priced},
        "buses": [
            {"name": name, "carrier": carrier, "demand_mw": series(0.5, 4)}
            for name, carrier in (("site", "electricity"), ("far", "electricity"), ("hot", "heat"))
        ],
        "lines": [
            {"name": "l", "from_bus": "site", "to_bus": "far", "reactance_pu": 0.1, "rating_mw": 2}
        ],
        "connections": [
            GRID
            | {"import_mw": 4, "import_price_per_mwh": series(40, 90), "export_mw": 2}
            | {"export_price_per_mwh": series(0, 40), "availability": rng.choice([0, 0.5, 1], 6)}
        ],
        "generators": several(
            "g", lambda: generator("", 2, series(10, 99), bus=bus(), availability=series(0, 1))
        ),
        "pv": several(
            "p", lambda: {"bus": bus(), "capacity_mw": 5, "irradiance_w_m2": series(-5, 900)}
        ),
        "converters": several(
            "c", lambda: {"input": bus(), "outputs": {"hot": series(1, 4)}, "capacity": 2}
        ),
        "stores": several(
            "s",
            lambda: (
                {"bus": bus(), "capacity": 3, "initial": 1, "charge_limit": 1, "discharge_limit": 2}
                | efficiencies
            ),
        ),
    }


@settings(max_examples=25)
@given(data=sites(), order=st.randoms(use_true_random=False))
def test_the_order_of_devices_changes_no_result(data, order):
    shuffled = {k: order.sample(v, len(v)) if isinstance(v, list) else v for k, v in data.items()}
    plans = [hubsec.solve_dispatch(hubsec.Case(**each)) for each in (data, shuffled)]
    assert plans[0].total_cost == pytest.approx(plans[1].total_cost, rel=1e-7)
    assert np.abs(imbalance(plans[1].network, plans[1].arrays)).max() < 1e-6


LIMITS = {
    "connections": ["import_mw", "export_mw"],
    "lines": ["rating_mw"],
    "generators": ["capacity_mw"],
    "pv": ["capacity_mw"],
    "converters": ["capacity"],
    "stores": ["capacity", "charge_limit", "discharge_limit"],
}


@settings(max_examples=12)
@given(data=sites(), dear_export=st.booleans())
def test_relaxing_a_limit_never_raises_the_cost(data, dear_export):
    data["connections"][0] |= {"export_price_per_mwh": 65} if dear_export else {}
    before = cost(case := hubsec.Case(**data))
    for section, keys in LIMITS.items():
        for device, key in itertools.product(data[section][:1], keys):
            relaxed = changed(case, [section, device["name"], key], device[key] * 1.5)
            assert cost(relaxed) <= before + 1e-5 * abs(before)


@settings(max_examples=5)
@given(data=sites())
def test_the_optimum_is_pypsas(data):
    case = hubsec.Case(**data)
    with warnings.catch_warnings(action="ignore"):
        assert cost(case) == pytest.approx(pypsa_cost(case.network()), rel=1e-6)


def test_many_re_solves_give_what_fresh_ones_do():
    """Now and then demand is so high that some of it goes unserved."""
    terms = {"carriers": {"electricity": {"unserved_cost": 900, "spill_cost": 0}}}
    network = site(4, generators=[generator("peaker", 1, 80)], **terms).network()
    model, rng = hubsec.DispatchModel(network), np.random.default_rng(0)
    for k in range(60):
        changed_demand = network.with_demand(rng.uniform(0, 9 if k % 25 == 9 else 4, (4, 1)))
        ours, fresh = model.solve(changed_demand), hubsec.DispatchModel(changed_demand).solve()
        np.testing.assert_allclose(ours.flows, fresh.flows, atol=1e-9)
        np.testing.assert_allclose(ours.prices, fresh.prices)
