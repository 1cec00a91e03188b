"""Reading text in whatever encoding it was saved, and writing files whole or not at all."""

import codecs
import json
import os
import secrets
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import IO, Any, TypeAlias

from hubsec.errors import InputError, located

PathLike: TypeAlias = str | os.PathLike[str]

MOST_TEXT_BYTES = 256 * 2**20
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


@contextmanager
def reading(path: PathLike) -> Iterator[Path]:
    """Name the file in any error that reading it raises."""
    with located(path):
        try:
            yield Path(path)
        except FileNotFoundError:
            raise InputError("no such file") from None
        except OSError as error:
            raise InputError(f"cannot be read: {(error.strerror or str(error)).lower()}") from None


def detect_encoding(head: bytes) -> str:
    """Name the encoding of a text that begins with `head`."""
    for mark, name in _MARKS:
        if head.startswith(mark):
            return name
    even, odd = head[0:400:2], head[1:400:2]
    for high, low, name in ((odd, even, "utf-16-le"), (even, odd, "utf-16-be")):
        if high.count(0) > len(high) / 2 and low.count(0) < len(low) / 4:
            return name
    if b"\0" in head:
        raise InputError("is not a text file")
    try:
        codecs.getincrementaldecoder("utf-8")().decode(head)
    except UnicodeDecodeError:
        return _code_page(head)
    return "utf-8"


def _code_page(head: bytes) -> str:
    # A few accents among digits are too little for statistics, and nearly always Western.
    # Whole words of high bytes are another script.
    lines = [line for line in head.splitlines() if not line.isascii()][:200]
    shape = bytes(0x80 if byte >= 0x80 else 0x20 for byte in b"\n".join(lines))
    if b"\x80" * 4 in shape:
        from charset_normalizer import from_bytes

        usual = ["cp1251", "cp1253", "cp932", "gb18030", "cp949", "cp950", "cp1255", "cp1256"]
        if best := from_bytes(b"\n".join(lines), cp_isolation=usual).best():
            return best.encoding
    try:
        head.decode("cp1252")
    except UnicodeDecodeError:
        return "cp850"
    return "cp1252"


def read_text(path: Path) -> str:
    """Return a file's text with plain line ends. Call it inside `reading`."""
    with path.open("rb") as file:
        data = file.read(MOST_TEXT_BYTES + 1)
    if len(data) > MOST_TEXT_BYTES:
        raise InputError(f"is larger than the limit of {MOST_TEXT_BYTES >> 20} MiB")
    encoding = detect_encoding(data)
    try:
        return data.decode(encoding).replace("\r\n", "\n").replace("\r", "\n")
    except UnicodeError:
        raise InputError(f"is not valid {encoding} text; save it as UTF-8") from None


@contextmanager
def writing(path: PathLike) -> Iterator[IO[bytes]]:
    """Write to a neighbouring file, which replaces `path` only once it is complete."""
    target = Path(path)
    partial = None
    try:
        if target.exists() and not target.is_file():  # a device or pipe must not be replaced
            with target.open("wb") as file:
                yield file
            return
        target = target.resolve()
        target.parent.mkdir(parents=True, exist_ok=True)
        partial = target.with_name(f".{target.name[:80]}.{secrets.token_hex(4)}.partial")
        with partial.open("xb") as file:
            yield file
            file.flush()
            os.fsync(file.fileno())
        if target.exists():
            partial.chmod(target.stat().st_mode)
        partial.replace(target)
    except FileExistsError:
        raise InputError(f"{path}: cannot be written: its folder is a file") from None
    except OSError as error:
        cause = (error.strerror or str(error)).lower()
        raise InputError(f"{path}: cannot be written: {cause}") from None
    finally:
        if partial:
            with suppress(OSError):
                partial.unlink()


def write_text(path: PathLike, text: str) -> None:
    with writing(path) as file:
        file.write(text.encode())


def check_writable(path: PathLike) -> None:
    """Fail before long work, rather than after it, if its result could not be written."""
    target = Path(path).absolute()
    nearest = next(place for place in (target, *target.parents) if os.path.exists(place))  # noqa: PTH110
    if nearest.is_dir() == (nearest == target):
        cause = "it is a folder" if nearest == target else f"{nearest} is a file"
        raise InputError(f"{path}: cannot be written: {cause}")
    if not os.access(nearest.parent if nearest.is_file() else nearest, os.W_OK):
        raise InputError(f"{path}: cannot be written: permission denied")


def to_json(data: Any, indent: int | None = None) -> str:
    """Strict JSON: what is not a finite number becomes null."""

    def plain(value: Any) -> Any:
        return value.tolist() if hasattr(value, "tolist") else str(value)

    finite = json.loads(json.dumps(data, default=plain), parse_constant=lambda _: None)
    return json.dumps(finite, indent=indent)


def write_json(path: PathLike, data: Any) -> None:
    write_text(path, to_json(data, 2) + "\n")
