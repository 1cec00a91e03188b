import math
from datetime import datetime

import numpy as np
import pandas as pd
import pvlib
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import damaged, one_bus

import hubsec
from hubsec.formats.weather import weather_path
from hubsec.system.renewables import PV, Tidal, Wind


@pytest.fixture
def edited(tmp_path):
    def edit(old, new, name="single-hub"):
        hubsec.export_case(name, path := tmp_path / "my.toml")
        assert old in path.read_text()
        path.write_text(path.read_text().replace(old, new, 1))
        return path

    return edit


@pytest.mark.parametrize("name", hubsec.list_cases())
def test_built_in_cases_survive_export_and_saving(name, tmp_path):
    case = hubsec.load_case(name)
    hubsec.export_case(name, tmp_path / "a.toml")
    hubsec.save_case(case, tmp_path / "b.toml")
    assert hubsec.load_case(tmp_path / "a.toml") == case == hubsec.load_case(tmp_path / "b.toml")


def test_smart_island_has_the_papers_layout_and_the_real_weather():
    case = hubsec.load_case("smart-island")
    assert (len(case.buses), len(case.lines)) == (24, 38)
    assert sum(bus.demand_mw.scale for bus in case.buses if bus.demand_mw) == 2850
    assert sum(unit.capacity_mw for unit in case.generators) == 3405
    places = [
        sorted(int(unit.bus) for unit in kind)
        for kind in (case.tidal, case.wind, case.pv, case.hubs)
    ]
    assert places == [[1, 12, 13, 21], [2, 10, 15, 22], [7, 16, 17, 23], [5, 11]]
    weather = pd.read_csv(weather_path("sand-point", None), skiprows=1)
    day = weather[weather.iloc[:, 0].str.startswith("04/15")]["GHI (W/m^2)"]
    pv = next(unit for unit in case.network().units if unit.name == "pv-17")
    np.testing.assert_allclose(pv.available, 100 * day / 1000 * 0.86)


def test_power_curves():
    place = {"name": "u", "bus": "a", "capacity_mw": 2}
    wind = Wind(**place, speed_m_s=0).output_mw(np.array([2.9, 3, 8, 12, 24.9, 25]))
    np.testing.assert_allclose(wind, [0, 0, 2 * (512 - 27) / (1728 - 27), 2, 2, 0])
    tidal = Tidal(**place, current_m_s=0, swept_area_m2=300).output_mw(np.array([0.6, -2, 2, 5]))
    np.testing.assert_allclose(tidal, [0, 0.5166, 0.5166, 2])
    pv = PV(**place, irradiance_w_m2=0, loss=0.1).output_mw(np.array([0, 500, 1500]))
    np.testing.assert_allclose(pv, [0, 0.9, 2])


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "initial_mwh = 11",
            "initial_mwh = 120",
            'hub "hub", battery: initial_mwh is 120, above capacity_mwh 20',
        ),
        (
            "power_mw",
            "powr_mw",
            'hub "hub", battery: unknown key "powr_mw"; did you mean "power_mw"?',
        ),
        ("power_mw = 5\n", "", 'hub "hub", battery: power_mw is missing'),
        ("power_mw = 5", "power_mw = -5", "power_mw is -5, but must be at least 0"),
        ("power_mw = 5", 'power_mw = "5"', "power_mw is '5', but must be a valid number"),
        ("power_mw = 5", "power_mw = nan", "power_mw is nan"),
        ("capacity_mw = 50", "capacity_mw = -50", 'generator "utility": capacity_mw is -50'),
        ("efficiency = 0.98", "efficiency = 1.2", "efficiency is 1.2, but must be at most 1"),
        ("electric_efficiency = 0.35", "electric_efficiency = 0.6", "sum to 1.05, above 1"),
        ("heat_demand_mw = 9", "heat_demand_mw = -9", 'hub "hub": heat_demand_mw is -9'),
        (
            "heat_demand_mw = 9",
            "heat_demand_mw = [1, 2]",
            "has 2 values, but the case has 24 steps",
        ),
        (
            'cost_per_mwh = "price"',
            'cost_per_mwh = "prize"',
            'no profile "prize"; did you mean "price"?',
        ),
        (
            'bus = "mains"',
            'bus = "main"',
            'generator "utility": there is no bus "main"; did you mean "mains"?',
        ),
        ('bus = "mains"', 'bus = "hub.heat"', "carries heat, not electricity"),
        (
            "[20, 60, 60]",
            "[20, nan, 60]",
            'profile "price" has a missing value at 2021-01-01 08:00',
        ),
        ("step_h = 8\nrepeat = true", "step_h = 4", "does not cover 2021-01-01 12:00"),
        ("step_h = 1", "step_h = 7", "time: hours is 24, not a multiple of step_h 7"),
        ("heat = { uns", "haet = { uns", 'no bus carries "haet"; did you mean "heat"?'),
        ('name = "utility"', 'name = "hub.chp"', '"hub.chp" is used more than once'),
        ("format_version = 1", "format_version = 2", "newer than the 1 that this hubsec reads"),
        ("format_version = 1", "", "format_version is missing"),
        ("[hubs.chp]", "[hubs.chp", "not valid TOML"),
        (
            "format_version = 1",
            "format_version = 1\nx = " + "[" * 500 + "]" * 500,
            "nested more than 32",
        ),
    ],
    ids=lambda text: text[:30],
)
def test_a_mistake_names_the_file_the_place_and_the_cause(edited, cli, old, new, message):
    done = cli("dispatch", edited(old, new))
    done.refused("my.toml: ", message)
    assert done.err.count("\n") == 1


def test_python_callers_get_the_same_errors():
    with pytest.raises(hubsec.InputError, match='generator "g0": cost_per_mwh is missing'):
        one_bus([1], [{"capacity_mw": 1}])
    with pytest.raises(hubsec.InputError, match='did you mean "smart-island"'):
        hubsec.load_case("smart_island")


@given(data=st.data())
def test_a_damaged_case_raises_only_our_errors(data, tmp_path):
    hubsec.export_case("single-hub", path := tmp_path / "case.toml")
    path.write_bytes(data.draw(damaged(path.read_bytes())))
    try:
        assert hubsec.solve_dispatch(path).max_balance_error < 1e-3
    except hubsec.HubsecError as error:
        assert "case.toml" in str(error) or isinstance(error, hubsec.SolveError)


@given(data=st.data(), name=st.sampled_from(["hub.toml", "sharing.toml", "expansion.toml"]))
def test_damaged_planning_terms_raise_only_our_errors(data, name, root, tmp_path):
    original = (root / "tests/released/v1" / name).read_bytes()
    (path := tmp_path / "case.toml").write_bytes(data.draw(damaged(original)))
    try:
        case = hubsec.load_case(path)
    except hubsec.InputError as error:
        assert "case.toml" in str(error)
    else:
        hubsec.save_case(case, path)
        assert hubsec.load_case(path) == case


@given(
    values=st.lists(st.floats(0, 100), min_size=12, max_size=12),
    steps=st.sampled_from([1, 2, 3, 5, 7, 12, 36, 100]),
)
def test_resampling_keeps_the_energy(values, steps):
    case = hubsec.Case(
        name="test",
        time={"hours": 6, "step_h": 6 / steps},
        profiles={"load": {"values": values, "step_h": 0.5}},
        buses=[{"name": "a", "demand_mw": "load"}],
    )
    assert case.network().demand.sum() * 6 / steps == pytest.approx(sum(values) * 0.5, abs=1e-6)


def with_profile(tmp_path, profile, time):
    text = f'format_version = 1\ntime = {{ {time} }}\nprofiles.p = {{ {profile} }}\nbuses = [{{ name = "a", demand_mw = "p" }}]'
    (tmp_path / "case.toml").write_text(text)
    return hubsec.load_case(tmp_path / "case.toml").network().demand[:, 0]


def test_a_csv_profile_is_aligned_across_zones_and_a_clock_change(tmp_path):
    rows = [f"27.10.2024 {hour:02}:00;{value},5" for value, hour in enumerate([0, 1, 2, 2, 3, 4])]
    (tmp_path / "load.csv").write_text("\n".join(["Zeit;Last", *rows]))
    profile = 'file = "load.csv", tz = "Europe/Vienna", scale = 2'
    assert with_profile(tmp_path, profile, "start = 2024-10-26T23:00:00Z, hours = 4").tolist() == [
        3,
        5,
        7,
        9,
    ]
    with pytest.raises(
        hubsec.InputError, match="appears twice; if the clocks changed then, set tz"
    ):
        with_profile(tmp_path, 'file = "load.csv"', "start = 2024-10-27T00:00:00, hours = 4")


@pytest.mark.parametrize("gap", ["2021-01-01 02:00,\n", ""])
def test_a_missing_value_in_a_profile_file_is_named(tmp_path, gap):
    rows = f"t,load\n2021-01-01 00:00,1\n2021-01-01 01:00,1\n{gap}2021-01-01 03:00,1\n2021-01-01 04:00,1\n"
    (tmp_path / "load.csv").write_text(rows)
    assert with_profile(tmp_path, 'file = "load.csv"', "hours = 2").tolist() == [1, 1]
    with pytest.raises(
        hubsec.InputError,
        match=r'load.csv, column "load"\) has a missing value at 2021-01-01 02:00',
    ):
        with_profile(tmp_path, 'file = "load.csv"', "hours = 4")


def test_a_profile_without_times_and_a_missing_file(tmp_path):
    (tmp_path / "load.csv").write_text("a,b\n1,4\n2,5\n3,6\n")
    assert with_profile(tmp_path, 'file = "load.csv", column = "b"', "hours = 3").tolist() == [
        4,
        5,
        6,
    ]
    with pytest.raises(
        hubsec.InputError, match=r"case.toml: profiles, p: .*gone.csv: no such file"
    ):
        with_profile(tmp_path, 'file = "gone.csv"', "hours = 3")


def test_tmy_and_epw_weather_follow_the_cases_zone(tmp_path):
    tmy, _ = pvlib.iotools.read_tmy3(weather_path("greensboro", None), coerce_year=2021)
    hours = pd.date_range("2021-01-01", periods=8760, freq="h")
    rows = [
        f"2021,{t.month},{t.day},{t.hour + 1},0,?,{'0,' * 7}{ghi},{'0,' * 7}{wind}{',0' * 13}"
        for t, ghi, wind in zip(hours, tmy["ghi"], tmy["wind_speed"], strict=True)
    ]
    (tmp_path / "w.epw").write_text(
        "\n".join(["LOCATION,G,NC,USA,TMY3,1,36.1,-79.95,-5.0,273", *"x" * 7, *rows])
    )
    # 17:00 UTC is noon there; the row that ends at 13:00 covers the hour from then.
    expected = tmy["ghi"]["2021-07-01 13:00":"2021-07-01 15:00"].tolist()
    for source in ("greensboro", "w.epw"):
        for time in ("2021-07-01T17:00:00Z", '2024-07-01T13:00:00, zone = "America/New_York"'):
            profile = f'weather = "{source}", quantity = "irradiance"'
            assert (
                with_profile(tmp_path, profile, f"start = {time}, hours = 3").tolist() == expected
            )


def test_tides_are_the_sum_of_their_harmonics():
    tide = {
        "harmonics": [{"amplitude": 2, "period_h": 12, "phase_deg": 90}],
        "start": datetime(2021, 1, 1),
    }
    case = hubsec.Case(name="t", profiles={"p": tide}, buses=[{"name": "a", "demand_mw": "p"}])
    assert case.network().demand[2, 0] == pytest.approx(2 * math.sin(2 * math.pi * 2.5 / 12))
