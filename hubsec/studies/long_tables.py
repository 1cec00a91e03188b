"""Schedules and defended runs as long tables, which can be stored and plotted."""

from typing import Any

import pandas as pd

from hubsec.detectors.detector import Detector
from hubsec.dispatch.schedule import Schedule
from hubsec.envs.environment import Environment
from hubsec.evaluation.defend import Defence
from hubsec.evaluation.simulate import simulate
from hubsec.studies.work import Tables
from hubsec.support import HOUR_S

_BURSTS_S = 200


def _hourly(table: pd.DataFrame, step_h: float, **keys: str) -> pd.DataFrame:
    """A table over dispatch steps in long form: hour, series and value."""
    wide = table.reset_index(drop=True).assign(hour=lambda frame: frame.index * step_h)
    return wide.melt("hour", var_name="series").assign(**keys)


def supply_table(plan: Schedule, *, by_name: bool = False) -> pd.DataFrame:
    units = {node.carrier: node.unit for node in plan.network.nodes}
    supply = {carrier: plan.supply(carrier, by_name=by_name) for carrier in units}
    parts = [
        _hourly(each, plan.network.step_h, carrier=c, unit=units[c]) for c, each in supply.items()
    ]
    return pd.concat(parts, ignore_index=True)


def dispatch_tables(plan: Schedule) -> Tables:
    """Supply by carrier, and each unit's flow by kind."""
    network, flows = plan.network, plan.flows
    by_unit = [
        _hourly(flows[[u.name]], network.step_h, kind=u.kind, unit=network.node(u.output).unit)
        for u in network.units
    ]
    return {
        "supply": supply_table(plan),
        "unit_flows": pd.concat(by_unit, ignore_index=True),
    }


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
            purchases.append(_hourly(net, network.step_h, run=name, **keys))
    outcome: dict[str, Any] = keys | result.cost | result.baselines
    outcome |= {"recovered_share": result.recovered_share, "delay_s": result.delay_s}
    joined = {"readings": readings, "purchases": purchases}
    tables = {name: pd.concat(parts, ignore_index=True) for name, parts in joined.items() if parts}
    return tables | {"defence": pd.DataFrame([outcome]), "attack_costs": pd.DataFrame(costs)}
