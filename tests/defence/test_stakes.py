"""The closed loop on an imperfect plant, and its baselines."""

import numpy as np
import pandas as pd
import pytest

import hubsec
from hubsec.attacks.scenarios import QUIET, named_attack
from hubsec.defence import loop
from hubsec.defence.dispatchers import ToTheEnd
from hubsec.defence.loop import operate
from hubsec.defence.margins import learned_send_out
from hubsec.defence.range_check import tuned_band
from hubsec.simulation.differences import Differences, forecast_of
from hubsec.studies.demo import FIELD
from hubsec.support import DAY_S, generator


@pytest.fixture(scope="module")
def field():
    differences = FIELD.replace(history_days=2, seed=0)
    return hubsec.Environment(
        case="single-hub", meters={"sample_s": 5}, differences=differences, false_alarms="2/day"
    )


@pytest.fixture(scope="module")
def glr(field):
    return hubsec.make_detector("glr").fit(field)


def test_forecasts_err_by_the_given_size_and_for_the_given_time(island):
    network, differences = island.case.network(), Differences(forecast_error=0.05)
    drawn = [forecast_of(network, differences, generator(n, "test")).demand for n in range(200)]
    errors = np.log(np.array(drawn) / network.demand)
    assert errors.std() == pytest.approx(0.05, rel=0.05)
    assert (errors[:, 6:] * errors[:, :-6]).mean() / errors.var() == pytest.approx(
        1 / np.e, abs=0.06
    )


def test_the_send_out_is_learned_from_the_meters():
    differences = Differences(distribution_loss=0.1, line_loss=0.04, history_days=1, seed=0)
    plant = hubsec.Environment(
        case="smart-island", meters={"sample_s": 10}, differences=differences
    ).plant
    learned, true = learned_send_out(plant), plant.balances.send_out(plant.nominal.schedule)
    behind_a_link = np.char.endswith(plant.wiring.network.names("demands"), "electric_demand")
    assert learned[~behind_a_link] == pytest.approx(true[~behind_a_link], abs=0.005)
    assert learned[behind_a_link] == pytest.approx(1.0, abs=0.005)


def test_the_range_check_keeps_its_budget_on_other_days(field):
    band = tuned_band([field._on_day(n) for n in range(40)], 2.0, 0)
    dropped = 0
    for day in map(field._on_day, range(40, 60)):
        readings = day.readings(0, day.clock.period, generator(dropped, "test"))
        last = readings.reshape(24, -1, readings.shape[1])[:, -12:, :3].mean(axis=1)
        dropped += (np.abs(last / day.forecast.demand - 1) > band).any(axis=1).sum()
    assert 20 <= dropped <= 80


def test_a_quiet_attack_passes_the_range_check_but_not_the_detector(field, glr):
    result = hubsec.defend(field, QUIET, glr)
    attacked, true = result.attacked.reported, result.attacked.true
    for name in ("hub.heat_demand", "hub.water_demand"):
        ratios = (attacked[name] / true[name]).resample("10min").mean().to_numpy()
        assert ratios[[59, 61, 63, 107, 108]] / ratios[59] == pytest.approx(
            [1, 1.05, 1.1, 1.1, 1], abs=0.006
        )
    assert result.range_check_band > 0.1
    assert set(result.defended.events["meter"]) >= {"hub.heat_demand", "hub.water_demand"}
    planned = {
        name: run.planned.network.demand[12:18, 1:].mean(axis=0)
        for name, run in result.runs.items()
    }
    assert planned["defended"] == pytest.approx(planned["normal"], rel=0.015)
    assert planned["attacked"] == pytest.approx(1.1 * planned["normal"], rel=0.015)
    unmetered = result.baselines["ignore_meters"]
    assert unmetered == pytest.approx(result.cost["normal"] + result.replanning_saving)


def test_ignoring_the_meters_plans_on_the_forecast_whatever_they_read(field):
    day = field.scheduled_plant
    attack = named_attack("heat-water", day.meters, (0.0, DAY_S))
    ignoring, checking = (operate(day, ToTheEnd(), attack, band=band) for band in (0.0, 0.3))
    assert ignoring.planned.network.demand == pytest.approx(day.forecast.demand)
    dropped = checking.planned.network.demand == day.forecast.demand
    assert dropped[11:19, 1:].all()
    assert not dropped[1:11].any()


def test_a_demand_that_jumps_as_set_points_move_is_named_alone(field, glr):
    for day in range(3):
        events = hubsec.defend(field, "water", glr, day=day).defended.events
        during = events[events["time_s"].between(36_000, 64_000)]
        assert during["meter"].tolist() == ["hub.water_demand"]


def test_skimming_changes_nothing_that_the_fitted_guard_does(field, glr, monkeypatch):
    day = field.scheduled_plant
    attack = named_attack(QUIET, day.meters, (0.0, DAY_S))
    quick = operate(day, ToTheEnd(), attack, glr)
    monkeypatch.setattr(loop._Loop, "skim", lambda *_: 0)
    stepwise = operate(day, ToTheEnd(), attack, glr)
    assert len(quick.events)
    assert quick.events.equals(stepwise.events)
    assert quick.realised_cost == pytest.approx(stepwise.realised_cost)


def test_the_studies_of_the_closed_loop_and_of_probes(tmp_path):
    (tmp_path / "env.toml").write_text(
        'format_version = 1\ncase = "single-hub"\nfalse_alarms = "8/day"\nmeters = { sample_s = 10 }\n'
        "differences = { history_days = 0.5, forecast_error = 0.05 }\n"
    )
    head = 'format_version = 1\nenvironment = "env.toml"\n'
    (study := tmp_path / "study.toml").write_text(
        head + 'kind = "defence"\nattacks = ["heat"]\ndays = 2'
    )
    tables = hubsec.run_study(study, tmp_path / "defence", workers=1).tables
    days = pd.read_csv(tmp_path / "defence" / "days.csv")
    share = (days["attacked"] - days["defended"]).sum() / (days["attacked"] - days["normal"]).sum()
    assert tables["damage"]["recovered_share"].tolist() == [pytest.approx(share)]
    assert days["normal"].nunique() == 2

    study.write_text(head + 'kind = "active"\nholds_s = [20]\ntrials = 2\nclean_days = 0.02')
    with pytest.raises(hubsec.InputError, match=r"no \[active\] table"):
        hubsec.run_study(study, tmp_path / "active", workers=1)
    with (tmp_path / "env.toml").open("a") as file:
        file.write("active = { hold_s = 10 }\n")
    tables = hubsec.run_study(study, tmp_path / "active", workers=1).tables
    assert tables["by_hold"]["hold_s"].unique().tolist() == [10, 20]
    costs = tables["by_cost"].groupby("defence")["added_cost_share"].first()
    assert costs["no probes"] == 0 != costs["as given"]
