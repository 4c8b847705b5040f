"""Read a file of prices, with dates or without, and say what was understood."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import replace
from datetime import date, tzinfo
from pathlib import Path

from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.prices import DatedPrices, Prices, RepeatingPrices, TimeOfUsePrices
from wdn_rmpc.signals.tabular.column import listed, matching
from wdn_rmpc.signals.tabular.reader import Reading, find_tables, read_signal
from wdn_rmpc.signals.tabular.settings import Marks, TimeSettings
from wdn_rmpc.signals.tabular.sheets import Sheet, read_sheets
from wdn_rmpc.signals.tabular.stamps import DAY
from wdn_rmpc.signals.tabular.units import Unit, check_one_unit, find_currency, implied_price_unit, stated_price_unit
from wdn_rmpc.signals.tabular.zones import named_zone
from wdn_rmpc.signals.time_of_use.labels import season_dates
from wdn_rmpc.signals.time_of_use.reader import Days, TariffReading, read_tariff

_ASSUMED = Unit("per kWh", 1.0, "assumed, as no unit is stated")


def read_prices(
    path: Path | str,
    *,
    column: str | None = None,
    unit: str | None = None,
    timezone: str | None = None,
    date_order: str | None = None,
    times: Marks | None = None,
    time_columns: Sequence[str] | None = None,
    seasons: Mapping[str, str] | None = None,
    holidays: Collection[date] | None = None,
) -> Prices:
    """Read prices from a CSV file or a workbook, as downloaded or as typed. Whatever is ambiguous is refused."""
    path, zone = Path(path), named_zone(timezone) if timezone else None
    given = TimeSettings("--price", zone, date_order, times, time_columns or ())
    tables, undated = find_tables(read_sheets(path), given)

    def tariff(sheets: list[Sheet]) -> Prices:
        return _undated(path, read_tariff(sheets, column, given, season_dates(seasons or {}), holidays), unit, zone)

    if not tables:
        return tariff(undated)
    for sheet in undated:  # beside dated prices these are mostly notes
        if column and matching([(sheet.name, sheet.name)], column.split()[0]):
            return tariff([sheet])
        if not column and _holds_tariff(sheet):
            names = listed([*(table.sheet.name for table in tables), sheet.name])
            raise InputError(f"{path}: the sheets {names} all hold prices. Choose one with --price-column.")
    return _dated(path, read_signal(tables, column, given, "--price-column"), unit)


def _holds_tariff(sheet: Sheet) -> bool:
    try:
        read_tariff([sheet], None, TimeSettings("--price"), {}, [])
    except InputError:
        return False
    return True


def _dated(path: Path, reading: Reading, unit: str | None) -> Prices:
    for texts in reading.labels:
        check_one_unit(texts, str(path))
    series, currency = reading.series, find_currency([unit or "", *reading.unit_hints])
    found = stated_price_unit(unit, reading.unit_hints)
    found = found or implied_price_unit(series.values, currency, f"{path}, column '{reading.name}'")
    series = replace(series, values=series.values * found.factor)
    parts = [f"column '{reading.name}'", str(found), *reading.notes, series.describe_steps()]
    return DatedPrices(_description(path, parts, series.mean, currency), currency, series)


def _undated(path: Path, reading: TariffReading, unit: str | None, local: tzinfo | None) -> Prices:
    data, currency = reading.data, find_currency([unit or "", *reading.unit_hints])
    # Bare numbers are per kWh, but 'EUR' over numbers near 80 says otherwise.
    found = stated_price_unit(unit, reading.unit_hints)
    found = found or (implied_price_unit(data.prices, currency, str(path)) if currency else _ASSUMED)
    data = replace(data, prices=data.prices * found.factor)
    parts = [f"column{'s' * (len(reading.headers) > 1)} {listed(reading.headers)}", str(found), *reading.notes]
    if isinstance(data, Days):
        if reading.zone and local not in (None, reading.zone):
            raise InputError(f"{path}: the times are in {reading.zone}. Give them with their dates, or in local time.")
        parts.append(f"{len(data.prices) * data.step_s // DAY} days from the run's first midnight, repeated")
        description = _description(path, parts, data.prices.mean(), currency)
        return RepeatingPrices(description, currency, data.prices, data.step_s, are_market_days=True)
    if reading.zone:
        parts.append(f"times in {reading.zone}" + " (give --timezone if the network's clock differs)" * (not local))
    description = _description(path, [*parts, data.describe()], data.mean, currency)
    return TimeOfUsePrices(description, currency, data, reading.zone)


def _description(path: Path, parts: list[str], mean: float, currency: str) -> str:
    return f"{path.name}: {'; '.join(parts)}; mean {f'{mean:.4g} {currency}'.strip()} per kWh"
