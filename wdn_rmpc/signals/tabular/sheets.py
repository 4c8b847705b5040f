"""Open a delimited text file or a workbook as rows of text."""

import csv
import io
import re
import unicodedata
import warnings
import zipfile
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from datetime import datetime, timedelta
from pathlib import Path

from wdn_rmpc.errors import InputError
from wdn_rmpc.text import open_text, read_text

MAX_MB = 30
MAX_UNPACKED_MB = 100
MAX_ROWS = 500_000
MAX_CELLS = 4_000_000
MAX_COLUMNS = 500
MAX_CELL_LENGTH = 300
_HEAD_LENGTH = 60_000
_SEPARATOR_HINT = re.compile(r'\A"?sep=[^\r\n]{0,9}', re.IGNORECASE)  # a first line for Excel, and not September
_INVISIBLE = dict.fromkeys(map(ord, "\u200b\u200e\u200f\u2060\xad"))


@dataclass(frozen=True)
class Sheet:
    """The rows that are not empty, with the numbers that an editor shows for them."""

    path: Path
    name: str  # of a workbook's sheet; empty for text
    separator: str  # empty for a workbook
    rows: list[list[str]]
    row_numbers: list[int]

    @property
    def place(self) -> str:
        return f"{self.path}, sheet '{self.name}'" if self.name else str(self.path)


def read_sheets(path: Path, only_head: bool = False) -> list[Sheet]:
    """The visible sheets of a workbook, or a text file as one sheet. The content decides, not the suffix.

    With `only_head`, a text file may have any size, and its first lines are read.
    """
    magic = _first_bytes(path)
    if magic == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{path}: this is an old or locked workbook. Save it as plain .xlsx or as CSV.")
    sheets = _read_workbook(path) if magic == b"PK\x03\x04" else [_read_delimited(path, only_head and bool(magic))]
    if sheets := [sheet for sheet in sheets if sheet.rows]:
        return sheets
    raise InputError(f"{path}: the file is empty. It needs a column of times and a column of numbers.")


def _first_bytes(path: Path) -> bytes:
    with suppress(OSError):  # read_text words the complaint
        if path.is_file():
            with path.open("rb") as file:
                return file.read(4)
    return b""


def _read_delimited(path: Path, only_head: bool) -> Sheet:
    if only_head:
        with open_text(path) as file:
            text = (file.read(_HEAD_LENGTH) + file.readline(_HEAD_LENGTH)).replace("\ufeff", "").rstrip("\0\x1a")
    if not only_head or "\0" in text:
        text = read_text(path, MAX_MB)
    if re.match(r'\s*(<[!?a-zA-Z]|\[?\s*\{\s*")', text[:200]):
        raise InputError(f"{path}: this is HTML, XML or JSON, not a table. Save it as CSV or .xlsx.")
    text = _SEPARATOR_HINT.sub("", text)
    separator = _find_separator(text)
    reader = csv.reader(io.StringIO(text), delimiter=separator, skipinitialspace=True)
    try:
        return _collect(path, "", separator, ((reader.line_num, row) for row in reader))
    except csv.Error:
        raise InputError(
            f"{path}, row {reader.line_num}: a cell is far too long. Look for an unclosed quote above."
        ) from None


def _find_separator(text: str) -> str:
    with_digits = [line for line in text[:100_000].splitlines() if re.search(r"\d", line)]
    lines = [re.sub(r'"[^"]*"', "x", line).strip(" ") for line in with_digits]
    # The comma comes last because it also appears inside numbers.
    for separator in "\t;|,":
        if sum(separator in line for line in lines) > len(lines) / 2:
            return separator
    return " "


def _read_workbook(path: Path) -> list[Sheet]:
    import openpyxl  # slow to import, and most files are text

    try:
        with zipfile.ZipFile(path) as archive:
            unpacked_mb = sum(member.file_size for member in archive.infolist()) / 1e6
        if unpacked_mb > MAX_UNPACKED_MB:
            raise InputError(
                f"{path}: the workbook unpacks to {unpacked_mb:.0f} MB; the limit is {MAX_UNPACKED_MB} MB. "
                "Keep only the columns and dates that you need."
            )
        with path.open("rb") as file, warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which are not read
            sheets = []
            for page in openpyxl.load_workbook(file, read_only=True, data_only=True).worksheets:
                if page.sheet_state == "visible":
                    page.reset_dimensions()  # some exporters state them wrongly
                    rows = (list(map(_cell_text, row[: MAX_COLUMNS + 1])) for row in page.iter_rows(values_only=True))
                    sheets.append(_collect(path, page.title, "", enumerate(rows, start=1)))
            return sheets
    except InputError:
        raise
    except Exception as error:  # openpyxl passes on whatever its zip and XML readers raise
        raise InputError(
            f"{path}: this is not a readable workbook ({error}). Unpack it, or save it again as .xlsx or CSV."
        ) from None


def _cell_text(value: object) -> str:
    if value == datetime(1900, 1, 1):  # how a spreadsheet keeps 24:00
        return "24:00"
    if isinstance(value, timedelta):
        return "{:02}:{:02}".format(*divmod(round(value.total_seconds() / 60), 60))
    if isinstance(value, float) and str(value)[-4:-3] == ".":
        return f"{value}0"  # so that 1.234 cannot pass for a thousand and more
    return "" if value is None else str(value)


def _collect(path: Path, name: str, separator: str, rows: Iterable[tuple[int, list[str]]]) -> Sheet:
    kept, numbers, width = [], [], 0
    for number, row in rows:
        cells = [tidy(cell) for cell in row]
        if not any(cells) or re.match(r"#\s*\d", cells[0]):  # empty, or commented out
            continue
        while len(cells) > MAX_COLUMNS and not cells[-1]:
            cells.pop()
        kept.append(cells)
        numbers.append(number)
        width = max(width, len(cells))
        if len(kept) > MAX_ROWS or width > MAX_COLUMNS or len(kept) * width > MAX_CELLS:
            raise InputError(
                f"{path}, row {number}: the table is too large; the limits are {MAX_ROWS:,} rows, "
                f"{MAX_COLUMNS} columns and {MAX_CELLS:,} cells. Keep only the part that you need."
            )
    return Sheet(path, name, separator, kept, numbers)


def tidy(cell: str) -> str:
    if not cell.isascii():
        cell = unicodedata.normalize("NFKC", cell.translate(_INVISIBLE))
    if cell.startswith('="'):  # how exporters stop a spreadsheet from converting a cell
        cell = cell[2:].removesuffix('"')
    return " ".join(cell[:MAX_CELL_LENGTH].split()).strip("'")
