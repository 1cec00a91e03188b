"""Writes one split's episodes as Parquet tables."""

from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from hubsec.attacks.attack import Attack
from hubsec.evaluation.datasets.episodes import Episode, Onset
from hubsec.evaluation.datasets.manifest import NO_ATTACK, labels_folder
from hubsec.formats.parquet import parquet_writer, write_parquet

OWN_COLUMNS = ("episode", "row", "time", "attacked")  # which no meter can be called
RESIDUAL_STEPS = 16  # to a standard deviation; finer ones would only store noise


def write_split(
    folder: Path,
    split: str,
    prefix: str,
    episodes: Iterable[Episode],
    attacks: Sequence[Attack],
    residual_columns: Sequence[str],
) -> pd.DataFrame:
    """Write the split's tables under `folder`, and return that of its episodes."""
    answers, listed = folder / labels_folder(split), []
    with (
        parquet_writer(folder / split / "readings.parquet") as add_readings,
        parquet_writer(folder / split / "residuals.parquet", few_values=True) as add_residuals,
        parquet_writer(answers / "labels.parquet") as add_labels,
    ):
        for place, episode in enumerate(episodes):
            name, done, attacked, start = f"{prefix}{place:05}", 0, 0, None
            for piece in episode.pieces:
                stream = piece.readings
                rows = np.arange(done, done + len(stream), dtype=np.int32)
                keys = {"episode": pa.repeat(name, len(rows)), "row": rows}
                readings = _by_name(stream.channels, stream.values.astype(np.float32))
                add_readings(keys | {"time": pa.array(stream.time.as_unit("us"))} | readings)
                # Adding 0 turns -0 into 0.
                rounded = np.rint(piece.residuals * RESIDUAL_STEPS) / RESIDUAL_STEPS + 0.0
                add_residuals(keys | _by_name(residual_columns, rounded.astype(np.float32)))
                labels = _by_name(stream.channels, piece.falsified)
                add_labels(keys | {"attacked": piece.attacked} | labels)
                start = start if done else stream.time[0]
                done, attacked = done + len(rows), attacked + int(piece.attacked.sum())
            known = {"episode": name, "start": start, "rows": done}
            listed.append(known | _truth(episode.onset, attacks) | {"attacked_rows": attacked})
    table = pd.DataFrame(listed).astype(
        dict.fromkeys(("attack_index", "trial", "onset_row"), "Int64")
    )
    write_parquet(answers / "episodes.parquet", table)
    if split == "test":
        write_parquet(folder / "test/episodes.parquet", table[["episode", "start", "rows"]])
    return table


def _by_name(names: Sequence[str], values: Any) -> dict[str, Any]:
    return dict(zip(names, np.ascontiguousarray(values.T), strict=True))


def _truth(onset: Onset | None, attacks: Sequence[Attack]) -> dict[str, Any]:
    if onset is None:
        empty = dict.fromkeys(("strength", "attack_index", "trial", "onset_row"))
        return {"attack": NO_ATTACK, "kind": NO_ATTACK} | empty | {"meters": []}
    attack = attacks[onset.attack]
    return {
        "attack": attack.label,
        "kind": attack.kind,
        "strength": attack.strength_label,
        "attack_index": onset.attack,
        "trial": onset.trial,
        "onset_row": onset.row,
        "meters": list(onset.meters),
    }
