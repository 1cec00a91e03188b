"""A pandapower network as the data of a case."""

import math
import warnings
from collections import Counter
from pathlib import Path

from hubsec.errors import HubsecWarning, InputError, some
from hubsec.formats.matpower import give_default_costs
from hubsec.formats.networks.branches import islands
from hubsec.formats.networks.pandapower.devices import Devices
from hubsec.formats.networks.pandapower.file import BRANCH_TABLES, DEVICE_TABLES, Net, read_net
from hubsec.formats.networks.pandapower.grid import Grid
from hubsec.formats.networks.rows import UNLIMITED, Entry, refuse

_READ = ("bus", *BRANCH_TABLES, *DEVICE_TABLES)
_NOT_IN_POWER_FLOW = ("controller", "protection")
# Stored options of `runpp` that change its result, with the value that hubsec follows.
_OPTIONS = {
    "calculate_voltage_angles": (True, "auto"),
    "consider_line_temperature": (False,),
    "distributed_slack": (False,),
    "enforce_p_lims": (False,),
    "enforce_q_lims": (False,),
    "neglect_open_switch_branches": (False,),
    "switch_rx_ratio": (2,),
    "tdpf": (False,),
    "trafo3w_losses": ("hv",),
}


def read_pandapower(path: Path) -> Entry:
    """Return what is in service and supplied. Call this inside `files.reading`."""
    net = read_net(path)
    _refuse_the_rest(net)
    grid = Grid(net)
    devices = Devices(net, grid)
    for branch in grid.branches:
        if branch.start == branch.end:  # closed switches join its ends
            devices.add_shunt(branch.name, branch.start, branch.drawn_if_shorted())
    supplied = _supplied(grid, devices, path)
    generators = [each for each in devices.generators if each["bus"] in supplied]
    demands = [each for each in devices.demands if each["bus"] in supplied]
    _close_limits(generators, demands, priced=devices.priced)
    if not devices.priced:
        give_default_costs(generators, sum(max(each["rate"], 0.0) for each in demands), path)
    if net.running("controller"):
        _warn(path, "its controllers are not run; taps and set points stay as they were saved")
    buses: dict[str, Entry] = {name: {"name": name} for name in grid.buses if name in supplied}
    # As in a MATPOWER file, a capacitor or reactor without losses is part of its bus.
    lossless = [each for each in demands if "constant_impedance" in each and not each["rate"]]
    for shunt in lossless:
        bus = buses[shunt["bus"]]
        bus["shunt_mvar"] = bus.get("shunt_mvar", 0.0) - shunt["reactive_mvar"]
    return {
        "buses": list(buses.values()),
        "lines": [b.entry() for b in grid.branches if b.start in supplied and b.start != b.end],
        "generators": generators,
        "demands": [d for d in demands if d["rate"] or "constant_impedance" not in d],
    }


def _refuse_the_rest(net: Net) -> None:
    for table in net.tables:
        if table not in (*_READ, *_NOT_IN_POWER_FLOW):
            # Tables of data, such as measurements and characteristics, have no `in_service`.
            for row in (row for row in net.running(table) if "in_service" in row.values):
                refuse(row.place, "take it out of service, or replace it by loads and generators")
    for option, followed in _OPTIONS.items():
        if (value := net.options.raw(option)) is not None and value not in followed:
            refuse(f"user_pf_options: {option} = {value}")


def _supplied(grid: Grid, devices: Devices, path: Path) -> set[str]:
    """The buses that branches join to a slack."""
    island = islands(grid.buses, [(branch.start, branch.end) for branch in grid.branches])
    slack_buses = {each["bus"] for each in devices.generators if each.get("slack")}
    if not slack_buses:
        raise InputError("has no ext_grid in service, and no gen with slack = True")
    slacks = Counter(island[bus] for bus in slack_buses)
    if shared := sorted(bus for bus in slack_buses if slacks[island[bus]] > 1):
        _warn(
            path,
            f"the slacks at buses {some(shared)} share a grid; power flow holds the angles "
            "between them, but dispatch, unlike rundcopp, does not",
        )
    everything = (*devices.demands, *devices.generators)
    if cut_off := [each["name"] for each in everything if island[each["bus"]] not in slacks]:
        _warn(path, f"left out, as no slack supplies them: {some(cut_off)}")
    return {bus for bus in grid.buses if island[bus] in slacks}


def _close_limits(generators: list[Entry], demands: list[Entry], *, priced: bool) -> None:
    """Replace infinite limits by finite ones that do not bind, since meters take them for scale."""
    ranges = [(abs(each["min_mw"]), abs(each["capacity_mw"])) for each in generators]
    sizes = [abs(each["rate"]) for each in demands]
    sizes += [abs(each["setpoint_mw"]) for each in generators]
    sizes += [max(filter(math.isfinite, limits), default=0.0) for limits in ranges]
    buyers = {each["name"] for each in generators if math.isinf(each["min_mw"])}
    sellers = {each["name"] for each in generators if math.isinf(each["capacity_mw"])}
    can_trade = priced and buyers and sellers and len(buyers | sellers) > 1
    reach = UNLIMITED if can_trade else 2 * sum(sizes)
    for each in generators:
        each["min_mw"] = max(each["min_mw"], -reach)
        each["capacity_mw"] = min(each["capacity_mw"], reach)


def _warn(path: Path, text: str) -> None:
    warnings.warn(f"{path}: {text}", HubsecWarning, stacklevel=2)
