"""The units in which plants report, and a tag's readings in SI."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Mapping
from functools import cache
from typing import NamedTuple

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.signals.history.series import Assets, Measure, Tag

_LENGTHS = {"m": 1.0, "cm": 0.01, "mm": 0.001, "ft": 0.3048, "inch": 0.0254}
_PRESSURES = {"bar": 10.1972, "mbar": 0.0101972, "kPa": 0.101972, "MPa": 101.972, "psi": 0.70307, "kg/cm2": 10.0}
_VOLUMES = {
    "m3": 1e3,
    "L": 1.0,
    "ML": 1e6,
    "gal": 3.785411784,
    "kgal": 3785.411784,
    "Mgal": 3785411.784,
    "ft3": 28.3168,
}
_SECONDS = {"s": 1, "min": 60, "h": 3600, "d": 86400}
_FLOWS = {f"{volume}/{time}": litres / s for volume, litres in _VOLUMES.items() for time, s in _SECONDS.items()}
# To m, L/s and kW, or to litres and kJ, which make those by the second. NaN where it takes a span or a rating.
UNITS: dict[Measure, dict[str, float]] = {
    "level": _LENGTHS | {"%": np.nan},
    "head": {"m": 1.0, "ft": 0.3048, "mAOD": 1.0},
    "pressure": _LENGTHS | _PRESSURES | {"%": np.nan},
    "state": {"%": 0.01},
    "speed": {"%": 0.01, "Hz": np.nan, "rpm": np.nan, "relative": 1.0},
    "flow": _FLOWS | {"%": np.nan},
    "volume": _VOLUMES,
    "power": {"kW": 1.0, "W": 1e-3, "MW": 1e3, "hp": 0.7457, "%": np.nan},
    "energy": {"kWh": 3600.0, "Wh": 3.6, "MWh": 3.6e6},
}
SI = {"level": "m", "head": "m", "pressure": "m", "flow": "L/s", "power": "kW", "energy": "kWh", "volume": "m3"}
_SPELLINGS = {
    r"m ?a?od|masl|m ?ahd|m ?nap|m ?nhn|aod": "mAOD",
    r"(?<=/)(?:sec|second)": "s",
    r"(?<=/)(?:hr|hour)": "h",
    r"(?<=/)day": "d",
    r"lps|l_?s": "L/s",
    r"lpm": "L/min",
    r"mld": "ML/d",
    r"cms|m3_?s": "m3/s",
    r"cmh|m3_?h": "m3/h",
    r"cmd(?=[\])]|$)(?<!\w\Wcmd)(?<!_cmd)|m3_?d": "m3/d",
    r"(?:us ?)?gpm": "gal/min",
    r"mgd|mg/d": "Mgal/d",
    r"cfs": "ft3/s",
    r"met(?:er|re)s|(?<=[\[(])met(?:er|re)|mwc|mws|mh2o|mca": "m",
    r"centimet(?:er|re)s?": "cm",
    r"millimet(?:er|re)s?": "mm",
    r"feet|foot": "ft",
    r"inches|^in$|(?<=[\[(])in(?=[\])])": "inch",
    r"lit(?:re|er)s?": "L",
    r"gallons?": "gal",
    r"kl": "m3",
    r"hpa": "mbar",
    r"percent|percentage|pct": "%",
    r"barg": "bar",
    r"psig": "psi",
    r"1/min|u/min": "rpm",
}
_NAMES = {name.lower(): name for units in UNITS.values() for name in units}
_UNIT = re.compile(rf"(?<![^\W_])(?:{'|'.join(sorted(_NAMES, key=len, reverse=True))})(?![^\W_]|/)|%", re.IGNORECASE)
_SYNCHRONOUS_RPM = np.array([750, 900, 1000, 1200, 1500, 1800, 3000, 3600])


class Converted(NamedTuple):
    values: Array
    note: str = ""  # what was done
    doubt: str = ""  # what was assumed
    is_guess: bool = False  # more was assumed than that the unit is SI


@cache
def split_unit(text: str) -> tuple[str, str | None]:
    """The text without its unit, and that unit. The L of L_T1 is none."""
    text = re.sub(r"(?i)[ _]per[ _]| ?/ ?", "/", unicodedata.normalize("NFKC", text).replace("^3", "3"))
    text = re.sub(r"[ .·](s|min|h|d)\^?[-−]1\b", r"/\1", text)
    text = re.sub(r"(?i)\b[ap]\.m\b|[dy]+\Wmm\W[dy]+|mm\Wdd|hh?:mm", "", text)
    for spellings, name in _SPELLINGS.items():
        text = re.sub(rf"(?i)(?<![^\W_])(?:{spellings})(?![^\W_])", name, text)
    for match in reversed(list(_UNIT.finditer(text))):
        before, after = text[: match.start()], text[match.end() :]
        is_set_off = re.search(r"(?i)(?:[\[(]|(?:level|lvl|head|power).)$", before) or not (before + after).strip()
        is_code = match[0] in ("L", "l", "W", "w", "FT", "M", "HP") or re.match(r"[-_ ]?\d", after)
        if is_set_off or not is_code:
            return f"{before} {after}", _NAMES[match[0].lower()]
    return text, None


def unit_named(text: str, measure: Measure) -> str | None:
    rest, unit = split_unit(text)
    return unit if unit in UNITS[measure] and not rest.strip() else None


def is_unit(text: str) -> bool:
    rest, unit = split_unit(text)
    return unit is not None and not re.search(r"\w", rest)


def without_unit(text: str) -> str:
    return re.sub(r" ?[\[(][^\[(]*[\])]$", "", text)


def stated_unit(texts: Iterable[str]) -> str | None:
    return next(filter(None, (split_unit(text)[1] for text in texts)), None)


def to_si(tag: Tag, readings: Array, assets: Assets, assumed: Mapping[str, str] = SI) -> Converted:
    """The readings need not come from a file. A counter stays a counter, in litres or kJ.

    `assumed` gives each measure's unit, for a tag that states none.
    """
    if tag.measure == "state":
        return _states(tag, readings)
    values = np.where(np.isfinite(readings), readings, np.nan) * tag.factor
    unit = "%" if tag.span else unit_named(tag.unit or "", tag.measure)
    sample = _sample(values)
    if tag.measure == "speed":
        rated, doubt = _rated_speed(tag, unit, sample)
        values[readings == -np.inf] = 0
        return Converted(values / rated + tag.offset, f"{rated:g} is full speed" * (rated != 1), doubt, bool(doubt))
    datum_m = _datum_m(tag, assets)
    note, doubt, is_guess = "", "", False
    if unit == "%":
        if not tag.span and tag.measure != "level":
            return Converted(values * np.nan, "", "is a percentage, and is not used. Give its span, as in [0, 120]")
        low, high = tag.span or (0, assets.tanks[tag.element].top_m)
        values, note, is_guess = low + values * (high - low) / 100, f"0 to 100% is {low:g} to {high:g}", not tag.span
        doubt = f"is a percentage, taken to span the tank from 0 to {high:g} m. Give its span" * is_guess
    elif unit:
        values *= UNITS[tag.measure][unit]
        note = f"from {unit}" * (UNITS[tag.measure][unit] != 1)
    elif len(sample) and tag.factor == 1:
        unit = assumed[tag.measure]
        values *= UNITS[tag.measure][unit]
        doubt, is_guess = f"states no known unit, and is taken to be in {unit}. Give its unit", unit != SI[tag.measure]
    if tag.measure == "head":
        if np.isnan(datum_m):
            doubt, is_guess = "is a head, and a linear model has no elevations. Map it as a level, with an offset", True
        note = f"a head, less the elevation of {datum_m:g} m"
    return Converted(values - datum_m + tag.offset, note, doubt, is_guess)


def likely_units(tags: Iterable[tuple[Tag, Array]], assets: Assets) -> dict[str, str]:
    """For the tags that state none: SI, unless their readings fit the network only in another usual unit."""
    sizes = {"flow": assets.lps_per_unit, "pressure": assets.m_per_pressure_unit}
    sizes |= dict.fromkeys(("level", "head"), assets.m_per_unit)
    own = {
        measure: next((unit for unit, each in units.items() if abs(each / sizes[measure] - 1) < 0.002), SI[measure])
        for measure, units in UNITS.items()
        if measure in sizes
    }
    misfits: dict[tuple[Measure, str], int] = defaultdict(int)
    for tag, readings in tags:
        if tag.measure in own and not (tag.unit or tag.span or tag.factor != 1) and len(sample := _sample(readings)):
            low, high = _plausible(tag, assets)
            for unit, size in UNITS[tag.measure].items():
                misfits[tag.measure, unit] += not low <= np.quantile(np.abs(sample), 0.9) * size <= high
    # Levels in feet and flows in gpm speak for pressures in psi, which fit in metres too.
    is_own = sum(misfits[each, own[each]] - misfits[each, SI[each]] for each in own) < 0
    likely = dict(SI)
    for measure, unit in own.items():
        choices = [unit, SI[measure]] if is_own else [SI[measure], unit]
        likely[measure] = min(choices + ["m3/h"] * (measure == "flow"), key=lambda unit: misfits[measure, unit])
    return likely


def _plausible(tag: Tag, assets: Assets) -> tuple[float, float]:
    """The range of a tag's higher values, in SI."""
    datum_m = _datum_m(tag, assets)
    if tag.measure == "flow":
        design_lps = assets.pumps.get(tag.element)
        return (0.3 * design_lps, 2.2 * design_lps) if design_lps else (0, np.inf)
    if tag.element in assets.tanks:
        return datum_m, datum_m + 1.5 * assets.tanks[tag.element].top_m
    return datum_m, datum_m + assets.highest_head_m - assets.junctions[tag.element]


def _datum_m(tag: Tag, assets: Assets) -> float:
    if tag.measure != "head":
        return 0.0
    return assets.tanks[tag.element].elevation_m if tag.element in assets.tanks else assets.junctions[tag.element]


def _sample(values: Array) -> Array:
    """Of those that tell their size."""
    values = values[np.isfinite(values) & (values != 0)]
    return values[:: len(values) // 5000 + 1]


def _rated_speed(tag: Tag, unit: str | None, sample: Array) -> tuple[float, str]:
    """The reading at full speed, and what was assumed to find it."""
    most = float(np.quantile(sample, 0.99)) if len(sample) else 1.0
    if tag.rated or unit in ("%", "relative") or (not unit and most <= 1.5):
        return tag.rated or (100 if unit == "%" else 1), ""
    if unit == "rpm" or (not unit and most > 150):
        synchronous = _SYNCHRONOUS_RPM[np.searchsorted(_SYNCHRONOUS_RPM[:-1], 0.995 * most)]
        rated = round(most if most > 0.95 * synchronous else 0.98 * synchronous)
    elif unit == "Hz" or most <= 61:
        rated = 50 if most <= 52 else 60
    else:
        rated = 100
    return rated, f"is taken to read {rated} at the speed of the pump's curve. Give that reading as rated"


def _states(tag: Tag, readings: Array) -> Converted:
    """The mean over an interval stays a fraction."""
    values = readings * (0.01 if tag.unit else 1) * tag.factor
    if tag.on:
        values = np.where(np.isfinite(readings), np.isin(readings, tag.on), readings)
    values = np.where(np.isinf(readings), readings > 0, values)
    is_code = (values < 0) | (values > 1.001)
    if not is_code.any():
        return Converted(values)
    codes = ", ".join(f"{code:g}" for code in np.unique(values[np.isfinite(values)])[:6])
    if is_code.mean() > 0.02:
        doubt = f"has the codes {codes}, and is not used. Name those that mean running, as in on = [2]"
        return Converted(np.full(len(values), np.nan), "", doubt)
    return Converted(np.where(is_code, np.nan, values), "", f"has the codes {codes}; only 0 and 1 are used")
