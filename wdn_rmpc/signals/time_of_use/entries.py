"""Each price of a sheet, with all that its row, its column and the headings above it say about it."""

import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import cached_property, reduce
from operator import and_
from typing import NamedTuple

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column
from wdn_rmpc.signals.tabular.numerals import looks_numeric
from wdn_rmpc.signals.tabular.settings import TimeSettings
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.table import MISSING
from wdn_rmpc.signals.time_of_use import words
from wdn_rmpc.signals.time_of_use.blocks import Line, find_blocks
from wdn_rmpc.signals.time_of_use.columns import Roles, find_roles
from wdn_rmpc.signals.time_of_use.hours import SPAN, is_spans, read_time
from wdn_rmpc.signals.time_of_use.labels import Label, LabelReader, Topic, UnclearLabel

_MONTH = rf"(?:{'|'.join(words.MONTHS)})\b\.?"
_DAY_AND_MONTH = rf"(?:\d\d?(?:st|nd|rd|th|\.)?[ -]?)?{_MONTH}(?: \d\d?(?:st|nd|rd|th)?\b,?)?"
# When a tariff was issued or exported says nothing of when each price holds.
_ISSUED = re.compile(
    rf"(?:\b(?:{'|'.join(words.DAYS)}),? )?(?:{_DAY_AND_MONTH}[ -]\d{{4}}|\d{{1,4}}[-/.]\d\d?[-/.]\d{{2,4}})"
    r"(?:[ t]\d\d?:[\d:]+)?|\b(?:19|20)\d\d(?:[-/]\d{2,4})?\b"
)


class Tag(NamedTuple):
    """A text that stands by a price, and what it says."""

    kind: str  # the name of its column, or else "column", "heading" or "sheet"
    text: str
    label: Label

    def __str__(self) -> str:
        return f"{self.kind} '{self.text[:60]}'"


@dataclass(frozen=True)
class Cell:
    column: Column
    index: int

    @property
    def text(self) -> str:
        return self.column.cells[self.index]

    def fault(self, complaint: str) -> InputError:
        return self.column.fault(self.index, complaint)


@dataclass(frozen=True)
class Entry:
    price: Cell
    tags: tuple[Tag, ...]  # the last is its column's header
    time: Cell | None  # at which the price starts or ends, where no tag gives a span
    day_number: Cell | None
    others: tuple[Column, ...]  # of numbers, in the same rows

    @cached_property
    def label(self) -> Label:
        return reduce(and_, (tag.label for tag in self.tags), Label())

    @property
    def may_be_blank(self) -> bool:
        """Where a band's price stands in another column, it need not apply in this one."""
        is_priced = any(looks_numeric(column.cells[self.price.index]) for column in self.others)
        return is_priced and not self.time and MISSING.fullmatch(self.price.text) is not None

    @property
    def header(self) -> str:
        return self.tags[-1].text

    @property
    def name(self) -> str:
        return " ".join(tag.text for tag in self.tags if tag.kind != "heading" or len(tag.text) < 40)


@dataclass
class Page:
    entries: list[Entry] = field(default_factory=list)
    lines: list[str] = field(default_factory=list)  # titles and footnotes
    headers: list[str] = field(default_factory=list)  # of the columns that hold no prices
    has_blanks: bool = False  # under days or months


def read_page(sheet: Sheet, labels: LabelReader, given: TimeSettings, fill_down: bool) -> Page:
    """A blank under days or months repeats the cell above if `fill_down`, and otherwise stands for all of them."""
    page, headings = Page(), [_heading("sheet", Line(sheet.place, sheet.name), labels)] if sheet.name else []
    for block in find_blocks(sheet, labels):
        page.lines += [line.text for line in block.headings]
        for line in block.headings:
            new = _heading("heading", line, labels)
            if not block.columns and new.label.topics:
                raise InputError(
                    f"{line.place}: '{line.text[:80]}' may change when the prices hold. "
                    "Say it in the table, in a column of days, months or hours, and remove this line."
                )
            headings = _under(headings, new)
        if block.columns:
            roles = find_roles(block.columns, labels, given)
            page.headers += [column.name for column, _ in roles.labels] + ([roles.clock.name] if roles.clock else [])
            page.has_blanks |= any(_has_blanks(column, topic, labels) for column, topic in roles.labels)
            page.entries += _entries(roles, tuple(headings), labels, fill_down)
    return page


def _heading(kind: str, line: Line, labels: LabelReader) -> Tag:
    text = _ISSUED.sub(" ", words.folded(line.text))
    # Prose holds numbers of its own, as in 'Tariff 12' or '20% VAT'.
    text = re.sub(
        rf"({SPAN}|{_DAY_AND_MONTH}|\w*[^\W\d]\d+)|\d+(?:[.,]\d+)?(?![\d:]| ?[ap]\.?m)", lambda m: m[1] or " ", text
    )
    try:
        return Tag(kind, line.text, labels.read(text))
    except UnclearLabel as complaint:
        raise InputError(f"{line.place}: '{line.text[:80]}' {complaint}") from None


def _under(headings: list[Tag], new: Tag) -> list[Tag]:
    """'Weekends' ends the section 'Weekdays' and all within it, but not the section 'Summer' that holds both."""
    topics, kept = new.label.topics, []
    for old in headings:
        own = old.label.topics
        if old.kind == "heading" and own & topics:
            break
        if old.kind == "sheet" or own or topics:
            kept.append(old)
    return [*kept, new]


def _read(column: Column, index: int, topic: Topic | None, labels: LabelReader) -> Tag:
    try:
        return Tag(column.name, column.cells[index], labels.read(column.cells[index], topic))
    except UnclearLabel as complaint:
        raise column.fault(index, str(complaint)) from None


def _is_calendar(column: Column, topic: Topic | None, labels: LabelReader) -> bool:
    given = {cell: i for i, cell in enumerate(column.cells) if not MISSING.fullmatch(cell)}.values()
    return any(_read(column, i, topic, labels).label.topics & {"days", "dates"} for i in given)


def _has_blanks(column: Column, topic: Topic | None, labels: LabelReader) -> bool:
    return "" in column.cells and _is_calendar(column, topic, labels)


def _tags(column: Column, topic: Topic | None, labels: LabelReader, fill_down: bool) -> Iterator[Tag | None]:
    repeats = fill_down and _has_blanks(column, topic, labels)
    tag = None
    for i, cell in enumerate(column.cells):
        if cell == "*" or not MISSING.fullmatch(cell):
            tag = _read(column, i, topic, labels)
        elif cell or not repeats:
            tag = None
        yield tag


def _entries(roles: Roles, headings: tuple[Tag, ...], labels: LabelReader, fill_down: bool) -> Iterator[Entry]:
    if roles.times_in_header and roles.clock:
        raise roles.clock.fault(0, "is a time, and so are the headers. Give the times in one place.")
    rows = list(_rows(roles, labels, fill_down))
    for column in roles.prices:
        header = Cell(Column(column.place, "header", [column.name], column.row_numbers[:1] - 1), 0)
        own = Tag("column", "prices", Label()) if roles.times_in_header else _header(column, labels)
        others = () if roles.times_in_header else tuple(other for other in roles.prices if other is not column)
        for i, tags, time in rows:
            time = header if roles.times_in_header else time
            if time or any(tag.label.speaks for tag in tags) or not MISSING.fullmatch(column.cells[i]):
                day_number = Cell(roles.counters[0], i) if roles.counters else None
                yield Entry(Cell(column, i), (*headings, *tags, own), time, day_number, others)


def _header(column: Column, labels: LabelReader) -> Tag:
    try:
        if is_spans(column.name):
            return Tag("column", column.name, labels.read(column.name, "minutes"))
        return Tag("column", column.name, labels.read(_ISSUED.sub(" ", words.folded(column.name))))
    except UnclearLabel as complaint:
        raise InputError(f"{column.place}: the header '{column.name}' {complaint}") from None


def _rows(roles: Roles, labels: LabelReader, fill_down: bool) -> Iterator[tuple[int, list[Tag], Cell | None]]:
    """A row counts once for each column of hours that is headed by days or months, as in 'Hours on weekdays'."""
    shared: list[list[Tag | None]] = []
    cases: list[tuple[Tag, list[Tag | None]]] = []
    for column, topic in roles.labels:
        tags = list(_tags(column, topic, labels, fill_down))
        if topic == "minutes" and (header := _header(column, labels)).label.topics:
            cases.append((header, tags))
        else:
            shared.append(tags)
    of_clock = [tag for tag in [roles.clock and _header(roles.clock, labels)] if tag and tag.label.topics - {"minutes"}]
    for i in range(len(roles.prices[0].cells) if roles.prices else 0):
        own = [*of_clock, *filter(None, (each[i] for each in shared))]
        time = Cell(roles.clock, i) if roles.clock else None
        if time and not re.fullmatch(r"(?i)(?:HE? ?|hour ?)?\d[\d.,:]*", time.text) and read_time(time.text) is None:
            own += [_read(time.column, i, "minutes", labels)] if time.text else []
            time = None
        held = [[header, tag] for header, each in cases if (tag := each[i])]
        for case in held or [[]]:
            yield i, own + case, time
