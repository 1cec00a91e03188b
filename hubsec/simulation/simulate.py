"""Meter tables from a simulated plant."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from hubsec.attacks.attack import Attack
from hubsec.attacks.injection import Injection
from hubsec.attacks.mimic import Insight
from hubsec.attacks.scenarios import named_attack
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import InputError
from hubsec.formats.tables.table import MeterTable
from hubsec.simulation.ac import AcPhysics
from hubsec.simulation.active.plant import ActivePlant, ProbedRun
from hubsec.support import HOUR_S, Floats, generator
from hubsec.system.definition import keys_given

_MOST_VALUES = 150_000_000


def simulate(
    case: EnvironmentLike,
    attack: str | Attack | None = None,
    *,
    hours: float | None = None,
    start_h: float = 0.0,
    seed: int = 0,
    physics: str | None = None,
    trip: str | None = None,
    trip_s: float | None = None,
    kind: str | None = None,
    strength: str | float | None = None,
    meters: Sequence[str] | None = None,
    carrier: str | None = None,
    count: int | str | None = None,
    onset_s: float | None = None,
    duration_s: float | None = None,
    ramp_s: float | None = None,
    sign: int | None = None,
    size: float | tuple[float, float] | None = None,
    share: float | None = None,
    redraw: bool | None = None,
    plus: Sequence[Attack] | None = None,
    name: str | None = None,
    knowledge: str | None = None,
    model_error: float | None = None,
) -> MeterTable:
    """Return what a plant's meters report, with or without an attack.

    The plant follows the day-ahead schedule, which repeats. An active defence has all its probes
    on, and its commands follow the meters as columns that begin with "probe.".

    Parameters
    ----------
    case : str, Path, Case or Environment
        The plant. A case alone gets the default meters.
    attack : str or Attack, optional
        A kind such as "bias", a scenario such as "heat-water", or the attack itself. Its times
        count from the start of the case.
    hours : float, optional
        How long to simulate; by default the case's horizon.
    start_h : float, optional
        When to begin, in hours from the start of the case.
    seed : int, optional
        Draws the noise and an environment's differences. With the same seed, only the attack
        differs.
    physics : {"dc", "ac"}, optional
        In place of the environment's.
    trip : str, optional
        On an AC plant: a line that goes out of service. That is no attack, so it has no label.
    trip_s : float, optional
        When it does, in seconds; by default half way.
    kind, strength, meters, carrier, count, onset_s, duration_s, ramp_s : optional
        Change the attack that is named. `Attack` explains each.
    sign, size, share, redraw, plus, name, knowledge, model_error : optional
        Likewise.

    Returns
    -------
    MeterTable
        The readings, with labels that mark the attack.

    Examples
    --------
    >>> table = hubsec.simulate("single-hub", "bias", hours=0.1, onset_s=60, duration_s=30)
    >>> len(table.stream), int(table.labels.sum())
    (360, 30)
    """
    attack_settings = keys_given(Attack, locals())
    environment = load_environment(case, physics=physics).drawn(seed)
    plant, clock = environment.plant, environment.plant.clock
    if not 0 <= start_h < 1e6 or not (hours is None or 0 < hours < 1e6):
        raise InputError("hours must be above 0, start_h at least 0, and both below a million")
    first = clock.samples(start_h * HOUR_S)
    rows = clock.period if hours is None else max(clock.samples(hours * HOUR_S), 1)
    if rows * len(plant.channels) > _MOST_VALUES:
        most = _MOST_VALUES / len(plant.channels) * clock.sample_s / HOUR_S
        raise InputError(
            f"{environment.title} can be simulated for {most:.0f} hours at once; set hours"
        )
    if isinstance(attack, str):
        span_s = first * clock.sample_s, (first + rows) * clock.sample_s
        attack = named_attack(attack, plant.meters, span_s, **attack_settings)
    elif given := [key for key, value in attack_settings.items() if value != ()]:
        raise InputError(f"{given[0]} needs an attack by name")
    # The seed is tied to an imperfect plant, so its files get other noise by their start.
    noise = partial(generator, seed, "simulate", first if environment.differences else 0)
    values = plant.readings(first, rows, noise())
    labels: Floats = np.zeros(rows)
    notes = []
    if trip is not None:
        row = rows // 2 if trip_s is None else trip_s / clock.sample_s - first
        if not isinstance(ac := getattr(plant, "ac", None), AcPhysics):
            raise InputError('a trip needs an AC plant: set physics = "ac", or --physics ac')
        if not 0 <= row < rows:
            raise InputError(f"the trip at {trip_s:g} s is outside the run")
        row = int(row)
        with ac.without(trip):
            values[row:] = plant.readings(first, rows, noise())[row:]
        notes.append(f"tripped: {trip} at {(first + row) * clock.sample_s:g} s")
    elif trip_s is not None:
        raise InputError("trip_s needs a line to trip")
    if attack:
        environment.checked((attack,), allow_blocked=True)
        injection = Injection(
            attack,
            plant.meters,
            clock.sample_s,
            generator(seed, "simulated attack"),
            0,
            Insight.of(plant),
        )
        if isinstance(plant, ActivePlant):  # its commands follow what is reported
            run, pieces = ProbedRun(plant, first), plant.unprobed(first, rows, noise())
            values = np.vstack([run.feed(piece, injection.falsify) for piece in pieces])
        else:
            values = injection.falsify(values, first)
        labels = injection.active(first, rows).astype(float)
        names = [plant.meters.names[k] for k in np.flatnonzero(injection.falsified)]
        notes.insert(0, f"falsified: {'|'.join(names) or 'none'}")
    # As a real export is, rounded: to a hundredth of the least noise or finer.
    scale = 10.0 ** np.array([max(2 - math.floor(math.log10(f)), 0) for f in plant.meters.floor])
    readings = values[:, : len(scale)]
    readings *= scale
    np.rint(readings, out=readings)
    readings /= scale
    values += 0.0  # turns -0 into 0
    return MeterTable(plant.stream(first, values), labels, tuple(notes))
