"""The files of a data set, and the manifest that describes them."""

import json
from pathlib import Path
from typing import Annotated, Literal

import pandas as pd
from pydantic import ConfigDict, Field

from hubsec.errors import InputError
from hubsec.formats.documents import VERSION_KEY, check_version
from hubsec.formats.files import read_text, reading
from hubsec.formats.folders import checksum
from hubsec.system.definition import Count, Definition, Flag, Name, Positive

FORMAT, FORMAT_VERSION = "hubsec dataset", 1
MANIFEST, CARD = "manifest.json", "README.md"
SPLITS = ("train", "validation", "test")
NO_ATTACK = "none"  # the `attack` and `kind` of an attack-free episode
NETWORK_TABLES = ("meters", "residual_columns", "nodes", "edges")

Whole = Annotated[int, Field(strict=True, ge=0)]


def labels_folder(split: str) -> str:
    """The test set's answers lie apart, so that it can be handed out without them."""
    return "test-labels" if split == "test" else split


TABLES = (
    *(f"network/{name}.parquet" for name in NETWORK_TABLES),
    *(f"{split}/{name}.parquet" for split in SPLITS for name in ("readings", "residuals")),
    *(f"{labels_folder(s)}/{name}.parquet" for s in SPLITS for name in ("labels", "episodes")),
    "test/episodes.parquet",
)


class _Entry(Definition):
    model_config = ConfigDict(extra="ignore")  # keys that are added later are optional


class AttackEntry(_Entry):
    """One attack of a split."""

    attack: Name
    strength: Name
    in_training: Flag


class SplitEntry(_Entry):
    """Each of the `attacks` has `trials` episodes. The attack-free ones last `clean_days`."""

    attacks: Annotated[tuple[AttackEntry, ...], Field(min_length=1)]
    trials: Count
    episodes: Count
    clean_days: Positive
    rows: Count
    attacked_rows: Whole


class FileEntry(_Entry):
    """A file's size and checksum, by which damage shows."""

    bytes: Whole
    sha256: str


class Manifest(_Entry):
    """What docs/datasets.md describes as manifest.json. `id` is part of every episode's name."""

    id: Name
    hubsec_version: Name
    environment: Name
    case: Name
    seed: Whole
    plant: Literal["ideal", "imperfect", "random walk"]
    physics: Literal["dc", "ac"]
    history_days: Positive | None
    residual_model: Name
    meters: Count
    residual_columns: Count
    sample_s: Positive
    false_alarms_per_day: Positive
    warm_up_rows: Whole
    hit_rows: Count
    follow_rows: Count
    train: SplitEntry
    validation: SplitEntry
    test: SplitEntry
    files: dict[str, FileEntry]

    def split(self, name: str) -> SplitEntry:
        return {"train": self.train, "validation": self.validation, "test": self.test}[name]

    def stored(self) -> dict[str, object]:
        return {"format": FORMAT, VERSION_KEY: FORMAT_VERSION} | self.model_dump(mode="json")


def episode_prefix(split: str, dataset_id: str) -> str:
    """How the names of a split's episodes begin. Their place in the files follows."""
    return f"{split}-{dataset_id}-"


def read_manifest(folder: Path) -> Manifest:
    if not (folder / MANIFEST).exists():
        cause = f"has no {MANIFEST}" if folder.is_dir() else "is no folder"
        raise InputError(f"{folder}: {cause}; name a folder that hubsec dataset wrote")
    with reading(folder / MANIFEST) as path:
        text = read_text(path)
        try:
            data = json.loads(text)
        except (ValueError, RecursionError) as error:
            raise InputError(f"is not valid JSON: {error}") from None
        if not isinstance(data, dict) or data.get("format") != FORMAT:
            raise InputError("is not the manifest of a hubsec data set")
        check_version(data.get(VERSION_KEY), FORMAT_VERSION, "data set")
        return Manifest.parse(data)


def read_checked(folder: Path, manifest: Manifest, name: str) -> pd.DataFrame:
    """One of the data set's tables, if it is still as it was written."""
    with reading(folder / name) as path:
        if name not in manifest.files or checksum(path) != manifest.files[name].sha256:
            raise InputError(
                f"is not the file that {MANIFEST} describes; it has been changed, or belongs to "
                "another data set"
            )
        return pd.read_parquet(path)
