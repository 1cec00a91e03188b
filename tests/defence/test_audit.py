import itertools
from dataclasses import replace

import numpy as np
import pypower_plant
import pytest
from scipy import sparse
from scipy.linalg import null_space
from scipy.optimize import Bounds, LinearConstraint, milp

import hubsec
from hubsec.defence.moving_target import unseen_directions
from hubsec.defence.security_index import audit_meters


def consistent_changes(meters):
    physics = meters.physics
    readout, balance, accrual = (
        sparse.csr_array(each).toarray()
        for each in (physics.readout, physics.balance, physics.accrual)
    )
    rows = readout + np.sign(accrual) @ readout
    changes = rows @ null_space(np.vstack([balance, rows[meters.protected]]), rcond=1e-10)
    return np.where(np.abs(changes) > 1e-13, changes, 0.0)  # rank tests must not see rounding


def assert_attacks_work(meters, table):
    changes = consistent_changes(meters)
    for attack, rows in table[table["attack"] != ""].groupby("attack"):
        held = np.isin(meters.names, attack.split("|"))
        moved = changes @ null_space(changes[~held], rcond=1e-9)
        assert (rows["security_index"] == held.sum()).all()
        assert (np.abs(moved[np.isin(meters.names, rows.index)]).max(axis=1) > 1e-8).all()


def by_integer_program(changes, target):
    """The textbook form: a binary for each meter, which lets it change by up to 100."""
    changes = changes / np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-6)
    count, states = changes.shape
    switch = -100 * np.eye(count)
    limits = [
        LinearConstraint(np.block([[changes, switch], [-changes, switch]]), ub=0),
        LinearConstraint(np.append(changes[target], np.zeros(count)), 1, 1),
    ]
    binary = np.append(np.zeros(states), np.ones(count))
    bounds = Bounds(np.where(binary, 0, -np.inf), np.where(binary, 1, np.inf))
    result = milp(binary, constraints=limits, integrality=binary, bounds=bounds)
    return round(result.fun) if result.success else None


def by_brute_force(meters):
    changes = consistent_changes(meters)
    index = dict.fromkeys(meters.names)
    free = np.flatnonzero(~meters.protected)
    for size in range(len(free), 0, -1):
        for held in itertools.combinations(free, size):
            moved = changes @ null_space(np.delete(changes, held, axis=0), rcond=1e-9)
            index |= {meters.names[k]: size for k in held if np.abs(moved[k]).max(initial=0) > 1e-8}
    return index


@pytest.mark.parametrize("seed", range(6))
def test_the_audit_agrees_with_brute_force(seed):
    rng = np.random.default_rng(seed)
    ends = [(0, 1), (1, 2), (2, 3), (3, 4), (4, 0), (1, int(rng.integers(3, 5)))]
    case = hubsec.Case(
        name="ring",
        time={"hours": 1},
        buses=[{"name": str(k), "demand_mw": None if k in (0, seed) else 10} for k in range(5)],
        lines=[
            {
                "name": f"{a}{b}",
                "from_bus": str(a),
                "to_bus": str(b),
                "reactance_pu": rng.uniform(0.05, 0.3),
            }
            for a, b in ends
        ],
        generators=[
            {"name": f"g{k}", "bus": str(k), "capacity_mw": 50, "cost_per_mwh": 1 + k}
            for k in (0, 2)
        ],
        protected_meters=["line.01", "g2"][: seed % 3],
    )
    environment = hubsec.Environment(case=case, meters={"exclude": ["line.23"][: seed % 2]})
    assert hubsec.audit(environment).security_index == by_brute_force(environment.plant.meters)


def test_protecting_the_audited_set_leaves_no_coordinated_attack(hub):
    found = hubsec.audit(hub)
    assert found.security_index["hub.heat_demand"] == 4  # with the boiler's two and the gas supply
    meters = hub.plant.meters
    changes = consistent_changes(meters)
    protected = changes[[meters.names.index(name) for name in found.protect]]
    assert (
        np.linalg.matrix_rank(protected, 1e-9)
        == np.linalg.matrix_rank(changes, 1e-9)
        == len(found.protect)
    )
    safe = hub.case.replace(protected_meters=found.protect)
    assert set(hubsec.audit(safe).security_index.values()) == {None}
    assert not hubsec.simulate(safe, "coordinated", hours=0.1).labels.any()


@pytest.mark.parametrize(
    ("case", "seed"), [("single-hub", 0), ("industrial-park", 0), ("ieee14", 1), ("ieee14", 2)]
)
def test_the_audit_agrees_with_an_integer_program(case, seed):
    rng = np.random.default_rng(seed)
    meters = hubsec.load_environment(case).plant.meters
    if seed:
        exclude = [name for name in meters.names if rng.random() < 0.3]
        meters = hubsec.Environment(case=case, meters={"exclude": exclude}).plant.meters
        meters = replace(meters, protected=rng.random(len(meters)) < 0.1)
    table, changes = audit_meters(meters, 600.0).table, consistent_changes(meters)
    assert table["proven"].all()
    assert_attacks_work(meters, table)
    hardest = table["security_index"].replace(np.inf, 0).to_numpy().argsort()[-4:]
    for target in hardest:
        assert table["security_index"].iloc[target] == by_integer_program(changes, target)


def test_a_search_that_is_cut_short_gives_real_attacks_and_claims_no_more_than_it_knows(island):
    meters = island.plant.meters
    exact, hurried = (audit_meters(meters, limit).table for limit in (600.0, 0.0))
    assert exact["proven"].all()
    assert not hurried["proven"].all()
    assert (hurried["security_index"] >= exact["security_index"]).all()
    assert (hurried["security_index"] == exact["security_index"])[hurried["proven"]].all()
    assert_attacks_work(meters, exact)
    assert_attacks_work(meters, hurried)


@pytest.mark.parametrize(("name", "unseen"), [("6ww", 0), (14, 6), (118, 49)])
def test_moving_every_reactance_once_leaves_the_published_directions(tmp_path, name, unseen):
    tables = pypower_plant.shipped(f"case{name}")
    case = hubsec.load_case(pypower_plant.write(tables, tmp_path / "grid.m"))
    found = unseen_directions(network := case.network(), network.names("lines"))
    buses = len(tables["bus"])
    # The usual count: changes of the angles that look the same under both sets of reactances.
    ends = np.searchsorted(tables["bus"][:, 0], tables["branch"][:, :2])
    flows = (np.eye(buses)[ends[:, 0]] - np.eye(buses)[ends[:, 1]]) / tables["branch"][:, 3:4]
    moved = flows / np.random.default_rng(0).uniform(0.8, 1.2, (len(flows), 1))
    assert 2 * (buses - 1) - np.linalg.matrix_rank(np.hstack([flows, moved])) == unseen
    assert (found["fixed"], found["moved_once"]) == (buses - 1, unseen)


def test_the_devices_to_add_expose_the_least_attacks(cli):
    passive = hubsec.audit("ieee14")
    first, exposed = passive.devices_to_add.iloc[0]
    assert exposed == sum(f"line.{first}" in each.split("|") for each in passive.table["attack"])
    moved = cli("audit", "ieee14", "--movable", first, "--json").json
    assert moved["security_index"][f"line.{first}"] is None
    assert moved["unseen_directions"] == {"fixed": 13, "moved_once": 12, "moved_repeatedly": 12}
    assert len(moved["protect"]) == len(passive.protect) - 1
    # With every line moving, only a unit and a demand at one bus can still be traded.
    every = hubsec.audit("ieee14", movable="*")
    assert every.devices_to_add.empty
    left = {meter for meter, index in every.security_index.items() if index}
    assert left == {name for bus in (2, 3, 6) for name in (f"{bus}.demand", f"gen-{bus}")}
    cli("audit", "ieee14", "--movable", "1-99").refused('no line or CHP is named "1-99"')


def test_an_active_environment_is_audited_with_its_own_devices(root):
    audit = hubsec.audit(root / "envs/smart-island-active.toml", time_limit_s=0.01)
    assert audit.movable == ("1-5", "2-4", "2-6", "3-9", "hub1.chp", "hub2.chp")
    assert audit.security_index["hub1.chp.electricity"] is None
