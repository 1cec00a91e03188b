"""Large plants: the sparse simulation, attacks and estimator, against dense algebra and PYPOWER."""

import tracemalloc
import warnings

import grids
import numpy as np
import pypower_plant
import pytest
from scipy import sparse

import hubsec
from hubsec.attacks import vectors
from hubsec.attacks.attack import Attack
from hubsec.defence.kalman_guard import KalmanGuard
from hubsec.detectors.training import clean_days
from hubsec.estimation.estimator import Estimator
from hubsec.estimation.sparse.estimator import SparseEstimator
from hubsec.optimize.sparse import Factor, least_change, own_reactions
from hubsec.simulation import wiring
from hubsec.support import generator


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    return tmp_path_factory.mktemp("grids")


@pytest.fixture(scope="module")
def grid(folder):
    case = grids.write_grid(folder, 118)
    return hubsec.Environment(case=case, calibration_days=0.5, false_alarms="6/day")


@pytest.fixture(scope="module")
def grid_glr(grid):
    return hubsec.make_detector("glr").fit(grid)


def built(large, **environment):
    """An environment whose plant is sparse or dense, whatever its size."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(wiring, "LARGE", 0 if large else 10**9)
        made = hubsec.Environment(**environment)
        assert made.scheduled_plant.wiring.large == large
    return made


@pytest.fixture(scope="module")
def sparse_hub():
    return built(True, case="single-hub")


def residuals(environment, first, values):
    return environment.estimator.filter(first, values, environment.estimator.start())[0]


def test_the_sparse_factor_solves_what_dense_algebra_does():
    rng = np.random.default_rng(0)
    equations = rng.normal(size=(30, 70)) * (rng.random((30, 70)) < 0.08)
    weight, slack, gaps = rng.random(70), np.full(30, 1e-3), rng.normal(size=(30, 5))
    inverse = np.linalg.inv(equations * weight @ equations.T + np.diag(slack))
    change = least_change(sparse.csr_array(equations), weight, slack)
    np.testing.assert_allclose(change(gaps), -(equations * weight).T @ inverse @ gaps, atol=1e-10)
    np.testing.assert_allclose(change(gaps[:, 0]), change(gaps)[:, 0], atol=1e-12)
    own = own_reactions(Factor.of(equations, weight, slack), 70)
    np.testing.assert_allclose(own, np.diag(equations.T @ inverse @ equations), atol=1e-9)


def test_the_flows_of_a_joined_grid_are_those_of_pypower(folder):
    plant = hubsec.Environment(case=grids.write_grid(folder, 236)).plant
    truth = plant.stream(0, plant.truth(0, 900, generator(0, "test"))).to_frame().iloc[-1]
    case = grids.joined(pypower_plant.shipped("case118"), 2) | {"version": "2"}
    case["bus"][:, 2] = [truth.get(f"{bus:.0f}.demand", 0.0) for bus in case["bus"][:, 0]]
    case["gen"][:, 1] = truth.filter(like="gen-")
    with warnings.catch_warnings(action="ignore"):
        from pypower import api

        solved = api.rundcpf(case, api.ppoption(VERBOSE=0, OUT_ALL=0))[0]
    lines = truth.filter(like="line.")
    assert np.abs(lines - plant.schedule.arrays.lines[0]).max() > 1
    np.testing.assert_allclose(lines, solved["branch"][:, 13], atol=1e-3)


@pytest.mark.parametrize(
    "environment",
    [
        {"case": "smart-island"},
        {"case": "single-hub", "dynamics": {"overload": 0, "regulation": 0.001}},
        {"case": "single-hub", "differences": {"part_load": 0.1, "distribution_loss": 0.05}},
    ],
)
def test_the_sparse_plant_is_the_dense_one(environment):
    found = []
    for large in (False, True):
        plant = built(large, **environment).scheduled_plant
        point, drift = plant.point(12), plant.disturbance.sample(200, generator(0, "test"))
        truth = plant.advance(point, drift, plant.levels_at(12 * 3600)).truth
        closed = point.balancing @ (point.balance @ plant.wiring.scale)
        found.append(np.append(truth / plant.meters.floor, closed / plant.wiring.scale.max()))
    np.testing.assert_allclose(*found, atol=0.01)


def test_a_run_in_pieces_drifts_as_one(sparse_hub):
    disturbance = sparse_hub.replace(dynamics={"load_steps_per_day": 0}).plant.disturbance
    drift = np.vstack(list(disturbance.pieces(6000, 7, generator(0, "test"))))
    steps = drift[1:] - disturbance.decay * drift[:-1]
    expected = np.sqrt(np.diag(disturbance.covariance) * (1 - disturbance.decay**2))
    np.testing.assert_allclose(steps.std(axis=0), expected, rtol=0.05)


def test_a_large_plants_day_is_never_held_at_once(grid):
    grid.plant.point(0)
    tracemalloc.start()
    rows = sum(len(piece) for run in clean_days(grid.plant, 0.4, 0, "test", "") for piece in run)
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert rows == 34_560 and peak < rows * len(grid.plant.meters) * 8 / 4


@pytest.mark.parametrize("kind", ["stealthy", "coordinated", "load-redistribution"])
@pytest.mark.parametrize("excluded", [(), ("line.1-*", "3.demand", "hub1.import")])
def test_sparse_attack_vectors_are_those_of_the_null_space(kind, excluded):
    case = hubsec.load_case("smart-island").replace(protected_meters=("hub2.*", "line.2-*"))
    found = []
    for large in (False, True):
        meters = built(large, case=case, meters={"exclude": excluded}).plant.meters
        draws = (generator(seed, "test") for seed in range(4))
        changes = [vectors.consistent(Attack(kind=kind), meters, meters.floor, r) for r in draws]
        found.append(np.array(changes) / meters.floor)
    # Load cannot be moved past a protected line, unless meters are missing on the way round.
    blocked = kind == "load-redistribution" and not excluded
    assert np.abs(found[0]).max(axis=1) == pytest.approx(0 if blocked else 1)
    np.testing.assert_allclose(*found, atol=1e-5)
    np.testing.assert_array_equal(found[0] != 0, found[1] != 0)


def test_residuals_are_standard_and_close_to_the_dense_filters(grid):
    assert isinstance(grid.estimator, SparseEstimator)
    readings = grid.plant.readings(0, 4000, generator(0, "test"))
    found = residuals(grid, 0, readings)
    assert found.std() == pytest.approx(1, abs=0.02)
    assert found[:8].std() == pytest.approx(1, abs=0.05)
    assert found.std(axis=0).max() < 1.06
    assert np.abs((found[1:] * found[:-1]).mean()) < 0.02
    exact = residuals(built(False, case=grid.case), 0, readings)
    assert np.corrcoef(found.ravel(), exact.ravel())[0, 1] > 0.98


def test_stores_and_changes_of_schedule_leave_the_residuals_standard(sparse_hub):
    first = 8 * 3600 + 3000
    found = residuals(
        sparse_hub, first, sparse_hub.plant.readings(first, 12_000, generator(0, "t"))
    )
    assert np.abs(found.std(axis=0) - 1).max() < 0.05
    after_changes = np.vstack([found[edge : edge + 10] for edge in range(600, 12_000, 3600)])
    assert after_changes.std() == pytest.approx(1, abs=0.1)
    assert np.abs(found).max() < 5.5


def test_a_cloud_front_stays_out_of_the_residuals():
    plant = (island := built(True, case="smart-island")).plant
    drift = plant.disturbance.sample(600, generator(0, "test"))
    front = plant.disturbance.events.toarray()[-1]
    drift -= 0.4 * np.clip((np.arange(600) - 200) / 120, 0, 1)[:, None] * front
    truth = plant.advance(plant.point(12), drift, plant.levels_at(12 * 3600)).truth
    pv = plant.meters.names.index("pv-7")
    assert truth[-1, pv] < 0.7 * truth[0, pv]
    found = residuals(island, 12 * 3600, plant.meters.read(truth, generator(1, "test")))
    assert np.abs(found).max() < 5 and np.abs(found[200:320].mean(axis=0)).max() < 0.4


def test_load_steps_raise_few_alarms(grid, grid_glr):
    busy = grid.replace(dynamics={"load_steps_per_day": 300}).plant
    truth = busy.truth(0, 7200, generator(0, "test"))
    demands = truth[:, np.array(busy.meters.kinds) == "demand"]
    assert (np.abs(np.diff(np.log(demands), axis=0)) > 0.04).sum() >= 15
    stream = busy.stream(0, busy.meters.read(truth, generator(1, "test")))
    assert len(grid_glr.detect(stream).intervals()) <= 3


@pytest.mark.parametrize("meter", ["59.demand", "line.23-25", "gen-5"])
def test_a_lasting_bias_stays_in_alarm_and_is_named(grid, grid_glr, meter):
    table = hubsec.simulate(
        grid, "bias", hours=1.2, meters=(meter,), onset_s=300.0, duration_s=3600.0
    )
    found, attacked = grid_glr.detect(table.stream), table.labels > 0
    assert found.alarm[attacked].mean() > 0.99 and found.alarm[~attacked].mean() < 0.05
    assert (found.ranked[attacked, 0] == table.stream.channels.index(meter)).mean() > 0.99


def test_sudden_stealthy_attacks_are_caught(grid, grid_glr):
    found = hubsec.evaluate(
        grid, [grid_glr], ["stealthy"], strengths=["strong"], trials=12, clean_days=0.01
    )
    assert found.results["attack_success"][0] < 0.2


def test_missing_readings_raise_no_alarm_and_pieces_give_the_same_scores(grid, grid_glr):
    stream = hubsec.simulate(grid, "bias", hours=0.3, onset_s=900.0).stream
    stream.values[generator(0, "test").random(stream.values.shape) < 0.05] = np.nan
    stream.values[200:700, :40] = np.nan
    stream = stream.where(np.arange(len(stream)) // 20 != 5)
    found, run = grid_glr.detect(stream), grid_glr.start()
    assert not found.alarm[:880].any() and found.alarm[885:].mean() > 0.9
    pieces = [run.feed(stream[k : k + 37]).score for k in range(0, len(stream), 37)]
    np.testing.assert_allclose(np.concatenate(pieces), found.score, rtol=1e-6)


def test_the_guard_restores_a_falsified_meter_across_a_new_plan(grid, grid_glr):
    plant, none = grid.plant, np.zeros(0)
    guard, meter = KalmanGuard(grid_glr, plant), plant.meters.names.index("59.demand")
    drift = plant.disturbance.sample(600, generator(0, "test"))
    new = plant.operate(0, plant.schedule.arrays, 0.97 * plant.schedule.network.demand[0])
    before = plant.advance(plant.point(0), drift[:300], none).truth
    truth = np.vstack([before, plant.advance(new, drift[300:], none).truth])
    assert (np.abs(truth[300] - truth[299]) > 3 * plant.meters.deviation(truth[299])).sum() > 5
    readings = plant.meters.read(truth, generator(1, "test"))
    readings[100:, meter] *= 1.5
    for first in range(0, 600, 10):
        if first == 300:
            guard.follow(0, new, none)
        rows = slice(first, first + 10)
        estimates = guard.observe(first, readings[rows])[0]
        if first >= 100:
            assert np.flatnonzero(guard.distrusted).tolist() == [meter]
            np.testing.assert_allclose(estimates[:, meter], truth[rows, meter], rtol=0.01)


def test_a_sparse_model_is_saved_and_loaded(grid, grid_glr, tmp_path):
    stream = hubsec.simulate(grid, "bias", hours=0.1, onset_s=200.0).stream
    grid_glr.save(tmp_path / "grid.hubsec")
    loaded = hubsec.load_detector(tmp_path / "grid.hubsec")
    np.testing.assert_allclose(loaded.score(stream), grid_glr.score(stream), rtol=1e-6)
    stored = grid.estimator.stored()
    observe = stored["sparse_regimes"][0]["observe"]
    observe["columns"] = observe["columns"] + 1
    with pytest.raises(ValueError, match="indices"):
        Estimator.restore(stored)
