"""Schedules and defended runs as long tables, which can be stored and plotted."""

from typing import Any

import pandas as pd

from hubsec.defence.defend import Defence
from hubsec.detectors.detector import Detector
from hubsec.dispatch.long_tables import hourly
from hubsec.envs.environment import Environment
from hubsec.simulation.simulate import simulate
from hubsec.support import HOUR_S, Tables

_BURSTS_S = 200


def burst_table(environment: Environment, detector: Detector, seed: int) -> pd.DataFrame:
    """The paper's two short attacks on a hub's first demand meter, with the detector's answer."""
    plant, hours = environment.plant, _BURSTS_S / HOUR_S
    meters, start_h = plant.meters, 0.0
    if plant.unseen:  # after the history, and half a step after the set points have moved
        start_h = (plant.unseen + plant.clock.per_step // 2) * plant.clock.sample_s / HOUR_S
    name = next((name for name in meters.names if name.endswith("_demand")), meters.names[0])
    honest = simulate(environment, hours=hours, start_h=start_h, seed=seed).stream.select([name])
    attacked = simulate(
        environment, "bursts", hours=hours, start_h=start_h, seed=seed, meters=(name,)
    )
    alarms = detector.detect(attacked.stream)
    return pd.DataFrame(
        {
            "time_s": honest.seconds_since(honest.time[0]),
            "honest": honest.values[:, 0],
            "reported": attacked.stream.select([name]).values[:, 0],
            "attack": attacked.labels,
            "alarm": alarms.alarm * 1,
            "meter": name,
            "unit": meters.units[meters.names.index(name)],
        }
    )


def defence_tables(result: Defence, environment: Environment) -> Tables:
    """Costs, the falsified meters' readings, and the hubs' purchases, in each of the three runs."""
    keys = {"scenario": result.attack.label, "strength": result.attack.strength_label}
    meters, clock, run = environment.plant.meters, environment.plant.clock, result.defended
    seconds = (run.true.index - run.true.index[0]).total_seconds().to_numpy()
    thin = slice(None, None, max(len(seconds) // 1440, 1))
    alarm = run.alarm[(seconds / clock.sample_s).round().astype(int)]
    readings = [
        pd.DataFrame(
            {"hour": seconds / HOUR_S, "alarm": alarm * 1}
            | {
                view: getattr(run, view)[name].to_numpy()
                for view in ("true", "reported", "restored")
            }
        )[thin].assign(meter=name, unit=meters.units[meters.names.index(name)], **keys)
        for name in run.falsified[:4]
    ]
    costs, purchases = [], []
    for name, each in result.runs.items():
        bill, network = each.bill, each.actual.network
        row: dict[str, Any] = {
            kind: bill[bill["kind"] == kind]["cost"].sum() for kind in ("gas_supply", "grid_water")
        }
        row["grid"] = bill[(bill["party"] == "grid") & (bill["kind"] != "exchange")]["cost"].sum()
        row |= {"realised": each.realised_cost, "scheduled": each.planned.total_cost}
        row |= {f"unserved_{carrier}": amount for carrier, amount in each.unserved.items()}
        costs.append(keys | {"run": name} | row | {"limits_passed": len(each.violations)})
        for unit in (u for u in network.units if u.kind in ("import", "gas_supply")):
            flows = each.planned.flows
            net = flows[[unit.name]].sub(flows[unit.opposite] if unit.opposite else 0.0, axis=0)
            purchases.append(hourly(net, network.step_h, run=name, **keys))
    outcome: dict[str, Any] = keys | result.cost | result.baselines
    outcome |= {"recovered_share": result.recovered_share, "delay_s": result.delay_s}
    joined = {"readings": readings, "purchases": purchases}
    tables = {name: pd.concat(parts, ignore_index=True) for name, parts in joined.items() if parts}
    return tables | {"defence": pd.DataFrame([outcome]), "attack_costs": pd.DataFrame(costs)}
