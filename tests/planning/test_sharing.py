import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog
from sharing import identified

import hubsec
from hubsec.planning.sharing.channel import Channel
from hubsec.planning.sharing.consensus import (
    PeerGraph,
    breaks_rule,
    iteration_s,
    mix,
    under_jamming,
)
from hubsec.planning.sharing.negotiation import corrected, messages
from hubsec.planning.sharing.preamble import Preambles

# Spare power, or the lack of it, round a ring. A has priority.
SPARE = {"A": -1.0, "B": 0.9, "C": -0.6, "D": 0.5, "E": -0.8, "F": 0.4}


def six(**terms):
    microgrids = [{"bus": n, "unserved_cost": 9000 if n == "A" else 4000} for n in SPARE]
    return hubsec.Case.parse(
        {
            "name": "six",
            "time": {"hours": 2},
            "buses": [{"name": name, "demand_mw": 2 - spare} for name, spare in SPARE.items()],
            "generators": [
                {"name": f"mt {n}", "bus": n, "capacity_mw": 2, "cost_per_mwh": 30} for n in SPARE
            ],
            "sharing": {"microgrids": microgrids, "local_price": 42, "window_h": 2} | terms,
        }
    )


def run(case, mode):
    result = hubsec.share(case, modes=[mode], workers=1)
    assert result.summary()["max_exchange_error_mw"] < 1e-4
    return result, result.totals.set_index("microgrid")["unserved_mwh"] / 2


@pytest.fixture(scope="module")
def storm():
    return hubsec.share("fourteen-microgrids", workers=1)


def test_rings_give_the_papers_step_iterations_and_times():
    assert (round(PeerGraph.ring(14).step_size, 4), PeerGraph.ring(14).iterations) == (0.4764, 93)
    assert PeerGraph.ring(140).iterations == 9147
    times = [4 * 9147 * iteration_s(48 + length, 25) for length in (140, 43)]
    assert times == pytest.approx([17.6, 8.5], abs=0.05)


@settings(max_examples=20)
@given(st.sets(st.tuples(st.integers(0, 6), st.integers(0, 6))), st.integers(0, 40))
def test_consensus_is_each_peer_answering_its_neighbours(extra, count):
    links = {(min(p), max(p)) for p in extra if p[0] != p[1]} | PeerGraph.ring(7).links
    graph, start = PeerGraph(7, frozenset(links)), np.random.default_rng(0).random((7, 2))
    state = start
    for _ in range(count):
        near = [[a + b - i for a, b in links if i in (a, b)] for i in range(7)]
        pulls = [(state[near[i]] - state[i]).sum(axis=0) for i in range(7)]
        state = state + graph.step_size * np.array(pulls)
    assert mix(graph, graph.step_size, start, count) == pytest.approx(state)
    spread = mix(graph, graph.step_size, start, graph.iterations).std(axis=0)
    assert (spread <= 1e-4 * start.std(axis=0) + 1e-12).all()


@given(st.lists(st.floats(-2, 2).map(lambda v: round(v, 3)), min_size=4, max_size=8))
def test_the_correction_solves_the_papers_linear_program(net):
    plans = np.maximum([[[-each], [each]] for each in net], 0.0)
    priority = np.arange(len(net)) % 2
    totals = messages(plans, priority).sum(axis=0)
    high, low, offered = totals[:, 0]
    best = linprog([-2 * high, -low, 0], A_eq=[[high, low, -offered]], b_eq=[0], bounds=(0, 1))
    found = corrected(plans, priority, np.array([totals] * len(net)))[:, :, 0]
    assert found[:, 0] @ (2 - priority) == pytest.approx(-best.fun, abs=1e-7)
    assert found[:, 0].sum() == pytest.approx(found[:, 1].sum())


def test_full_preambles_identify_every_island_and_reject_a_broken_consensus():
    ring, rng = PeerGraph.ring(14), np.random.default_rng(1)
    preambles = Preambles(14, None, rng)
    for _ in range(1000):
        cut = ring.without(rng.choice(14, rng.integers(1, 5), replace=False).tolist())
        found = preambles.identify(mix(cut, ring.step_size, preambles.columns, 16 * 93))
        assert (np.array(found) == (cut.islands[:, None] == cut.islands)).all()
        begun = mix(ring, ring.step_size, preambles.columns, int(rng.integers(1, 30)))
        assert all(
            each is None for each in preambles.identify(mix(cut, ring.step_size, begun, 999))
        )


def test_compressed_preambles_are_right_or_silent():
    found = identified(14, 11, 200)
    assert found["identified"] >= 0.99
    assert found["wrong"] == 0
    too_short = identified(14, 2, 40)
    assert too_short["identified"] < 0.9
    assert too_short["wrong"] == 0


def test_jamming_leaves_its_share_of_the_time():
    clear, passed = under_jamming(1e9, 2000.0, 0.7, 0.1, np.random.default_rng(0))
    assert (clear, passed) == (pytest.approx(600, rel=0.05), pytest.approx(2000))


def test_priority_comes_first_and_the_rest_share_pro_rata():
    result, unserved = run(six(), "networked")
    assert unserved[["A", "C", "E"]].tolist() == pytest.approx(
        [0, 0.6 * 3 / 7, 0.8 * 3 / 7], abs=1e-5
    )
    cost = result.totals.set_index("microgrid")["cost"] / 2
    assert cost[["A", "B"]].tolist() == pytest.approx([60 + 42, 60 - 0.9 * 42], abs=0.01)


@pytest.mark.parametrize(
    "threat",
    [
        {"kind": "links", "links": [["B", "C"], ["F", "A"]]},
        {"kind": "links", "links": [["B", "C"], ["F", "A"]], "iteration": 0},
        {"kind": "links", "links": [["B", "C"], ["F", "A"]], "round": 1, "iteration": 2},
    ],
)
def test_each_island_makes_the_most_of_its_own(threat):
    _, unserved = run(six(threats=[threat]), "resilient")
    assert unserved["A"] == pytest.approx(0.1, abs=1e-4)
    assert unserved.sum() == pytest.approx(0.1 + 0.5, abs=1e-4)
    assert run(six(threats=[threat]), "attacked")[1].sum() >= unserved.sum() - 1e-4


def test_a_liar_is_exposed_and_excluded():
    case = six(threats=[{"kind": "lie", "peers": ["F"], "round": 1}])
    result, unserved = run(case, "resilient")
    assert result.events[["event", "microgrids"]].iloc[0].tolist() == ["liar excluded", "F"]
    assert unserved.sum() == pytest.approx(2.4 - 1.4, abs=1e-4)
    assert run(case, "attacked")[1].sum() > unserved.sum()


def test_doubts_and_accusations_travel_only_over_links_and_take_time():
    terms, cut = six().sharing, PeerGraph.ring(6).without(links=[(1, 2), (0, 5)])
    channel = Channel(terms, cut, 0.3, 10, 1.0, [], np.random.default_rng(0))
    assert channel.flood(np.eye(6, dtype=bool)[:, [2]])[:, 0].tolist() == [0, 0, 1, 1, 1, 1]
    assert channel.seconds == pytest.approx(5 * 64 / terms.bandwidth_mbps / 1e6)
    channel.exposed = {4}
    seen = channel.expose()
    assert np.argwhere(seen).tolist() == [[3, 4], [5, 4]]
    assert channel.flood(seen)[:, 4].tolist() == [0, 0, 1, 1, 0, 1]


def test_a_false_first_value_is_not_exposed():
    ring, false_start = PeerGraph.ring(5), np.array([[99.0], [1], [1], [1], [1]])
    after = mix(ring, 0.3, false_start, 1)
    assert breaks_rule(ring, 0.3, false_start, after) == []
    assert breaks_rule(ring, 0.3, false_start, after + np.eye(5)[:, [2]]) == [2]


@pytest.mark.parametrize(
    ("mode", "terms"),
    [
        ("networked", {"max_rounds": 1}),
        ("resilient", {"bandwidth_mbps": 1e-5, "threats": [{"kind": "intermittent"}]}),
    ],
)
def test_without_agreement_each_stands_alone_and_says_so(mode, terms):
    with pytest.warns(hubsec.HubsecWarning, match="no agreement"):
        result, unserved = run(six(**terms), mode)
    assert (unserved.sum(), result.summary()["fallback_steps"]) == (pytest.approx(2.4), 2)


def test_a_failure_stops_a_unit_at_once_whatever_its_ramp():
    case = six(failures=[{"units": ["mt B"], "from_h": 1}])
    slow = [each.replace(ramp_mw_per_h=0.1) for each in case.generators]
    flows = run(case.replace(generators=slow), "independent")[0].flows
    assert flows[flows["microgrid"] == "B"]["unserved_mw"].tolist() == pytest.approx([0, 1.1])


def test_the_modes_are_in_order_in_the_storm(storm):
    summary = storm.summary()
    lost = summary["unserved_mwh"]
    assert lost["central"] <= lost["networked"] <= lost["resilient"] < lost["attacked"]
    assert lost["networked"] < lost["independent"]
    assert summary["share_of_central_gain"] >= 0.9
    assert (summary["max_exchange_error_mw"] < 1e-4, summary["fallback_steps"]) == (True, 0)


def test_no_microgrid_in_the_storm_uses_more_than_it_has(storm):
    network = storm.case.network()
    for (_, bus), rows in storm.flows.groupby(["mode", "microgrid"]):
        (store,) = (store for store in network.stores if store.node == bus)
        own = sum(unit.available for unit in network.units if unit.output == bus)
        gained = np.diff(rows["stored_mwh"], prepend=store.initial) / 0.25
        used = rows["demand_mw"] - rows["unserved_mw"] + rows["export_mw"] - rows["import_mw"]
        used += np.where(gained > 0, gained / 0.95, gained * 0.95)
        assert (used <= own + 1e-6)[rows["hour"].between(8, 19.9)].all()


def test_the_command_writes_a_report_and_a_study_sweeps(cli, tmp_path):
    hubsec.save_case(six(), "six.toml")
    found = cli("share", "six.toml", "--workers", 1, "--out", "out", "--json").json
    assert found["unserved_mwh"]["central"] == pytest.approx(1.2)
    assert "Unserved energy" in (tmp_path / "out" / "report.html").read_text()
    study = 'format_version = 1\nkind = "sharing"\ncase = "six.toml"\nbroadcast.peers = 14\n'
    sweep = (
        '[[sweeps]]\ntable = "a"\ncurves = true\nvary."sharing.microgrids.*.exchange_mw" = [0.1]'
    )
    (tmp_path / "a.toml").write_text(study + sweep)
    rows = hubsec.run_study("a.toml", "study", workers=1).tables["a"].set_index(["mode", "figure"])
    assert rows.loc[("networked", "unserved_mwh"), "total"] == pytest.approx(2 * 2.1)
    cli("share", "single-hub").refused("no [sharing] table")
    cli("share", "six.toml", "--modes", "centrl").refused("central")


@pytest.mark.parametrize(
    ("terms", "words"),
    [
        ({"links": [["A", "B"], ["C", "D"]]}, 'no links lead from "A" to "C"'),
        ({"links": [["A", "Z"]]}, 'unknown microgrid "Z"'),
        ({"threats": [{"kind": "continuous"}]}, "needs peers"),
        ({"threats": [{"kind": "links", "links": [["A", "C"]]}]}, "does not exist"),
        ({"failures": [{"units": ["mt Z"]}]}, 'unknown unit "mt Z"'),
        ({"preamble_length": 7}, "at most 6"),
    ],
)
def test_a_wrong_table_is_named(terms, words):
    with pytest.raises(hubsec.InputError, match=words):
        six(**terms)
