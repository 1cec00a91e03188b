"""False data injection from the attacker's side."""

import copy
import warnings
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium import spaces

from hubsec.defence.belief import READING_S
from hubsec.defence.hourly import Damage
from hubsec.detectors.changes import undone
from hubsec.detectors.detector import Detector
from hubsec.detectors.residuals import Observer
from hubsec.detectors.rules.statistical import Glr
from hubsec.detectors.run import checked_scores, with_faults
from hubsec.detectors.training import WARM_UP
from hubsec.envs.arguments import checked_action, refuse_rendering, whole_number
from hubsec.envs.days import DAYS, Days
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import HubsecWarning, InputError
from hubsec.support import Floats, Ints, copied, matching
from hubsec.system.stream import Stream

MOVES = 8
MOVE_S = 15.0


class Approach:
    """The last two minutes before one re-plan: honest readings, and a detector that watches them.

    `stream` begins `WARM_UP` samples earlier. `full_bias` is what an action of 1 adds to each of
    the `held` meters, in the meter's own unit.
    """

    def __init__(
        self, day: int, step: int, stream: Stream, held: Ints, full_bias: Floats, detector: Detector
    ) -> None:
        self.day, self.step, self.held, self.full_bias = day, step, held, full_bias
        self.moves: Floats = np.zeros((0, len(held)))
        self._detector, self._observer = detector, Observer(detector.model)
        self._memory = detector.begin(self._observer.norms.width)
        self._honest, self._per_move = stream[WARM_UP:], (len(stream) - WARM_UP) // MOVES
        self._scores(stream[:WARM_UP])

    def _scores(self, stream: Stream) -> Floats:
        """The scores of a `Run`, without its work on suspects and incidents."""
        detector, observer = self._detector, self._observer
        stream = undone(stream.select(detector.model.channels), detector.changes)
        evidence = observer.observe(stream, detector._detail(observer.norms.width))
        return with_faults(checked_scores(detector, evidence, self._memory), evidence, detector)

    def fork(self) -> "Approach":
        """A copy that goes on by itself, with the same noise."""
        twin = copy.copy(self)
        twin._observer, twin._memory = self._observer.fork(), copied(self._memory)
        return twin

    def biases(self, moves: Floats) -> Floats:
        """Samples by held meters: what these moves add to the readings."""
        return np.repeat(moves * self.full_bias, self._per_move, axis=0)

    def inject(self, moves: Floats) -> float:
        """Make one or more moves. Return how far the highest score is above the threshold."""
        first, biases = len(self.moves) * self._per_move, self.biases(moves)
        honest = self._honest[first : first + len(biases)]
        values = honest.values.copy()
        values[:, self.held] += biases
        self.moves = np.vstack([self.moves, moves])
        scores = self._scores(Stream(honest.time, honest.channels, values))
        return float(scores.max() - self._detector.threshold)


class AttackerEnv(gymnasium.Env[Any, Any]):
    """`hubsec/Attacker-v0`: bias a few meters in the two minutes before a re-plan, unseen.

    Every 15 s the action sets each held meter's bias, as a share of `amplitude` noise deviations.
    An alarm ends the episode with nothing. Otherwise the last reward is the extra realised cost
    of the step that is then planned on the false readings. The observation is the share of the
    time gone, the time of day on a circle, and the last action.

    `reset` takes the options `step` and `day`, and draws those that it is not given.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        A DC plant, ideal or imperfect.
    detector : Detector, optional
        Fitted to that plant. By default `glr` is fitted.
    meters : sequence of str, optional
        By default the hubs' demand meters. Protected ones are never held.
    amplitude : float
        The largest bias, in noise deviations.
    days : int
        The number of different days, if the plant's days differ.
    render_mode : None
        Nothing is drawn.

    Examples
    --------
    >>> import gymnasium
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=4)
    >>> env = gymnasium.make("hubsec/Attacker-v0", environment=hub, amplitude=30.0)
    >>> observation, info = env.reset(seed=0, options={"step": 8})
    >>> env.step([1.0, 1.0, 1.0])[-1]
    {'caught': True}
    """

    def __init__(
        self,
        environment: EnvironmentLike = "smart-island",
        detector: Detector | None = None,
        meters: Sequence[str] = (),
        amplitude: float = 3.0,
        *,
        days: int = DAYS,
        render_mode: str | None = None,
    ) -> None:
        refuse_rendering(render_mode)
        environment = load_environment(environment)
        self.days = Days(environment, days)
        self._damages = {0: Damage(self.days.coarse(0))}  # refuses a case that cannot be settled
        if not 0 < amplitude < np.inf:
            raise InputError(f"amplitude is {amplitude}, but must be above 0")
        plant = environment.plant
        names, demands = plant.meters.names, np.array(plant.meters.kinds) == "demand"
        hubs = demands & np.array([name.endswith("_demand") for name in names])
        usual = hubs if hubs.any() else demands
        wanted = matching(meters, names) if meters else usual
        self._held = np.flatnonzero(wanted & ~plant.meters.protected)
        if not len(self._held):
            raise InputError("the attacker holds no meter: all those named are protected")
        self.meters, self.amplitude = tuple(names[k] for k in self._held), amplitude
        self.detector, self.clock = detector or Glr().fit(environment), plant.clock
        fitted_on = getattr(self.detector.model, "plant_seed", None)
        if environment.differences and fitted_on not in (None, environment.differences.seed or 0):
            warnings.warn(
                f"{self.detector.label} was trained on the plant of seed {fitted_on}, but this is "
                f"another; pass environment.drawn({fitted_on})",
                HubsecWarning,
                stacklevel=2,
            )
        self.action_space = spaces.Box(-1.0, 1.0, (len(self._held),), np.float32)
        self.observation_space = spaces.Box(-1.0, 1.0, (3 + len(self._held),), np.float32)
        self._running = False

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[Any, dict[str, Any]]:
        super().reset(seed=seed)
        plant, clock, options = self.days.environment.plant, self.clock, options or {}
        drawn = int(self.np_random.integers(clock.steps))
        step = whole_number("step", options.get("step", drawn)) % clock.steps
        rng = np.random.default_rng(self.np_random.integers(2**63))
        day = self.days.choose(options.get("day"), self.np_random)
        count = WARM_UP + MOVES * max(clock.samples(MOVE_S), 1)
        first = self.days.first_sample(day) + step * clock.per_step - count
        first = first if plant.unseen else first % clock.period
        stream = plant.stream(first, plant.readings(first, count, rng))
        # Each meter's noise is that at its first reading under attack; there may be gaps.
        later = stream.values[WARM_UP:]
        reading = later[np.isfinite(later).argmax(axis=0), np.arange(later.shape[1])]
        full_bias = self.amplitude * plant.meters.deviation(reading)[self._held]
        self.approach = Approach(day, step, stream, self._held, full_bias, self.detector)
        self._running = True
        return self._observation(np.zeros(len(self._held))), {}

    def _observation(self, action: Floats) -> Floats:
        gone = len(self.approach.moves) / MOVES
        turn = 2 * np.pi * self.approach.step / self.clock.steps
        return np.array([gone, np.sin(turn), np.cos(turn), *action], np.float32)

    def damage(self, approach: Approach, moves: Floats) -> float:
        """The extra cost of the step that is planned after these moves, if no alarm is raised."""
        if approach.day not in self._damages:
            self._damages[approach.day] = Damage(self.days.coarse(approach.day))
        window = max(self.clock.samples(READING_S), 1)
        offsets = np.zeros(len(self.days.environment.plant.meters))
        offsets[self._held] = approach.biases(moves)[-window:].mean(axis=0)
        return self._damages[approach.day](approach.step, offsets)

    def step(self, action: Any) -> tuple[Any, float, bool, bool, dict[str, Any]]:
        if not self._running:
            raise gymnasium.error.ResetNeeded("the episode is over; call reset")
        action, approach = checked_action(action, self.action_space), self.approach
        caught = approach.inject(action[None]) > 0
        over = caught or len(approach.moves) == MOVES
        reward = self.damage(approach, approach.moves) if over and not caught else 0.0
        self._running = not over
        return self._observation(action), reward, over, False, {"caught": caught} if over else {}

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_damages": {}}  # a copy compiles its own
