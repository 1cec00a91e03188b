"""The speed of training and scoring on smart-island, and two checks of detection quality."""

import numpy as np
from common import main, timed
from plain_sarsa import learn_by_stepping

import hubsec
from hubsec.agents.sarsa import SarsaSettings, learn_table
from hubsec.attacks.injection import Injection
from hubsec.support import DAY_S, copied, generator

ISLAND = hubsec.Environment(case="smart-island")
FOLLOW, LEAD = 300, 200


def sarsa_training():
    """Both learn from the same bank of simulated episodes, so simulation is in neither time."""
    examples = ISLAND.training().draw_examples(300, "benchmark")
    settings = SarsaSettings(episodes=100_000)
    learn_table(examples, settings.replace(episodes=1), 0)  # compiles
    ours_s, ours = timed(lambda: learn_table(examples, settings, 0), 3)
    theirs_s, theirs = timed(lambda: learn_by_stepping(examples, settings, 0))
    np.testing.assert_allclose(ours, theirs, atol=1e-12)
    return {"ratios": {"sarsa_training": theirs_s / ours_s}}


def stream_scoring():
    """Two hours of 1 s readings. Ours includes the state estimator; river scores and learns."""
    from river import anomaly

    detector = hubsec.make_detector().fit(ISLAND.replace(calibration_days=4.0))
    stream = hubsec.simulate(ISLAND, hours=2).stream
    frame = stream.to_frame()
    rows, limits = frame.to_dict("records"), {c: (frame[c].min(), frame[c].max()) for c in frame}

    def trees():
        model, scores = anomaly.HalfSpaceTrees(limits=limits, seed=0), []
        for row in rows:
            scores.append(model.score_one(row))
            model.learn_one(row)

    ours_s, theirs_s = timed(lambda: detector.score(stream), 3)[0], timed(trees, 3)[0]
    return {
        "ratios": {"stream_scoring": theirs_s / ours_s},
        "rows_per_s": {"glr": len(stream) / ours_s},
    }


def _told_delay(residuals, signature):
    """The delay of a CUSUM that knows how the attack shows in the residuals at every age.

    Its threshold is Siegmund's for one false alarm a day. Returns -1 for an early alarm.
    """
    size = np.linalg.norm(signature[0])
    threshold = np.log(DAY_S * size**2 / 2) - 1.166 * size
    gains = residuals @ signature.T - (signature**2).sum(axis=1) / 2
    ratios = np.full(FOLLOW, -np.inf)  # for each supposed age
    for row, gain in enumerate(gains):
        ratios = np.append(0.0, ratios[:-1]) + gain
        if ratios.max() > threshold:
            return max(row - LEAD, -1)
    return FOLLOW


def weak_bias(trials=1000):
    """The recommended detector against a CUSUM that is told the attack vector."""
    plant, estimator, detector = ISLAND.plant, ISLAND.estimator, hubsec.make_detector().fit(ISLAND)
    delays = []
    for trial in range(trials):
        rng = generator(0, "weak bias", trial)
        first = int(rng.integers(plant.clock.period))
        truth = plant.truth(first, LEAD + FOLLOW, rng)
        clean = plant.meters.read(truth, rng)
        attack = Injection(
            hubsec.Attack(kind="bias", strength="weak"), plant.meters, 1.0, rng, LEAD
        )
        reported = attack.falsify(clean, 0)
        memory = estimator.start()
        before = estimator.filter(first, clean[:LEAD], memory)[0]
        runs = reported[LEAD:], truth[LEAD:], (truth + reported - clean)[LEAD:]
        seen, without, added = (estimator.filter(first + LEAD, v, copied(memory))[0] for v in runs)
        alarm = detector.detect(plant.stream(first, reported)).alarm
        ours = max(int(alarm.argmax()) - LEAD, -1) if alarm.any() else FOLLOW
        delays.append((ours, _told_delay(np.vstack([before, seen]), added - without)))
    timely = np.array(delays)[(np.array(delays) >= 0).all(axis=1)]
    (ours, told), medians = timely.mean(axis=0), np.median(timely, axis=0)
    figures = {
        "glr_s": ours,
        "told_s": told,
        "ratio": ours / told,
        "median_ratio": medians[0] / medians[1],
    }
    return {
        "weak_bias_mean_delay": figures | {"told_early": int((np.array(delays)[:, 1] < 0).sum())}
    }


if __name__ == "__main__":
    sections = (sarsa_training, stream_scoring, weak_bias)
    main(__doc__, {section.__name__: section for section in sections})
