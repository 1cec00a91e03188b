"""Scores a user's alarms on a data set, by the metrics of `evaluate`."""

import math
import warnings
from dataclasses import dataclass
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from hubsec.detectors.alarms import runs_of
from hubsec.detectors.calibration import (
    ENOUGH_ALARMS,
    Calibration,
    describe,
    per_day,
    tally_alarms,
)
from hubsec.errors import HubsecWarning, InputError, choose
from hubsec.evaluation.datasets.alarms import NO_SUSPECT, Answers, UserAlarms
from hubsec.evaluation.datasets.manifest import (
    NO_ATTACK,
    Manifest,
    labels_folder,
    read_checked,
    read_manifest,
)
from hubsec.evaluation.evaluate import Bench, Evaluation
from hubsec.evaluation.trials import BUDGET_FACTORS, EARLY, Outcomes, first_alarms
from hubsec.formats.files import PathLike
from hubsec.formats.tables.sources import Paths, paths_of
from hubsec.support import Floats, Ints

_FLAG_LIMIT = 0.5  # between no alarm and an alarm


@dataclass(frozen=True, eq=False)
class DatasetScores(Evaluation):
    """The tables of `evaluate`, for your own alarms on a data set.

    Attributes
    ----------
    results, survival, tradeoff : DataFrame
        As in an `Evaluation`. `located` is NaN without suspects. `tradeoff` has other thresholds
        only if they were set on the validation set.
    added_cost_share : float
        Always 0, as a data set has no active defence.
    dataset : str
        The id of the data set.
    split : str
        The part of it that was scored.
    threshold : float or None
        The threshold on the scores; None for alarm flags.

    Examples
    --------
    >>> import pandas as pd
    >>> days = {"train_days": 0.01, "validation_days": 0.01, "clean_days": 0.01}
    >>> sizes = {"trials": 2, "train_episodes": 12, "validation_episodes": 12}
    >>> _ = hubsec.write_dataset("single-hub", "data", ["bias"], **days, **sizes)
    >>> never = pd.read_parquet("data/test/residuals.parquet")[["episode", "row"]].assign(alarm=0)
    >>> hubsec.score_dataset("data", never).results["attack_success"].tolist()
    [1.0, 1.0, 1.0]
    """

    dataset: str
    split: str
    threshold: float | None

    def summary(self) -> dict[str, Any]:
        """What `hubsec score --json` prints."""
        figures = {"dataset": self.dataset, "split": self.split, "threshold": self.threshold}
        return figures | super().summary()


def score_dataset(
    folder: PathLike,
    alarms: Paths | pd.DataFrame,
    *,
    threshold: float | None = None,
    false_alarms: str | float | None = None,
    split: str = "test",
    name: str | None = None,
) -> DatasetScores:
    """Score alarms on a data set from `write_dataset`, as `evaluate` scores a detector.

    Parameters
    ----------
    folder : str or Path
        The data set.
    alarms : str, Path, a list of them, or DataFrame
        Parquet or CSV, with the `episode` and `row` of every row of the test set, in any order.
        Each has an `alarm` of 0 or 1, or a `score` that is higher where an attack is likelier.
        Scores are also needed for the validation set's attack-free episodes, which set the
        threshold. `suspect` may name the likeliest falsified meter. With both `alarm` and `score`,
        the alarms count, unless `threshold` or `false_alarms` is given.
    threshold : float, optional
        Your own, in the scores' unit. A score above it raises an alarm.
    false_alarms : str or float, optional
        The budget for the threshold, such as "1/week", in place of the environment's. A number is
        per day.
    split : {"test", "validation"}
        The set to score. Use "validation" to choose between models.
    name : str, optional
        What the tables call the detector; by default the file's name.

    Returns
    -------
    DatasetScores
        With `results`, `survival` and `tradeoff` as from `evaluate`, and the `threshold`.

    Examples
    --------
    >>> import pandas as pd
    >>> days = {"train_days": 0.01, "validation_days": 0.01, "clean_days": 0.01}
    >>> sizes = {"trials": 2, "train_episodes": 12, "validation_episodes": 12}
    >>> _ = hubsec.write_dataset("single-hub", "data", ["bias"], **days, **sizes)
    >>> residuals = pd.read_parquet("data/test/residuals.parquet").set_index(["episode", "row"])
    >>> alarms = (residuals.abs().max(axis=1) > 6).to_frame("alarm")
    >>> results = hubsec.score_dataset("data", alarms).results
    >>> float(results.set_index("strength")["f_score"]["strong"])
    1.0
    """
    choose("split", split, ("test", "validation"))
    if threshold is not None and false_alarms is not None:
        raise InputError("give --threshold or --false-alarms, not both")
    if threshold is not None and not (isinstance(threshold, Real) and math.isfinite(threshold)):
        raise InputError(f"threshold is {threshold}, but must be a finite number")
    folder = Path(folder)
    manifest = read_manifest(folder)
    rate = manifest.false_alarms_per_day if false_alarms is None else per_day(false_alarms)
    meters = read_checked(folder, manifest, "network/meters.parquet")["meter"].tolist()
    episodes = read_checked(folder, manifest, f"{labels_folder(split)}/episodes.parquet")
    given = UserAlarms(alarms)
    column = _column(given, wants_scores=threshold is not None or false_alarms is not None)
    calibrated = column == "score" and threshold is None
    episodes["scored"] = True
    episodes["calibrates"] = calibrated and split == "validation" and episodes["kind"] == NO_ATTACK
    if calibrated and split == "test":
        others = read_checked(folder, manifest, "validation/episodes.parquet")
        others = others[others["kind"] == NO_ATTACK].assign(scored=False, calibrates=True)
        episodes = pd.concat([episodes, others], ignore_index=True)
    episodes["first"] = episodes["rows"].cumsum() - episodes["rows"]
    answers = given.read(column, episodes, meters, manifest)

    limits = np.full(len(BUDGET_FACTORS), _FLAG_LIMIT if threshold is None else float(threshold))
    if calibrated:
        limits = _calibrate(_values_of(episodes[episodes["calibrates"]], answers), rate, manifest)
    episodes = episodes[episodes["scored"]]
    if column == "score" and not any((v > limits[0]).any() for v in _values_of(episodes, answers)):
        _warn(f"no score is above the threshold of {limits[0]:.4g}; higher must mean an attack")
    clean = episodes["kind"] == NO_ATTACK
    entry = manifest.split(split)
    bench = Bench(
        (name or _name_of(alarms),),
        tuple((each.attack, each.strength, each.in_training) for each in entry.attacks),
        manifest.hit_rows,
        manifest.follow_rows,
        manifest.sample_s,
    )
    tables = bench.tabulate(
        _outcomes(episodes[~clean], answers, limits, meters, manifest),
        _false_alarms(_values_of(episodes[clean], answers), limits, column),
        entry.clean_days,
    )
    results, tradeoff = tables.results, tables.tradeoff
    if answers.suspects is None:
        results[["located", "located_low", "located_high"]] = np.nan
    if not calibrated:
        tradeoff = tradeoff[tradeoff["budget_factor"] == 1].reset_index(drop=True)
    used = float(limits[0]) if column == "score" else None
    return DatasetScores(results, tables.survival, tradeoff, manifest.id, split, used)


def _warn(text: str) -> None:
    warnings.warn(text, HubsecWarning, stacklevel=3)


def _name_of(alarms: Paths | pd.DataFrame) -> str:
    return "alarms" if isinstance(alarms, pd.DataFrame) else paths_of(alarms)[0].stem or "alarms"


def _column(given: UserAlarms, *, wants_scores: bool) -> str:
    if wants_scores and "score" not in given.columns:
        raise InputError(
            f'{given.place}: has no column "score", which --threshold and --false-alarms are for'
        )
    return "score" if wants_scores or "alarm" not in given.columns else "alarm"


def _values_of(episodes: pd.DataFrame, answers: Answers) -> list[Floats]:
    spans = zip(episodes["first"], episodes["rows"], strict=True)
    return [answers.values[first : first + rows] for first, rows in spans]


def _calibrate(clean: list[Floats], rate: float, manifest: Manifest) -> Floats:
    """The thresholds for `BUDGET_FACTORS`, set as those of hubsec's own detectors are."""
    calibration = Calibration.of(clean, manifest.sample_s)
    if rate * calibration.days < ENOUGH_ALARMS:
        _warn(
            f"the validation set's {calibration.days:.3g} attack-free days cannot confirm a budget "
            f"of {describe(rate)}, so the threshold is extrapolated; write the data set with "
            f"--validation-days {math.ceil(ENOUGH_ALARMS / rate)} or more"
        )
    return np.array([calibration.threshold(rate * factor) for factor in BUDGET_FACTORS])


def _outcomes(
    episodes: pd.DataFrame, answers: Answers, limits: Floats, meters: list[str], manifest: Manifest
) -> Outcomes:
    """What `run_trials` returns, for one detector."""
    shape = (episodes["trial"].max() + 1, episodes["attack_index"].max() + 1, 1)
    outcomes = Outcomes(np.zeros((*shape, len(limits)), np.int32), np.zeros(shape, bool))
    for episode in episodes.itertuples():
        onset, at = episode.first + episode.onset_row, (episode.trial, episode.attack_index, 0)
        peak = answers.values[episode.first + manifest.warm_up_rows : onset].max(initial=-np.inf)
        delays = first_alarms(answers.values[onset : onset + manifest.follow_rows], limits)
        outcomes.delays[at] = np.where(peak > limits, EARLY, delays)
        if answers.suspects is not None and delays[0] < manifest.follow_rows:
            suspect = answers.suspects[onset + delays[0]]
            outcomes.located[at] = suspect != NO_SUSPECT and meters[suspect] in list(episode.meters)
    return outcomes


def _false_alarms(clean: list[Floats], limits: Floats, column: str) -> Ints:
    """What `count_false_alarms` returns. Scores get hubsec's hold; flags count as they are."""
    counts = np.zeros((1, len(limits), 2), dtype=np.int64)
    for values in clean:
        if column == "score":
            counts[0] += [tally_alarms(values, limit) for limit in limits]
        else:
            counts[0] += [len(runs_of(values > 0)), int(values.sum())]
    return counts
