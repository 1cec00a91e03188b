"""Pipes for gas, heat or any other carrier but electricity."""

from collections.abc import Iterator
from typing import Annotated, Self

from pydantic import Field, model_validator

from hubsec.system import parts
from hubsec.system.definition import Count, Definition, Flag, Loss, Name, Positive
from hubsec.system.parts import Part
from hubsec.system.series import Sampler


class Pipeline(Definition):
    """A pipe for gas, heat, water or a carrier of your own. Flows are in the unit of its buses.

    Parameters
    ----------
    name : str
        Its name, which is also its meter's.
    from_bus, to_bus : str
        Its ends. A positive flow runs from the first to the second.
    capacity : float
        The most that it takes in.
    loss : float, optional
        The share that it loses of what is sent; for a compressor, what that burns.
    one_way : bool, optional
        It carries no flow backwards.
    weymouth : float, optional
        C in `flow |flow| = C^2 (p_from^2 - p_to^2)`, for pressures in bar.
    segments : int, optional
        The number of straight pieces that stand for that curve over the pipe's capacity.
    compressor_ratio : float, optional
        A compressor can raise the inlet pressure up to so many times. It makes the pipe one-way.
    regulator : bool, optional
        A regulator can lower the outlet pressure. It makes the pipe one-way.

    Examples
    --------
    >>> main = hubsec.Pipeline(name="main", from_bus="terminal", to_bus="town", capacity=60)
    """

    name: Name
    from_bus: Name
    to_bus: Name
    capacity: Positive
    loss: Loss = 0.0
    one_way: Flag = False
    weymouth: Positive | None = None
    segments: Annotated[Count, Field(ge=2, le=200)] = 8
    compressor_ratio: Annotated[Positive, Field(ge=1, le=100)] = 1.0
    regulator: Flag = False

    @model_validator(mode="after")
    def _check(self) -> Self:
        if self.from_bus == self.to_bus:
            raise ValueError(f'both ends are at bus "{self.to_bus}"')
        given = sorted({"segments", "compressor_ratio", "regulator"} & self.model_fields_set)
        if given and self.weymouth is None:
            raise ValueError(f"{given[0]} needs weymouth, the pipe's constant")
        if self.segments % 2:
            raise ValueError(f"segments is {self.segments}, but must be even")
        return self

    def parts(self, sample: Sampler) -> Iterator[Part]:
        friction = None
        if self.weymouth is not None:
            friction = parts.Friction(
                self.weymouth, self.segments, self.compressor_ratio, self.regulator
            )
        yield parts.Branch(
            self.name,
            self.from_bus,
            self.to_bus,
            reactance=0.0,
            rating=self.capacity,
            loss=self.loss,
            electric=False,
            one_way=self.one_way or self.regulator or self.compressor_ratio > 1,
            friction=friction,
        )
