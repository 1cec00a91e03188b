"""Writing several files into a folder, all of them or none."""

import hashlib
import os
import secrets
import shutil
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from pathlib import Path

from hubsec.errors import InputError
from hubsec.formats.files import PathLike, check_writable


def checksum(path: Path) -> str:
    """The file's SHA-256, in hexadecimal."""
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


@contextmanager
def writing_folder(
    folder: PathLike, names: Sequence[str], replaceable: Mapping[str, str]
) -> Iterator[Path]:
    """Yield a hidden folder to write the files `names` in. They move to `folder` at the end.

    A file that is in the way is replaced only if `replaceable` has its name and its `checksum`.
    Other files in `folder` stay as they are.
    """
    target = Path(folder)
    _check_room(target, names, replaceable)
    # On the target's own disk, so that a move is a rename.
    beside = target if target.is_dir() else target.absolute().parent
    partial = beside / f".hubsec-{secrets.token_hex(4)}.partial"
    try:
        partial.mkdir(parents=True)
        for name in names:
            (partial / name).parent.mkdir(parents=True, exist_ok=True)
        yield partial
        _check_room(target, names, replaceable)  # the work may have taken long
        if not target.exists():
            partial.rename(target)
            return
        try:
            _move(partial, target, names)
        except KeyboardInterrupt:  # stopping here would leave old and new files mixed
            _move(partial, target, names)
            raise
    except OSError as error:
        cause = (os.strerror(error.errno) if error.errno else str(error)).lower()
        raise InputError(f"{folder}: cannot be written: {cause}") from None
    finally:
        shutil.rmtree(partial, ignore_errors=True)


def _check_room(target: Path, names: Sequence[str], replaceable: Mapping[str, str]) -> None:
    for name in names:
        path = target / name
        check_writable(path)
        if os.path.lexists(path) and not (
            path.is_file() and name in replaceable and replaceable[name] == checksum(path)
        ):
            raise InputError(
                f"{path}: is in the way, and is not as hubsec wrote it; move it, or choose "
                "another folder"
            )


def _move(source: Path, target: Path, names: Sequence[str]) -> None:
    """Move those of the files that have not been moved yet."""
    for name in names:
        if (source / name).exists():
            (target / name).parent.mkdir(parents=True, exist_ok=True)
            (source / name).replace(target / name)
