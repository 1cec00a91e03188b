import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from samples import PRICED, one_bus

import hubsec
from hubsec.dispatch import repair, stochastic
from hubsec.dispatch.controls import hubs_of
from hubsec.optimize.unscented import weighted_moments

CURVE = [(0.3, 0.6), (0.6, 0.9), (1.0, 1.0)]


def test_the_swarm_finds_a_shifted_minimum_inside_its_bounds_and_repeats():
    target, seen = np.linspace(-3, 7, 10), []

    def distance(positions):
        seen.append(positions.copy())
        return ((positions - target) ** 2).sum(axis=1)

    first, second = (hubsec.salp_swarm(distance, [-5] * 10, [5] * 10, seed=1) for _ in range(2))
    np.testing.assert_allclose(first.position, np.minimum(target, 5), atol=1e-3)
    assert np.abs(seen).max() <= 5
    assert first.evaluations == len(seen) * 30 / 2
    assert (np.diff(first.history) <= 0).all()
    assert first.value == second.value


def test_priority_selection_against_brute_force():
    hits, ratios = 0, []
    for seed in range(20):
        points = np.random.default_rng(seed).random((14, 2))
        distances = np.linalg.norm(points[:, None] - points, axis=2)

        def travel(depots, distances=distances):
            return distances[:, list(depots)].min(axis=1).sum()

        found = hubsec.priority_selection(travel, range(14), 4, seed=seed)
        best = min(map(travel, itertools.combinations(range(14), 4)))
        assert found.value == travel(found.chosen)
        assert found.evaluations < 1001 / 4
        hits += found.value == best
        ratios.append(found.value / best)
    assert hits >= 16
    assert max(ratios) < 1.1


@given(st.lists(st.integers(-50, 50), min_size=5, max_size=12, unique=True), st.integers(1, 5))
def test_priority_selection_is_exact_for_sums(numbers, count):
    assert hubsec.priority_selection(sum, numbers, count).value == sum(sorted(numbers)[:count])


@given(seed=st.integers(0, 1000), size=st.integers(1, 6), centre=st.floats(0, 0.9))
def test_sigma_points_are_exact_for_linear_maps(seed, size, centre):
    rng = np.random.default_rng(seed)
    mean, root, mapping = (
        rng.normal(size=size),
        rng.normal(size=(size, size)),
        rng.normal(size=(size, 3)),
    )
    points, weights = hubsec.sigma_points(mean, root @ root.T, centre)
    found_mean, found_covariance = weighted_moments(points @ mapping, weights)
    np.testing.assert_allclose(found_mean, mean @ mapping, atol=1e-9)
    np.testing.assert_allclose(found_covariance, mapping.T @ root @ root.T @ mapping, atol=1e-7)


def test_factors_have_the_stated_moments_and_stay_positive():
    case = hubsec.load_case("smart-island")
    points, weights = stochastic.factors(case, 200_000)
    mean, covariance = weighted_moments(points.to_numpy(), weights)
    np.testing.assert_allclose(mean, 1, atol=1e-3)
    np.testing.assert_allclose(covariance, case.uncertainty.covariance(), atol=1e-4)
    wild = case.replace(uncertainty={"deviation": dict.fromkeys(points, 0.9)})
    assert (stochastic.factors(wild)[0] > 0).all(axis=None)


def test_the_unscented_transform_agrees_with_monte_carlo():
    unscented = hubsec.solve_uncertain("single-hub")
    sampled = hubsec.solve_uncertain("single-hub", "mc", draws=750, workers=1)
    assert unscented.cost_mean == pytest.approx(sampled.cost_mean, rel=0.01)
    assert unscented.cost_std == pytest.approx(sampled.cost_std, rel=0.1)
    assert (unscented.solves, sampled.solves) == (7, 750)
    assert unscented.flow_std["hub.heat_demand"].iloc[0] == pytest.approx(9 * 0.05, rel=0.01)
    covariance = unscented.covariance(0)
    assert covariance["hub.heat_demand"]["hub.electric_demand"] == pytest.approx(
        0.5 * 0.45 * 0.5, rel=0.02
    )


def test_two_stage_commits_a_unit_that_the_forecast_alone_would_not():
    peaker = {"capacity_mw": 50, "cost_per_mwh": 20, "cost_per_h": 100, "commitment": {}}
    units = [{"capacity_mw": 105, "cost_per_mwh": 10}, peaker]
    case = one_bus([100], units, carriers=PRICED, uncertainty={"deviation": {"electricity": 0.1}})
    assert not hubsec.solve_dispatch(case).commitment["g1"].iloc[0]
    hedged = hubsec.solve_uncertain(case, "two-stage")
    demands = 100 * hedged.factors["electricity"]
    assert hedged.schedule.commitment["g1"].iloc[0]
    assert hedged.cost_mean == pytest.approx(
        100 + hedged.weights @ (10 * demands + 10 * np.maximum(demands - 105, 0))
    )


@pytest.mark.parametrize("name", ["single-hub", "smart-island"])
def test_swarm_dispatch_is_feasible_and_wins_most_of_the_saving(name):
    found = hubsec.solve_swarm(name)
    assert found.schedule.max_balance_error < 1e-6
    assert found.optimal_cost * (1 - 2e-6) <= found.schedule.total_cost
    assert found.saving_share >= 0.9
    # Without time to search it is far off, so it has not been handed the answer.
    assert hubsec.solve_swarm(name, iterations=1).saving_share < 0.6


@given(seed=st.integers(0, 10_000))
def test_any_controls_repair_to_what_the_exact_model_accepts(seed):
    network = hubsec.load_case("single-hub").network()
    (hub,) = hubs_of(network)
    flows = hub.flows(
        np.random.default_rng(seed).uniform(-0.3, 1.3, (1, 24, repair.CONTROLS)).clip(0, 1)
    )
    assert flows[..., repair.EXCESS].max() < 1e-6
    plan = hubsec.DispatchModel(network).solve(hub.hold(network, flows[0]))
    price = network.units[0].cost
    assert plan.total_cost == pytest.approx(hub.cost(flows)[0] + price @ hub.withdrawal(flows)[0])


def test_part_load_matches_a_scan_and_the_swarm_beats_the_linear_plan():
    case = hubsec.load_case("single-hub")
    hub = case.hubs[0]
    chp, boiler = (
        hub.chp.replace(part_load=CURVE, heat_capacity_mw=30),
        hub.boiler.replace(part_load=CURVE),
    )
    case = case.replace(hubs=[hub.replace(chp=chp, boiler=boiler)])

    def fuel(heat, capacity, efficiency):
        shares, factors = np.array([(0, 1), *CURVE]).T
        return np.interp(heat, shares * capacity, shares * capacity / factors / efficiency)

    heat = np.linspace(0, 9, 9001)
    gas = 27 * (fuel(heat, 30, 0.45) + fuel(9 - heat, 15, 0.9))
    night, day = ((gas - heat * 0.35 / 0.45 * price / 0.98).min() for price in (20, 60))
    rest = (20 * (80 + 14.4 + 10) + 60 * (160 + 14.4 - 8.1)) / 0.98
    found = hubsec.solve_swarm(case, iterations=1000)
    assert found.optimal_cost == pytest.approx(8 * night + 16 * day + rest)
    assert found.schedule.max_balance_error < 1e-6
    assert found.schedule.total_cost < found.linear_cost
    assert found.saving_share >= 0.9


def test_the_swarm_says_what_it_cannot_steer():
    with pytest.raises(hubsec.InputError, match="no hub to steer"):
        hubsec.solve_swarm("ieee14")


def test_the_plain_swarm_takes_the_published_steps():
    seen = []

    def sphere(positions):
        seen.append(positions.copy())
        return ((positions - 1) ** 2).sum(axis=1)

    found = hubsec.salp_swarm(sphere, [-5] * 4, [5] * 4, population=6, iterations=200, plain=True)
    assert found.value == pytest.approx(sphere(found.position[None])[0]) and found.value < 1e-3
    before, after = seen[150], seen[151]
    np.testing.assert_allclose(after[3:], (before[3:] + after[2:-1]) / 2)
    food = min(np.vstack(seen[:151]), key=lambda each: ((each - 1) ** 2).sum())
    steps = np.abs(after[:3] - food)
    assert 0 < steps.min() <= steps.max() <= 5 * 2 * np.exp(-((4 * 151 / 200) ** 2))
