"""Units of price and of flow: as the user gives them, as the file states them, or as the sizes imply."""

import re
from dataclasses import dataclass

import numpy as np

from wdn_rmpc.arrays import Array
from wdn_rmpc.errors import InputError
from wdn_rmpc.signals.tabular.column import mentions

# Roughly how many of each make a euro: enough to tell a price per kWh from one per MWh.
_PER_EURO = dict.fromkeys(["EUR", "GBP", "USD", "CHF"], 1.0) | {"AUD": 1.5, "CAD": 1.5, "NZD": 2, "BGN": 2, "PLN": 4}
_PER_EURO |= {"RON": 5, "DKK": 7, "NOK": 11, "SEK": 11, "CZK": 25, "HUF": 400}
_SYMBOLS = {"€": "EUR", "£": "GBP", "zł": "PLN", "$": "$"}
_PENCE = "p|pence|penny"
_HUNDREDTHS = f"c|ct|cts|cents?|(?:euro?|€) ?c(?:t|ents?)?|¢|øre|öre|ore|oere|snt|rp|rappen|gr|{_PENCE}"

_LITRES = {"l": 1.0, "m3": 1e3, "ml": 1e6, "gal": 3.785411784, "mgal": 3.785411784e6, "ft3": 28.316846592}
_SECONDS = {"s": 1, "sec": 1, "min": 60, "h": 3600, "hr": 3600, "hour": 3600, "d": 86400, "day": 86400}
_METRIC_FLOWS = {"lps": "l/s", "lpm": "l/min", "mld": "ml/d", "cms": "m3/s", "cmh": "m3/h", "cmd": "m3/d"}
_SHORT_FLOWS = _METRIC_FLOWS | {"gpm": "gal/min", "mgd": "mgal/d", "cfs": "ft3/s"}
_FLOW = re.compile(
    rf"(?<![^\W_])(?:({'|'.join(_LITRES)})(?: ?/ ?|[ _]per[ _]|[_ ]|(?<=3))({'|'.join(_SECONDS)})"
    rf"|({'|'.join(_SHORT_FLOWS)}))(?![^\W_])"
)


@dataclass(frozen=True)
class Unit:
    name: str
    factor: float  # to a price per kWh, or to L/s
    remark: str = ""

    def __str__(self) -> str:
        return f"{self.name} ({self.remark})" if self.remark else self.name


PER_KWH, PER_MWH = Unit("per kWh", 1.0), Unit("per MWh", 1e-3)
_HUNDREDTHS_PER_KWH = Unit("hundredths (cent, pence, øre) per kWh", 1e-2)


def find_currency(texts: list[str]) -> str:
    """The currency of the first text that names one; empty if none does."""
    for text in texts:
        found = [code for code in _PER_EURO if mentions(text, code)]
        found = found or [code for symbol, code in _SYMBOLS.items() if symbol in text]
        if found:
            return found[0] if len(found) == 1 else ""
        if mentions(text, "euros?|eurocents?"):
            return "EUR"
        if mentions(text, r"pence|p ?/ ?k ?wh"):
            return "GBP"
    return ""


def stated_price_unit(given: str | None, hints: list[str]) -> Unit | None:
    """The unit of --price-unit, or else of the first hint that states one."""
    if given:
        if unit := _price_unit_in(given):
            return Unit(unit.name, unit.factor, "as given")
        raise InputError(f"--price-unit '{given}' is not known. Choose kWh, MWh, cent, pence or øre (per kWh).")
    header = hints[0]
    # Elsewhere a lone 'p' or 'c' could be anything, and 'kWh' alone could be about a volume.
    explicit = [hint for hint in hints[1:] if re.search(r"(?:/|per) ?[km]wh|^[km]wh$|\d ?(?:p|ct|¢)$", hint, re.I)]
    for hint in (header, *explicit):
        if not re.fullmatch("[pc]|rp|gr", hint, re.I) and (unit := _price_unit_in(hint)):
            return unit
    return None


def check_one_unit(texts: list[str], place: str) -> None:
    """The headers, labels and cells of one series may not state different units or currencies."""
    units: dict[object, str] = {}
    currencies: dict[object, str] = {}
    for text in texts:
        if unit := stated_price_unit(None, ["", text]):
            units.setdefault(unit, text)
        if currency := find_currency([text]):
            currencies.setdefault(currency, text)
    amounts = [text for text in texts if re.fullmatch(r"[-\d., ]*[€$£][-\d., ]*", text)]
    if amounts and _HUNDREDTHS_PER_KWH in units:  # 12p beside £0.30
        units[PER_KWH] = amounts[0]
    currencies.pop("$", None)  # it goes with several codes
    for found in (units, currencies):
        if len(found) > 1:
            one, other, *_ = found.values()
            raise InputError(f"{place}: '{one}' and '{other}' are in different units. Give all prices in one.")


def _price_unit_in(text: str) -> Unit | None:
    text = re.sub(r"([km]) ?wh", r" \1wh ", text, flags=re.IGNORECASE)
    if "mwh" in text.lower():
        return None if "kwh" in text.lower() else PER_MWH
    if mentions(text, rf"(?:{_HUNDREDTHS})[\W_]*(?:(?:per|pro|pr)[\W_]*)?kwh|cents?|pence|[øö]re|ct"):
        return _HUNDREDTHS_PER_KWH
    if re.fullmatch(rf"[-\d., ]*(?:{_HUNDREDTHS})|.*[(\[](?:p|c|¢)[)\]]", text, re.IGNORECASE):
        return _HUNDREDTHS_PER_KWH
    return PER_KWH if "kwh" in text.lower() else None


def implied_price_unit(values: Array, currency: str, where: str) -> Unit:
    """The unit, if the size of the dearer hours leaves only one plausible reading."""
    dear = float(np.nanquantile(np.abs(values), 0.9))
    if currency:  # a named currency rules out its hundredths
        per_euro = _PER_EURO.get(currency, 1)
        most_per_kwh, least_per_mwh = 1.0 * per_euro, 8.0 * per_euro
    else:
        most_per_kwh, least_per_mwh = 2.5, 800.0
    if most_per_kwh < dear < least_per_mwh:
        mean = np.nanmean(values)
        raise InputError(
            f"{where}: the unit is not stated, and a mean of {mean:.4g} could be more than one. Choose "
            f"--price-unit MWh ({mean / 1000:.3g} per kWh), --price-unit cent, pence or øre "
            f"({mean / 100:.3g} per kWh), or --price-unit kWh."
        )
    unit = PER_KWH if dear <= most_per_kwh else PER_MWH
    return Unit(unit.name, unit.factor, "not stated; inferred from the size of the prices")


def flow_unit(given: str | None, hints: list[str]) -> Unit:
    """The given unit, or else the first that a hint states. A history is scaled, so it can do without."""
    for text in [given] if given else hints:
        plain = re.sub(r"lit(?:re|er)s?", "l", text.lower().replace("³", "3").replace("^3", "3"))
        if match := _FLOW.search(plain):
            volume, time = _SHORT_FLOWS[match[3]].split("/") if match[3] else (match[1], match[2])
            name = f"{volume}/{time}".replace("ml/", "ML/").replace("mgal", "Mgal")
            return Unit(re.sub("^l", "L", name), _LITRES[volume] / _SECONDS[time], "as given" * bool(given))
    if given:
        raise InputError(
            f"[demand] unit '{given}' is not known. Choose L/s, L/min, m3/s, m3/h, m3/d, ML/d, gpm, mgd or cfs."
        )
    return Unit("L/s", 1.0, "assumed, as no unit of flow is stated")
