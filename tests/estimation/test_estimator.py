import numpy as np
import pytest
from scipy import stats

import hubsec
from hubsec.support import generator


def column(plant, name):
    return plant.meters.names.index(name)


def residuals(environment, first, values):
    return environment.estimator.filter(first, values, environment.estimator.start())[0]


def test_true_flows_move_but_keep_the_physics(island):
    plant = island.plant
    truth = plant.stream(0, plant.truth(0, 86400, generator(0, "test"))).to_frame()
    assert (
        0.01
        < (
            truth["hub1.heat_demand"]
            / np.repeat(plant.schedule.flows["hub1.heat_demand"], 3600).to_numpy()
        ).std()
        < 0.04
    )
    hub = truth.filter(like="hub1.").rename(columns=lambda name: name.removeprefix("hub1."))
    gaps = [
        hub["chp.heat"] + hub["boiler.heat"] - hub["heat_demand"],
        hub["chp.heat"] / 0.45 + hub["boiler.heat"] / 0.9 - hub["gas_supply"],
        hub["chp.electricity"]
        + hub["import"]
        + hub["battery.flow"]
        - hub["desalination.water"] * 0.0035
        - hub["electric_demand"],
        (hub["pump"] + hub["grid_water"] + hub["water_tank.flow"] - hub["water_demand"]) / 100,
        truth["line.1-3"] - truth["line.3-9"] - truth["line.3-24"] - truth["3.demand"],
        0.0139 * truth["line.1-2"]
        + 0.192 * truth["line.2-6"]
        + 0.0605 * truth["line.6-10"]
        - 0.0883 * truth["line.5-10"]
        - 0.0845 * truth["line.1-5"],
    ]
    assert max(gap.abs().quantile(0.999) for gap in gaps) < 0.01
    level = hub["water_tank.level"]
    inside = level.between(1, 11999)
    np.testing.assert_allclose(
        level.diff()[inside][1:], -hub["water_tank.flow"][inside][1:] / 3600, atol=1e-6
    )


def test_meter_noise_is_one_percent_with_a_floor(hub):
    plant, rng = hub.plant, generator(0, "test")
    truth = plant.truth(0, 20_000, rng)
    noise = (plant.meters.read(truth, rng) - truth).std(axis=0)
    assert noise[column(plant, "hub.heat_demand")] == pytest.approx(0.09, rel=0.04)
    assert noise[column(plant, "hub.chp.heat")] == pytest.approx(0.002 * 4.5, rel=0.04)  # it is off


def test_the_estimator_is_a_kalman_filter():
    plain = hubsec.Environment(
        case="single-hub", meters={"noise": 0.0}, dynamics={"load_steps_per_day": 0}
    )
    plant, regime = plain.plant, plain.plant.regimes[10]
    readings = plant.readings(36000, 4, generator(0, "test"))
    move, observe, state, covariance = (
        regime.transition(),
        regime.observation,
        regime.mean,
        regime.initial_covariance,
    )
    for reading, found in zip(readings, residuals(plain, 36000, readings), strict=True):
        state = move @ state + np.pad(regime.drive, (len(state) - len(regime.drive), 0))
        state[-3:] = np.clip(state[-3:], 0, regime.capacity)
        innovation = reading - regime.offset - observe @ state
        spread = observe @ covariance @ observe.T + np.diag(plant.meters.floor**2)
        assert found @ found == pytest.approx(
            innovation @ np.linalg.solve(spread, innovation), rel=1e-3
        )
        gain = covariance @ observe.T @ np.linalg.inv(spread)
        state, covariance = (
            state + gain @ innovation,
            move @ (covariance - gain @ spread @ gain.T) @ move.T + regime.process_noise,
        )


def test_residuals_are_standard_and_white_also_across_dispatch_steps(island):
    found = residuals(island, 0, island.plant.readings(0, 86400, generator(1, "test")))
    assert np.abs(found.mean(axis=0)).max() < 0.03
    assert np.abs(found.std(axis=0) - 1).max() < 0.02
    assert np.abs((found[1:] * found[:-1]).mean(axis=0)).max() < 0.03
    squared = (found**2).sum(axis=1).reshape(24, 3600)
    for rows in (squared[:, :1], squared[:, :10], squared[:, 1800:1810]):
        assert stats.kstest(rows.ravel(), stats.chi2(found.shape[1]).cdf).pvalue > 0.005


def test_falsified_heat_shows_in_the_gas(hub):
    plant = hub.plant
    readings = plant.readings(0, 400, generator(0, "test"))
    readings[200:, [column(plant, "hub.heat_demand"), column(plant, "hub.boiler.heat")]] += 0.3
    shift = residuals(hub, 0, readings)[300:].mean(axis=0)
    assert shift[column(plant, "hub.gas_supply")] < -0.7
    assert abs(shift[column(plant, "hub.water_demand")]) < 0.4


def test_harmless_events_are_in_the_clean_streams_and_raise_few_alarms(island, island_glr):
    busy = island.replace(dynamics={"load_steps_per_day": 100, "cloud_fronts_per_day": 30}).plant
    truth = busy.truth(36000, 14400, generator(0, "test"))
    demands = truth[:3600, np.array(busy.meters.kinds) == "demand"]
    assert (np.abs(np.diff(np.log(demands), axis=0)) > 0.04).sum() >= 2
    stream = busy.stream(36000, busy.meters.read(truth, generator(1, "test")))
    assert len(island_glr.detect(stream).intervals()) <= 2  # from about twenty events


def test_missing_readings_and_gaps_raise_no_alarm(hub, hub_glr):
    stream = hubsec.simulate(hub, hours=3).stream
    rng = generator(0, "test")
    stream.values[rng.random(stream.values.shape) < 0.05] = np.nan
    stream.values[2000:3000, 3] = np.nan
    keep = np.ones(len(stream), dtype=bool)
    keep[3590:3610] = keep[5000:7500] = False
    assert not hub_glr.detect(stream.where(keep)).alarm.any()


def test_a_meter_that_the_state_depends_on_is_not_locked_out(root):
    environment = hubsec.load_environment(root / "envs" / "ieee14.toml")
    plant = environment.plant
    assert plant.regimes[0].observation.shape == (23, 13)
    readings = plant.readings(0, 300, generator(0, "test"))
    readings[100:, column(plant, "line.7-8")] += 1.0  # bus 8 has no other meter
    assert (
        np.abs(plant.estimator().filter(0, readings, environment.estimator.start())[0][110:]).max()
        < 5
    )


@pytest.mark.parametrize("name", ["ieee14", "single-hub"])
def test_other_cases_and_clocks(name):
    environment = hubsec.Environment(
        case=name, meters={"sample_s": 10, "exclude": ["*1*"] if name == "ieee14" else []}
    )
    found = residuals(environment, 0, environment.plant.readings(0, 8640, generator(0, "test")))
    assert found.std() == pytest.approx(1, abs=0.03)


@pytest.mark.parametrize("ramp_s", [10, 60])
def test_the_filter_recovers_from_ramps_that_it_does_not_expect(island, island_glr, ramp_s):
    plant, hours = island.plant, 12
    truth = plant.truth(6 * 3600, hours * 3600, generator(0, "test"))
    for edge in range(3600, len(truth), 3600):
        left = np.linspace(1, 0, ramp_s, endpoint=False)[:, None]
        truth[edge : edge + ramp_s] += left * (truth[edge - 1] - truth[edge])
    stream = plant.stream(6 * 3600, plant.meters.read(truth, generator(1, "test")))
    found = island_glr.detect(stream)
    by_hour = found.alarm.reshape(hours, 3600)
    assert np.median(by_hour.sum(axis=1)) < ramp_s + 60
    assert by_hour[:, 900:].mean() < 0.001  # a lone meter is given ten minutes
    run = island_glr.start()
    pieces = [run.feed(stream[k : k + 37]).score for k in range(0, 7400, 37)]
    np.testing.assert_allclose(np.concatenate(pieces), found.score[:7400], rtol=1e-6)


@pytest.mark.parametrize(
    "meters", [["hub.heat_demand"], ["hub.battery.level"], ["hub.heat_demand", "hub.import"]]
)
def test_recovering_does_not_learn_a_lasting_attack(hub, hub_glr, meters):
    table = hubsec.simulate(
        hub, "bias", hours=6, meters=tuple(meters), sign=1, onset_s=600.0, duration_s=15_000.0
    )
    assert hub_glr.detect(table.stream).alarm[table.labels > 0].mean() > 0.999
