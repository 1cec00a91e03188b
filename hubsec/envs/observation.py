"""What an agent in the detection environments sees."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Annotated, Any, Literal, TypeAlias, get_args

import numpy as np
from gymnasium import spaces
from pydantic import AfterValidator, Field

from hubsec.detectors.evidence import FEATURE_RANGE, FEATURES, Evidence
from hubsec.detectors.leaders import INPUTS, LIMIT, Leaders
from hubsec.detectors.residuals import Observer, ResidualModel, inputs_of
from hubsec.detectors.training import PIECE
from hubsec.errors import InputError, choose, located, suggest
from hubsec.support import Floats, Ints, Memory
from hubsec.system.definition import Definition, Number
from hubsec.system.stream import Readings, as_stream, microseconds

Observation: TypeAlias = Literal["quantised", "continuous", "meters"]

SCALE = 4.0  # standard deviations to one unit of an observation
TAG = "hubsec_quantiser"  # the attribute by which a space of states names its quantiser


def _feature(name: str) -> str:
    if name not in FEATURES:
        raise ValueError(f"must name a feature; {suggest(name, FEATURES)}")
    return name


def _rising(levels: tuple[float, ...]) -> tuple[float, ...]:
    if not 1 <= len(levels) <= 7 or list(levels) != sorted(set(levels)):
        raise ValueError("must hold one to seven rising numbers")
    return levels


class Quantiser(Definition):
    """Cuts one feature at `levels`, and numbers the last `window` results as one state.

    The default feature is the paper's: each sample's squared residual, here in standard
    deviations. Three levels and a window of four give the 256 states of Kurt et al. Wherever a
    quantiser is taken, a dict with these keys will do.

    Parameters
    ----------
    feature : str
        "shift-W", "second-W" or "energy-W", for a window W of 1, 2, 4, 8, 16, 32 or 64 samples.
    levels : tuple of float
        One to seven rising numbers, in standard deviations. A sample's digit is the number of
        levels below its feature.
    window : int
        How many samples' digits make a state, from 1 to 6. The newest digit is the lowest.

    Examples
    --------
    >>> hubsec.Quantiser(feature="shift-4", levels=(3.0, 5.0), window=2).states
    9
    """

    feature: Annotated[str, AfterValidator(_feature)] = "energy-1"
    levels: Annotated[tuple[Number, ...], AfterValidator(_rising)] = (2.0, 3.3, 4.6)
    window: Annotated[int, Field(strict=True, ge=1, le=6)] = 4

    @property
    def states(self) -> int:
        """The number of different states."""
        return int((len(self.levels) + 1) ** self.window)

    def encode(self, features: Floats, before: int = 0) -> Ints:
        """Return the state at each sample.

        Parameters
        ----------
        features : ndarray
            Samples by the 21 features of `Evidence.features`, with any axes before them.
        before : int, optional
            The state before the first sample.
        """
        base = len(self.levels) + 1
        digits = np.searchsorted(self.levels, features[..., FEATURES.index(self.feature)])
        states, count = digits.astype(np.int64), digits.shape[-1]
        for back in range(1, min(self.window, count + 1)):
            states[..., back:] += digits[..., : count - back] * base**back
            states[..., back - 1] += before * base**back % self.states
        return states


QuantiserLike: TypeAlias = Quantiser | Mapping[str, Any] | None


def as_quantiser(given: QuantiserLike) -> Quantiser:
    if isinstance(given, Quantiser):
        return given
    if given is not None and not isinstance(given, Mapping):
        raise InputError(f"quantiser must be a hubsec.Quantiser or a dict, not {given!r}")
    with located("quantiser"):
        return Quantiser.parse(given or {})


@dataclass(frozen=True)
class View:
    """One kind of observation: its space, and how it follows from the evidence."""

    observation: str
    quantiser: Quantiser

    @classmethod
    def of(cls, observation: str, quantiser: QuantiserLike = None) -> "View":
        choose("observation", observation, get_args(Observation))
        return cls(observation, as_quantiser(quantiser))

    def space(self) -> spaces.Space[Any]:
        if self.observation == "meters":
            return spaces.Box(-LIMIT / SCALE, LIMIT / SCALE, (len(INPUTS),), np.float32)
        if self.observation == "continuous":
            low, high = (end / SCALE for end in FEATURE_RANGE)
            return spaces.Box(low, high, (len(FEATURES),), np.float32)
        space = spaces.Discrete(self.quantiser.states)
        # An agent keeps its space, also in its own files, and so can later say what it has seen.
        setattr(space, TAG, self.quantiser.model_dump())
        return space

    def encode(self, inputs: Floats, before: int = 0) -> Any:
        """Observations from the features, or from the leaders' inputs, in standard deviations."""
        if self.observation == "quantised":
            return self.quantiser.encode(inputs, before)
        return (inputs / SCALE).astype(np.float32)

    def start(self, leaders: Leaders | None) -> Memory:
        """The memory of a run that has seen nothing. "meters" alone has `leaders`."""
        return leaders.start() if leaders else {"state": np.zeros(1, dtype=np.int64)}

    def follow(self, evidence: Evidence, leaders: Leaders | None, memory: Memory) -> Any:
        """Continue a run over further rows."""
        if leaders:
            return self.encode(leaders.inputs(evidence, memory))
        seen = self.encode(evidence.features, int(memory["state"][0]))
        if self.observation == "quantised" and len(seen):
            memory["state"][0] = seen[-1]
        return seen


def observe(
    source: Evidence | Readings,
    observation: Observation = "continuous",
    *,
    model: ResidualModel | None = None,
    quantiser: QuantiserLike = None,
    memory: Memory | None = None,
) -> Any:
    """Return what an agent in a detection environment would see of these rows.

    Parameters
    ----------
    source : Evidence, Stream or DataFrame
        The evidence that a detector's `judge` is given, or readings at rising times.
    observation : {"continuous", "quantised", "meters"}
        The first two are those of `Detection-v0`, and "meters" is that of `Detection-v1`.
    model : residual model, optional
        A fitted detector's `model`, or a training's. Readings need it, and so does "meters".
    quantiser : Quantiser or dict, optional
        For "quantised"; the paper's by default.
    memory : dict, optional
        For rows that come in pieces: a dict that starts empty, and is passed with each
        piece. The `memory` of `judge` will do. Without it, the rows begin a new run.

    Returns
    -------
    numpy.ndarray
        For "quantised", one state for each row. Otherwise rows by 21 ("continuous") or 89
        ("meters") float32 numbers, in units of four standard deviations.

    Examples
    --------
    >>> model = hubsec.load_environment("single-hub").training().model
    >>> readings = hubsec.simulate("single-hub", hours=0.1).stream
    >>> hubsec.observe(readings, "meters", model=model).shape
    (360, 89)
    """
    view, is_evidence = View.of(observation, quantiser), isinstance(source, Evidence)
    if (observation == "meters" or not is_evidence) and not isinstance(model, ResidualModel):
        raise InputError(
            'readings, and the observation "meters", need model=, a fitted detector\'s `model`'
        )
    leaders = Leaders.of(model) if model and observation == "meters" else None
    memory = {} if memory is None else memory
    if (key := f"observe {observation}") not in memory:
        memory[key] = view.start(leaders)
    if isinstance(source, Evidence):
        return view.follow(source, leaders, memory[key])
    assert model is not None
    stream, observer = as_stream(source).select(inputs_of(model)), Observer(model)
    if not len(stream) or (np.diff(microseconds(stream.time)) <= 0).any():
        raise InputError("the readings must have one or more rows, at rising times")
    observer.memory = memory.setdefault(f"{key} residuals", observer.memory)
    pieces = (observer.observe(stream[k : k + PIECE]) for k in range(0, len(stream), PIECE))
    return np.concatenate([view.follow(piece, leaders, memory[key]) for piece in pieces])
