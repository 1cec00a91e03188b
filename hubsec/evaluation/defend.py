"""What an attack costs, and how much of that a defence wins back."""

import warnings
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hubsec.attacks.attack import Attack
from hubsec.attacks.scenarios import named_attack
from hubsec.catalogue import RECOMMENDED, DetectorLike, make_detector
from hubsec.defence.audit import Audit, audit_meters
from hubsec.defence.dispatchers import Dispatcher, make_dispatcher
from hubsec.defence.loop import Operation, operate
from hubsec.defence.settlement import check_priced
from hubsec.dispatch.flows import totals
from hubsec.envs.environment import EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning
from hubsec.evaluation.evaluate import fitted
from hubsec.system.ac_meters import AcMeters


@dataclass(frozen=True, eq=False)
class Defence:
    """The same day three ways: without attack, attacked, and attacked but defended."""

    attack: Attack
    normal: Operation
    attacked: Operation
    defended: Operation
    sample_s: float

    @property
    def runs(self) -> dict[str, Operation]:
        return {"normal": self.normal, "attacked": self.attacked, "defended": self.defended}

    @property
    def cost(self) -> dict[str, float]:
        """The realised cost of each run."""
        return {name: run.realised_cost for name, run in self.runs.items()}

    @property
    def recovered_share(self) -> float | None:
        """Of the attack's extra cost, the part that the defence avoids; None if it had none."""
        normal, attacked, defended = self.cost.values()
        return (
            (attacked - defended) / (attacked - normal)
            if attacked - normal > 1e-7 * abs(normal)
            else None
        )

    @property
    def delay_s(self) -> float | None:
        """From the attack's first sample to the first alarm during it; None if there was none."""
        run = self.defended
        caught = np.flatnonzero(run.alarm & run.attacked)
        return float(caught[0] - run.attacked.argmax()) * self.sample_s if len(caught) else None

    def by(self, column: str) -> pd.DataFrame:
        """Realised costs by "carrier", "party" or "kind", with a column for each run."""
        return pd.DataFrame({name: totals(run.bill, column) for name, run in self.runs.items()})

    def summary(self) -> dict[str, Any]:
        return {
            "attack": self.attack.label,
            "cost": self.cost,
            "recovered_share": self.recovered_share,
            "delay_s": self.delay_s,
            "falsified": list(self.defended.falsified),
            "events": self.defended.events.to_dict("records"),
            "runs": {name: run.summary() for name, run in self.runs.items()},
        }


def defend(
    case: EnvironmentLike,
    attack: str | Attack = "heat-water",
    detector: DetectorLike = RECOMMENDED,
    *,
    dispatcher: str | Dispatcher = "exact",
    seed: int = 0,
    **attack_settings: Any,
) -> Defence:
    """Run a case, or an environment's, in closed loop under an attack.

    The detector is fitted first unless it is already. `dispatcher` is "exact", "salp",
    "two-stage" or a function from a `Network` to a `Schedule`. `attack_settings` change fields
    of a named attack, such as its `strength`.
    """
    environment, guard = load_environment(case).drawn(seed), make_detector(detector)
    plant = environment.scheduled_plant
    check_priced(plant.schedule.network)
    span_s = 0.0, plant.clock.period * plant.clock.sample_s
    if isinstance(attack, str):
        attack = named_attack(attack, plant.meters, span_s, **attack_settings)
    else:
        attack = attack.replace(**attack_settings)
    environment.checked((attack,), allow_blocked=True)
    planner = make_dispatcher(dispatcher, environment.case, seed)
    fitted(environment, [guard], seed)
    defended = operate(plant, planner, attack, guard, seed)  # first, as it can refuse the model
    normal, attacked = (operate(plant, planner, each, None, seed) for each in (None, attack))
    return Defence(attack, normal, attacked, defended, plant.clock.sample_s)


def audit(case: EnvironmentLike, *, time_limit_s: float = 5.0) -> Audit:
    """Each meter's security index, and a least set of meters to protect.

    The search for one meter stops after `time_limit_s`; its index is then marked as not proven.
    """
    meters = load_environment(case).plant.meters
    if isinstance(meters, AcMeters):
        text = "the audit is under DC power flow, so it leaves out the reactive and voltage meters"
        warnings.warn(text, HubsecWarning, stacklevel=2)
        meters = meters.linear
    return audit_meters(meters, time_limit_s)
