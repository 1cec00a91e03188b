"""The files behind a name: folders are listed, and gzip and zip files are unpacked."""

import gzip
import io
import lzma
import os
import re
import zipfile
import zlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path, PurePosixPath
from typing import IO, TypeAlias

from hubsec.errors import InputError, some
from hubsec.formats.archive import MOST_UNPACKED_BYTES, check_unpacked_size
from hubsec.formats.files import PathLike, reading

Paths: TypeAlias = PathLike | Sequence[PathLike]

TABLE_SUFFIXES = {".csv", ".tsv", ".txt", ".dat", ".log", ".xlsx", ".xls", ".parquet"}
TABLE_SUFFIXES |= {".gz", ".zip", ".nem12"}
_DEEPEST = 3  # archives within archives
_OTHER_PACKING = re.compile(rb"BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!|\x28\xb5\x2f\xfd")
_DAMAGE = (zipfile.BadZipFile, gzip.BadGzipFile, zlib.error, lzma.LZMAError, EOFError)


class NoReadingsError(InputError):
    """A file that is no table of readings at all, and so may be passed over in a folder."""


@dataclass(frozen=True)
class TableBytes:
    """One table's bytes. `name` is empty if the caller's own name for the data says it all."""

    name: str
    content: Path | bytes
    listed: bool = False  # found in a folder or an archive, and not named by the user

    @classmethod
    def of(cls, path: Path, name: str = "", listed: bool = False) -> "TableBytes":
        # A pipe can be read only once.
        return cls(name, path if path.is_file() else path.read_bytes(), listed)

    def open(self) -> IO[bytes]:
        content = self.content
        return io.BytesIO(content) if isinstance(content, bytes) else content.open("rb")


def paths_of(data: Paths) -> list[Path]:
    return [Path(data)] if isinstance(data, str | os.PathLike) else list(map(Path, data))


def place_of(data: Paths) -> str:
    """What to call the data in a message."""
    if isinstance(data, str | os.PathLike):
        return os.fspath(data)
    return os.fspath(data[0]) if len(data) == 1 else f"the {len(data)} files"


def find_sources(data: Paths) -> tuple[list[TableBytes], list[str]]:
    """Return the tables in the named files and folders, and notes on what was passed over."""
    paths, finder = paths_of(data), _Finder()
    sources: list[TableBytes] = []
    for path in paths:
        name = str(path) if len(paths) > 1 else ""
        with reading(name):
            sources += finder.within(path, name)
    if not sources:
        raise InputError("holds no CSV, xlsx or Parquet file")
    notes = [f"files of other kinds, left out: {some(finder.others)}"] if finder.others else []
    return sources, notes


class _Finder:
    """Keeps count of what has been unpacked, since the limit holds for all of it together."""

    def __init__(self) -> None:
        self.others: list[str] = []
        self._room = MOST_UNPACKED_BYTES

    def within(self, path: Path, name: str) -> Iterator[TableBytes]:
        if not path.is_dir():
            yield from self._unpacked(TableBytes.of(path, name), 0)
            return
        for file in sorted(path.rglob("*")):
            inner = file.relative_to(path).as_posix()
            if file.is_file() and self._wanted(inner):
                with reading(inner):
                    yield from self._unpacked(TableBytes.of(file, _inside(name, inner), True), 0)

    def _wanted(self, name: str) -> bool:
        path = PurePosixPath(name)
        if any(part.startswith((".", "__MACOSX", "~$")) for part in path.parts):
            return False
        if not (wanted := path.suffix.lower() in TABLE_SUFFIXES):
            self.others.append(name)
        return wanted

    def _unpacked(self, source: TableBytes, depth: int) -> Iterator[TableBytes]:
        with source.open() as file:
            mark = file.read(8)
            if _OTHER_PACKING.match(mark):
                raise InputError("is compressed, but not with gzip or zip; unpack it first")
            if not mark.startswith((b"\x1f\x8b", b"PK\x03\x04", b"PK\x05\x06")):
                yield source
                return
            if depth == _DEEPEST:
                raise InputError(f"has archives more than {_DEEPEST} deep; unpack it first")
            file.seek(0)
            try:
                inner = self._zip(source, file) if b"PK" in mark[:2] else self._gzip(source, file)
            except InputError:
                raise
            except (*_DAMAGE, RuntimeError, ValueError, OSError) as error:
                raise InputError(f"is damaged or encrypted ({str(error)[:100]})") from None
        for each in inner:
            yield from [each] if each is source else self._unpacked(each, depth + 1)

    def _gzip(self, source: TableBytes, file: IO[bytes]) -> list[TableBytes]:
        content = io.BytesIO()
        with gzip.open(file) as packed:
            while piece := packed.read(2**22):
                self._room -= content.write(piece)
                if self._room < 0:
                    limit = f"{MOST_UNPACKED_BYTES >> 20:,} MiB"
                    raise InputError(f"unpacks to more than the limit of {limit}")
        return [replace(source, content=content.getvalue())]

    def _zip(self, source: TableBytes, file: IO[bytes]) -> list[TableBytes]:
        with zipfile.ZipFile(file) as archive:
            if "[Content_Types].xml" in archive.namelist():  # a workbook
                return [source]
            check_unpacked_size(archive, self._room)
            members = [each for each in archive.infolist() if not each.is_dir()]
            members = [m for m in members if len(members) == 1 or self._wanted(m.filename)]
            self._room -= sum(member.file_size for member in members)
            return [
                TableBytes(_inside(source.name, member.filename), archive.read(member), listed=True)
                for member in sorted(members, key=lambda member: member.filename)
            ]


def _inside(outer: str, inner: str) -> str:
    return f"{outer}/{inner}" if outer else inner
