"""The time of a day of sharing for 14 and 140 microgrids, and how often islands are identified."""

import numpy as np
from common import main, timed

import hubsec
from hubsec.planning.sharing.consensus import PeerGraph, mix
from hubsec.planning.sharing.preamble import Preambles


def repeated(case, times):
    """The case's microgrids, so many times round one ring, with each copy attacked alike."""

    def copies(parts, *keys):
        return [
            part.replace(**{key: f"{getattr(part, key)}/{n}" for key in keys})
            for n in range(times)
            for part in parts
        ]

    terms = case.sharing
    threats = [
        t.replace(peers=[f"{peer}/{n}" for n in range(times) for peer in t.peers])
        for t in terms.threats
    ]
    sharing = terms.replace(
        microgrids=copies(terms.microgrids, "bus"), threats=threats, preamble_length=43
    )
    devices = {k: copies(getattr(case, k), "name", "bus") for k in ("generators", "wind", "stores")}
    return case.replace(buses=copies(case.buses, "name"), sharing=sharing, **devices)


def scaling():
    """All five modes."""
    case = hubsec.load_case("fourteen-microgrids")
    small, _ = timed(lambda: hubsec.share(case))
    large, result = timed(lambda: hubsec.share(repeated(case, 10)))
    return {
        "ratios": {"140_over_14": large / small},
        "seconds": {"14": small, "140": large},
        "unserved_mwh_140": result.summary()["unserved_mwh"],
    }


def identified(peers, length, attacks, seed=0):
    """Cut a ring at two random links, each time with new preambles.

    Returns the share of attacks in which every peer names its island, and the wrong answers.
    """
    ring, rng, right, wrong = PeerGraph.ring(peers), np.random.default_rng(seed), 0, 0
    links = sorted(ring.links)
    for _ in range(attacks):
        cut = ring.without(links=[links[k] for k in rng.choice(peers, 2, replace=False)])
        preambles = Preambles(peers, length, rng)
        found = preambles.identify(
            mix(cut, ring.step_size, preambles.columns, 16 * ring.iterations)
        )
        truth = cut.islands[:, None] == cut.islands
        answers = [(f == t).all() for f, t in zip(found, truth, strict=True) if f is not None]
        right, wrong = right + (sum(answers) == peers), wrong + len(answers) - sum(answers)
    return {"identified": right / attacks, "wrong": int(wrong)}


def islands():
    sizes = (14, 14), (14, 11), (140, 140), (140, 43)
    return {"islands": {f"{m} of {n}": identified(n, m, 1000) for n, m in sizes}}


if __name__ == "__main__":
    main(__doc__, {"scaling": scaling, "islands": islands})
