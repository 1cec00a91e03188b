"""What an active defence adds to the cost of running a plant."""

import math
from functools import partial

from hubsec.defence import defaults
from hubsec.defence.probing import suspicion_of
from hubsec.defence.settlement import Ledger
from hubsec.detectors.residuals import ResidualModel
from hubsec.envs.environment import Environment
from hubsec.simulation.active.plant import ActivePlant, ProbedRun
from hubsec.support import generator, track

_MOST_DAYS = 5  # the runs are paired, so a few tell enough


def added_cost_share(
    environment: Environment, model: ResidualModel, days: float, seed: int
) -> float:
    """The realised cost of attack-free days with probes, as a share above that without them."""
    if not environment.active:
        return 0.0
    if prices := defaults.missing_prices(environment.case):
        environment = environment.replace(case=defaults.with_prices(environment.case, prices))
    plant, passive, added = environment.plant, 0.0, 0.0
    assert isinstance(plant, ActivePlant)
    clock, count = plant.clock, math.ceil(min(days, _MOST_DAYS) * 24 / environment.case.time.hours)
    for number in track(range(count), "Settling the probes"):
        first, day = plant.unseen + number * clock.period, environment._on_day(number)
        run, levels = ProbedRun(plant, first, suspicion_of(plant, model)), day.levels_at(0)
        plain, probed = Ledger(day), Ledger(day)
        for piece in plant.unprobed(first, clock.period, generator(seed, "probe cost", number)):
            step = (piece.first - first) // clock.per_step
            outcome = day.outcome(day.point(step), piece.flows, levels)
            plain.record(step, day.point(step), outcome)
            run.feed(piece, record=partial(probed.record, step, day.point(step)))
            levels = outcome.levels[-1]
        passive, added = passive + abs(plain.total()), added + probed.total() - plain.total()
    return added / passive if passive else float("nan")
