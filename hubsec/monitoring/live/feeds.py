"""Where messages come from: a pipe, or a file that grows."""

import os
import select
import time
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import suppress
from pathlib import Path
from typing import IO, Any

from hubsec.errors import InputError
from hubsec.formats.files import PathLike, detect_encoding, reading
from hubsec.formats.tables.cells import MOST_LINE_CHARACTERS
from hubsec.formats.tables.conventions import Conventions

POLL_S = 0.2
_READ = 2**18


class Message(str):
    """The text of a message that came on a topic."""

    topic: str
    arrived_s: float | None  # Unix time; None if it has waited at the broker for an unknown time

    @classmethod
    def of(cls, text: str, topic: str, arrived_s: float | None) -> "Message":
        message = cls(text)
        message.topic, message.arrived_s = topic, arrived_s
        return message


class Feed:
    """Yields batches of messages: whatever has arrived, or none after a wait.

    Attributes
    ----------
    headless : bool
        Its messages come from many senders, so none can be relied on to be a header.
    steady : bool
        A value stands for as long as the connection does.
    """

    headless = False
    steady = False

    def __init__(self) -> None:
        self.position: dict[str, Any] = {}  # what to store, for a restart to go on from here
        self.session: dict[str, Any] = {}  # the same for a broker, which other feeds pass on
        self.sources: Mapping[str, tuple[str, str]] = {}  # by channel: its topic and field
        self.skipped: Counter[str] = Counter()  # since the watcher last took the tally
        self.problem: str | None = None  # why it is not connected
        self.interruptions = 0  # after each, the values of a steady feed no longer stand
        self.lag_s = 0.0  # how long the messages after the last batch have been waiting

    def _prepare(self, usual: Conventions, state: Path | None) -> None:
        """Called before the first batch, once `position` and `session` have been restored."""

    def batches(self) -> Iterator[list[str]]:
        """Yield the messages that have arrived, or none after a wait."""
        raise NotImplementedError

    def settled(self) -> None:
        """Called once the last batch has been dealt with and stored."""


class _Lines:
    """Cuts bytes into whole lines. An overlong line becomes one unusable message."""

    def __init__(self, encoding: str | None) -> None:
        self.rest, self._encoding, self._dropping = b"", encoding, False

    def add(self, data: bytes) -> list[str]:
        if data.startswith((b"\xff\xfe", b"\xfe\xff")) and not self.rest:
            raise InputError("a live feed cannot be UTF-16; convert it to UTF-8")
        *whole, self.rest = (self.rest + data).split(b"\n")
        if self._dropping and whole:
            whole[0], self._dropping = b"?", False
        if len(self.rest) > MOST_LINE_CHARACTERS:
            self.rest, self._dropping = b"", True
        return [self._decode(line.replace(b"\0", b"?")) for line in whole]

    def _decode(self, line: bytes) -> str:
        encoding = self._encoding or ("utf-8" if line.isascii() else detect_encoding(line))
        return line.decode(encoding, errors="replace")


class Pipe(Feed):
    """Lines from a binary stream, such as standard input, until it ends.

    Parameters
    ----------
    source : binary file
        Such as `sys.stdin.buffer`.
    encoding : str, optional
        It is detected by default.

    Examples
    --------
    >>> import io
    >>> next(hubsec.Pipe(io.BytesIO(b"time,flow\\n0,1.5\\n")).batches())
    ['time,flow', '0,1.5']
    """

    def __init__(self, source: IO[bytes], encoding: str | None = None) -> None:
        super().__init__()
        self._source, self._lines = source, _Lines(encoding)

    def batches(self) -> Iterator[list[str]]:
        read = getattr(self._source, "read1", self._source.read)
        while True:
            if self._is_idle():
                yield []
            elif data := read(_READ):
                yield self._lines.add(data)
            else:
                break
        yield self._lines.add(b"\n")

    def _is_idle(self) -> bool:
        """Whether nothing comes in a short wait. Where that cannot be asked, reading blocks."""
        try:
            return not select.select([self._source], [], [], POLL_S)[0]
        except (OSError, TypeError, ValueError):
            return False


class Follow(Feed):
    """Lines of a file from its start, and as it grows, is replaced or is cut short.

    Parameters
    ----------
    path : str or Path
        The file.
    encoding : str, optional
        It is detected by default.

    Examples
    --------
    >>> hubsec.simulate("single-hub", hours=0.01).save("log.csv")
    >>> len(next(hubsec.Follow("log.csv").batches()))  # a header and 36 rows
    37
    """

    def __init__(self, path: PathLike, encoding: str | None = None) -> None:
        super().__init__()
        self._path, self._encoding = Path(path), encoding
        with reading(path):
            self._path.open("rb").close()

    def _resume(self) -> IO[bytes]:
        """Open the file that was being read, even if it has been rotated away since."""
        for path in (self._path, *sorted(self._path.parent.iterdir())):
            with suppress(OSError):
                if path.stat().st_ino == self.position.get("inode") and path.is_file():
                    file = path.open("rb")
                    file.seek(self.position["offset"])
                    return file
        self.position = {}
        return self._path.open("rb")

    def _rewritten(self, file: IO[bytes]) -> bool:
        """Whether what was last read is no longer there, as after truncation."""
        tail = bytes.fromhex(self.position.get("tail", ""))
        return bool(tail) and _before(file, self.position["offset"], len(tail)) != tail

    def _replaced(self, file: IO[bytes]) -> bool:
        with suppress(OSError):
            status = self._path.stat()
            return status.st_ino != os.fstat(file.fileno()).st_ino and status.st_size > 0
        return False

    def batches(self) -> Iterator[list[str]]:
        file, lines, caught_up = self._resume(), _Lines(self._encoding), time.monotonic()
        try:
            while True:
                if self._rewritten(file):
                    file.seek(0)
                    self.position, lines = {}, _Lines(self._encoding)
                replaced = self._replaced(file)  # asked first, so the old file is read to its end
                data = file.read(_READ)
                if len(data) < _READ:
                    caught_up = time.monotonic()
                self.lag_s = time.monotonic() - caught_up
                if data:
                    batch, offset = lines.add(data), file.tell() - len(lines.rest)
                    inode, tail = os.fstat(file.fileno()).st_ino, _before(file, offset, 64)
                    self.position = {"inode": inode, "offset": offset, "tail": tail.hex()}
                    yield batch
                elif replaced:
                    file.close()
                    file, self.position = self._path.open("rb"), {}
                    yield lines.add(b"\n")
                else:
                    time.sleep(POLL_S)
                    yield []
        finally:
            file.close()


def _before(file: IO[bytes], offset: int, count: int) -> bytes:
    # A buffered read could return what the file held before it was rewritten.
    raw = getattr(file, "raw", file)
    back = raw.tell()
    raw.seek(max(offset - count, 0))
    data = raw.read(min(count, offset))
    raw.seek(back)
    return bytes(data)
