"""State estimation by power-grid-model, from a PYPOWER case and a table of hubsec's meters."""

import numpy as np
from power_grid_model import (
    CalculationMethod,
    MeasuredTerminalType,
    PowerGridModel,
    initialize_array,
)
from pypower_plant import line_names

VOLTS, WATTS = 1e5, 1e6  # every bus's rated voltage, and a megawatt


class Peer:
    """Every generator, demand, line and voltage must have its meter in `readings`."""

    def __init__(self, case, readings, deviations):
        self._next_id, self._parts = 0, {}
        bus, gen, branch = case["bus"], case["gen"], case["branch"]
        nodes = self._add("node", len(bus), u_rated=VOLTS)
        node_of = np.vectorize(dict(zip(bus[:, 0], nodes, strict=True)).get)
        ohms = VOLTS**2 / (case["baseMVA"] * WATTS)
        lines = self._add(
            "generic_branch",
            len(branch),
            from_node=node_of(branch[:, 0]),
            to_node=node_of(branch[:, 1]),
            from_status=1,
            to_status=1,
            r1=branch[:, 2] * ohms,
            x1=branch[:, 3] * ohms,
            g1=0.0,
            b1=branch[:, 4] / ohms,
            k=np.where(branch[:, 8], branch[:, 8], 1.0),
            theta=np.radians(branch[:, 9]),
        )
        shunts, loaded = bus[bus[:, 4:6].any(axis=1)], bus[bus[:, 2:4].any(axis=1), 0]
        g, b = shunts[:, 4:6].T * WATTS / VOLTS**2
        self._add("shunt", len(shunts), node=node_of(shunts[:, 0]), status=1, g1=g, b1=b)
        loads = self._add("sym_load", len(loaded), node=node_of(loaded), status=1, type=0)
        slack = gen[:, 0] == bus[bus[:, 1] == 3, 0]
        source = self._add("source", 1, node=node_of(gen[slack, 0]), status=1)
        others = self._add("sym_gen", len(gen) - 1, node=node_of(gen[~slack, 0]), status=1, type=0)
        generators = np.array([f"gen-{k + 1}" for k in range(len(gen))])
        kinds = MeasuredTerminalType
        groups = [
            (lines, kinds.branch_from, [f"line.{name}" for name in line_names(case)]),
            (loads, kinds.load, [f"{number:.0f}.demand" for number in loaded]),
            (source, kinds.source, generators[slack]),
            (others, kinds.generator, generators[~slack]),
        ]
        active = [name for _, _, names in groups for name in names]
        reactive = [f"{name}.reactive" for name in active]
        voltages = [f"{number:.0f}.voltage" for number in bus[:, 0]]
        power = self._add(
            "sym_power_sensor",
            len(active),
            measured_object=np.concatenate([ids for ids, _, _ in groups]),
            measured_terminal_type=[kind for ids, kind, _ in groups for _ in ids],
        )
        voltage = self._add("sym_voltage_sensor", len(bus), measured_object=nodes)

        def columns(ids, **tables):
            return {"id": np.tile(ids, (len(readings), 1))} | {
                key: np.ascontiguousarray(table) for key, table in tables.items()
            }

        self._rows = {
            "sym_power_sensor": columns(
                power,
                p_measured=readings[active] * WATTS,
                p_sigma=deviations[active] * WATTS,
                q_measured=readings[reactive] * WATTS,
                q_sigma=deviations[reactive] * WATTS,
            ),
            "sym_voltage_sensor": columns(
                voltage, u_measured=readings[voltages] * VOLTS, u_sigma=deviations[voltages] * VOLTS
            ),
        }
        self._model = PowerGridModel(self._parts)

    def _add(self, kind, count, **attributes):
        table = self._parts[kind] = initialize_array("input", kind, count)
        table["id"] = np.arange(self._next_id, self._next_id + count)
        self._next_id += count
        for key, values in attributes.items():
            table[key] = values
        return table["id"].copy()

    def estimate(self, method=CalculationMethod.newton_raphson):
        """Rows by buses of voltages, and of angles from the slack's, in one batch on one thread."""
        found = self._model.calculate_state_estimation(
            error_tolerance=1e-8,
            max_iterations=100,
            calculation_method=method,
            update_data=self._rows,
            threading=-1,
            output_component_types={"node": ["u_pu", "u_angle"]},
        )
        return found["node"]["u_pu"], found["node"]["u_angle"]
