"""The AC power flow of a case."""

from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from hubsec.cases import CaseLike, load_case
from hubsec.dispatch.exact import solve_dispatch
from hubsec.errors import InputError, located
from hubsec.simulation.newton import PowerFlow
from hubsec.support import Floats
from hubsec.system.ac_grid import AcGrid
from hubsec.system.case import Case
from hubsec.system.grid import Generator
from hubsec.system.parts import Load, Storage, Unit


@dataclass(frozen=True, eq=False)
class PowerFlowResult:
    """The state of a grid, in tables whose index holds the names.

    Attributes
    ----------
    buses : DataFrame
        `voltage_pu` and `angle_deg`.
    lines : DataFrame
        What enters each line at its two ends, as `from_mw`, `from_mvar`, `to_mw` and `to_mvar`,
        and its `loss_mw`.
    generators : DataFrame
        `mw` and `mvar` of each unit and store on the grid, with the sign of its meter.
    readings : Series
        What a perfect meter would read at each place, under the names that `estimate` knows.

    Examples
    --------
    >>> flow = hubsec.power_flow("ieee14")
    >>> round(float(flow.buses["voltage_pu"].min()), 3)
    1.01
    """

    buses: pd.DataFrame
    lines: pd.DataFrame
    generators: pd.DataFrame
    readings: pd.Series

    def tables(self) -> dict[str, pd.DataFrame]:
        """The three tables, each with its names as a column."""
        return {key: getattr(self, key).reset_index() for key in ("buses", "lines", "generators")}

    def summary(self) -> dict[str, Any]:
        """What `power-flow --json` prints."""
        tables = {key: getattr(self, key).to_dict("index") for key in self.tables()}
        return {"loss_mw": float(self.lines["loss_mw"].sum())} | tables


def _active_power(case: Case, grid: AcGrid, step: int) -> Floats:
    """Each device's set point, or where it has none, what the dispatch gives it."""
    active, dispatched = np.zeros(len(grid.devices)), []
    for k, device in enumerate(grid.devices):
        if isinstance(device.part, Load):
            active[k] = device.part.rate[step]
        elif isinstance(device.control, Generator) and device.control.setpoint_mw is not None:
            active[k] = device.control.setpoint_mw
        elif not device.idle and k not in grid.slacks:
            dispatched.append(k)
    if not dispatched:
        return active
    plan = solve_dispatch(case)
    network, flows = plan.network, plan.arrays
    units = dict(zip(network.names("units"), flows.units[step], strict=True))
    stores = dict(zip(network.names("stores"), (flows.discharge - flows.charge)[step], strict=True))
    for k in dispatched:
        part = grid.devices[k].part
        if isinstance(part, Storage):
            active[k] = stores[part.name]
        elif isinstance(part, Unit):
            active[k] = units[part.name] * grid.devices[k].reading + units.get(part.seller or "", 0)
            if isinstance(outward := network.devices.get(part.opposite or ""), Unit):
                active[k] += units[outward.name] * outward.ports[str(outward.input)]
    return active


def power_flow(case: CaseLike, *, step: int = 0) -> PowerFlowResult:
    """Solve the AC power flow of a case by Newton's method.

    Generators run at their `setpoint_mw`, and whatever has none runs as it is dispatched. The
    slack makes up the rest. Reactive limits are not enforced.

    Parameters
    ----------
    case : str, Path or Case
        A built-in name, or a TOML, MATPOWER, pandapower or PyPSA file.
    step : int
        The dispatch step, counted from 0.

    Returns
    -------
    PowerFlowResult
        Voltages in per unit and degrees, and flows in MW and Mvar.

    Examples
    --------
    >>> flow = hubsec.power_flow("ieee14")
    >>> round(float(flow.lines["loss_mw"].sum()), 3)
    13.393
    """
    case = load_case(case)
    network = case.network()
    if not 0 <= step < network.steps:
        raise InputError(f"step is {step}, but {case.name} has steps 0 to {network.steps - 1}")
    grid = AcGrid.of(case, network)
    with located(case.name):
        solved = PowerFlow(grid, step).solve(_active_power(case, grid, step)[None])
    circuit, voltage, arriving = grid.circuit, solved.voltage[0], solved.arriving[0]
    active, reactive = solved.readings[0, : 2 * circuit.active].reshape(2, -1)
    count = len(grid.devices)
    supplies = [k for k, d in enumerate(grid.devices) if isinstance(d.part, Unit | Storage)]
    return PowerFlowResult(
        pd.DataFrame(
            {"voltage_pu": np.abs(voltage), "angle_deg": np.angle(voltage, deg=True)},
            pd.Index(circuit.buses, name="bus"),
        ),
        pd.DataFrame(
            {
                "from_mw": active[count:],
                "from_mvar": reactive[count:],
                "to_mw": arriving.real,
                "to_mvar": arriving.imag,
                "loss_mw": active[count:] + arriving.real,
            },
            pd.Index(circuit.lines, name="line"),
        ),
        pd.DataFrame(
            {"mw": active[supplies], "mvar": reactive[supplies]},
            pd.Index([circuit.devices[k] for k in supplies], name="generator"),
        ),
        pd.Series(solved.readings[0], pd.Index(circuit.meters, name="meter")),
    )
