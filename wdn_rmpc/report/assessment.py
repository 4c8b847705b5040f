"""An assessment in words and tables, for the page and the terminal alike."""

import math
from typing import Any

import pandas as pd

from wdn_rmpc.assessment.options import LEVELS, PLANS
from wdn_rmpc.assessment.procedure import Assessment
from wdn_rmpc.control.registry import RECOMMENDED
from wdn_rmpc.report.tables import Grid, count, figure, percent, pressure
from wdn_rmpc.results.operation import some
from wdn_rmpc.triggers.verdict import WORTHWHILE

DRIVE_LIFE_YEARS = 15
MODEL = {
    True: "The model was calibrated on the plant’s history, and passed its check.",
    False: "The model’s calibration did not pass its check, so the real saving may lie outside the ranges.",
    None: "The model was not calibrated, so the real saving may lie outside the ranges. See wdn-rmpc calibrate.",
}


def label(found: Assessment, name: str) -> str:
    fixed = {LEVELS.name: "New trigger levels", PLANS.name: "Hourly plans", RECOMMENDED.name: "Plans, drives on all"}
    if name in fixed:
        return fixed[name]
    if not (pumps := list(found.options[name].new_drives)):
        return f"Plans, using the drive of {name.partition(':')[2]}"
    return f"Plans, {'a drive' if len(pumps) == 1 else 'drives'} on {some(pumps)}"


def distinct(found: Assessment) -> pd.DataFrame:
    """Its table, with each option once. Where there is one station, drives at that one are drives on all."""
    keys = found.table.option.map(lambda name: found.options[name].key)
    return found.table[~keys.duplicated()].reset_index(drop=True)


def advice(found: Assessment) -> list[str]:
    """The headline, and then each later step. A step is advised only if its whole range is a gain."""
    rows = list(found.table.itertuples())
    least, sentences, best = WORTHWHILE * abs(found.cost_per_year), list[str](), 0.0
    for row in (row for row in rows if not found.options[row.option].stations):
        what = label(found, row.option).lower()
        if row.saving_low > best and row.saving_per_year > best + least:
            first = f"Start with {what}: they save" if not sentences else f"Then {what} take the saving to"
            sentences.append(f"{first} {_yearly(found, row)}.")
            best = row.saving_per_year
        elif sentences:
            sentences.append(f"It is not certain that {what} add to that.")
    if drives := [row for row in rows if found.options[row.option].stations]:
        savers = [row for row in drives if row.saving_low > 0]
        gains = [row for row in savers if not row.added_low <= 0]
        if savers and not sentences:
            best_row = (gains or savers)[0]
            sentences.append(f"{label(found, best_row.option)}: this saves {_yearly(found, best_row)}.")
        if sentences:
            sentences.append(_on_drives(found, gains[0]) if gains else "No drive is sure to add to hourly plans.")
    return [each for each in sentences if each] or ["Keep today’s controls: no option is sure to save."]


def _on_drives(found: Assessment, row: Any) -> str:
    if math.isnan(row.added_per_year):
        return ""
    pumps, adds = list(found.options[row.option].new_drives), f"{_money(row.added_per_year, found)} a year"
    if not pumps:
        return f"Varying the speed of the drives that are there adds {adds} to hourly plans."
    what = f"{'a drive' if len(pumps) == 1 else 'drives'} on {some(pumps)}"
    if math.isnan(row.payback_years):
        return f"With {what}, plans save a further {adds}. Give --drive-price to see the payback."
    if row.payback_years > DRIVE_LIFE_YEARS:
        return f"No drive pays back within {DRIVE_LIFE_YEARS} years. The best is {what}, with a further {adds}."
    return f"The best purchase is {what}: a further {adds}, which pays back in {row.payback_years:.1f} years."


def _yearly(found: Assessment, row: Any) -> str:
    return f"{_money(row.saving_per_year, found)} a year ({_span(row.saving_low, row.saving_high)})"


def savings(found: Assessment) -> Grid:
    table, cost = distinct(found), found.cost_per_year
    columns = {
        f"Saving a year{f', {found.currency}' if found.currency else ''}": map(_amount, table.saving_per_year),
        "95% range": map(_span, table.saving_low, table.saving_high),
        "Of the bill": (percent(each / cost if cost > 0 else math.nan) for each in table.saving_per_year),
    }
    if table.added_per_year.notna().any():
        columns["Added by the drives"] = map(_amount, table.added_per_year)
        columns["Its range"] = map(_span, table.added_low, table.added_high)
    if table.price.notna().any():
        columns["Their price"] = map(_amount, table.price)
        columns["Payback, years"] = ("never" if math.isinf(each) else figure(each, 2) for each in table.payback_years)
    rows = [[label(found, name), *cells] for name, *cells in zip(table.option, *columns.values(), strict=True)]
    note = f"Today’s controls cost {_money(cost, found)} a year. The link from hourly plans to the pumps is not priced."
    if failing := [label(found, name) for name in table.option[table.fails_consumers]]:
        note += f" No saving is claimed where consumers are served worse than today: {'; '.join(failing)}."
    if any(len(option.stations) == 1 and len(option.new_drives) > 1 for option in found.options.values()):
        note += " The pumps of one station get their drives together; a drive on only one of them was not assessed."
    return Grid(["Option", *columns], rows, note=note)


def effects(found: Assessment) -> Grid:
    named = [("Today’s controls", found.today), *((label(found, r.option), r) for r in distinct(found).itertuples())]
    rows = [
        [
            name,
            pressure(row.min_pressure_m),
            f"{row.starts_per_day:.1f}",
            f"{row.least_reserve:.0%}",
            count(row.outside_band_hours),
            count(row.other_limit_hours),
        ]
        for name, row in named
    ]
    headings = ["Lowest pressure, m", "Pump starts a day", "Least reserve in a tank", "Hours outside the band"]
    note = f"Over the same {len(found.weeks)} weeks for all. The starts are those of all pumps together."
    return Grid(["Option", *headings, "Hours past another limit"], rows, note=note)


def _amount(value: float) -> str:
    """No estimate is good for more than three digits."""
    return "0" if abs(value) < 0.005 else figure(float(f"{value:.3g}"), 3)


def _span(low: float, high: float) -> str:
    return "-" if math.isnan(low) else f"{_amount(low)} to {_amount(high)}"


def _money(amount: float, found: Assessment) -> str:
    return f"{_amount(amount)} {found.currency}".strip()
