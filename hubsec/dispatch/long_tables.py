"""Schedules as long tables, which can be stored and plotted."""

import pandas as pd

from hubsec.dispatch.schedule import Schedule
from hubsec.support import Tables


def hourly(table: pd.DataFrame, step_h: float, **keys: str) -> pd.DataFrame:
    """A table over dispatch steps in long form: hour, series and value."""
    wide = table.reset_index(drop=True).assign(hour=lambda frame: frame.index * step_h)
    return wide.melt("hour", var_name="series").assign(**keys)


def supply_table(plan: Schedule, *, by_name: bool = False) -> pd.DataFrame:
    units = {node.carrier: node.unit for node in plan.network.nodes}
    supply = {carrier: plan.supply(carrier, by_name=by_name) for carrier in units}
    parts = [
        hourly(each, plan.network.step_h, carrier=c, unit=units[c]) for c, each in supply.items()
    ]
    return pd.concat(parts, ignore_index=True)


def dispatch_tables(plan: Schedule) -> Tables:
    """Supply by carrier, and each unit's flow by kind."""
    network, flows = plan.network, plan.flows
    by_unit = [
        hourly(flows[[u.name]], network.step_h, kind=u.kind, unit=network.node(u.output).unit)
        for u in network.units
    ]
    return {
        "supply": supply_table(plan),
        "unit_flows": pd.concat(by_unit, ignore_index=True),
    }
