"""An environment as a data set, for those who train elsewhere."""

import math
from collections.abc import Sequence
from numbers import Integral, Real
from pathlib import Path
from typing import Any, NamedTuple

from hubsec import __version__
from hubsec.attacks.attack import Attack
from hubsec.detectors.calibration import per_day
from hubsec.detectors.residuals import ResidualModel
from hubsec.detectors.training import WARM_UP
from hubsec.envs.environment import Environment
from hubsec.envs.loading import EnvironmentLike, load_environment
from hubsec.errors import InputError
from hubsec.evaluation.datasets.card import data_card
from hubsec.evaluation.datasets.episodes import Simulator
from hubsec.evaluation.datasets.manifest import (
    CARD,
    MANIFEST,
    TABLES,
    Manifest,
    episode_prefix,
    read_manifest,
)
from hubsec.evaluation.datasets.network import network_tables
from hubsec.evaluation.datasets.tables import OWN_COLUMNS, write_split
from hubsec.evaluation.evaluate import Bench, select_attacks
from hubsec.evaluation.trials import followed
from hubsec.formats.files import PathLike, write_json, write_text
from hubsec.formats.fingerprint import fingerprint
from hubsec.formats.folders import checksum, writing_folder
from hubsec.formats.parquet import write_parquet
from hubsec.support import DAY_S


class _Split(NamedTuple):
    attacks: Sequence[Attack]
    trials: int  # of each attack
    clean_days: float


def write_dataset(
    environment: EnvironmentLike,
    out: PathLike,
    attacks: Sequence[str | Attack] | None = None,
    *,
    strengths: Sequence[str] | None = None,
    trials: int = 20,
    clean_days: float = 2.0,
    train_episodes: int = 120,
    train_days: float = 1.0,
    validation_episodes: int = 36,
    validation_days: float = 3.0,
    seed: int = 0,
    physics: str | None = None,
    calibration_days: float | None = None,
) -> dict[str, Any]:
    """Write training, validation and test sets in Parquet, with the network and a data card.

    Training and validation hold the environment's training attacks. The test set holds the trials
    and the attack-free days of `evaluate` with the same arguments. `score_dataset` scores alarms
    on it, and docs/datasets.md describes the files.

    Parameters
    ----------
    environment : str, Path, Case or Environment
        The plant to simulate, with its meters and attacks.
    out : str or Path
        The folder. An earlier data set in it is replaced, and other files stay. Nothing appears
        there until all is written.
    attacks, strengths : sequence, optional
        What the test set holds, as for `evaluate`. By default, all that the environment tests.
    trials : int
        The test episodes of each attack.
    clean_days : float
        The test set's attack-free days, on which false alarms are counted.
    train_episodes, validation_episodes : int
        The attacked episodes in all, rounded up so that each training attack has equally many.
    train_days, validation_days : float
        The attack-free days. Those for validation set the threshold.
    seed : int
        Fixes everything that is random, and draws an imperfect plant.
    physics, calibration_days : optional
        As for `load_environment`. `calibration_days` counts only on an imperfect plant, as the
        days of history to which the residual model is fitted.

    Returns
    -------
    dict
        The content of manifest.json.

    Examples
    --------
    >>> days = {"train_days": 0.01, "validation_days": 0.01, "clean_days": 0.01}
    >>> sizes = {"trials": 2, "train_episodes": 12, "validation_episodes": 12}
    >>> manifest = hubsec.write_dataset("single-hub", "data", ["bias"], **days, **sizes)
    >>> manifest["meters"], manifest["test"]["episodes"]
    (21, 7)
    """
    _check_counts(
        trials=trials, train_episodes=train_episodes, validation_episodes=validation_episodes
    )
    environment = load_environment(environment, physics=physics, calibration_days=calibration_days)
    environment._require_passive("a data set")
    environment = environment.drawn(seed)
    _check_days(
        environment, clean_days=clean_days, train_days=train_days, validation_days=validation_days
    )
    tested = select_attacks(environment, attacks, strengths)
    if taken := set(OWN_COLUMNS) & set(environment.plant.meters.names):
        raise InputError(f'a meter is called "{min(taken)}", as a column of the tables is')
    # The manifest comes last: a folder that has it has everything.
    with writing_folder(out, (*TABLES, CARD, MANIFEST), _earlier_files(Path(out))) as folder:
        model, shown = _model_and_attacks(environment, seed)
        splits = {  # in the order in which they must be drawn
            "test": _Split(tested, int(trials), float(clean_days)),
            "validation": _Split(
                shown, math.ceil(validation_episodes / len(shown)), float(validation_days)
            ),
            "train": _Split(shown, math.ceil(train_episodes / len(shown)), float(train_days)),
        }
        manifest = _write(folder, environment, model, splits, int(seed))
    return manifest.stored()


def _check_counts(**counts: int) -> None:
    for name, count in counts.items():
        if not isinstance(count, Integral) or not 1 <= count <= 10**6:
            raise InputError(f"{name} is {count}, but must be a whole number from 1 to 1,000,000")


def _check_days(environment: Environment, **lengths: float) -> None:
    least = max(0.01, environment.meters.sample_s / DAY_S)
    for name, days in lengths.items():
        if not isinstance(days, Real) or not least <= days <= 10_000:
            raise InputError(f"{name} is {days}, but must be from {least:.3g} to 10,000")


def _earlier_files(folder: Path) -> dict[str, str]:
    """The checksums with which an earlier data set in the folder was written."""
    try:
        files = read_manifest(folder).files
    except InputError:
        return {}
    return {name: each.sha256 for name, each in files.items()} | {
        MANIFEST: checksum(folder / MANIFEST)
    }


def _model_and_attacks(
    environment: Environment, seed: int
) -> tuple[ResidualModel, Sequence[Attack]]:
    """What hubsec's own detectors get. The history behind the model is then free to go."""
    training = environment.training(seed)
    return training.model, training.attacks


def _write(
    folder: Path,
    environment: Environment,
    model: ResidualModel,
    splits: dict[str, _Split],
    seed: int,
) -> Manifest:
    network = network_tables(environment, model)
    for name, table in network.items():
        write_parquet(folder / f"network/{name}.parquet", table)
    columns = network["residual_columns"]["column"].tolist()
    dataset_id = fingerprint("dataset", environment, seed, splits)[:8]
    simulator = Simulator(environment, model, seed)
    content = _description(environment, model, seed) | {"residual_columns": len(columns)}
    for name, split in splits.items():
        episodes = simulator.test(*split) if name == "test" else simulator.examples(name, *split)
        prefix = episode_prefix(name, dataset_id)
        table = write_split(folder, name, prefix, episodes, split.attacks, columns)
        content[name] = {
            "attacks": [
                {"attack": attack, "strength": strength, "in_training": trained}
                for attack, strength, trained in Bench.of(environment, (), split.attacks).attacks
            ],
            "trials": split.trials,
            "episodes": len(table),
            "clean_days": split.clean_days,
            "rows": int(table["rows"].sum()),
            "attacked_rows": int(table["attacked_rows"].sum()),
        }
    files = {name: _file_entry(folder / name) for name in TABLES}
    manifest = Manifest.parse(content | {"id": dataset_id, "files": files})
    write_text(folder / CARD, data_card(manifest, network["meters"]))
    manifest = manifest.replace(files=files | {CARD: _file_entry(folder / CARD)})
    write_json(folder / MANIFEST, manifest.stored())
    return manifest


def _description(environment: Environment, model: ResidualModel, seed: int) -> dict[str, Any]:
    differences, plant = environment.differences, "ideal"
    if differences:
        plant = "imperfect"
    elif environment.random_walk:
        plant = "random walk"
    return {
        "hubsec_version": __version__,
        "environment": environment.title,
        "case": environment.case.name,
        "seed": seed,
        "plant": plant,
        "physics": environment.physics,
        "history_days": differences.history_days if differences else None,
        "residual_model": model.kind,
        "meters": len(environment.plant.meters),
        "sample_s": environment.plant.clock.sample_s,
        "false_alarms_per_day": per_day(environment.false_alarms),
        "warm_up_rows": WARM_UP,
        "hit_rows": environment.trials.hit_samples,
        "follow_rows": followed(environment),
    }


def _file_entry(path: Path) -> dict[str, Any]:
    return {"bytes": path.stat().st_size, "sha256": checksum(path)}
