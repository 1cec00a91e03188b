"""The salp swarm algorithm (Mirjalili et al. 2017; Eq. 47-51 of Alnowibet et al. 2021)."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from hubsec.errors import InputError
from hubsec.optimize.compiling import compiled
from hubsec.support import Floats, generator, track

_FINEST = 0.1  # a leader's step is between this share of the reach and all of it
_MEMORY = 0.8
_TRAIL = np.array([0.5, 1.0, 2.0, 4.0])


@dataclass(frozen=True, eq=False)
class SwarmResult:
    """What a salp swarm found.

    Attributes
    ----------
    position : ndarray
        The best position.
    value : float
        The objective there.
    history : ndarray
        The best value after each iteration.
    evaluations : int
        The number of positions tried.

    Examples
    --------
    >>> found = hubsec.salp_swarm(lambda x: abs(x[:, 0] - 2), [0], [5], iterations=50)
    >>> len(found.history), round(float(found.position[0]), 2)
    (50, 2.0)
    """

    position: Floats
    value: float
    history: Floats
    evaluations: int


@compiled()
def _move(
    swarm: Floats, food: Floats, lower: Floats, upper: Floats, reach: float, draws: Floats
) -> Floats:
    """The swarm's next positions. `food` is the best so far, and `reach` is c1."""
    moved, size = np.empty_like(swarm), len(food)
    for i in range(len(swarm)):
        if i < len(draws):  # a leader, Eq. 47
            share, certain = size ** -draws[i, size], int(draws[i, size + 1] * size)
            stride = reach * _FINEST ** draws[i, size + 2]
            if i % 6 == 5:  # a scout: one coordinate at full reach, to leave a local minimum
                share, stride = 1e-12, 2.0
            for j in range(size):
                # One draw says both whether the coordinate moves and, rescaled, how far.
                draw = draws[i, j] if j == certain else draws[i, j] / share
                step = stride * (draw - 0.5) * (upper[j] - lower[j]) if draw < 1 else 0.0
                moved[i, j] = min(max(food[j] + step, lower[j]), upper[j])
        else:  # a follower, Eq. 51
            for j in range(size):
                moved[i, j] = (swarm[i, j] + moved[i - 1, j]) / 2
    return moved


def _reach(done: int, iterations: int) -> float:
    """c1 of Eq. 48."""
    return float(2 * np.exp(-((4 * (done + 1) / iterations) ** 2)))


def _plain_swarm(
    evaluate: Callable[[Floats], Floats],
    swarm: Floats,
    values: Floats,
    bounds: tuple[Floats, Floats],
    iterations: int,
    rng: np.random.Generator,
) -> SwarmResult:
    """The algorithm as published."""
    (low, high), leaders, history = bounds, len(swarm) // 2, np.empty(iterations)
    food, record = swarm[values.argmin()].copy(), float(values.min())
    for done in track(range(iterations), "Swarming"):
        c2, c3 = rng.random((2, leaders, len(low)))
        steps = _reach(done, iterations) * ((high - low) * c2 + low)  # Eq. 47
        swarm[:leaders] = food + np.where(c3 < 0.5, steps, -steps)
        for follower in range(leaders, len(swarm)):  # Eq. 51
            swarm[follower] = (swarm[follower] + swarm[follower - 1]) / 2
        swarm = np.clip(swarm, low, high)
        values = evaluate(swarm)
        if values.min() < record:
            food, record = swarm[values.argmin()].copy(), float(values.min())
        history[done] = record
    return SwarmResult(food, record, history, len(swarm) * (iterations + 1))


def salp_swarm(
    objective: Callable[[Floats], ArrayLike],
    lower: ArrayLike,
    upper: ArrayLike,
    *,
    population: int = 30,
    iterations: int = 500,
    seed: int = 0,
    plain: bool = False,
) -> SwarmResult:
    """Minimise a function within bounds by the salp swarm algorithm (Mirjalili et al. 2017).

    The front half of the chain leads. Each leader steps from the best position found, by a reach
    that shrinks as `2 exp(-(4 t / T)^2)`, in a random share of the coordinates. Each follower moves
    halfway to the salp ahead, but the last few try the sum of the leaders' recent good steps. A
    salp keeps its place if the new one is worse.

    Parameters
    ----------
    objective : callable
        Takes an array with one position in each row, and returns one value for each.
    lower, upper : array_like
        The bounds of each coordinate.
    population : int, optional
        The number of salps.
    iterations : int, optional
        How often they all move: T.
    seed : int, optional
        Draws the start and the moves.
    plain : bool, optional
        The published algorithm: each leader moves all coordinates by the full reach, all followers
        move halfway, and every salp moves whether that is better or not.

    Returns
    -------
    SwarmResult

    Examples
    --------
    >>> hubsec.salp_swarm(lambda x: (x**2).sum(axis=1), [-5, -5], [5, 5]).value < 1e-9
    True
    """
    low, high = (np.array(bound, dtype=float, ndmin=1) for bound in (lower, upper))
    if (
        low.shape != high.shape
        or low.ndim > 1
        or not np.all(np.isfinite(high - low) & (low <= high))
    ):
        raise InputError("lower and upper must be finite, equally long, and lower <= upper")
    if population < 2 or iterations < 1:
        raise InputError("population must be at least 2, and iterations at least 1")

    def evaluate(positions: Floats) -> Floats:
        values = np.asarray(objective(positions), dtype=float)
        if values.shape != (population,):
            raise InputError(f"objective must return {population} values, one for each row")
        return np.where(np.isnan(values), np.inf, values)

    rng = generator(seed, "salp swarm")
    swarm = rng.uniform(low, high, (population, len(low)))
    values, history = evaluate(swarm), np.empty(iterations)
    if plain:
        return _plain_swarm(evaluate, swarm, values, (low, high), iterations, rng)
    trail, strides = np.zeros(len(low)), _TRAIL[: population // 6, None]
    for done in track(range(iterations), "Swarming"):
        reach = _reach(done, iterations)
        draws = rng.random((population // 2, len(low) + 3))
        food, record = swarm[values.argmin()], values.min()
        moved = _move(swarm, food, low, high, reach, draws)
        moved[population - len(strides) :] = np.clip(food + strides * trail, low, high)
        found = evaluate(moved)
        gains = moved[: len(draws)][found[: len(draws)] < record] - food
        trail = _MEMORY * trail + gains.sum(axis=0)
        better = found <= values
        swarm[better], values[better] = moved[better], found[better]
        history[done] = values.min()
    best = int(values.argmin())
    return SwarmResult(swarm[best], float(values[best]), history, population * (iterations + 1))
