"""The tuned kernels, against the plain formulas that they stand for."""

from itertools import pairwise

import numpy as np
import pytest

import hubsec
from hubsec.detectors import evidence
from hubsec.detectors.findings import Findings
from hubsec.estimation.riccati import AGES, Riccati


@pytest.mark.parametrize("width", [1, 2, 15, 16, 17, 150])
@pytest.mark.parametrize("uniform", [True, False])
def test_every_row_of_evidence_matches_its_definition(width, uniform):
    rng = np.random.default_rng(width)
    residuals = rng.uniform(-1, 1, size=(600, width))  # no shift is notable, so none is forgotten
    residuals[:, -1] = -residuals[:, 0]  # twins count as one shift
    scales = np.sqrt(evidence.WINDOWS)[:, None] * np.ones(width + 1)
    norms = evidence.Norms(scales if uniform else scales * rng.uniform(1, 2, scales.shape), 0.7, 9)
    memory = evidence.start(norms)
    pieces = [evidence.gather(Findings(p), norms, memory) for p in np.split(residuals, [1, 4, 300])]
    shifts, suspicion = (
        np.vstack([getattr(p, n) for p in pieces]) for n in ("shifts", "suspicion")
    )
    for t in [*range(0, 600, 37), *range(254, 260), 512, 513]:
        sums = [residuals[max(t + 1 - w, 0) : t + 1].sum(axis=0) for w in evidence.WINDOWS]
        sizes = np.abs(sums) / norms.scales[:, :-1]
        ranked = [np.append(np.unique(row)[::-1], [0, 0])[:3] for row in sizes]
        np.testing.assert_allclose(shifts[t], ranked, rtol=1e-6)
        best = np.append(np.sort(sizes.max(axis=0))[::-1], [0] * 4)[:5]
        np.testing.assert_allclose(suspicion[t], best, rtol=1e-6)


@pytest.mark.parametrize("kind", ["bias", "noise", "coordinated"])
def test_score_gives_exactly_the_scores_of_detect_in_any_pieces(island, island_glr, kind):
    stream = hubsec.simulate(island, kind, hours=2.5, strength="medium").stream
    stream.values[100:140, 3] = np.nan
    rows = np.r_[0:900, 899, 850, 905:9000]  # a repeat, a step back and a gap
    stream = hubsec.Stream(stream.time[rows], stream.channels, stream.values[rows])
    run = island_glr.start()
    edges = [0, 1, 2, 5, 14, 900, 901, 903, 3333, len(stream)]
    pieces = [run.feed(stream[a:b]).score for a, b in pairwise(edges)]
    np.testing.assert_array_equal(island_glr.score(stream), np.concatenate(pieces))
    assert island_glr.score(stream[:0]).shape == (0,)


def test_a_rule_derived_from_glr_is_shown_all_the_evidence(hub, hub_glr):
    class Derived(type(hub_glr)):
        def judge(self, evidence, memory):
            return evidence.shifts[:, 0, 2] * evidence.suspicion[:, 4]

    derived = Derived()
    derived.__dict__.update(hub_glr.__dict__)
    assert derived.score(hubsec.simulate(hub, hours=0.1).stream).min() > 0


def test_doubling_gives_the_covariances_of_the_riccati_recursion(island):
    regime, deviation = island.plant.regimes[12], island.plant.meters.floor
    ladder = Riccati(regime, deviation).ladder(regime.initial_covariance)
    assert tuple(ladder) == AGES
    move, observe, covariance = regime.transition(), regime.observation, regime.initial_covariance
    for age in range(AGES[-1] + 1):
        if age in AGES:
            scale = np.sqrt(np.outer(*[np.diag(covariance)] * 2)) + 1e-300
            np.testing.assert_allclose(ladder[age] / scale, covariance / scale, atol=1e-6)
        spread = observe @ covariance @ observe.T + np.diag(deviation**2)
        gain = np.linalg.solve(spread, observe @ covariance).T
        covariance = move @ (covariance - gain @ spread @ gain.T) @ move.T + regime.process_noise
