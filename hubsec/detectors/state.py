"""The file that carries a run from one command to the next."""

import hashlib
import warnings
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from hubsec.detectors.detector import Detector
from hubsec.detectors.incidents import log
from hubsec.errors import HubsecWarning, InputError
from hubsec.formats.archive import read_archive, write_archive
from hubsec.formats.files import PathLike
from hubsec.support import Memory

# Parts that some state files lack. They start as in a new run.
_OPTIONAL = ("stuck", "incident", "incidents", "missing")


def identity(detector: Detector) -> str:
    """Tells one fit from another. A new budget or an accepted change leaves it as it is."""
    content = repr((detector.name, detector.model.channels)).encode()
    return hashlib.sha256(content + detector.calibration.thresholds.tobytes()).hexdigest()


def write_state(
    path: PathLike, detector: Detector, memory: Memory, extra: Mapping[str, Any]
) -> None:
    write_archive(path, "watch state", {"model": identity(detector), "memory": memory, **extra})


@contextmanager
def read_state(path: PathLike, detector: Detector, memory: Memory) -> Iterator[dict[str, Any]]:
    """Fill a new run's `memory` from the file, and yield all else that the file holds."""
    with read_archive(path, "watch state") as stored:
        model, kept = stored.pop("model"), stored.pop("memory")
        if model == identity(detector):
            _fill(memory, kept)
        elif model in detector.ancestors:
            memory["time"][:] = kept["time"]
            if "incidents" in kept:  # numbering goes on
                log.number_from(memory["incidents"], log.opened(kept["incidents"]))
            text = "the model has been updated, so the run starts afresh from where it stopped"
            warnings.warn(f"{path}: {text}", HubsecWarning, stacklevel=3)
        else:
            raise InputError("was written for another model; remove it, or name another file")
        yield stored


def _fill(memory: Memory, stored: Memory) -> None:
    """Copy stored arrays into a run's own, which fixes their shapes and types."""
    for key, target in memory.items():
        if key in _OPTIONAL and key not in stored:
            continue
        if isinstance(target, dict):
            _fill(target, stored[key])
        elif stored[key].shape != target.shape or stored[key].dtype != target.dtype:
            raise ValueError(f"{key} has the wrong shape")
        else:
            target[...] = stored[key]
