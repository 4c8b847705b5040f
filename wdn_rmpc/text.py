"""Read users' text files however they were saved, and write our own files atomically."""

import codecs
import os
from pathlib import Path

from wdn_rmpc.errors import InputError

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF8, "utf-8-sig"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)


def read_text(path: Path, max_mb: float) -> str:
    """The file's text with plain newlines: UTF-8, UTF-16 or UTF-32, or else Windows-1252."""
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


def _decode(data: bytes) -> str:
    encodings = [name for mark, name in _MARKS if data.startswith(mark)]
    head = data[:400]
    if head[1::2].count(0) > len(head) / 4:
        encodings.append("utf-16-le")
    elif head[::2].count(0) > len(head) / 4:
        encodings.append("utf-16-be")
    for encoding in (*encodings, "utf-8", "cp1252"):
        try:
            return data.decode(encoding)
        except UnicodeDecodeError:
            continue
    return data.decode("latin-1")


def write_text(path: Path, text: str) -> None:
    """Write so that a crash leaves the old file or the new one, never a part."""
    partial = path.with_name(f".{path.name}.{os.getpid()}.partial")
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        with partial.open("w", encoding="utf-8", newline="\n") as file:
            file.write(text)
            file.flush()
            os.fsync(file.fileno())
        partial.replace(path)
    except OSError as error:
        raise InputError(f"{path}: cannot write here ({error.strerror}). Choose another --out.") from None
    finally:
        if os.path.lexists(partial):
            partial.unlink()
