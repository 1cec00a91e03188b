"""Turns a grid at one moment into a day of changing load."""

from itertools import cycle
from typing import Annotated, Any

from pydantic import Field

from hubsec.errors import InputError
from hubsec.system.case import Case
from hubsec.system.definition import NonNegative

Shape = Annotated[tuple[NonNegative, ...], Field(min_length=2)]
"""Factors on a demand, in equal steps over a day."""


def with_load_shapes(case: Case, shapes: tuple[Shape, ...]) -> Case:
    """Deal the shapes in turn to the buses and demands. Shunts keep their size."""
    if len({len(shape) for shape in shapes}) > 1:
        raise InputError("all must have the same length")
    step_h = 24 / len(shapes[0])
    profiles = {f"load shape {k}": {"values": s, "step_h": step_h} for k, s in enumerate(shapes, 1)}
    if profiles.keys() <= case.profiles.keys():  # it has been given shapes before
        time = case.time.replace(step_h=step_h)
        return case.replace(profiles=case.profiles | profiles, time=time)
    if case.time.steps > 1:
        raise InputError(f"they are for a case of one step, but {case.name} has {case.time.steps}")
    names = cycle(profiles)

    def shaped(load: Any, *keys: str) -> Any:
        sizes = {key: size for key in keys if isinstance(size := getattr(load, key), float)}
        if not sizes or getattr(load, "constant_impedance", False):
            return load
        name = next(names)
        return load.replace(**{k: {"profile": name, "scale": size} for k, size in sizes.items()})

    return case.replace(
        time=case.time.replace(hours=24.0, step_h=step_h),
        profiles=case.profiles | profiles,
        buses=tuple(shaped(bus, "demand_mw", "demand_mvar") for bus in case.buses),
        demands=tuple(shaped(demand, "rate", "reactive_mvar") for demand in case.demands),
    )
