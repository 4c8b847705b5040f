"""From sheets without dates to a tariff. A label that could change the meaning is used, or named in a refusal."""

import re
from collections.abc import Collection, Iterable, Mapping
from dataclasses import dataclass, replace
from datetime import date, tzinfo
from itertools import combinations

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import Column, listed, matching
from wdn_rmpc.signals.tabular.numerals import looks_numeric, read_numbers
from wdn_rmpc.signals.tabular.settings import Marks, TimeSettings
from wdn_rmpc.signals.tabular.sheets import Sheet
from wdn_rmpc.signals.tabular.table import refuse_layout
from wdn_rmpc.signals.tabular.timeline import ENDS_NOTE
from wdn_rmpc.signals.tabular.units import check_one_unit
from wdn_rmpc.signals.tabular.zones import zones_in
from wdn_rmpc.signals.time_of_use.columns import NUMBERED_DAY
from wdn_rmpc.signals.time_of_use.entries import Entry, Page, read_page
from wdn_rmpc.signals.time_of_use.labels import Label, LabelReader
from wdn_rmpc.signals.time_of_use.rates import Rate, RateTable
from wdn_rmpc.signals.time_of_use.starts import Times, bands, day_after_day, read_times
from wdn_rmpc.signals.time_of_use.when import ANY_DATE, ANY_DAY, ANY_MINUTE, ANY_TIME, MINUTES, When

_FLAG = "--price-column"
_NOT_PER_ENERGY = re.compile(r"(?:/|\bper )\s?(?:kw|kva|mw|day|month|year)\b|standing charge", re.IGNORECASE)


@dataclass(frozen=True)
class Days:
    """Whole days of prices that belong to no day of the calendar."""

    prices: Array
    step_s: int


@dataclass(frozen=True)
class TariffReading:
    """Still in the file's unit."""

    data: RateTable | Days
    headers: list[str]
    unit_hints: list[str]  # texts that may state the unit, nearest first
    zone: tzinfo | None  # of the tariff's clock, if the file states it
    notes: list[str]


def read_tariff(
    sheets: list[Sheet],
    wanted: str | None,
    given: TimeSettings,
    seasons: Mapping[str, int],
    holidays: Collection[date] | None,
) -> TariffReading:
    """A blank under days or months may mean 'as above' or 'all'. It is read in the one way that makes a tariff."""
    labels = LabelReader(seasons)
    pages = [read_page(sheet, labels, given, fill_down=True) for sheet in sheets]
    if not any(page.has_blanks for page in pages):
        return _read(sheets, pages, wanted, given, holidays)
    readings, faults = [], []
    for each in (pages, [read_page(sheet, labels, given, fill_down=False) for sheet in sheets]):
        try:
            readings.append(_read(sheets, each, wanted, given, holidays))
        except InputError as fault:
            faults.append(fault)
    if not readings:
        raise faults[0]
    if len(readings) == 2 and not _same(readings[0].data, readings[1].data):
        raise InputError(
            f"{sheets[0].path}: a blank cell under the days or months could mean 'as above' or 'all'. Fill it in."
        )
    return readings[0]


def _same(one: RateTable | Days, other: RateTable | Days) -> bool:
    if isinstance(one, Days) or isinstance(other, Days):
        return False
    return np.array_equal(one.prices[one.season_of], other.prices[other.season_of], equal_nan=True)


def _read(
    sheets: list[Sheet], pages: list[Page], wanted: str | None, given: TimeSettings, holidays: Collection[date] | None
) -> TariffReading:
    path, marks = str(sheets[0].path), given.marks
    every = [entry for page in pages for entry in page.entries]
    if not any(entry.time or entry.label.speaks for entry in every):
        has_numbers = any(looks_numeric(cell) for sheet in sheets for row in sheet.rows for cell in row)
        longest = max(sheets, key=lambda sheet: len(sheet.rows))
        refuse_layout(longest, given, "dates or hours" if has_numbers else "numbers")
    entries, notes = _chosen(every, wanted, path)
    for entry in entries:
        _check_entry(entry)
    prices = _prices(entries, sheets[0].separator)

    data: RateTable | Days
    if times := _several_days(entries, marks):
        _check_plain_days(entries, times)
        data, are_ends = Days(prices[day_after_day(times)], 60 * times.step), times.are_ends
    else:
        rates, are_ends = _rates(entries, prices, marks, name_sheets=len(sheets) > 1)
        data = RateTable.of(rates, path, holidays, gap_fix="Add a row, or one for 'other times'")
        notes += data.notes

    headers = _distinct(entry.header for entry in entries)
    names = _distinct(tag.text for entry in entries for tag in entry.tags[:-1] if tag.kind != "heading")
    lines, other_headers = (_distinct(x for page in pages for x in getattr(page, key)) for key in ("lines", "headers"))
    check_one_unit([*headers, *names, *_distinct(entry.price.text for entry in entries)], path)
    tags = {tag for entry in entries for tag in entry.tags[:-1] if tag.kind != "sheet"}
    used = {tag.kind for tag in tags if tag.label.speaks and tag.kind != "heading"}
    unused = sorted({tag.kind for tag in tags} - used - {"heading"})
    unused += [line[:60] for line in lines if not any(tag.text == line and tag.label.speaks for tag in tags)]
    notes += [ENDS_NOTE] * are_ends + [f"taken as names or remarks: {listed(unused)}"] * bool(unused)
    hints = [" ".join(headers), entries[0].price.text, *names, *other_headers, *reversed(lines)]
    zones = zones_in(" ".join(other_headers), [*lines, *names, *headers], given.zone, path)
    return TariffReading(data, headers, hints, zones[0] if zones else None, notes)


def _distinct(texts: Iterable[str]) -> list[str]:
    return list(dict.fromkeys(texts))


def _chosen(every: list[Entry], wanted: str | None, path: str) -> tuple[list[Entry], list[str]]:
    """One column of prices, or several that share out the days, months or hours between them."""
    entries, headers = every, _distinct(entry.header for entry in every)
    if wanted:
        # Headers go first, so that 'price' does not pick the rows that are named 'Low price'.
        names = {(entry.name, entry.header) for entry in every}
        if found := matching([(header, header) for header in headers], wanted):
            entries = [entry for entry in every if (entry.header, entry.header) in found]
        elif named := set(matching(sorted(names), wanted)):
            entries = [entry for entry in every if (entry.name, entry.header) in named]
        else:
            raise InputError(f"{path}: no column of numbers fits {_FLAG} '{wanted}'. Choose from {listed(headers)}.")
    columns = {id(entry.price.column): entry for entry in entries}.values()
    for one, other in combinations(columns, 2):
        side_by_side = any(column is other.price.column for column in one.others)
        a, b = one.tags[-1].label, other.tags[-1].label
        if side_by_side and one.header == other.header:
            raise InputError(f"{path}: several columns are named '{one.header}'. Rename all but one.")
        if side_by_side and (a == b or not a.speaks or not b.speaks):
            picked = _distinct(entry.header for entry in entries)
            raise InputError(
                f"{path}: {len(picked)} series could be meant: {listed(picked)}. Choose with {_FLAG}; any part of "
                "the name that is unique will do. To use them all, name each by its days or months."
            )
    return _widened(entries, every, wanted) if len(entries) < len(every) else (entries, [])


def _widened(entries: list[Entry], every: list[Entry], wanted: str | None) -> tuple[list[Entry], list[str]]:
    """To choose 'summer' from among the seasons is to have it all year."""

    def is_chosen(part: str) -> bool:
        ours, others = (
            {(getattr(entry.label.when, part), entry.label.season * (part == "dates")) for entry in each}
            for each in (entries, every)
        )
        return len(ours) == 1 < len(others)

    days, dates = is_chosen("days"), is_chosen("dates")
    if not (days or dates):
        return entries, []

    def widened(label: Label) -> Label:
        when = replace(
            label.when, days=ANY_DAY if days else label.when.days, dates=ANY_DATE if dates else label.when.dates
        )
        return replace(label, when=when, season="" if dates else label.season)

    entries = [replace(e, tags=tuple(tag._replace(label=widened(tag.label)) for tag in e.tags)) for e in entries]
    return entries, [
        f"'{wanted}' holds {' and '.join(['on every day'] * days + ['all year'] * dates)}, as it was chosen"
    ]


def _check_entry(entry: Entry) -> None:
    label, own_tags = entry.label, [tag for tag in entry.tags if tag.kind not in ("heading", "sheet")]
    if label.season and label.when.dates == ANY_DATE:
        tag = next(tag for tag in entry.tags if tag.label.season)
        raise InputError(
            f"{entry.price.column.place}: the months of the season '{label.season}' ({tag}) are not known. "
            f"Give each season's with --seasons '{label.season}=Jun-Sep,...', or write the months in the table."
        )
    if label.when.is_never and not entry.may_be_blank:
        raise entry.price.fault(
            f"holds at no time, by {' and '.join(str(tag) for tag in entry.tags if tag.label.speaks)}. Correct one."
        )
    if charge := next((tag for tag in own_tags if _NOT_PER_ENERGY.search(tag.text)), None):
        raise entry.price.fault(f"is not a price of energy, by {charge}. Keep only the prices per kWh.")
    if not entry.time and not label.speaks:
        raise entry.price.fault("has no time. Give its hours, or write 'other times' or 'all day' in their place.")
    if entry.day_number and (label.speaks or not entry.time):
        raise entry.day_number.fault(NUMBERED_DAY)


def _prices(entries: list[Entry], separator: str) -> Array:
    """All as one column, since one cell may prove another's decimal mark."""
    cells = [entry.price for entry in entries]
    names = ", ".join(_distinct(cell.column.name for cell in cells)[:4])
    rows = np.array([cell.column.row_numbers[cell.index] for cell in cells])
    prices = read_numbers(Column(cells[0].column.place, names, [cell.text for cell in cells], rows), separator)
    for entry, price in zip(entries, prices, strict=True):
        if np.isnan(price) and not entry.may_be_blank:
            raise entry.price.fault("is not a number. Give a price for every time.")
    return prices


def _several_days(entries: list[Entry], marks: Marks | None) -> Times | None:
    """The times of a table that goes on for days, with nothing to say which days those are."""
    cells = [entry.time for entry in entries if entry.time and entry.label.when == ANY_TIME]
    times = read_times(cells, marks) if len(cells) == len(entries) else None
    if times and len(cells) * times.step > MINUTES + 2 * times.step:  # a row too many is the day's end, or a slip
        return times
    numbered = [entry.day_number for entry in entries if entry.day_number]
    if len({cell.text for cell in numbered}) > 1:
        raise numbered[0].fault(NUMBERED_DAY)
    return None


def _check_plain_days(entries: list[Entry], times: Times) -> None:
    """Whatever tells one day's rows from the next's could say when they hold."""
    per_day = MINUTES // times.step
    days = [entries[first : first + per_day] for first in range(0, len(entries), per_day)]
    if (number := entries[0].day_number) and (len(days) == 7 or 28 <= len(days) <= 31 or len(days) >= 365):
        raise number.fault(NUMBERED_DAY)

    def beside(entry: Entry) -> set[str]:
        numbers = {f"{column.name} '{column.cells[entry.price.index]}'" for column in entry.others}
        return numbers | set(map(str, entry.tags))

    constant = [set.intersection(*map(beside, day)) for day in days]
    if differing := next((constant[0] ^ each for each in constant if each != constant[0]), None):
        raise InputError(
            f"{entries[0].price.column.place}: the hours start again under {' and '.join(sorted(differing))}, which "
            f"is not understood as days or months. Write those like Mon-Fri or Jan, or choose one with {_FLAG}."
        )


def _rates(entries: list[Entry], prices: Array, marks: Marks | None, name_sheets: bool) -> tuple[list[Rate], bool]:
    """Also whether single times mark ends."""
    whens, lists, are_ends = [entry.label.when for entry in entries], dict[When, list[int]](), False
    for i, entry in enumerate(entries):
        if entry.time:
            lists.setdefault(When(whens[i].days, whens[i].dates), []).append(i)
    for members in lists.values():
        times = read_times([cell for i in members if (cell := entries[i].time)], marks)
        are_ends |= times.are_ends
        for i, minutes in zip(members, bands(times), strict=True):
            whens[i] &= When(minutes=minutes)
    rates = []
    for entry, when, price in zip(entries, whens, prices.tolist(), strict=True):
        row = entry.price.column.row_numbers[entry.price.index]
        tags = [tag for tag in entry.tags if name_sheets or tag.kind != "sheet" or tag.label.speaks]
        tags = [tag for tag in tags if tag.label.when.minutes == ANY_MINUTE or tag.kind in ("heading", "column")]
        rates.append(Rate(when, price, f"row {row}", tuple(map(str, tags)), entry.price.fault))
    return rates, are_ends
