"""Read users' text files however they were saved, and write our own files atomically."""

import codecs
import os
import re
from contextlib import suppress
from pathlib import Path
from typing import TextIO

from wdn_rmpc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
# Windows-1252, with its five unused bytes kept as they are.
_WINDOWS = "".join(bytes([i]).decode("cp1252", "ignore") or chr(i) for i in range(256))


def read_text(path: Path, max_mb: float) -> str:
    """The file's text with plain newlines: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
    if re.search(r"[\x00-\x1f]", str(path)):  # as in "data\town.inp", where \t is a tab
        raise InputError(f"{str(path)!r} is not a file's name. Put a Windows path in 'single quotes'.")
    try:
        if path.exists() and not path.is_file():
            raise InputError(f"{path}: this is not a file. Give the path of the file itself.")
        size_mb = path.stat().st_size / 1e6
        if size_mb > max_mb:
            raise InputError(f"{path}: the file has {size_mb:.0f} MB; the limit is {max_mb:g} MB.")
        data = path.read_bytes()
    except OSError as error:
        raise InputError(f"{path}: cannot read the file ({error.strerror}). Check the path.") from None
    text = _decode(data).rstrip("\0\x1a")
    if "\0" in text:
        raise InputError(f"{path}: this is not a text file. Export it again as plain text.")
    return text.replace("\ufeff", "").replace("\r\r\n", "\n").replace("\r\n", "\n").replace("\r", "\n")


def open_text(path: Path) -> TextIO:
    """For a file that is too large to read at once."""
    with path.open("rb") as file:
        return path.open(encoding=_encodings(file.read(400))[0], errors="windows-1252")


def _as_windows(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeDecodeError)
    return "".join(_WINDOWS[byte] for byte in error.object[error.start : error.end]), error.end


codecs.register_error("windows-1252", _as_windows)


def _encodings(data: bytes) -> list[str]:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)]
    head = data[:400]
    if head[1::2].count(0) > len(head) / 4:
        encodings.append("utf-16-le")
    elif head[::2].count(0) > len(head) / 4:
        encodings.append("utf-16-be")
    return [*encodings, "utf-8"]


def _decode(data: bytes) -> str:
    for encoding in _encodings(data):
        with suppress(UnicodeDecodeError):
            return data.decode(encoding)
    return decode_mixed(data)


def decode_mixed(data: bytes) -> str:
    """Each run of accents is UTF-8 if it can be, or else Windows-1252: a file edited in two programs holds both."""

    def letters(run: re.Match[str]) -> str:
        try:
            return run[0].encode("latin-1").decode("utf-8")
        except UnicodeDecodeError:
            return run[0].translate(_WINDOWS)

    return re.sub(r"[\x80-\xff]+", letters, data.decode("latin-1"))


def encode_mixed(text: str) -> bytes:
    """The fewest bytes that `decode_mixed` reads as this text."""

    def shortest(run: re.Match[str]) -> str:
        short = bytes(max(_WINDOWS.find(letter), 0) for letter in run[0])
        return (short if decode_mixed(short) == run[0] else run[0].encode("utf-8")).decode("latin-1")

    return re.sub(r"[^\x00-\x7f]+", shortest, text).encode("latin-1")


def write_text(path: Path, text: str) -> None:
    write_bytes(path, text.encode("utf-8"))


def write_bytes(path: Path, data: bytes) -> None:
    """Write so that a crash leaves the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("wb") as file:
            file.write(data)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write here ({error.strerror}). Choose another --out.") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()
