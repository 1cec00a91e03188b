import numpy as np
import pytest

import hubsec
from hubsec.attacks.attack import KINDS
from hubsec.attacks.injection import Injection
from hubsec.support import generator

NOON = 43200


def offsets(environment, seed=0, rows=700, **attack):
    """What an attack from row 100 adds to clean readings, in noise deviations at its onset."""
    plant = environment.plant
    clean = plant.readings(NOON, rows, generator(0, "test"))
    injection = Injection(
        hubsec.Attack(**attack), plant.meters, 1.0, generator(seed, "attack"), 100
    )
    added = injection.falsify(clean, 0) - clean
    return added / plant.meters.deviation(clean[100]), added, clean


@pytest.mark.parametrize("kind", KINDS)
def test_an_attack_keeps_to_its_time_its_meters_and_its_seed_in_any_pieces(kind, island):
    case = island.case.replace(protected_meters=["hub1.*", "1.demand", "line.7-8"])
    meters = island.replace(case=case).plant.meters
    clean = island.plant.readings(NOON, 400, generator(0, "test"))
    original, attack = clean.copy(), hubsec.Attack(kind=kind, onset_s=100, duration_s=150)
    for seed in range(5):
        whole, pieces = (
            Injection(attack, meters, 1.0, generator(seed, "attack")) for _ in range(2)
        )
        reported = whole.falsify(clean, 0)
        np.testing.assert_array_equal(
            reported, np.vstack([pieces.falsify(clean[k : k + 7], k) for k in range(0, 400, 7)])
        )
        changed = reported != clean
        np.testing.assert_array_equal(changed.any(axis=1), whole.active(0, 400))
        assert np.flatnonzero(changed.any(axis=1))[[0, -1]].tolist() == [100, 249]
        assert not (changed.any(axis=0) & (meters.protected | ~whole.falsified)).any()
    np.testing.assert_array_equal(clean, original)


@pytest.mark.parametrize(("strength", "size"), [("weak", 1), ("medium", 3), ("strong", 10)])
def test_strengths_are_noise_deviations(island, strength, size):
    counts = set()
    for seed in range(12):
        last = offsets(island, seed, kind="bias", strength=strength)[0][-1]
        np.testing.assert_allclose(np.abs(last[last != 0]), size)
        counts.add(np.count_nonzero(last))
    assert counts == {1, 2, 3}
    assert np.abs(
        offsets(island, kind="scaling", strength=strength)[0][100]
    ).max() == pytest.approx(size)
    assert offsets(island, kind="noise", strength=strength)[0][100:].std(
        axis=0
    ).max() == pytest.approx(size, rel=0.1)
    ramp = np.abs(offsets(island, kind="ramp", strength=strength)[0]).max(axis=1)
    assert ramp[[129, 159, 600]] == pytest.approx([size / 2, size, size])
    assert np.count_nonzero(offsets(island, kind="freeze", strength=strength)[0][-1]) == size
    assert (offsets(island, kind="dropout", strength=strength)[0][100:] != 0).mean(
        axis=0
    ).max() == pytest.approx(size / 10, abs=0.06)


def test_freeze_replay_redraw_and_composition(hub):
    _, added, clean = offsets(
        hub,
        kind="freeze",
        meters=["utility"],
        plus=[{"kind": "replay", "meters": ["*heat_d*"], "onset_s": 20}],
    )
    reported = hub.plant.stream(0, clean + added).to_frame()
    assert np.ptp(reported["utility"].iloc[99:]) < 1e-12
    np.testing.assert_allclose(
        reported["hub.heat_demand"].iloc[180:240], reported["hub.heat_demand"].iloc[60:120]
    )
    added = offsets(hub, kind="bias", count="all", redraw=True, size=(0, 0.07))[1][100:]
    assert (np.abs(added).max(), added.std()) == pytest.approx((0.07, 0.07 / 3**0.5), rel=0.02)


def broken(meters, added, carrier=None):
    """How far the best flows leave readings off, in noise floors, under one carrier's equations or all."""
    physics = meters.physics
    own = meters.of_carrier(carrier) if carrier else np.ones(len(meters), bool)
    own = own & (np.array(meters.kinds) != "level")
    rows = [carrier in (None, each) for each in physics.carriers]
    system = np.vstack(
        [physics.readout[own] / meters.floor[own, None], 1e4 * physics.balance[rows]]
    )
    target = np.append(added[own] / meters.floor[own], np.zeros(sum(rows)))
    return np.linalg.norm(system @ np.linalg.lstsq(system, target)[0] - target)


@pytest.mark.parametrize("seed", range(4))
def test_stealthy_attacks_keep_one_carrier_and_coordinated_ones_all(island, seed):
    meters = island.plant.meters
    sizes, added, _ = offsets(island, seed, kind="stealthy", carrier="heat")
    assert np.abs(sizes[100]).max() == pytest.approx(10)
    assert not added[:, ~meters.of_carrier("heat")].any()
    assert broken(meters, added[100], "heat") < 1e-6 < 1 < broken(meters, added[100])
    for kind in ("coordinated", "coordinated-ramp", "load-redistribution"):
        added = offsets(island, seed, kind=kind)[1]
        assert broken(meters, added[-1]) < 1e-5
    loads = added[-1][np.array(meters.kinds) == "demand"]
    assert (np.count_nonzero(loads), loads.sum()) == pytest.approx((2, 0), abs=1e-9)


def test_a_coordinated_attack_keeps_the_level_in_step_with_the_flow(hub):
    added = hub.plant.stream(
        0, offsets(hub, kind="coordinated-ramp", meters=["*water_tank.flow"])[1]
    ).to_frame()
    np.testing.assert_allclose(
        added["hub.water_tank.level"], -added["hub.water_tank.flow"].cumsum() / 3600, atol=1e-9
    )


def test_mistakes_in_an_attack(hub):
    with pytest.raises(hubsec.InputError, match=r'did you mean "hub\.heat_demand"'):
        hubsec.simulate(hub, "bias", hours=0.1, meters=("hub.heat_demnd",))
    with pytest.raises(hubsec.InputError, match="two metered demands that lines connect"):
        hubsec.simulate(hub, "load-redistribution", hours=0.1)
    with pytest.raises(hubsec.InputError, match="begins at 10 h, outside the run"):
        hubsec.simulate(hub, "heat", hours=1)
