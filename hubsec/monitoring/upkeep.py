"""Keeps a model in step with its plant: accepting one change, or learning from newer readings."""

import copy
import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from hubsec.catalogue import DetectorLike
from hubsec.detectors.alarms import runs_of
from hubsec.detectors.changes import Change, undone
from hubsec.detectors.detector import Detector, conventions_of
from hubsec.detectors.findings import OUT_OF_RANGE, STEPPED
from hubsec.detectors.grid import GridModel
from hubsec.detectors.incidents import log
from hubsec.detectors.learned.first_release import FirstReleaseModel
from hubsec.detectors.learned.model import LearnedModel
from hubsec.detectors.learned.steps import CONFIRMED
from hubsec.detectors.state import identity, read_state
from hubsec.errors import HubsecWarning, InputError, located, some
from hubsec.formats.files import PathLike, reading
from hubsec.formats.tables.options import TableOptions
from hubsec.formats.tables.reader import TableFile
from hubsec.formats.tables.sources import Paths, place_of
from hubsec.formats.tables.table import MeterTable
from hubsec.monitoring.detect import detect
from hubsec.monitoring.train import attack_free, with_notes
from hubsec.support import DAY_S
from hubsec.system.stream import Readings, Stream, as_stream, microseconds

_LEAST_FACTOR = 0.05
_REMEMBERED_DAYS = 730
_CHANGED_ROWS = 200  # for which a step must have stood, to count as a change for good
_LEAD_ROWS = 1000
_ANCESTORS = 100


def _own_copy(model: DetectorLike) -> Detector:
    if not isinstance(model, Detector):
        return Detector.load(model)
    detector = copy.copy(model)
    detector.reset()
    return detector


def _place(data: Paths | Readings | None) -> str:
    return "" if data is None or isinstance(data, Stream | pd.DataFrame) else place_of(data)


def accept_change(
    model: DetectorLike,
    data: Paths | Readings | None = None,
    *,
    state: PathLike | None = None,
    incidents: Sequence[int] = (),
    options: TableOptions | None = None,
) -> Detector:
    """Take a standing bias as a real change in the plant, such as a larger PV array.

    From the incident's start on, the model expects its first suspect to read that much more.
    Nothing else is learned, so other incidents stay, and so do the threshold and any state file.

    Parameters
    ----------
    model : Detector, str or Path
        A fitted detector, which is left as it is, or its model file.
    data : str, Path, a list of them, or DataFrame, optional
        The readings in which the incident was found.
    state : str or Path, optional
        Or else the state file of `detect` or `watch`.
    incidents : sequence of int
        Their ids. It may be left out if only one incident is open.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.

    Returns
    -------
    Detector
        With the change. Its `notes` say what was accepted.

    Examples
    --------
    >>> readings = hubsec.simulate("single-hub", hours=1).stream.to_frame()
    >>> detector = hubsec.train(data=readings[:2400], false_alarms="6/hour")
    >>> later = readings[2400:].copy()
    >>> later.iloc[600:, 0] *= 1.5
    >>> accepted = hubsec.accept_change(detector, later)
    >>> [round(each.detect(later).alarm[600:].mean()) for each in (detector, accepted)]
    [1, 0]
    """
    if (data is None) == (state is None):
        raise InputError("give either the file that shows the incident, or --state")
    detector = _own_copy(model)
    if state is not None:
        run = detector.start()
        with read_state(state, detector, run.memory):
            standing = log.standing(run.memory["incidents"])
        found = log.tabulate(standing, detector.model.channels, None, lambda *_: "")
    elif isinstance(data, Stream | pd.DataFrame):
        found = detector.detect(data).incidents()
    else:
        found = detect(detector, data or "", options=options).incidents
    detector.notes = ()
    with located(state or _place(data)):
        for incident in _chosen(found, incidents).to_dict("records"):
            change, note = _change(detector, incident)
            detector.changes, detector.notes = (*detector.changes, change), (*detector.notes, note)
    return detector


def _chosen(found: pd.DataFrame, numbers: Sequence[int]) -> pd.DataFrame:
    standing = found[found["open"]]
    listed = some(f"{r.id} ({r.kind}, {r.suspects})" for r in standing.itertuples())
    if standing.empty:
        raise InputError("no incident is open at its end, so there is nothing to accept")
    if not numbers and len(standing) > 1:
        raise InputError(f"several incidents are open; choose with --incident from {listed}")
    if unknown := set(numbers) - set(standing["id"]):
        raise InputError(f"incident {min(unknown)} is not open at its end; open are {listed}")
    return standing[standing["id"].isin(numbers)] if numbers else standing


def _change(detector: Detector, incident: dict[Any, Any]) -> tuple[Change, str]:
    """The factor or offset that accepts an incident, and a sentence on it."""
    model, number, kind = detector.model, incident["id"], incident["kind"]
    name = log.split_suspects(incident["suspects"], model.channels)[0]
    channel, size, share = model.channels.index(name), incident["size"], incident["share"]
    learned = getattr(model, "learned", model)
    if isinstance(model, GridModel) and model.rest and name in model.rest.channels:
        learned = getattr(model.rest, "learned", model.rest)
    by_rate = (
        hasattr(learned, "scaling") and learned.scaling.differenced[learned.channels.index(name)]
    )
    if kind not in ("bias", "out of range") or by_rate or not np.isfinite(size):
        raise InputError(
            f'incident {number} ({kind}, on "{name}") is no steady step in a level; if the '
            "readings are right, teach them to the model with hubsec update"
        )
    if share < _LEAST_FACTOR - 1:
        raise InputError(f'in incident {number}, "{name}" reads next to nothing; check the meter')
    since_us = int(microseconds(pd.DatetimeIndex([incident["start"]]))[0])
    if any(each[:2] == (channel, since_us) for each in detector.changes):
        raise InputError(f"incident {number} has been accepted already")
    factor, offset = (1.0, size) if np.isnan(share) else (1 + share, 0.0)
    amount = f"{size:+.4g}" if np.isnan(share) else f"{share:+.1%}"
    note = f'incident {number}: "{name}" reads {amount} from {incident["start"]} on'
    return Change(channel, since_us, factor, offset), note


def update_model(
    model: DetectorLike,
    data: Paths | Readings,
    *,
    seed: int = 0,
    options: TableOptions | None = None,
) -> Detector:
    """Fit a model again, on the history that it holds and on newer attack-free readings.

    The rule, its settings and the budget stay. History more than two years older than the newest
    row is dropped, and so are the earlier readings of a channel that has changed for good.

    Parameters
    ----------
    model : Detector, str or Path
        A detector that was trained on a file alone, which is left as it is, or its model file.
    data : str, Path, a list of them, or DataFrame
        The newer readings. Rows that are labelled as attacks are left out.
    seed : int
        Fixes everything that is random.
    options : TableOptions, optional
        How to read `data`, where the file leaves that open.

    Returns
    -------
    Detector
        Fitted and calibrated anew. It takes over a state file of the earlier model.

    Examples
    --------
    >>> readings = hubsec.simulate("single-hub", hours=3).stream.to_frame()
    >>> detector = hubsec.train(data=readings[:7200], false_alarms="2/hour")
    >>> round(hubsec.update_model(detector, readings[7200:]).calibration.days * 24)
    3
    """
    detector = _own_copy(model)
    if not isinstance(detector.model, LearnedModel | FirstReleaseModel):
        raise InputError(
            "only a model that was learned from a file alone can be updated; train this one again "
            "with its case"
        )
    if isinstance(data, Stream | pd.DataFrame):
        table = MeterTable(as_stream(data))
    else:
        with reading(place_of(data)):
            usual = conventions_of(detector)
            source = TableFile(data, options or TableOptions(), usual, after_us=_last_us(detector))
            table = source.read()
        # The clock stays that of the history, which the new rows have been put on.
        detector._conventions = replace(table._conventions, clock=usual.clock)
    with located(_place(data)):
        history, notes = _joined(detector, attack_free(table).advancing())
        ancestors = (*detector.ancestors, identity(detector))[-_ANCESTORS:]
        detector.budget = detector.false_alarms_per_day
        detector.fit(history, seed=seed)
    detector.ancestors, detector.notes = ancestors, (*table.notes, *notes)
    detector.date_order = table.date_order or detector.date_order
    return with_notes(detector)


def _last_us(detector: Detector) -> int:
    """The end of the model's history, after which rows with no time of their own follow."""
    checks = getattr(detector.model, "checks", None)
    return int(microseconds(checks.history.time)[-1]) if checks else -1


def _joined(detector: Detector, given: Stream) -> tuple[Stream, list[str]]:
    """The model's history and the new rows as one stream, and notes on what was done to them."""
    model = detector.model
    new, spare = given.select(model.channels), len(given.channels) - len(model.channels)
    notes = [f"{spare} channels are not in the model, and are not learned"] if spare > 0 else []
    if len(new) > 20 and abs(np.log(new.step_s / model.step_s)) > 0.1:
        raise InputError(
            f"its rows are {new.step_s:g} s apart, but the model learned from rows "
            f"{model.step_s:g} s apart"
        )
    if not isinstance(model, LearnedModel) or model.checks is None:
        text = "this model file holds no history, so the update learns from the new rows alone"
        warnings.warn(text, HubsecWarning, stacklevel=3)
        return new, notes
    old = model.checks.history
    if not len(new):
        raise InputError("has no attack-free rows")
    if (old.time.tz is None) != (new.time.tz is None):
        raise InputError("only one of it and the model's history has a time zone; see --tz")
    frames = old.to_frame(), new.to_frame()
    if new.time.tz:
        frames[0].index = frames[0].index.tz_convert(new.time.tz)
    frame = pd.concat(frames)
    frame = frame[~frame.index.duplicated(keep="last")].sort_index()
    frame = frame[frame.index > frame.index[-1] - pd.Timedelta(seconds=_REMEMBERED_DAYS * DAY_S)]
    stream = Stream.from_frame(frame)
    values, times = stream.values.copy(), microseconds(stream.time)
    for change in detector.changes:  # as if the plant had always been so
        before = times < change.since_us, change.channel
        moved = values[before] * change.factor + change.offset
        values[before] = moved.round(int(model.scaling.decimals[change.channel]))
    for channel, since in _changed(detector, model, new).items():
        values[stream.time < since, channel] = np.nan
        name = model.channels[channel]
        notes.append(f'"{name}" has changed for good, so its readings before {since} are left out')
    return Stream(stream.time, stream.channels, values), notes


def _changed(detector: Detector, model: LearnedModel, new: Stream) -> dict[int, pd.Timestamp]:
    """The channels that end the new rows in a long step, each with the time of that step."""
    # The history's last rows come first, so that a step between the two files is seen as one.
    past = model.checks.history if model.checks else new[:0]
    past = past.where(microseconds(past.time) < microseconds(new.time[:1]))[-_LEAD_ROWS:]
    memory, found = model.start(), {}
    if len(past):
        model.examine(undone(past, detector.changes), memory)
    faults = model.examine(undone(new, detector.changes), memory).faults
    assert faults is not None
    for channel, broken in enumerate(np.isin(faults, (STEPPED, OUT_OF_RANGE)).T):
        if broken[-_CHANGED_ROWS:].sum() >= 0.9 * _CHANGED_ROWS:
            first, _ = max(runs_of(broken), key=lambda run: run[1] - run[0])
            found[channel] = new.time[max(first - CONFIRMED + 1, 0)]
    return found
