"""Model archives: a zip of JSON and plain arrays, so that loading one can run no code."""

import json
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from typing import Any

import numpy as np
import safetensors.numpy
from safetensors import SafetensorError

from hubsec.errors import InputError
from hubsec.formats.documents import VERSION_KEY, check_version
from hubsec.formats.files import PathLike, reading, writing

FORMAT_VERSION = 1
MOST_UNPACKED_BYTES = 2**30
_ARRAY = "$array"
_DAMAGE = (zipfile.BadZipFile, zlib.error, SafetensorError, EOFError, RuntimeError, ArithmeticError)


def write_archive(path: PathLike, kind: str, content: Mapping[str, Any]) -> None:
    """Store JSON data in which any value may also be a numpy array."""
    arrays: dict[str, Any] = {}

    def set_aside(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if not isinstance(value, np.ndarray) or value.dtype.kind not in "biuf":
            raise InputError(f"a {kind} can hold numbers, text and arrays, not {type(value)}")
        name = str(len(arrays))
        arrays[name] = np.ascontiguousarray(value)
        return {_ARRAY: name}

    header = {"format": f"hubsec {kind}", VERSION_KEY: FORMAT_VERSION}
    text = json.dumps(header | dict(content), default=set_aside)
    members = {"manifest.json": text.encode(), "arrays.safetensors": safetensors.numpy.save(arrays)}
    with writing(path) as file, zipfile.ZipFile(file, "w") as archive:
        for name, data in members.items():
            archive.writestr(zipfile.ZipInfo(name), data, zipfile.ZIP_DEFLATED)


def check_unpacked_size(archive: zipfile.ZipFile, most: int = MOST_UNPACKED_BYTES) -> None:
    if (size := sum(member.file_size for member in archive.infolist())) > most:
        raise InputError(f"unpacks to {size >> 20:,} MiB, above the limit of {most >> 20:,} MiB")


@contextmanager
def read_archive(path: PathLike, kind: str) -> Iterator[dict[str, Any]]:
    """Yield what `write_archive` stored. Content that the block cannot use counts as damage."""
    with reading(path) as source:
        try:
            with zipfile.ZipFile(source) as archive:
                check_unpacked_size(archive)
                text = _member(archive, "manifest.json")
                header = json.loads(text)
                if header["format"] != f"hubsec {kind}":
                    raise InputError(f"is not a hubsec {kind}")
                check_version(header[VERSION_KEY], FORMAT_VERSION, kind)
                arrays = safetensors.numpy.load(_member(archive, "arrays.safetensors"))
            yield json.loads(text, object_hook=lambda d: arrays[d[_ARRAY]] if _ARRAY in d else d)
        except InputError:
            raise
        except (*_DAMAGE, LookupError, ValueError, TypeError, AttributeError) as error:
            raise InputError(f"is damaged, or not a hubsec {kind} ({error})") from None


def _member(archive: zipfile.ZipFile, name: str) -> bytes:
    # Reading no more than the declared size keeps the limit even if the declaration is false.
    with archive.open(name) as member:
        return member.read(archive.getinfo(name).file_size + 1)


def shaped(array: Any, *shape: int, finite: bool = True) -> Any:
    """Return a stored array as floats, after checking it; -1 stands for any length."""
    values = np.ascontiguousarray(array, dtype=float)
    fits = values.ndim == len(shape) and all(
        wanted in (-1, found) for wanted, found in zip(shape, values.shape, strict=True)
    )
    if not fits or (finite and not np.isfinite(values).all()):
        raise ValueError("an array has the wrong shape or content")
    return values
