"""The contract that every detector shares."""

import importlib
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import asdict, replace
from datetime import datetime
from typing import Any, ClassVar, Protocol, Self, TypeAlias, runtime_checkable

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from hubsec.detectors.alarms import Alarms, Verdict
from hubsec.detectors.calibration import ENOUGH_ALARMS, Calibration, describe, per_day
from hubsec.detectors.changes import Change
from hubsec.detectors.coverage import Coverage
from hubsec.detectors.evidence import FULL, Evidence
from hubsec.detectors.residuals import ResidualModel, inputs_of, norms_of, restore_model
from hubsec.detectors.run import Run, checked_scores, scores_of
from hubsec.detectors.topology import Topology
from hubsec.detectors.training import HistoryTraining, Training
from hubsec.detectors.windows import Detail
from hubsec.errors import HubsecWarning, InputError, located
from hubsec.formats.archive import read_archive, write_archive
from hubsec.formats.files import PathLike
from hubsec.formats.tables.conventions import PLAIN, Conventions
from hubsec.support import Floats, Memory
from hubsec.system.definition import Definition
from hubsec.system.stream import Readings, Stream, as_stream


@runtime_checkable
class Simulated(Protocol):
    """An environment, as far as a detector may know it."""

    def training(self, seed: int = 0) -> Training: ...


Source: TypeAlias = Readings | Training | Simulated

KNOWN: dict[str, type["Detector"]] = {}
"""Every detector class that has been imported, by name. Model files can name only these."""


def as_training(source: Source, seed: int) -> Training:
    if isinstance(source, Training):
        return source
    if isinstance(source, Stream | pd.DataFrame) or not isinstance(source, Simulated):
        return HistoryTraining(as_stream(source).without_labels(), seed)
    return source.training(seed)


class Detector:
    """A residual model plus a stopping rule, with a threshold set by a false-alarm budget.

    The residual model comes from `fit`. A subclass is the rule: it implements `judge`, and if it
    needs them `Settings`, `learn` and `begin`.

    Parameters
    ----------
    false_alarms : str or float, optional
        The budget, such as "1/week", or a number a day. By default that of the environment or the
        data.
    **settings
        The fields of the subclass's `Settings`.

    Attributes
    ----------
    name : str
        What recipes and model files call the class.
    label : str
        What tables call this detector.
    Settings : type
        The class that validates the settings.
    learns_from_attacks : bool
        Whether `learn` reads example attacks.
    learned : dict
        The rule's own numbers, text and arrays. They are saved with it.
    is_fitted : bool
        Whether it can score yet.
    model : ResidualModel
        The residual model, with its `channels`.
    calibration : Calibration
        The alarms of attack-free data at each threshold.
    false_alarms_per_day : float
        The budget.
    threshold : float
        A score above this raises an alarm.

    Examples
    --------
    >>> class Largest(hubsec.Detector):
    ...     def judge(self, evidence, memory):
    ...         return abs(evidence.residuals).max(axis=1)
    >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
    >>> attacked = hubsec.simulate(hub, "bursts", hours=0.05)
    >>> len(Largest().fit(hub).detect(attacked.stream).intervals())
    2
    """

    name: ClassVar[str]
    Settings: ClassVar[type[Definition]] = Definition
    learns_from_attacks: ClassVar[bool] = False

    def __init_subclass__(cls) -> None:
        cls.name = cls.__dict__.get("name", cls.__name__)
        KNOWN[cls.name] = cls

    def __init__(self, *, false_alarms: str | float | None = None, **settings: Any) -> None:
        with located(self.name):
            self.settings: Any = self.Settings.parse(settings)
        self.label = self.name
        self.learned: dict[str, Any] = {}
        self.notes: tuple[str, ...] = ()  # on how the training file was read
        self.coverage: Coverage | None = None  # after fitting to a history
        self.changes: tuple[Change, ...] = ()  # in the plant, as the user has accepted them
        self.ancestors: tuple[str, ...] = ()  # the fits that this one is an update of
        self.date_order: str | None = None  # of the training file; a live feed may need it
        self._conventions = PLAIN  # and how it was read otherwise
        self.budget = None if false_alarms is None else per_day(false_alarms)
        self._fitted: tuple[ResidualModel, Calibration, float] | None = None
        self._threshold = np.inf
        self._topology: Topology | None = None  # of a DC model's grid, to tell trips by
        self._online: Run | None = None
        self._clean_scores: Floats | None = None  # to calibrate on, if `learn` has made its own

    def learn(self, training: Training) -> None:
        """Fill `learned` with numbers, text and arrays. By default there is nothing to learn.

        Parameters
        ----------
        training : Training
            Attack-free evidence and example attacks. Draw all chance from its `seed`.
        """

    def begin(self, width: int) -> Memory:
        """Return the arrays that `judge` carries from row to row. By default there are none.

        Parameters
        ----------
        width : int
            The number of columns of the residuals.
        """
        return {}

    def judge(self, evidence: Evidence, memory: Memory) -> Floats:
        """Return a score for each row, from that row and earlier ones. Higher is more suspicious.

        Parameters
        ----------
        evidence : Evidence
            The next rows of a run.
        memory : dict
            What `begin` returned. Change it to carry state to the next call.
        """
        raise NotImplementedError

    def _weigh(self, evidence: Evidence, memory: Memory) -> tuple[Floats, Evidence]:
        """The scores, and the evidence with the rule's own suspects if it names any."""
        return self.judge(evidence, memory), evidence

    def adapt(self, training: Training) -> None:
        """For `calibrate`: renew those parts of `learned` that belong to one plant.

        Parameters
        ----------
        training : Training
            The other plant's data.
        """

    def _detail(self, width: int) -> Detail:
        """How much of the evidence `judge` reads."""
        return FULL

    def fit(self, source: Source, *, seed: int = 0) -> Self:
        """Learn the residual model and the rule, set the threshold, and return the detector.

        Parameters
        ----------
        source : Environment, Stream or DataFrame
            A plant, or its attack-free readings.
        seed : int, optional
            Fixes everything that is random.
        """
        fit_together([self], as_training(source, seed))
        return self

    def calibrate(self, source: Source, *, seed: int = 0) -> Self:
        """Move a trained detector to another plant, which may have other meters.

        What the rule has learned from attacks stays. The residual model and the threshold are
        made anew, from attack-free data alone.

        Parameters
        ----------
        source : Environment, Stream or DataFrame
            The other plant, or its attack-free readings. `hubsec.train` with `calibrate_only`
            also takes files, and a case with them.
        seed : int
            Fixes everything that is random.

        Examples
        --------
        >>> hub = hubsec.Environment(case="single-hub", calibration_days=1, false_alarms="4/day")
        >>> detector = hubsec.make_detector("cusum").fit(hub)
        >>> "line.1-2" in detector.calibrate(hub.replace(case="ieee14")).model.channels
        True
        """
        self._require_fit()
        fit_together([self], as_training(source, seed), keep_rules=True)
        return self

    def _require_fit(self) -> tuple[ResidualModel, Calibration, float]:
        if self._fitted is None:
            raise InputError(f"the {self.label} detector is not fitted yet; call fit first")
        return self._fitted

    @property
    def is_fitted(self) -> bool:
        return self._fitted is not None

    @property
    def model(self) -> ResidualModel:
        return self._require_fit()[0]

    @property
    def calibration(self) -> Calibration:
        return self._require_fit()[1]

    @property
    def false_alarms_per_day(self) -> float:
        return self._require_fit()[2]

    @property
    def threshold(self) -> float:
        """A score above this raises an alarm."""
        self._require_fit()
        return self._threshold

    def _adopt(self, model: ResidualModel, calibration: Calibration, rate: float) -> None:
        self._fitted, self._threshold = (model, calibration, rate), calibration.threshold(rate)

    def share_model(self, model: ResidualModel) -> None:
        """Swap in an equal residual model, so that several detectors compute residuals once.

        Parameters
        ----------
        model : ResidualModel
            Another detector's, fitted to the same data.
        """
        self._adopt(model, self.calibration, self.false_alarms_per_day)

    def set_false_alarms(self, budget: str | float) -> Self:
        """Move the threshold to another budget without retraining, and return the detector.

        Parameters
        ----------
        budget : str or float
            Such as "1/week", or a number a day.
        """
        self.budget = per_day(budget)
        if self.is_fitted:
            self._adopt(self.model, self.calibration, self.budget)
            _warn_if_short(self)
        return self

    def start(self) -> Run:
        """Begin a run, to feed with a stream piece by piece."""
        return Run(self)

    def detect(self, readings: Readings) -> Alarms:
        """Return the scores, alarms and suspects of a whole stream, from a fresh start.

        Parameters
        ----------
        readings : Stream or DataFrame
            Rows in time order, with a column for each channel of the model in its own unit.
        """
        return self.start().feed(as_stream(readings))

    def score(self, readings: Readings) -> Floats:
        """Return one score for each row, from a fresh start. Higher is more suspicious.

        These are the scores of `detect`, without the work of alarms, suspects and incidents.

        Parameters
        ----------
        readings : Stream or DataFrame
            Rows in time order, with a column for each channel of the model in its own unit.

        Examples
        --------
        >>> hub = hubsec.Environment(case="single-hub", calibration_days=4)
        >>> detector = hubsec.make_detector().fit(hub)
        >>> detector.score(hubsec.simulate(hub, hours=1).stream).shape
        (3600,)
        """
        return scores_of(self, as_stream(readings))

    def update(self, time: datetime | str, readings: Mapping[str, float] | ArrayLike) -> Verdict:
        """Take the next sample, and return its verdict.

        Parameters
        ----------
        time : datetime or str
            When it was read.
        readings : dict of float or array_like
            By channel name, or in the order of `model.channels`.
        """
        given: Any = readings
        named = hasattr(given, "keys")
        channels = tuple(given.keys()) if named else inputs_of(self.model)
        values = [given[key] for key in channels] if named else given
        row = Stream(pd.DatetimeIndex([time]), channels, np.array(values, dtype=float, ndmin=2))
        self._online = self._online or self.start()
        return self._online.feed(row)[0]

    def reset(self) -> None:
        """Make `update` forget the samples that it has seen."""
        self._online = None

    def save(self, path: PathLike) -> None:
        """Write a model file: a versioned archive that holds data only.

        Parameters
        ----------
        path : str or Path
            The file, whose name should end in `.hubsec`.
        """
        model, calibration, rate = self._require_fit()
        content = {
            "detector": self.name,
            "label": self.label,
            "date_order": self.date_order,
            "conventions": self._conventions.stored(),
            "settings": self.settings.model_dump(),
            "learned": self.learned,
            "residual_model": {"kind": model.kind} | model.stored(),
            "calibration": asdict(calibration),
            "false_alarms_per_day": rate,
            "changes": self.changes,
            "ancestors": self.ancestors,
            "topology": self._topology and self._topology.stored(),
        }
        write_archive(path, "model", content)

    @classmethod
    def load(cls, path: PathLike) -> Self:
        """Read what `save` wrote. Nothing in the file is imported or run.

        Parameters
        ----------
        path : str or Path
            The model file.
        """
        with read_archive(path, "model") as stored:
            name = stored["detector"]
            kind = _class_named(name)
            if kind is None:
                raise InputError(
                    f'holds a "{name}" detector, whose class is not loaded; import it first, or '
                    "pass --plugin MODULE:CLASS"
                )
            if not issubclass(kind, cls):
                raise InputError(f'holds a "{name}" detector, not a "{cls.name}"')
            detector = kind(**stored["settings"])
            detector.label, detector.learned = str(stored["label"]), dict(stored["learned"])
            detector.date_order = stored["date_order"] and str(stored["date_order"])
            if "conventions" in stored:
                detector._conventions = Conventions.restore(stored["conventions"])
            model = restore_model(stored["residual_model"]["kind"], stored["residual_model"])
            calibration = Calibration.restore(stored["calibration"])
            detector._adopt(model, calibration, per_day(stored["false_alarms_per_day"]))
            changes, count = stored.get("changes", ()), len(model.channels)
            detector.changes = tuple(Change.restore(each, count) for each in changes)
            detector.ancestors = tuple(map(str, stored.get("ancestors", ())))
            if stored.get("topology"):
                detector._topology = Topology.restore(stored["topology"], count)
            # One trial row shows now, rather than in use, whether the rule's arrays fit.
            time, inputs = pd.DatetimeIndex(["2021-01-01"]), inputs_of(model)
            detector.detect(Stream(time, inputs, np.zeros((1, len(inputs)))))
        return detector


def _class_named(name: str) -> type[Detector] | None:
    """Built-in classes register as they are imported. The usual ones are quick, so come first."""
    for module in ("hubsec.detectors.rules.statistical", "hubsec.catalogue"):
        if name not in KNOWN:
            importlib.import_module(module)
    return KNOWN.get(name)


def conventions_of(detector: Detector) -> Conventions:
    """How files and feeds are to be read for a fitted detector."""
    model, order = detector.model, detector.date_order
    return replace(
        detector._conventions, channels=inputs_of(model), step_s=model.step_s, date_order=order
    )


def _warn_if_short(detector: Detector) -> None:
    rate, days = detector.false_alarms_per_day, detector.calibration.days
    if rate * days < ENOUGH_ALARMS:
        warnings.warn(
            f"{days:.3g} days of attack-free data are too short to confirm a false-alarm budget "
            f"of {describe(rate)}, so the threshold is extrapolated; it takes "
            f"{ENOUGH_ALARMS / rate:.3g} days or more",
            HubsecWarning,
            stacklevel=3,
        )


def _clean_scores(detectors: Sequence[Detector], training: Training, purpose: str) -> list[Floats]:
    width = norms_of(training.model).width
    scores: list[list[Floats]] = [[] for _ in detectors]
    for run in training.clean(purpose):
        memories = [detector.begin(width) for detector in detectors]
        for evidence in run:
            for detector, memory, found in zip(detectors, memories, scores, strict=True):
                found.append(checked_scores(detector, evidence, memory))
    return [np.concatenate(found) for found in scores]


def fit_together(
    detectors: Sequence[Detector], training: Training, *, keep_rules: bool = False
) -> None:
    """Fit detectors on the same examples, and calibrate them on the same attack-free data."""
    for detector in detectors:
        detector.changes, detector.ancestors, detector._clean_scores = (), (), None
        detector.reset()
        if keep_rules:
            detector.adapt(training)
        else:
            detector.learned = {}
            detector.learn(training)
    if unscored := [detector for detector in detectors if detector._clean_scores is None]:
        scores = [_clean_scores(unscored, training, purpose) for purpose in training.calibrations]
        for detector, *found in zip(unscored, *scores, strict=True):
            detector._clean_scores = np.max(found, axis=0)
    for detector in detectors:
        clean, detector._clean_scores = detector._clean_scores, None
        assert clean is not None
        rate = detector.budget or training.false_alarms_per_day
        model = training.probed or training.model
        detector._adopt(model, Calibration.of([clean], model.step_s), rate)
        detector.coverage, detector._topology = training.coverage(rate), training.topology
        _warn_if_short(detector)
